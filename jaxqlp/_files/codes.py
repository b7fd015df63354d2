"""Finds a code for missing cells, such as −9999: a value that repeats, far outside all others."""

import operator
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from .sources import Doubt, Piece, Source

CELLS = 2**24  # that are looked at
OFTEN = 3  # times in one column
# How far it must lie from all other cells, in ranges of that column's others. A number of nines
# needs less: monthly returns reach most of the way to −99.99.
FAR, FAR_FOR_NINES = 2, 1 / 8
NINES = re.compile(r"(-9+|99+)(\.9+)?")
SATURATED = 1, 2**8 - 1, 2**10 - 1, 2**12 - 1, 2**14 - 1, 2**16 - 1


class Code:
    """A `Watcher` of the end of the values that ``outer``, ``np.fmin`` or ``np.fmax``, picks."""

    def __init__(self, source: Source, outer: np.ufunc) -> None:
        self.source, self.outer, self.seen = source, outer, 0
        self.value: Any = np.nan
        # For each column: how often it holds that value, and both ends of its other values.
        self.counts, self.near, self.far = np.zeros((3, 0))

    def restart(self, from_the_start: bool) -> None:
        self.seen = CELLS * (self.seen > 0)

    def saw(self, piece: Piece | None) -> None:
        if not isinstance(piece, np.ndarray) or self.seen >= CELLS:
            return
        outer, inner = self.outer, np.fmax if self.outer is np.fmin else np.fmin
        piece = piece[: CELLS // piece.shape[1] + 1]
        piece = piece.T if self.source.stored_by_columns else piece
        near, counts = outer.reduce(piece).astype(float), np.zeros(piece.shape[1])
        if (value := outer(self.value, outer.reduce(near))) != self.value:
            self.near, self.counts = np.where(self.counts, self.value, self.near), 0 * self.counts
        if value and (holding := np.flatnonzero(near == value)).size:  # Zeros are data.
            is_it = piece[:, holding] == value
            counts[holding] = is_it.sum(axis=0)
            near[holding] = outer.reduce(np.where(is_it, np.nan, piece[:, holding]))
        old, new = (self.counts, self.near, self.far), (counts, near, inner.reduce(piece))
        are_new = self.source.stored_by_columns or not self.seen
        joins: Any = [np.append] * 3 if are_new else [np.add, outer, inner]
        self.counts, self.near, self.far = map(operator.call, joins, old, new)
        self.value, self.seen = value, self.seen + piece.size

    def doubts(self) -> Iterator[Doubt]:
        if not self.counts.any() or self.outer is np.fmax and self.value in SATURATED:
            return
        code = str(self.source.dtype.type(self.value)).removesuffix(".0")
        gap, ranges = abs(self.value - self.outer.reduce(self.near)), abs(self.near - self.far)
        far = gap > (FAR_FOR_NINES if NINES.fullmatch(code) else FAR) * ranges
        if np.any(far & (ranges > 0) & (self.counts >= OFTEN)):
            said = f"{code} stands in {self.counts.sum():,.0f} cells, far outside all other values."
            yield Doubt(f"{said} If it marks missing cells, add --na {code}.", [f"--na {code}"])
