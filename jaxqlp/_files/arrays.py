"""Sources that can be sliced: arrays, memory maps, sparse matrices, HDF5, Zarr, dask, xarray."""

import math
import os
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from .. import _checks as check
from .._checks.conventions import conventions_of
from .._checks.host import stored_values, with_nan
from .._checks.lost_data import lost_data
from .identity import stamp
from .sources import Blocks, Piece, Say, Sides, Source, as_csr


def array_source(array: Any, say: Say) -> Source:
    """The source of anything with a ``shape``."""
    lazy = array.data if hasattr(array, "dims") and hasattr(array, "data") else array
    if hasattr(lazy, "__dask_graph__") and hasattr(lazy, "numblocks") and lazy.ndim == 2:
        is_sparse = hasattr(lazy._meta, "nnz")
        if is_sparse or any(map(math.isnan, lazy.shape)):
            return Blocks(_DaskRows(lazy))
    if hasattr(array, "to_scipy_sparse"):
        array = stored_values(array)
    return Sliced(whole(array, say))


def whole(array: Any, say: Say) -> Any:
    """``array``, after a note or an error if parts of it are not stored."""
    if note := lost_data(array):
        say(note)
    return array


class _DaskRows:
    """A dask array that cannot be sliced well, one band of chunks at a time."""

    def __init__(self, array: Any) -> None:
        self.array = array

    def __iter__(self) -> Iterator[Any]:
        import dask

        for band in self.array.to_delayed():
            parts = [stored_values(part) for part in dask.compute(*band)]
            if any(map(check.is_sparse, parts)):
                import scipy.sparse

                yield scipy.sparse.hstack(list(map(as_csr, parts)))
            else:
                yield np.ma.hstack(parts)


class Sliced(Source):
    """An array of more than two axes is read as its first axis by the rest.

    Args:
        reversed_axes: Whether the axes are stored in reverse, as MATLAB 7.3 has them.
    """

    rereadable = True

    def __init__(
        self, array: Any, *, reversed_axes: bool = False, sides: Sides = Source.sides
    ) -> None:
        super().__init__()
        if len(stored := tuple(array.shape)) < 2:
            raise ValueError(
                f"the source must be a matrix, got shape {stored}. Reshape it to two axes."
            )
        self.array, self.next, self.sides = array, 0, sides
        self.axis, self.grain = _storage_order(array, reversed_axes)
        self.transposed = len(stored) == 2 and bool(self.axis) != reversed_axes
        self.length = stored[self.axis]
        self.width = math.prod(stored[: self.axis] + stored[self.axis + 1 :])
        self.flattened = (stored[::-1] if reversed_axes else stored)[1:]
        check.shape(self.shape)
        self.conventions = conventions_of(array)
        if check.is_sparse(array):
            self.entries = (array.nnz if hasattr(array, "nnz") else array.nse) / self.length
        if isinstance(getattr(array, "dtype", None), np.dtype):
            self.dtype = array.dtype
        else:
            self.put_back([first := self._read(1, None)])
            self.dtype = first.dtype  # type: ignore[union-attr]
        if self.dtype.names == ("real", "imag"):  # MATLAB's complex numbers
            self.dtype = np.result_type(self.dtype["real"], np.complex64)
        path = getattr(getattr(array, "file", array), "filename", None)
        if isinstance(path, str | os.PathLike) and os.path.isfile(path):
            self.path, self.identity = os.fspath(path), [stamp(path), getattr(array, "name", None)]

    def _read(self, count: int, buffer: np.ndarray | None) -> Piece | None:
        assert self.length is not None
        if not (size := min(count, self.length - self.next)):
            return None
        rows, self.next = slice(self.next, self.next + size), self.next + size
        if self.entries is not None:
            self.array = as_csr(self.array) if self._unsorted() else self.array
            return self.array if size == self.length else self.array[rows]
        whole = (slice(None),) * self.axis
        piece = stored_values(self.array[(*whole, rows)] if whole else self.array[rows])
        piece = piece.T if self.axis else piece
        if piece.shape[:1] != (size,) or math.prod(piece.shape[1:]) != self.width:
            raise ValueError(
                f"the source gave shape {piece.shape} for rows {rows.start} to {rows.stop}, not "
                f"{(size, self.width)}. It may be cut off, or its shape is wrong."
            )
        if check.is_sparse(piece):
            return as_csr(piece)
        if piece.dtype.names == ("real", "imag"):
            piece = piece["real"] + 1j * piece["imag"]
        return self.conventions.decode(with_nan(piece)).reshape(size, self.width)

    def _unsorted(self) -> bool:
        return type(self.array).__name__ != "csr_array" or not self.array.has_canonical_format

    def _tell(self) -> Any:
        in_memory = type(self.array) is np.ndarray or isinstance(self.array, jax.Array)
        elsewhere = any(getattr(self.array, name, None) for name in ("is_virtual", "external"))
        # Reading again checks all rows. That costs nothing in memory, and is the only check of an
        # HDF5 dataset whose data lie in other files.
        return None if in_memory or elsewhere or self.entries is not None else self.next

    def _seek(self, position: int | None) -> None:
        self.next = position or 0


def _storage_order(array: Any, reversed_axes: bool) -> tuple[int, int]:
    """The axis along which to read, and the extent of a stored chunk on it."""
    chunks, axes = getattr(array, "chunks", None), len(array.shape)
    if not isinstance(chunks, tuple) or len(chunks) != axes:
        by_columns = isinstance(array, np.memmap) and axes == 2 and array.flags.fnc
        return (axes - 1) * (by_columns or (reversed_axes and axes > 2)), 1
    extents = [int(np.max(size)) for size in chunks]
    if axes > 2:
        axis = (axes - 1) * reversed_axes
        return axis, extents[axis]
    (rows, columns), (m, n) = extents, array.shape
    # Rows, unless one band of chunks is several times as large as a band of columns.
    by_columns = rows * n > 4 * columns * m and (rows >= m or rows * n > 2**24)
    return (1, columns) if by_columns else (0, rows)
