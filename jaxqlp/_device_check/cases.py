"""Each public function on a matrix, with its measure and JAX's own way to do the job."""

import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

import jaxqlp
from jaxqlp import bounds

from . import measures
from .gradients import GRADIENTS, Gradient
from .measures import Errors, Matrix, right_side

TRIALS, COLUMNS = 200, 15  # of a study, at rank 5


class Case(NamedTuple):
    name: str
    matrix: str  # in `matrices.MAKERS`
    call: Callable[[Array, Any], Any]  # of a key and the matrix
    measure: Callable[[Matrix, Any], Errors]
    peer: str | None = "svd"
    # A case with this is called outside jit, on what it makes of the NumPy array.
    outside: Callable[[Matrix], Any] | None = None


PEERS: dict[str, Callable[[Array], Any]] = {
    "svd": partial(jnp.linalg.svd, full_matrices=False),
    "qr": jnp.linalg.qr,
    "eigh": jnp.linalg.eigh,
    "pinv": jnp.linalg.pinv,
    "grad of svdvals": jax.grad(lambda a: jnp.linalg.svdvals(a).sum()),
}


def all_cases(k: int) -> list[Case]:
    """At the rank ``k``."""
    groups = _direct(), _randomized(k), _converged(k), _stacks(), _one_pass(k), _studies()
    gradients = (_gradient(name, gradient, k) for name, gradient in GRADIENTS.items())
    return [case for group in (*groups, gradients) for case in group]


def _keyless(function: Callable[..., Any], *arguments: Any) -> Callable[[Array, Any], Any]:
    return lambda _, a: function(a, *arguments)


def _solve(_: Array, a: Array) -> Any:
    return jaxqlp.lstsq(a, right_side(a))


def _direct() -> Iterator[Case]:
    for name, peer in ("qrcp", "qr"), ("qlp", "svd"):
        f, measure = getattr(jaxqlp, name), getattr(measures, name)
        yield Case(name, "graded", _keyless(f), measure, peer)
        keyed = partial(lambda f, key, a: f(a, key=key), f)
        yield Case(f"{name} with a key", "graded", keyed, partial(measure, keyed=True), peer)
    yield Case("qlp outside jit", "graded", _keyless(jaxqlp.qlp), measures.qlp, "svd", jnp.asarray)
    yield Case("lstsq outside jit", "full", _solve, measures.lstsq, "pinv", jnp.asarray)
    yield Case("lstsq below full rank", "deficient", _solve, measures.lstsq, "pinv")


def _randomized(k: int) -> Iterator[Case]:
    def adaptive(key: Array, a: Array) -> Any:
        return jaxqlp.adaptive_qlp(key, a, 1e-3, max_rank=k + 2, return_info=True)

    def two_leaves(key: Array, a: Array) -> Any:
        return jaxqlp.map_by_shape(partial(jaxqlp.rqlp, rank=k), [a, -a], key=key)

    def of_both(a: Matrix, both: Any) -> Errors:
        first, second = measures.qlp(a, both[0]), measures.qlp(-a, both[1])
        return first | {f"second {name}": error for name, error in second.items()}

    for name in "rqlp", "sprqlp", "sorqlp":
        yield Case(name, "low rank", partial(getattr(jaxqlp, name), rank=k), measures.qlp)
    options: Any = {"rank": k, "ridge": True, "test_matrix": jax.random.rademacher}
    yield Case("sprqlp with a ridge", "low rank", partial(jaxqlp.sprqlp, **options), measures.qlp)
    yield Case("rqlp in complex64", "complex", partial(jaxqlp.rqlp, rank=k), measures.qlp)
    yield Case("rqlp in float64", "double", partial(jaxqlp.rqlp, rank=k), measures.qlp)
    yield Case("adaptive_qlp", "low rank", adaptive, measures.adaptive)
    yield Case("map_by_shape", "low rank", two_leaves, of_both, None)
    cholesky = partial(jaxqlp.pivoted_cholesky, rank=k)
    yield Case("pivoted_cholesky", "semidefinite", cholesky, measures.cholesky, "eigh")


def _converged(k: int) -> Iterator[Case]:
    svd, eigh = (partial(f, rank=k, return_info=True) for f in (jaxqlp.svd, jaxqlp.eigh))

    def of_products(key: Array, a: Array) -> Any:
        return eigh(key, jaxqlp.LinearOperator.from_function(lambda x: a @ x, a[0]))

    yield Case("svd", "decaying", svd, measures.svd)
    yield Case("svd in complex64 outside jit", "complex", svd, measures.svd, "svd", jnp.asarray)
    yield Case("svd of a sparse matrix", "sparse", svd, measures.svd, "svd", scipy.sparse.csr_array)
    yield Case("eigh", "indefinite", eigh, measures.eigh, "eigh")
    yield Case("eigh of a LinearOperator", "indefinite", of_products, measures.eigh, "eigh")
    yield Case("pca", "decaying", partial(jaxqlp.pca, rank=k), measures.pca)


def _stacks() -> Iterator[Case]:
    svd, eigh = (partial(f, return_info=True) for f in (jaxqlp.svd, jaxqlp.eigh))
    listed: list[tuple[str, str, Any, Any, str]] = [
        ("qrcp", "stack", _keyless(jaxqlp.qrcp), measures.qrcp, "qr"),
        ("qlp", "stack", _keyless(jaxqlp.qlp), measures.qlp, "svd"),
        ("svd", "stack", svd, measures.svd, "svd"),
        ("eigh", "symmetric stack", eigh, measures.eigh, "eigh"),
        ("pca", "stack", partial(jaxqlp.pca, rank=3), measures.pca, "svd"),
        ("polar", "stack", _keyless(jaxqlp.polar), measures.polar, "svd"),
        ("matrix_function", "stack", _tanh, measures.tanh, "svd"),
        ("pinv", "stack", _keyless(jaxqlp.pinv), measures.pinv, "pinv"),
        ("matrix_rank", "stack", _keyless(jaxqlp.matrix_rank), measures.matrix_rank, "svd"),
        ("null_space", "wide stack", _keyless(jaxqlp.null_space, 6), measures.null_space, "svd"),
    ]
    for name, matrix, call, measure, peer in listed:
        yield Case(f"{name} of a stack", matrix, call, measure, peer)
    yield Case("lstsq with subnormal numbers", "subnormal", _solve, measures.lstsq, "pinv")
    yield Case("svd where squares underflow", "features", svd, measures.svd)


def _tanh(_: Array, a: Array) -> Array:
    return jaxqlp.matrix_function(jnp.tanh, a)


def _one_pass(k: int) -> Iterator[Case]:
    def sketch(key: Array, a: Array) -> Any:
        empty, half = jaxqlp.Sketch.empty(key, a.shape, k), len(a) // 2  # type: ignore[arg-type]
        return empty.add_rows(0, a[:half]).merge(empty.add_rows(half, a[half:])).qlp()

    def track(key: Array, a: Array) -> Any:
        t = jaxqlp.Tracker.empty(key, a.shape[1], k, capacity=len(a)).add_rows(a[: len(a) // 2])
        t = jax.lax.scan(lambda t, row: (t.add_rows(row), None), t, a[len(a) // 2 :])[0]
        return t.svd(), t.qlp()

    def stream(key: Array, a: Matrix) -> Any:
        with tempfile.TemporaryDirectory() as folder:
            np.save(source := Path(folder, "a.npy"), a)
            found = jaxqlp.stream_qlp(key, source, k, block_rows=len(a) // 4, progress=False)
            jaxqlp.save(kept := Path(folder, "f.npz"), found.factors)
            return jaxqlp.load(kept)

    def components(key: Array, a: Matrix) -> Any:
        return jaxqlp.stream_pca(key, a, k, block_rows=len(a) // 4, passes=2, progress=False)

    yield Case("Sketch", "low rank", sketch, measures.qlp)
    yield Case("Tracker under scan", "low rank", track, measures.tracker)
    yield Case("stream_qlp, save and load", "low rank", stream, measures.qlp, "svd", np.asarray)
    yield Case("stream_pca", "low rank", components, measures.pca, "svd", np.asarray)


def _studies() -> Iterator[Case]:
    def monte_carlo(key: Array, a: Array) -> Any:
        return bounds.monte_carlo(key, a, 5, trials=TRIALS, progress=False).whole_frobenius

    def simulate(key: Array, a: Matrix) -> Any:
        values, shape = np.diagonal(a), (len(a), len(a))
        return bounds.simulate(key, values, shape, 5, trials=TRIALS, progress=False).whole_frobenius

    def curves(key: Array, a: Array) -> Any:
        trial = partial(bounds.error_curve, singular_values=jnp.diagonal(a), columns=COLUMNS)
        return jax.vmap(trial)(jax.random.split(key, TRIALS))[:, -1]

    def estimate(key: Array, a: Array) -> Any:
        zero = jaxqlp.QLP(*(jnp.zeros((size, 1)) for size in (len(a), 1, a.shape[1])))
        return bounds.estimate_error(key, a, zero, failure=1e-6)

    def within(a: Matrix, e: Any) -> Errors:
        return {"interval": measures.holds(e.low <= np.linalg.norm(a) <= e.high < 10 * e.low)}

    def generated(key: Array, a: Array) -> Any:
        return jaxqlp.gallery.with_spectrum(key, jnp.diagonal(a))

    def same_values(a: Matrix, b: Matrix) -> Errors:
        return {"values": measures.distance(np.diag(np.linalg.svdvals(b)), a)}

    mean = partial(measures.mean_error, columns=COLUMNS)
    yield Case("bounds.monte_carlo", "study", monte_carlo, mean, None, jnp.asarray)
    yield Case("bounds.simulate", "study", simulate, mean, None, np.asarray)
    yield Case("bounds.error_curve under vmap", "study", curves, mean, None)
    yield Case("bounds.estimate_error", "low rank", estimate, within, None)
    yield Case("gallery.with_spectrum", "study", generated, same_values, None)


def _gradient(name: str, gradient: Gradient, k: int) -> Case:
    def measure(a: Matrix, found: Matrix) -> Errors:
        return {"gradient": measures.distance(found, gradient.truth(a, k))}

    call = jax.grad(lambda key, a: gradient.loss(key, a, k), 1)
    return Case(f"gradient of {name}", gradient.matrix, call, measure, "grad of svdvals")
