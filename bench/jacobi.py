"""The SVD, eigenvectors and polar factors of stacks, beside JAX's and torch's."""

import itertools
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxqlp

from . import baseline
from .harness import KEY, head, peer, race, ratio, row
from .stacks import distance, factor_error, gesdd, sample

STACKS = (100_000, 3, 3), (20_000, 6, 6), (10_000, 10, 10), (4000, 16, 16), (20_000, 30, 3)
LARGER = (1000, 32, 32), (60, 128, 128), (4, 400, 400)


def table(dtypes: tuple[str, ...] = ("float32", "float64"), shapes: Any = STACKS + LARGER) -> None:
    head("stack", "call", "jaxqlp", "JAX", "lead", "torch", "lead")
    rng, torch = np.random.default_rng(0), peer("torch")
    for dtype, shape in itertools.product(dtypes, shapes):
        a = rng.standard_normal(shape).astype(dtype)
        jobs = [("svd", a, gesdd, torch and partial(torch.linalg.svd, full_matrices=False))]
        if shape[1] == shape[2]:
            jobs.append(("eigh", a + a.mT, jnp.linalg.eigh, torch and torch.linalg.eigh))
        for name, given, theirs, torchs in jobs:
            x = jnp.asarray(given)
            contestants = {
                "ours": partial(getattr(jaxqlp, name), KEY, x),
                "jax": partial(theirs, x),
                "torch": torch and partial(torchs, torch.from_numpy(given)),
            }
            t = race(contestants, partial(error, given))
            others = ((t.get(x), ratio(t, x, "ours")) for x in ("jax", "torch"))
            row(f"{'×'.join(map(str, shape))}, {dtype}", name, t["ours"], *itertools.chain(*others))


def error(a: np.ndarray, f: Any) -> float:
    """Of the factors' product."""
    f = [np.asarray(x) for x in f]
    return factor_error(a, f if len(f) == 3 else (f[1], f[0], f[1].mT))


def polar() -> None:
    """The error is that of the gradient, from ours in float64."""
    a, weights = np.random.default_rng(0).standard_normal((2, *STACKS[0]), "f4")

    def by_svd(a: jax.Array) -> jax.Array:
        u, _, vh = jnp.linalg.svd(a)
        return u @ vh

    calls = {
        name: jax.jit(jax.value_and_grad(lambda a, f=f: jnp.sum(f(a) * weights)))
        for name, f in (("ours", lambda a: jaxqlp.polar(a)[0]), ("jax", by_svd))
    }
    truth, x = sample(calls["ours"](a.astype(float))[1]), jnp.asarray(a)
    t = race({k: partial(f, x) for k, f in calls.items()}, lambda r: distance(sample(r[1]), truth))
    head("100,000 of 3×3", "polar", "through JAX's SVD", "lead")
    row("with its gradient", *t.values(), ratio(t, "jax", "ours"))


def functions() -> None:
    """Thresholded singular values. The error is that of the gradient, from ours in float64."""

    def shrunk(s: jax.Array) -> jax.Array:
        return jnp.maximum(s - 1, 0)

    def by_svd(a: jax.Array) -> jax.Array:
        u, s, vh = jnp.linalg.svd(a, full_matrices=False)
        return u * shrunk(s)[..., None, :] @ vh

    ours = partial(jaxqlp.matrix_function, shrunk)
    names = "matrix_function", "over svd", "lead", "with its gradient", "through JAX's SVD", "lead"
    head("stack", *names)
    for shape in STACKS:
        a, weights = np.random.default_rng(0).standard_normal((2, *shape), "f4")
        x, ways = jnp.asarray(a), {"ours": ours, "jax": jax.jit(by_svd)}
        t = race({k: partial(f, x) for k, f in (ways | {"svd": partial(jaxqlp.svd, KEY)}).items()})
        calls = {
            name: jax.jit(jax.value_and_grad(lambda a, f=f, w=weights: jnp.sum(f(a) * w)))
            for name, f in ways.items()
        }
        off = partial(distance, truth=sample(calls["ours"](a.astype(float))[1]))
        both = race({k: partial(f, x) for k, f in calls.items()}, lambda r, f=off: f(sample(r[1])))
        leads = t["ours"], ratio(t, "ours", "svd"), ratio(t, "jax", "ours")
        row("×".join(map(str, shape)), *leads, *both.values(), ratio(both, "jax", "ours"))


FIRST_CALL = """
import sys, time, jax, numpy as np, jaxqlp
name, shape = sys.argv[1], tuple(map(int, sys.argv[2:]))
a = jax.device_put(np.random.default_rng(0).standard_normal(shape, "f4"))
given = (jax.random.key(0), a) if name in ("svd", "eigh") else (a,)
began = time.perf_counter()
jax.block_until_ready(getattr(jaxqlp, name)(*given))
print(time.perf_counter() - began)
"""


def first_calls(rounds: int = 2) -> None:
    names = "qrcp", "svd", "eigh", "polar"
    head("stack", *names)
    for shape in STACKS:
        usable = [name for name in names if name != "eigh" or shape[1] == shape[2]]
        times = {
            name: min(baseline.printed(FIRST_CALL, name, *shape)[0] for _ in range(rounds))
            for name in usable
        }
        row("×".join(map(str, shape)), *(f"{times[x]:.1f} s" if x in times else "" for x in names))
