"""`complete.py` for one matrix or a stack, with the derivatives at constant rank.

Those are Golub and Pereyra's, for X = A⁺:

    dX = −X dA X + X Xᴴ dAᴴ (I − A X) + (I − X A) dAᴴ Xᴴ X

They hold no singular vectors, so repeated values are harmless. Each rule calls `pseudoinverse`
at the rank that was found, which gives the higher derivatives.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..basic.derivatives import with_rule
from ..basic.products import abs2, adjoint, conjugate, dot, inner
from ..basic.scaling import largest_entry, over_real, root_of, scale_for, times_real
from ..basic.stacked import Routes, stacked
from . import complete

RANK = (), np.int32


def _found(function: Callable[..., Any], results: Any, *arrays: Array, **static: Any) -> Any:
    routes = Routes(
        functools.partial(function, complete.ONE, **static),
        lambda lanes, *arrays: function(complete.many(lanes), *arrays, **static),
        (*results, RANK),
    )
    return stacked(routes, *lax.stop_gradient(arrays))


def rank_of(a: Array, rtol: Array) -> Array:
    return _found(complete.rank_of, (), a, rtol)[0]


def pseudoinverse(a: Array, cut: Array) -> Array:
    """``cut`` is a tolerance, or a whole number for the rank."""
    x, rank = _found(complete.inverse, [(a.shape[::-1], a.dtype)], a, cut)
    return with_rule(_inverse_rule, [x], [a, rank])[0]


def solution(a: Array, b: Array, rtol: Array, scale: bool) -> tuple[Array, Array, Array]:
    """``x``, the residual's norm in each column, and the rank."""
    results = ((a.shape[1], b.shape[1]), a.dtype), (b.shape[1:], jnp.finfo(a.dtype).dtype)
    x, residual, rank = _found(complete.solution, results, a, rtol, b, scale=scale)
    x, residual = with_rule(functools.partial(_solution_rule, scale), [x, residual], [a, b, rank])
    return x, residual, rank


def null_vectors(a: Array, rtol: Array, size: int) -> tuple[Array, Array]:
    """Orthonormal null vectors, then zero columns; and the rank."""
    z, rank = _found(complete.null_vectors, [((a.shape[1], size), a.dtype)], a, rtol, size=size)
    return with_rule(_null_rule, [z], [a, rank])[0], rank


def _off_range(a: Array, x: Array, y: Array, rank: Array) -> Array:
    """``(I − a x) y``, which at full rank is zero and not rounding."""
    return jnp.where(rank < len(a), y - dot(a, dot(x, y)), 0)


def _inverse_rule(values: Any, inputs: Any, tangents: Any) -> tuple[Array]:
    (x,), (a, rank), (da, _) = values, inputs, tangents
    if a.shape[0] < a.shape[1]:  # so that no intermediate is larger than the matrix
        return (adjoint(_inverse_rule([adjoint(x)], (adjoint(a), rank), (adjoint(da), None))[0]),)
    scale = scale_for(largest_entry(a))
    a, da, x = times_real(a, scale), times_real(da, scale), over_real(x, scale)
    moved = dot(x, da)
    within = dot(_off_range(x, a, adjoint(moved), rank) - moved, x)
    beyond = dot(dot(x, adjoint(x)), adjoint(_off_range(a, x, da, rank)))
    return (times_real(within + beyond, scale),)


def _solution_rule(scaled: bool, values: Any, inputs: Any, tangents: Any) -> tuple[Array, Array]:
    (x, _), (a, b, rank) = values, inputs
    da, db = (
        jnp.zeros_like(y) if t is None else t for y, t in zip(inputs, tangents[:2], strict=False)
    )
    # With unit columns in a and b: the solution is then x / unit · size.
    unit = scale_for(largest_entry(a, 0 if scaled else None)).reshape(1, -1)
    size = scale_for(largest_entry(b, 0))[None, :]
    if scaled:
        lengths = root_of(jnp.sum(abs2(times_real(a, unit)), 0, keepdims=True))
        unit /= jnp.where(lengths > 0, lengths, 1)
    a, da, b, db = (
        times_real(a, unit),
        times_real(da, unit),
        times_real(b, size),
        times_real(db, size),
    )
    x, inverse = times_real(over_real(x, unit.T), size), pseudoinverse(a, rank)
    r, change = jnp.where(rank < len(a), b - dot(a, x), 0), db - dot(da, x)
    dx = dot(inverse, change + inner(inverse, inner(da, r)))
    weights = inner(inverse, x)
    turn = inner(da, weights)
    if scaled:  # the columns' lengths weigh the norm that is least, and change too
        turn -= times_real(x, 2 * jnp.sum((conjugate(a) * da).real, 0)[:, None])
    dx += _off_range(inverse, a, turn, rank)
    length = root_of(jnp.sum(abs2(r), 0))
    slope = jnp.sum((conjugate(r) * change).real, 0) / jnp.where(length > 0, length, 1)
    return times_real(over_real(dx, size), unit.T), slope / size[0]


def _null_rule(values: Any, inputs: Any, tangents: Any) -> tuple[Array]:
    """The vectors follow the null space, and do not turn within it."""
    (z,), (a, rank), (da, _) = values, inputs, tangents
    scale = scale_for(largest_entry(a))
    return (-dot(pseudoinverse(times_real(a, scale), rank), dot(times_real(da, scale), z)),)
