"""Divided differences of a function, as accurate at any gap as the function's own derivatives.

    f[x, y] = (f(x) − f(y)) / (x − y) = the mean of f′ between x and y

The quotient cancels where x and y are close, and Gauss's rule for the mean fails where they are far
apart, or a kink or a jump lies between. Close depends on f, so each pair tests the rule on itself.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..arithmetic.scaling import over_real, reciprocal_above, times_real

Function = Callable[[Array], Array]  # elementwise, of real numbers
_ROOTS, _WEIGHTS = np.polynomial.legendre.leggauss(4)
NODES, WEIGHTS = ((_ROOTS + 1) / 2).tolist(), (_WEIGHTS / 2).tolist()
# These extrapolate the cubic through the nodes to 0.
TO_THE_END = np.linalg.inv(np.vander(NODES))[-1].tolist()
VALUE_ROUNDING = 8  # in eps: of a function's value


class Points(NamedTuple):
    """Numbers, and the function's values there."""

    x: Array
    values: Array


class Differences(NamedTuple):
    """``f[x, y]`` for each row x and column y, and where it came from Gauss's rule."""

    first: Array
    by_rule: Array


def slope_of(f: Function) -> Function:
    return lambda x: jax.jvp(f, (x,), (jnp.ones_like(x),))[1]


def differences(f: Function, rows: Points, columns: Points, again: bool = False) -> Differences:
    """Say ``again`` if they will be differentiated, so that no slope that is unused can be NaN."""
    x, y = rows.x[:, None], columns.x[None, :]
    gaps, rises = x - y, rows.values[:, None] - columns.values[None, :]
    slopes = [slope_of(f)(x - t * gaps) for t in NODES]
    by_rule = _suits_rule(f, rows, columns, slopes, rises - times_real(_mean(slopes), gaps))
    if again:
        slopes = [slope_of(f)(y + jnp.where(by_rule, t * gaps, 0)) for t in NODES]
    quotient = over_real(rises, jnp.where(by_rule, 1, gaps))
    return Differences(jnp.where(by_rule, _mean(slopes), quotient), by_rule)


def second_differences(f: Function, points: Points, found: Differences) -> Array:
    """``f[x, x, y]``, from the `differences` of the ``points`` with themselves."""
    x, gaps = points.x[:, None], points.x[:, None] - points.x[None, :]
    curvatures = [(1 - t) * slope_of(slope_of(f))(x - t * gaps) for t in NODES]
    quotient = over_real(slope_of(f)(x) - found.first, jnp.where(found.by_rule, 1, gaps))
    return jnp.where(found.by_rule, _mean(curvatures), quotient)


def _mean(terms: list[Array], weights: list[float] = WEIGHTS) -> Array:
    return sum((w * x for w, x in zip(weights[1:], terms[1:], strict=True)), weights[0] * terms[0])


def _suits_rule(
    f: Function, rows: Points, columns: Points, slopes: list[Array], off: Array
) -> Array:
    """``off`` is how far the rule is from the rise in f. It serves if rounding explains that."""
    x, y, eps = rows.x[:, None], columns.x[None, :], jnp.finfo(rows.x.dtype).eps
    ends, off = (slope_of(f)(x), slope_of(f)(y)), abs(off)
    steepness = abs(slopes[0]) + abs(slopes[-1])
    sizes = abs(rows.values)[:, None] + abs(columns.values)[None, :]
    rounding = VALUE_ROUNDING * eps * (sizes + steepness * (abs(x) + abs(y)))
    # A kink can agree with the rule by symmetry, so a quotient that is accurate is preferred.
    agrees = (off <= rounding) & (rounding > 4 * eps ** (2 / 3) * steepness * abs(x - y))
    # Where the nodes foretell the slopes at both ends, f′ is smooth, and the rule is exact but for
    # a jump. Then f may have rounded at a larger size than its own, as exp(x) − 1 does near zero.
    misses = abs(_mean(slopes, TO_THE_END) - ends[0]) + abs(
        _mean(slopes[::-1], TO_THE_END) - ends[1]
    )
    curvature = abs(slopes[0] - slopes[-1]) * abs(reciprocal_above(x - y))
    largest = jnp.max(abs(columns.values)) + steepness + curvature
    smooth = (misses < eps**0.5 * steepness) & (off <= VALUE_ROUNDING * eps * largest)
    return lax.stop_gradient(agrees & jnp.isfinite(off) | smooth | (x == y))
