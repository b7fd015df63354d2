"""When to stop: how far computed values are from the true ones, and whether any are missing.

Values here are scores, of which the highest are wanted.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..arithmetic.indexing import entries_of
from ..arithmetic.reductions import max_of, min_of

SAFETY = 4  # gaps are known only from computed values, which understate those beyond the rank
ROUNDING = 2  # in eps of the norm: allowed on top of a tolerance that is at least as large
SETTLED = 1 / 64  # of its distance from the last wanted value: the error of one that stays below
CLUSTER = 8  # in rtol: a block may fail to part values this close before they seem converged
COPY = 64  # in eps of a value: how far rounding parts its copies
CLUSTER_WEIGHT = 8  # times its expected share of the start: a simple eigenvector has less
LUCK = 1e-4  # the chance that a block misses a value beside those that it has told apart
MARGIN = 16  # by which a missing vector's share of the start may fall short of the expected


class Spectrum(NamedTuple):
    """Ritz values in descending order, of which the first ``k`` are wanted."""

    values: Array
    residuals: Array
    weights: Array  # about how many eigenvectors each mixes: its share of the start, times n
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

    @property
    def wanted(self) -> Array:
        return self.places < self.k

    @property
    def unresolved_cluster(self) -> Array:
        return self.weights > CLUSTER_WEIGHT

    def allowance(self, rtol: Array) -> Array:
        """The absolute error that each value may have."""
        return rtol * abs(self.values) + self.rounding

    def gaps(self, block: int) -> Array:
        """The width of the narrowest run of ``block`` values that holds each one.

        A block converges at the rate of that gap. It may hold more values than the block shows.
        """
        further = jnp.minimum(max(min(block, 16) - 1, 1), self.size)
        widths = abs(self.values - self.at(self.places + further))
        behind = self.places[:, None] - self.places[None, :]
        return min_of(jnp.where((behind >= 0) & (behind <= further), widths[None, :], np.inf), 1)

    def errors(self, gaps: Array) -> Array:
        """About r²/gap, and about r in a cluster, whose gap is as small as its residuals r."""
        r = jnp.maximum(self.residuals - 2 * self.rounding, 0)
        gaps = jnp.where(self.unresolved_cluster, 0, gaps)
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


def is_unsettled(s: Spectrum, errors: Array, rtol: Array) -> Array:
    """For each unwanted value, whether it is still too far from converged to stay unwanted."""
    return ~(errors <= jnp.maximum(rtol * abs(s.last), SETTLED * (s.last - s.values)) + s.rounding)


def is_outgrown(s: Spectrum, degree: Array, n: int, two_sided: bool) -> Array:
    """For each unwanted value, whether one above the last wanted would have grown past it by now.

    That is from its share of 1/√n in the random columns, at Chebyshev's rate for this ``degree``.
    """
    edge = s.values + 2 * s.residuals + s.rounding
    center = 0 if two_sided else (edge - s.norm) / 2
    x = jnp.maximum((s.last - center) / (edge - center), 1)
    growth = degree.astype(x.dtype) * jnp.log(x + jnp.sqrt(x * x - 1))
    return growth >= math.log(4 * n**0.5)


def may_mask(s: Spectrum, rtol: Array) -> Array:
    """For each value, whether it may be an unresolved cluster that hides a wanted value.

    Among w eigenvectors, one that is δ apart adds only δ/√w to the residual.
    """
    reach = MARGIN * (s.residuals + s.rounding) * jnp.sqrt(s.weights)
    return s.unresolved_cluster & (reach > jnp.maximum(s.last - s.values, 0) + s.allowance(rtol))


def is_clustered(s: Spectrum, gaps: Array, rtol: Array) -> Array:
    """For each value, whether it lies among so many others that its residual may never settle.

    Rounding keeps adding copies, which mix with those that have converged.
    """
    return s.unresolved_cluster | (gaps <= s.allowance(rtol) + 8 * s.rounding)


def is_unresolved(s: Spectrum, gaps: Array, block: int) -> Array:
    """For each value, whether its residual leaves room for one more value within its gap."""
    return s.residuals + s.rounding > LUCK ** (1 / block) * gaps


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


def spoils_copies(s: Spectrum, errors: Array, repeated: Array, rtol: Array) -> Array:
    """For each value, whether locking it now would spoil the missing copies of a ``repeated`` one.

    They are sought beside the locked vectors, and so inherit their absolute errors.
    """
    return s.wanted & (errors > min_of(jnp.where(repeated, s.allowance(rtol), np.inf)))


def has_moved(s: Spectrum, before: Array, clustered: Array, rtol: Array) -> Array:
    """For each wanted value, whether it has risen by more than half of what it may be off.

    In a cluster, a value with a large residual can creep a long way, so there far less counts.
    """
    allowed = s.allowance(rtol)
    slack = allowed / jnp.where(clustered & (s.residuals > allowed), 16, 2).astype(allowed.dtype)
    return s.wanted & (s.values > before + slack + 4 * s.rounding)


def has_sharpened(s: Spectrum, before: Array, rtol: Array) -> Array:
    """For each wanted unresolved cluster, whether a residual beyond the tolerance has halved.

    A large cluster has its value long before the others are damped enough to show what it masks.
    """
    noise = 3 * jnp.finfo(s.norm.dtype).eps ** 0.75 * s.norm  # as rounding leaves among copies
    was_large = before > s.allowance(rtol) + noise
    return s.wanted & s.unresolved_cluster & was_large & (s.residuals < before / 2)
