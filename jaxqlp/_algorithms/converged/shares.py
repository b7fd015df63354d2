"""The fewest principal components that explain a share of the variance."""

import math
from collections.abc import Callable

import jax
import numpy as np

from ..._results import PCA

FIRST_RANK = 32


def explaining(share: float, limit: int, solve: Callable[[int], PCA]) -> PCA:
    """From ``solve`` at ranks that grow up to ``limit``. If even that falls short, all of it."""
    p = solve(limit if limit <= 2 * FIRST_RANK else FIRST_RANK)
    while (lacking := shortfall(p, share)[-1]) > 0 and (k := len(p.components)) < limit:
        # No later component explains more than the last.
        needed = k + lacking / max(float(p.explained_variance_ratio[-1]), lacking / limit)
        p = solve(min(math.ceil(max(2 * k, 1.25 * needed)), limit))
    return cut_at(share, p)


def shortfall(p: PCA, share: float) -> np.ndarray:
    """At each rank, beyond rounding."""
    ratios = np.asarray(p.explained_variance_ratio)
    return share * ratios.any() - np.cumsum(ratios, dtype=float) - 16 * np.finfo(ratios.dtype).eps


def cut_at(share: float, p: PCA) -> PCA:
    k = int(np.sum(shortfall(p, share) > 0)) + 1
    names = "components", "singular_values", "explained_variance", "explained_variance_ratio"
    cut = {name: np.asarray(getattr(p, name))[:k] for name in names}
    return p._replace(**jax.device_put(cut | {"scores": np.asarray(p.scores)[:, :k]}))
