"""An orthonormal basis of ``A``'s range, grown block by block until it meets a tolerance.

Each new block ``AΩ``, cleared of the basis so far, first measures the error and then joins the
basis. The error is thus measured directly. The usual ``‖A‖² − ‖B‖²`` cancels below √eps.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..basic.control import any_lane, constant_like
from ..basic.operators import Matrix, first_sketch, left_product, right_product
from ..basic.products import abs2, adjoint, dot
from ..basic.random import gaussian
from ..basic.scaling import frobenius, largest_entry, scale_for, times_real
from ..qr.cholesky_qr import cholesky_qr
from .sketching import Gaussian

# Standard errors added to the measured error. Its spread is large only if the residual has a few
# dominant directions, and the block that measured it then removes them.
MARGIN = 4


class Basis(NamedTuple):
    """``scale·A ≈ V B``. The columns of ``V`` are orthonormal or zero."""

    vh: Array  # Vᴴ, (capacity or more, m)
    b: Array
    order: Array  # the column of Ω that gave each of V
    used: Array  # how many columns of Ω went in
    residual: Array  # ‖scale·A − V B‖_F, measured and raised by the margin
    captured: Array  # ‖B‖_F
    scale: Array


def grow_basis(a: Matrix, test: Gaussian, rtol: Array, precision: lax.Precision) -> Basis:
    """Take columns of Ω = ``test``ᵀ until the error is below ``rtol`` or all are used."""
    (m, n), capacity = a.shape, test.size
    width = min(16 if capacity < 128 else 32, m)
    index = jnp.arange(width, dtype=jnp.int32)

    def omega(first: Array | int) -> Array:
        return gaussian(test.seed, test.use, first + index, jnp.arange(n), test.dtype).T

    def grow(carry: tuple[Array, Array, Basis]) -> tuple[Array, Array, Basis]:
        count, live, basis = carry

        def clear(y: Array) -> Array:
            def once(i: Array, y: Array) -> Array:
                part = lax.dynamic_slice_in_dim(basis.vh, i * width, width)
                return y - dot(adjoint(part), dot(part, y))

            return lax.fori_loop(jnp.int32(0), count // width, once, y)

        room = live & (count + index < capacity)
        rest = clear(right_product(a, times_real(omega(count), basis.scale), precision))
        # The last block keeps its best columns. Its first ones could make Ω square, and so
        # multiply rounding by that matrix's condition number.
        offered = live & (count + index < m) & (count < capacity)
        q, _, order, _ = cholesky_qr(jnp.where(offered[None, :], rest, 0), clear, refill=False)
        q = jnp.where(room[None, :], q, 0)
        b = left_product(times_real(adjoint(q), basis.scale), a, precision)
        before, gain = _upper_estimate(rest), frobenius(b)
        unmet = before > rtol * jnp.hypot(basis.captured, before)
        after = jnp.sqrt(jnp.maximum(before - gain, 0)) * jnp.sqrt(before + gain)
        basis = Basis(
            lax.dynamic_update_slice_in_dim(basis.vh, adjoint(q), count, 0),
            lax.dynamic_update_slice_in_dim(basis.b, b, count, 0),
            lax.dynamic_update_slice_in_dim(basis.order, count + order, count, 0),
            basis.used + jnp.sum(room, dtype=jnp.int32),
            jnp.where(live, after, basis.residual),
            jnp.hypot(basis.captured, gain),
            basis.scale,
        )
        return count + width, room[0] & unmet, basis

    y, scale = first_sketch(a, omega(0)[:, :1], precision)
    rows, zero = (-(-capacity // width) + 1) * width, jnp.zeros_like(scale)
    vh, b = constant_like(y, (rows, m)), constant_like(y, (rows, n))
    used = zero.astype(jnp.int32)
    basis = Basis(vh, b, used + jnp.arange(rows, dtype=jnp.int32), used, zero, zero, scale)
    start = (jnp.int32(0), zero == 0, basis)
    return lax.stop_gradient(lax.while_loop(lambda c: any_lane(c[1]), grow, start)[2])


def _upper_estimate(samples: Array) -> Array:
    """Of ``‖R‖_F``, from the columns ``R ω``, each of which has that norm on average."""
    scale = scale_for(largest_entry(samples))
    squares = jnp.sum(abs2(times_real(samples, scale)), axis=0)
    return jnp.sqrt(squares.mean() + MARGIN * squares.std() / len(squares) ** 0.5) / scale


def completed(q: Array, keep: Array) -> Array:
    """Replace the columns of ``q`` past the leading ones in ``keep`` by orthonormal ones.

    They are taken from the top square alone, so the cost does not grow with the rows.
    """
    m, k = q.shape
    others = cholesky_qr(lax.stop_gradient(jnp.where(keep[None, :], q[:k], 0))).v
    return jnp.where(keep[None, :], q, jnp.pad(others, ((0, m - k), (0, 0))))
