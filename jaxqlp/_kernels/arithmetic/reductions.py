"""Sums and maxima of small arrays, as one kernel each, without derivatives.

On a CPU, XLA splits a plain reduction of more than 32 entries into a tree of kernels, and keeps
the arithmetic before it in yet another. It leaves a reduction of two operands whole and fused.
The second operand here records NaN, which XLA's maximum does not carry on every backend.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

SMALL = 2**17  # beyond this many entries the vectorized tree is worth compiling


def sum_of(x: Array, axis: int | None = None) -> Array:
    """``jnp.sum(x, axis)`` for real ``x``."""
    return jnp.sum(x, axis) if x.size > SMALL else _fused(x, axis, lax.add, 0, np.nan)


def column_sums(x: Array) -> Array:
    """Of a real matrix of few rows, for which one kernel is the faster at any width."""
    return _fused(x, 0, lax.add, 0, np.nan)


def max_of(x: Array, axis: int | None = None) -> Array:
    """``jnp.max(x, axis)`` for ``x ≥ 0``. NaN counts as Inf."""
    if x.size > SMALL:
        return jnp.max(jnp.where(jnp.isnan(x), jnp.inf, x), axis)
    return _fused(x, axis, larger, 0, np.inf)


def min_of(x: Array, axis: int | None = None) -> Array:
    """``jnp.min(x, axis)``."""
    return -_fused(-x, axis, larger, -np.inf, np.nan)


def maxima(*arrays: Array, axis: int = 0) -> tuple[Array, ...]:
    """`max_of` each of several arrays of one shape, in one kernel. They may be boolean."""
    xs = [x if x.dtype.kind != "f" else jnp.where(jnp.isnan(x), np.inf, x) for x in arrays]

    def each_larger(a: Any, b: Any) -> tuple[Array, ...]:
        ways = (lax.bitwise_or if x.dtype == bool else larger for x in a)
        return tuple(map(operator.call, ways, a, b))

    return lax.reduce(tuple(xs), tuple(np.zeros((), x.dtype) for x in xs), each_larger, (axis,))


def any_of(flags: Array) -> Array:
    """``jnp.any(flags)``."""
    if jax.export.is_symbolic_dim(flags.size) or flags.size <= 32:
        return jnp.any(flags)
    return max_of(flags.astype(jnp.float32)) > 0


def running_minimum(x: Array) -> Array:
    """``lax.cummin(x)`` for a vector."""
    if x.size**2 > SMALL:
        return lax.cummin(x)
    so_far = jnp.where(jnp.tri(len(x), dtype=bool), x[None, :], np.inf)
    return min_of(so_far, 1)


def larger(a: Array, b: Array) -> Array:
    """Without `lax.max`'s care for NaN, which LLVM can take 0.2 s to unroll."""
    return lax.select(lax.gt(b, a), b, a)


@functools.partial(jax.jit, static_argnums=(1, 2, 3, 4), inline=True)
def _fused(
    x: Array, axis: int | None, combine: Callable[[Any, Any], Array], start: float, nan: float
) -> Array:
    def both(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
        return combine(a[0], b[0]), lax.bitwise_or(a[1], b[1])

    x, axes = lax.stop_gradient(x), tuple(range(x.ndim)) if axis is None else (axis,)
    starts = np.array(start, x.dtype), np.False_
    total, spoiled = lax.reduce((x, lax.ne(x, x)), starts, both, axes)
    return lax.select(spoiled, lax.full_like(total, nan), total)
