"""Reads a source in blocks of one size, each while the one before it is being computed."""

import zlib
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from .. import _checks as check
from .._algorithms.blocks.blockwise import Block
from .._checks.dtypes import loses_digits, warn_if_rounded
from .._checks.origins import SAMPLE, origin_of, relative_to
from .._files.sources import Piece, Source, as_csr
from .._files.tally import Tally
from .._kernels.matrices.sparse import Sparse
from .checkpoint import Checkpoint

BLOCK_BYTES = 2**25
SPARSE_COST = 8  # the room and time of a stored entry, in dense ones


def is_sparse_enough(source: Source) -> bool:
    return source.entries is not None and SPARSE_COST * source.entries <= source.width


def row_bytes(source: Source, dtype: np.dtype, sparse: bool) -> float:
    return dtype.itemsize * (SPARSE_COST * (source.entries or 0) + 1 if sparse else source.width)


def block_size(
    source: Source, dtype: np.dtype, sparse: bool, least: int, block_rows: int | None
) -> int:
    """Rows in a block: at least ``least``, and whole stored chunks where they are not too large."""
    # A narrow row still has its row of sketch.
    row = int(max(row_bytes(source, dtype, sparse), 64 * dtype.itemsize))
    if block_rows is not None:
        size = -(-least // block_rows) * block_rows
    else:
        size = max(BLOCK_BYTES // row, least)
        if source.grain * row <= 16 * BLOCK_BYTES:
            size = max(size // source.grain, -(-least // source.grain)) * source.grain
    return size if source.length is None else min(size, source.length)


class Rows(NamedTuple):
    """A block as it was read: ``values + origin`` are the source's rows from ``first`` on."""

    values: Piece
    first: int
    origin: Any  # a row; a column for a source stored by columns; or zero

    @property
    def count(self) -> int:  # type: ignore[override]
        return self.values.shape[0]


class Reader:
    """Holds the block being computed, ``rows``, and room for the one after it.

    Args:
        sparse: Whether blocks are SciPy matrices.
        shifted: Whether to take an origin out of the rows before they are rounded to ``dtype``.
        sample: How many rows choose it.
    """

    def __init__(
        self,
        source: Source,
        size: int,
        dtype: np.dtype,
        sparse: bool,
        shifted: bool,
        sample: int = SAMPLE,
    ) -> None:
        self.source, self.size, self.dtype = source, size, dtype
        self.sparse, self.shifted, self.sample = sparse, shifted, sample
        self.origin: np.ndarray | None = None  # of all rows, unless the source is transposed
        self._buffers: list[Any] = [None, None]
        self._capacity, self._warned = 0, False  # the entries that a sparse block is padded to
        self._begin()

    def _begin(self) -> None:
        self.rows = Rows(np.empty((0, 0)), 0, 0)
        self.checksum, self._position = 0, None

    def release(self) -> None:
        """Free the blocks' memory, at the end of a pass."""
        self._buffers = [None, None]

    def rewind(self) -> None:
        self.source.seek()
        self._begin()

    def advance(self) -> int:
        """Read the next block, and count its rows. The present one lasts for one more call."""
        first, self._position = self.rows.first + self.rows.count, self.source.tell()
        self._row_origins: list[np.ndarray] = []
        if 0 < self.rows.count < self.size:
            values = np.empty((0, 0))
        else:
            with np.errstate(over="ignore", invalid="ignore"):  # reported with its row, as Inf
                values = self._read_sparse() if self.sparse else self._read_dense(first)
        origin = np.concatenate(self._row_origins) if self._row_origins else self.origin
        self.rows = Rows(values, first, 0 if origin is None else origin)
        if first + self.rows.count > check.MAX_SIZE:
            raise ValueError(f"the stream has more rows than the limit of {check.MAX_SIZE}.")
        return self.rows.count

    def holds_everything(self) -> bool:
        """Whether the present block is the first and the last."""
        if self.rows.first or self.rows.count < self.size or self.source.length is not None:
            return not self.rows.first and (self.source.length or 0) <= self.size
        if (more := self.source.read(1)) is not None:
            self.source.put_back([more])
        return more is None

    def _read_dense(self, first: int) -> np.ndarray:
        self._buffers.reverse()
        if self._buffers[0] is None:
            self._buffers[0] = aligned((self.size, self.source.width), self.dtype)
        out, count = self._buffers[0], 0
        step = max(BLOCK_BYTES // (self.source.width * self.dtype.itemsize), self.source.grain)
        while count < self.size:
            if (piece := self.source.read(min(self.size - count, step), out[count:])) is None:
                break
            piece = _dense(piece)
            if self.shifted and self.origin is None and not self.source.transposed:
                piece = self._with_enough_rows(piece)
            piece = self._before_rounding(piece)
            if not np.may_share_memory(piece, out):
                out[count : count + len(piece)] = piece
            count += len(piece)
        if count and first:
            out[count:] = 0
        return out[:count] if count else np.empty((0, 0))

    def _with_enough_rows(self, piece: np.ndarray) -> np.ndarray:
        """To choose an origin from. A source may give one row at a time."""
        wanted = min(self.sample, self.size)
        while len(piece) < wanted:
            piece = piece.copy()  # the next read may use its memory
            if (more := self.source.read(wanted - len(piece))) is None:
                break
            piece = np.concatenate([piece, _dense(more)])
        return piece

    def _read_sparse(self) -> Any:
        import scipy.sparse

        pieces, count = [], 0
        while count < self.size and (piece := self.source.read(self.size - count)) is not None:
            pieces.append(as_csr(piece).copy())
            count += piece.shape[0]
        if not pieces:
            return np.empty((0, 0))
        block = pieces[0] if len(pieces) == 1 else scipy.sparse.vstack(pieces, format="csr")
        block = as_csr(self._before_rounding(block)).astype(self.dtype, copy=False)
        if block.nnz >= self._capacity:
            self._capacity = max(2 * self._capacity, block.nnz + block.nnz // 4, 256)
        return block

    def _before_rounding(self, piece: Piece) -> Piece:
        integers = piece.dtype.kind in "iu" and loses_digits(piece.dtype, self.dtype)
        if self.shifted and self.source.transposed:
            self._row_origins.append(origin_of(piece.T, self.sample))
            piece = relative_to(self._row_origins[-1], piece.T, self.dtype).T
        elif self.shifted:
            self.origin = origin_of(piece, self.sample) if self.origin is None else self.origin
            piece = relative_to(self.origin, piece, self.dtype)
        if integers and not self._warned:
            values = piece.data if self.sparse else piece
            self._warned = warn_if_rounded(values, self.dtype, "the source")
        return piece

    def padded(self, spread: np.ndarray | None) -> Block:
        """The present block in the one shape of all blocks, its columns divided by ``spread``."""
        (values, first, _), count = self.rows, self.rows.count
        place = np.int32(first), np.int32(count)
        if not self.sparse:
            if spread is not None:
                values /= spread[first : first + count, None] if self.source.transposed else spread
            return Block(self._buffers[0], *place)
        stored, shape = values.tocoo(), (self.size, self.source.width)
        data = stored.data
        if spread is not None:
            data = data / spread[first + stored.row if self.source.transposed else stored.col]
        rows, columns, data = (
            jnp.asarray(np.pad(x, (0, self._capacity - len(x)), constant_values=padding))
            for x, padding in zip((stored.row, stored.col, data), (*shape, 0), strict=True)
        )
        return Block(Sparse.of(shape, rows, columns, data), *place)

    def require_finite(self, rows: Rows) -> None:
        """Name the first entry that is Inf, or else count those that are missing."""
        stored = rows.values.tocoo() if self.sparse else None
        values = rows.values if stored is None else stored.data
        with np.errstate(all="ignore"):
            if np.isfinite(values.sum()) or np.isfinite(values).all():
                return  # the sum nearly always settles it, and takes no memory
        if not np.isinf(values).any():
            tally = Tally(self.source, drop_missing=False)
            tally.skip(rows.first)
            has_read_on = self.rows.first > rows.first and self.rows.count > 0
            for block in [rows] + [self.rows] * has_read_on:
                tally.add(block.values)
            raise tally.refusal()
        at = np.unravel_index(np.argmax(np.isinf(values)), values.shape)
        i, j = at if stored is None else (stored.row[at], stored.col[at])
        raise ValueError(
            f"{self.source.entry(rows.first + int(i), int(j))} is Inf or too large for "
            f"{self.dtype}. Correct it, or scale the data down."
        )

    def mark(self) -> dict[str, Any]:
        """Where the present block begins, with checksums of it and of all blocks up to it."""
        values, own = self.rows.values, 0
        dense = isinstance(values, np.ndarray)
        parts = [values] if dense else [values.data, *values.tocoo().coords]
        for part in (*parts, *self._row_origins):
            own = zlib.crc32(np.ascontiguousarray(part).data, own)
        self.checksum = zlib.crc32(own.to_bytes(4, "little"), self.checksum)
        place = {"first": self.rows.first, "position": self._position, "capacity": self._capacity}
        return place | {"own": own, "all": self.checksum}

    def resume(self, checkpoint: Checkpoint) -> None:
        """Go to the first unfinished block. The checksums show that the source is the same."""
        stored = checkpoint.mark
        trusted = checkpoint.knows_source and stored["position"] is not None
        if jump := trusted and self.source.seek(stored["position"]):
            self.rows = self.rows._replace(first=stored["first"])
        self.advance()
        mark = self.mark()
        while self.rows.count and self.rows.first < stored["first"]:
            self.advance()
            mark = self.mark()
        if any(mark[name] != stored[name] for name in ("first", "own" if jump else "all")):
            raise checkpoint.refusal("source")
        self.checksum, self._capacity = stored["all"], stored.get("capacity", 0)


def _dense(piece: Piece) -> np.ndarray:
    return piece.toarray() if check.is_sparse(piece) else piece


def aligned(shape: tuple[int, int], dtype: np.dtype) -> np.ndarray:
    """An array that JAX's CPU backend can use without copying it."""
    size = shape[0] * shape[1] * dtype.itemsize
    raw = np.empty(size + 64, np.uint8)
    return raw[-raw.ctypes.data % 64 :][:size].view(dtype).reshape(shape)
