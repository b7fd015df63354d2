"""What a run over many blocks knows between two of them, and its names in a checkpoint."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from .._algorithms.blocks.blockwise import Summary
from .._files.moments import Moments, Spread
from .checkpoint import Parts
from .merge_tree import MergeTree, Tall


class LastPass(NamedTuple):
    right: np.ndarray
    values: np.ndarray


@dataclasses.dataclass
class State:
    """The first five fields last from one pass to the next."""

    origin: np.ndarray | None = None  # taken out of all rows before they are rounded
    length: np.ndarray | None = None  # where the last block of the first pass ended
    survey: Any = None  # the source's, of its missing cells
    spread: Spread | None = None
    last: LastPass | None = None
    shift: Any = None  # the first block's mean
    moments: dict[int, Moments] = dataclasses.field(default_factory=dict)  # by their first row
    tree: MergeTree = dataclasses.field(default_factory=MergeTree)

    def for_next_pass(self) -> "State":
        return State(self.origin, self.length, self.survey, self.spread, self.last)

    def parts(self) -> Parts:
        """Within a pass, a name always stands for the same arrays."""
        tree = self.tree
        named: dict[str, Any] = {
            "origin": [self.origin],
            "length": [self.length],
            "survey": self.survey,
            "spread": self.spread,
            "last pass": self.last,
            "shift": [self.shift],
            f"guide {len(tree.talls)}": [tree.guide],
            **{f"moments {first}": x for first, x in self.moments.items()},
            **{f"tall {block}": x for block, x in tree.talls.items()},
            **{f"open {first} {end}": x for (first, end), x in tree.open.items()},
            **{f"turn {first} {end}": [x] for (first, end), x in tree.turns.items()},
        }
        parts = {name: [x for x in xs or () if x is not None] for name, xs in named.items()}
        return {name: xs for name, xs in parts.items() if xs}

    @classmethod
    def of(cls, parts: Parts) -> "State":
        state = cls()
        for name, arrays in parts.items():
            match name.split():
                case ["origin" | "length" | "shift" as field]:
                    setattr(state, field, arrays[0])
                case ["survey"]:
                    state.survey = arrays
                case ["spread"]:
                    state.spread = Spread(arrays[0], arrays[-1])
                case ["last", "pass"]:
                    state.last = LastPass(*arrays)
                case ["moments", first]:
                    state.moments[int(first)] = Moments(*arrays)
                case ["guide", _]:
                    state.tree.guide = arrays[0]
                case ["tall", block]:
                    state.tree.talls[int(block)] = Tall(*arrays)
                case ["open", first, end]:
                    state.tree.open[int(first), int(end)] = Summary(*arrays)
                case ["turn", first, end]:
                    state.tree.turns[int(first), int(end)] = arrays[0]
        return state
