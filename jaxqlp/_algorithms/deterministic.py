"""Pivoted QR and Stewart's QLP (Algorithm 1)."""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from .. import _checks as check
from .._kernels.indexing import columns_of, inverse_of
from .._kernels.products import adjoint, dot
from .._kernels.qr import compressed, pivoted_qr
from .._kernels.scaling import times
from .._results import QLP, QRCP
from .stacks import for_each_matrix


def qrcp(a: ArrayLike, rank: int | None = None, *, rtol: ArrayLike | None = None) -> QRCP:
    """QR with column pivoting, ``a[:, perm] ≈ Q @ R``, in O(m·n·rank).

    Args:
        a: ``(..., m, n)``.
        rank: The number of steps; ``None`` means ``min(m, n)``. Static.
        rtol: Stop at the first pivot that is at most ``rtol`` times the first. The later rows of
            ``R`` are zero. May be traced.

    Returns:
        ``Q`` ``(..., m, rank)``, ``R`` ``(..., rank, n)`` and ``perm`` ``(..., n)``.
    """
    a, k, traced = _arguments("qrcp", a, rank, rtol)
    return _qrcp(a, traced, k=k)


def qlp(
    a: ArrayLike, rank: int | None = None, *, rtol: ArrayLike | None = None, refine: int = 0
) -> QLP:
    """Stewart's QLP decomposition (Algorithm 1), ``a ≈ Q @ L @ Pᴴ``, in O(m·n·rank).

    Args:
        a: ``(..., m, n)``.
        rank: The number of columns kept; ``None`` means ``min(m, n)``. Static.
        rtol: Stop the first QR as in `qrcp`. ``L`` is zero past the rank found. May be traced.
        refine: Extra QLP sweeps on ``L`` before it is cut to ``rank``.

    Returns:
        ``Q`` ``(..., m, rank)``, ``L`` ``(..., rank, rank)`` and ``P`` ``(..., n, rank)``.
    """
    a, k, traced = _arguments("qlp", a, rank, rtol)
    return _qlp(a, traced, k=k, refine=check.count("refine", refine))


def _arguments(
    function: str, a: ArrayLike, rank: int | None, rtol: ArrayLike | None
) -> tuple[Array, int, dict[str, Array | None]]:
    a = check.dense(a, function)
    k = min(a.shape[-2:]) if rank is None else check.rank(rank, a.shape)
    return a, k, {"rtol": None if rtol is None else check.tolerance(rtol)}


@for_each_matrix(QRCP("mk", "kk", "k"))  # type: ignore[arg-type]
def _qrcp(a: Array, rtol: Array | None, k: int) -> QRCP:
    return QRCP(*pivoted_qr(a, k, rtol))


@for_each_matrix()
def _qlp(a: Array, rtol: Array | None, k: int, refine: int) -> QLP:
    # The second pivoting can promote rows of R₀ from beyond k, so the first QR runs on a while.
    return algorithm_1(a, k, refine, steps=min(2 * k + 10, *a.shape), rtol=rtol)


def algorithm_1(
    a: Array, k: int, refine: int, steps: int | None = None, rtol: Array | None = None
) -> QLP:
    """QLP(a), refined and cut to rank ``k``."""
    q0, r0, perm0 = pivoted_qr(a, steps, rtol)  # 1. A P₀ = Q₀ R₀
    expand, r0h = compressed(adjoint(r0))  # so that the next steps work on a small matrix
    q1, lh, perm1 = pivoted_qr(r0h)  # 2. R₀ᴴ P₁ = Q₁ Lᴴ
    f = QLP(columns_of(q0, perm1), adjoint(lh), q1)  # 3. Q = Q₀ P₁
    if refine:
        u, l, w = _sweeps(f.L, refine)
        f = QLP(dot(f.Q, u), l, dot(f.P, w))
    q, l, p = f.truncate(k)
    return with_signs_fixed(QLP(q, l, expand(p)[inverse_of(perm0)]))  # P = P₀ Q₁


def _sweeps(l: Array, count: int) -> QLP:
    """Repeat QLP on a triangle. A sweep is two halves, each of which factors and transposes."""

    def half(f: QLP, _: None) -> tuple[QLP, None]:
        q, r, perm = pivoted_qr(f.L)
        return QLP(columns_of(f.P, perm), adjoint(r), dot(f.Q, q)), None

    identity = jnp.eye(len(l), dtype=l.dtype) + jnp.zeros_like(l)
    return lax.scan(half, QLP(identity, l, identity), length=2 * count)[0]


def with_signs_fixed(f: QLP) -> QLP:
    """Make the largest entry of each column of P positive; of tied entries, the first."""
    size = abs(lax.stop_gradient(f.P))
    tied = size >= (1 - 256 * jnp.finfo(size.dtype).eps) * jnp.max(size, axis=0, keepdims=True)
    entry = jnp.take_along_axis(f.P, jnp.argmax(tied, axis=0, keepdims=True), axis=0)
    phase = times(jnp.conj(entry), 1 / abs(entry)) if jnp.iscomplexobj(entry) else jnp.sign(entry)
    l = jnp.where(jnp.eye(len(f.L), dtype=bool), f.L, adjoint(phase) * f.L * phase)
    return QLP(f.Q * phase, l, f.P * phase)
