"""Indexing for inner loops, where each bounds check or index fix-up is an operation of its own."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_IN_RANGE: Any = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def slice_at(x: Array, i: Array, axis: int = 0) -> Array:
    """``x[i]`` along ``axis``, for ``i`` in range."""
    return lax.dynamic_index_in_dim(x, i, axis, keepdims=False, allow_negative_indices=False)


def part_at(x: Array, i: Any, axis: int = 0, size: int = 1) -> Array:
    """``x[i : i + size]`` along ``axis``, moved to fit if it lies outside."""
    if isinstance(i, int):
        return lax.slice_in_dim(x, i, i + size, axis=axis)
    return lax.dynamic_slice_in_dim(x, i, size, axis, allow_negative_indices=False)


def with_part(x: Array, i: Array, part: Array, axis: int = 0) -> Array:
    """``x`` with one slice, or several, from ``i`` on along ``axis``."""
    return lax.dynamic_update_index_in_dim(x, part, i, axis, allow_negative_indices=False)


def heights(shape: tuple[int, ...]) -> Array:
    """How far each entry lies above the diagonal."""
    return lax.broadcasted_iota(jnp.int32, shape, 1) - lax.broadcasted_iota(jnp.int32, shape, 0)


def first_argmax(x: Array) -> Array:
    """``jnp.argmax(x, axis=0)``, which is faster without its care for NaN."""
    index, last = lax.broadcasted_iota(jnp.int32, x.shape, 0), np.int32(len(x) - 1)
    if x.ndim == 1 and len(x) > 512:  # two vectorized passes then take half the time
        return jnp.min(jnp.where(x == jnp.max(x), index, last))

    def better(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
        swap = (b[0] > a[0]) | ((b[0] == a[0]) & (b[1] < a[1]))
        return lax.select(swap, b[0], a[0]), lax.select(swap, b[1], a[1])

    return lax.reduce((x, index), (np.array(-np.inf, x.dtype), last), better, (0,))[1]


def inverse_of(perm: Array) -> Array:
    """The inverse permutation."""
    index = jnp.arange(len(perm), dtype=perm.dtype)
    return jnp.zeros_like(perm).at[perm].set(index, mode="promise_in_bounds", unique_indices=True)


def entries_of(x: Array, index: Array, distinct: bool = True) -> Array:
    """``x[index]``, for indices in range."""
    return x.at[index].get(unique_indices=distinct, **_IN_RANGE)


def columns_of(a: Array, index: Array) -> Array:
    """``a[:, index]``, for distinct indices in range."""
    return a.at[:, index].get(unique_indices=True, **_IN_RANGE)


def diagonal_of(a: Array) -> Array:
    """``jnp.diagonal(a)`` as a strided slice, which fuses with its users as a gather does not."""
    m, n = a.shape
    return lax.slice(a.reshape(-1), (0,), ((min(m, n) - 1) * (n + 1) + 1,), (n + 1,))
