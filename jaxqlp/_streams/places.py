"""Gives the rows and columns that were dropped their places back in a result, as NaN."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from .._files.sources import Source
from .._results import PCA, QLP, Mean, StreamResult, with_accuracy, with_exact_mean


def widened_factors(result: StreamResult, source: Source) -> StreamResult:
    (q, l, p), error, mean = result
    f = QLP(_widened(q, source.kept_rows, 0), l, _widened(p, source.kept, 0))
    fields = f, error, _widened(mean, source.kept, 0)
    return with_accuracy(fields, result.change, result.value_error)


def widened_components(p: PCA, source: Source) -> PCA:
    kept, exact = source.kept, p._exact_mean
    if exact is not None and kept is not None:
        exact = Mean(exact.origin[np.cumsum(kept) - 1], _widened(exact.rest, kept, -1))
    wide = {name: _widened(getattr(p, name), kept, -1) for name in ("components", "mean", "scale")}
    p = p._replace(scores=_widened(p.scores, source.kept_rows, 0), **wide)
    return with_exact_mean(p, exact)


def _widened(x: Any, kept: np.ndarray | None, axis: int) -> Any:
    if x is None or kept is None:
        return x
    wide = np.take(np.asarray(x), np.cumsum(kept) - 1, axis)
    np.moveaxis(wide, axis, 0)[~kept] = np.nan
    return jnp.asarray(wide)
