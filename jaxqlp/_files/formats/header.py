"""Finds the header of a text table, or asks where a row of numbers may be one."""

import collections
import itertools
import re
from typing import NamedTuple

import numpy as np

from .cells import Row
from .numbers import is_missing, is_number, is_text, parse

_HEADINGS = re.compile(
    r"(?i)(?:\w+[ _.])?(?:id|name|label|class|sample|gene|probe|country|species|date|group)s?"
)


class Columns(NamedTuple):
    width: int  # cells in a row, up to the last that is not empty
    data: list[int]
    labels: list[int]

    def numbers_in(self, row: Row) -> list[str]:
        return [row[1][j] for j in self.data if j < len(row[1])]

    def is_data(self, row: Row) -> bool:
        return len(row[1]) == self.width and all(map(is_number, self.numbers_in(row)))

    def is_header(self, row: Row) -> bool:
        size = len(row[1])
        words = sum(not is_number(cell) and not is_missing(cell) for cell in self.numbers_in(row))
        enough = 2 * words > len(self.data) - (size < self.width)
        return size >= self.width - 1 and enough and (size > 1 or self.width == 1)

    def is_title(self, row: Row) -> bool:
        words = not any(map(is_number, row[1])) and any(map(is_text, row[1]))
        return words or (row[1][0].startswith(("#", "%")) and len(row[1]) != self.width)


def header_and_body(
    rows: list[Row], columns: Columns, wanted: bool | None, titled: bool
) -> tuple[Row | None, list[Row]]:
    """``wanted`` is what the user says. Without ``titled`` the table starts at the first row."""
    top = list(itertools.takewhile(lambda row: not columns.is_data(row), rows))
    found = [i for i, row in enumerate(top) if columns.is_header(row) and (titled or i == 0)]
    start = len(list(itertools.takewhile(columns.is_title, top[: len(rows) - 1]))) * titled
    if wanted is False:
        return None, rows[found[0] if found else start :]
    if found:
        return rows[found[-1]], rows[found[-1] + 1 :]
    first, rest = rows[start], rows[start + 1 :]
    if wanted or _has_corner(first[1], rest, columns):
        return first, rest
    if len(first[1]) == columns.width and (why := _doubt(first, rest, columns)):
        raise ValueError(
            f"cannot tell whether line {first[0]} is a header: it {why}. "
            "Say which with --header or --no-header (header=)."
        )
    return None, rows[start:]


def counts_up(rows: list[Row], j: int) -> bool:
    """Whether a column counts up by one."""
    cells = [row[j].strip() if j < len(row) else "" for _, row in rows]
    return (
        len(cells) > 1
        and all(map(str.isdecimal, cells))
        and all(int(b) - int(a) == 1 for a, b in itertools.pairwise(cells))
    )


def _has_corner(first: list[str], rest: list[Row], columns: Columns) -> bool:
    """Whether the cell above the row names is empty, left out, or a word such as "gene"."""
    named = 0 in columns.labels
    if len(first) != columns.width:
        return named and len(first) == columns.width - 1 > 1 and all(map(is_number, first))
    if not first[0].strip():
        return named or (0 in columns.data and len(rest) > 1 and counts_up(rest, 0))
    return any(
        _HEADINGS.fullmatch(first[j].strip())
        and not any(_HEADINGS.fullmatch(row[j].strip()) for _, row in rest if j < len(row))
        for j in columns.labels
    )


def _doubt(first: Row, rest: list[Row], columns: Columns) -> str | None:
    if words := [cell for cell in columns.numbers_in(first) if is_text(cell)]:
        return f"mixes numbers with {words[0][:40]!r}"
    rows = [first, *itertools.islice(filter(columns.is_data, rest), 19)]
    if not columns.is_data(first) or len(rows) < 2:
        return None
    cells = map(columns.numbers_in, rows)
    values = np.array([[parse(c, ".") or parse(c, ",") or 0 for c in row] for row in cells], float)
    with np.errstate(all="ignore"):
        if values.shape[1] >= 3 and _is_axis(values, 6 if columns.labels else 8):
            return "is all numbers, but in order like an axis"
        distinct = len(set(values[0])) == values.shape[1] > 1
        if columns.labels and distinct and len(rows) > 2 and _stands_out(values, rows, columns):
            return "has numbers above the data, but unlike theirs"
    return None


def _is_axis(values: np.ndarray, long: int) -> bool:
    """Whether the first row looks like wavelengths, years or column numbers, unlike the rest."""
    steps = np.diff(values, axis=1)
    ordered = np.asarray((steps > 0).all(axis=1) | (steps < 0).all(axis=1))
    whole = np.asarray((values == np.round(values)).all(axis=1))
    apart = abs(values[0]).min() > 10 * abs(values[1:]).max()
    unlike = values.shape[1] >= long and ordered[1:].mean() < 0.5
    even = whole[0] and np.ptp(steps[0]) == 0 and not whole[1:].any()
    return bool(ordered[0] and (apart or unlike or even))


def _stands_out(values: np.ndarray, rows: list[Row], columns: Columns) -> bool:
    """Whether it alone is whole numbers, years, far larger, or outside the labels' classes."""
    whole = values == np.round(values)
    traits = whole, whole & (values >= 1800) & (values <= 2100)
    if any(trait[0].all() and not trait[1:].all(axis=1).any() for trait in traits):
        return True
    classes = collections.Counter(row[columns.labels[0]] for _, row in rows)
    singles = [name for name, count in classes.items() if count == 1]
    alone = len(rows) > 10 and singles == [rows[0][1][columns.labels[0]]]
    return alone or abs(values[0]).min() > 10 * abs(values[1:]).max()
