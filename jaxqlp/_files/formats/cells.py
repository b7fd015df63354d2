"""Splits lines into cells. A quoted cell may hold a line break, but never swallows a row."""

import contextlib
import csv
from collections.abc import Callable, Collection, Iterator

from .numbers import is_number

LONGEST_QUOTE = 64  # lines

Row = tuple[int, list[str]]  # the line on which it ends, from 1, and its cells
Rows = list[Row]


def next_row(peek: Callable[[int], str | None], delimiter: str) -> tuple[list[str], int]:
    """The cells from ``peek(0)`` on, and the lines they fill."""
    lines = [peek(0) or ""]
    cells: list[str] | None
    if '"' not in lines[0]:
        cells = _literal(lines[0], delimiter)
    elif (cells := _quoted(lines, delimiter)) is None:
        while (
            len(lines) < LONGEST_QUOTE and cells is None and (line := peek(len(lines))) is not None
        ):
            lines.append(line)
            cells = _quoted(lines, delimiter) if '"' in line else None
        if cells is None or _holds_rows(lines, delimiter):
            del lines[1:]
            cells = [_unquoted(cell) for cell in _literal(lines[0], delimiter)]
    return cells, len(lines)


def trimmed(cells: list[str]) -> list[str]:
    """Without the empty ones at the end."""
    size = len(cells)
    while size and not cells[size - 1].strip():
        size -= 1
    return cells[:size]


def without_codes(cells: list[str], codes: Collection[str], instead: str = "") -> list[str]:
    return [instead if cell.strip() in codes else cell for cell in cells] if codes else cells


def rows_of(lines: list[str], delimiter: str, skipped: int = 0) -> Iterator[Row]:
    """The rows that are not blank."""
    return rows_ahead(lambda at: lines[at] if at < len(lines) else None, delimiter, skipped)


def rows_ahead(line_at: Callable[[int], str | None], delimiter: str, skipped: int) -> Iterator[Row]:
    """The same from ``line_at(0)`` on."""
    at = 0

    def peek(offset: int) -> str | None:
        return line_at(at + offset)

    while peek(0) is not None:
        cells, used = next_row(peek, delimiter)
        at += used
        if any(map(str.strip, cells)):
            yield skipped + at, cells


def _literal(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return list(filter(None, line.replace("\t", " ").split(" ")))
    return line.split(delimiter)


def _unquoted(cell: str) -> str:
    bare = cell.strip(" ")
    return bare[1:-1] if len(bare) > 1 and bare[0] == bare[-1] == '"' else cell


def _quoted(lines: list[str], delimiter: str) -> list[str] | None:
    """The cells, or ``None`` if a quote stays open or, over several lines, closes inside one."""
    if delimiter == " ":
        lines = [line.replace("\t", " ").strip(" ") for line in lines]
    ended, strict = (line + "\n" for line in lines), len(lines) > 1
    with contextlib.suppress(csv.Error):
        cells = next(csv.reader(ended, delimiter=delimiter, skipinitialspace=True, strict=strict))
        return cells if strict or not cells[-1].endswith("\n") else None
    return None


def _holds_rows(lines: list[str], delimiter: str) -> bool:
    """Whether a later line has numbers, and as many cells as one before it."""
    rows = [_literal(line, delimiter) for line in lines]
    return any(
        len(row) > 1 and len(row) in map(len, rows[:i]) and any(map(is_number, row))
        for i, row in enumerate(rows)
    )
