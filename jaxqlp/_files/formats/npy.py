"""``.npy`` data, read straight into the block. A memory map would count as resident memory."""

import math
from typing import Any

import numpy as np

from ... import _checks as check
from ..arrays import Sliced
from ..memory import require_memory
from ..sources import Piece, Source


def read_header(file: Any) -> tuple[tuple[int, ...], bool, np.dtype]:
    """The shape, whether it is stored by columns, and the dtype."""
    if np.lib.format.read_magic(file) == (1, 0):
        return np.lib.format.read_array_header_1_0(file)
    return np.lib.format.read_array_header_2_0(file)


def npy_source(file: Any, size: int | None) -> Source:
    """From an open file of ``size`` bytes, if that is known."""
    shape, fortran, dtype = read_header(file)
    if len(shape) < 2 or dtype.kind not in "biufc":
        raise ValueError(
            f"the array has shape {shape} and dtype {dtype}. "
            "Save a numeric array with two axes or more."
        )
    source = _Npy(file, size, shape, fortran, dtype)
    if not fortran or len(shape) == 2:
        return source
    # Its columns are stored in another order than that of the flattened axes.
    require_memory(3 * source.length * source.row, "this array in Fortran order", "Use C order.")
    return Sliced(source.read(source.length).reshape(shape[::-1]).T)  # type: ignore[union-attr]


class _Npy(Source):
    length: int

    def __init__(
        self, file: Any, size: int | None, shape: tuple[int, ...], fortran: bool, dtype: np.dtype
    ) -> None:
        super().__init__()
        matrix, self.transposed, self.dtype = (shape[0], math.prod(shape[1:])), fortran, dtype
        self.length, self.width = matrix[::-1] if fortran else matrix
        self.file, self.next, self.seekable = file, 0, size is not None
        self.flattened = shape[1:]
        self.row = self.width * dtype.itemsize
        self.start = file.tell() if self.seekable else 0
        if size is not None and size - self.start < self.length * self.row:
            raise self._cut_off(size - self.start)
        check.shape(matrix)

    def _read(self, count: int, buffer: np.ndarray | None) -> Piece | None:
        if not (count := min(count, self.length - self.next)):
            return None
        fits = buffer is not None and buffer.dtype == self.dtype
        rows = buffer[:count] if fits else np.empty((count, self.width), self.dtype)  # type: ignore[index]
        if (got := self.file.readinto(rows.reshape(-1).view(np.uint8))) < rows.nbytes:
            raise self._cut_off(self.next * self.row + got)
        self.next += count
        if self.next == self.length:
            self.file.read(1)  # a compressed stream checks its sum at its end
        return rows

    def _tell(self) -> int | None:
        return self.next if self.seekable else None

    def _seek(self, position: int | None) -> None:
        self.next = position or 0
        if not self.seekable:
            self.file.seek(0)
            read_header(self.file)
        else:
            self.file.seek(self.start + self.next * self.row)

    def _cut_off(self, size: int) -> ValueError:
        unit = "column" if self.transposed else "row"
        return ValueError(
            f"the file is cut off in {unit} {size // self.row}: its header claims shape "
            f"{self.shape}, but it holds {size} bytes of data. Copy or save it again."
        )
