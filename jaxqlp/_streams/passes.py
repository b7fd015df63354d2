"""The passes over a source of many blocks, each of which can be resumed from a checkpoint."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._algorithms import blockwise
from .._algorithms.blockwise import Finished, Plan
from .._algorithms.errors import tracked_value_error, value_change
from .._kernels.basic.random import seed_of
from .checkpoint import Checkpoint, Parts
from .merge_tree import MergeTree
from .moments import Moments, moments_of
from .progress import Progress
from .reading import Reader, Rows


class Outcome(NamedTuple):
    finished: Finished
    mean: Array
    spread: np.ndarray | None
    change: float | None
    value_error: float | None


class Passes:
    """Between passes a checkpoint holds ``origin``, ``spread``, and the ``last pass``'s right
    vectors and values. Inside one it also holds that pass's own parts."""

    def __init__(self, reader: Reader, store: Checkpoint | None, progress: Progress) -> None:
        """Read the first block, or the first that the checkpoint has not finished."""
        self.reader, self.store, self.progress = reader, store, progress
        self.parts: Parts = {}
        self.number, self.total = 0, 1
        self.whole_checksum: int | None = None
        if store and store.mark:
            self.parts = store.load()
            self.number, self.whole_checksum = store.mark.get("pass", 0), store.mark.get("whole")
            (reader.origin,) = self.parts.get("origin", [None])
            reader.resume(store)
            store.adopt_source()
        else:
            reader.advance()
            if reader.origin is not None:
                self.parts["origin"] = (reader.origin,)
            self._commit()

    def run(self, key: Array, plan: Plan, k: int, refine: int, count: int, scale: bool) -> Outcome:
        """``count`` passes, after one for the standard deviations if ``scale``."""
        seed, self.total = jax.jit(seed_of)(key), count + scale
        if scale and self.number == 0:
            self._next_pass({"spread": (self._spreads(),)})
        (spread,) = self.parts.get("spread", [None])
        while True:
            right, before = self.parts.get("last pass", (None, None))
            if right is not None and plan.method == "sprqlp":
                plan = replace(plan, method="sorqlp", l2=plan.l1)
            finished, mean = self._factors(seed, plan, k, refine, right, spread)
            values = _singular_values(finished)
            if self.number + 1 == self.total or not np.isfinite(values).all():
                break
            self._next_pass({"last pass": (np.asarray(finished.right), values)})
            del finished
        change = None if before is None else value_change(before[:k], values[:k])
        error = None
        if plan.method == "tracking":
            missing = 0.0 if plan.l1 == plan.l2 else float(finished.missing)  # type: ignore[arg-type]
            error = tracked_value_error(values, k, missing, before)
        return Outcome(finished, mean, spread, change, error)

    def _spreads(self) -> np.ndarray:
        """A source stored by columns gives whole columns, whose spreads are only collected."""
        transposed = self.reader.source.transposed
        for rows, read_on in self._blocks():
            self.reader.require_finite(rows)
            moments = moments_of(rows.values.T if transposed else rows.values)
            if not transposed and rows.first:
                earlier = self.parts.pop(f"moments {rows.first - self.reader.size}")
                moments = Moments(*earlier).with_rows(moments)
            self.parts[f"moments {rows.first}"] = moments
            read_on()
        names = sorted((n for n in self.parts if "moments" in n), key=lambda n: int(n.split()[1]))
        spread = np.concatenate([Moments(*self.parts[name]).spread() for name in names])
        return spread.astype(np.finfo(self.reader.dtype).dtype)

    def _factors(
        self, seed: Array, plan: Plan, k: int, refine: int, right: Any, spread: np.ndarray | None
    ) -> tuple[Finished, Array]:
        reader, tree = self.reader, MergeTree(self.parts, plan, self.reader.source.width)
        begun = None
        for rows, read_on in self._blocks():
            block = reader.padded(spread)
            if begun is None:
                begun = jax.block_until_ready(blockwise.begin(plan, seed, block.x))
                right = begun[0] if right is None else right
                (shift,) = self.parts.setdefault("shift", (begun[1],))
            running = blockwise.absorb(plan, seed, right, shift, block, tree.guide)
            try:
                read_on()  # while JAX computes
            finally:
                absorbed = jax.block_until_ready(running)
            if not np.isfinite(absorbed.summary.probe).all():
                reader.require_finite(rows)
            tall, means = (np.asarray(x)[: rows.count] for x in absorbed[:2])
            if means.size:
                own = 1 if spread is None else spread[rows.first : rows.first + rows.count]
                means = (rows.origin + means * own).astype(plan.dtype)
            tree.append(absorbed._replace(tall=tall, means=means))
        origin = rows.origin
        del rows, block
        reader.release()
        whole, mean, summary = tree.collect()
        finished = blockwise.finish(plan, k, refine, seed, right, whole, summary)
        if not plan.transposed:
            mean = (np.asarray(shift) + np.asarray(finished.mean)) * (
                1 if spread is None else spread
            )
            mean = (mean + origin).astype(plan.dtype)
        return finished, jnp.asarray(mean)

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
        if self.number and length != (first := int(self.parts["length"][0])):
            raise ValueError(
                f"the source gave {length} rows in pass {self.number + 1}, but {first} in the "
                "first. Several passes need a source that gives the same rows each time."
            )
        self.parts.setdefault("length", (np.array(length),))

    def _next_pass(self, results: Parts) -> None:
        kept = {n: x for n, x in self.parts.items() if n in ("origin", "spread", "length")}
        self.parts, self.whole_checksum = kept | results, self.reader.checksum
        self.number += 1
        self.reader.rewind()
        if not self.reader.advance():
            self._require_same_source(0)
        self._commit(renewed=True)

    def _commit(self, renewed: bool = False) -> None:
        if self.store:
            place = {"pass": self.number, "whole": self.whole_checksum}
            self.store.commit(self.parts, self.reader.mark() | place, renewed)


def _singular_values(finished: Finished) -> np.ndarray:
    if finished.values is not None:
        return np.asarray(finished.values)
    triangle = np.asarray(finished.factors.L)
    return np.linalg.svdvals(triangle) if np.isfinite(triangle).all() else np.array([np.nan])
