"""Turns other libraries' arrays into NumPy or SciPy ones, without dropping their masks."""

import sys
import warnings
from typing import Any

import numpy as np

from .conventions import Conventions, conventions_of
from .lost_data import lost_data


def is_sparse(a: Any) -> bool:
    """Whether ``a`` is a SciPy or JAX sparse matrix. Neither module is imported just to ask."""
    scipy, of_jax = (sys.modules.get(m) for m in ("scipy.sparse", "jax.experimental.sparse"))
    return bool(scipy and scipy.issparse(a) or of_jax and isinstance(a, of_jax.JAXSparse))


def stored_values(x: Any) -> Any:
    """``x`` as a NumPy array, masked if it has a mask, or as a SciPy sparse matrix."""
    if isinstance(x, np.ndarray) or is_sparse(x):
        return x
    if hasattr(x, "dims") and hasattr(x, "data"):  # xarray, which wraps any of the others
        return stored_values(x.data)
    if hasattr(x, "__dask_graph__"):
        return stored_values(x.compute())
    if hasattr(x, "to_scipy_sparse"):  # pydata's sparse
        return x.to_scipy_sparse() if x.ndim == 2 and x.fill_value == 0 else x.todense()
    if hasattr(x, "detach"):  # torch. NumPy has no bfloat16 or float8.
        x = x.detach().cpu().to_dense().resolve_conj()
        return (x.float() if x.is_floating_point() and x.element_size() < 4 else x).numpy()
    if hasattr(x, "select_dtypes"):
        return _frame_values(x)
    if hasattr(x, "set_auto_mask"):  # netCDF4, which masks when it is sliced
        return x[...]
    if isinstance(x, list | tuple) and any(hasattr(part, "__len__") for part in x):
        parts = [meant_values(part) for part in x]
        return np.ma.stack(parts) if any(map(np.ma.is_masked, parts)) else np.asarray(parts)
    return np.asarray(x)


def meant_values(x: Any) -> Any:
    """`stored_values` after the conventions in its attributes, masked where it is missing."""
    if isinstance(x, list | tuple | np.ndarray):
        return stored_values(x)
    if note := lost_data(x):
        warnings.warn(f"the array is incomplete: {note}", stacklevel=4)
    conventions, stored = conventions_of(x), stored_values(x)
    if conventions == Conventions() or is_sparse(stored):
        return stored
    values = conventions.decode(np.ma.getdata(stored))
    absent = (values != values) & (np.ma.getdata(stored) == np.ma.getdata(stored))
    return np.ma.masked_array(values, absent | np.ma.getmaskarray(stored))


def with_nan(x: np.ndarray) -> np.ndarray:
    """A plain array, with NaN for masked entries."""
    if not np.ma.is_masked(x):
        return np.asarray(x)
    return np.ma.filled(x.astype(np.result_type(x.dtype, np.float32)), np.nan)


def _frame_values(frame: Any) -> np.ndarray:
    """Of a pandas data frame, whose columns may be nullable or of several dtypes."""
    if (values := frame.to_numpy()).dtype != object:
        return values
    if words := [str(name) for name, t in frame.dtypes.items() if t.kind not in "biufc"]:
        raise TypeError(
            f"the data frame has columns that are not numbers: {', '.join(words[:8])}. "
            "Leave them out, as with select_dtypes('number') or usecols=."
        )
    return np.ma.masked_array(frame.to_numpy(float, na_value=np.nan), frame.isna().to_numpy())
