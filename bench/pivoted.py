"""Pivoted QR and QLP beside LAPACK."""

from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.linalg

import jaxqlp

from .harness import KEY, decaying, head, label, race, ratio, row, versus


def lapack_qr(a: np.ndarray, k: int | None) -> jaxqlp.QRCP:
    q, r, perm = scipy.linalg.qr(a, pivoting=True, mode="economic", check_finite=False)
    return jaxqlp.QRCP(q[:, :k], r[:k], perm)


def lapack_qlp(a: np.ndarray, k: None) -> jaxqlp.QLP:
    q0, r0, perm0 = lapack_qr(a, k)
    q1, lt, perm1 = lapack_qr(r0.T, k)
    return jaxqlp.QLP(q0[:, perm1], lt.T, q1[np.argsort(perm0)])


def residual(a: np.ndarray, f: Any) -> float:
    x, y, z = map(np.asarray, f)
    rest = a[:, z] - x @ y if isinstance(f, jaxqlp.QRCP) else a - x @ y @ z.T
    return float(np.linalg.norm(rest) / np.linalg.norm(a))


def table() -> None:
    head("matrix", "`qrcp`", "SciPy", "lead", "in float64")
    for m, n, k in (2000, 2000, 50), (60, 4000, None), (100_000, 50, None), (2000, 2000, None):
        noise = np.random.default_rng(1).standard_normal((m, n)) * 1e-5  # gives it full rank
        found = []
        for a in map((decaying(m, n) + noise).astype, ("f4", "f8")):
            calls = {
                "ours": partial(jaxqlp.qrcp, jnp.asarray(a), k),
                "scipy": partial(lapack_qr, a, k),
            }
            found.append(versus(race(calls, partial(residual, a)), "scipy"))
        row(label((m, n)) + f", rank {k}" * bool(k), *found[0], found[1][-1])


def with_a_key() -> None:
    """For values that fall as i⁻². The last column compares what is left at each rank."""
    head("call", "with a key", "without", "lead", "left, over that without: median, largest")
    rng = np.random.default_rng(0)
    for m, n, k in (2000, 2000, None), (2000, 2000, 50), (100_000, 50, None):
        u, v = (np.linalg.qr(rng.standard_normal((size, n)))[0] for size in (m, n))
        a = ((u / np.arange(1.0, n + 1) ** 2) @ v.T).astype("f4")
        for function in jaxqlp.qrcp, jaxqlp.qlp:
            call = partial(function, jnp.asarray(a), k)
            t = race({"key": partial(call, key=KEY), "none": call}, partial(residual, a), 2)
            left = np.divide(*(_tails(f[1]) for f in (call(key=KEY), call())))[: n // 2]
            figures = "" if k else f"{np.median(left):.2f}, {left.max():.2f}"
            name = f"`{function.__name__}`, {label((m, n))}" + f", rank {k}" * bool(k)
            row(name, *t.values(), ratio(t, "none", "key"), figures)


def _tails(triangle: Any) -> np.ndarray:
    return np.sqrt(np.cumsum(np.sum(np.asarray(triangle, float) ** 2, 1)[::-1])[::-1])
