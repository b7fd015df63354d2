"""Works out the layout of a text table from its first lines: separator, title, header, labels.

Only words are taken as a title, header or labels. A line or column that may be damaged data is
left among the data, where it raises an error with its place.
"""

import collections
import dataclasses
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .cells import Row, rows_of
from .header import Columns, counts_up, header_and_body
from .identifiers import is_named_as_identifier
from .numbers import is_number, is_text

DELIMITERS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", " ": "spaces"}
_FEATURE_COUNTS = ["Geneid", "Chr", "Start", "End", "Strand", "Length"]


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
    names: list[str] | None  # of the data columns
    length: int | None  # rows, if the file declares them


def chosen_labels(options: Options, width: int) -> list[int]:
    """The columns that the user names, counted from 0."""
    labels = sorted({j - 1 for j in np.ravel(options.label_columns).astype(int).tolist()})  # type: ignore[arg-type]
    if labels and not 0 <= labels[0] <= labels[-1] < width:
        raise ValueError(f"--label-columns (label_columns=) must be between 1 and {width}.")
    return labels


def work_out(lines: list[str], options: Options, missing_ok: bool) -> Layout:
    """The layout of a table that begins with ``lines``, after any that the user skips."""
    declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0]) if lines else None
    delimiter = options.delimiter or (declared and declared[1]) or _delimiter(lines)
    skipped = options.skip_rows or 0
    every_row = list(rows_of(lines, delimiter, skipped))
    rows, length = _without_preamble(every_row, delimiter)
    if length is not None and options.label_columns is None:  # the words may all be numbers
        options = dataclasses.replace(options, label_columns=[1])
    columns, blank = _columns(rows, options, missing_ok)
    wanted = False if rows is not every_row and options.header is None else options.header
    header, body = header_and_body(rows, columns, wanted, titled=options.skip_rows is None)
    if not body:
        raise ValueError(
            "there are no rows below the header. Use --no-header (header=False) if it is data."
        )
    names = header[1] if header else []
    if header and _is_one_short(names, lines[header[0] - skipped - 1], delimiter, columns):
        names = _with_corner(header, body, delimiter, columns, options, lines[-1])
    names = names[-columns.width :] if delimiter == " " else names  # spaces leave no cell empty
    if missing_ok and len(names) > columns.width:
        more = range(columns.width, len(names))
        columns = Columns(len(names), [*columns.data, *more], columns.labels)
    _require_no_named_blank(names, blank, columns.width, body[0][0])
    doubt = ""
    if options.label_columns is None:
        columns, doubt = _with_row_names(columns, names, body)

    top = (header or body[0])[0]
    title = top - 1 if every_row[0][0] != top else skipped
    above = header[0] if header else max((n for n, _ in every_row if n < top), default=skipped)
    note = _note(delimiter, title, header, top, columns.labels) + doubt
    note += (
        " To overrule: --header, --no-header, --label-columns, --skip-rows, --delimiter (in "
        "Python: header=, label_columns=, …)."
    )
    names = [re.sub(r"^# ", "", names[0]), *names[1:], *[""] * columns.width] if names else []
    titles = [names[j].lstrip(" ") for j in columns.data] if names else None
    width, data, labels = columns
    return Layout(delimiter, above, width, data, blank, labels, note, titles, length)


def _without_preamble(rows: list[Row], delimiter: str) -> tuple[list[Row], int | None]:
    """The rows after word2vec's line of sizes, with its count, or after ARFF's ``@data``."""
    sizes = rows[0][1] if delimiter == " " and len(rows) > 1 else []
    if len(sizes) == 2 and "".join(sizes).isdecimal() and 1 < int(sizes[1]) == len(rows[1][1]) - 1:
        return rows[1:], int(sizes[0])
    start = next((i for i, row in enumerate(rows) if row[1][0].strip().lower() == "@data"), None)
    return rows if start is None else rows[start + 1 :], None


def _columns(rows: list[Row], options: Options, missing_ok: bool) -> tuple[Columns, list[int]]:
    """With the columns that are empty, unless those count as missing data."""
    numeric = [cells for _, cells in rows if any(map(is_number, cells))]
    if not numeric:
        raise ValueError(
            "found no rows of plain numbers. For a text table, try --delimiter or --encoding."
        )
    # Of equally common widths the first is taken, so that the later row is the ragged one.
    width = collections.Counter(map(len, numeric)).most_common(1)[0][0]
    cells = list(zip(*(row for row in numeric if len(row) == width), strict=True))
    if options.label_columns is not None:
        labels = chosen_labels(options, width)
    elif any(row[:6] == _FEATURE_COUNTS for _, row in rows[:3]):
        labels = list(range(6))
    else:
        labels = [
            j for j, column in enumerate(cells) if 2 * sum(map(is_text, column)) > len(column)
        ]
    others = sorted(set(range(width)) - set(labels))
    blank = [] if missing_ok else [j for j in others if not "".join(cells[j]).strip()]
    if not (data := sorted(set(others) - set(blank))):
        raise ValueError("found no column of plain numbers. Try --delimiter or --label-columns.")
    return Columns(width, data, labels), blank


def _is_one_short(names: list[str], line: str, delimiter: str, columns: Columns) -> bool:
    ends_empty = delimiter != " " and line.rstrip(" ").endswith(delimiter)
    short = len(names) == columns.width - 1 and not line.startswith(("#", "%"))
    return short and (not ends_empty or 0 in columns.labels)


def _with_corner(
    header: Row, body: list[Row], delimiter: str, columns: Columns, options: Options, line: str
) -> list[str]:
    """R writes no name above its row names. ``line`` is one of the body."""
    firsts = [cells[0].strip() for _, cells in body]
    like_names = len(set(firsts)) == len(firsts) and (
        all(map(str.isdecimal, firsts))
        or line.startswith('"')
        or (delimiter != " " and not columns.labels)
    )
    if 0 in columns.labels or like_names:
        return ["", *header[1]]
    if options.label_columns is None and columns.width - 1 not in columns.labels:
        raise ValueError(
            f"line {header[0]} is one cell short, but column 1 does not look like row names. Use "
            "--label-columns 1 if it is, or --label-columns none (label_columns=) if it is data."
        )
    return header[1]


def _require_no_named_blank(names: list[str], blank: list[int], width: int, line: int) -> None:
    named = [j for j in blank if j < len(names) and names[j].strip()]
    if named or len(names) > width:
        raise ValueError(
            f"line {line}, column {[*named, width][0] + 1} is empty, though the header names it. "
            "Fill it in, or use --drop-missing."
        )


def _with_row_names(columns: Columns, names: list[str], body: list[Row]) -> tuple[Columns, str]:
    """Take the first column of numbers as labels if its name says so, or else voice a doubt."""
    width, (j, *rest), labels = columns
    if rest and j < len(names) and is_named_as_identifier(names[j]):
        whole = all(cells[j].strip().isdigit() for _, cells in body if len(cells) > j)
        if whole or not names[j].strip():
            return Columns(width, rest, sorted([*labels, j])), ""
    counting = rest and counts_up(body, j)
    doubt = f" Column {j + 1} counts up like row numbers, but is read as data."
    return columns, doubt if counting else ""


def _note(delimiter: str, title: int, header: Row | None, top: int, labels: list[int]) -> str:
    said = [
        f"split at {DELIMITERS.get(delimiter, repr(delimiter))}",
        *([f"lines 1 to {title} skipped as a title"] if title else []),
        f"line {top} taken as the header" if header else f"no header, so line {top} is data",
        f"labels in column {', '.join(str(j + 1) for j in labels)}"
        if labels
        else "no label columns",
    ]
    return "; ".join(said) + "."


def _delimiter(lines: list[str]) -> str:
    """The one that puts the most characters into numbers. Spaces come last: labels hold them."""
    sample = [line[:2000] for line in lines if line.strip()][-40:]

    def cells(delimiter: str) -> list[str]:
        return [c.strip() for _, row in rows_of(sample, delimiter) if len(row) > 1 for c in row]

    def score(delimiter: str) -> int:
        return sum(len(cell) for cell in cells(delimiter) if is_number(cell))

    def is_several_numbers(cell: str) -> bool:
        return not is_number(cell) and cell != "" and all(map(is_number, cell.split()))

    best = max(list(DELIMITERS)[:-1], key=score)
    # Cells may hold lists, as of exons, but hardly tabs.
    if score("\t") and any("\t" in cell for cell in cells(best)):
        best = "\t"
    if score(best) and not any(map(is_several_numbers, cells(best))):
        return best
    return max((best, " "), key=score) if score(best) or score(" ") else ","
