"""Pivoted QR by the platform's unpivoted one, in an order that a small loop finds beforehand.

    y = Q₁ R₁                   unless y is square
    order = the pivots of R₁
    R₁[:, order] = Q₂ R

It serves any rank with no guard, and so compiles in little time. It is accurate relative to the
norm of ``y``, and not to that of each column. Nothing here has derivatives.
"""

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
)
from ..arithmetic.products import abs2, conjugate, dot, inner
from ..arithmetic.reductions import column_sums
from ..arithmetic.scaling import Scaled, phase_of, times_real
from ..lapack import raw_qr
from ..tracing.control import known_like
from .cholesky_qr import TallQR
from .householder import working_exponent


def ordered_qr(y: Array, pivoting: bool, in_use: Array | None, known: Array | None) -> TallQR:
    """As `bases.tall_qr`."""
    if in_use is not None:  # Zero rows stay zero if they lie below all the pivots.
        rows = jnp.argsort(~in_use, stable=True)
        y, known = entries_of(y, rows), None if known is None else entries_of(known, rows)
        f = ordered_qr(jnp.where(entries_of(in_use, rows)[:, None], y, 0), pivoting, None, known)
        return f._replace(v=entries_of(f.v, inverse_of(rows)))
    (m, n), scaled = y.shape, Scaled.of(y, working_exponent(y.dtype))
    v, s, order = None, scaled.entries, known_like(y, np.arange(n, dtype=np.int32))
    if m > n or not pivoting:
        v, s = raw_qr(s if known is None else jnp.hstack([known, s]))
        v, s = v[:, -n:], s[-n:, -n:]
    if pivoting:
        q, r = raw_qr(columns_of(s, order := pivots_of(s)))
        q *= phase_of(diagonal_of(r))[None, :]
        v, s = q if v is None else dot(v, q), inner(q, s)
    assert v is not None
    return TallQR(scaled.guarded(v), scaled.restored(s), order)


def pivots_of(a: Array) -> Array:
    """Those of a pivoted QR of ``a``, which is not tall, by modified Gram–Schmidt.

    The column that step j takes gets the square −1 − j, which saves a GPU a launch in each step.
    """
    real = jnp.finfo(a.dtype)

    def sums(x: Array) -> Array:  # On a CPU, ``jnp.sum`` is far slower on a few long rows.
        return column_sums(x) if len(x) < x.shape[1] and x.dtype.kind == "f" else jnp.sum(x, 0)

    def step(j: Array, c: tuple[Array, Array]) -> tuple[Array, Array]:
        a, squares = c
        p = first_argmax(squares)
        column, square = slice_at(a, p, axis=1)[:, None], slice_at(squares, p)
        along = sums(conjugate(column) * a)[None, :]
        a -= column * times_real(along, 1 / jnp.maximum(square, real.tiny / real.eps))
        row, index = (lax.broadcasted_iota(jnp.int32, a.shape, axis) for axis in (0, 1))
        marks = jnp.where(index == p, (-1 - j).astype(real.dtype), squares[None, :])
        return a, sums(jnp.where(marks < 0, jnp.where(row == 0, marks, 0), abs2(a)))

    start = a, sums(abs2(a))  # With two steps in a trip, neither has to be copied.
    marks = lax.fori_loop(np.int32(0), np.int32(len(a)), step, start, unroll=2)[1]
    wanted = -1 - np.arange(len(a), dtype=real.dtype)
    return first_argmax((marks[:, None] == wanted[None, :]).astype(real.dtype))
