"""Arithmetic on a stack of small matrices that is laid out as ``(rows, columns, lanes)``.

With the stack last, every operation is elementwise over the matrices, and so fills the vector
units however small they are. XLA does not vectorize a reduction on a CPU, so there one over the
rows is a loop that takes a few at a time, and skips those above a given one. On an accelerator
each trip would be a launch, and an unknown count a wait for the host, so it takes them all at once.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..arithmetic.indexing import part_at, with_part
from ..arithmetic.products import abs2, conjugate
from ..arithmetic.reductions import larger
from ..tracing.control import constant_like, updated_if

GROUP, UNROLLED = 4, 12  # rows in one trip of a loop, and the most that need no loop
STEPS_IN_A_TRIP = 4  # on an accelerator
Term = Callable[..., Array]  # of the rows' numbers and the arrays' rows, elementwise


def index_of(x: Array, axis: int = 0) -> Array:
    """The positions along an axis of ``x``, to broadcast against it."""
    shape = [size if i == axis else 1 for i, size in enumerate(x.shape)]
    return lax.broadcasted_iota(np.int32, shape, axis)


def taken(x: Array, index: Array, axis: int = 0) -> Array:
    """Each matrix's own rows or columns, for indices in range."""
    shape = [index.shape[i] if i == axis else size for i, size in enumerate(x.shape)]
    index = jnp.broadcast_to(index, shape)
    if x.ndim == 2 or x.shape[axis] > UNROLLED:
        return jnp.take_along_axis(x, index, axis, mode="promise_in_bounds")
    found, *others = (jnp.broadcast_to(part_at(x, i, axis), shape) for i in range(x.shape[axis]))
    for i, other in enumerate(others, 1):  # unlike a gather, this is vectorized
        found = lax.select(lax.eq(index, np.int32(i)), other, found)
    return materialize(found)


def first_largest(x: Array, *others: Array) -> list[Array]:
    """The largest of the rows of ``x``, which are at least −1; its number; and ``others`` there."""

    def better(a: Any, b: Any) -> tuple[Array, ...]:
        swap = lax.gt(b[0], a[0]) | (lax.eq(b[0], a[0]) & lax.lt(b[1], a[1]))
        return tuple(lax.select(swap, new, old) for old, new in zip(a, b, strict=True))

    arrays = x, lax.broadcasted_iota(np.int32, x.shape, 0), *others
    starts = np.array(-2, x.dtype), *(np.zeros((), y.dtype) for y in arrays[1:])
    return [lax.expand_dims(y, (0,)) for y in lax.reduce(arrays, starts, better, (0,))]


def times_conjugate(x: Array, y: Array) -> Array:
    """A term of ``xᴴ y``."""
    return conjugate(x) * y


def materialize(x: Array) -> Array:
    """``x``, stored. XLA would compute it again for each entry that it is broadcast to.

    Dividing by 1 keeps XLA from fusing it. Before JAX 0.11, a barrier does not.
    """
    return x / jnp.where(x == x, 1, x)


@dataclasses.dataclass(frozen=True)
class Lanes:
    """The operations that depend on the plan. Each reduces the first axis to length 1."""

    fixed_loops: bool

    def sum(self, term: Term, *arrays: Array, first: Any = 0) -> Array:
        """Of ``term`` over the rows from ``first`` on."""
        return self._folded(lax.add, 0, term, arrays, first)

    def along(self, axis: int, term: Callable[..., Array], *arrays: Array) -> Array:
        """The sum of ``term(*arrays)`` along a short axis. With no loop, it fuses with its use."""
        if self.fixed_loops:
            return jnp.sum(term(*arrays), axis, keepdims=True)
        parts = ([part_at(x, i, axis) for x in arrays] for i in range(arrays[0].shape[axis]))
        return _tree(lax.add, [term(*each) for each in parts])

    def squares(self, x: Array, first: Any = 0) -> Array:
        """The squared length of each column."""
        return self.sum(lambda _, row: abs2(row), x, first=first)

    def max(self, x: Array, term: Term = lambda _, row: row) -> Array:
        """For terms of at least −1, and no NaN."""
        return self._folded(larger, -1, term, (x,), 0)

    def minus_outer(self, a: Array, column: Array, row: Array, first: Any) -> Array:
        """``a − column · row``, where ``column`` is zero above row ``first``."""
        if self.fixed_loops or len(a) <= UNROLLED:
            return a - column * row

        def update(end: Array, a: Array) -> Array:
            start = lax.max(end - GROUP, np.int32(0))
            part = part_at(column, start, size=GROUP)
            part = jnp.where(index_of(part) < end - start, part, 0)
            return with_part(a, start, part_at(a, start, size=GROUP) - part * row)

        return _upwards(update, len(a), first, a)

    def columns(self, a: Array, index: Array) -> Array:
        """`taken` along the second axis. An accelerator gathers single entries slowly."""
        if not self.fixed_loops:
            return taken(a, index, 1)
        chosen = index[:, :, None] == index_of(a, 1)[:, None]
        return jnp.sum(jnp.where(chosen, a[:, None], 0), 2)

    def steps(self, count: int, step: Callable[[Array, Any], Any], start: Any) -> Any:
        """A loop of fixed length. On an accelerator, XLA fuses across the steps of one trip."""
        unroll = STEPS_IN_A_TRIP if self.fixed_loops else 1
        return lax.fori_loop(np.int32(0), np.int32(count), step, start, unroll=unroll)

    def rarely(self, flags: Array, update: Callable[[Array], Array], x: Array) -> Array:
        """``update(x)``, which changes only the matrices that are flagged."""
        return update(x) if self.fixed_loops else updated_if(flags, update, x)

    def _folded(
        self, combine: Any, neutral: int, term: Term, arrays: tuple[Array, ...], first: Any
    ) -> Array:
        length = len(arrays[0])

        def masked(i: Any, *rows: Array) -> Array:
            x = term(i, *rows)
            if isinstance(i, int) and isinstance(first, int):
                return x
            return jnp.where(i >= first, x, np.asarray(neutral, x.dtype))

        def of_rows(rows: list[Any]) -> Array:
            return _tree(combine, [masked(i, *(part_at(x, i) for x in arrays)) for i in rows])

        if self.fixed_loops:
            reduce = jnp.sum if combine is lax.add else jnp.max
            return reduce(masked(index_of(arrays[0]), *arrays), 0, keepdims=True)
        if length <= UNROLLED:
            return materialize(of_rows(list(range(length))))

        def fold(end: Array, total: Array) -> Array:
            return combine(total, of_rows([end - np.int32(i + 1) for i in range(GROUP)]))

        like = term(0, *(part_at(x, 0) for x in arrays))
        return _upwards(fold, length, first, constant_like(like, like.shape, neutral))


def _upwards(body: Callable[[Any, Array], Array], length: int, first: Any, x: Array) -> Array:
    """``body(end, x)`` for each group of rows ``end − GROUP`` to ``end``, up to row ``first``."""
    return lax.while_loop(
        lambda c: c[0] > first, lambda c: (c[0] - GROUP, body(*c)), (np.int32(length), x)
    )[1]


def _tree(combine: Callable[[Array, Array], Array], terms: list[Array]) -> Array:
    half = len(terms) // 2
    halves = (_tree(combine, part) for part in (terms[:half], terms[half:]))
    return functools.reduce(combine, halves) if half else terms[0]
