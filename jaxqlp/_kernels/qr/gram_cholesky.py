"""The Cholesky factorization in a round of `cholesky_qr`: pivoted, and safe at any rank.

Its loop takes about seven kernels for each column, which on an accelerator would be most of a
randomized QLP. There a lean loop finds the pivots alone, and the platform's Cholesky factorization
follows in that order. The full loop runs only if a pivot then cannot be trusted.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..arithmetic.indexing import (
    columns_of,
    diagonal_of,
    entries_of,
    first_argmax,
    slice_at,
    with_part,
)
from ..arithmetic.products import abs2, conjugate, dot
from ..arithmetic.reductions import max_of, sum_of
from ..arithmetic.scaling import times_real
from ..lapack import raw_cholesky, solve_upper
from ..tracing.control import constant_like, either
from ..tracing.platforms import by_platform

TRUSTED = 32  # a pivot is used if it is this many times its own rounding error
TIED = 8  # in eps: by so much a column may be longer than the pivot before it
STEPS_IN_A_TRIP = 12  # of the lean loop, across which XLA fuses

Triple = tuple[Array, Array, Array]


def gram_cholesky(gram: Array, weight: Array, first_round: Array) -> Triple:
    """``r``, ``z = r⁻ᴴ`` and the order in which the columns of ``r`` are triangular.

    ``gram`` has a unit diagonal, but in the choice of pivots its columns count as ``weight`` long.
    After the ``first_round`` they are nearly always in order already.
    """

    def on_accelerator(gram: Array, weight: Array) -> Triple:
        place = either(first_round, lambda: _places(gram, weight), lambda: _natural_order(gram))
        found, trusted, in_order = _in_places(gram, weight, place)
        sure = trusted & (first_round | in_order)
        return either(sure, lambda: found, lambda: _pivoted(gram, weight))

    return by_platform(_pivoted, on_accelerator, gram, weight)


def _pivoted(gram: Array, weight: Array) -> Triple:
    l = len(gram)
    index = jnp.arange(l, dtype=jnp.int32)
    both = jnp.concatenate([gram, jnp.eye(l, dtype=gram.dtype)], axis=1)
    rounding = TRUSTED * jnp.finfo(gram.dtype).eps

    def step(j: Array, c: Triple) -> Triple:
        rz, left, order = c  # `left` is each column's remaining length, or −1 once it is taken
        p = first_argmax(left)
        row = slice_at(both, p) - dot(jnp.conj(slice_at(rz, p, axis=1)), rz)
        pivot = slice_at(row, p).real
        trusted = pivot > rounding * sum_of(abs2(row[l:]))
        r, z = (jnp.where(trusted, times_real(x, lax.rsqrt(pivot)), x) for x in (row[:l], row[l:]))
        # An untrusted column keeps its length, and takes nothing out of the others.
        is_pivot = index == p
        r = jnp.where(trusted & (left >= 0), r, is_pivot.astype(r.dtype))
        square = jnp.where(weight > 0, left / weight, 0) ** 2 - abs2(r)
        shrunk = weight * jnp.sqrt(jnp.maximum(square, rounding))
        left = jnp.where((left < 0) | is_pivot, -1, shrunk)
        return with_part(rz, j, jnp.concatenate([r, z])), left, with_part(order, j, p)

    rz, _, order = lax.fori_loop(0, l, step, (jnp.zeros_like(both), weight, _natural_order(gram)))
    return rz[:, :l], rz[:, l:], order


def _places(gram: Array, weight: Array) -> Array:
    """The step at which each column is the pivot. Where that breaks down, some are −1."""
    index = jnp.arange(len(gram), dtype=jnp.int32)

    def step(j: Array, c: Triple) -> Triple:
        gram, squares, place = c
        p = first_argmax(jnp.where(place < 0, weight * jnp.sqrt(abs(squares)), -1))
        row = times_real(slice_at(gram, p), lax.rsqrt(slice_at(squares, p)))
        gram -= conjugate(row)[:, None] * row[None, :]
        return gram, squares - abs2(row), jnp.where(index == p, j, place)

    start = gram, diagonal_of(gram).real, constant_like(gram, index.shape, -1, jnp.int32)
    return lax.fori_loop(np.int32(0), np.int32(len(gram)), step, start, unroll=STEPS_IN_A_TRIP)[2]


def _in_places(gram: Array, weight: Array, place: Array) -> tuple[Triple, Array, Array]:
    """Also whether `_pivoted` would trust these pivots, and whether it would choose them."""
    index, eps = jnp.arange(len(gram), dtype=jnp.int32), jnp.finfo(gram.dtype).eps
    order = first_argmax((place[:, None] == index[None, :]).astype(weight.dtype))
    r = raw_cholesky(columns_of(entries_of(gram, order), order))
    z = solve_upper(r, jnp.eye(len(r), dtype=r.dtype), adjoint=True)
    trusted = jnp.all((TRUSTED * eps * sum_of(abs2(z), 1) < 1) & (place >= 0))
    left = entries_of(weight, order)[None, :] * jnp.sqrt(lax.cumsum(abs2(r), 0, reverse=True))
    in_order = jnp.all(diagonal_of(left) >= (1 - TIED * eps) * max_of(left, 1))
    place = jnp.maximum(place, 0)
    return (columns_of(r, place), columns_of(z, place), order), trusted, in_order


def _natural_order(gram: Array) -> Array:
    return jnp.arange(len(gram), dtype=jnp.int32) + constant_like(gram, (), 0, jnp.int32)
