"""The bounds on ``‖A − QLPᴴ‖``, by source."""

from jax.typing import ArrayLike

from .. import _checks as check
from ._paper import by_gu, spectral
from ._problem import Bound, Problem, problem
from ._sharp import sharp

SPECTRAL_SOURCES = "paper", "remark", "sharp"


def frobenius_error(
    method: str,
    singular_values: ArrayLike,
    shape: tuple[int, int],
    rank: int,
    *,
    oversample: int = 10,
    row_samples: int | None = None,
    failure: ArrayLike = 0.01,
    source: str = "paper",
    power_iters: int = 0,
) -> Bound:
    """A bound on the absolute error ``‖A − QLPᴴ‖_F`` of the rank ``rank + oversample`` factors.

    Those are the uncut factors. `sketch_sizes` says how to get a bounded result of rank k.

    Args:
        method: ``"sprqlp"``, or ``"sorqlp"`` or ``"rqlp"``, which share their bounds.
        singular_values: All ``min(m, n)`` of A's. May be traced.
        shape: ``(m, n)``.
        rank: k. It, ``oversample`` and ``row_samples`` are as in the algorithm's call.
        failure: The failure probability to aim for, the paper's Δ.
        source: ``"paper"`` for Ren and Bai's theorem, which may promise nothing: look at the
            result's ``probability``. ``"sharp"`` for a bound to plan with.
        power_iters: As in `rqlp`. Above 0 it needs that method, and ``source="sharp"``.

    >>> sigma = 1 / jnp.arange(1.0, 101)
    >>> print(bounds.frobenius_error("rqlp", sigma, (100, 100), 10, source="sharp").value)
    0.77
    """
    x = problem(method, singular_values, shape, rank, oversample, row_samples, failure, power_iters)
    if _source(x, source, ("paper", "sharp")) == "sharp":
        return sharp(x, spectral=False)
    return by_gu(x, x.tail, theorem=True)


def spectral_error(
    method: str,
    singular_values: ArrayLike,
    shape: tuple[int, int],
    rank: int,
    *,
    oversample: int = 10,
    row_samples: int | None = None,
    failure: ArrayLike = 0.01,
    source: str = "paper",
    power_iters: int = 0,
) -> Bound:
    """A bound on ``‖A − QLPᴴ‖₂``, as `frobenius_error`.

    The theorem's bound (``"paper"``) does not depend on ``failure``. ``source="remark"`` gives
    the far smaller one of the remark that follows it.

    >>> sigma = 1 / jnp.arange(1.0, 101)
    >>> print(bounds.spectral_error("rqlp", sigma, (100, 100), 10, source="sharp").value)
    0.67
    """
    x = problem(method, singular_values, shape, rank, oversample, row_samples, failure, power_iters)
    if _source(x, source, SPECTRAL_SOURCES) == "sharp":
        return sharp(x, spectral=True)
    return spectral(x) if source == "paper" else by_gu(x, x.next, theorem=False)


def _source(x: Problem, source: str, options: tuple[str, ...]) -> str:
    if check.choice("source", source, options) != "sharp" and x.power_iters:
        raise ValueError("the paper has no bound for power iterations. Pass source='sharp'.")
    return source
