"""Input checks and conversions. Each error names the cause and the remedy."""

from .._jax_compat import is_traced
from .arguments import (
    MAX_SIZE,
    alike,
    as_real,
    choice,
    column_samples,
    count,
    flag,
    is_readable,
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
