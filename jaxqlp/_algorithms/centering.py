"""Centers and scales the columns of a matrix, with no copy. A sparse one stays sparse."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import _checks as check
from .._checks.dtypes import difference, loses_digits, narrowed, supported, warn_if_rounded
from .._checks.matrices import entries, on_host, realized, with_data
from .._checks.origins import origin_of
from .._kernels.basic.compressed import Compressed
from .._kernels.basic.operators import LinearOperator, Matrix
from .._kernels.basic.scaling import frobenius, times_real
from .._kernels.basic.sparse import Sparse
from .._kernels.basic.standardized import Columns, Standardized
from .._results import Mean
from . import moments
from .moments import Moments
from .stacks import for_each_matrix


class Statistics(NamedTuple):
    """Of ``(a − mean) / scale``."""

    mean: Array
    scale: Array
    norm: Array  # Frobenius; NaN for an operator
    noise: Array  # the rounding that a large mean leaves in an operator's products
    rest: Array  # the mean, less an origin that is no longer in the matrix


def standardized(
    a: Any, function: str, center: bool, scale: bool
) -> tuple[Matrix, Statistics, Mean | None]:
    """From what a user passed. ``scale`` is about the mean, also without ``center``.

    The last result is there if an origin was taken out before the data were rounded.
    """
    a, origin = realized(a, "a"), None
    flags = {"center": center, "scale": scale}
    if (host := on_host(a, function)) is not None:
        origin = origin_of(host := host.tocsr())
        a, found = _host_sparse(host, origin, center)
        columns, statistics = _summary(found, a.shape[0], **flags)
        origin = origin if center and origin.any() else None
    elif check.is_sparse(a) or isinstance(a, Sparse):
        if not isinstance(a, Sparse):
            i, j, values = entries(a, function, distinct=True)
            a = Sparse.of(check.shape(a.shape), i, j, check.array(values, "a"))
        values, columns, statistics = _sparse(a, **flags)
        a = a.with_values(values)
    else:
        a, origin, rounded = (a, None, None) if hasattr(a, "matmat") else _less_origin(a, center)
        a = check.matrix(a, function)
        columns, statistics = _dense_or_operator(a, {"origin": rounded}, **flags)
    own, rest, weights = columns
    own = own if center and isinstance(a, Array) else None
    columns = Columns(own, rest if center else None, weights if scale else None)
    exact = None if origin is None else Mean(origin, statistics.rest)
    return Standardized(a, columns), statistics, exact


def _less_origin(a: Any, center: bool) -> tuple[Any, Any, Array | None]:
    """Less a row that is taken out before any digits are rounded away; that row, and it rounded."""
    dtype = check.working_dtype(a.dtype)
    if not (center and loses_digits(a.dtype, dtype) and a.ndim >= 2 and a.size):
        return a, None, None
    origin = origin_of(a)
    shifted = _before_rounding(a, origin[..., None, :], dtype)
    return shifted, origin, jnp.asarray(origin.astype(supported(dtype)))


def _before_rounding(x: Any, origin: Any, dtype: np.dtype) -> Any:
    # NumPy's data stay wide, so that the usual checks see what narrowing does to them.
    if not isinstance(x, np.ndarray):
        return difference(x, origin, dtype)
    shifted = difference(x, origin, np.result_type(dtype, np.float64))
    if x.dtype.kind in "iu":
        warn_if_rounded(shifted, dtype, "a, even when centered,")
    return shifted


def _host_sparse(a: Any, origin: np.ndarray, center: bool) -> tuple[Compressed, Moments]:
    """From a CSR matrix. Its columns without zeros are shifted, as in `moments.of_sparse`."""
    m, dtype = a.shape[0], supported(check.working_dtype(a.dtype))
    shifted = _before_rounding(a.data, origin[a.indices], dtype) if origin.any() else a.data
    shifted = narrowed(shifted, "a") if center else shifted.astype(dtype)
    found = moments.of_host_sparse(a.indices, shifted, m, origin.astype(dtype))
    stored = with_data(a, shifted if center else narrowed(a.data, "a"))
    return Compressed.of(stored), jax.device_put(found)


@functools.partial(jax.jit, static_argnames=("center", "scale"))
def _sparse(a: Sparse, center: bool, scale: bool) -> tuple[Array, Columns, Statistics]:
    shifted, found = moments.of_sparse(a)
    columns, statistics = _summary(found, a.shape[0], center, scale)
    return shifted if center else a.values, columns, statistics


@for_each_matrix((Columns("kn", "kn", "kn"), Statistics("n", "n", "", "", "n")), quick=True)  # type: ignore[arg-type]
def _dense_or_operator(
    a: Array | LinearOperator, origin: Array | None, center: bool, scale: bool
) -> tuple[Columns, Statistics]:
    if isinstance(a, Array):
        own = moments.of_dense(a)
        found = own if origin is None else Moments(origin, own.origin + own.rest, own.norms)
        columns, statistics = _summary(found, len(a), center, scale)
        return columns._replace(origin=own.origin[None, :], rest=own.rest[None, :]), statistics
    found = moments.of_operator(a, scale)
    columns, statistics = _summary(found, a.shape[0], center, scale)
    weights = jnp.where((found.norms == 0) & center, 0, columns.weights[0])
    noise = jnp.finfo(a.dtype).eps * frobenius(times_real(statistics.mean, weights))
    statistics = statistics._replace(norm=noise * np.nan, noise=noise)
    return columns._replace(weights=weights[None, :]), statistics


@functools.partial(jax.jit, static_argnames=("m", "center", "scale"))
def _summary(found: Moments, m: int, center: bool, scale: bool) -> tuple[Columns, Statistics]:
    mean, norms = found.origin + found.rest, found.norms
    # The standard deviation with divisor m − 1, and 1 for a constant column.
    spread = jnp.where(scale & (norms != 0), norms / max(m - 1, 1) ** 0.5, 1)
    parts = norms / spread
    if not center:
        offsets = times_real(mean, m**0.5 / spread)
        mean, parts = jnp.zeros_like(mean), jnp.stack([parts.astype(mean.dtype), offsets])
    columns = Columns(found.origin[None, :], found.rest[None, :], 1 / spread[None, :])
    noise = jnp.zeros((), spread.dtype)
    return columns, Statistics(mean, spread, frobenius(parts), noise, found.rest)
