"""How far computed singular values are from the true ones, judged by their residuals."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

SAFETY = 4  # gaps are known only from computed values, which understate those beyond the rank
ROUNDING = 2  # in eps of the largest value: allowed on top of any tolerance


class Triplets(NamedTuple):
    """``a @ v ≈ u · s``."""

    u: Array
    s: Array
    v: Array
    error: Array  # `relative_error`
    passes: Array  # products with the matrix


def value_errors(residuals: Array, gaps: Array) -> Array:
    """About r²/gap, and about r in a cluster, whose gap is as small as its residuals r.

    All are relative to the largest value.
    """
    residuals = jnp.maximum(residuals - 2 * ROUNDING * jnp.finfo(residuals.dtype).eps, 0)
    return SAFETY * residuals * jnp.where(residuals > 0, residuals / (gaps + residuals), 0)


def relative_error(errors: Array, values: Array) -> Array:
    """The largest error, less what rounding is allowed, relative to its value."""
    excess = errors - ROUNDING * jnp.finfo(values.dtype).eps * values[0]
    return jnp.max(jnp.where(excess <= 0, 0, excess / values))
