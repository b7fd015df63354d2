"""Takes a row out of all rows before they are rounded, so that centering loses no digits."""

from typing import Any

import numpy as np

from .._checks.dtypes import difference, loses_digits
from .._files.sources import Piece


def origin_of(rows: Piece) -> np.ndarray:
    """The first row. Of sparse rows only columns without a zero can be far from the origin."""
    if isinstance(rows, np.ndarray):
        return rows[0].copy()
    rows = rows.tocsr()
    full = np.bincount(rows.indices, minlength=rows.shape[1]) == rows.shape[0]
    return rows[:1].toarray()[0] * full


def relative_to(origin: np.ndarray, rows: Piece, dtype: np.dtype) -> Piece:
    """``rows − origin``, in at least the precision of ``dtype``."""
    if isinstance(rows, np.ndarray):
        if not any(loses_digits(x.dtype, dtype) for x in (rows, origin)):
            return np.subtract(rows, origin, dtype=dtype)
        return difference(rows, origin, np.result_type(dtype, np.float64))
    if not (columns := np.flatnonzero(origin)).size:
        return rows
    import scipy.sparse

    moved = relative_to(origin[columns], rows[:, columns].toarray(), dtype)
    stored, (i, j) = rows.tocoo(), np.indices(moved.shape).reshape(2, -1)
    others = origin[stored.col] == 0
    parts: Any = zip(
        (x[others] for x in (stored.data, stored.row, stored.col)),
        (moved.ravel(), i, columns[j]),
        strict=True,
    )
    values, i, j = map(np.concatenate, parts)
    return scipy.sparse.csr_array((values, (i, j)), rows.shape)
