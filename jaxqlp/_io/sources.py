"""Everything that is streamed, behind one interface: fill this buffer with the next rows."""

import base64
import itertools
import os
import sys
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import numpy as np

from .. import _checks as check
from .system import stamp


class Source:
    """The rows of a matrix, or of its transpose if it is stored by columns."""

    width: int
    length: int | None = None
    dtype: np.dtype
    transposed = False
    grain = 1  # rows that are stored together, and best read together
    most = sys.maxsize  # rows to ask for at once
    identity: Any = None  # what tells this source from another without reading it

    @property
    def shape(self) -> tuple[int | None, int | None]:
        """Of the matrix itself."""
        return (self.width, self.length) if self.transposed else (self.length, self.width)

    def fill(self, out: np.ndarray) -> int:
        """Copy the next rows into ``out`` and count them. Only the end gives fewer than fit."""
        raise NotImplementedError

    def tell(self) -> Any:
        """A JSON value for `seek`, or ``None`` if the way here is to read again."""
        return None

    def seek(self, position: Any) -> None:
        raise NotImplementedError

    def entry(self, row: int, column: int) -> str:
        """Name an entry of what is streamed by its place in the matrix."""
        i, j = (column, row) if self.transposed else (row, column)
        return f"row {i}, column {j} (counted from 0)"


class Sliced(Source):
    """Anything with a ``shape`` and slicing: arrays, memory maps, HDF5, Zarr, dask, xarray."""

    def __init__(self, array: Any, *, holds_transpose: bool = False) -> None:
        if len(array.shape) != 2:
            raise ValueError(
                f"the source must be a matrix, got shape {tuple(array.shape)}. "
                "Reshape it to two axes."
            )
        self.array = array.tocsr() if hasattr(array, "tocoo") else array
        shape = check.shape(tuple(array.shape))
        self.axis, self.grain = _storage_order(array)
        self.transposed = bool(self.axis) != holds_transpose
        self.length, self.width = shape[self.axis], shape[1 - self.axis]
        self.next = 0
        self.missing = _fill_values(array)
        attributes = getattr(array, "attrs", {})
        self.packing = [
            _number(attributes.get(*x)) for x in (("scale_factor", 1), ("add_offset", 0))
        ]
        self.ahead: Iterable[np.ndarray] = ()
        if isinstance(getattr(array, "dtype", None), np.dtype):
            self.dtype = array.dtype
        else:
            self.ahead = [self._read(1)]
            self.dtype = self.ahead[0].dtype
        if self.dtype.names == ("real", "imag"):  # MATLAB's complex numbers
            self.dtype = np.result_type(self.dtype["real"], np.complex64)
        path = getattr(getattr(array, "file", array), "filename", None)
        if isinstance(path, str | os.PathLike) and os.path.isfile(path):
            self.identity = [stamp(path), getattr(array, "name", None)]

    def fill(self, out: np.ndarray) -> int:
        assert self.length is not None
        count = 0
        for piece in self.ahead:
            count, self.ahead = _copy(out, 0, piece), ()
        while size := min(len(out) - count, self.length - self.next, self.most):
            count += _copy(out, count, self._read(size))
        return count

    def _read(self, size: int) -> np.ndarray:
        rows = slice(self.next, self.next + size)
        piece = _as_numpy(self.array[:, rows] if self.axis else self.array[rows])
        piece = piece.T if self.axis else piece
        if piece.shape != (size, self.width):
            raise ValueError(
                f"the source gave shape {piece.shape} for rows {rows.start} to {rows.stop}, not "
                f"{(size, self.width)}. It may be cut off, or its shape is wrong."
            )
        if piece.dtype.names == ("real", "imag"):
            piece = piece["real"] + 1j * piece["imag"]
        for value in self.missing:
            if (found := np.argwhere(piece == value)).size:
                where = self.entry(self.next + found[0, 0], found[0, 1])
                raise ValueError(
                    f"{where} is missing: it holds the declared fill value {value}. "
                    "Fill in or drop such entries."
                )
        self.next += size
        return piece if self.packing == [1, 0] else piece * self.packing[0] + self.packing[1]

    def tell(self) -> Any:
        in_memory = type(self.array) is np.ndarray or isinstance(self.array, jax.Array)
        # What is in memory costs nothing to read again, which checks all of it.
        return None if in_memory or self.ahead else self.next

    def seek(self, position: Any) -> None:
        self.next, self.ahead = position, ()


class Blocks(Source):
    """An iterable of row blocks of any heights. A vector is one row."""

    def __init__(self, blocks: Iterable[Any]) -> None:
        pieces = (np.atleast_2d(_as_numpy(block)) for block in blocks)
        first = next(pieces, None)
        if first is None or first.shape[1] == 0:
            raise ValueError(
                "the source is empty: it gave no rows. An iterator can be read only once."
            )
        self.width, self.dtype = first.shape[1], first.dtype
        self.pieces: Iterator[np.ndarray] = itertools.chain([first], pieces)
        self.rest, self.seen = first[:0], 0

    def fill(self, out: np.ndarray) -> int:
        count = 0
        while count < len(out):
            if not len(self.rest):
                if (piece := next(self.pieces, None)) is None:
                    break
                self._check(piece, out.dtype)
                self.rest, self.seen = piece, self.seen + len(piece)
            size = _copy(out, count, self.rest[: len(out) - count])
            self.rest, count = self.rest[size:], count + size
        return count

    def _check(self, piece: np.ndarray, dtype: np.dtype) -> None:
        if piece.shape[1:] != (self.width,):
            raise ValueError(
                f"the block at row {self.seen} has shape {piece.shape}, but every block must have "
                f"shape (b, {self.width})."
            )
        if piece.dtype.kind not in "biu" and not np.can_cast(
            check.working_dtype(piece.dtype), dtype
        ):
            raise TypeError(
                f"the block at row {self.seen} is {piece.dtype}, but the stream began as "
                f"{self.dtype}. Give all blocks one dtype."
            )


def _copy(out: np.ndarray, first: int, piece: np.ndarray) -> int:
    with np.errstate(over="ignore"):  # an overflow is reported with its row, as Inf
        out[first : first + len(piece)] = piece
    return len(piece)


def _as_numpy(piece: Any) -> np.ndarray:
    if np.ma.is_masked(piece):
        return piece.astype(np.result_type(piece.dtype, np.float32)).filled(np.nan)
    return piece.toarray() if hasattr(piece, "toarray") else np.asarray(piece)


def _storage_order(array: Any) -> tuple[int, int]:
    """The axis along which to read, and the extent of a stored chunk on it."""
    if isinstance(array, np.memmap) and not array.flags.c_contiguous and array.flags.f_contiguous:
        return 1, 1
    chunks = getattr(array, "chunks", None)
    if not isinstance(chunks, tuple) or len(chunks) != 2:
        return 0, 1
    rows, columns = (int(np.max(size)) for size in chunks)
    m, n = array.shape
    # Rows, unless one band of chunks is several times as large as a band of columns.
    return (
        (1, columns)
        if rows * n > 4 * columns * m and (rows >= m or rows * n > 2**24)
        else (0, rows)
    )


def _fill_values(array: Any) -> list[Any]:
    """The values that stand for missing data. A storage default of zero is just zero."""
    attributes, declared = getattr(array, "attrs", {}), []
    for name in ("_FillValue", "missing_value"):
        if (value := attributes.get(name)) is not None:
            declared += [_number(x) for x in np.ravel(value)]
    if not isinstance(array, np.ndarray):
        stored = getattr(array, "fillvalue", getattr(array, "fill_value", None))
        if isinstance(stored, int | float | complex | np.number) and stored != 0:
            declared.append(_number(stored))
    return [value for value in declared if value == value]


def _number(value: Any) -> Any:
    value = np.ravel(value)[0].item()
    if not isinstance(value, str | bytes):
        return value
    try:
        return float(value)
    except ValueError:  # xarray writes floats into Zarr's JSON in base 64
        return np.frombuffer(base64.b64decode(value), "<f8")[0].item()
