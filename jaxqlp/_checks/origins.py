"""Takes a row out of all rows before they are rounded, so that centering loses no digits."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from .dtypes import difference, loses_digits
from .host import is_sparse

SAMPLE = 63  # rows, of which outliers would have to be the most


def origin_of(rows: Any, sample: int = SAMPLE) -> Any:
    """A typical entry of each column: its median over evenly spread rows. Stacks have one each.

    Of sparse rows only columns without a zero can be far from zero.
    """
    index = np.linspace(0, rows.shape[-2] - 1, min(sample, rows.shape[-2])).astype(np.int32)
    if is_sparse(rows):
        rows = rows.tocsr()
        full = np.bincount(rows.indices, minlength=rows.shape[1]) == rows.shape[0]
        with np.errstate(invalid="ignore"):
            origin = rows[:1].toarray()[0] * full
        origin[full] = origin_of(rows[index][:, full].toarray())
    elif isinstance(rows, np.ndarray):
        origin = np.sort(rows[..., index, :], axis=-2)[..., (len(index) - 1) // 2, :].copy()
    else:
        return jnp.sort(rows[..., index, :], axis=-2)[..., (len(index) - 1) // 2, :]
    origin[~np.isfinite(origin)] = 0
    return origin


def relative_to(origin: np.ndarray, rows: Any, dtype: np.dtype) -> Any:
    """``rows − origin``, in at least the precision of ``dtype``. For NumPy and SciPy."""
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
    kept = (x[others] for x in (stored.data, stored.row, stored.col))
    parts: Any = zip(kept, (moved.ravel(), i, columns[j]), strict=True)
    values, i, j = map(np.concatenate, parts)
    return scipy.sparse.csr_array((values, (i, j)), rows.shape)
