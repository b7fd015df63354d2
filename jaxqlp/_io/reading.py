"""Reads a source in blocks of one size, each while the one before it is being computed."""

import zlib
from typing import Any

import numpy as np

from .. import _checks as check
from .checkpoint import Checkpoint
from .sources import Source
from .system import require_memory

BLOCK_BYTES = 2**25


def block_size(source: Source, dtype: np.dtype, least: int, block_rows: int | None) -> int:
    """Rows in a block: at least ``least``, and whole stored chunks where they are not too large."""
    row = max(source.width, 64) * dtype.itemsize  # a narrow row still has its row of sketch
    if block_rows is not None:
        size = -(-least // block_rows) * block_rows
    else:
        size = max(BLOCK_BYTES // row, least)
        if source.grain * row <= 16 * BLOCK_BYTES:
            size = max(size // source.grain, -(-least // source.grain)) * source.grain
    return size if source.length is None else min(size, source.length)


class Reader:
    """Holds the block being computed (``block``, ``first``, ``count``) and the one after it."""

    def __init__(self, source: Source, size: int, dtype: np.dtype) -> None:
        self.source = source
        self.block, self._spare = (_aligned((size, source.width), dtype) for _ in range(2))
        self.first = self.count = self._checksum = 0
        self._position: Any = None

    def advance(self) -> int:
        """Read the next block, padded with zeros. The present one lasts for one more call."""
        ended = 0 < self.count < len(self.block)
        self.first += self.count
        self.block, self._spare = self._spare, self.block
        self._position = self.source.tell()
        self.count = 0 if ended else self.source.fill(self.block)
        if self.count and self.first:
            self.block[self.count :] = 0
        if self.first + self.count > check.MAX_SIZE:
            raise ValueError(f"the stream has more rows than the limit of {check.MAX_SIZE}.")
        return self.count

    def mark(self) -> dict[str, Any]:
        """Where the present block begins, with checksums of it and of all blocks up to it."""
        own = zlib.crc32(self.block[: self.count].data)
        self._checksum = zlib.crc32(own.to_bytes(4, "little"), self._checksum)
        return {"first": self.first, "position": self._position, "own": own, "all": self._checksum}

    def resume(self, checkpoint: Checkpoint) -> None:
        """Go to the first unfinished block. Its checksum shows that the source is the same."""
        stored = checkpoint.mark
        if jump := stored["position"] is not None:
            self.source.seek(stored["position"])
            self.first = stored["first"]
        self.advance()
        mark = self.mark()
        while self.count and self.first < stored["first"]:
            self.advance()
            mark = self.mark()
        if any(mark[name] != stored[name] for name in ("first", "own" if jump else "all")):
            raise checkpoint.refusal("source")
        self._checksum = stored["all"]


def require_finite(source: Source, rows: np.ndarray, first: int) -> None:
    """Name the first entry that is NaN or Inf."""
    if not (finite := np.isfinite(rows)).all():
        i, j = np.unravel_index(np.argmin(finite), rows.shape)
        kind = "NaN or missing" if np.isnan(rows[i, j]) else f"Inf or too large for {rows.dtype}"
        raise ValueError(
            f"{source.entry(first + int(i), int(j))} is {kind}. Fill in or drop such entries."
        )


def read_whole(source: Source, dtype: np.dtype) -> np.ndarray:
    """The matrix itself, in memory."""
    row, remedy = source.width * dtype.itemsize, "Use a single-pass method: sorqlp or sprqlp."
    require_memory(3 * (source.length or 0) * row, "the matrix and its copies", remedy)
    reader = Reader(source, block_size(source, dtype, 1, None), dtype)
    blocks = []
    while reader.advance():
        blocks.append(reader.block[: reader.count].copy())
        require_finite(source, blocks[-1], reader.first)
        require_memory(3 * reader.first * row, "the matrix and its copies", remedy)
    a = np.concatenate(blocks)
    return a.T if source.transposed else a


def _aligned(shape: tuple[int, int], dtype: np.dtype) -> np.ndarray:
    """An array that JAX's CPU backend can use without copying it."""
    size = shape[0] * shape[1] * dtype.itemsize
    raw = np.empty(size + 64, np.uint8)
    return raw[-raw.ctypes.data % 64 :][:size].view(dtype).reshape(shape)
