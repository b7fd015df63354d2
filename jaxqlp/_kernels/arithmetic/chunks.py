"""Loops over a long axis, a chunk at a time: for sums that must not drift, and to copy little.

The arrays are given as a pytree. Those of length 1 along the axis go whole into every chunk.
Only `mapped` is meant to be differentiated.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..tracing.control import constant_like
from ..tracing.platforms import devices_of
from .indexing import part_at, with_part

PLAIN_SUM = 16  # up to this many chunks, adding them in turn loses less than one product does


def device_groups(a: Array, axis: int = 0) -> int:
    """Into how many equal parts to cut an axis so that none spans two devices."""
    return math.gcd(a.shape[axis], devices_of(a))


def lines_at_once(length: int, least: int = 256) -> int:
    """A chunk of lines of this length that stays in a CPU's cache, and still fills a product."""
    return min(max(2**19 // length, least), 2**15)


class _Chunks:
    """Each takes the same rows of every device. The last is moved back to fit."""

    def __init__(self, arrays: Any, axes: Any, most: int, multiple: int = 1) -> None:
        self.leaves, self.tree = jax.tree.flatten(arrays)
        self.axes = jax.tree.leaves(jax.tree.broadcast(axes, arrays))
        pairs = zip(self.leaves, self.axes, strict=True)
        longest, axis = max(pairs, key=lambda x: x[0].shape[x[1]])
        self.groups = device_groups(longest, axis)
        self.length = longest.shape[axis] // self.groups
        self.count = -(-self.length // most)
        self.size = min(-(-self.length // (self.count * multiple)) * multiple, self.length)

    def start(self, i: Any) -> Array:
        size, last = np.int32(self.size), np.int32(self.length - self.size)
        return lax.min(lax.convert_element_type(i, np.int32) * size, last)

    def __getitem__(self, i: Any) -> Any:
        def part(x: Array, axis: int) -> Array:
            if x.shape[axis] == 1:
                return x
            before, after = x.shape[:axis], x.shape[axis + 1 :]
            x = x.reshape(*before, self.groups, self.length, *after)
            x = part_at(x, self.start(i), axis + 1, self.size)
            return x.reshape(*before, self.groups * self.size, *after)

        return jax.tree.unflatten(self.tree, map(part, self.leaves, self.axes))

    def is_new(self, i: Any) -> Array:
        """Which lines of chunk ``i`` were not in the one before."""
        line = lax.broadcasted_iota(jnp.int32, (self.groups, self.size), 1).ravel()
        return line >= i * self.size - self.start(i)


def summed(term: Callable[[Any, Array], Array], arrays: Any, axes: Any, most: int) -> Array:
    """The sum of ``term(chunk, is_new)`` over chunks of at ``most`` so many lines on a device.

    ``term`` must leave out the lines that are not new.
    """
    chunks = _Chunks(arrays, axes, most)
    term = jax.jit(term)  # traced once, for its shape and for the loop
    if chunks.count == 1:
        return term(arrays, jnp.ones(chunks.groups * chunks.size, bool))

    def add(i: Array, c: tuple[Array, Array]) -> tuple[Array, Array]:
        (total, lost), new = c, term(chunks[i], chunks.is_new(i))
        if chunks.count <= PLAIN_SUM:
            return total + new, lost
        following = total + (new - lost)  # Kahan's summation
        return following, (following - total) - (new - lost)

    first = np.int32(0)
    zero = jnp.zeros_like(term(chunks[first], chunks.is_new(first)))
    return lax.fori_loop(np.int32(0), np.int32(chunks.count), add, (zero, zero))[0]


def mapped(
    function: Callable[[Any], Any],
    arrays: Any,
    axes: Any,
    most: int,
    multiple: int = 1,
    out_axis: int = 0,
) -> Any:
    """``function``'s results for each chunk, joined along ``out_axis``. It may give a pytree.

    Reverse mode takes each chunk and computes it again, and so keeps nothing of them.
    """
    chunks, function = _Chunks(arrays, axes, most, multiple), jax.jit(function)
    if chunks.count == 1:
        return function(arrays)

    groups = (chunks.groups,) * (chunks.groups > 1)  # a reshape can cost a copy of the results

    def shape_with(x: Array, *lengths: int) -> tuple[int, ...]:
        return *x.shape[:out_axis], *lengths, *x.shape[out_axis + 1 :]

    of_chunk = jax.checkpoint(lambda i: function(chunks[i]), prevent_cse=False)

    def put(i: Array, outs: Any) -> Any:
        def into(out: Array, part: Array) -> Array:
            part = part.reshape(shape_with(part, *groups, chunks.size))
            return with_part(out, chunks.start(i), part, out_axis + len(groups))

        return jax.tree.map(into, outs, of_chunk(i))

    def empty(x: Array) -> Array:
        return constant_like(x, shape_with(x, *groups, chunks.length))

    like, lines = function(chunks[np.int32(0)]), chunks.groups * chunks.length
    outs = lax.fori_loop(np.int32(0), np.int32(chunks.count), put, jax.tree.map(empty, like))
    return jax.tree.map(lambda out, x: out.reshape(shape_with(x, lines)), outs, like)
