"""Counts a source's missing cells, and says what each way to deal with them would keep."""

import shlex
import time
from collections.abc import Iterator

import numpy as np

from .. import _checks as check
from .sources import Piece, Source

PATIENCE = 10  # seconds for which a run that has failed reads on to count
_NEVER = 2**62


def gaps_in(piece: Piece) -> tuple[np.ndarray, np.ndarray]:
    """The rows and columns of its missing cells, row by row."""
    if not check.is_sparse(piece):
        return np.divmod(np.flatnonzero(np.isnan(piece)), piece.shape[1])
    at = np.flatnonzero(np.isnan(piece.data))
    return np.searchsorted(piece.indptr, at, side="right") - 1, piece.indices[at]


def pieces_of(source: Source) -> Iterator[Piece]:
    while (piece := source.read(max(int(2**21 / (source.entries or source.width)), 1))) is not None:
        yield piece


class Tally:
    """In the streamed rows and their entries. With ``drop_missing``, empty columns do not count."""

    def __init__(self, source: Source, drop_missing: bool) -> None:
        self.source, self.drop_missing, self.length = source, drop_missing, 0
        self.by_row, self.by_entry = [np.zeros(0, np.int32)], np.zeros(source.width, int)
        self.first = np.full(source.width, _NEVER)  # the row of each entry's first gap

    def skip(self, count: int, absent: np.ndarray | None = None) -> None:
        """Rows that are known to lack exactly these entries."""
        absent = np.zeros(self.source.width, bool) if absent is None else absent
        self.by_row.append(np.broadcast_to(np.int32(absent.sum()), count))
        self.by_entry, self.length = self.by_entry + count * absent, self.length + count
        self.first[absent & (count > 0)] = 0

    def add(self, piece: Piece) -> tuple[np.ndarray, np.ndarray]:
        """Gives its `gaps_in`."""
        (m, n), (i, j) = piece.shape, gaps_in(piece)
        self.by_row.append(counts := np.bincount(i, minlength=m).astype(np.int32))
        self.by_entry += np.bincount(j, minlength=n)
        counted = counts[i] < n if self.drop_missing and self.source.transposed else np.s_[:]
        np.minimum.at(self.first, j[counted], self.length + i[counted])
        self.length += m
        return i, j

    def counts(self) -> tuple[np.ndarray, np.ndarray]:
        """For each row and each column of the matrix."""
        found = np.concatenate(self.by_row), self.by_entry
        return found[::-1] if self.source.transposed else found

    def read_on(self) -> str:
        """To the end, if that takes no more than some seconds. Otherwise says how far it got."""
        end = time.monotonic() + PATIENCE
        try:
            for piece in pieces_of(self.source):
                self.add(piece)
                if time.monotonic() > end:
                    return f" Only the first {self.length:,} lines of data were counted."
        except ValueError as error:
            return f" Counting stopped at another fault: {error}"
        return ""

    def refusal(self) -> ValueError:
        """After reading on."""
        so_far = self.read_on()
        if strays := self.source.strays:
            fault, remedy = next(iter(strays.values()))
            ways = self.ways("".join(f"--na {shlex.quote(word)} " for word in strays))
            return ValueError(f"{fault} {remedy} Or it marks a missing value. {ways}{so_far}")
        rows, columns = self.counts()
        empty = columns == len(rows)
        dropped = empty & self.drop_missing & ~empty.all()
        first = self.first if self.source.transposed else np.where(dropped, _NEVER, self.first)
        where = self.source.entry(int(first.min()) % _NEVER, int(first.argmin()))
        cells = int(columns[~dropped].sum())
        others = f"the first of {cells:,} missing cells" if cells > 1 else "the only missing cell"
        return ValueError(f"{where} is missing or NaN, {others}. {self.ways()}{so_far}")

    def ways(self, flags: str = "") -> str:
        """``flags`` go before each choice."""
        rows, columns = self.counts()
        empty = columns == len(rows)
        m, n, gone = len(rows), len(columns), int(empty.sum())
        whole_rows, whole_columns = int((rows == gone).sum()), int((columns == 0).sum())
        if gone == n:
            return "No cell has a value. Check the file, and --na."
        if whole_rows == m:
            return (
                f"{flags}--drop-missing (drop_missing=) leaves out the {gone:,} of {n:,} columns "
                "that have no value at all, and keeps every row."
            )
        first = flags + "--drop-missing " * (gone > 0 and not self.drop_missing)
        ways = [
            f"{first}--missing drop-rows keeps {whole_rows:,} of {m:,} rows, and drops "
            f"{m - whole_rows:,}"
            if whole_rows > 1
            else f"drop-rows would leave {whole_rows} of {m:,} rows",
            f"{flags}--missing drop-columns keeps {whole_columns:,} of {n:,} columns"
            if whole_columns
            else "no column is complete",
            f"{first}--missing mean keeps all rows and {n - gone:,} columns, and fills "
            f"{columns[~empty].sum():,} cells with their column's mean, which can distort the "
            "smaller components",
        ]
        return f"Choose (in Python, missing=): {'; '.join(ways)}."
