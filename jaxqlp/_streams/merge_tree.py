"""The results of a pass so far: each block's tall part, and the summaries merged in pairs."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from .._algorithms.blocks.blockwise import Absorbed, Summary, merge
from .._kernels.arithmetic.products import dot
from .._results import Mean
from .reading import aligned

_dot = jax.jit(dot)


Range = tuple[int, int]  # of blocks: the first, and the one after the last


class Tall(NamedTuple):
    rows: np.ndarray
    means: np.ndarray  # of the rows, if those are what is centered
    origins: np.ndarray | None = None  # that were taken out of the rows, and so of the means


@dataclasses.dataclass
class MergeTree:
    """An open range has a summary and waits for a neighbour of its own length."""

    talls: dict[int, Tall] = dataclasses.field(default_factory=dict)
    open: dict[Range, Summary] = dataclasses.field(default_factory=dict)
    turns: dict[Range, Any] = dataclasses.field(default_factory=dict)  # [Wa; Wb] of each merge
    # For tracking, rows that stand for all blocks so far. They only steer the test matrix, so
    # their rounding, which grows with the blocks, never reaches the result.
    guide: Any = None
    omega: Array | None = None

    def append(self, block: Absorbed, tall: Tall) -> None:
        index, self.omega, self.guide = len(self.talls), block.omega, block.guide
        self.talls[index], self.open[index, index + 1] = tall, block.summary
        while len(self.open) > 1 and len({end - first for first, end in self._last_two()}) == 1:
            self._merge_last()

    def collect(self) -> tuple[np.ndarray, Mean, Summary]:
        """The whole tall matrix, the row means and the summary. This uses the tree up."""
        while len(self.open) > 1:
            self._merge_last()
        blocks = len(self.talls)
        pieces: list[Any] = [self.talls.pop(i) for i in range(blocks)]
        origins = [np.zeros(len(x.means), bool) if x.origins is None else x.origins for x in pieces]
        means = Mean(np.concatenate(origins), np.concatenate([x.means for x in pieces]))
        size, width = pieces[0][0].shape
        tall = aligned((size * (blocks - 1) + len(pieces[-1][0]), width), pieces[0][0].dtype)

        def turned(rows: np.ndarray, t: np.ndarray) -> np.ndarray:
            # By XLA, whose threads NumPy's would go on competing with, and at one shape.
            padded = np.pad(rows, ((0, size - len(rows)), (0, 0))) if len(rows) < size else rows
            return np.asarray(_dot(padded, t.astype(rows.dtype)))[: len(rows)]

        def descend(first: int, end: int, t: np.ndarray | None) -> None:
            if end - first == 1:
                rows, pieces[first] = pieces[first][0], ()
                tall[first * size : end * size] = rows if t is None else turned(rows, t)
                return
            middle = first + (1 << (end - first - 1).bit_length() - 1)
            w = np.asarray(self.turns[first, end], np.result_type(tall, np.float64))
            halves = np.split(w if t is None else w @ t, 2) if w.size else [None, None]
            descend(first, middle, halves[0])
            descend(middle, end, halves[1])

        descend(0, blocks, None)
        return tall, means, self.open[0, blocks]

    def _last_two(self) -> list[Range]:
        return sorted(self.open)[-2:]

    def _merge_last(self) -> None:
        upper, lower = self._last_two()
        both = upper[0], lower[1]
        summaries = self.open.pop(upper), self.open.pop(lower)
        self.turns[both], self.open[both] = merge(*summaries, self.omega)
