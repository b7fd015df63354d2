"""An orthonormal basis of ``A``'s range, grown block by block until it meets a tolerance.

Each new block ``AΩ``, cleared of the basis so far, first measures the error and then joins the
basis. The error is thus measured directly. The usual ``‖A‖² − ‖B‖²`` cancels below √eps.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .cholesky_qr import cholesky_qr
from .control import any_lane, filled
from .operators import Matrix, left_product, right_product, scaled_product
from .products import abs2, adjoint, dot
from .qr import pivoted_qr
from .random import gaussian
from .scaling import frobenius, largest, scale_for, times
from .sketching import Gaussian

# Standard errors added to the measured error. Its spread is large only if the residual has a few
# dominant directions, and the block that measured it then removes them.
MARGIN = 4


class Basis(NamedTuple):
    """``scale·A ≈ V B``. The columns of ``V`` are orthonormal or zero."""

    vh: Array  # Vᴴ, (capacity or more, m)
    b: Array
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
                part = lax.dynamic_slice_in_dim(basis.vh, i * width % jnp.maximum(count, 1), width)
                return y - dot(adjoint(part), dot(part, y))

            return lax.fori_loop(jnp.int32(0), 2 * count // width, once, y)  # twice is enough

        def purify(c: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
            y, room = c
            rest, size = clear(y), frobenius(y)
            q, s = cholesky_qr(jnp.where(room[None, :], rest, 0))
            # A direction at the level of rounding may lie inside the basis: it is left out.
            keep = (
                jnp.sum(abs2(times(s, 1 / size)), axis=1) > 4 * jnp.finfo(y.dtype).eps ** 2 / width
            )
            return (jnp.where(keep[None, :], q, 0), keep), _upper_estimate(rest)

        y = right_product(a, times(omega(count), basis.scale), precision)
        room = live & (count + index < capacity)
        (q, _), rests = lax.scan(purify, (y, room), length=2)
        b = left_product(times(adjoint(q), basis.scale), a, precision)
        before, gain = rests[0], frobenius(b)
        unmet = before > rtol * jnp.hypot(basis.captured, before)
        after = jnp.sqrt(jnp.maximum(before - gain, 0)) * jnp.sqrt(before + gain)
        basis = Basis(
            lax.dynamic_update_slice_in_dim(basis.vh, adjoint(q), count, 0),
            lax.dynamic_update_slice_in_dim(basis.b, b, count, 0),
            basis.used + jnp.sum(room, dtype=jnp.int32),
            jnp.where(live, after, basis.residual),
            jnp.hypot(basis.captured, gain),
            basis.scale,
        )
        return count + width, room[0] & unmet, basis

    y, scale = scaled_product(a, omega(0)[:, :1], precision)
    rows, zero = (-(-capacity // width) + 1) * width, jnp.zeros_like(scale)
    basis = Basis(
        filled(y, (rows, m)), filled(y, (rows, n)), zero.astype(jnp.int32), zero, zero, scale
    )
    start = (jnp.int32(0), zero == 0, basis)
    return lax.stop_gradient(lax.while_loop(lambda c: any_lane(c[1]), grow, start)[2])


def _upper_estimate(samples: Array) -> Array:
    """Of ``‖R‖_F``, from the columns ``R ω``, each of which has that norm on average."""
    scale = scale_for(largest(samples))
    squares = jnp.sum(abs2(times(samples, scale)), axis=0)
    return jnp.sqrt(squares.mean() + MARGIN * squares.std() / len(squares) ** 0.5) / scale


def completed(q: Array, keep: Array) -> Array:
    """Replace the columns of ``q`` past the leading ones in ``keep`` by orthonormal ones.

    They are taken from the top square alone, so the cost does not grow with the rows.
    """
    m, k = q.shape
    others = pivoted_qr(lax.stop_gradient(jnp.where(keep[None, :], q[:k], 0)))[0]
    return jnp.where(keep[None, :], q, jnp.pad(others, ((0, m - k), (0, 0))))
