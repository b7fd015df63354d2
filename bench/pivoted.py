"""Pivoted QR and QLP beside LAPACK."""

import itertools
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.linalg

import jaxqlp

from .harness import KEY, decaying, head, race, ratio, row


def lapack_qr(a: np.ndarray, k: int | None) -> jaxqlp.QRCP:
    q, r, perm = scipy.linalg.qr(a, pivoting=True, mode="economic", check_finite=False)
    return jaxqlp.QRCP(q[:, :k], r[:k], perm)


def lapack_qlp(a: np.ndarray, k: None) -> jaxqlp.QLP:
    q0, r0, perm0 = lapack_qr(a, k)
    q1, lt, perm1 = lapack_qr(r0.T, k)
    return jaxqlp.QLP(q0[:, perm1], lt.T, q1[np.argsort(perm0)])


def bare_geqp3(a: np.ndarray, times: int) -> None:
    for _ in range(times):
        a = scipy.linalg.qr(a, pivoting=True, mode="raw", check_finite=False)[1].T


def residual(a: np.ndarray, f: Any) -> float:
    x, y, z = map(np.asarray, f)
    rest = a[:, z] - x @ y if isinstance(f, jaxqlp.QRCP) else a - x @ y @ z.T
    return float(np.linalg.norm(rest) / np.linalg.norm(a))


def table() -> None:
    head("call", "jaxqlp", "SciPy, with Q", "geqp3 alone", "SciPy / jaxqlp", "geqp3 / jaxqlp")
    work = [
        ("qrcp", 2000, 2000, 50),
        ("qrcp", 60, 4000, None),
        ("qrcp", 100000, 50, None),
        ("qrcp", 2000, 2000, None),
        ("qlp", 2000, 2000, None),
    ]
    for (name, m, n, k), dtype in itertools.product(work, ("float32", "float64")):
        noise = np.random.default_rng(1).standard_normal((m, n)) * 1e-5  # gives it full rank
        a = (decaying(m, n) + noise).astype(dtype)
        contestants = {
            "ours": partial(getattr(jaxqlp, name), jnp.asarray(a), k),
            "scipy": partial(lapack_qr if name == "qrcp" else lapack_qlp, a, k),
            "geqp3": partial(bare_geqp3, a, 1 + (name == "qlp")),
        }
        t = race(contestants, partial(residual, a))
        row(
            f"{name}, {m}×{n}, {k or 'full'}, {dtype}",
            *t.values(),
            ratio(t, "scipy", "ours"),
            ratio(t, "geqp3", "ours"),
        )


def with_a_key() -> None:
    """For values that fall as i⁻². The last column compares what is left at each rank."""
    head("call", "with a key", "without", "lead", "left, over that without: median, largest")
    rng = np.random.default_rng(0)
    for m, n, k in (300, 200, None), (2000, 2000, None), (2000, 2000, 50), (100_000, 50, None):
        u, v = (np.linalg.qr(rng.standard_normal((size, n)))[0] for size in (m, n))
        a = ((u / np.arange(1.0, n + 1) ** 2) @ v.T).astype("f4")
        for function in jaxqlp.qrcp, jaxqlp.qlp:
            call = partial(function, jnp.asarray(a), k)
            t = race({"key": partial(call, key=KEY), "none": call}, partial(residual, a))
            left = np.divide(*(_tails(f[1]) for f in (call(key=KEY), call())))[: n // 2]
            figures = "" if k else f"{np.median(left):.2f}, {left.max():.2f}"
            name = f"{function.__name__}, {m}×{n}, {k or 'full'}"
            row(name, *t.values(), ratio(t, "none", "key"), figures)


def _tails(triangle: Any) -> np.ndarray:
    return np.sqrt(np.cumsum(np.sum(np.asarray(triangle, float) ** 2, 1)[::-1])[::-1])
