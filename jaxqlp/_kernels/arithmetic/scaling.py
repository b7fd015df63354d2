"""Exact scaling by powers of two, which keeps squares from overflowing or vanishing."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .products import abs2
from .reductions import max_of, sum_of


def largest_entry(a: Array, axis: int | None = None) -> Array:
    """The largest real or imaginary part in magnitude; Inf if there is a NaN."""
    return max_of(entry_sizes(lax.stop_gradient(a)), axis)


def entry_sizes(a: Array) -> Array:
    """The larger of each entry's real and imaginary parts, in magnitude."""
    return jnp.maximum(abs(a.real), abs(a.imag)) if jnp.iscomplexobj(a) else abs(a)


def scale_for(size: Array, exponent: int = 0) -> Array:
    """The power of two that brings ``size`` nearest ``2**exponent`` and has a normal inverse.

    For zero it is 1. Derivatives pass through the scale too, and those of a zero are not small.
    """
    info = jnp.finfo(size.dtype)
    bias, integer = info.maxexp - 1, jnp.dtype(f"int{info.bits}")
    present = (lax.bitcast_convert_type(size, integer) >> info.nmant) - bias
    wanted = jnp.where(size == 0, 0, jnp.clip(exponent - present, 1 - bias, bias - 1))
    return lax.bitcast_convert_type((wanted + bias) << info.nmant, size.dtype)


def times_real(a: Array, factor: Array) -> Array:
    """``a`` times a real ``factor`` that broadcasts against it."""
    return a * jnp.broadcast_to(factor, a.shape).astype(a.dtype)


def times_ratio(a: Array, up: Array, down: Array) -> Array:
    """``a · up / down`` for two results of `scale_for`, whose ratio need not be in range."""
    info = jnp.finfo(up.dtype)
    integer = jnp.dtype(f"int{info.bits}")
    high, low = (lax.bitcast_convert_type(x, integer) >> info.nmant for x in (up, down))
    half = (high - low) >> 1
    for part in half, high - low - half:
        bits = (part + info.maxexp - 1) << info.nmant
        a = times_real(a, lax.bitcast_convert_type(bits, up.dtype))
    return a


def over_real(a: Array, divisor: Array) -> Array:
    """``a`` over a real ``divisor``. It compiles faster than a product with `lax.rsqrt`."""
    divisor = jnp.broadcast_to(divisor, a.shape)
    return lax.complex(a.real / divisor, a.imag / divisor) if jnp.iscomplexobj(a) else a / divisor


def frobenius(a: Array, size: Array | None = None) -> Array:
    """The Frobenius norm at any magnitude. Its derivative at zero is zero.

    A ``size`` within a factor of 10⁶ of the largest entry saves a pass over ``a``.
    """
    scale = scale_for(largest_entry(a) if size is None else size)
    return root_of(jnp.sum(abs2(times_real(a, scale)))) / scale


def root_of(square: Array) -> Array:
    """The square root, with a derivative of zero at zero."""
    return jnp.where(square == 0, 0, jnp.sqrt(jnp.where(square == 0, 1, square)))


def is_safe(square: Array) -> Array:
    """Whether a sum of squares has neither overflowed nor lost digits, with room to spare."""
    info = jnp.finfo(square.dtype)
    return (square > info.tiny / info.eps**2) & (square < info.max * info.eps**1.5)


def rescue_scale(sketch: Array) -> Array:
    """1, or the factor with which to sketch again a matrix near an end of the dtype's range.

    After either, the squares of the sketch cannot overflow unless the matrix's norm does.
    Finding the scale beforehand would cost one more pass over every matrix.
    """
    square = sum_of(abs2(sketch))
    edge = jnp.full_like(square, 2.0 ** (jnp.finfo(square.dtype).maxexp * 11 // 16))
    return jnp.where(is_safe(square), 1, jnp.where(square < 1, edge, 1 / edge))


def is_nonzero(size: Array) -> Array:
    """Whether a size can be divided by. A GPU keeps subnormal numbers, whose reciprocal is Inf."""
    return size >= jnp.finfo(size.dtype).tiny


def reciprocal_above(x: Array, floor: Array | float = 0) -> Array:
    """``1 / x`` for a real ``x`` whose magnitude is above the ``floor``, and else zero."""
    large = (abs(x) > floor) & is_nonzero(abs(x))
    return jnp.where(large, 1 / jnp.where(large, x, 1), 0)


def phase_of(x: Array) -> Array:
    """``x / |x|``, and 1 for zero."""
    if not jnp.iscomplexobj(x):
        return jnp.where(x < 0, -1, jnp.ones_like(x))
    return jnp.where(is_nonzero(abs(x)), times_real(x, 1 / abs(x)), 1)


class Scaled(NamedTuple):
    """A matrix at a size whose squares are safe, or zero if it is not finite."""

    entries: Array
    scale: Array
    finite: Array

    @classmethod
    def of(cls, a: Array, exponent: int = 0, size: Array | None = None) -> "Scaled":
        """The largest entry, or each of the given sizes, comes near ``2**exponent``."""
        size = largest_entry(a) if size is None else size
        scale, finite = scale_for(size, exponent), size < jnp.inf
        return cls(jnp.where(finite, times_real(a, scale), 0), scale, finite)

    def guarded(self, x: Array) -> Array:
        """``x``, or NaN if the matrix was not finite."""
        return times_real(x, jnp.where(self.finite, jnp.ones_like(self.scale), jnp.nan))

    def restored(self, x: Array) -> Array:
        """`guarded`, and back at the matrix's own size."""
        return times_real(x, jnp.where(self.finite, 1 / self.scale, jnp.nan))
