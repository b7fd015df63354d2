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
from .harness import KEY, decaying, head, peer, race, ratio, row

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


def table(dtypes: tuple[str, ...] = ("float32", "float64"), shapes: Any = STACKS + SINGLES) -> None:
    """A single matrix's qrcp and qlp have the earlier commit as their peer."""
    head("matrices", "call", "jaxqlp", "peer", "lead", "torch's gelsy", "lead")
    rng, old = np.random.default_rng(0), baseline.package()
    for dtype, shape in itertools.product(dtypes, shapes):
        a, b = (rng.standard_normal(s).astype(dtype) for s in (shape, (*shape[:-1], 1)))
        name, x = f"{'×'.join(map(str, shape))}, {dtype}", jnp.asarray(a)
        for call, other in ("qrcp", geqp3), ("qlp", gesdd):
            other = other if a.ndim > 2 else getattr(old, call)
            both = {"ours": partial(getattr(jaxqlp, call), x), "peer": partial(other, x)}
            t = race(both, partial(factor_error, a))
            row(name, call, *t.values(), ratio(t, "peer", "ours"), "", "")
        for call in ["lstsq", "lstsq, deficient"]:
            truth = np.linalg.pinv(sample(a), 1e-12) @ sample(b)
            t = race(solvers(a, b), lambda s, truth=truth: distance(sample(s[0]), truth))
            leads = (ratio(t, other, "ours") for other in ("peer", "gelsy"))
            row(name, call, t["ours"], t["peer"], next(leads), t.get("gelsy"), next(leads))
            a = a.copy()
            a[..., -1] = a[..., 0]
            a[..., -1, :] = a[..., 0, :]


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
                "plain": partial(jaxqlp.lstsq, x, y),
                "damped": partial(jaxqlp.lstsq, x, y, damp=1e-3),
                "then": partial(baseline.package().lstsq, x, y),
            }
            t = race(contestants)
            name = "×".join(map(str, shape)) + ", some singular" * singular
            cost, lead = ratio(t, "damped", "plain"), ratio(t, "then", "plain")
            row(name, t["plain"], t["damped"], cost, t["then"], lead)


FIRST_CALL = """
import sys, time, jax, numpy as np, jaxqlp
name, shape = sys.argv[1], tuple(map(int, sys.argv[2:]))
rng = np.random.default_rng(0)
a, b = jax.device_put([rng.standard_normal(s, "f4") for s in (shape, (*shape[:2], 1))])
call = getattr(jaxqlp, name)
began = time.perf_counter()
jax.block_until_ready(call(a, b) if name == "lstsq" else call(a))
print(time.perf_counter() - began)
"""


def first_calls(rounds: int = 3) -> None:
    head("stack", "call", "jaxqlp", baseline.COMMIT, "lead")
    for shape, name in itertools.product(STACKS[:4], ("qrcp", "qlp", "lstsq")):
        (now,), (then,) = baseline.in_fresh_processes(FIRST_CALL, name, *shape, rounds=rounds)
        row("×".join(map(str, shape)), name, f"{now:.2f} s", f"{then:.2f} s", then / now)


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
        calls = [
            partial(jax.jit(jax.vmap(partial(package.rqlp, rank=k), (0, None))), keys, a)
            for package in (jaxqlp, baseline.package())
        ]
        t = race(
            dict(zip(("now", "then"), calls, strict=True)),
            partial(factor_error, a),
        )
        row(f"{count}, {n}×{n}, {k}", *t.values(), ratio(t, "then", "now"))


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
