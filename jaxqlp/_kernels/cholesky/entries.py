"""Positive semidefinite matrices known by their entries: stored, or from a kernel and points."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..arithmetic.chunks import mapped
from ..arithmetic.indexing import entries_of, slice_at
from ..arithmetic.products import adjoint, conjugate
from ..functions.programs import Program, all_eqns

CACHE = 2**20  # entries that a chunk of rows may hold at once, inside the kernel too


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Stored:
    """Rows are read in place of columns, since they lie together."""

    a: Array

    @property
    def dtype(self) -> np.dtype:
        return self.a.dtype

    def diagonal(self) -> Array:
        return jnp.diagonal(self.a).real

    def columns(self, index: Array) -> Array:
        return adjoint(entries_of(self.a, index, distinct=False))

    differentiable_columns = columns

    def among(self, index: Array) -> Callable[[Array], Array]:
        """Gives a column of the submatrix of these rows and columns."""
        return lambda j: conjugate(self.a[slice_at(index, j), index])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Kernel:
    """What `Stored` does, for the entries ``program(arrays, *point i, *point j)``."""

    arrays: list[Array]
    points: list[Array]  # the leaves
    program: Program = dataclasses.field(metadata={"static": True})
    dtype: np.dtype = dataclasses.field(metadata={"static": True})

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.points[0]), len(self.points[0])

    def diagonal(self) -> Array:
        return self._for_all(lambda x: self._entry(x, x).real, 1)

    def columns(self, index: Array) -> Array:
        """Without derivatives."""
        rows = jax.vmap(self._row_in(index))
        return mapped(rows, self.points, 0, self._at_once(len(index)))

    def differentiable_columns(self, index: Array) -> Array:
        return self._for_all(self._row_in(index), len(index))

    def among(self, index: Array) -> Callable[[Array], Array]:
        points = self._at(index)
        column = jax.vmap(self._entry, (0, None))
        return lambda j: column(points, [slice_at(x, j) for x in points])

    def _entry(self, x: list[Array], y: list[Array]) -> Array:
        return self.program(self.arrays, *x, *y, least=self.dtype)[0].astype(self.dtype)

    def _at(self, index: Array) -> list[Array]:
        return [entries_of(x, index, distinct=False) for x in self.points]

    def _row_in(self, index: Array) -> Callable[[list[Array]], Array]:
        points = self._at(index)
        return lambda x: jax.vmap(self._entry, (None, 0))(x, points)

    def _for_all(self, f: Callable[[list[Array]], Array], width: int) -> Array:
        """Reverse mode computes each chunk again, and so keeps nothing for each entry."""
        return lax.map(jax.checkpoint(f), self.points, batch_size=self._at_once(width))

    def _at_once(self, width: int) -> int:
        """Rows, from the largest array that the kernel makes of a pair of points."""
        pairs = jax.vmap(jax.vmap(self._entry, (None, 0)), (0, None))
        marks = 3, 5  # lengths by which to know the two axes
        traced = jax.make_jaxpr(pairs)(*(_examples(self.points, count) for count in marks))
        shapes = (x.aval.shape for eqn in all_eqns(traced.eqns) for x in eqn.outvars)
        sizes = (math.prod(shape) for shape in shapes if set(marks) <= set(shape))
        point = sum(x[0].size for x in self.points)
        row = width * max(sizes, default=0) // math.prod(marks) + point
        return min(max(CACHE // max(row, 1), 8), len(self.points[0]))


def _examples(points: list[Array], count: int) -> list[Any]:
    return [jax.ShapeDtypeStruct((count, *x.shape[1:]), x.dtype) for x in points]


Entries = Stored | Kernel
