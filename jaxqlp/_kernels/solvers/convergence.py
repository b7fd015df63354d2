"""When to stop: how far computed values are from the true ones, and which may have more copies.

Values here are scores, of which the highest are wanted.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..arithmetic.indexing import entries_of
from ..arithmetic.reductions import max_of, min_of

SAFETY = 4  # gaps are known only from computed values, which understate those beyond the rank
ALLOWANCE = 2  # in eps of the norm: allowed on top of a tolerance that is at least as large
COPY = 64  # in eps of a value: how far rounding parts its copies
STILL = 1 / 16  # of the tolerance: how far a value that has settled may rise between two checks
REACH = 7 / 8  # of the tolerance: a value that is missing this near the last wanted does no harm


class Spectrum(NamedTuple):
    """Ritz values in descending order, of which the first ``k`` are wanted."""

    values: Array
    signed: Array  # the eigenvalues that these are the scores of
    residuals: Array
    cosines: Array  # between the residuals of the leading values
    unlocked: Array  # the share of each vector that the present search has found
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
        return ALLOWANCE * jnp.finfo(self.norm.dtype).eps * self.norm

    def at(self, index: Array | np.ndarray) -> Array:
        """The values at ``index``, or the last that exists."""
        return entries_of(self.values, jnp.minimum(index, self.size - 1), distinct=False)

    @property
    def wanted(self) -> Array:
        return self.places < self.k

    def allowance(self, rtol: Array) -> Array:
        """The absolute error that each value may have."""
        return rtol * abs(self.values) + self.rounding

    def cut(self, rtol: Array) -> Array:
        """The point above which a missing value would make the result wrong."""
        return self.last + REACH * rtol * abs(self.last) + 4 * self.rounding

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
        return jnp.where(r > 0, SAFETY * r * r / (gaps + r), 0)


def relative_errors(
    errors: Array, values: Array, norm: Array, k: Array | int, rtol: Array
) -> Array:
    """The first ``k`` errors, less what rounding is allowed, over their values; then zeros."""
    excess = errors - jnp.minimum(norm * (ALLOWANCE * jnp.finfo(errors.dtype).eps), rtol * norm)
    counts = (np.arange(len(values), dtype=np.int32) < k) & ~(excess <= 0)
    return jnp.where(counts, excess / abs(values), 0)


def relative_error(errors: Array, values: Array, norm: Array, k: Array | int, rtol: Array) -> Array:
    """The largest of them."""
    return max_of(relative_errors(errors, values, norm, k, rtol))


def is_crowded(s: Spectrum, gaps: Array, rtol: Array) -> Array:
    """For each value, whether it lies at the cut, with a whole block of others like it."""
    return (s.values <= s.cut(rtol)) & (gaps <= s.allowance(rtol) + 8 * s.rounding)


def capped_at_the_cut(
    s: Spectrum, errors: Array, crowded: Array, before: Array, rtol: Array
) -> Array:
    """The ``errors``, if it is known that nothing lies past the cut.

    Where values crowd there, residuals never settle: rounding keeps adding copies, which mix with
    those that have converged. A value that has risen since ``before`` may be just passing through.
    """
    still = s.values <= before + STILL * s.allowance(rtol) + 2 * s.rounding
    return jnp.where(crowded & still, jnp.minimum(errors, REACH * rtol * abs(s.values)), errors)


def may_overtake(s: Spectrum, errors: Array, rtol: Array, two_sided: bool) -> Array:
    """For the next value of this search at each end, whether its error could take it past the cut.

    Such a value is not missing, but only late.
    """
    unwanted = ~s.wanted & (s.unlocked > 1 / 2)
    far = (s.signed < 0) & two_sided
    ahead = (s.places[None, :] < s.places[:, None]) & (far[None, :] == far[:, None])
    is_next = unwanted & (max_of((ahead & unwanted[None, :]).astype(errors.dtype), 1) == 0)
    return is_next & (s.values + jnp.minimum(errors, 2 * s.residuals) > s.cut(rtol))


def has_all_copies(s: Spectrum, seeds: Array, rtol: Array) -> Array:
    """For each value, whether it has ``seeds`` copies, and more would change the result."""
    eps, size = jnp.finfo(s.values.dtype).eps, abs(s.values)
    seeds = jnp.minimum(seeds, s.k)
    last_copy = s.at(jnp.minimum(s.places + seeds - 1, s.k - 1))
    window = (rtol / 2 + COPY * eps) * size
    matters = s.values - s.last > rtol * size / 2 + 2 * s.rounding
    copies = s.values - last_copy <= window + 2 * s.rounding
    return (s.places + seeds < s.k) & copies & matters


def spoils_copies(s: Spectrum, errors: Array, repeated: Array, rtol: Array) -> Array:
    """For each value, whether locking it now would spoil the missing copies of a ``repeated`` one.

    They are sought beside the locked vectors, and so inherit their absolute errors.
    """
    return s.wanted & (errors > min_of(jnp.where(repeated, s.allowance(rtol), np.inf)))
