"""Bounds to plan with, and the sketch sizes that follow from them.

HMT is Halko, Martinsson and Tropp, SIAM Review 53 (2011), as in arXiv:0909.4061v2. TYUC is
Tropp, Yurtsever, Udell and Cevher, SIAM J. Matrix Anal. Appl. 38 (2017). Each bound holds for any
split of the spectrum into q leading values and a tail, and is taken at the best.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .. import _checks as check
from .._kernels.arithmetic.scaling import frobenius
from ._problem import METHODS, Bound, Problem, fraction, problem, scaled, with_spectrum_checked

# Where the order of a moment is tried, as parts of the way from 1 to the first that is infinite.
ORDERS = np.r_[0, np.geomspace(1e-5, 0.5, 64), 1 - np.geomspace(0.47, 1e-3, 48)]


class SketchSizes(NamedTuple):
    """Arguments for the algorithm. ``row_samples`` is ``None`` except for `sprqlp`."""

    oversample: int
    row_samples: int | None


def expected_error(
    method: str,
    singular_values: ArrayLike,
    shape: tuple[int, int],
    rank: int,
    *,
    oversample: int = 10,
    row_samples: int | None = None,
    power_iters: int = 0,
) -> Array:
    """A bound on the mean Frobenius error: HMT's Theorem 10.5, or TYUC's Theorem 4.3 for `sprqlp`.

    The bound is for the uncut factors, of ``rank + oversample`` columns: see `sketch_sizes`.
    It needs ``oversample ≥ 2`` and ``row_samples ≥ rank + oversample + 2``, and is Inf otherwise.
    ``power_iters`` above 0 needs ``method="rqlp"``.

    >>> sigma = 1 / jnp.arange(1.0, 101)
    >>> print(bounds.expected_error("rqlp", sigma, (100, 100), 10))
    0.42
    """
    x = problem(method, singular_values, shape, rank, oversample, row_samples, 0.5, power_iters)
    if not all(_hypotheses(x).values()):
        return with_spectrum_checked(jnp.full_like(x.next, jnp.inf), x, singular_values)
    q, tails = np.arange(x.l1 - 1), _tails(x.sigma, x.l1)
    square = _inflation(q, x.l1) * (_inflation(x.l1, x.l2) if x.two_sketches else 1)
    damped = _damped_tails(x.sigma, x.l1, x.power_iters)[0] if x.power_iters else tails
    least = jnp.min(jnp.hypot(tails, damped * np.sqrt(square - 1).astype(tails.dtype)))
    return with_spectrum_checked(least, x, singular_values)


def sketch_sizes(
    method: str, rank: int, factor: float, *, failure: float | None = None
) -> SketchSizes:
    """The smallest sketch whose uncut factors are within ``factor`` of the best error at ``rank``.

    That holds for the Frobenius error on any spectrum: in the mean, or with probability
    ``1 − failure`` if it is given. It is a bound for all ``rank + oversample`` columns, which
    ``f = method(key, a, rank + oversample, oversample=0)`` returns, and not for the call with
    ``rank``, whose cut can lose more.

    For a result of rank k with a bound, keep the first k triplets of that ``f.svd()``. Its error
    is at most ``√(1 + factor²)`` times the best, or ``1 + 2·factor`` times for `sprqlp`. Or call
    `jaxqlp.svd`.

    >>> bounds.sketch_sizes("rqlp", 10, 2.0)
    SketchSizes(oversample=5, row_samples=None)
    """
    check.choice("method", method, METHODS)
    k = check.count("rank", rank, 1)
    if failure is not None:
        fraction("failure", failure)
    if not factor > 1:
        raise ValueError(f"factor must be above 1, got {factor}.")

    def suffices(l1: Any, l2: Any = None) -> Any:
        """At worst the tail is so long and flat that no split is better than the one at k."""
        if failure is None:
            return _inflation(k, l1) * (1 if l2 is None else _inflation(l1, l2)) <= factor**2
        return _log_quantile(np, k, l1, l2, failure) <= 2 * math.log(factor)

    l1, l2 = _least(suffices, np.array([k + 2])), None
    if method == "sprqlp":  # more columns need fewer rows, up to a point
        l1 = np.unique(np.geomspace(l1[0], 4 * l1[0] + 16, 512).round().astype(np.int64))
        l2 = _least(lambda l2: suffices(l1, l2), l1 + 2)
    best = np.argmin(l1 if l2 is None else l1 + l2)
    if (l1 if l2 is None else l2)[best] >= check.MAX_SIZE:
        raise ValueError(
            f"the bounds give no sketch for factor {factor} at failure={failure}. "
            "Raise factor or failure, or leave failure out."
        )
    return SketchSizes(int(l1[best]) - k, None if l2 is None else int(l2[best]))


def _least(suffices: Callable[[np.ndarray], np.ndarray], low: np.ndarray) -> np.ndarray:
    """The least sizes from ``low`` on that do, by bisection; or the largest that there can be."""
    high = np.maximum(low, check.MAX_SIZE)
    while (low < high).any():
        enough = suffices(middle := (low + high) // 2) | (low == high)
        low, high = np.where(enough, low, middle + 1), np.where(enough, middle, high)
    return low


def sharp(x: Problem, *, spectral: bool) -> Bound:
    """The least of the bounds that apply. A Frobenius bound is also a spectral one."""
    if not all(_hypotheses(x).values()):
        return x.bound(jnp.full_like(x.next, jnp.inf), x.failure, _hypotheses(x))
    if x.power_iters:
        value = _least_with_iterations(x.sigma, x.failure, x.l1, x.power_iters, spectral)
    else:
        value = _least_bound(x.sigma, x.failure, x.l1, x.l2 if x.two_sketches else None, spectral)
    return x.bound(value, x.failure, _hypotheses(x))


@functools.partial(jax.jit, static_argnums=(2, 3, 4))
def _least_bound(sigma: Array, failure: Array, l1: int, l2: int | None, spectral: bool) -> Array:
    q, tails = np.arange(l1 - 1), _tails(sigma, l1)
    log_square = _log_quantile(jnp, q, l1, l2, failure)
    if spectral and l2 is None:
        values = [jnp.hypot(sigma[: len(q)], scaled(tails, _excess(log_square)))]
    else:
        values = [scaled(tails, jnp.exp(log_square / 2))]
    if l2 is None and l1 >= 6:
        allowed = slice(2, l1 - 3)  # q ≥ 2, and four more columns
        parts = q[allowed], l1 - q[allowed], tails[allowed], sigma[allowed]
        values += [_deviation(*parts, failure, norm) for norm in {False, spectral}]
    return jnp.min(jnp.concatenate(values))


@functools.partial(jax.jit, static_argnums=(2, 3, 4))
def _least_with_iterations(sigma: Array, failure: Array, l: int, p: int, spectral: bool) -> Array:
    """docs/bounds.md has the proofs."""
    q, (damped, spread) = np.arange(l - 1), _damped_tails(sigma, l, p)
    excess, following = _excess(_log_quantile(jnp, q, l, None, failure)), sigma[: l - 1]
    if not spectral:
        return jnp.min(jnp.hypot(_tails(sigma, l), scaled(damped, excess)))
    # Also the root of a bound for the values σ^(2p+1), which is found in units of the next one.
    powered = jnp.hypot(1, spread * excess)
    if l >= 6:
        allowed, ones = slice(2, l - 3), jnp.ones_like(spread)
        parts = q[allowed], l - q[allowed], spread[allowed], ones[allowed]
        powered = powered.at[allowed].min(_deviation(*parts, failure, True))
    rooted = scaled(following, powered ** (1 / (2 * p + 1)))
    return jnp.min(jnp.minimum(rooted, jnp.hypot(following, scaled(damped, excess))))


def _excess(log_square: Array) -> Array:
    """√(e^x − 1), with no overflow on the way."""
    return jnp.exp(log_square / 2) * jnp.sqrt(-jnp.expm1(-log_square))


@functools.partial(jax.jit, static_argnums=(1, 2))
def _damped_tails(sigma: Array, l: int, p: int) -> tuple[Array, Array]:
    """At each q up to l − 2, the norms of σᵢ(σᵢ/σ_q)^(2p) and of (σᵢ/σ_{q+1})^(2p+1), for i > q."""

    def ratio(low: Array, high: Array) -> Array:
        return low / jnp.where(high > 0, high, 1)

    def longer(spread: Array, fall: Array) -> tuple[Array, Array]:
        return (jnp.hypot(1, fall ** (2 * p + 1) * spread),) * 2

    falls = ratio(sigma[1:l], sigma[: l - 1])
    last = frobenius(ratio(sigma[l - 1 :], sigma[l - 1]) ** (2 * p + 1))
    spread = jax.lax.scan(longer, last, falls, reverse=True)[1]
    before = jnp.pad(falls[:-1], (1, 0), constant_values=1)
    return sigma[: l - 1] * spread * before ** (2 * p), spread


@functools.partial(jax.jit, static_argnums=1)
def _tails(sigma: Array, l: int) -> Array:
    """The least Frobenius error at each rank q up to l − 2."""
    head, rest = sigma[: l - 1], frobenius(sigma[l - 1 :])
    return jax.lax.scan(lambda tail, s: (jnp.hypot(tail, s),) * 2, rest, head, reverse=True)[1]


def _log_quantile(xp: Any, q: Any, l1: Any, l2: Any, failure: Any) -> Any:
    """Of the squared error over the squared tail: Markov's inequality for the best moment.

    docs/bounds.md has the proof. ``l2`` is None where there is no second sketch.
    """
    from scipy.special import gammaln

    l1_for_q = np.where(q == 0, 2.0**40, l1)  # with no head, all moments of the first sketch are 1
    sketches = [(q, l1_for_q)] + [(l1, l2)] * (l2 is not None)
    halves = [
        (np.reshape(b - a + 1, (-1, 1)) / 2, np.reshape(b + 1, (-1, 1)) / 2) for a, b in sketches
    ]
    r = 1 + (functools.reduce(np.minimum, (a for a, _ in halves)) - 1) * ORDERS
    moment = sum((gammaln(a - r) - gammaln(b - r)) + (gammaln(b) - gammaln(a)) for a, b in halves)
    moment, r = (xp.asarray(x, xp.result_type(failure)) for x in (np.maximum(moment, 0), r))
    return xp.min((moment - xp.log(failure)) / r, axis=1)


def _hypotheses(x: Problem) -> dict[str, bool]:
    rows = {"row_samples >= rank + oversample + 2": x.l2 >= x.l1 + 2} if x.two_sketches else {}
    return {"oversample >= 2": x.p >= 2} | rows


def _inflation(short: Any, long: Any) -> Any:
    """What one Gaussian sketch multiplies the mean squared error by."""
    return 1 + short / np.maximum(long - short - 1, 1)


def _deviation(k: Any, p: Any, tail: Array, next_: Array, failure: Array, spectral: bool) -> Array:
    """HMT's Theorem 10.7 or 10.8, with the failure probability best shared between t and u."""
    share = np.linspace(0.05, 0.95, 19, dtype=failure.dtype)[None, :]
    k, p, tail, next_ = (jnp.asarray(x, failure.dtype)[:, None] for x in (k, p, tail, next_))
    t = jnp.exp((np.log(5 / share) - jnp.log(failure)) / p)
    u = jnp.sqrt(2 * (np.log((1 if spectral else 2) / (1 - share)) - jnp.log(failure)))
    first, second = 1 + t * (12 * k / p) ** 0.5, t * math.e * (k + p) ** 0.5 / (p + 1)
    main = scaled(next_, first) + scaled(tail, second) if spectral else scaled(tail, first)
    return jnp.min(main + scaled(next_, u * second), axis=1)
