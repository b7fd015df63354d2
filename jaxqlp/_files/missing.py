"""Drops or fills a source's missing cells. Results keep the places of what is dropped.

What one streamed row shows by itself is dealt with as it passes. What concerns an entry of all rows
takes a survey first: one more pass, which also finds the standard deviations.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .. import _checks as check
from .memory import memory_to_spare
from .moments import Moments, moments_of
from .sources import Fields, Labels, Piece, Place, Say, Source
from .specs import Choice
from .subsets import Subset, digest
from .tally import Tally, pieces_of


class Survey(NamedTuple):
    length: Any
    gaps: np.ndarray  # in each entry, but for those of the rows that --drop-missing takes
    mean: np.ndarray
    norm: np.ndarray


Recall = Callable[[Source], Any]  # the arrays of an earlier survey of this source, or None


def without_gaps(source: Source, choice: Choice, say: Say, recall: Recall | None) -> Source:
    if choice.missing == "stop" and (not choice.drop_missing or source.entries is not None):
        return source
    source.choices = {**source.choices, "missing": choice.missing}
    survey = None
    if needs_survey(choice, source.transposed):
        earlier = recall(source) if recall and source._skips() else None
        survey = Survey(*earlier) if earlier else _surveyed(source, choice)
    return _Complete(source, choice, survey, say)


def needs_survey(choice: Choice, transposed: bool) -> bool:
    if choice.missing == "drop-rows":
        return transposed or choice.drop_missing
    return choice.missing != "stop" and not transposed


def _surveyed(source: Source, choice: Choice) -> Survey:
    """A source that cannot be read again is kept in memory, and gives those rows once more."""
    tally, moments, held, size = Tally(source, choice.drop_missing), None, [], 0
    for piece in pieces_of(source):
        _require_no_inf(source, piece, tally.length)
        tally.add(piece)
        moments = moments.with_rows(moments_of(piece)) if moments else moments_of(piece)
        if not source.rereadable:
            held.append(piece.copy())
            size += (piece.data if check.is_sparse(piece) else piece).nbytes
            if size > max(memory_to_spare(), 2**28):
                raise ValueError(
                    f"--missing {choice.missing} takes one more pass here, so it needs a source "
                    "that can be read again. Give a file's path."
                )
    assert moments is not None
    rows, columns = tally.counts()
    empty = (columns == len(rows)).sum()
    by_rows = choice.missing == "drop-rows"
    whole = (rows == empty * choice.drop_missing).any() if by_rows else not columns.all()
    hopeless = empty and not choice.drop_missing if choice.missing == "mean" else not whole
    if empty == len(columns) or hopeless:
        raise tally.refusal()
    source.seek() if source.rereadable else source.put_back(held)
    gaps = tally.by_entry - (empty if source.transposed and choice.drop_missing else 0)
    return Survey(np.array(tally.length), gaps, moments.mean, moments.norm)


def _require_no_inf(source: Source, piece: Piece, first: int) -> None:
    if np.isinf(piece.data if check.is_sparse(piece) else piece).any():
        i, j = (abs(piece) == np.inf).nonzero()
        raise ValueError(f"{source.entry(first + int(i[0]), int(j[0]))} is Inf. Correct it.")


class _Complete(Subset):
    def __init__(self, inner: Source, choice: Choice, survey: Survey | None, say: Say) -> None:
        self.choice, self.say, by_columns = choice, say, inner.transposed
        self.drops_incomplete = choice.missing == ("drop-columns" if by_columns else "drop-rows")
        self.drops_empty = choice.drop_missing and by_columns
        if survey is not None:
            only_empty = choice.missing == "mean" or self.drops_incomplete
            across = survey.gaps < survey.length if only_empty else survey.gaps == 0
            inner.length = int(survey.length)
        elif choice.drop_missing and not by_columns:  # the first row shows which are empty
            inner.put_back([first := np.array(inner.read(1))])
            across = ~np.isnan(first[0])
        else:
            across = None
        super().__init__(inner, across, self.drops_incomplete or self.drops_empty)
        self.survey, self.tally, self.reported = survey, Tally(inner, choice.drop_missing), False
        if not self.width:
            raise self.tally.refusal()
        self._record(across, by_rows=False)
        if survey is not None and across is not None:
            self.choices = {**self.choices, "survey": digest(*survey)}
            if not (by_columns or self.drops_rows):
                self.imputed = int(survey.gaps[across].sum())
                self.moments = Moments(survey.length, survey.mean[across], survey.norm[across])

    def labels(self) -> tuple[Labels, Labels]:
        return self.inner.labels()

    def fields(self, spec: Any, flag: str) -> tuple[Fields, Fields]:
        return self.inner.fields(spec, flag)

    def place(self, index: int, is_row: bool) -> Place:
        """By the index in a result."""
        return self.inner.place(index, is_row)

    def _record(self, flags: np.ndarray | None, by_rows: bool) -> None:
        if flags is not None:
            setattr(self, "kept" if by_rows == self.transposed else "kept_rows", flags)

    def _filter(self, piece: Piece) -> tuple[Piece, np.ndarray | None]:
        (m, n), (i, j) = piece.shape, self.tally.add(piece)
        inside = np.s_[:] if self.across is None else self.across[j]
        gaps, lacking = np.bincount(i, minlength=m), np.bincount(i[inside], minlength=m)
        keep = (gaps < n) | (not self.drops_empty)
        if self.drops_incomplete:
            return piece, keep & (lacking == 0)
        if self.choice.missing == "mean" and (gaps[keep] < n).all() | (not self.transposed):
            return self._filled(piece, i, j, int(gaps[keep].sum())), keep
        late = not self.survey and not self.transposed and (gaps - lacking < n - self.width).any()
        if late or lacking[keep].any():
            raise self.tally.refusal()
        return piece, keep

    def _filled(self, piece: Piece, i: np.ndarray, j: np.ndarray, count: int) -> Piece:
        if not len(i):
            return piece
        if self.transposed:
            _require_no_inf(self.inner, piece, self.next)
            self.imputed, means = self.imputed + count, moments_of(piece.T).mean[i]
        else:
            means = self.survey.mean[j]
        piece = piece.copy()
        if check.is_sparse(piece):
            piece.data[np.isnan(piece.data)] = means
        else:
            piece[i, j] = means
        return piece

    def _ended(self) -> None:
        if self.drops_rows:
            if not (passed := self.passed()).any():
                raise self.tally.refusal()
            self._record(passed, by_rows=True)
        if self.reported:
            return
        self.reported = True
        for flags, kind in (self.kept_rows, "rows"), (self.kept, "columns"):
            if flags is not None:
                asked, count = self.choice.missing == f"drop-{kind}", (~flags).sum()
                why = "have missing cells" if asked else "are missing in every row"
                if count or asked or self.choice.missing == "stop":
                    self.say(f"{count} of the {len(flags)} {kind} {why}, and are left out.")
        if self.choice.missing == "mean":
            self.say(f"{self.imputed} missing cells are filled with the means of their columns.")

    def _skips(self) -> bool:
        return not (self.transposed and self.choice.missing == "mean") and super()._skips()

    def _seek(self, position: Any) -> None:
        super()._seek(position)
        self.imputed *= not self.transposed
        self.tally = Tally(self.inner, self.choice.drop_missing)
        self.tally.skip(self.next, None if self.across is None else ~self.across)
