"""Sparse matrices, as lists of entries whose products add up without drifting.

A scatter adds its terms in turn, and a million float32 terms then lose three digits. So the terms
of a long sum are dealt out at random to spare slots, about `RUN` to each, and those slots are
added up in the same way. That needs no sorting, and static shapes.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..arithmetic.indexing import part_at
from ..arithmetic.random import scrambled
from ..arithmetic.scaling import largest_entry
from ..tracing.control import constant_like

RUN = 128  # a slot gets between one and two times this many terms
CHUNK, MAX_CHUNKS = 2**15, 64  # terms are formed a chunk at a time, which bounds their memory
NOWHERE = np.int32(2**31 - 1)

# The slot of each term, then of each spare slot of the level before. Slots begin with the sums.
Plan = tuple[Array, ...]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Sparse:
    """Repeated entries add up. Padding is zero, and its row and column are outside the shape."""

    rows: Array
    columns: Array
    values: Array
    by_row: Plan
    by_column: Plan
    shape: tuple[int, int] = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, shape: tuple[int, int], rows: Any, columns: Any, values: Array) -> "Sparse":
        """From NumPy or JAX indices. NumPy's are planned for on the host, with no compiling."""
        if not isinstance(rows, np.ndarray):
            return _on_device(shape, rows, columns, values)
        rows, columns = (x.astype(np.int32, copy=False) for x in (rows, columns))
        plans = plan_sums(rows, shape[0]), plan_sums(columns, shape[1])
        return jax.device_put(cls(rows, columns, values, *plans, shape))

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    @property
    def largest(self) -> Array:
        return largest_entry(self.values)

    def astype(self, dtype: Any) -> "Sparse":
        return self.with_values(self.values.astype(dtype))

    def with_values(self, values: Array) -> "Sparse":
        return dataclasses.replace(self, values=values)

    def times(self, x: Array) -> Array:
        """``self @ x``."""
        return add_up(self.by_row, self.shape[0], self.columns, self.values, _rows_of(x))

    def transpose_times(self, y: Array) -> Array:
        """``self.T @ y``."""
        return add_up(self.by_column, self.shape[1], self.rows, self.values, _rows_of(y))

    def column_sums(self, values: Array) -> Array:
        """Of the matrix with these ``values``."""
        ones = jnp.ones((1, 1), values.dtype)
        return add_up(self.by_column, self.shape[1], self.rows, values, lambda _: ones)[:, 0]


@functools.partial(jax.jit, static_argnums=0)
def _on_device(shape: tuple[int, int], rows: Array, columns: Array, values: Array) -> Sparse:
    i, j = (x.astype(jnp.int32) for x in (rows, columns))
    i, j = jnp.where(i < 0, i + shape[0], i), jnp.where(j < 0, j + shape[1], j)
    inside = (i < shape[0]) & (j < shape[1])
    i, j = jnp.where(inside, i, shape[0]), jnp.where(inside, j, shape[1])
    plans = plan_sums(i, shape[0]), plan_sums(j, shape[1])
    return Sparse(i, j, jnp.where(inside, values, 0), *plans, shape)


def _rows_of(x: Array) -> Callable[[Array], Array]:
    return lambda index: x.at[index].get(mode="clip", wrap_negative_indices=False)


def plan_sums(targets: Any, size: int) -> Plan:
    """For adding terms into ``size`` sums. A term whose target is ``size`` is dropped."""
    on_host = isinstance(targets, np.ndarray)
    xp: Any = np if on_host else jnp
    levels, free = [], size
    while len(targets) >= 2 * RUN:
        length = {"minlength" if on_host else "length": size + 1}
        spares = xp.bincount(targets, **length).astype(np.int32) // RUN
        spares = xp.where((spares > 1) & (xp.arange(size + 1, dtype=np.int32) < size), spares, 0)
        if on_host and not spares.any():
            break
        ends, mine = xp.cumsum(spares, dtype=np.int32), spares[targets]
        lot = (scrambled(xp.arange(len(targets), dtype=np.uint32)) >> 1).astype(np.int32)
        spare = free + ends[targets] - 1 - lot % xp.maximum(mine, 1)
        levels.append(xp.where(mine > 0, spare, xp.where(targets < size, targets, NOWHERE)))
        slots = xp.arange(len(targets) // RUN, dtype=np.int32)
        targets = xp.searchsorted(ends[:-1], slots, side="right").astype(np.int32)
        free += len(slots)
    return (*levels, xp.where(targets < size, targets, NOWHERE))


def add_up(
    plan: Plan, size: int, sources: Array, values: Array, rows: Callable[[Array], Array]
) -> Array:
    """``size`` sums of the terms ``values · rows(sources)``."""
    like = rows(sources[:1])
    out = constant_like(like, (size + sum(map(len, plan[1:])), like.shape[1]))
    count = min(max(len(values) // CHUNK, 1), MAX_CHUNKS)
    chunk = len(values) // count

    def add_terms(out: Array, first: Array | int, length: int) -> Array:
        slot, source, value = (part_at(x, first, size=length) for x in (plan[0], sources, values))
        return _scatter(out, slot, value.astype(like.dtype)[:, None] * rows(source))

    out = lax.fori_loop(0, count, lambda i, out: add_terms(out, i * chunk, chunk), out)
    if rest := len(values) - count * chunk:
        out = add_terms(out, count * chunk, rest)
    first = size
    for slots in plan[1:]:
        out = _scatter(out, slots, out[first : first + len(slots)])
        first += len(slots)
    return out[:size]


def _scatter(out: Array, slots: Array, terms: Array) -> Array:
    return out.at[slots].add(terms, mode="drop", wrap_negative_indices=False)
