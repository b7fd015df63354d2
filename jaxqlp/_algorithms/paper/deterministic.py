"""Pivoted QR and Stewart's QLP (Algorithm 1)."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ... import _checks as check
from ..._blas import with_one_thread
from ..._kernels.arithmetic.indexing import columns_of, diagonal_of, entries_of, heights
from ..._kernels.arithmetic.products import dot, gram_of, inner
from ..._kernels.arithmetic.random import seed_of
from ..._kernels.arithmetic.scaling import (
    is_nonzero,
    largest_entry,
    over_real,
    scale_for,
    times_real,
)
from ..._kernels.arithmetic.signs import with_signs_fixed
from ..._kernels.qr import small
from ..._kernels.qr.bases import as_basis_of, basis_of, tall_qr
from ..._kernels.qr.factorizations import Pivoted, pivoted_qr
from ..._kernels.qr.gram_pivots import gram_pivoted_qr
from ..._kernels.qr.plans import Job, Kind, QRPlan, Reduction, Route, plan_for
from ..._kernels.qr.triangular import tidy_triangle
from ..._kernels.stacks.lanes import Lanes
from ..._kernels.stacks.stacked import Routes, stacked
from ..._kernels.tracing.compiling import checked_when_compiled
from ..._kernels.tracing.control import constant_like, either, known_like
from ..._kernels.tracing.derivatives import with_lazy_derivative_of
from ..._kernels.tracing.outermost import outermost_jit, site_of
from ..._results import QLP, QRCP
from ..stacks import for_each_matrix


def qrcp(
    a: ArrayLike,
    rank: int | None = None,
    *,
    rtol: ArrayLike | None = None,
    key: Array | None = None,
) -> QRCP:
    """QR with column pivoting, ``a[:, perm] ≈ Q @ R``, in O(m·n·rank).

    Args:
        a: ``(..., m, n)``.
        rank: The number of steps; ``None`` means ``min(m, n)``. Static.
        rtol: Stop at the first pivot that is at most ``rtol`` times the first. The later rows of
            ``R`` are zero. May be traced.
        key: Take the pivots from a random sketch, with no loop over the columns: the way for a GPU.
            The diagonal is then only roughly in order. ``rtol`` cuts where every column that is
            left is that short beside the longest, and saves no time.

    Returns:
        ``Q`` ``(..., m, rank)``, ``R`` ``(..., rank, n)`` and ``perm`` ``(..., n)``.

    >>> q, r, perm = jaxqlp.qrcp(jnp.array([[1.0, 3.0], [0.0, 4.0]]))
    >>> print(perm, r.diagonal())
    [1 0] [5.  0.8]
    """
    a, k, traced = _arguments("qrcp", a, rank, rtol, key)
    return _qrcp(a, traced, k=k)


def qlp(
    a: ArrayLike,
    rank: int | None = None,
    *,
    rtol: ArrayLike | None = None,
    refine: int = 0,
    key: Array | None = None,
) -> QLP:
    """Stewart's QLP decomposition (Algorithm 1), ``a ≈ Q @ L @ Pᴴ``, in O(m·n·rank).

    Args:
        a: ``(..., m, n)``.
        rank: The number of columns kept; ``None`` means ``min(m, n)``. Static.
        rtol: Stop the first QR as in `qrcp`. ``L`` is zero past the rank found. May be traced.
        refine: Extra QLP sweeps on ``L`` before it is cut to ``rank``.
        key: Take the first QR's pivots from a random sketch, as in `qrcp`, and the second's from
            the lengths of its columns. Without ``refine`` the values are only roughly in order.

    Returns:
        ``Q`` ``(..., m, rank)``, ``L`` ``(..., rank, rank)`` and ``P`` ``(..., n, rank)``.

    >>> q, l, p = jaxqlp.qlp(jnp.ones((4, 9)), 2)
    >>> print(l.diagonal())
    [6. 0.]
    """
    a, k, traced = _arguments("qlp", a, rank, rtol, key)
    refine = check.count("refine", refine)
    if key is not None and k:
        return _rough_qlp(a, traced, k=k, refine=refine)
    if a.ndim == 2 and k and plan_for(_job(a, k, refine, rtol), a, site_of(a)).in_stages:
        return _finished_alone(algorithm_1(a, _qr_in_stages, _qr_in_stages), k, refine)
    return _qlp(a, {"rtol": traced["rtol"]}, k=k, refine=refine)


def algorithm_1(a: Array, first_qr: Callable[..., Any], second_qr: Callable[..., Any]) -> QLP:
    """Of one matrix, or of a stack in `Lanes`, by the pivoted QRs that its plan calls for."""
    first = first_qr(a)  # 1. A P₀ = Q₀ R₀
    q1, lh, p1 = second_qr(_adjoint(first.r))  # 2. R₀ᴴ P₁ = Q₁ Lᴴ
    return QLP(first.q_times(p1), _adjoint(lh), first.p_times(q1))  # 3. Q = Q₀ P₁, P = P₀ Q₁


def _arguments(
    function: str, a: ArrayLike, rank: int | None, rtol: ArrayLike | None, key: Array | None
) -> tuple[Array, int, dict[str, Array | None]]:
    a = check.dense(a, function, may_be_empty=rank is None)
    k = min(a.shape[-2:]) if rank is None else check.rank(rank, a.shape)
    rtol = None if rtol is None else check.tolerance(rtol)
    return a, k, {"rtol": rtol, "key": None if key is None else check.key(key)}


def _word_of(key: Array) -> Array:
    return seed_of(key)[0]


@for_each_matrix("(m,k),(k,j),(j)", _word_of)
def _qrcp(a: Array, rtol: Array | None, k: int, seed: Array | None = None) -> QRCP:
    if not k:
        return QRCP(a[:, :0], a[:0], jnp.arange(a.shape[1], dtype=jnp.int32))
    return QRCP(*pivoted_qr(a, k, rtol, kind=Kind.QR if seed is None else Kind.ROUGH_QR, word=seed))


def _job(a: Array, k: int, refine: int, rtol: Any) -> Job:
    """The second pivoting can promote rows of R₀ from beyond k, so the first QR runs on a while."""
    return Job(
        Kind.REFINED_QLP if refine else Kind.QLP, min(2 * k + 10, *a.shape), rtol is not None
    )


@for_each_matrix()
def _qlp(a: Array, rtol: Array | None, k: int, refine: int) -> QLP:
    if not k:
        return QLP(a[:, :0], a[:0, :0], a[:0].T)
    (m, n), job = a.shape, _job(a, k, refine, rtol)
    routes = Routes(
        functools.partial(plan_for, job, jax.typeof(a)),
        functools.partial(_of_one, steps=job.steps, k=k, refine=refine, in_qlp_of=k),
        functools.partial(_in_lanes, steps=job.steps, k=k),
        tuple(((rows, k), a.dtype) for rows in (m, k, n)),
    )
    return QLP(*stacked(routes, a, *([] if rtol is None else [rtol])))


@for_each_matrix(seeding=_word_of)
def _rough_qlp(a: Array, rtol: Array | None, seed: Array, k: int, refine: int) -> QLP:
    qr, steps = functools.partial(pivoted_qr, kind=Kind.ROUGH_QR), _job(a, k, refine, rtol).steps
    first_qr = functools.partial(qr, steps=steps, rtol=rtol, in_qlp_of=k, word=seed)
    return _finished(algorithm_1(a, first_qr, qr), k, refine)


def qlp_of_projection(b: Array, k: int) -> QLP:
    """``QLP(B)`` in the randomized algorithms: all its steps, and then the cut to rank ``k``."""
    return _of_one(plan_for(Job(Kind.QLP), b, site_of(b)), b, steps=None, k=k)


def _of_one(
    plan: QRPlan,
    a: Array,
    rtol: Array | None = None,
    *,
    steps: int | None,
    k: int,
    refine: int = 0,
    in_qlp_of: int = 0,
) -> QLP:
    kind = Kind.QR_OF_A_WHOLE_QLP if plan.route is Route.TWO_WHOLE_QRS else Kind.QR

    def second_qr(rh: Array) -> Pivoted:
        if plan.reduction is Reduction.NONE:
            return pivoted_qr(rh, kind=kind)
        z, s = basis_of(rh)
        return (f := pivoted_qr(s))._replace(q=dot(z, f.q))

    first_qr = functools.partial(pivoted_qr, steps=steps, rtol=rtol, kind=kind, in_qlp_of=in_qlp_of)
    return _finished(algorithm_1(a, first_qr, second_qr), k, refine)


def _in_lanes(lanes: Lanes, a: Array, rtol: Array | None = None, *, steps: Any, k: int) -> QLP:
    scaled = small.at_working_size(lanes, a)
    first_qr = functools.partial(small.stacked_qrcp, lanes, steps=steps, rtol=rtol)
    f = algorithm_1(scaled.entries, first_qr, functools.partial(small.leading_qr, lanes, k=k))
    q, l, p = small.with_signs_fixed(lanes, *f)
    return QLP(scaled.guarded(q), scaled.restored(l), scaled.guarded(p))


def _qr_in_stages(a: Array) -> Pivoted:
    """Outside ``jit``, the reflections are compiled only if the Gram matrix's pivots fail."""
    plan = plan_for(Job(Kind.QR_OF_A_WHOLE_QLP), a, site_of(a))
    if plan.route is Route.REFLECTIONS:
        return _by_reflections(a)
    call = functools.partial(_by_gram, a, plan)
    found, sure = with_one_thread(call, a) if plan.one_thread else call()
    return either(sure, lambda: Pivoted(*found), lambda: _by_reflections(a))


@outermost_jit(static_argnums=1)
def _by_gram(a: Array, plan: QRPlan) -> Any:
    return gram_pivoted_qr(checked_when_compiled(a)[0], plan)


def _finished(f: QLP, k: int, refine: int) -> QLP:
    """Refined, cut to rank ``k``, and with its signs fixed."""
    if refine:
        scale = scale_for(largest_entry(f.L))
        u, l, w = swept(times_real(f.L, scale), refine, k)
        f = QLP(dot(f.Q, u), times_real(l, 1 / scale), dot(f.P, w[:, :k]))
    return QLP(*with_signs_fixed(*f.truncate(k)))


_adjoint, _by_reflections = jax.jit(small.transposed), outermost_jit()(pivoted_qr)
_finished_alone = outermost_jit(static_argnums=(1, 2))(_finished)


def swept(square: Array, count: int, k: int, *, head_start: bool = False) -> QLP:
    """``count`` QLPs in a row, with Q and L cut to rank ``k``.

    Each is two halves that factor the middle matrix and transpose it. With ``head_start`` the first
    takes its basis from `_about_a_sweep_later`. Only the last pivots need to move any column. The
    squares of the entries must not overflow.
    """

    def half(f: QLP, y: Array) -> tuple[QLP, Array]:
        q, _ = as_basis_of(y, *(found := tall_qr(y, in_range=True)))
        return QLP(f.P, inner(f.L, q), dot(f.Q, q)), found.order

    def sweep(i: Any, carry: tuple[QLP, Array]) -> tuple[QLP, Array]:
        f = carry[0]
        f, _ = half(f, dot(f.L, _about_a_sweep_later(f.L, i == 0)) if head_start else f.L)
        return half(f, f.L)

    identity = jnp.eye(len(square), dtype=square.dtype) + constant_like(square, ())
    start = QLP(identity, square, identity), known_like(square, np.arange(len(square), dtype="i4"))
    f, order = sweep(0, start) if count == 1 else lax.fori_loop(0, count, sweep, start)
    l = entries_of(f.L, order[:k])[:, :k]
    l = with_lazy_derivative_of(_lower_triangle, tidy_triangle(lax.stop_gradient(l).T).T, l)
    return QLP(columns_of(f.Q, order[:k]), l, f.P)


def _lower_triangle(l: Array) -> Array:
    return jnp.where(jnp.eye(len(l), dtype=bool), l.real.astype(l.dtype), jnp.tril(l))


def _about_a_sweep_later(t: Array, wanted: Array) -> Array:
    """``C`` such that ``t C`` spans nearly what the graded ``t`` would after one more sweep; or I.

    It is the unit lower triangle of ``tᴴt = C D Cᴴ``, to first order, which needs no loop. Any C
    would keep the factorization exact.
    """
    gram, height = gram_of(t), heights(t.shape)
    squares = diagonal_of(gram).real[None, :]
    counts = is_nonzero(squares) & (squares > (16 * jnp.finfo(t.dtype).eps) ** 2 * squares[:, :1])
    lower = over_real(gram, jnp.where(counts, squares, 1))
    return jnp.where(wanted & counts & (height < 0), lower, (height == 0).astype(t.dtype))
