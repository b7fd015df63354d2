"""Tells where a text table ends: at closing remarks, or at the title or header of another table.

A line that may be a damaged row is never taken for a remark. It raises an error with its place.
"""

import itertools
import re
from collections.abc import Iterable
from typing import NamedTuple

from .cells import Row, Rows, trimmed
from .header import Columns
from .numbers import MISSING, is_missing, is_number, is_text

LONGEST_FOOTER = 100_000  # lines
_MARKED = re.compile(r"[^\w\s\"'.+-]|_|-{3}|.*\w:(?:\s|$)")  # as in "!end", "# note", "Source: …"


class Rest(NamedTuple):
    """What follows a table's last row."""

    remarks: Rows
    more: Row | None  # the next line of numbers


class Ending:
    """``rows`` are the first of the table, and show what its rows look like."""

    def __init__(self, columns: Columns, rows: Rows) -> None:
        self.columns = columns
        starts = [cells[0].strip() for _, cells in rows]
        self.shapes = set(map(shape_of, starts))
        self.words = max((len(start.split()) for start in starts), default=0)
        self.has_marks = any(map(_MARKED.match, starts))
        self.is_spaced = any(b[0] - a[0] > 1 for a, b in itertools.pairwise(rows))

    def is_remark(self, cells: list[str], apart: bool, unfinished: bool = False) -> bool:
        """``apart`` is after a blank line, and ``unfinished`` without a line break."""
        filled = [cell.strip() for cell in cells if cell.strip()]
        if not filled or not any(map(is_text, filled)) or self._holds_data(cells):
            return False
        values = [cell.strip() for cell in self.columns.numbers_in((0, cells))]
        words = list(filter(is_text, values))
        is_marked = bool(_MARKED.match(filled[0])) and not self.has_marks
        longest_label = 2 * self.words + 1 if unfinished else self.words
        is_plain = is_marked or len(" ".join(filled).split()) > len(filled) + longest_label
        if len(trimmed(cells)) == self.columns.width and not is_marked:
            # A header has a different word for each column, and a row of codes does not.
            is_header = len(set(words)) == len(words) >= max(len(values) - 1, 2)
            return is_header or is_plain and bool(words)
        if is_plain or len(cells) >= self.columns.width and not words:
            return is_plain
        if apart and not self.is_spaced:
            return True
        if 0 in self.columns.data:
            return is_text(filled[0]) and not (unfinished and _begins_a_code(filled[0]))
        may_be_a_row = unfinished or any(map(is_number, filled))
        return not may_be_a_row and shape_of(filled[0]) not in self.shapes

    def rest(self, rows: Iterable[Row]) -> Rest:
        """From a remark on. It does not end the table if `are_rows`, and `more` follows."""
        remarks: Rows = []
        widths = set()
        for row in rows:
            # Prose may hold a year, but hardly in two lines of as many cells, and as short.
            is_tabular = any(map(is_number, row[1])) and not _is_prose(row[1])
            again = is_tabular and len(row[1]) in widths
            if self._holds_data(row[1]) or again or len(remarks) >= LONGEST_FOOTER:
                return Rest(remarks, row)
            widths.update([len(row[1])] * is_tabular)
            remarks.append(row)
        return Rest(remarks, None)

    def are_rows(self, remarks: Rows) -> bool:
        """Whether they can be read as rows of missing cells."""
        return all(
            len(row[1]) >= self.columns.width and all(map(is_missing, self.columns.numbers_in(row)))
            for row in remarks
        )

    def _holds_data(self, cells: list[str]) -> bool:
        values = self.columns.numbers_in((0, cells))
        fits = len(trimmed(cells)) <= self.columns.width <= len(cells)
        if fits and any(map(is_number, values)) and not any(map(is_text, values)):
            return True
        words = sum(len(cell.split()) for cell in cells if is_text(cell))
        return sum(map(is_number, cells)) >= max(words, 1)


def before_the_end(rows: Rows, shaped: Rows, columns: Columns) -> Rows:
    """Of the first lines of a file, those that belong to its first table or stand above it.

    ``shaped`` are the same without the empty cells beyond the table.
    """
    data = [row for row in shaped if columns.is_data(row)]
    ending = Ending(columns, data[:10])
    for i, (line, cells) in enumerate(rows):
        # A header can have two rows of numbers among its own.
        if data and line > data[0][0] and ending.is_remark(cells, line > rows[i - 1][0] + 1):
            remarks, more = ending.rest(rows[i:])
            is_header = i < len(rows) - 1 and line < data[min(2, len(data) - 1)][0]
            if more is None or not (is_header or ending.are_rows(remarks)):
                return rows[:i]
    return rows


def shape_of(cell: str) -> str:
    """With each run of digits as 9, of capitals as A, and of other letters as a."""
    kinds = (
        "9" if c.isdigit() else "A" if c.isupper() else "a" if c.isalpha() else c for c in cell
    )
    return "".join(kind for kind, _ in itertools.groupby(kinds))


def more_numbers(last: int, remark: Row, more: Row, first: int | None) -> ValueError:
    """For a table whose last row is on line ``last``. ``first`` is where the user has it begin."""
    text = " ".join(filter(None, map(str.strip, remark[1])))
    return ValueError(
        f"a table ends at line {last}. Line {remark[0]} ({text[:40]!r}) is no row of it, but more "
        f"numbers follow, from line {more[0]}. To read the first table, add --lines "
        f"{first or 1}-{last} (lines=). If the table goes on, remove what stands in between."
    )


def _is_prose(cells: list[str]) -> bool:
    words = [word for cell in cells if is_text(cell) for word in cell.split()]
    return bool(_MARKED.match(cells[0].strip())) or len(words) > 4 * sum(map(is_number, cells))


def _begins_a_code(cell: str) -> bool:
    return cell[0] in "+-.0123456789" or any(code.startswith(cell.lower()) for code in MISSING)
