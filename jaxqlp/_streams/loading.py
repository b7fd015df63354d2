"""Takes a whole source into memory, where it fits."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import _checks as check
from .._checks.dtypes import loses_digits
from .._files.memory import memory_limit, memory_to_spare, require_memory
from .._files.sources import Source
from .._results import Mean, StreamResult, with_accuracy
from .reading import BLOCK_BYTES, Reader, is_sparse_enough, row_bytes

COPIES = 2  # the matrix, and as much again for pieces that are read ahead
SKETCHES = 5  # arrays with the matrix's rows and about the rank's columns, at a solver's peak


def rows_if_it_fits(source: Source, rank: int, room: float | None = None) -> int | None:
    """The number of rows, if all can be factored at once in ``room``, or in what is to spare.

    A source of unknown length is read ahead to find out. It then gives those rows again.
    """
    dtype = check.working_dtype(source.dtype)
    row = row_bytes(source, dtype, is_sparse_enough(source))
    cost = COPIES * row + SKETCHES * min(rank + 8, source.width) * dtype.itemsize
    most = max((memory_to_spare() if room is None else room) / cost, BLOCK_BYTES / row)
    if source.expected_length() > most:
        return None
    if source.length is None:
        pieces, count = [], 0
        while count <= most and (piece := source.read(int(BLOCK_BYTES // row) + 1)) is not None:
            pieces.append(piece.copy())
            count += piece.shape[0]
        source.put_back(pieces)
        source.length = count if count <= most else None
    return source.length if source.length is not None and source.length <= most else None


def loaded(source: Source, center: bool, l: int, dense: bool, copies: int = 3) -> Reader:
    """A reader whose one block is the whole matrix: sparse if it is, unless wanted ``dense``.

    There must also be room for a sketch of ``l`` columns, and for so many ``copies`` in all.
    """
    dtype, sparse = check.working_dtype(source.dtype), is_sparse_enough(source) and not dense
    remedy = "Use a single-pass method: tracking, sorqlp or sprqlp."
    if source.length is None and rows_if_it_fits(source, l, memory_limit()) is None:
        raise ValueError(f"the matrix and its copies do not fit in the memory limit. {remedy}")
    assert source.length is not None
    require_room_to_load(source, sparse, l, copies, remedy)
    reader = Reader(source, source.length, dtype, sparse, center and needs_origin(source, sparse))
    reader.advance()
    return reader


def require_room_to_load(source: Source, sparse: bool, l: int, copies: int, remedy: str) -> None:
    m, n, dtype = source.length or 0, source.width, check.working_dtype(source.dtype)
    sketches = SKETCHES * (m + n) * min(l + 8, m, n) * dtype.itemsize
    size = copies * m * row_bytes(source, dtype, sparse)
    require_memory(size + sketches, f"factoring shape {source.shape} in memory", remedy)


def needs_origin(source: Source, sparse: bool) -> bool:
    """Whether centering has to begin on the host to be accurate."""
    return sparse or loses_digits(source.dtype, check.working_dtype(source.dtype))


def matrix_in(reader: Reader) -> Any:
    """The matrix that is the reader's one block, less that block's origin."""
    reader.require_finite(reader.rows)
    a = reader.rows.values.T if reader.source.transposed else reader.rows.values
    # On a CPU this shares the block's memory, which jnp.asarray would copy.
    return a if reader.sparse else jax.device_put(a, may_alias=True)


def factored_whole(reader: Reader, factor: Callable[[Any], StreamResult]) -> StreamResult:
    """``factor(matrix_in(reader))``, with the origin back in its mean."""
    result = factor(matrix_in(reader))
    mean = None if result.mean is None else rounded(Mean(reader.rows.origin, result.mean))
    return with_accuracy((*result[:2], mean), result.change, result.value_error)


def rounded(mean: Mean) -> Array:
    return jnp.asarray((np.asarray(mean.rest) + mean.origin).astype(mean.rest.dtype))
