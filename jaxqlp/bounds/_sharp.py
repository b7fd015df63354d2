"""Bounds to plan with, and the sketch sizes that follow from them.

HMT is Halko, Martinsson and Tropp, SIAM Review 53 (2011), as in arXiv:0909.4061v2. TYUC is
Tropp, Yurtsever, Udell and Cevher, SIAM J. Matrix Anal. Appl. 38 (2017).
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .. import _checks as check
from ._problem import METHODS, Bound, Problem, fraction, problem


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
) -> Array:
    """A bound on the mean Frobenius error: HMT's Theorem 10.5, or TYUC's Theorem 4.3 for `sprqlp`.

    The bound is for the uncut factors, of ``rank + oversample`` columns: see `sketch_sizes`.
    It needs ``oversample ≥ 2`` and ``row_samples ≥ rank + oversample + 2``, and is Inf otherwise.
    """
    x = problem(method, singular_values, shape, rank, oversample, row_samples, 0.5)
    return jnp.where(all(_hypotheses(x).values()), _mean_factor(x) * x.tail, jnp.inf)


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
    """
    check.choice("method", method, METHODS)
    k = check.count("rank", rank, 1)
    markov = 1.0 if failure is None else fraction("failure", failure)
    if not factor > 1:
        raise ValueError(f"factor must be above 1, got {factor}.")
    room = factor**2 * markov
    p = np.unique(np.r_[2:4096, np.geomspace(4096, 1e8, 4096)].astype(np.int64))
    if method == "sprqlp":
        spare = room / _inflation(k, k + p) - 1
        if (spare > 0).any():
            l1, spare = k + p[spare > 0], spare[spare > 0]
            l2 = l1 + 1 + np.maximum(np.ceil(l1 / spare), 1)
            best = np.argmin(l1 + l2)
            return SketchSizes(int(l1[best]) - k, int(l2[best]))
    else:
        enough = _inflation(k, k + p) <= room
        if failure is not None and k >= 2:  # at worst the whole tail is σ_{k+1}
            enough |= (p >= 4) & (_deviation(np, k, p[:, None], 1.0, 1.0, failure, False) <= factor)
        if enough.any():
            return SketchSizes(int(p[enough][0]), None)
    raise ValueError(
        f"the bounds give no sketch for factor {factor} at failure={failure}. "
        "Raise factor or failure, or leave failure out."
    )


def sharp(x: Problem, *, spectral: bool) -> Bound:
    """The least of the bounds that apply. A Frobenius bound is also a spectral one."""
    value = _mean_factor(x) * x.tail / jnp.sqrt(x.failure)  # Markov's inequality for the square
    if not x.two_sketches and x.p >= 4 and x.k >= 2:
        for norm in {False, spectral}:
            value = jnp.minimum(value, _deviation(jnp, x.k, x.p, x.tail, x.next, x.failure, norm))
    return x.bound(
        jnp.where(all(_hypotheses(x).values()), value, jnp.inf), x.failure, _hypotheses(x)
    )


def _hypotheses(x: Problem) -> dict[str, bool]:
    rows = {"row_samples >= rank + oversample + 2": x.l2 >= x.l1 + 2} if x.two_sketches else {}
    return {"oversample >= 2": x.p >= 2} | rows


def _inflation(short: Any, long: Any) -> Any:
    """What one Gaussian sketch multiplies the mean squared error by."""
    return 1 + short / np.maximum(long - short - 1, 1)


def _mean_factor(x: Problem) -> float:
    return math.sqrt(_inflation(x.k, x.l1) * (_inflation(x.l1, x.l2) if x.two_sketches else 1))


def _deviation(xp: Any, k: int, p: Any, tail: Any, next_: Any, failure: Any, spectral: bool) -> Any:
    """HMT's Theorem 10.7 or 10.8, with the failure probability best shared between t and u."""
    share = xp.asarray(np.linspace(0.05, 0.95, 19), xp.result_type(failure))
    t = (5 / (share * failure)) ** (1 / p)
    u = xp.sqrt(2 * xp.log((1 if spectral else 2) / ((1 - share) * failure)))
    first, second = 1 + t * (12 * k / p) ** 0.5, t * math.e * (k + p) ** 0.5 / (p + 1)
    main = first * next_ + second * tail if spectral else first * tail
    return xp.min(main + u * second * next_, axis=-1)
