"""The chance that block Lanczos has missed an eigenvalue, which no residual would show.

Let u be an eigenvector of value λ that the basis does not hold, and g its part in the b random
columns. The recurrence ties g to u's part z in the next block, by g = z F(λ), where

    |det F(λ)| = Π |det β| / Π |λ − θ|

The β normalize the blocks so far, and the θ are the Ritz values, with those that restarts have
dropped. As ‖z‖ ≤ 1, g lies in an ellipsoid of that volume. Its entries are about normal with
variance 1/n, which gives the chance of that. The chance falls as fast as the iteration would bring
u out, and stays high while b close values fill the block and hide one more.

Only a λ above the last wanted value matters. There the chance peaks at the wanted values, where a
pole counts only down to its residual, since u could not have more than all of that Ritz vector.

This takes the ellipsoid as given, which it is while u is too faint to shape it. A vector that
does shape it shows in the residuals instead: see `convergence.py`.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..arithmetic.indexing import diagonal_of
from ..arithmetic.reductions import min_of, sum_of
from ..lapack import raw_cholesky
from ..tracing.control import known_like
from .convergence import Spectrum

LUCK = 1e-6  # the largest chance that is accepted


class Ends(NamedTuple):
    """Where a wanted value can lie."""

    signs: tuple[int, ...]
    squared: bool = False  # The iteration is on AᴴA, so its factors are (λ − σ)(λ + σ).

    def seen_from_each(self, values: Array) -> Array:
        return np.array(self.signs, values.dtype)[:, None] * values[None, :]


class Dropped(NamedTuple):
    """The Ritz values that restarts have dropped. Those of the same place in T are pooled.

    Their geometric mean distance from one point bounds that from any point further out.
    """

    counts: Array  # (capacity,)
    distances: Array  # (ends, capacity)
    point: Array

    @classmethod
    def none(cls, like: Array, ends: Ends, capacity: int) -> "Dropped":
        shapes = (capacity,), (len(ends.signs), capacity), ()
        return cls(*(known_like(like, np.zeros(shape, like.dtype)) for shape in shapes))

    def with_more(self, ends: Ends, values: Array, counts: Array, point: Array) -> "Dropped":
        old, new = self.distances + (point - self.point), point - ends.seen_from_each(values)
        total = self.counts + counts
        share = counts / jnp.maximum(total, jnp.finfo(total.dtype).tiny)
        mean = _log(old) + share[None, :] * (_log(new) - _log(old))
        return Dropped(total, jnp.exp(mean), point)


def log_density(n: int, block: int) -> float:
    """The logarithm of the chance that g lies in a small ellipsoid, over its determinant."""
    return block / 2 * math.log(n / 2) - math.lgamma(block / 2 + 1)


def excess_chance(
    s: Spectrum, ends: Ends, dropped: Dropped, log_volume: Array, points: Array, n: int
) -> Array:
    """At each of the ``points``, the logarithm of the chance over `LUCK`.

    ``log_volume`` is the logarithm of the numerator above, with `log_density`.
    """
    # Rounding parts exact copies by about this much, but by more in the values as computed.
    least = s.rounding / (2 * n**0.5)
    poles = jnp.maximum(jnp.where(s.wanted, _own_residuals(s) - s.rounding, 0), least)[
        None, None, :
    ]
    points = points[None, :, None]
    present = abs(points - ends.seen_from_each(s.signed)[:, None, :]) - s.rounding
    past = dropped.distances[:, None, :] + (points - dropped.point)
    logs = s.unlocked[None, None, :] * _log(jnp.maximum(present, poles))
    logs = sum_of(logs + dropped.counts[None, None, :] * _log(past), 2)
    return log_volume - math.log(LUCK) - (sum_of if ends.squared else min_of)(logs, 0)


def margin_in_a_crowd(s: Spectrum, cut: Array, block: int) -> Array:
    """What to add to that logarithm where a whole block of values lies at the cut.

    A missing vector that comes out there does so from below, behind those values and unwatched. Its
    error falls as the square of the growth, which the other b − 1 axes count too soon.
    """
    distance = jnp.maximum(s.last - s.at(s.size - 1), cut - s.last)
    return (block - 1) / 2 * (_log(distance) - _log(cut - s.last))


def _own_residuals(s: Spectrum) -> Array:
    """Each less its part along those of its near neighbours above. A direction must count once."""
    width = len(s.cosines)
    values, residuals = s.values[:width], s.residuals[:width]
    is_break = values[:-1] - values[1:] > 2 * (residuals[:-1] + residuals[1:] + s.rounding)
    runs = jnp.pad(jnp.cumsum(is_break), (1, 0))
    # The shift keeps the factorization from failing. Sines that it could account for are zero.
    shift = 4 * width * float(jnp.finfo(values.dtype).eps)
    cosines = jnp.where(runs[:, None] == runs[None, :], s.cosines, 0)
    sines = diagonal_of(raw_cholesky(jnp.where(np.eye(width, dtype=bool), 1 + shift, cosines))).real
    return jnp.pad(jnp.where(sines > shift**0.25, sines * residuals, 0), (0, len(s.values) - width))


def _log(distance: Array) -> Array:
    """The matrix is scaled so that a distance below eps³ is that of a zero matrix."""
    return jnp.log(jnp.maximum(abs(distance), jnp.finfo(distance.dtype).eps ** 3))
