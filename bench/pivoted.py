"""Pivoted QR and QLP beside LAPACK."""

import itertools
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.linalg

import jaxqlp

from .harness import decaying, head, race, ratio, row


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
