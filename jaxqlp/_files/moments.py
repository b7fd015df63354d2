"""The means and standard deviations of a source's columns, in double precision on the host."""

from typing import Any, NamedTuple

import numpy as np

from .._algorithms.blocks.moments import constant_within
from .._checks.origins import origin_of, relative_to
from .sources import Piece


class Spread(NamedTuple):
    scale: np.ndarray  # as it is reported
    divisor: np.ndarray


class Moments(NamedTuple):
    rows: np.ndarray  # that each column has a value in
    mean: np.ndarray
    norm: np.ndarray  # about the mean; exactly zero for a constant column

    def with_rows(self, more: "Moments") -> "Moments":
        count, apart = self.rows + more.rows, more.mean - self.mean
        share = more.rows / np.maximum(count, 1)
        between = np.sqrt(self.rows * share) * abs(apart)
        norm = np.hypot(np.hypot(self.norm, more.norm), between)
        return Moments(count, self.mean + apart * share, norm)

    def spread(self, dtype: np.dtype, center: bool) -> Spread:
        """With divisor m − 1, and 1 for a constant column, whose rounding is divided away."""
        m, size = int(self.rows.max()), abs(self.mean)
        deviation = self.norm / np.sqrt(max(m - 1, 1))
        constant = deviation <= constant_within(dtype, m) * size
        scale = np.where(constant, 1, deviation)
        return Spread(scale, np.where(constant & center & (size > 1), size, scale))


def moments_of(rows: Piece, offset: Any = 0) -> Moments:
    """Of ``rows + offset``, without the cells that are NaN."""
    (m, n), wide, origin = rows.shape, np.result_type(rows.dtype, np.float64), origin_of(rows)
    rows = relative_to(origin, rows, wide).astype(wide, copy=False)
    if isinstance(rows, np.ndarray):
        rows[absent := np.isnan(rows)] = 0
        count = m - absent.sum(axis=0)
        mean = rows.sum(axis=0) / np.maximum(count, 1)
        rows -= mean
        sizes = abs(rows)
        sizes[absent] = 0
        unit = np.maximum(sizes.max(axis=0), np.finfo(float).tiny)
        sizes /= unit
        square = np.einsum("ij,ij->j", sizes, sizes)
    else:
        stored = rows.tocoo()
        zeros, present = m - np.bincount(stored.col, minlength=n), ~np.isnan(stored.data)
        values, columns, mean = stored.data[present], stored.col[present], np.zeros(n, wide)
        count = zeros + np.bincount(columns, minlength=n)
        np.add.at(mean, columns, values)
        mean /= np.maximum(count, 1)
        sizes, unit = abs(values - mean[columns]), abs(mean) + np.finfo(float).tiny
        np.maximum.at(unit, columns, sizes)
        square = np.bincount(columns, (sizes / unit[columns]) ** 2, n)
        square = square + zeros * (abs(mean) / unit) ** 2
    return Moments(count.astype(float), offset + (origin + mean), unit * np.sqrt(square))
