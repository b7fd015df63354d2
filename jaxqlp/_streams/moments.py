"""The standard deviations of the columns of a streamed matrix, in double precision on the host."""

from typing import Any, NamedTuple

import numpy as np

from .._algorithms.moments import constant_within
from .._checks.origins import origin_of, relative_to
from .._files.sources import Piece


class Spread(NamedTuple):
    scale: np.ndarray  # as it is reported
    divisor: np.ndarray


class Moments(NamedTuple):
    rows: np.ndarray
    mean: np.ndarray
    norm: np.ndarray  # about the mean; exactly zero for a constant column

    def with_rows(self, more: "Moments") -> "Moments":
        count, apart = self.rows + more.rows, more.mean - self.mean
        between = np.sqrt(self.rows * more.rows / count) * abs(apart)
        norm = np.hypot(np.hypot(self.norm, more.norm), between)
        return Moments(count, self.mean + apart * (more.rows / count), norm)

    def spread(self, dtype: np.dtype, center: bool) -> Spread:
        """With divisor m − 1, and 1 for a constant column, whose rounding is divided away."""
        m, size = int(self.rows), abs(self.mean)
        deviation = self.norm / np.sqrt(max(m - 1, 1))
        constant = deviation <= constant_within(dtype, m) * size
        scale = np.where(constant, 1, deviation)
        return Spread(scale, np.where(constant & center & (size > 1), size, scale))


def moments_of(rows: Piece, offset: Any = 0) -> Moments:
    """Of ``rows + offset``."""
    (m, n), wide, origin = rows.shape, np.result_type(rows.dtype, np.float64), origin_of(rows)
    rows = relative_to(origin, rows, wide).astype(wide, copy=False)
    mean = rows.sum(axis=0) / m
    if isinstance(rows, np.ndarray):
        rows -= mean
        sizes = abs(rows)
        unit = np.maximum(sizes.max(axis=0), np.finfo(float).tiny)
        sizes /= unit
        square = np.einsum("ij,ij->j", sizes, sizes)
    else:
        stored = rows.tocoo()
        sizes, unit = abs(stored.data - mean[stored.col]), abs(mean) + np.finfo(float).tiny
        np.maximum.at(unit, stored.col, sizes)
        zeros = m - np.bincount(stored.col, minlength=n)
        square = np.bincount(stored.col, (sizes / unit[stored.col]) ** 2, n)
        square = square + zeros * (abs(mean) / unit) ** 2
    return Moments(np.array(float(m)), offset + (origin + mean), unit * np.sqrt(square))
