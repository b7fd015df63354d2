"""The mean of each column and its norm about that mean, at any magnitude and any offset."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._kernels.arithmetic.chunks import lines_at_once, summed
from ..._kernels.arithmetic.products import HIGHEST, abs2
from ..._kernels.arithmetic.scaling import frobenius, root_of, scale_for, times_real
from ..._kernels.matrices.operators import LinearOperator, left_product, right_product
from ..._kernels.matrices.sparse import Sparse
from ..._kernels.tracing.derivatives import with_lazy_derivative_of

COLUMNS_AT_ONCE = 32  # of an operator, to find their norms


class Moments(NamedTuple):
    """The mean is ``origin + rest``. A constant column has the norm 0."""

    origin: Any
    rest: Any
    norms: Any


def centered(x: Array, axis: int = 0) -> tuple[Array, Array]:
    """``x`` less its mean along ``axis``, and that mean. A second step mends the rounding."""
    first = jnp.mean(x, axis, keepdims=True)
    second = jnp.mean(x - first, axis, keepdims=True)
    return lax.optimization_barrier(x - first) - second, (first + second).squeeze(axis)


def of_dense(a: Array) -> Moments:
    """In two passes, with no copy. The first finds the origin and each column's magnitude."""
    m, n = a.shape
    values = lax.stop_gradient(a)

    def sums(origin: Array, unit: Array, squared: Array) -> Array:
        def term(chunk: Array, is_new: Array) -> Array:
            x = jnp.where(is_new[:, None], times_real(chunk - origin[None, :], unit[None, :]), 0)
            size = jnp.where(squared, abs2(x), abs(x)).astype(x.dtype)
            return jnp.stack([jnp.sum(x, 0), jnp.sum(size, 0)])

        return summed(term, values, 0, lines_at_once(2 * n, least=2)) / m

    def one_pass(number: Array, c: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        origin, unit, means = c
        origin += jnp.where(jnp.isfinite(means[0]), means[0], 0)
        unit = jnp.where(number > 0, scale_for(means[1].real), unit)
        return origin, unit, sums(origin, unit, number > 0)

    start = values[0], jnp.ones_like(values[0].real), jnp.zeros_like(values, shape=(2, n))
    origin, unit, (rest, square) = lax.fori_loop(np.int32(0), np.int32(2), one_pass, start)
    norms = jnp.sqrt(m * jnp.maximum(square.real - abs2(rest), 0)) / unit
    found = times_real(rest, 1 / unit), norms
    return Moments(origin, *with_lazy_derivative_of(_rest_and_norms, found, a, origin))


def _rest_and_norms(a: Array, origin: Array) -> tuple[Array, Array]:
    about_mean, rest = centered(a - origin[None, :])
    return rest, jax.vmap(frobenius, 1)(about_mean)


def of_sparse(a: Sparse) -> tuple[Array, Moments]:
    """And its values less the origin. ``a`` must be free of repeated positions.

    Only a column without zeros can be far from zero, and it can be shifted entry by entry.
    """
    m, n = a.shape

    def for_entries(row: Array) -> Array:
        return row.at[a.columns].get(mode="fill", fill_value=0)

    zeros = m - jnp.bincount(a.columns, length=n + 1)[:n]
    origin = jnp.where(zeros == 0, a.column_sums(lax.stop_gradient(a.values) / m), 0)
    shifted = a.values - for_entries(origin)
    rest = a.column_sums(shifted / m)
    size = jnp.zeros(n, rest.real.dtype).at[a.columns].max(abs(shifted), mode="drop")
    unit = scale_for(lax.stop_gradient(size))
    stored = a.column_sums(abs2(times_real(shifted - for_entries(rest), for_entries(unit))))
    squares = stored + zeros.astype(unit.dtype) * abs2(times_real(rest, unit))
    return shifted, Moments(origin, rest, root_of(squares) / unit)


def of_host_sparse(columns: np.ndarray, shifted: np.ndarray, m: int, origin: np.ndarray) -> Moments:
    """The same in NumPy, which compiles nothing, from values that are less the origin already."""
    columns = columns.astype(np.intp)

    def sums(x: np.ndarray) -> np.ndarray:
        if np.iscomplexobj(x):
            return sums(x.real) + 1j * sums(x.imag)
        return np.bincount(columns, x, len(origin))

    x, unit = shifted.astype(np.result_type(shifted.dtype, float)), np.ones(len(origin))
    with np.errstate(all="ignore"):
        if x.dtype == shifted.dtype:  # whose squares could overflow
            unit = np.ldexp(1.0, -np.frexp(sums(abs(x) / m))[1].clip(-1022, 1022))
            x *= unit[columns]
        rest, zeros = sums(x) / m, m - np.bincount(columns, minlength=len(origin))
        x -= rest[columns]
        squares = sums((x * x.conj()).real) + zeros * abs(rest) ** 2
        rest, norms = (rest / unit).astype(shifted.dtype), np.sqrt(squares) / unit
        return Moments(origin, rest, norms.astype(shifted.real.dtype))


def of_operator(a: LinearOperator, with_norms: bool) -> Moments:
    """The norms take products with all n unit vectors. Otherwise they are NaN."""
    m, n = a.shape
    mean = left_product(jnp.full((1, m), 1 / m, a.dtype), a, HIGHEST)[0]
    if not with_norms:
        return Moments(jnp.zeros_like(mean), mean, jnp.full_like(mean.real, np.nan))

    def norms_from(first: Array) -> Array:
        row, column = jnp.indices((n, COLUMNS_AT_ONCE), jnp.int32)
        units = (row == first + column).astype(a.dtype)
        return jax.vmap(frobenius, 1)(centered(right_product(a, units, HIGHEST))[0])

    norms = lax.map(norms_from, jnp.arange(0, n, COLUMNS_AT_ONCE, dtype=jnp.int32)).ravel()[:n]
    constant = norms <= jnp.finfo(a.dtype).eps * m**0.5 * abs(mean)
    return Moments(jnp.zeros_like(mean), mean, jnp.where(constant, 0, norms))


def constant_within(dtype: Any, m: int) -> float:
    """A column of data is constant if its standard deviation is at most this share of its mean.

    scikit-learn allows m eps of float64. Here that stops growing before it reaches real spreads,
    such as those of Unix times, and float32 gets the few eps of its own that a sum leaves.
    """
    if not jnp.issubdtype(dtype, jnp.inexact):
        return 0.0
    eps = float(min(jnp.finfo(dtype).eps, np.finfo(np.float32).eps))
    return max(4 * eps, min(m, 2**12) * float(np.finfo(float).eps))
