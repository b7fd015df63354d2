"""The checked arguments that all bounds share, and the type that they return."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .. import _checks as check
from .._kernels.arithmetic.scaling import frobenius

METHODS = ("rqlp", "sprqlp", "sorqlp")


class Bound(NamedTuple):
    """A bound, and a lower limit on the probability that it holds.

    Attributes:
        value: The bound. It is Inf where it overflows.
        probability: 0 if the theorem promises nothing, or if a hypothesis is unmet. A `Study` of
            another sketch keeps the Gaussian's, to put it to the test.
        log_value: The natural logarithm of ``abs(value)``, which does not overflow.
        hypotheses: Whether each hypothesis is met, by name.
    """

    value: Array
    probability: Array
    log_value: Array
    hypotheses: dict[str, Array]

    @property
    def unmet(self) -> tuple[str, ...]:
        """The names of the hypotheses that fail. Not for use under tracing."""
        return unmet(self.hypotheses)


def unmet(hypotheses: Mapping[str, Array]) -> tuple[str, ...]:
    return tuple(name for name, met in hypotheses.items() if not np.all(met))


class Problem(NamedTuple):
    two_sketches: bool  # Algorithm 3; Algorithms 2 and 4 share their bounds
    sigma: Array  # decreasing, with a zero appended
    m: int
    n: int
    k: int
    l1: int
    l2: int
    failure: Array
    power_iters: int = 0

    @property
    def p(self) -> int:
        return self.l1 - self.k

    @property
    def next(self) -> Array:
        """σ_{k+1}."""
        return self.sigma[self.k]

    @property
    def tail(self) -> Array:
        """The least Frobenius error at rank k."""
        return frobenius(self.sigma[self.k :])

    def chance(self, failure: Any, hypotheses: Mapping[str, Any]) -> tuple[Array, dict[str, Array]]:
        """``1 − failure``, or 0 if that is negative or a hypothesis fails; and the hypotheses."""
        met = {name: jnp.asarray(flag) for name, flag in hypotheses.items()}
        valid = jnp.isfinite(self.sigma) & (self.sigma >= 0)
        met["finite, non-negative singular values"] = jnp.all(valid)
        probability = jnp.maximum(1 - jnp.asarray(failure, self.sigma.dtype), 0)
        return jnp.where(jnp.all(jnp.array(list(met.values()))), probability, 0), met

    def bound(
        self, value: Array, failure: Any, hypotheses: Mapping[str, Any], log_factor: float = 0.0
    ) -> Bound:
        """The bound ``value · exp(log_factor)``."""
        log_value = jnp.where(value == 0, -jnp.inf, jnp.log(abs(value)) + log_factor)
        probability, met = self.chance(failure, hypotheses)
        return Bound(jnp.exp(log_value) if log_factor else value, probability, log_value, met)


def problem(
    method: str,
    singular_values: ArrayLike,
    shape: tuple[int, int],
    rank: int,
    oversample: int,
    row_samples: int | None,
    failure: ArrayLike,
    power_iters: int = 0,
) -> Problem:
    m, n, k, l1, l2 = sketch_of(method, shape, rank, oversample, row_samples)
    sigma = check.array(singular_values, "singular_values")
    _check_count(sigma, m, n)
    sigma = jnp.pad(jnp.sort(sigma, descending=True), (0, 1))
    chance = jnp.asarray(fraction("failure", failure), sigma.dtype)
    steps = iterations(method, power_iters)
    return Problem(method == "sprqlp", sigma, m, n, k, l1, l2, chance, steps)


def iterations(method: str, power_iters: Any) -> int:
    if (count := check.count("power_iters", power_iters)) and method != "rqlp":
        raise ValueError(
            f"power_iters needs method='rqlp', since {method!r} reads the matrix only once."
        )
    return count


def scaled(size: Array, factor: Array) -> Array:
    """``size · factor``, which is zero for a size of zero even if the factor has overflowed."""
    return size * jnp.where(size == 0, 0, factor)


def sketch_of(
    method: str, shape: Any, rank: int, oversample: int, row_samples: int | None
) -> tuple[int, int, int, int, int]:
    """m, n, k, l₁ and l₂."""
    if check.choice("method", method, METHODS) != "sprqlp" and row_samples is not None:
        raise ValueError(f"row_samples belongs to 'sprqlp', not {method!r}.")
    m, n = check.shape(shape)
    k = check.rank(rank, (m, n))
    l1 = check.column_samples((m, n), k, oversample)
    return m, n, k, l1, check.row_samples(m, l1, row_samples)


def known_spectrum(singular_values: Any, shape: tuple[int, int]) -> np.ndarray:
    """Values that are not traced, checked, in decreasing order and double precision."""
    sigma = np.asarray(singular_values)
    _check_count(sigma, *shape)
    sigma = sigma.astype(float)
    if (bad := np.flatnonzero(~(np.isfinite(sigma) & (sigma >= 0)))).size:
        raise ValueError(
            f"singular_values must be finite and not negative, but the one at {bad[0]} is "
            f"{sigma[bad[0]]}. For eigenvalues, pass their absolute values."
        )
    return np.sort(sigma)[::-1]


def with_spectrum_checked(value: Array, x: Problem, singular_values: Any) -> Array:
    """For a result that has no hypotheses to report: bad values raise, or if traced give NaN."""
    if not any(map(check.is_traced, jax.tree.leaves(singular_values))):
        known_spectrum(singular_values, (x.m, x.n))
    return jnp.where(jnp.all(jnp.isfinite(x.sigma) & (x.sigma >= 0)), value, jnp.nan)


def _check_count(sigma: Any, m: int, n: int) -> None:
    if sigma.shape != (min(m, n),) or jnp.iscomplexobj(sigma):
        raise ValueError(
            f"singular_values must be all {min(m, n)} real values of a {m}×{n} matrix, got shape "
            f"{sigma.shape} and dtype {sigma.dtype}. "
            "Pad with zeros if the rest are zero; use jax.vmap for several."
        )


def fraction(name: str, value: Any) -> Any:
    if np.ndim(value) or not (check.is_traced(value) or 0 < value < 1):
        raise ValueError(f"{name} must be one number strictly between 0 and 1, got {value}.")
    return value
