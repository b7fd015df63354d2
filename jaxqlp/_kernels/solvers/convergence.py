"""When to stop: how far computed values are from the true ones, and whether any are missing.

Values here are scores, of which the highest are wanted.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..basic.indexing import entries_of
from ..basic.reductions import max_of

SAFETY = 4  # gaps are known only from computed values, which understate those beyond the rank
ROUNDING = 2  # in eps of the norm: allowed on top of a tolerance that is at least as large
SETTLED = 1 / 64  # of its distance from the last wanted value: the error of one that stays below
CLUSTER = 8  # in rtol: a block may fail to part values this close before they seem converged
COPY = 64  # in eps of a value: how far rounding parts its copies


class Spectrum(NamedTuple):
    """Ritz values in descending order, of which the first ``k`` are wanted."""

    values: Array
    residuals: Array
    norm: Array
    size: Array  # how many exist so far
    k: Array

    @property
    def places(self) -> Any:
        return np.arange(len(self.values), dtype=np.int32)

    @property
    def last(self) -> Array:
        """Of the wanted values."""
        return self.at(self.k - 1)

    @property
    def rounding(self) -> Array:
        return ROUNDING * jnp.finfo(self.norm.dtype).eps * self.norm

    def at(self, index: Array | np.ndarray) -> Array:
        """The values at ``index``, or the last that exists."""
        return entries_of(self.values, jnp.minimum(index, self.size - 1), distinct=False)

    def errors(self, block: int) -> Array:
        """About r²/gap, and about r in a cluster, whose gap is as small as its residuals r.

        A block converges at the rate of the gap to the value that is a block further on.
        """
        further = jnp.minimum(max(min(block, 16) - 1, 1), self.size)
        gaps = abs(self.values - self.at(self.places + further))
        r = jnp.maximum(self.residuals - 2 * self.rounding, 0)
        return jnp.where(r > 0, SAFETY * r * r / (gaps + r), 0)


def relative_errors(
    errors: Array, values: Array, norm: Array, k: Array | int, rtol: Array
) -> Array:
    """The first ``k`` errors, less what rounding is allowed, over their values; then zeros."""
    excess = errors - jnp.minimum(norm * (ROUNDING * jnp.finfo(errors.dtype).eps), rtol * norm)
    counts = (np.arange(len(values), dtype=np.int32) < k) & ~(excess <= 0)
    return jnp.where(counts, excess / abs(values), 0)


def relative_error(errors: Array, values: Array, norm: Array, k: Array | int, rtol: Array) -> Array:
    """The largest of them."""
    return max_of(relative_errors(errors, values, norm, k, rtol))


def may_hide_more(
    s: Spectrum, errors: Array, degree: Array, n: int, two_sided: bool, rtol: Array
) -> Array:
    """For each value, whether a larger one than the last wanted could still be behind it.

    Not if it has settled. Nor if a polynomial of this ``degree`` would have raised such a value
    from its share of 1/√n in the random columns to the top, at Chebyshev's rate.
    """
    settled = errors <= jnp.maximum(rtol * abs(s.last), SETTLED * (s.last - s.values)) + s.rounding
    edge = s.values + 2 * s.residuals + s.rounding
    center = 0 if two_sided else (edge - s.norm) / 2
    x = jnp.maximum((s.last - center) / (edge - center), 1)
    growth = degree.astype(x.dtype) * jnp.log(x + jnp.sqrt(x * x - 1))
    return ~settled & ~(growth >= math.log(4 * n**0.5))


def may_overtake(s: Spectrum, errors: Array, rtol: Array) -> Array:
    """For each value, whether it could still pass the last wanted one."""
    reach = s.values + jnp.minimum(errors, 2 * s.residuals)
    return reach > s.last + rtol * abs(s.last) + 2 * s.rounding


def has_all_copies(s: Spectrum, seeds: Array, rtol: Array) -> Array:
    """For each value, whether it has ``seeds`` copies, and more would change the result."""
    eps, size = jnp.finfo(s.values.dtype).eps, abs(s.values)
    seeds = jnp.minimum(seeds, s.k)
    last_copy, later = (s.at(jnp.minimum(s.places + i, s.k - 1)) for i in (seeds - 1, 2 * seeds))
    # Values that merely lie as densely as those after them are no cluster.
    window = jnp.minimum(CLUSTER * rtol * size, (last_copy - later) / 4) + COPY * eps * size
    matters = s.values - s.last > rtol * size / 2 + 2 * s.rounding
    copies = s.values - last_copy <= window + 2 * s.rounding
    return (s.places + seeds < s.k) & copies & matters
