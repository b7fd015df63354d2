"""Stacks of small matrices, and least squares, beside JAX's LAPACK calls and torch's gelsy."""

import itertools
from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import jaxqlp

from . import baseline
from .harness import KEY, Timed, decaying, head, label, peer, race, ratio, row, versus

STACKS = (100_000, 3, 3), (20_000, 6, 7), (5000, 30, 10), (2000, 32, 32), (250, 85, 85)
SINGLES = ((200_000, 100),)
SAMPLE = 64  # matrices whose error is measured

geqp3 = jax.jit(partial(lax.linalg.qr, pivoting=True, full_matrices=False))
gesdd = jax.jit(partial(jnp.linalg.svd, full_matrices=False))


@jax.jit
@partial(jnp.vectorize, signature="(m,n),(m,p)->(n,p)")
def by_svd(a: jax.Array, b: jax.Array) -> jax.Array:
    return jnp.linalg.lstsq(a, b)[0]


def sample(x: Any, ndim: int = 2) -> np.ndarray:
    x = np.asarray(x)
    return x.reshape(-1, *x.shape[-ndim:])[:SAMPLE].astype(float if x.dtype.kind == "f" else int)


def distance(found: np.ndarray, truth: np.ndarray) -> float:
    """The median over the matrices, relative."""
    norms = partial(np.linalg.norm, axis=(1, 2))
    return float(np.median(norms(found - truth) / norms(truth)))


def factor_error(a: np.ndarray, f: Any) -> float:
    a, x = sample(a), sample(f[0])
    if f[2].dtype.kind == "i":
        return distance(x @ sample(f[1]), np.take_along_axis(a, sample(f[2], 1)[:, None], 2))
    if hasattr(f, "L"):
        return distance(x @ sample(f[1]) @ sample(f[2]).mT, a)
    return distance(x * sample(f[1], 1)[:, None] @ sample(f[2]), a)


def solvers(a: np.ndarray, b: np.ndarray) -> dict[str, Any]:
    x, y, torch = jnp.asarray(a), jnp.asarray(b), peer("torch")
    tensors = torch and map(torch.from_numpy, (a, b))
    return {
        "ours": partial(jaxqlp.lstsq, x, y),
        "peer": lambda: (by_svd(x, y),),
        "gelsy": torch and partial(torch.linalg.lstsq, *tensors, driver="gelsy"),
    }


def _races(shape: tuple[int, ...], dtype: str) -> Iterator[tuple[str, dict[str, Timed]]]:
    rng = np.random.default_rng(0)
    a, b = (rng.standard_normal(s).astype(dtype) for s in (shape, (*shape[:-1], 1)))
    for name, other in (("qrcp", geqp3), ("qlp", gesdd)) if a.ndim > 2 else ():
        x = jnp.asarray(a)
        both = {"ours": partial(getattr(jaxqlp, name), x), "peer": partial(other, x)}
        yield f"`{name}`", race(both, partial(factor_error, a), rounds=2)
    for name in "`lstsq`", "below full rank":
        truth = np.linalg.pinv(sample(a), 1e-12) @ sample(b)
        calls = solvers(a, b) | ({} if dtype == "f4" else {"gelsy": None})
        yield name, race(calls, lambda s, truth=truth: distance(sample(s[0]), truth), rounds=2)
        a = a.copy()
        a[..., -1] = a[..., 0]
        a[..., -1, :] = a[..., 0, :]


def table() -> None:
    head("stack", "call", "jaxqlp", "JAX", "lead", "in float64", "torch's gelsy", "lead")
    for shape in STACKS + SINGLES:
        title = label(shape)
        for (name, t), (_, wide) in zip(_races(shape, "f4"), _races(shape, "f8"), strict=True):
            gelsy = versus(t, "gelsy")[1:] if "gelsy" in t else ("", "")
            row(title, name, *versus(t, "peer"), ratio(wide, "peer", "ours"), *gelsy)
            title = ""


def damped() -> None:
    """At full rank, and with a repeated row and column in every tenth matrix."""
    head("stack", "lstsq", "with damp = 1e-3", "its cost", baseline.COMMIT, "lead")
    rng = np.random.default_rng(0)
    for shape in STACKS:
        a, b = (rng.standard_normal(s, "f4") for s in (shape, (*shape[:-1], 1)))
        for singular in False, True:
            if singular:
                a[::10, -1], a[::10, :, -1] = a[::10, 0], a[::10, :, 0]
            x, y = jnp.asarray(a), jnp.asarray(b)
            contestants = {
                "ours": partial(jaxqlp.lstsq, x, y),
                "damped": partial(jaxqlp.lstsq, x, y, damp=1e-3),
                "then": baseline.call("lstsq", x, y),
            }
            t = race(contestants)
            name, cost = label(shape) + ", some singular" * singular, ratio(t, "damped", "ours")
            row(name, t["ours"], t["damped"], cost, *versus(t, "then")[1:])


def memory() -> None:
    """The compiled program's buffers beyond its input and results."""
    head("stack", "call", "MB", "at ten times the count")
    for (count, m, n), name in itertools.product(STACKS, ("qrcp", "qlp", "lstsq")):
        sizes = []
        for length in count, 10 * count:
            given = [jax.ShapeDtypeStruct((length, m, p), "f4") for p in (n, 1)]
            program = jax.jit(getattr(jaxqlp, name)).lower(*given[: 1 + (name == "lstsq")])
            sizes.append(f"{program.compile().memory_analysis().temp_size_in_bytes / 1e6:.1f}")
        row(f"{count}×{m}×{n}", name, *sizes)


def many_keys() -> None:
    head("rqlp: keys, matrix, rank", "jaxqlp", baseline.COMMIT, "lead")
    for count, n, k in (2000, 40, 3), (1000, 120, 10), (200, 500, 30):
        a, keys = jnp.asarray(decaying(n, n), "f4"), jax.random.split(KEY, count)
        ways = {"ours": partial(jaxqlp.rqlp, rank=k), "then": baseline.call("rqlp", rank=k)}
        calls = {
            x: f and partial(jax.jit(jax.vmap(f, (0, None))), keys, a) for x, f in ways.items()
        }
        row(f"{count}, {n}×{n}, {k}", *versus(race(calls, partial(factor_error, a)), "then"))


def dependent(rng: np.random.Generator, count: int, m: int, n: int) -> Iterator[np.ndarray]:
    """Stacks of rank at most n − 1, exactly or up to the rounding of their entries."""
    levels = np.eye(n - 1)[rng.integers(n - 1, size=(count, m))]
    yield np.concatenate([np.ones((count, m, 1)), levels], 2)
    for a in rng.standard_normal((count, m, n)), rng.uniform(1, 2, (count, m, n)):
        a[..., -1] = a[..., 0]
        yield a
    yield np.ones((count, m, n)) * rng.uniform(1, 2, (count, 1, n))
    for rank in 1, n // 2, n - 1:
        yield rng.standard_normal((count, m, rank)) @ rng.standard_normal((count, rank, n))


def cutoff() -> None:
    """The least ``rtol`` that finds every true rank, over `dependent` and its transposes."""
    head("shape", "matrices", "needed, in eps", "default")
    rng, eps = np.random.default_rng(0), np.finfo("f4").eps
    stacks = (3, 3), (8, 2), (30, 10), (32, 32), (256, 3), (256, 64), (128, 128)
    singles = (30, 10), (256, 3), (500, 130), (1000, 300), (4000, 1010), (20_000, 100), (10**6, 3)
    for shape, count in [(x, 200) for x in stacks] + [(x, 1) for x in singles]:
        needed = 0.25
        for a in dependent(rng, count, *shape):
            truth = np.linalg.matrix_rank(a, rtol=1e-10)
            for x in a, a.mT:
                x = jnp.asarray(x if count > 1 else x[0], "f4")
                while np.any(jaxqlp.matrix_rank(x, rtol=needed * eps) > truth):
                    needed *= 1.1
        row("×".join(map(str, shape)), count, f"{needed:.1f}", min(12 + min(shape) // 4, 160))
