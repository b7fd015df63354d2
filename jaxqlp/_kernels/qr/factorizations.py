"""The QR factorizations that the algorithms call, and their derivatives.

The loops behind them choose pivots and cannot be transposed, so each has a rule of its own.
Directions below rounding have no derivative; the rules leave them out, which keeps every
derivative finite and those of the leading directions exact.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..arithmetic.indexing import columns_of, entries_of, inverse_of
from ..arithmetic.products import adjoint, dot
from ..arithmetic.scaling import Scaled, frobenius, scale_for, times_real
from ..stacks.stacked import Routes, stacked
from ..tracing.control import either
from ..tracing.derivatives import with_rule
from .blocked import thin_qr
from .cholesky_qr import cholesky_qr
from .gram_pivots import gram_pivoted_qr
from .householder import householder_qr
from .plans import Job, Kind, QRPlan, Reduction, Route, plan_for
from .small import small_qr
from .triangular import invert_upper, tidy_triangle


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
) -> Pivoted:
    """The diagonal of ``r`` is real, non-negative and non-increasing.

    ``in_qlp_of`` is the rank of a QLP of which this is the first step: see `_qlp_rule`.
    """
    (m, n), steps = a.shape, min(a.shape) if steps is None else steps
    routes = Routes(
        functools.partial(plan_for, Job(kind, steps, rtol is not None), jax.typeof(a)),
        _of_one,
        functools.partial(small_qr, steps=steps),
        (((m, steps), a.dtype), ((steps, n), a.dtype), ((n,), jnp.int32)),
    )
    q, r, perm = stacked(routes, *lax.stop_gradient((a, jnp.zeros(()) if rtol is None else rtol)))
    rule = functools.partial(_qlp_rule, in_qlp_of) if in_qlp_of and rtol is None else _qr_rule
    q, r = with_rule(rule, (q, r), (a, perm))
    return Pivoted(q, r, perm)


def _of_one(plan: QRPlan, a: Array, rtol: Array) -> tuple[Array, Array, Array]:
    if plan.route is Route.CHOLESKY:
        # The columns are far from dependent, so their Gram matrix gives the pivots to rounding.
        q, s, perm, _ = cholesky_qr(a)
        return q, tidy_triangle(columns_of(s, perm)), perm
    if plan.route is Route.REFLECTIONS:
        return _by_reflections(plan, a, rtol)
    found, sure = gram_pivoted_qr(a, plan)
    return either(sure, lambda: found, lambda: _by_reflections(plan, a, rtol))


def _by_reflections(plan: QRPlan, a: Array, rtol: Array) -> tuple[Array, Array, Array]:
    if plan.reduction is Reduction.NONE:
        return householder_qr(a, rtol, plan.windows, plan.fixed_loops)
    if plan.reduction is Reduction.CHOLESKY:
        v, s = cholesky_qr(a)[:2]
    else:
        v, s = thin_qr((scaled := Scaled.of(a)).entries, plan.reduction)
        v, s = scaled.guarded(v), scaled.restored(s)
    q, r, perm = householder_qr(s, rtol, plan.windows, plan.fixed_loops)
    return dot(v, q), r, perm


def cholesky_basis(y: Array, kept: int | None = None) -> tuple[Array, Array]:
    """``y = v @ s`` with orthonormal ``v``: a pivoted QR, with the columns of ``s`` left in place.

    In a subspace iteration of which only ``kept`` columns are wanted, say so: see `_has_effect`.
    """
    return as_basis_of(y, *cholesky_qr(lax.stop_gradient(y))[:3], kept)


def pivoted_basis(y: Array) -> tuple[Array, Array]:
    """`cholesky_basis`, with the columns of ``s`` in the order that makes it triangular."""
    v, s, order, _ = cholesky_qr(lax.stop_gradient(y))
    v, s = as_basis_of(y, v, s, order)
    return v, columns_of(s, order)


def as_basis_of(
    y: Array, v: Array, s: Array, order: Array, kept: int | None = None
) -> tuple[Array, Array]:
    """Give `cholesky_basis`'s results, found in any way with pivots ``order``, its derivatives."""
    v, s = with_rule(functools.partial(_basis_rule, kept), (v, s), (y, order))
    return v, s


def left_inverse(a: Array) -> tuple[Array, Array]:
    """The left inverse of a tall ``a``, and the reciprocal of its condition number, in eps."""
    v, s, _, inverse = cholesky_qr(lax.stop_gradient(a))
    singular = jnp.any(jnp.all(s == 0, axis=1))
    reciprocal = len(s) ** 0.5 / (frobenius(s) * frobenius(inverse) * jnp.finfo(a.dtype).eps)
    (left,) = with_rule(_inverse_rule, (dot(inverse, adjoint(v)),), (a,))
    return left, jnp.where(singular, 0, reciprocal)


def _has_effect(diagonal: Array, kept: int | None) -> Array:
    """Which directions to differentiate: those above rounding, less those that would add noise.

    Past ``kept`` in a subspace iteration, a direction of size σ moves the result's derivative by
    about (σ/σ_kept)², but the rounding in its own derivative moves it by eps·σ₁/σ.
    """
    relative = diagonal / jnp.max(diagonal)
    eps = jnp.finfo(diagonal.dtype).eps
    matters = relative > 4 * eps
    return matters if kept is None else matters & (relative**3 >= eps * relative[kept - 1] ** 2)


def _qr_rule(
    values: Any, inputs: Any, tangents: Any, kept: int | None = None
) -> tuple[Array, Array]:
    (q, r), (a, perm), (da, _) = values, inputs, tangents
    steps, diagonal = len(r), lax.stop_gradient(jnp.diagonal(r).real)
    scale = scale_for(jnp.max(diagonal))
    inverse = invert_upper(times_real(r[:, :steps], scale), _has_effect(diagonal, kept))
    w = times_real(dot(columns_of(da, perm[:steps]), inverse), scale)
    c = dot(adjoint(q), w)
    # qᴴ dq is skew-Hermitian and equals c below the diagonal, because dr is upper triangular.
    below = jnp.tril(c, -1)
    skew = below - adjoint(below) + jnp.diag(jnp.diagonal(c - jnp.conj(c))) / 2
    dq = dot(q, skew) if steps == len(a) else w + dot(q, skew - c)
    dr = jnp.triu(columns_of(dot(adjoint(dq), a) + dot(adjoint(q), da), perm))
    dr = jnp.where(jnp.eye(steps, r.shape[1], dtype=bool), dr.real.astype(r.dtype), dr)
    return dq, jnp.where(diagonal[:, None] == 0, 0, dr)


def _qlp_rule(k: int, values: Any, inputs: Any, tangents: Any) -> tuple[Array, Array]:
    """Below rank ``k``, no finite tangents can follow the part of ``da`` that raises the rank.

    `_qr_rule` drops it along the pivot columns, which disturbs the leading singular vectors. Here
    it is first projected away orthogonally.
    """
    (q, r), (_, perm), (da, _) = values, inputs, tangents
    real = _has_effect(lax.stop_gradient(jnp.diagonal(r).real), None)

    def keeping_the_rank() -> Array:
        rows = jnp.where(real[:, None], columns_of(r, inverse_of(perm)), 0)
        basis = cholesky_basis(adjoint(rows))[0]
        left, right = (jnp.where(real[None, :], x, 0) for x in (q, basis))
        outside = da - dot(left, dot(adjoint(left), da))
        return jnp.where(real[k - 1], da, da - outside + dot(dot(outside, right), adjoint(right)))

    return _qr_rule(values, inputs, (either(real[k - 1], lambda: da, keeping_the_rank), None))


def _basis_rule(kept: int | None, values: Any, inputs: Any, tangents: Any) -> tuple[Array, Array]:
    (v, s), (_, order) = values, inputs
    dv, dr = _qr_rule((v, columns_of(s, order)), inputs, tangents, kept)
    return dv, columns_of(dr, inverse_of(order))


def _inverse_rule(values: Any, inputs: Any, tangents: Any) -> tuple[Array]:
    (left,), (a,), (da,) = values, inputs, tangents
    outside = adjoint(da) - dot(dot(adjoint(da), a), left)
    return (dot(dot(left, adjoint(left)), outside) - dot(dot(left, da), left),)
