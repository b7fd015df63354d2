"""Draws a block of pivots as if one at a time, from the entries among a few candidates.

Candidates are drawn in proportion to the residual diagonal as it was before the block. Each is
accepted with the probability (its residual now) / (its residual then), which thins out those near
an earlier pivot (Epperly, Tropp and Webber, arXiv:2410.03969).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..arithmetic.indexing import entries_of, slice_at, with_part
from ..arithmetic.products import abs2, conjugate, dot
from ..arithmetic.reductions import max_of, sum_of
from ..arithmetic.scaling import times_real
from ..tracing.control import constant_like

TRUSTED = 2  # a pivot is used if it is this many times the likely size of its rounding error
LEAST = 4  # in eps of a diagonal entry: a smaller residual is that of a pivot's duplicate
SHADOW = 2  # a residual within this many times the most negative one is noise too


class Pivots(NamedTuple):
    """Those taken so far. Entries past ``taken`` are zero."""

    taken: Array
    points: Array
    inverse: Array  # of the triangle F[points]
    sizes: Array  # their diagonal entries


class Candidates(NamedTuple):
    points: Array
    rows: Array  # of F
    residuals: Array
    sizes: Array
    bars: Array  # a candidate is accepted if its residual is above its bar


def negativity(residuals: Array, sizes: Array) -> Array:
    """The most that a residual is below zero, relative to its diagonal entry in ``sizes``."""
    floor = jnp.finfo(sizes.dtype).eps ** 0.5
    return max_of(jnp.maximum(-residuals, 0) / jnp.maximum(sizes, floor))


def above_noise(residuals: Array, sizes: Array, negative: Array) -> Array:
    return residuals > sizes * jnp.maximum(LEAST * jnp.finfo(sizes.dtype).eps, SHADOW * negative)


def drawn(weights: Array, f: Array, sizes: Array, uniform: Array) -> Candidates:
    """``uniform`` has two numbers between 0 and 1 for each candidate."""
    sums = jnp.cumsum(weights)
    index = jnp.searchsorted(sums, uniform[:, 0] * sums[-1], side="right").astype(jnp.int32)
    # With no weight left, any will do.
    index = jnp.where(sums[-1] > 0, index, (uniform[:, 0] * len(f)).astype(jnp.int32))
    index = jnp.minimum(index, len(f) - 1)
    rows, weights, sizes = (entries_of(x, index, distinct=False) for x in (f, weights, sizes))
    return Candidates(index, rows, weights, sizes, uniform[:, 1] * weights)


def extended(
    pivots: Pivots, candidates: Candidates, column: Callable[[Array], Array], block: int
) -> Pivots:
    """By at most ``block``. ``column(j)`` holds the entries of candidate j with all the others."""
    end = jnp.minimum(pivots.taken + block, len(pivots.points))
    places, size = np.arange(len(candidates.points), dtype=np.int32), len(candidates.points)

    def first_accepted(c: Candidates, after: Array) -> Array:
        usable = above_noise(c.residuals, c.sizes, negativity(c.residuals, c.sizes))
        return jnp.min(jnp.where((places > after) & usable & (c.residuals > c.bars), places, size))

    def step(state: tuple[Pivots, Candidates, Array]) -> tuple[Pivots, Candidates, Array]:
        pivots, c = _eliminated(*state, column(state[2]))
        return pivots, c, first_accepted(c, state[2])

    first = first_accepted(candidates, constant_like(pivots.taken, (), -1))
    start = pivots, candidates, first
    return lax.while_loop(lambda s: (s[0].taken < end) & (s[2] < size), step, start)[0]


def _eliminated(p: Pivots, c: Candidates, j: Array, entries: Array) -> tuple[Pivots, Candidates]:
    """With candidate j as one more pivot, unless its residual could be rounding alone."""
    row, size = slice_at(c.rows, j), slice_at(c.sizes, j)
    column, weights = entries - dot(c.rows, conjugate(row)), dot(row, p.inverse)
    # The residual is what the earlier pivots, with these weights, fail to predict of the entry.
    rounding = jnp.finfo(size.dtype).eps * (size + sum_of(abs2(weights) * p.sizes))
    trusted = (pivot := slice_at(column, j).real) > TRUSTED * rounding
    unit = jnp.where(trusted, 1 / jnp.sqrt(pivot), 0)
    column, is_new = times_real(column, unit), jnp.arange(len(row), dtype=jnp.int32) == p.taken
    new = slice_at(c.points, j), times_real(jnp.where(is_new, 1, -weights), unit), size
    pairs = zip(p[1:], new, strict=True)
    grown = (with_part(x, p.taken, jnp.where(trusted, y, 0)) for x, y in pairs)
    c = c._replace(rows=with_part(c.rows, p.taken, column, 1), residuals=c.residuals - abs2(column))
    return Pivots(p.taken + trusted.astype(jnp.int32), *grown), c
