"""Every public factorization and a gradient of each kind, on an ordinary matrix."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxqlp as q

from ..harness import decaying


class Case(NamedTuple):
    """``call(key, a)``, in float32. The matrix is Gaussian, or has `harness.spectrum`."""

    call: Callable[[Any, Any], Any]
    shape: tuple[int, ...]
    gaussian: bool = False
    x64: bool = False

    def matrix(self) -> np.ndarray:
        if self.gaussian:
            return np.random.default_rng(0).standard_normal(self.shape, "f4")
        return decaying(*self.shape).astype("f4")


def gradient(case: Case) -> Case:
    def loss(key: Any, a: Any) -> Any:
        return sum(jnp.sum(x**3) for x in jax.tree.leaves(case.call(key, a)) if x.dtype == a.dtype)

    return case._replace(call=jax.grad(loss, 1))


def least_squares(_: Any, a: Any) -> Any:
    return q.lstsq(a, a[..., :1] + 1)


def gram(a: Any) -> Any:
    return jnp.matmul(a.mT, a, precision="highest")


TALL, SQUARE, STACK = (4000, 2000), (2000, 2000), (2000, 32, 32)
CASES = {
    "rqlp": Case(lambda key, a: q.rqlp(key, a, 50), TALL),
    "sprqlp": Case(lambda key, a: q.sprqlp(key, a, 50), TALL),
    "sorqlp": Case(lambda key, a: q.sorqlp(key, a, 50), TALL),
    "adaptive_qlp": Case(lambda key, a: q.adaptive_qlp(key, a, 0.1, max_rank=50), TALL),
    "Sketch": Case(lambda key, a: q.Sketch.empty(key, a.shape, 50).add(a).qlp(), TALL),
    "Tracker": Case(lambda key, a: q.Tracker.empty(key, a.shape[1], 50).add_rows(a).svd(), TALL),
    "svd": Case(lambda key, a: q.svd(key, a, 50), TALL),
    "svd with x64 on": Case(lambda key, a: q.svd(key, a, 4), (200, 60), x64=True),
    "eigh": Case(lambda key, a: q.eigh(key, gram(a), 50), TALL),
    "pca": Case(lambda key, a: q.pca(key, a, 50), TALL),
    "pivoted_cholesky": Case(lambda key, a: q.pivoted_cholesky(key, gram(a), 50), TALL),
    "qrcp": Case(lambda _, a: q.qrcp(a), SQUARE, True),
    "qlp": Case(lambda _, a: q.qlp(a), SQUARE, True),
    "qrcp with a key": Case(lambda key, a: q.qrcp(a, key=key), SQUARE, True),
    "qlp with a key": Case(lambda key, a: q.qlp(a, key=key), SQUARE, True),
    "lstsq": Case(least_squares, SQUARE, True),
    "pinv": Case(lambda _, a: q.pinv(a), SQUARE, True),
    "matrix_rank": Case(lambda _, a: q.matrix_rank(a), SQUARE, True),
    "null_space": Case(lambda _, a: q.null_space(a, 8), (200, 208), True),
    "qrcp of a stack": Case(lambda _, a: q.qrcp(a), STACK, True),
    "qlp of a stack": Case(lambda _, a: q.qlp(a), STACK, True),
    "lstsq of a stack": Case(least_squares, STACK, True),
    "svd of 3×3": Case(q.svd, (100_000, 3, 3), True),
    "svd of 16×16": Case(q.svd, (4000, 16, 16), True),
    "svd of 64×64": Case(q.svd, (1000, 64, 64), True),
    "svd of 128×128": Case(q.svd, (1000, 128, 128), True),
    "rqlp of a stack": Case(lambda key, a: q.rqlp(key, a, 10), (500, 200, 200), True),
    "svd of 100×3": Case(q.svd, (4000, 100, 3), True),
    "eigh of 3×3": Case(q.eigh, (100_000, 3, 3), True),
    "polar of 3×3": Case(lambda _, a: q.polar(a, proper=True), (100_000, 3, 3), True),
    "matrix_function of 3×3": Case(
        lambda _, a: q.matrix_function(jnp.tanh, a), (100_000, 3, 3), True
    ),
}
for name in (
    "rqlp",
    "svd",
    "eigh",
    "pivoted_cholesky",
    "qrcp of a stack",
    "lstsq of a stack",
    "polar of 3×3",
    "matrix_function of 3×3",
):
    CASES[f"gradient of {name}"] = gradient(CASES[name])

# Those that the tests compile.
CASES |= {
    "small rqlp": Case(lambda key, a: q.rqlp(key, a, 50), (400, 200)),
    "small keyed qlp": Case(lambda key, a: q.qlp(a, key=key), (256, 256), True),
    "small qrcp": Case(lambda _, a: q.qrcp(a), (256, 256), True),
    "small lstsq": Case(least_squares, (256, 256), True),
    "small stack": Case(least_squares, (64, 32, 32), True),
}
