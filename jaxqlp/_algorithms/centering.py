"""Centers and scales the columns of a matrix. A sparse one stays sparse."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from .. import _checks as check
from .._checks.dtypes import difference, loses_digits, supported, warn_if_rounded
from .._checks.matrices import entries, realized
from .._kernels.basic.operators import (
    LinearOperator,
    Matrix,
    adjoint_of,
    left_product,
    right_product,
)
from .._kernels.basic.products import HIGHEST, abs2
from .._kernels.basic.scaling import frobenius, largest_entry, root_of, scale_for, times_real
from .._kernels.basic.sparse import Sparse

COLUMNS_AT_ONCE = 32  # of an operator, to find their spreads


class Standardized(NamedTuple):
    """``matrix = (a − mean) / scale``."""

    matrix: Matrix
    mean: Array
    scale: Array
    norm: Array  # Frobenius; NaN for an operator
    noise: Array  # the rounding that a large mean leaves in an operator's products


def less_origin(a: Any, function: str, center: bool) -> tuple[Matrix, Array | None]:
    """`check.matrix`, less a row that is taken out before any digits are rounded away."""
    a = realized(a, "a")
    if hasattr(a, "matmat"):
        return check.matrix(a, function), None
    dtype = check.working_dtype(a.dtype)
    origin: Any = None
    rounded = center and loses_digits(a.dtype, dtype)
    if check.is_sparse(a):
        rows, columns, values = entries(a, function, distinct=True)
        if rounded and isinstance(values, np.ndarray):
            origin = np.zeros(a.shape[1], values.dtype)
            origin[columns] = values
            origin[np.bincount(columns, minlength=len(origin)) < a.shape[0]] = 0
            values = _before_rounding(values, origin[columns], dtype)
        a = Sparse.of(check.shape(a.shape), rows, columns, check.array(values, "a"))
    elif rounded and a.ndim >= 2 and a.size:
        origin = a[..., 0, :]
        a = _before_rounding(a, origin[..., None, :], dtype)
    origin = None if origin is None else jnp.asarray(origin.astype(supported(dtype)))
    return check.matrix(a, function), origin


def _before_rounding(x: Any, origin: Any, dtype: np.dtype) -> Any:
    # NumPy's data stay wide, so that the usual checks see what narrowing does to them.
    if not isinstance(x, np.ndarray):
        return difference(x, origin, dtype)
    shifted = difference(x, origin, np.result_type(dtype, np.float64))
    if x.dtype.kind in "iu":
        warn_if_rounded(shifted, dtype, "a, even when centered,")
    return shifted


def centered(x: Array, axis: int = 0) -> tuple[Array, Array]:
    """``x`` less its mean along ``axis``, and that mean. A second step mends the rounding."""
    first = jnp.mean(x, axis, keepdims=True)
    second = jnp.mean(x - first, axis, keepdims=True)
    return lax.optimization_barrier(x - first) - second, (first + second).squeeze(axis)


def standardized(a: Matrix, center: bool, scale: bool) -> Standardized:
    """``scale`` divides by the standard deviation about the mean, also without ``center``."""
    if isinstance(a, Sparse):
        return _sparse(a, center, scale)
    return (_dense if isinstance(a, Array) else _operator)(a, center, scale)  # type: ignore[arg-type]


def _dense(a: Array, center: bool, scale: bool) -> Standardized:
    about_mean, mean = centered(a)
    spread = jnp.ones_like(mean.real)
    if scale:
        about_mean = jnp.where(jnp.all(a == a[:1], axis=0, keepdims=True), 0, about_mean)
        spread = _spread(_column_norms(about_mean), len(a))
    x = about_mean if center else a
    x = times_real(x, 1 / spread[None, :]) if scale else x
    mean = mean if center else jnp.zeros_like(mean)
    return Standardized(x, mean, spread, frobenius(x), jnp.zeros((), spread.dtype))


def _sparse(a: Sparse, center: bool, scale: bool) -> Standardized:
    """``a`` must be free of repeated positions."""
    m, n = a.shape

    def for_entries(row: Array) -> Array:
        return row.at[a.columns].get(mode="fill", fill_value=0)

    # Only a column without zeros can be far from the origin, and it can be shifted entry by entry.
    zeros = m - jnp.bincount(a.columns, length=n + 1)[:n]
    some_entry = jnp.zeros(n, a.dtype).at[a.columns].set(lax.stop_gradient(a.values), mode="drop")
    shift = jnp.where(zeros == 0, some_entry, 0)
    shifted = a.values - for_entries(shift)
    rest = a.column_sums(shifted / m)

    def column_norms(values: Array, elsewhere: Array) -> Array:
        size = jnp.zeros(n, rest.real.dtype).at[a.columns].max(abs(values), mode="drop")
        unit = scale_for(lax.stop_gradient(jnp.maximum(size, abs(elsewhere))))
        stored = a.column_sums(abs2(times_real(values, for_entries(unit))))
        return root_of(stored + zeros.astype(unit.dtype) * abs2(times_real(elsewhere, unit))) / unit

    about_mean = column_norms(shifted - for_entries(rest), rest)
    spread = _spread(about_mean, m) if scale else jnp.ones_like(about_mean)
    norms = about_mean if center else column_norms(a.values, 0 * rest)
    matrix = _implicit(a.with_values(shifted) if center else a, center, 1 / spread)
    mean = shift + rest if center else jnp.zeros_like(rest)
    return Standardized(matrix, mean, spread, frobenius(norms / spread), jnp.zeros((), norms.dtype))


def _operator(a: LinearOperator, center: bool, scale: bool) -> Standardized:
    m, n = a.shape
    mean = left_product(jnp.full((1, m), 1 / m, a.dtype), a, HIGHEST)[0]
    eps, spread = jnp.finfo(a.dtype).eps, jnp.ones_like(mean.real)
    weights = spread
    if scale:

        def norms_from(first: Array) -> Array:
            row, column = jnp.indices((n, COLUMNS_AT_ONCE), jnp.int32)
            units = (row == first + column).astype(a.dtype)
            return _column_norms(centered(right_product(a, units, HIGHEST))[0])

        norms = lax.map(norms_from, jnp.arange(0, n, COLUMNS_AT_ONCE, dtype=jnp.int32)).ravel()[:n]
        constant = norms <= eps * m**0.5 * abs(mean)
        spread = _spread(jnp.where(constant, 0, norms), m)
        weights = jnp.where(constant & center, 0, 1 / spread)
    mean = mean if center else jnp.zeros_like(mean)
    noise = eps * frobenius(times_real(mean, weights))
    return Standardized(_implicit(a, center, weights), mean, spread, noise * jnp.nan, noise)


def _implicit(a: Matrix, center: bool, weights: Array) -> LinearOperator:
    """``a`` with weighted columns. To center them, the vectors on its left side are centered."""
    functions = (_centered_times, _centered_adjoint_times) if center else (_times, _adjoint_times)
    return LinearOperator(
        (a.shape[0], a.shape[1]), a.dtype, *(Partial(f, a, weights) for f in functions)
    )


def _times(a: Matrix, weights: Array, x: Array) -> Array:
    return right_product(a, times_real(x, weights[:, None]), HIGHEST)


def _adjoint_times(a: Matrix, weights: Array, y: Array) -> Array:
    return times_real(right_product(adjoint_of(a), y, HIGHEST), weights[:, None])


def _centered_times(a: Matrix, weights: Array, x: Array) -> Array:
    return centered(_times(a, weights, x))[0]


def _centered_adjoint_times(a: Matrix, weights: Array, y: Array) -> Array:
    return _adjoint_times(a, weights, centered(y)[0])


def _column_norms(x: Array) -> Array:
    unit = scale_for(largest_entry(x, axis=0))
    return root_of(jnp.sum(abs2(times_real(x, unit[None, :])), axis=0)) / unit


def _spread(norms: Array, m: int) -> Array:
    """The standard deviation with divisor m − 1, and 1 for a constant column."""
    return jnp.where(norms == 0, 1, norms / max(m - 1, 1) ** 0.5)
