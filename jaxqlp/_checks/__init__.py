"""Input checks and conversions. Each error names the cause and the remedy."""

from .arguments import (
    MAX_SIZE,
    alike,
    as_real,
    choice,
    column_samples,
    count,
    flag,
    is_readable,
    is_traced,
    key,
    positions,
    precision,
    rank,
    row_samples,
    shape,
    tolerance,
)
from .dtypes import working_dtype
from .host import is_sparse
from .kernels import kernel
from .matrices import array, compressed, dense, entries, matrix, square, start

__all__ = [
    "MAX_SIZE",
    "alike",
    "array",
    "as_real",
    "choice",
    "column_samples",
    "compressed",
    "count",
    "dense",
    "entries",
    "flag",
    "is_readable",
    "is_sparse",
    "is_traced",
    "kernel",
    "key",
    "matrix",
    "positions",
    "precision",
    "rank",
    "row_samples",
    "shape",
    "square",
    "start",
    "tolerance",
    "working_dtype",
]
