"""Orthonormal bases of sketches at any rank, by the route of their plan, and their derivatives."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..arithmetic.indexing import diagonal_of, heights
from ..arithmetic.products import abs2, adjoint, dot, inner
from ..arithmetic.reductions import max_of, sum_of
from ..arithmetic.scaling import scale_for, times_real
from ..stacks.stacked import Routes, stacked
from ..tracing.derivatives import with_rule
from .cholesky_qr import TallQR, cholesky_qr
from .ordered import ordered_qr
from .plans import Job, Kind, QRPlan, Route, plan_for
from .triangular import invert_upper


def tall_qr(
    y: Array,
    kind: Kind = Kind.BASIS,
    *,
    in_range: bool = False,
    in_use: Array | None = None,
    known: Array | None = None,
) -> TallQR:
    """Factor ``y``, without derivatives.

    Args:
        in_range: As in `cholesky_qr`.
        in_use: Marks the rows that count. The others are zero in ``v``.
        known: Orthonormal columns. What is factored is the part of ``y`` outside them.
    """
    given, tree = jax.tree.flatten(lax.stop_gradient((y, in_use, known)))

    def one(plan: QRPlan, *given: Array) -> TallQR:
        y, in_use, known = jax.tree.unflatten(tree, given)

        def confine(v: Array) -> Array:
            v = v if in_use is None else jnp.where(in_use[:, None], v, 0)
            return v if known is None else v - dot(known, inner(known, v))

        if plan.route is Route.LIBRARY:
            return ordered_qr(y, kind is Kind.BASIS, in_use, known)
        return cholesky_qr(confine(y), confine, in_range=in_range)

    n, plan_at = y.shape[1], functools.partial(plan_for, Job(kind), jax.typeof(y))
    results = (y.shape, y.dtype), ((n, n), y.dtype), ((n,), jnp.int32)
    return TallQR(*stacked(Routes(plan_at, one, None, results), *given))


def basis_of(y: Array, kept: int | None = None, *, in_range: bool = False) -> tuple[Array, Array]:
    """``y = v @ s`` with orthonormal ``v``: a pivoted QR, with the columns of ``s`` left in place.

    In a subspace iteration of which only ``kept`` columns are wanted, say so: see `has_effect`.
    """
    return as_basis_of(y, *tall_qr(y, in_range=in_range), kept)


def pivoted_basis(y: Array) -> tuple[Array, Array]:
    """`basis_of`, with the columns of ``s`` in the order that makes it triangular."""
    v, s = as_basis_of(y, *(found := tall_qr(y)))
    return v, dot(s, _moves(found.order, s))


def as_basis_of(
    y: Array, v: Array, s: Array, order: Array, kept: int | None = None
) -> tuple[Array, Array]:
    """Give `basis_of`'s results, found in any way with pivots ``order``, their derivatives."""
    v, s = with_rule(functools.partial(_basis_rule, kept), (v, s), (y, order))
    return v, s


def left_inverse(a: Array) -> tuple[Array, Array]:
    """The left inverse of a tall ``a`` of moderate size, and 1 / its condition number, in eps."""
    v, s, order = tall_qr(a, Kind.SPAN, in_range=True)
    every: Any = np.ones(len(s), bool)
    inverse = dot(moves := _moves(order, s), invert_upper(dot(s, moves), every))
    condition = jnp.sqrt(sum_of(abs2(s)) * sum_of(abs2(inverse)) / len(s))
    (left,) = with_rule(_inverse_rule, (dot(inverse, adjoint(v)),), (a,))
    return left, 1 / (condition * jnp.finfo(a.dtype).eps)


def has_effect(diagonal: Array, kept: int | None) -> Array:
    """Which directions to differentiate: those above rounding, less those that would add noise.

    Past ``kept`` in a subspace iteration, a direction of size σ moves the result's derivative by
    about (σ/σ_kept)², but the rounding in its own derivative moves it by eps·σ₁/σ.
    """
    relative = diagonal / max_of(diagonal)
    eps = jnp.finfo(diagonal.dtype).eps
    matters = relative > 4 * eps
    return matters if kept is None else matters & (relative**3 >= eps * relative[kept - 1] ** 2)


def basis_tangent(q: Array, w: Array) -> Array:
    """``dq``, from ``w = da r⁻¹``."""
    c, height = inner(q, w), heights((q.shape[1],) * 2)
    # qᴴ dq is skew-Hermitian and equals c below the diagonal, because dr is upper triangular.
    lower = jnp.where(height < 0, c, jnp.where(height == 0, c / 2, 0) if jnp.iscomplexobj(c) else 0)
    skew = lower - adjoint(lower)
    return dot(q, skew) if q.shape[0] == q.shape[1] else w + dot(q, skew - c)


def _moves(order: Array, like: Array) -> Array:
    """The permutation's matrix. Unlike a gather and its transpose, a product compiles no kernel."""
    return (lax.iota(order.dtype, len(order))[:, None] == order[None, :]).astype(like.dtype)


def _basis_rule(kept: int | None, values: Any, inputs: Any, tangents: Any) -> tuple[Array, Array]:
    (v, s), (y, order), (dy, _) = values, inputs, tangents
    r = dot(s, moves := _moves(order, s))
    scale = scale_for(max_of(diagonal := lax.stop_gradient(diagonal_of(r).real)))
    inverse = dot(moves, invert_upper(times_real(r, scale), has_effect(diagonal, kept)))
    dv = basis_tangent(v, times_real(dot(dy, inverse), scale))
    return dv, inner(dv, y) + inner(v, dy)


def _inverse_rule(values: Any, inputs: Any, tangents: Any) -> tuple[Array]:
    (left,), (a,), (da,) = values, inputs, tangents
    outside = adjoint(da) - dot(dot(adjoint(da), a), left)
    return (dot(dot(left, adjoint(left)), outside) - dot(dot(left, da), left),)
