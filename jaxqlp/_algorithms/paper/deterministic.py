"""Pivoted QR and Stewart's QLP (Algorithm 1)."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ... import _checks as check
from ..._blas import with_one_thread
from ..._kernels.arithmetic.indexing import columns_of, diagonal_of, entries_of, inverse_of
from ..._kernels.arithmetic.products import adjoint, dot, gram_of
from ..._kernels.arithmetic.scaling import largest_entry, reciprocal_above, scale_for, times_real
from ..._kernels.arithmetic.signs import with_signs_fixed
from ..._kernels.qr.factorizations import Factors, cholesky_basis, graded_qr, pivoted_qr
from ..._kernels.qr.gram_pivots import gram_pivoted_qr
from ..._kernels.qr.shapes import is_tall, suits_gram_pivots
from ..._kernels.qr.small import small_qlp
from ..._kernels.stacks.stacked import Routes, is_small, stacked
from ..._kernels.tracing.compiling import checked_when_compiled
from ..._kernels.tracing.control import constant_like, either
from ..._results import QLP, QRCP
from ..stacks import for_each_matrix, is_one_at_hand, outermost_jit


def qrcp(a: ArrayLike, rank: int | None = None, *, rtol: ArrayLike | None = None) -> QRCP:
    """QR with column pivoting, ``a[:, perm] ≈ Q @ R``, in O(m·n·rank).

    Args:
        a: ``(..., m, n)``.
        rank: The number of steps; ``None`` means ``min(m, n)``. Static.
        rtol: Stop at the first pivot that is at most ``rtol`` times the first. The later rows of
            ``R`` are zero. May be traced.

    Returns:
        ``Q`` ``(..., m, rank)``, ``R`` ``(..., rank, n)`` and ``perm`` ``(..., n)``.

    >>> q, r, perm = jaxqlp.qrcp(jnp.array([[1.0, 3.0], [0.0, 4.0]]))
    >>> print(perm, r.diagonal())
    [1 0] [5.  0.8]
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

    >>> q, l, p = jaxqlp.qlp(jnp.ones((4, 9)), 2)
    >>> print(l.diagonal())
    [6. 0.]
    """
    a, k, traced = _arguments("qlp", a, rank, rtol)
    refine, (m, n) = check.count("refine", refine), a.shape[-2:]
    whole = a.ndim == 2 and rtol is None and _steps(a, k) == n and m >= n > 0
    if whole and not is_small(m, n) and is_one_at_hand(a):
        first = _whole_qr(a)
        return _joined_alone(first, _whole_qr(_adjoint(first[1])), k, refine)
    return _qlp(a, traced, k=k, refine=refine)


def _arguments(
    function: str, a: ArrayLike, rank: int | None, rtol: ArrayLike | None
) -> tuple[Array, int, dict[str, Array | None]]:
    a = check.dense(a, function, may_be_empty=rank is None)
    k = min(a.shape[-2:]) if rank is None else check.rank(rank, a.shape)
    return a, k, {"rtol": None if rtol is None else check.tolerance(rtol)}


@for_each_matrix("(m,k),(k,j),(j)")
def _qrcp(a: Array, rtol: Array | None, k: int) -> QRCP:
    if not k:
        return QRCP(a[:, :0], a[:0], jnp.arange(a.shape[1], dtype=jnp.int32))
    return QRCP(*pivoted_qr(a, k, rtol))


def _steps(a: Array, k: int) -> int:
    """The second pivoting can promote rows of R₀ from beyond k, so the first QR runs on a while."""
    return min(2 * k + 10, *a.shape[-2:])


@for_each_matrix()
def _qlp(a: Array, rtol: Array | None, k: int, refine: int) -> QLP:
    if not k:
        return QLP(a[:, :0], a[:0, :0], a[:0].T)
    (m, n), steps = a.shape, _steps(a, k)
    routes = Routes(
        lambda _, a, rtol=None: algorithm_1(a, k, refine, steps, rtol),
        None if refine else functools.partial(small_qlp, steps=steps, k=k),
        tuple(((rows, k), a.dtype) for rows in (m, k, n)),
    )
    return QLP(*stacked(routes, a, *([] if rtol is None else [rtol])))


def algorithm_1(
    a: Array, k: int, refine: int, steps: int | None = None, rtol: Array | None = None
) -> QLP:
    """QLP(a), refined and cut to rank ``k``."""
    qr = functools.partial(pivoted_qr, try_gram=True, in_qlp_of=k if steps else 0)
    if rtol is None and a.shape == (steps, steps):  # The two QRs are one loop, to compile it once.
        _, both = lax.scan(lambda x, _: (adjoint((f := qr(x))[1]), f), a, length=2)
        first, second = zip(*both, strict=True)
        return _joined(first, second, k, refine)
    first = qr(a, steps, rtol)  # 1. A P₀ = Q₀ R₀
    r0h = adjoint(first[1])
    # A tall R₀ᴴ = Z S is reduced first, so that the next steps work on a small matrix.
    z, r0h = cholesky_basis(r0h) if is_tall(*r0h.shape) else (None, r0h)
    second = pivoted_qr(r0h, try_gram=rtol is None and steps == a.shape[1])  # 2. R₀ᴴ P₁ = Q₁ Lᴴ
    return _joined(first, second, k, refine, z)


def _joined(first: Any, second: Any, k: int, refine: int, z: Array | None = None) -> QLP:
    (q0, _, perm0), (q1, lh, perm1) = first, second
    f = QLP(columns_of(q0, perm1), adjoint(lh), q1)  # 3. Q = Q₀ P₁
    if refine:
        u, l, w = swept(f.L, refine)
        f = QLP(dot(f.Q, u), l, dot(f.P, w))
    q, l, p = f.truncate(k)
    p = p if z is None else dot(z, p)
    return QLP(*with_signs_fixed(q, l, entries_of(p, inverse_of(perm0))))  # P = P₀ Q₁


def _whole_qr(a: Array) -> Factors:
    """`pivoted_qr` with ``try_gram``, outside ``jit``. Only what it comes to is compiled."""
    if not suits_gram_pivots(a):
        return _by_reflections(a)
    call = functools.partial(_by_gram, a)
    found, sure = with_one_thread(call, a) if a.shape[1] <= 640 else call()
    return either(sure, lambda: found, lambda: _by_reflections(a))


_by_gram = outermost_jit()(lambda a: gram_pivoted_qr(checked_when_compiled(a)[0]))
_by_reflections, _adjoint = outermost_jit()(pivoted_qr), outermost_jit()(adjoint)
_joined_alone = outermost_jit(static_argnums=(2, 3))(_joined)


def swept(square: Array, count: int, *, head_start: bool = False) -> QLP:
    """``count`` QLPs in a row. Each is two halves that factor the middle matrix and transpose.

    With ``head_start`` the first half takes its basis from `_about_a_sweep_later`.
    """

    def half(f: QLP, first: Array) -> tuple[QLP, None]:
        ahead = first & head_start
        q, r, perm = graded_qr(jnp.where(ahead, _about_a_sweep_later(f.L), f.L))
        middle = jnp.where(ahead, dot(adjoint(f.L), q), adjoint(r))
        return QLP(jnp.where(ahead, f.P, columns_of(f.P, perm)), middle, dot(f.Q, q)), None

    identity = jnp.eye(len(square), dtype=square.dtype) + constant_like(square, ())
    return lax.scan(half, QLP(identity, square, identity), np.arange(2 * count) == 0)[0]


def _about_a_sweep_later(t: Array) -> Array:
    """Columns that span nearly what those of the graded ``t`` would after one more sweep.

    That is ``t C``, with C the unit lower triangle of ``tᴴt = C D Cᴴ``. Here C is taken to first
    order, which needs no loop. Any C would keep the factorization exact.
    """
    unit = times_real(t, scale_for(largest_entry(t)))
    gram = gram_of(unit)
    weight = reciprocal_above(diagonal_of(gram).real, (16 * float(jnp.finfo(t.dtype).eps)) ** 2)
    return t + dot(t, times_real(jnp.tril(gram, -1), weight[None, :]))
