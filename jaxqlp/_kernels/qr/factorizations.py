"""The QR factorizations that the algorithms call, and their derivatives.

The loops behind them choose pivots and cannot be transposed, so each has a rule of its own.
Directions below rounding have no derivative; the rules leave them out, which keeps every
derivative finite and those of the leading directions exact.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..arithmetic.indexing import columns_of, diagonal_of, entries_of, inverse_of
from ..arithmetic.products import adjoint, dot
from ..arithmetic.reductions import max_of
from ..arithmetic.scaling import Scaled, scale_for, times_real
from ..stacks.stacked import Routes, stacked
from ..tracing.control import either
from ..tracing.derivatives import with_rule
from .bases import basis_of, basis_tangent, has_effect
from .blocked import thin_qr
from .cholesky_qr import cholesky_qr
from .gram_pivots import gram_pivoted_qr
from .householder import householder_qr
from .plans import Job, Kind, QRPlan, Reduction, Route, plan_for
from .rough import rough_qr
from .small import small_qr
from .triangular import invert_upper


class Pivoted(NamedTuple):
    """``a P = q r``, where ``a P`` is ``a[:, perm]``."""

    q: Array
    r: Array
    perm: Array

    def q_times(self, perm: Array) -> Array:
        """``q`` times that permutation's matrix."""
        return _columns(self.q, perm)

    def p_times(self, x: Array) -> Array:
        """``P x``."""
        return _unpermuted(x, self.perm)


# Each is one program where it is called outside jit.
_columns = jax.jit(columns_of)
_unpermuted = jax.jit(lambda x, perm: entries_of(x, inverse_of(perm)))


def pivoted_qr(
    a: Array,
    steps: int | None = None,
    rtol: Array | None = None,
    *,
    kind: Kind = Kind.QR,
    in_qlp_of: int = 0,
    word: Array | None = None,
) -> Pivoted:
    """The diagonal of ``r`` is real, non-negative and non-increasing.

    For `Kind.ROUGH_QR` it is only roughly in order, and ``word`` is as in `rough_qr`.
    ``in_qlp_of`` is the rank of a QLP of which this is the first step: see `_qlp_rule`.
    """
    (m, n), steps = a.shape, min(a.shape) if steps is None else steps
    stops = rtol is not None

    def one(plan: QRPlan, a: Array, level: Array, word: Array | None = None) -> Any:
        rough = functools.partial(rough_qr, steps=steps, rtol=level if stops else None, word=word)
        if plan.route is Route.ROUGH:
            return rough(a, how=plan.reduction)
        if plan.route is Route.REDUCED_THEN_ROUGH:
            return _reduced(a, plan.reduction, functools.partial(rough, how=Reduction.LIBRARY))
        return _of_one(plan, a, level)

    routes = Routes(
        functools.partial(plan_for, Job(kind, steps, stops), jax.typeof(a)),
        one,
        functools.partial(small_qr, steps=steps),
        (((m, steps), a.dtype), ((steps, n), a.dtype), ((n,), jnp.int32)),
    )
    given = jax.tree.leaves((a, jnp.zeros(()) if rtol is None else rtol, word))
    q, r, perm = stacked(routes, *lax.stop_gradient(given))
    rule = functools.partial(_qlp_rule, in_qlp_of) if in_qlp_of and rtol is None else _qr_rule
    q, r = with_rule(rule, (q, r), (a, perm))
    return Pivoted(q, r, perm)


def _of_one(plan: QRPlan, a: Array, rtol: Array) -> tuple[Array, Array, Array]:
    if plan.route is Route.REFLECTIONS:
        return _by_reflections(plan, a, rtol)
    found, sure = gram_pivoted_qr(a, plan)
    return either(sure, lambda: found, lambda: _by_reflections(plan, a, rtol))


def _by_reflections(plan: QRPlan, a: Array, rtol: Array) -> tuple[Array, Array, Array]:
    return _reduced(
        a, plan.reduction, lambda s: householder_qr(s, rtol, plan.windows, plan.fixed_loops)
    )


def _reduced(a: Array, how: Reduction, pivoted: Callable[[Array], Any]) -> Any:
    """``pivoted(a)``, from a square with the same pivots."""
    if how is Reduction.NONE:
        return pivoted(a)
    if how is Reduction.CHOLESKY:
        v, s = cholesky_qr(a)[:2]
    else:
        v, s = thin_qr((scaled := Scaled.of(a)).entries, how)
        v, s = scaled.guarded(v), scaled.restored(s)
    q, r, perm = pivoted(s)
    return dot(v, q), r, perm


def _qr_rule(values: Any, inputs: Any, tangents: Any) -> tuple[Array, Array]:
    (q, r), (a, perm), (da, _) = values, inputs, tangents
    steps, diagonal = len(r), lax.stop_gradient(diagonal_of(r).real)
    scale = scale_for(max_of(diagonal))
    inverse = invert_upper(times_real(r[:, :steps], scale), has_effect(diagonal, None))
    dq = basis_tangent(q, times_real(dot(columns_of(da, perm[:steps]), inverse), scale))
    dr = jnp.triu(columns_of(dot(adjoint(dq), a) + dot(adjoint(q), da), perm))
    dr = jnp.where(jnp.eye(steps, r.shape[1], dtype=bool), dr.real.astype(r.dtype), dr)
    return dq, jnp.where(diagonal[:, None] == 0, 0, dr)


def _qlp_rule(k: int, values: Any, inputs: Any, tangents: Any) -> tuple[Array, Array]:
    """Below rank ``k``, no finite tangents can follow the part of ``da`` that raises the rank.

    `_qr_rule` drops it along the pivot columns, which disturbs the leading singular vectors. Here
    it is first projected away orthogonally.
    """
    (q, r), (_, perm), (da, _) = values, inputs, tangents
    real = has_effect(lax.stop_gradient(jnp.diagonal(r).real), None)

    def keeping_the_rank() -> Array:
        rows = jnp.where(real[:, None], columns_of(r, inverse_of(perm)), 0)
        basis = basis_of(adjoint(rows))[0]
        left, right = (jnp.where(real[None, :], x, 0) for x in (q, basis))
        outside = da - dot(left, dot(adjoint(left), da))
        return jnp.where(real[k - 1], da, da - outside + dot(dot(outside, right), adjoint(right)))

    return _qr_rule(values, inputs, (either(real[k - 1], lambda: da, keeping_the_rank), None))
