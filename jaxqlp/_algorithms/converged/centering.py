"""Centers and scales the columns of a matrix, with no copy. A sparse one stays sparse."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ... import _checks as check
from ..._checks.dtypes import difference, loses_digits, narrowed, supported, warn_if_rounded
from ..._checks.matrices import entries, on_host, realized, with_data
from ..._checks.origins import origin_of
from ..._kernels.arithmetic.scaling import frobenius, times_real
from ..._kernels.matrices.compressed import Compressed
from ..._kernels.matrices.operators import LinearOperator, Matrix
from ..._kernels.matrices.sparse import Sparse
from ..._kernels.matrices.standardized import Columns, Standardized
from ..._results import Mean
from ..blocks import moments
from ..blocks.moments import Moments
from ..stacks import for_each_matrix


class Statistics(NamedTuple):
    """Of ``(a − mean) / scale``."""

    mean: Array
    scale: Array
    norm: Array  # Frobenius; NaN for an operator
    noise: Array  # the rounding that a large mean leaves in an operator's products
    rest: Array  # the mean, less an origin that is no longer in the matrix


class Shift(NamedTuple):
    """What became of data on their way to a working dtype."""

    origin: Any  # the row that was taken out, or None
    dtype: Any  # which they had


def standardized(
    a: Any, function: str, center: bool, scale: bool, earlier: Shift | None = None
) -> tuple[Matrix, Statistics, Mean | None]:
    """From what a user passed. ``scale`` is about the mean, also without ``center``.

    The last result is there if an origin was taken out before the data were rounded.
    """
    a = realized(a, "a")
    origin, given = earlier or (None, a.dtype)
    if len(a.shape) > 1:
        check.shape(a.shape[-2:])
    within = moments.constant_within(given, a.shape[-2]) if len(a.shape) > 1 else 0.0
    flags: dict[str, Any] = {"center": center, "within": within if scale else None}
    if (host := on_host(a, function)) is not None:
        a, found, origin = _host_sparse(host.tocsr(), origin, center)
        columns, statistics = _summary(found, a.shape[0], **flags)
    elif check.is_sparse(a) or isinstance(a, Sparse):
        if not isinstance(a, Sparse):
            i, j, values = entries(a, function, distinct=True)
            a = Sparse.of(check.shape(a.shape), i, j, check.array(values, "a"))
        values, columns, statistics = _sparse(a, **flags)
        a = a.with_values(values)
    else:
        if center and origin is None and not hasattr(a, "matmat"):
            a, origin = _less_origin(a)
        a = check.matrix(a, function)
        rounded = None if origin is None else jnp.asarray(origin.astype(a.dtype))
        columns, statistics = _dense_or_operator(a, {}, {"origin": rounded}, **flags)
    own, rest, weights = columns
    own = own if center and isinstance(a, Array) else None
    columns = Columns(own, rest if center else None, weights if scale else None)
    exact = None if origin is None else Mean(origin, statistics.rest)
    return Standardized(a, columns), statistics, exact


def _less_origin(a: Any) -> tuple[Any, Any]:
    """Less a row that is taken out before any digits are rounded away, and that row."""
    dtype = check.working_dtype(a.dtype)
    if not (loses_digits(a.dtype, dtype) and a.ndim >= 2 and a.size):
        return a, None
    origin = origin_of(a)
    return _before_rounding(a, origin[..., None, :], dtype), origin


def _before_rounding(x: Any, origin: Any, dtype: np.dtype) -> Any:
    # NumPy's data stay wide, so that the usual checks see what narrowing does to them.
    if not isinstance(x, np.ndarray):
        return difference(x, origin, dtype)
    shifted = difference(x, origin, np.result_type(dtype, np.float64))
    if x.dtype.kind in "iu":
        warn_if_rounded(shifted, dtype, "a, even when centered,")
    return shifted


def _host_sparse(a: Any, earlier: Any, center: bool) -> tuple[Compressed, Moments, Any]:
    """From a CSR matrix, and with its origin. Columns without zeros are shifted to theirs."""
    m, dtype = a.shape[0], supported(check.working_dtype(a.dtype))
    origin, shifted = origin_of(a) if earlier is None else earlier, a.data
    if earlier is None and origin.any():
        shifted = _before_rounding(a.data, origin[a.indices], dtype)
    shifted = narrowed(shifted, "a") if center else shifted.astype(dtype)
    found = moments.of_host_sparse(a.indices, shifted, m, origin.astype(dtype))
    stored = with_data(a, shifted if center else narrowed(a.data, "a"))
    return Compressed.of(stored), jax.device_put(found), origin if center and origin.any() else None


@functools.partial(jax.jit, static_argnames=("center", "within"))
def _sparse(a: Sparse, center: bool, within: float | None) -> tuple[Array, Columns, Statistics]:
    shifted, found = moments.of_sparse(a)
    columns, statistics = _summary(found, a.shape[0], center, within)
    return shifted if center else a.values, columns, statistics


@for_each_matrix("(k,n),(k,n),(k,n),(n),(n),(),(),(n)", quick=True)
def _dense_or_operator(
    a: Array | LinearOperator, origin: Array | None, center: bool, within: float | None
) -> tuple[Columns, Statistics]:
    if isinstance(a, Array):
        own = moments.of_dense(a)
        found = own if origin is None else Moments(origin, own.origin + own.rest, own.norms)
        columns, statistics = _summary(found, len(a), center, within)
        return columns._replace(origin=own.origin[None, :], rest=own.rest[None, :]), statistics
    found = moments.of_operator(a, within is not None)
    columns, statistics = _summary(found, a.shape[0], center, within)
    weights = columns.weights[0]
    noise = jnp.finfo(a.dtype).eps * frobenius(times_real(statistics.mean, weights))
    statistics = statistics._replace(norm=noise * np.nan, noise=noise)
    return columns, statistics


@functools.partial(jax.jit, static_argnames=("m", "center", "within"))
def _summary(
    found: Moments, m: int, center: bool, within: float | None
) -> tuple[Columns, Statistics]:
    """``within`` is `moments.constant_within` if the columns are scaled, and else None."""
    mean, norms = found.origin + found.rest, found.norms
    deviation = norms / max(m - 1, 1) ** 0.5
    constant = jnp.zeros(len(mean), bool)
    if within is not None:
        constant = (deviation <= within * abs(mean)) | (deviation < jnp.finfo(norms.dtype).tiny)
    spread = jnp.where(constant | (within is None), 1, deviation)
    # What rounding has left in a constant column must not count as variance.
    weights = jnp.where(constant & center, 0, 1 / spread)
    parts = jnp.where(constant & center, 0, norms / spread)
    if not center:
        offsets = times_real(mean, m**0.5 / spread)
        mean, parts = jnp.zeros_like(mean), jnp.stack([parts.astype(mean.dtype), offsets])
    columns = Columns(found.origin[None, :], found.rest[None, :], weights[None, :])
    noise = jnp.zeros((), spread.dtype)
    return columns, Statistics(mean, spread, frobenius(parts), noise, found.rest)
