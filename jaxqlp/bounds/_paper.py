"""Section 4 of Ren and Bai: the constants, and the bounds on errors and singular values.

c₁ underflows at usable sizes, so whatever holds it is kept as a logarithm.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ._problem import Bound, Problem, problem, scaled

A2 = 1.0  # the paper leaves a₂ free
MU = (4 / math.sqrt(2 * math.pi)) ** (1 / 3)
A1 = 6 * MU * math.sqrt(A2 + 4)


class Constants(NamedTuple):
    """The paper's constants, with a₂ = 1.

    c₁ and c₂ depend on a Gaussian matrix's shape. Each is a pair here: for the ``l₁ × k`` matrix
    of the column sketch, and for the ``l₂ × l₁`` matrix of Algorithm 3's row sketch.

    Attributes:
        c_delta: C_Δ, with Δ = ``failure``.
        log_c: The logarithm of 𝒞, which is zero itself for Algorithms 2 and 4.
        rho: ρ for j = 1, …, rank.
    """

    mu: float
    a1: float
    a2: float
    log_c1: tuple[float, float]
    c2: tuple[float, float]
    c_delta: Array
    log_c: Array
    rho: Array

    @property
    def c1(self) -> Any:
        return np.exp(self.log_c1)

    @property
    def c(self) -> Array:
        return jnp.exp(self.log_c)


def constants(
    method: str,
    singular_values: ArrayLike,
    shape: tuple[int, int],
    rank: int,
    *,
    oversample: int = 10,
    row_samples: int | None = None,
    failure: ArrayLike = 0.01,
) -> Constants:
    """The constants of the paper's theorems. The arguments are those of `frobenius_error`.

    >>> sigma = 1 / jnp.arange(1.0, 101)
    >>> print(bounds.constants("rqlp", sigma, (100, 100), 10).c)
    0.0
    """
    x = problem(method, singular_values, shape, rank, oversample, row_samples, failure)
    log_c1 = _log_c1(x.l1, x.k), _log_c1(x.l2, x.l1)
    return Constants(MU, A1, A2, log_c1, (_c2(x.l1), _c2(x.l2)), _c_delta(x), log_c(x), rho(x))


def singular_values_upper(
    method: str,
    singular_values: ArrayLike,
    shape: tuple[int, int],
    rank: int,
    *,
    oversample: int = 10,
    row_samples: int | None = None,
    failure: ArrayLike = 0.01,
) -> Bound:
    """``σ_j(L) ≤ σ_j(A) + 𝒞`` for j = 1, …, rank. For Algorithms 2 and 4 it always holds.

    >>> sigma = 1 / jnp.arange(1.0, 101)
    >>> print(bounds.singular_values_upper("rqlp", sigma, (100, 100), 10).value[:2])
    [1.  0.5]
    """
    x = problem(method, singular_values, shape, rank, oversample, row_samples, failure)
    bound = x.bound(x.sigma[: x.k] + jnp.exp(log_c(x)), *c_conditions(x))
    return bound._replace(log_value=jnp.logaddexp(jnp.log(x.sigma[: x.k]), log_c(x)))


def singular_values_lower(
    method: str,
    singular_values: ArrayLike,
    shape: tuple[int, int],
    rank: int,
    *,
    oversample: int = 10,
    row_samples: int | None = None,
    failure: ArrayLike = 0.01,
) -> Bound:
    """``σ_j(L) ≥ σ_j(A)/ρ − 𝒞`` for j = 1, …, rank. A negative value says nothing.

    >>> sigma = 1 / jnp.arange(1.0, 101)
    >>> print(bounds.singular_values_lower("rqlp", sigma, (100, 100), 10).value[:2])
    [0.34 0.09]
    """
    x = problem(method, singular_values, shape, rank, oversample, row_samples, failure)
    lost, hypotheses = c_conditions(x)
    bound = x.bound(x.sigma[: x.k] / rho(x) - jnp.exp(log_c(x)), lost + x.failure, hypotheses)
    return bound._replace(log_value=jnp.where(jnp.isinf(bound.value), log_c(x), bound.log_value))


def spectral(x: Problem) -> Bound:
    """The spectral bound of the theorem on the matrix error, for either algorithm."""
    log_rows, lost, hypotheses = _row_sketch(x)
    log_factor = _log_columns(x) + log_rows
    return x.bound(x.next, lost + _lost(x.n, x.l1), _column_hypothesis(x) | hypotheses, log_factor)


def by_gu(x: Problem, floor: Array, *, theorem: bool) -> Bound:
    """The Frobenius bound (``floor`` is the tail), or the remark's spectral one (σ_{k+1})."""
    log_rows, lost, hypotheses = _row_sketch(x)
    excess = math.sqrt(x.k) * scaled(x.next, 1 / jnp.hypot(1 / _c_delta(x), _ratios(x)[0]))
    hypotheses |= _column_hypothesis(x) if theorem else {}
    return x.bound(jnp.hypot(excess, floor), lost + x.failure, hypotheses, log_rows)


def rho(x: Problem) -> Array:
    return jnp.hypot(1, scaled(_ratios(x), _c_delta(x)))


def _ratios(x: Problem) -> Array:
    return x.next / jnp.where(x.next == 0, 1, x.sigma[: x.k])


def log_c(x: Problem) -> Array:
    if not x.two_sketches:
        return jnp.full_like(x.next, -jnp.inf)
    return jnp.where(x.next == 0, -jnp.inf, jnp.log(x.next) + _log_columns(x) + _log_rows(x))


def c_conditions(x: Problem) -> tuple[float, dict[str, bool]]:
    """The failure probability and the hypotheses that come with 𝒞."""
    if not x.two_sketches:
        return 0.0, {}
    _, lost, hypotheses = _row_sketch(x)
    return lost + _lost(x.n, x.l1), _column_hypothesis(x) | hypotheses


def _log_c1(rows: int, columns: int) -> float:
    if rows == columns:
        return -math.inf
    c3 = 4 * math.sqrt(2 / math.pi) * (2 * MU**9 / A1**3 + math.sqrt(math.pi))
    b = min(1 / 4, math.sqrt(27 / 2**13) / (5 * A1 * MU**3))
    first = math.log(b / (math.e**2 * c3))
    return first + (first - math.log(3 * A1)) / (rows / columns - 1)


def _c2(rows: int) -> float:
    return min(1, 27 / 2**11 / (2 * MU**6), A2) - math.log(3) / rows


def _c_delta(x: Problem) -> Array:
    odds = math.log(2) - jnp.log(x.failure)
    spread = math.sqrt(x.n - x.k) + math.sqrt(x.l1) + jnp.sqrt(2 * odds)
    return math.e * math.sqrt(x.l1) / (x.p + 1) * jnp.exp(odds / (x.p + 1)) * spread


def _lost(long: int, short: int) -> float:
    return math.exp(-A2 * long) + math.exp(-_c2(short) * short)


def _log_columns(x: Problem) -> float:
    """2 √(a₁² n / (c₁² l₁) + 1)"""
    inner = math.log(A1**2 * x.n / x.l1) - 2 * _log_c1(x.l1, x.k)
    return math.log(2) + float(np.logaddexp(inner, 0)) / 2


def _log_rows(x: Problem) -> float:
    """a₁ √m / (c₁ √l₂)"""
    return math.log(A1 * math.sqrt(x.m / x.l2)) - _log_c1(x.l2, x.l1)


def _row_sketch(x: Problem) -> tuple[float, float, dict[str, bool]]:
    """What Algorithm 3's second sketch costs: a log factor, a failure probability, a hypothesis."""
    if not x.two_sketches:
        return 0.0, 0.0, {}
    hypothesis = {"l2 > (1 + 1/ln l1) l1": _long_enough(x.l2, x.l1)}
    return float(np.logaddexp(_log_rows(x), 0)), _lost(x.m, x.l2), hypothesis


def _column_hypothesis(x: Problem) -> dict[str, bool]:
    return {"l1 > (1 + 1/ln k) k": _long_enough(x.l1, x.k)}


def _long_enough(rows: int, columns: int) -> bool:
    return (rows - columns) * math.log(columns) > columns
