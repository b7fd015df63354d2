"""Finds the header of a text table, or asks where a row of numbers may be one."""

import collections
import itertools
import re
from typing import NamedTuple

import numpy as np

from .cells import Row, Rows, trimmed
from .numbers import is_missing, is_number, is_text, parse

_HEADINGS = re.compile(
    r"(?i)(?:\w+[ _.])?(?:id|name|label|class|sample|gene|probe|country|species|date|group)s?"
)

_UNITS = re.compile(
    r"[(\[].*|.*[/^%°µ].*|-?|(?:[kcmunhM]?(?:m|g|s|l|L|V|A|W|J|N|Pa|Hz|mol|bar)[23]?)"
    r"|deg ?[CF]?|[CFK]|min|h|d|days?|years?|pp[mbt]"
)
_FAILED = re.compile(r"#[A-Z]+(?:/0)?[!?]")  # as a spreadsheet's #DIV/0! or #NAME?


class Columns(NamedTuple):
    width: int  # cells in a row, up to the last that is not empty
    data: list[int]
    labels: list[int]

    def numbers_in(self, row: Row) -> list[str]:
        return [row[1][j] for j in self.data if j < len(row[1])]

    def is_data(self, row: Row) -> bool:
        cells = self.numbers_in(row)
        fits = len(row[1]) == self.width
        return fits and any(map(is_number, cells)) and not any(map(is_text, cells))

    def is_header(self, row: Row) -> bool:
        size = len(row[1])
        words = sum(not is_number(cell) and not is_missing(cell) for cell in self.numbers_in(row))
        enough = 2 * words > len(self.data) - (size < self.width)
        return size >= self.width - 1 and enough and (size > 1 or self.width == 1)

    def is_title(self, row: Row) -> bool:
        words = not any(map(is_number, row[1])) and any(map(is_text, row[1]))
        return words or (row[1][0].startswith(("#", "%")) and len(row[1]) != self.width)


def header_and_body(
    rows: Rows, columns: Columns, wanted: bool | None, titled: bool
) -> tuple[Rows, Rows]:
    """``wanted`` is what the user says. Without ``titled`` the table starts at the first row."""
    top = list(itertools.takewhile(lambda row: not columns.is_data(row), rows))
    found = [i for i, row in enumerate(top) if columns.is_header(row) and (titled or i == 0)]
    start = len(list(itertools.takewhile(columns.is_title, top[: len(rows) - 1]))) * titled
    if wanted is False:
        return [], rows[found[0] if found else start :]
    if found:
        start = found[-1]
        while start - 1 in found and not _is_prose(rows[start - 1], columns):
            start -= 1
    elif not (
        wanted
        or _is_upper_level(rows[start:], columns)
        or _has_corner(rows[start][1], rows[start + 1 :], columns)
    ):
        first, rest = rows[start], rows[start + 1 :]
        if len(first[1]) == columns.width and (why := _doubt(first, rest, columns)):
            raise ValueError(
                f"cannot tell whether line {first[0]} is a header: it {why}. "
                "Say which with --header or --no-header (header=)."
            )
        return [], rows[start:]
    end = start + 1
    while end < len(rows) - 1 and _goes_on(rows[start:end], rows[end], rows[end + 1 :], columns):
        end += 1
    return rows[start:end], rows[end:]


def levels_in(rows: Rows, width: int) -> slice | None:
    """Where pandas' header of several levels is, above an index of numbers."""
    end = len(list(itertools.takewhile(lambda row: not is_number(row[1][0]), rows)))
    last = start = end - (end > 0 and len(rows[end - 1][1]) == 1)  # the name of the index
    while start > 0 and len(trimmed(rows[start - 1][1])) == width:
        start -= 1
    if last - start < 2 or not (body := rows[end:]) or not _has_repeats(rows[start]):
        return None
    marked = body[0][0] > rows[last - 1][0] + 1 or not rows[start][1][0]
    indexed = all(is_number(cells[0]) for _, cells in body) and (marked or counts_up(body, 0))
    return slice(start, end) if indexed else None


def names_in(header: Rows, columns: Columns) -> Row:
    """The row that tells the columns apart, or else all its levels together."""

    def worth(row: Row) -> tuple[bool, int, int]:
        cells = columns.numbers_in(row)
        units = 2 * sum(bool(_UNITS.fullmatch(cell.strip())) for cell in cells) > len(cells)
        is_later_axis = row is not header[0] and all(map(is_number, cells))
        return not (units and row is not header[0] or is_later_axis), len({*row[1]} - {""}), row[0]

    best = max(header, key=worth)
    if len(header) == 1 or len({*columns.numbers_in(best)} - {""}) == len(columns.data):
        return best
    levels = itertools.zip_longest(*(cells for _, cells in header), fillvalue="")
    return best[0], [" ".join(filter(None, map(str.strip, parts))) for parts in levels]


def _has_repeats(row: Row) -> bool:
    return len(set(row[1][1:])) < len(row[1]) - 1


def _is_upper_level(rows: Rows, columns: Columns) -> bool:
    """Whether the first row, though numbers, groups the words in the second."""
    grouping = len(rows) > 2 and _has_repeats(rows[0]) and columns.is_header(rows[1])
    return grouping and _goes_on(rows[:1], rows[1], rows[2:], columns)


def _is_prose(row: Row, columns: Columns) -> bool:
    return row[1][0].startswith(("#", "%")) or len(row[1]) > columns.width


def _goes_on(header: Rows, row: Row, rest: Rows, columns: Columns) -> bool:
    """Whether ``row`` is more of the header: units, another level, or a second axis."""
    cells = [cell.strip() for cell in columns.numbers_in(row)]
    words = set(filter(is_text, cells))
    if not any(cells):  # pandas gives the name of the index a row of its own
        return len(header) > 1 and _has_repeats(header[0])
    if columns.labels and {cell.strip() for cell in row[1]} == {"", "-"}:  # no units, and no label
        return not "".join(row[1][j] for j in columns.labels if j < len(row[1])).strip()
    if all(map(is_number, cells + columns.numbers_in(header[-1]))):
        values = _numbers([row, *rest], columns)
        return values.shape[1] >= 3 and len(values) > 2 and _is_axis(values, 8)
    # A word that comes again among numbers is a code for a missing value.
    later = (c.strip() for x in rest if any(map(is_number, x[1])) for c in columns.numbers_in(x))
    plain = not any(is_number(cell) and cell != "1" for cell in cells)
    if not words or not (plain or len(words) > 1 and columns.is_header(row)):
        return False
    # A lone word is damaged data if its label comes again, and a failed formula always is.
    labels = [(j, c) for j, c in enumerate(row[1]) if j in columns.labels and not is_missing(c)]
    again = len(cells) == 1 and any(x[1][j : j + 1] == [c] for x in rest for j, c in labels)
    is_data = again or any(map(_FAILED.fullmatch, words))
    return words.isdisjoint(later) and not is_data


def _numbers(rows: Rows, columns: Columns) -> np.ndarray:
    cells = map(columns.numbers_in, itertools.islice(filter(columns.is_data, rows), 20))
    values = [[parse(c, ".") or parse(c, ",") or 0 for c in row] for row in cells]
    return np.array(values, float).reshape(-1, len(columns.data))


def counts_up(rows: Rows, j: int) -> bool:
    """Whether a column counts up by one."""
    cells = [row[j].strip() if j < len(row) else "" for _, row in rows]
    steps = (int(b) - int(a) for a, b in itertools.pairwise(cells))
    return all(map(str.isdecimal, cells)) and set(steps) == {1}


def _has_corner(first: list[str], rest: Rows, columns: Columns) -> bool:
    """Whether the cell above the row names is empty, left out, or a word such as "gene"."""
    named = 0 in columns.labels
    if len(first) != columns.width:
        return named and len(first) == columns.width - 1 > 1 and all(map(is_number, first))
    if not first[0].strip():
        return named or (0 in columns.data and len(rest) > 1 and counts_up(rest, 0))
    # Several columns of classes that each have a word of their own here, such as "call".
    body = [row for _, row in rest if len(row) == columns.width]
    classes = [(first[j], collections.Counter(row[j] for row in body)) for j in columns.labels]
    own = [word not in seen for word, seen in classes if len(body) >= 4 * len(seen) > 0]

    def is_heading(row: list[str], j: int) -> bool:
        return j < len(row) and bool(_HEADINGS.fullmatch(row[j].strip()))

    headed = (j for j in columns.labels if is_heading(first, j))
    alone = (not any(is_heading(row, j) for _, row in rest) for j in headed)
    return len(own) > 1 and all(own) or any(alone)


def _doubt(first: Row, rest: Rows, columns: Columns) -> str | None:
    if words := [cell for cell in columns.numbers_in(first) if is_text(cell)]:
        return f"mixes numbers with {words[0][:40]!r}"
    rows = [first, *itertools.islice(filter(columns.is_data, rest), 19)]
    if not all(map(is_number, columns.numbers_in(first))) or len(rows) < 2:
        return None
    values = _numbers(rows, columns)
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


def _stands_out(values: np.ndarray, rows: Rows, columns: Columns) -> bool:
    """Whether it alone is whole numbers, years, far larger, or outside the labels' classes."""
    whole = values == np.round(values)
    traits = whole, whole & (values >= 1800) & (values <= 2100)
    if any(trait[0].all() and not trait[1:].all(axis=1).any() for trait in traits):
        return True
    classes = collections.Counter(row[columns.labels[0]] for _, row in rows)
    singles = [name for name, count in classes.items() if count == 1]
    alone = len(rows) > 10 and singles == [rows[0][1][columns.labels[0]]]
    return alone or abs(values[0]).min() > 10 * abs(values[1:]).max()
