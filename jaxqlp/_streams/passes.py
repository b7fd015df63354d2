"""The passes over a source of many blocks, each of which can be resumed from a checkpoint."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from .._algorithms.blocks import blockwise
from .._algorithms.blocks.blockwise import Ending, Finished, PassPlan
from .._algorithms.errors import tracked_value_error, value_change
from .._files.moments import Moments, Spread, moments_of
from .._kernels.arithmetic.random import seed_of
from .._progress import Progress
from .._results import Mean
from .checkpoint import Checkpoint
from .merge_tree import Tall
from .planning import require_room_to_finish
from .reading import Reader, Rows
from .state import LastPass, State


class Outcome(NamedTuple):
    finished: Finished
    mean: Mean
    scale: np.ndarray | None
    change: float | None
    value_error: float | None


class Passes:
    def __init__(self, reader: Reader, store: Checkpoint | None, progress: Progress) -> None:
        """Read the first block, or the first that the checkpoint has not finished."""
        self.reader, self.store, self.progress = reader, store, progress
        self.number, self.total = 0, 1
        self.whole_checksum: int | None = None
        if store and store.mark:
            self.state = State.of(store.load())
            self.number, self.whole_checksum = store.mark.get("pass", 0), store.mark.get("whole")
            reader.origin = self.state.origin
            reader.resume(store)
            store.adopt_source()
        else:
            reader.advance()
            self.state = State(reader.origin, survey=reader.source.survey)
            self._commit()

    def run(self, key: Array, plan: PassPlan, ending: Ending, count: int, scale: bool) -> Outcome:
        """``count`` passes, after one for the standard deviations if ``scale``."""
        if scale and (known := self.reader.source.moments) is not None:
            self.state.spread, scale = self._spread_of([known], plan.center), False
        seed, self.total = jax.jit(seed_of)(key), count + scale
        if scale and self.number == 0:
            self.state.spread = self._spreads(plan.center)
            self._next_pass()
        while True:
            if self.state.last and plan.method == "sprqlp":
                plan = replace(plan, method="sorqlp", l2=plan.l1)
            finished, mean = self._factors(seed, plan, ending)
            values = _singular_values(finished)
            if self.number + 1 == self.total or not np.isfinite(values).all():
                break
            self.state.last = LastPass(np.asarray(finished.right), values)
            self._next_pass()
            del finished
        k = ending.rank
        before, spread = self.state.last.values if self.state.last else None, self.state.spread
        change = None if before is None else value_change(before[:k], values[:k])
        error = None
        if plan.method == "tracking":
            missing = 0.0 if plan.l1 == plan.l2 else float(finished.missing)  # type: ignore[arg-type]
            error = tracked_value_error(values, k, missing, before)
        return Outcome(finished, mean, spread.scale if spread else None, change, error)

    def _spreads(self, center: bool) -> Spread:
        """A source stored by columns gives whole columns, whose spreads are only collected."""
        transposed, found = self.reader.source.transposed, self.state.moments
        for rows, read_on in self._blocks():
            self.reader.require_finite(rows)
            values = rows.values.T if transposed else rows.values
            moments = moments_of(values, rows.origin * transposed)
            if found and not transposed:
                moments = found.popitem()[1].with_rows(moments)
            found[rows.first] = moments
            read_on()
        whole, origin = [found[first] for first in sorted(found)], self.state.origin
        whole = whole if origin is None else [whole[0]._replace(mean=whole[0].mean + origin)]
        return self._spread_of(whole, center)

    def _spread_of(self, moments: list[Moments], center: bool) -> Spread:
        spreads = np.hstack([x.spread(self.reader.source.dtype, center) for x in moments])
        return Spread(*spreads.astype(np.finfo(self.reader.dtype).dtype))

    def _factors(self, seed: Array, plan: PassPlan, ending: Ending) -> tuple[Finished, Mean]:
        reader, state, tree = self.reader, self.state, self.state.tree
        divisor, right = state.spread.divisor if state.spread else None, None
        if plan.method == "tracking" and tree.guide is None:
            tree.guide = np.zeros((plan.l2, reader.source.width), plan.dtype)
        for rows, read_on in self._blocks():
            block = reader.padded(divisor)
            if right is None:
                right, shift = jax.block_until_ready(blockwise.begin(plan, seed, block.x))
                right = state.last.right if state.last else right
                state.shift = shift if state.shift is None else state.shift
            running = blockwise.absorb(plan, seed, right, state.shift, block, tree.guide)
            try:
                read_on()  # while JAX computes
            finally:
                absorbed = jax.block_until_ready(running)
            if not np.isfinite(absorbed.summary.probe).all():
                reader.require_finite(rows)
            tall, means = (np.asarray(x)[: rows.count] for x in absorbed[:2])
            if means.size and divisor is not None:
                means = means * divisor[rows.first : rows.first + rows.count]
            own = rows.origin if means.size and reader.shifted else None
            tree.append(absorbed, Tall(tall, means, own))
            if reader.source.length is None:
                require_room_to_finish(reader.source, plan, rows.first + rows.count)
        origin = rows.origin
        del rows, block
        reader.release()
        whole, mean, summary = tree.collect()
        finished = blockwise.finish(plan, ending, seed, right, whole, summary)
        if plan.transposed:
            return finished, mean
        rest = np.asarray(state.shift) + np.asarray(finished.mean)
        rest = rest if divisor is None else rest * divisor
        return finished, Mean(origin + np.zeros(len(rest), bool), rest)

    def _blocks(self) -> Iterator[tuple[Rows, Callable[[], object]]]:
        """Each block, with the call that reads the next. What the caller adds is then stored."""
        reader = self.reader
        while (rows := reader.rows).count:
            yield rows, reader.advance
            # The last block is never stored: reading it again is what checks the source.
            if reader.rows.count:
                self._commit()
            length = reader.source.length
            done = self.number * (length or 0) + rows.first + rows.count
            self.progress(done, length and length * self.total)
        self._require_same_source(rows.first)

    def _require_same_source(self, length: int) -> None:
        if self.store and self.whole_checksum not in (None, self.reader.checksum):
            raise self.store.refusal("source")
        if self.number and length != (first := self.state.length):
            raise ValueError(
                f"the source gave {length} rows in pass {self.number + 1}, but {first} in the "
                "first. Several passes need a source that gives the same rows each time."
            )
        self.state.length = np.array(length)

    def _next_pass(self) -> None:
        self.state, self.whole_checksum = self.state.for_next_pass(), self.reader.checksum
        self.number += 1
        self.reader.rewind()
        if not self.reader.advance():
            self._require_same_source(0)
        self._commit(renewed=True)

    def _commit(self, renewed: bool = False) -> None:
        if self.store:
            place = {"pass": self.number, "whole": self.whole_checksum}
            self.store.commit(self.state.parts(), self.reader.mark() | place, renewed)


def _singular_values(finished: Finished) -> np.ndarray:
    if finished.values is not None:
        return np.asarray(finished.values)
    triangle = np.asarray(finished.factors.L)
    return np.linalg.svdvals(triangle) if np.isfinite(triangle).all() else np.array([np.nan])
