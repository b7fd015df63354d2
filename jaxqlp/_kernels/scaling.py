"""Exact scaling by powers of two, which keeps squares from overflowing or vanishing."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from .control import any_lane, filled
from .products import abs2

T = TypeVar("T")


def largest(a: Array, axis: int | None = None) -> Array:
    """The largest real or imaginary part in magnitude; Inf if there is a NaN."""
    a = lax.stop_gradient(a)
    size = jnp.maximum(abs(a.real), abs(a.imag)) if jnp.iscomplexobj(a) else abs(a)
    # XLA's vectorized maximum does not carry a NaN through on every backend.
    return jnp.max(jnp.where(jnp.isnan(size), jnp.inf, size), axis=axis)


def scale_for(size: Array, exponent: int = 0) -> Array:
    """The power of two that brings ``size`` nearest ``2**exponent`` and has a normal inverse."""
    info = jnp.finfo(size.dtype)
    bias, integer = info.maxexp - 1, jnp.dtype(f"int{info.bits}")
    present = (lax.bitcast_convert_type(size, integer) >> info.nmant) - bias
    wanted = jnp.clip(exponent - present, 1 - bias, bias - 1)
    return lax.bitcast_convert_type((wanted + bias) << info.nmant, size.dtype)


def times(a: Array, factor: Array) -> Array:
    """``a`` times a real ``factor`` that broadcasts against it."""
    return a * jnp.broadcast_to(factor, a.shape).astype(a.dtype)


def frobenius(a: Array) -> Array:
    """The Frobenius norm at any magnitude. Its derivative at zero is zero."""
    scale = scale_for(largest(a))
    square = jnp.sum(abs2(times(a, scale)))
    return jnp.where(square == 0, 0, jnp.sqrt(jnp.where(square == 0, 1, square))) / scale


def in_range(sketch: Callable[[Array], tuple[Array, T]], dtype: Any) -> tuple[Array, T, Array]:
    """Run ``sketch(1)``; if its first result nears an end of the range, run it again rescaled.

    Finding the scale beforehand would cost one more pass over every matrix. Returns both
    results, without derivatives, and the scale used.
    """
    edge = 2.0 ** (jnp.finfo(dtype).maxexp // 2)
    one = jnp.ones((), jnp.finfo(dtype).dtype)

    def attempt(carry: Any) -> Any:
        tries, _, scale, _ = carry
        result = sketch(scale)
        size = largest(result[0])
        better = jnp.where(size < 1 / edge, edge * one, jnp.where(size < edge, one, one / edge))
        return tries + 1, result, jnp.where(tries == 0, better, scale), any_lane(better != 1)

    sketch = jax.jit(sketch)  # traced once, for both its type and the loop
    empty = jax.tree.map(jnp.zeros_like, sketch(one))
    one = filled(empty[0], (), 1, one.dtype)
    start = (0, empty, one, any_lane(one == 1))
    _, result, scale, _ = lax.while_loop(lambda c: c[3] & (c[0] < 2), attempt, start)
    return lax.stop_gradient((*result, scale))
