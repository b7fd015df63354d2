"""Subspace iteration whose sketch grows a block of columns at a time, until it meets a tolerance.

    for each block of Ω, as Z:
        repeat 1 + power_iters times:   V = orth(A Z);  B = Vᴴ A;  Z = orth(Bᴴ)

Each of those steps keeps its own basis, and clears a new block of that one alone. So the bases span
what they would if all columns had been iterated together.

The error is measured directly, by each new block ``AΩ`` less its part in the last basis. The usual
``‖A‖² − ‖B‖²`` has no spread, but cancels below √eps. With iterations on a dense matrix, the lower
of the two counts. Without them, every form of a matrix gives the same result.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..arithmetic.indexing import with_part
from ..arithmetic.products import HIGHEST, abs2, adjoint, dot
from ..arithmetic.random import gaussian
from ..arithmetic.scaling import frobenius, largest_entry, scale_for, times_real
from ..lapack import complete_q
from ..matrices.operators import Matrix, first_sketch, left_product, right_product, to_array
from ..qr.cholesky_qr import cholesky_qr
from ..tracing.control import any_lane, constant_like
from .sketching import Gaussian

# Standard errors added to the measured error. Its spread is large only if the residual has a few
# dominant directions, and the block that measured it then removes them.
MARGIN = 4
CANCELLATION = 1024  # in eps of ‖A‖²: above what even equal rows leave in ‖A‖² − ‖B‖²


class Bases(NamedTuple):
    """One for each iteration. The first ``used`` rows of each are orthonormal, the rest zero."""

    rows: Array  # (1 + power_iters, capacity or more, length), the adjoints
    order: Array  # the column of the product that gave each row


class Basis(NamedTuple):
    """``scale·A ≈ V B``, for the last of the ``left`` bases. The last ``right`` one spans ``B``."""

    left: Bases
    right: Bases
    b: Array
    used: Array
    residual: Array  # ‖scale·A − V B‖_F, on the high side
    captured: Array  # ‖B‖_F
    scale: Array


def grow_basis(
    a: Matrix, test: Gaussian, rtol: Array, power_iters: int, precision: lax.Precision
) -> Basis:
    """Take columns of Ω = ``test``ᵀ until the error is below ``rtol`` or all are used."""
    (m, n), capacity = a.shape, test.size
    width = min(16 if capacity < 128 else 32, m)
    index, last = jnp.arange(width, dtype=jnp.int32), np.int32(power_iters)

    def omega(first: Array | int) -> Array:
        return gaussian(test.seed, test.use, first + index, jnp.arange(n), test.dtype).T

    def grow(carry: tuple[Array, Array, Basis]) -> tuple[Array, Array, Basis]:
        count, live, basis = carry
        room = live & (count + index < capacity)
        # The last block offers all its columns. Its first ones alone could make Ω square, and so
        # multiply rounding by that matrix's condition number.
        offered = room[0] & (count + index < m)

        def iterate(step: Array, c: tuple[Any, ...]) -> tuple[Any, ...]:
            (left, right, z, sketch, _), step = c, step.astype(jnp.int32)
            y = right_product(a, times_real(z, scale), precision)
            v, left = _extended(left, step, count, jnp.where(offered[None, :], y, 0), room)
            b = left_product(times_real(adjoint(v), scale), a, precision)
            z, right = _extended(right, step, count, adjoint(b), room)
            return left, right, z, jnp.where(step == 0, y, sketch), b

        start = basis.left, basis.right, omega(count) + zeros(), zeros(m, width), zeros(width, n)
        left, right, _, sketch, b = lax.fori_loop(np.int32(0), last + 1, iterate, start)
        probes = _cleared(left.rows, last, count, sketch)
        before, gain = _upper_estimate(probes), frobenius(b)
        if norm is not None:
            before = jnp.fmin(before, _difference(norm, basis.captured, CANCELLATION))
        unmet = before > rtol * jnp.hypot(basis.captured, before)
        b, used = with_part(basis.b, count, b), basis.used + jnp.sum(room, dtype=jnp.int32)
        residual = jnp.where(live, _difference(before, gain), basis.residual)
        basis = Basis(left, right, b, used, residual, jnp.hypot(basis.captured, gain), scale)
        return count + width, room[0] & unmet, basis

    def zeros(*shape: int) -> Array:
        return constant_like(y, shape)

    y, scale = first_sketch(a, omega(0)[:, :1], precision)
    has_norm = power_iters > 0 and isinstance(a, Array) and precision == HIGHEST
    norm = frobenius(times_real(to_array(a), scale)) if has_norm else None
    rows, zero = (-(-capacity // width) + 1) * width, jnp.zeros_like(scale)
    used = zero.astype(jnp.int32)
    order = used + jnp.broadcast_to(jnp.arange(rows, dtype=jnp.int32), (power_iters + 1, rows))
    left, right = (Bases(zeros(power_iters + 1, rows, size), order) for size in (m, n))
    start = (jnp.int32(0), zero == 0, Basis(left, right, zeros(rows, n), used, zero, zero, scale))
    return lax.stop_gradient(lax.while_loop(lambda c: any_lane(c[1]), grow, start)[2])


def _extended(
    bases: Bases, step: Array, count: Array, y: Array, room: Array
) -> tuple[Array, Bases]:
    """The columns that ``y`` adds to the ``count`` of that ``step``, as far as there is room."""

    def confine(v: Array) -> Array:
        return jnp.where(room[None, :], _cleared(bases.rows, step, count, v), 0)

    q, _, order = cholesky_qr(_cleared(bases.rows, step, count, y), confine, partial=True)
    rows = lax.dynamic_update_slice(bases.rows, adjoint(q)[None], (step, count, np.int32(0)))
    return q, Bases(rows, lax.dynamic_update_slice(bases.order, count + order[None], (step, count)))


def _cleared(rows: Array, step: Any, count: Array, y: Array) -> Array:
    """A block less its part in the first ``count`` rows of one basis."""
    length, width = y.shape

    def once(i: Array, y: Array) -> Array:
        part = lax.dynamic_slice(rows, (step, i * width, np.int32(0)), (1, width, length))[0]
        return y - dot(adjoint(part), dot(part, y))

    return lax.fori_loop(jnp.int32(0), count // width, once, y)


def _difference(whole: Array, part: Array, allowance: float = 0) -> Array:
    """``√(whole² − part²)`` at any magnitude, with so many eps of the first square added."""
    whole *= 1 + allowance / 2 * float(jnp.finfo(whole.dtype).eps)
    return jnp.sqrt(jnp.maximum(whole - part, 0)) * jnp.sqrt(whole + part)


def _upper_estimate(samples: Array) -> Array:
    """Of ``‖R‖_F``, from the columns ``R ω``, each of which has that norm on average."""
    scale = scale_for(largest_entry(samples))
    squares = jnp.sum(abs2(times_real(samples, scale)), axis=0)
    return jnp.sqrt(squares.mean() + MARGIN * squares.std() / len(squares) ** 0.5) / scale


def completed(q: Array, keep: Array, k: int) -> Array:
    """``k`` orthonormal columns, of which the first are those that ``keep`` marks in ``q``.

    The others are taken from the top square alone, so the cost does not grow with the rows.
    """
    m, size = q.shape
    top = lax.stop_gradient(jnp.where(keep[None, :] & jnp.isfinite(q[:k]), q[:k], 0))
    others = jnp.pad(complete_q(top), ((0, m - k), (0, 0)))
    keep, q = jnp.pad(keep, (0, k - size)), jnp.pad(q, ((0, 0), (0, k - size)))
    return jnp.where(keep[None, :], q, others)
