"""Pivoted QR whose pivots are all found beforehand, so that a blocked QR can follow.

    order = the pivots of the Cholesky factorization of aᴴ a
    Q R = a[:, order]               by the platform's QR; for a tall a, from that Cholesky factor
    R shows whether each pivot was the longest column that was left

The Gram matrix loses a column once it has shrunk by about √eps. So this serves where the columns,
each at unit length, are far from dependent: for the second QR of nearly every QLP, and for the
first if the values fall slowly. Nothing here has derivatives.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..arithmetic.indexing import (
    columns_of,
    diagonal_of,
    entries_of,
    first_argmax,
    inverse_of,
    slice_at,
    with_part,
)
from ..arithmetic.products import abs2, adjoint, dot, gram_of
from ..arithmetic.scaling import largest_entry, phase_of, scale_for, times_real
from ..lapack import raw_qr, solve_upper
from ..tracing.control import any_lane, constant_like, updated_if
from .householder import least_pivot, working_exponent
from .plans import QRPlan, Route
from .triangular import tidy_triangle

TRUSTED = 1024  # in eps of a column's square: with less of it left, its place is a guess
GUESSES = 2  # are worth trying, since the last few pivots of a square matrix are that short
INDEPENDENT = 1 / 16  # of its square must be left of each column, for one round of Cholesky QR
TIED = 16  # in eps of a column's length: by so much it may be longer than an earlier pivot


class _Cholesky(NamedTuple):
    first: Array  # step of the next block
    gram: Array  # less the earlier blocks
    left: Array  # of each column's square; −Inf for those that are taken
    rows: Array
    order: Array
    hopeful: Array


def gram_pivoted_qr(a: Array, plan: QRPlan) -> tuple[tuple[Array, Array, Array], Array]:
    """`householder_qr` of a matrix that is not wide, if the second result is true."""
    n, scale = a.shape[1], scale_for(largest_entry(a), working_exponent(a.dtype))
    a, by_division = times_real(a, scale), plan.route is Route.GRAM_THEN_DIVISION
    least = INDEPENDENT if by_division else TRUSTED * float(jnp.finfo(a.dtype).eps)
    guesses, block = 0 if by_division else GUESSES, plan.windows[0].block
    rows, order, hopeful = _pivoted_cholesky(gram_of(a), least, guesses, block)

    def factor(_: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        if by_division:
            q, r, sure = _divided(a, rows, order)
        else:
            q, r = raw_qr(jnp.where(hopeful, columns_of(a, order), 0))
            phase, sure = phase_of(diagonal_of(r)), hopeful
            q, r = q * phase[None, :], r * jnp.conj(phase)[:, None]
        return q, times_real(tidy_triangle(r), 1 / scale), hopeful & sure & _is_pivoted(r)

    q, r, sure = updated_if(hopeful, factor, (a, a[:n], hopeful))
    return (q, r, order), sure


def _pivoted_cholesky(
    gram: Array, least: float, guesses: int, size: int
) -> tuple[Array, Array, Array]:
    """The factor with its columns in place, their order, and whether that is worth trying.

    It is while each pivot has the ``least`` share of its square left, but for the last ``guesses``.
    The ``size`` rows of a block are taken out of ``gram`` together, at its end.
    """
    n, whole = len(gram), diagonal_of(gram).real
    index = jnp.arange(n, dtype=jnp.int32)
    floor = jnp.maximum(least * whole, least_pivot(gram.dtype) ** 2)

    def block(s: _Cholesky) -> _Cholesky:
        def step(i: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            rows, left, order = carry
            p = first_argmax(left)
            square = slice_at(left, p)
            row = slice_at(s.gram, p) - dot(jnp.conj(slice_at(rows, p, axis=1)), rows)
            row = times_real(row, lax.rsqrt(jnp.where(square > slice_at(floor, p), square, np.inf)))
            left = jnp.where(index == p, -np.inf, left - abs2(row))
            return with_part(rows, i, row), left, with_part(order, s.first + i, p)

        start = constant_like(gram, (size, n)), s.left, s.order
        rows, left, order = lax.fori_loop(np.int32(0), np.int32(size), step, start)
        guessed = jnp.all(rows == 0, 1) & (s.first + index[:size] < n - guesses)
        gram_left = s.gram - dot(lax.optimization_barrier(adjoint(rows)), rows)
        rows, hopeful = with_part(s.rows, s.first, rows), s.hopeful & ~jnp.any(guessed)
        return _Cholesky(s.first + size, gram_left, left, rows, order, hopeful)

    rows, order = constant_like(gram, (n + size, n)), constant_like(gram, (n + size,), 0, jnp.int32)
    start = _Cholesky(jnp.int32(0), gram, whole, rows, order, jnp.all(jnp.isfinite(whole)))
    s = lax.while_loop(lambda s: (s.first < n) & any_lane(s.hopeful), block, start)
    return s.rows[:n], s.order[:n], s.hopeful


def _divided(a: Array, rows: Array, order: Array) -> tuple[Array, Array, Array]:
    """Cholesky QR, with a second round to first order; and whether that is enough."""
    r, eps = jnp.triu(columns_of(rows, order)), jnp.finfo(a.dtype).eps
    identity = jnp.eye(len(r), dtype=r.dtype)
    q = dot(a, entries_of(solve_upper(r, identity), inverse_of(order)))
    excess = gram_of(q) - identity
    half, size = jnp.triu(excess, 1) + excess * identity / 2, largest_entry(excess)
    q, r = updated_if(size > 32 * eps, lambda f: (q - dot(q, half), r + dot(half, r)), (q, r))
    # The product with the inverse loses as many digits as the root of that excess has gained.
    return q, r, size < 256 * eps


def _is_pivoted(r: Array) -> Array:
    left = jnp.sqrt(lax.cumsum(abs2(r), 0, reverse=True))
    pivots, rounding = abs(diagonal_of(r)), TIED * jnp.finfo(r.dtype).eps * left[:1]
    return jnp.all(left - rounding <= pivots[:, None]) & (pivots[-1] > least_pivot(r.dtype))
