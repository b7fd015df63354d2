"""The results of a pass so far: each block's tall part, and the summaries merged in pairs."""

import jax
import numpy as np
from jax import Array

from .._algorithms.blockwise import Absorbed, Plan, Summary, merge
from .._kernels.basic.products import dot
from .checkpoint import Parts
from .reading import aligned

_dot = jax.jit(dot)


class MergeTree:
    """Parts are named by their ranges of blocks: ``tall i``, ``open i j`` and ``turn i j``.

    An open range has a summary and waits for a neighbour of its own length. A turn is the
    ``[Wa; Wb]`` of a merge.

    Tracking also keeps ``guide i``, which stands for the first i blocks. It only steers the test
    matrix, so its rounding, which grows with i, never reaches the result.
    """

    def __init__(self, parts: Parts, plan: Plan, width: int) -> None:
        self.parts = parts
        names = (name.split() for name in parts)
        self.open = sorted((int(n[1]), int(n[2])) for n in names if n[0] == "open")
        self.omega: Array | None = None
        if plan.method == "tracking" and not self.open:
            parts["guide 0"] = (np.zeros((plan.l2, width), plan.dtype),)

    @property
    def blocks(self) -> int:
        return self.open[-1][1] if self.open else 0

    @property
    def guide(self) -> Array | None:
        return self.parts.get(f"guide {self.blocks}", [None])[0]

    def append(self, block: Absorbed) -> None:
        index, self.omega = self.blocks, block.omega
        if block.guide is not None:
            del self.parts[f"guide {index}"]
            self.parts[f"guide {index + 1}"] = (block.guide,)
        self.parts[f"tall {index}"] = (block.tall, block.means)
        self._push(index, index + 1, block.summary)
        while len(self.open) > 1 and len({end - first for first, end in self.open[-2:]}) == 1:
            self._merge_last()

    def collect(self) -> tuple[np.ndarray, np.ndarray, Summary]:
        """The whole tall matrix, the row means and the summary. This uses the tree up."""
        while len(self.open) > 1:
            self._merge_last()
        blocks = self.blocks
        pieces = [self.parts.pop(f"tall {i}") for i in range(blocks)]
        means = np.concatenate([piece[1] for piece in pieces])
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
            w = np.asarray(self.parts[f"turn {first} {end}"][0], np.result_type(tall, np.float64))
            halves = np.split(w if t is None else w @ t, 2) if w.size else [None, None]
            descend(first, middle, halves[0])
            descend(middle, end, halves[1])

        descend(0, blocks, None)
        return tall, means, Summary(*self.parts[f"open 0 {blocks}"])

    def _push(self, first: int, end: int, summary: Summary) -> None:
        self.open.append((first, end))
        self.parts[f"open {first} {end}"] = [x for x in summary if x is not None]

    def _merge_last(self) -> None:
        ranges, self.open[-2:] = self.open[-2:], []
        upper, lower = (Summary(*self.parts.pop(f"open {i} {j}")) for i, j in ranges)
        turn, summary = merge(upper, lower, self.omega)
        self.parts[f"turn {ranges[0][0]} {ranges[1][1]}"] = (turn,)
        self._push(ranges[0][0], ranges[1][1], summary)
