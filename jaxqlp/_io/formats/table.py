"""Works out the layout of a text table from its first lines: separator, title, header, labels.

Only words are taken as a title, header or labels. A line or column that may be damaged data is
left among the data, where it raises an error with its place.
"""

import collections
import csv
import dataclasses
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .numbers import is_missing, is_number, is_text, parse

DELIMITERS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", " ": "spaces"}
_ROW_NUMBERS = re.compile(r"|#|no\.?|nr\.?|row|index|idx|(?:.*[ _.])?id|unnamed: 0", re.IGNORECASE)

Row = tuple[int, list[str]]  # the line on which it ends, from 1, and its cells


@dataclasses.dataclass(frozen=True)
class Options:
    """What the user says of a table; ``None`` is worked out. Columns count from 1."""

    header: bool | None = None
    label_columns: Sequence[int] | None = None
    skip_rows: int | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ',', got {self.decimal!r}.")
        if self.delimiter is not None and len(self.delimiter) != 1:
            raise ValueError(f"delimiter must be one character, got {self.delimiter!r}.")
        if (self.skip_rows or 0) < 0:
            raise ValueError(f"skip_rows must be at least 0, got {self.skip_rows}.")


class Layout(NamedTuple):
    delimiter: str
    above: int  # lines before the data
    width: int  # cells in a row, up to the last that is not empty
    data: list[int]
    blank: list[int]  # columns that must stay empty
    labels: list[int]
    note: str


def split(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    """The cells of each row, without the empty ones at its end."""
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip(" ") for line in lines)
    for cells in csv.reader(lines, delimiter=delimiter, skipinitialspace=True):
        while cells and not cells[-1].strip():
            cells.pop()
        yield cells


def work_out(lines: list[str], options: Options) -> Layout:
    """The layout of a table that begins with ``lines``, after any that the user skips."""
    declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0]) if lines else None
    delimiter = options.delimiter or (declared and declared[1]) or _delimiter(lines)
    rows = _rows(lines, delimiter, options.skip_rows or 0)
    numeric = [cells for _, cells in rows if any(map(is_number, cells))]
    if not numeric:
        raise ValueError(
            "found no rows of plain numbers. For a text table, try --delimiter or --encoding."
        )
    # Of equally common widths the first is taken, so that the later row is the ragged one.
    width = collections.Counter(map(len, numeric)).most_common(1)[0][0]
    columns = list(zip(*(cells for cells in numeric if len(cells) == width), strict=True))
    blank = [j for j, cells in enumerate(columns) if not "".join(cells).strip()]
    labels = [j for j, cells in enumerate(columns) if 2 * sum(map(is_text, cells)) > len(cells)]
    if options.label_columns is not None:
        labels = sorted({j - 1 for j in np.ravel(options.label_columns).astype(int).tolist()})
        if labels and not 0 <= labels[0] <= labels[-1] < width:
            raise ValueError(f"--label-columns (label_columns=) must be between 1 and {width}.")
    data = (
        [j for j in range(width) if j not in {*blank, *labels}]
        if blank or labels
        else list(range(width))
    )
    if not data:
        raise ValueError("found no column of plain numbers. Try --delimiter or --label-columns.")

    header, body = _header(rows, width, data, labels, options)
    if not body:
        raise ValueError(
            "there are no rows below the header. Use --no-header (header=False) if it is data."
        )
    names = header[1] if header else []
    names = names[-width:] if delimiter == " " else names  # spaces leave no cell empty
    if header and len(names) == width - 1 and (labels == [0] or _counts(body, 0)):  # as R writes
        names = ["", *names]
    if len(names) > width or any(
        j < len(names) and names[j].strip() for j in blank if j not in labels
    ):
        j = next((j for j in blank if names[j].strip()), width)
        raise ValueError(
            f"line {body[0][0]}, column {j + 1} is empty, though the header names it. "
            "Fill in or drop it."
        )
    doubt = ""
    if options.label_columns is None and len(data) > 1:
        j = data[0]
        named = j < len(names) and _ROW_NUMBERS.fullmatch(names[j].strip())
        if named and (
            not names[j].strip()
            or all(cells[j].strip().isdigit() for _, cells in body if len(cells) > j)
        ):
            labels, data = sorted([*labels, j]), data[1:]
        elif _counts(body, j):
            doubt = f" Column {j + 1} counts up like row numbers, but is read as data."

    title = (header or body[0])[0] - 1 if rows[0] is not (header or body[0]) else options.skip_rows
    said = [
        f"split at {DELIMITERS.get(delimiter, repr(delimiter))}",
        *([f"lines 1 to {title} skipped as a title"] if title else []),
        f"line {header[0]} taken as the header"
        if header
        else f"no header, so line {body[0][0]} is data",
        f"labels in column {', '.join(str(j + 1) for j in labels)}"
        if labels
        else "no label columns",
    ]
    note = (
        f"{'; '.join(said)}.{doubt} To overrule: --header, --no-header, --label-columns, "
        "--skip-rows, --delimiter (in Python: header=, label_columns=, …)."
    )
    above = (
        header[0]
        if header
        else max((n for n, _ in rows if n < body[0][0]), default=options.skip_rows or 0)
    )
    return Layout(
        delimiter, above, width, data, [j for j in blank if j not in labels], labels, note
    )


def _rows(lines: list[str], delimiter: str, skipped: int) -> list[Row]:
    number = skipped

    def counted() -> Iterator[str]:
        nonlocal number
        for line in lines:
            number += 1
            yield line

    return [(number, cells) for cells in split(counted(), delimiter) if cells]


def _delimiter(lines: list[str]) -> str:
    """The one that puts the most characters into numbers. Spaces come last: labels hold them."""

    def cells(delimiter: str) -> list[str]:
        rows = split([line[:2000] for line in lines[-40:]], delimiter)
        return [cell.strip() for row in rows if len(row) > 1 for cell in row]

    def score(delimiter: str) -> int:
        return sum(len(cell) for cell in cells(delimiter) if is_number(cell))

    def is_several_numbers(cell: str) -> bool:
        return not is_number(cell) and cell != "" and all(map(is_number, cell.split()))

    best = max(list(DELIMITERS)[:-1], key=score)
    if score(best) and not any(map(is_several_numbers, cells(best))):
        return best
    return max((best, " "), key=score) if score(best) or score(" ") else ","


def _header(
    rows: list[Row], width: int, data: list[int], labels: list[int], options: Options
) -> tuple[Row | None, list[Row]]:
    """The header, if any, and the rows after it."""

    def cells_of(row: Row) -> list[str]:
        return [row[1][j] for j in data if j < len(row[1])]

    def is_header(row: Row) -> bool:
        words = sum(not is_number(cell) and not is_missing(cell) for cell in cells_of(row))
        return (
            len(row[1]) >= width - 1
            and 2 * words > len(data) - (len(row[1]) < width)
            and (len(row[1]) > 1 or width == 1)
        )

    def is_data(row: Row) -> bool:
        return len(row[1]) == width and all(map(is_number, cells_of(row)))

    def is_title(row: Row) -> bool:
        words = not any(map(is_number, row[1])) and any(map(is_text, row[1]))
        return words or (row[1][0].startswith(("#", "%")) and len(row[1]) != width)

    top = list(itertools.takewhile(lambda row: not is_data(row), rows))
    found = [i for i, row in enumerate(top) if is_header(row)]
    if options.skip_rows is not None:
        start, found = 0, [i for i in found if i == 0]
    else:
        start = len(list(itertools.takewhile(is_title, top)))
    if options.header is False:
        return None, rows[found[0] if found else start :]
    if found:
        return rows[found[-1]], rows[found[-1] + 1 :]
    first, rest = rows[start], rows[start + 1 :]
    corner = len(first[1]) == width and 0 in (*labels, *data) and not first[1][0].strip()
    if options.header or (corner and (0 in labels or (len(rest) > 1 and _counts(rest, 0)))):
        return first, rest
    words = [cell for cell in cells_of(first) if is_text(cell)]
    if len(first[1]) == width and (
        words or (is_data(first) and _is_axis([cells_of(r) for r in rows[start:] if is_data(r)]))
    ):
        why = (
            f"mixes numbers with {words[0][:40]!r}"
            if words
            else "is all numbers, but in order like an axis"
        )
        raise ValueError(
            f"cannot tell whether line {first[0]} is a header: it {why}. "
            "Say which with --header or --no-header (header=)."
        )
    return None, rows[start:]


def _counts(rows: list[Row], j: int) -> bool:
    """Whether a column counts up by one."""
    cells = [row[j].strip() if j < len(row) else "" for _, row in rows]
    return (
        len(cells) > 1
        and all(map(str.isdecimal, cells))
        and all(int(b) - int(a) == 1 for a, b in itertools.pairwise(cells))
    )


def _is_axis(rows: list[list[str]]) -> bool:
    """Whether the first row looks like wavelengths, years or column numbers, unlike the rest."""
    values = np.array(
        [[parse(cell, ".") or parse(cell, ",") or 0 for cell in row] for row in rows[:20]], float
    )
    if len(values) < 2 or values.shape[1] < 3:
        return False
    with np.errstate(all="ignore"):
        steps = np.diff(values, axis=1)
    ordered = np.asarray((steps > 0).all(axis=1) | (steps < 0).all(axis=1))
    whole = np.asarray((values == np.round(values)).all(axis=1))
    apart = abs(values[0]).min() > 10 * abs(values[1:]).max()
    unlike = values.shape[1] >= 8 and ordered[1:].mean() < 0.5
    even = whole[0] and np.ptp(steps[0]) == 0 and not whole[1:].any()
    return bool(ordered[0] and (apart or unlike or even))
