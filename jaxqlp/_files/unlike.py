"""Finds what is unlike its neighbours: a column that is no measurement, or an odd first row.

It looks at the cells as they pass, and follows a column only beside real-valued measurements. So
counts, genotypes, pixels and ratings cost it next to nothing. It changes no result.
"""

import re
from collections.abc import Iterator

import numpy as np

from .codes import Code
from .sources import Doubt, Piece, Source, Watcher

OUTCOME = re.compile(r"(?i)(?:.*[ _.-])?(?:class|label|target)(?:e?s|[ _.-]?(?:id|label|code))?")
HEAD, HEAD_CELLS = 200, 2**21  # the rows that show which columns are measurements
LEAST_ROWS = 5  # fewer would be in order by chance
MOST_SUSPECTS = 12  # more are the nature of the data
FEW = (12, 2), (32, 10)  # so many values are few, if each stands in so many rows on average
CHANCE, FAR = 1e-3, 10  # of a first row's whole numbers; its distance, in ranges of the other rows


def watched(source: Source) -> Source:
    """``source``, whose ``doubts`` then has the findings of its first pass."""
    columns = (source.length or HEAD_CELLS) if source.stored_by_columns else source.width
    watchers: list[Watcher] = [_Names(source)] * source.is_table
    if source.entries is None and source.dtype.kind == "f" and LEAST_ROWS * columns <= HEAD_CELLS:
        watchers.append(_Neighbours(source, min(HEAD, HEAD_CELLS // columns)))
    if source.entries is None and source.dtype.kind in "fi":
        watchers += [Code(source, np.fmin), Code(source, np.fmax)]
    source.watchers = watchers
    return source


class _Names:
    def __init__(self, source: Source) -> None:
        self.source = source

    def saw(self, piece: Piece | None) -> None: ...
    def restart(self, from_the_start: bool) -> None: ...
    def doubts(self) -> Iterator[Doubt]:
        for j, name in enumerate(self.source.labels()[1] or ()):
            if OUTCOME.fullmatch(name.strip()):
                place = self.source.place(j, False)
                said = f"{place.name} is named as a class or a target is. If it is one, add "
                yield Doubt(f"{said}{place.flag}.", [place.flag])


class _Neighbours:
    def __init__(self, source: Source, height: int) -> None:
        self.source, self.height, self.is_over = source, height, False
        self.restart(True)

    def doubts(self) -> Iterator[Doubt]:
        by_columns = self.source.stored_by_columns
        if len(head := self._head()) < LEAST_ROWS or by_columns and not self.from_the_start:
            return
        for j in _suspects(head):
            if what := j in (columns := self._followed()) and columns[j].described():
                place = self.source.place(j, by_columns)
                said = (
                    f"{place.name} has {what}, among real-valued measurements. If it is a class, "
                    f"a date or an index, add {place.flag}."
                )
                yield Doubt(said, [place.flag])
        if why := self.from_the_start and _odd_first_row(head[:, _measurements(head)]):
            place = self.source.place(0, not by_columns)
            said = (
                f"{place.name} is unlike the rows below: {why}. If it is not data (codes, units, "
                f"a total), leave it out with {place.flag}."
            )
            yield Doubt(said, [place.flag])

    def restart(self, from_the_start: bool) -> None:
        """A resumed run has only the rest to look at, unless it makes another pass."""
        if not (self.is_over and self.from_the_start):
            self.from_the_start: bool = from_the_start
            self.is_over, self.count = False, 0
            self.parts: list[np.ndarray] = []
            self.columns: dict[int, _Column] | None = {} if self.source.stored_by_columns else None

    def saw(self, piece: Piece | None) -> None:
        if isinstance(piece, np.ndarray) and not self.is_over:
            (self._saw_columns if self.source.stored_by_columns else self._saw_rows)(piece)
            self.count += len(piece)
        self.is_over |= piece is None or self.count == self.source.length

    def _saw_rows(self, piece: np.ndarray) -> None:
        if room := max(self.height - self.count, 0):
            self.parts.append(piece[:room].copy())
        if len(piece) > room:
            self.columns = {j: x for j, x in self._followed().items() if x.took(piece[room:, j])}

    def _saw_columns(self, piece: np.ndarray) -> None:
        self.parts.append(part := piece[:, : self.height].copy())
        for j in np.flatnonzero(_is_whole(part).all(axis=1)).tolist():
            if len(self._followed()) <= 4 * MOST_SUSPECTS and (x := _Column()).took(piece[j]):
                self._followed()[self.count + j] = x

    def _head(self) -> np.ndarray:
        head = np.concatenate(self.parts or [np.empty((0, 0))])
        return head.T if self.source.stored_by_columns else head

    def _followed(self) -> dict[int, "_Column"]:
        if self.columns is None:
            head = self._head()
            self.columns = {j: x for j in _suspects(head) if (x := _Column()).took(head[:, j])}
        return self.columns


class _Column:
    """One of whole numbers."""

    def __init__(self) -> None:
        self.count, self.last, self.values = 0, np.empty(0), np.empty(0)
        self.rises = self.falls = True

    def took(self, cells: np.ndarray) -> bool:
        """Whether it is still suspect."""
        cells = cells[np.isfinite(cells)]
        both, most = np.concatenate([self.last, cells]), FEW[-1][0]
        self.rises &= bool((both[1:] >= both[:-1]).all())
        self.falls &= bool((both[1:] <= both[:-1]).all())
        if len(self.values) <= most:
            self.values = np.union1d(self.values, cells)[: most + 1]
        self.count, self.last = self.count + len(cells), both[-1:]
        is_simple = self.rises or self.falls or len(self.values) <= most
        return is_simple and bool(_is_whole(cells).all())

    def described(self) -> str | None:
        if (kinds := len(self.values)) < 2:
            return None
        if any(kinds <= most and self.count >= rows * kinds for most, rows in FEW):
            return f"only {kinds} values, all whole"
        if (self.rises or self.falls) and self.count >= LEAST_ROWS:
            return f"steadily {'rising' if self.rises else 'falling'} whole numbers"
        return None


def _suspects(head: np.ndarray) -> list[int]:
    """The columns of whole numbers, if they are few beside the measurements."""
    whole, real = np.flatnonzero(_is_whole(head).all(axis=0)), _measurements(head).sum()
    varied = np.fmax.reduce(head[:, whole]) > np.fmin.reduce(head[:, whole])
    # A class may be constant in the first rows. So may a dead sensor, or land in a field.
    whole = whole if len(whole) <= MOST_SUSPECTS else whole[varied]
    return whole.tolist() * bool(real and len(whole) <= MOST_SUSPECTS and varied.sum() <= 2 * real)


def _is_whole(x: np.ndarray) -> np.ndarray:
    """Or missing."""
    return ~(x > np.floor(x))


def _measurements(head: np.ndarray) -> np.ndarray:
    """Most of their values are not whole, and most of those not halves, as ratings may be."""
    with np.errstate(over="ignore"):
        fractions, finer = ((~_is_whole(x)).sum(axis=0) for x in (head, 2 * head))
    return (2 * fractions > np.isfinite(head).sum(axis=0)) & (2 * finer > fractions)


def _odd_first_row(a: np.ndarray) -> str | None:
    a = a[:, np.isfinite(a[0]) & np.isfinite(a[1:]).any(axis=0)]
    first, rest = a[0], a[1:]
    if len(first) < 2 or not first.any():  # many a series starts from zero
        return None
    shares = ((rest == np.floor(rest)).sum(axis=0) + 0.5) / (np.isfinite(rest).sum(axis=0) + 1)
    if _is_whole(first).all() and shares.prod() < CHANCE and not _is_whole(rest).all(axis=1).any():
        return "it alone has only whole numbers"
    low, high = np.fmin.reduce(rest), np.fmax.reduce(rest)
    with np.errstate(all="ignore"):
        far = np.maximum(low - first, first - high) > FAR * (high - low)
    return "it lies far outside their range" if 2 * far.sum() > len(far) else None
