"""Triangles. Solves are by substitution, with no LAPACK call to deadlock in a batch."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._jax_compat import axes_of
from ..arithmetic.indexing import diagonal_of, slice_at, with_part
from ..arithmetic.products import dot
from ..arithmetic.reductions import running_minimum
from ..tracing.control import varying
from .plans import substitution_block


def tidy_triangle(r: Array) -> Array:
    """The ``r`` of a pivoted QR, without the rounding below its diagonal and in its order."""
    row, column = (lax.broadcasted_iota(jnp.int32, r.shape, axis) for axis in (0, 1))
    length = running_minimum(abs(diagonal_of(r)))[:, None].astype(r.dtype)
    return jnp.where(row < column, r, jnp.where(row == column, length, 0))


def solve_lower(l: Array, b: Array, keep: Array) -> Array:
    """Solve ``l x = b`` in the leading rows and columns that ``keep`` marks; the rest is zero."""
    if not len(l):
        return b
    mask = keep[:, None] & keep[None, :] & jnp.tri(len(l), dtype=bool)
    l = jnp.where(mask, l, jnp.eye(len(l), dtype=l.dtype))
    return lax.custom_linear_solve(
        lambda x: dot(l, x),
        varying(jnp.where(keep[:, None], b, 0), axes_of(l)),
        solve=lambda _, b: _substitute(l, b),
        transpose_solve=lambda _, b: _substitute(l.T[::-1, ::-1], b[::-1])[::-1],
    )


def invert_upper(r: Array, keep: Array) -> Array:
    """The inverse of the leading block of ``r`` that ``keep`` marks, padded with zeros."""
    return solve_lower(r.T, jnp.eye(len(r), dtype=r.dtype), keep).T


def _substitute(l: Array, b: Array) -> Array:
    """Row by row. With many rows and right-hand sides, by blocks, so that most is a product."""
    if (size := substitution_block(len(l), b.shape[1])) > 1:
        extra = -len(l) % size
        l = jnp.pad(l, (0, extra)) + jnp.diag(jnp.arange(len(l) + extra) >= len(l)).astype(l.dtype)
        b = jnp.pad(b, ((0, extra), (0, 0)))

        def block(i: Array, x: Array) -> Array:
            rows, rest = (lax.dynamic_slice_in_dim(y, i * size, size) for y in (l, b))
            square = lax.dynamic_slice_in_dim(rows, i * size, size, 1)
            found = _substitute(square, rest - dot(rows, x))
            return lax.dynamic_update_slice_in_dim(x, found, i * size, 0)

        return lax.fori_loop(0, len(l) // size, block, jnp.zeros_like(b))[: len(l) - extra]

    def step(j: Array, x: Array) -> Array:
        row = slice_at(l, j)
        return with_part(x, j, (slice_at(b, j) - dot(row, x)) / slice_at(row, j))

    return lax.fori_loop(np.int32(0), np.int32(len(l)), step, jnp.zeros_like(b))
