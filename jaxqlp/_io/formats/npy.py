"""``.npy`` data, read straight into the block. A memory map would count as resident memory."""

from typing import Any

import numpy as np

from ... import _checks as check
from ..sources import Source


def read_header(file: Any) -> tuple[tuple[int, ...], bool, np.dtype]:
    """The shape, whether it is stored by columns, and the dtype."""
    if np.lib.format.read_magic(file) == (1, 0):
        return np.lib.format.read_array_header_1_0(file)
    return np.lib.format.read_array_header_2_0(file)


class Npy(Source):
    """From an open file of ``size`` bytes, if that is known."""

    def __init__(self, file: Any, size: int | None) -> None:
        shape, self.transposed, self.dtype = read_header(file)
        if len(shape) != 2 or self.dtype.kind not in "biufc":
            raise ValueError(
                f"the array has shape {shape} and dtype {self.dtype}. "
                "Save a numeric array with two axes."
            )
        self.length, self.width = shape[::-1] if self.transposed else shape
        self.file, self.next, self.seekable = file, 0, size is not None
        self.row = self.width * self.dtype.itemsize
        self.start = file.tell() if self.seekable else 0
        if size is not None and size - self.start < self.length * self.row:
            raise self._cut_off(size - self.start)
        check.shape(shape)

    def fill(self, out: np.ndarray) -> int:
        assert self.length is not None
        count = min(len(out), self.length - self.next)
        raw = out[:count] if out.dtype == self.dtype else np.empty((count, self.width), self.dtype)
        if count and (got := self.file.readinto(raw.reshape(-1).view(np.uint8))) < raw.nbytes:
            raise self._cut_off(self.next * self.row + got)
        if out.dtype != self.dtype:
            with np.errstate(over="ignore"):  # an overflow is reported with its row, as Inf
                out[:count] = raw
        self.next += count
        if self.next == self.length:
            self.file.read(1)  # a compressed stream checks its sum at its end
        return count

    def tell(self) -> int | None:
        return self.next if self.seekable else None

    def seek(self, position: int) -> None:
        self.next = position
        self.file.seek(self.start + position * self.row)

    def _cut_off(self, size: int) -> ValueError:
        unit = "column" if self.transposed else "row"
        return ValueError(
            f"the file is cut off in {unit} {size // self.row}: its header claims shape "
            f"{self.shape}, but it holds {size} bytes of data. Copy or save it again."
        )
