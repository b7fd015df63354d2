"""Sparse matrices stored by rows and by columns, for solvers that multiply by them many times.

Their products run in JAX's CSR kernel, which on a CPU is threaded and two to four times as fast as
a scatter. They are built on the host, since sorting on a device costs more than that gains. So
they serve for matrices that are not being traced, and have no derivatives.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._jax_compat import csr_product, is_for_export, primitive
from ..tracing.x64 import lowering_of

RUN = 256  # terms that are added in turn; a longer row is cut into runs, whose sums are added
WIDTH = 8  # the kernel takes less time for this many columns than for fewer


class Rows(NamedTuple):
    """A CSR matrix."""

    values: Array
    columns: Array
    starts: Array


# The runs of a matrix's rows, and then matrices of ones that each add up the rows of the last.
Levels = tuple[Rows, ...]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Compressed:
    """What `Sparse` does, faster."""

    by_row: Levels
    by_column: Levels  # of the transpose; empty if that is not needed
    largest: Array  # of the values
    shape: tuple[int, int] = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, a: Any, both_sides: bool = True) -> "Compressed":
        """From a SciPy matrix in a working dtype."""
        by_row = a if a.format == "csr" else a.tocsr()
        by_column = _factors(a if a.format == "csc" else by_row.tocsc()) if both_sides else ()
        parts = np.ascontiguousarray(a.data).view(a.data.real.dtype)
        largest = np.maximum(parts.max(initial=0), -parts.min(initial=0))
        return jax.device_put(cls(_factors(by_row), by_column, largest, a.shape))

    @property
    def dtype(self) -> np.dtype:
        return self.by_row[0].values.dtype

    def times(self, x: Array) -> Array:
        """``self @ x``."""
        return _product(self.by_row, x)

    def transpose_times(self, y: Array) -> Array:
        """``self.T @ y``."""
        return _product(self.by_column, y)


def _factors(csr: Any) -> Any:
    values, columns, starts = csr.data, csr.indices, csr.indptr
    if not (count := int(starts[-1])):  # JAX's kernel needs an entry
        values, columns, count = np.zeros(1, values.dtype), np.zeros(1, np.int32), 1
        starts = np.minimum(np.arange(len(starts)), 1)
    factors, values, columns = [], values[:count], columns[:count]
    while np.diff(starts).max() > RUN:
        # Cut at every RUN-th entry, so that the shapes depend on the number of entries alone.
        cuts = np.arange(RUN, len(values), RUN, dtype=starts.dtype)
        factors.append((values, columns, np.sort(np.r_[starts, cuts], kind="stable")))
        starts = np.arange(len(starts)) + np.searchsorted(cuts, starts)
        values, columns = np.ones(starts[-1], values.dtype), np.arange(starts[-1])
    factors.append((values, columns, starts))
    return tuple(Rows(x, _narrow(columns), _narrow(starts)) for x, columns, starts in factors)


def _narrow(index: np.ndarray) -> Any:
    return index.astype(np.int32, copy=False)


def _product(factors: Levels, x: Array) -> Array:
    width = x.shape[1]
    x = jnp.pad(x, ((0, 0), (0, WIDTH - width))) if width < WIDTH else x
    for rows in factors:
        x = _multiply.bind(x, *rows)
    return x[:, :width]


def _by_kernel(x: Array, values: Array, columns: Array, starts: Array) -> Array:
    return csr_product(values, columns, starts, x)


def _by_scatter(x: Array, values: Array, columns: Array, starts: Array) -> Array:
    rows = jnp.cumsum(jnp.zeros_like(columns).at[starts[1:-1]].add(1, mode="drop"))
    terms = values[:, None] * x[columns]
    return jax.ops.segment_sum(terms, rows, len(starts) - 1, indices_are_sorted=True)


def _lower(context: Any, *operands: Any) -> Any:
    function = _by_scatter if is_for_export(context) else _by_kernel
    return lowering_of(function, False)(context, *operands)


def _vmap(operands: Any, axes: Any) -> tuple[Array, int]:
    """The lanes become further columns."""
    if any(axis is not None for axis in axes[1:]):
        return jax.vmap(_by_scatter, axes)(*operands), 0
    x = jnp.moveaxis(operands[0], axes[0], 1)
    return _multiply.bind(x.reshape(len(x), -1), *operands[1:]).reshape(-1, *x.shape[1:]), 1


# A primitive, because JAX's product leaves its kernel under `vmap`, and cannot be exported with it.
_multiply = primitive(
    "csr_product",
    run=_by_kernel,
    types=lambda x, *rows: x.update(shape=(rows[2].shape[0] - 1, x.shape[1])),
    lowering=_lower,
    vmap=_vmap,
    multiple_results=False,
)
