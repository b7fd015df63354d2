"""Works out the layout of a text table from its first lines: separator, title, header, labels.

Only words are taken as a title, header or labels. A line or column that may be damaged data is
left among the data, where it raises an error with its place.
"""

import collections
import dataclasses
import itertools
import re
import shlex
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..specs import Choice, described, line_range
from .cells import Row, Rows, rows_of, trimmed, without_codes
from .columns import chosen_data, is_named_as_identifier
from .ending import Ending, before_the_end, more_numbers
from .header import Columns, header_and_body, levels_in, names_in
from .numbers import is_missing, is_number, is_text

DELIMITERS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", " ": "spaces"}
# Headers whose first columns hold numbers that are no data: featureCounts, PLINK's .raw and .traw.
_KNOWN = (
    "Geneid Chr Start End Strand Length",
    "FID IID PAT MAT SEX PHENOTYPE",
    "CHR SNP (C)M POS COUNTED ALT",
)


@dataclasses.dataclass(frozen=True)
class Options:
    """What the user says of a table; ``None`` is worked out. Columns count from 1."""

    header: bool | None = None
    label_columns: Sequence[int] | None = None
    skip_rows: int | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    lines: str | Sequence[int | None] | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ',', got {self.decimal!r}.")
        if self.delimiter is not None and len(self.delimiter) != 1:
            raise ValueError(f"delimiter must be one character, got {self.delimiter!r}.")
        if (self.skip_rows or 0) < 0:
            raise ValueError(f"skip_rows must be at least 0, got {self.skip_rows}.")
        line_range(self.lines)

    @property
    def span(self) -> tuple[int | None, int | None]:
        """The first and the last line to read, from 1."""
        return line_range(self.lines)

    @property
    def skipped(self) -> int:
        return max(self.skip_rows or 0, (self.span[0] or 1) - 1)


class Layout(NamedTuple):
    delimiter: str
    above: int  # lines before the data
    width: int  # cells in a row, up to the last that is not empty
    data: list[int]
    blank: list[int]  # columns that must stay empty
    labels: list[int]
    note: str
    names: list[str]  # of all columns; empty without a header
    length: int | None  # rows, if the file declares them
    sampled: int  # the last line that all this comes from
    ending: Ending


def chosen_labels(options: Options, width: int) -> list[int]:
    """The columns that the user names, counted from 0."""
    labels = sorted({j - 1 for j in np.ravel(options.label_columns).astype(int).tolist()})  # type: ignore[arg-type]
    if labels and not 0 <= labels[0] <= labels[-1] < width:
        raise ValueError(f"--label-columns (label_columns=) must be between 1 and {width}.")
    return labels


def work_out(lines: list[str], options: Options, choice: Choice) -> Layout:
    """The layout of a table that begins with ``lines``, after any that the user skips."""
    declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0]) if lines else None
    delimiter = options.delimiter or (declared and declared[1]) or _delimiter(lines)
    skipped, codes = options.skipped, {x for x in choice.codes if not is_number(x)}
    as_given = rows_of(lines, delimiter, skipped)
    every_row = [(line, without_codes(cells, codes, "NA")) for line, cells in as_given]
    rows, length = _without_preamble(every_row, delimiter)
    if length is not None and options.label_columns is None:  # the words may all be numbers
        options = dataclasses.replace(options, label_columns=[1])
    wanted = False if rows is not every_row and options.header is None else options.header
    width, shaped = _in_shape(rows)
    known = _known_labels(shaped, options, width)
    width, rows = _in_shape(before_the_end(rows, shaped, _columns(shaped, width, known)))
    if levels := None if wanted is False else levels_in(rows, width):
        header, body = rows[levels], rows[levels.stop :]
    else:
        guess = _columns(rows, width, known)
        header, body = header_and_body(rows, guess, wanted, titled=options.skip_rows is None)
    if not body:
        raise ValueError(
            "there are no rows below the header. Use --no-header (header=False) if it is data."
        )
    columns = _columns(body, width, known)
    names = _names(header, body, lines, delimiter, columns, options)
    if options.label_columns is None:
        columns = _with_row_names(columns, names if header else None, body, bool(levels))
    words = _of_words(body, width)
    # Columns that only the header has are missing in every row so far.
    columns = Columns(len(names), [*columns.data, *range(width, len(names))], columns.labels)
    blank = _blank(columns, names, body, choice, bool(header))
    filled = [j for j in columns.data if j not in blank]
    is_named = choice.columns is not None or choice.triplets is not None
    data = chosen_data(choice, names, filled, [*blank, *words] * is_named)

    top = (header or body)[0][0]
    title = top - 1 if every_row[0][0] != top else options.skip_rows or 0
    if options.skip_rows is None:
        _refuse_a_table_in_the_title([x for x in rows if x[0] < top], (header + body)[:2], options)
    above = header[-1][0] if header else max((n for n, _ in every_row if n < top), default=skipped)
    note = _note(delimiter, title, header, body, columns, options)
    note += _doubt_about_words(body, [j for j in words if j not in data], names) * (known is None)
    length = None if options.span[1] else length
    ending = Ending(Columns(len(names), filled, []), body)
    found = delimiter, above, len(names), data, blank, columns.labels
    return Layout(*found, note, names, length, body[-1][0], ending)


def _refuse_a_table_in_the_title(title: Rows, below: Rows, options: Options) -> None:
    """A second table that is longer and of another width would otherwise pass for the only one."""

    def width(row: Row) -> int:
        numbers = sum(map(is_number, row[1]))
        return len(row[1]) * (numbers >= 2 and numbers >= len(row[1]) - 2 and "#" not in row[1][0])

    above: Rows = []
    for size, group in itertools.groupby(title, width):
        rows = list(group)
        has_header = bool(above) and size - 1 <= len(above[-1][1]) <= size
        if size and len(rows) >= (3 if has_header else 5):
            rest = [row for row in title if row[0] > rows[-1][0]] + below
            error = more_numbers(rows[-1][0], rest[0], below[-1], options.span[0])
            raise ValueError(f"{error} To read the later one, add --lines {below[0][0]}-.")
        above = rows


def _without_preamble(rows: Rows, delimiter: str) -> tuple[Rows, int | None]:
    """The rows after word2vec's line of sizes, with its count, or after ARFF's ``@data``."""
    sizes = rows[0][1] if delimiter == " " and len(rows) > 1 else []
    if len(sizes) == 2 and "".join(sizes).isdecimal() and 1 < int(sizes[1]) == len(rows[1][1]) - 1:
        return rows[1:], int(sizes[0])
    start = next((i for i, row in enumerate(rows) if row[1][0].strip().lower() == "@data"), None)
    return rows if start is None else rows[start + 1 :], None


def _in_shape(rows: Rows) -> tuple[int, Rows]:
    """The width, up to the last cell that is ever filled. Rows with numbers keep empty ends."""
    numeric = [cells for _, cells in rows if any(map(is_number, cells))]
    if not numeric:
        raise ValueError(
            "found no rows of plain numbers. For a text table, try --delimiter or --encoding."
        )
    # Of equally common sizes the first is taken, so that the later row is the ragged one.
    size = collections.Counter(map(len, numeric)).most_common(1)[0][0]
    width = max(len(trimmed(cells)) for cells in numeric if len(cells) == size)

    def shaped(cells: list[str]) -> list[str]:
        return cells[: max(len(trimmed(cells)), width * any(map(is_number, cells)))]

    return width, [(line, shaped(cells)) for line, cells in rows]


def _known_labels(rows: Rows, options: Options, width: int) -> list[int] | None:
    if options.label_columns is not None:
        return chosen_labels(options, width)
    starts = (" ".join(cells[:6]).lstrip("#") for _, cells in rows[:3])
    return list(range(6)) if any(start in _KNOWN for start in starts) else None


def _cells(rows: Rows, j: int) -> list[str]:
    """Those of a column that have a value."""
    return [cells[j].strip() for _, cells in rows if j < len(cells) and not is_missing(cells[j])]


def _columns(rows: Rows, width: int, labels: list[int] | None) -> Columns:
    labels = _of_words(rows, width) if labels is None else labels
    if not (data := sorted(set(range(width)) - set(labels))):
        raise ValueError("found no column of plain numbers. Try --delimiter or --label-columns.")
    return Columns(width, data, labels)


def _of_words(rows: Rows, width: int) -> list[int]:
    """The columns of mostly words. One word beside numbers is a code for a missing value."""
    rows = [row for row in rows if len(row[1]) == width and any(map(is_number, row[1]))]

    def is_words(cells: list[str]) -> bool:
        words = list(filter(is_text, cells))
        is_code = len({word.lower() for word in words}) == 1 and any(map(is_number, cells))
        return 2 * len(words) > len(cells) and not is_code

    return [j for j in range(width) if is_words(_cells(rows, j))]


def _names(
    header: Rows,
    body: Rows,
    lines: list[str],
    delimiter: str,
    columns: Columns,
    options: Options,
) -> list[str]:
    """At least one for each column."""
    if not header:
        return [""] * columns.width
    row = names_in(header, columns)
    names, line = row[1], lines[row[0] - options.skipped - 1]
    if _is_one_short(names, line, delimiter, columns):
        names = _with_corner(row, body, delimiter, columns, options, lines[-1])
    names = names[-columns.width :] if delimiter == " " else names  # spaces leave no cell empty
    names = [re.sub(r"^# ", "", names[0]), *names[1:], *[""] * (columns.width - len(names))]
    return [name.lstrip(" ") for name in names]


def _blank(
    columns: Columns, names: list[str], body: Rows, choice: Choice, has_header: bool
) -> list[int]:
    """Columns without a name or a value, unless the user expects missing ones."""
    if choice.drop_missing or choice.missing != "stop" and not has_header:
        return []
    unnamed = (j for j in columns.data if not names[j].strip())
    return [j for j in unnamed if not any("".join(cells[j : j + 1]).strip() for _, cells in body)]


def _is_one_short(names: list[str], line: str, delimiter: str, columns: Columns) -> bool:
    ends_empty = delimiter != " " and line.rstrip(" ").endswith(delimiter)
    short = len(names) == columns.width - 1 and not line.startswith(("#", "%"))
    return short and (not ends_empty or 0 in columns.labels)


def _with_corner(
    header: Row, body: Rows, delimiter: str, columns: Columns, options: Options, line: str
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


def _with_row_names(
    columns: Columns, names: list[str] | None, body: Rows, is_index: bool
) -> Columns:
    """Take the first column of numbers as labels if its name says so."""
    width, (j, *rest), labels = columns
    if not (rest and names):
        return columns
    whole = (cells := _cells(body, j)) and all(map(str.isdigit, cells))
    named = is_named_as_identifier(names[j]) and (whole or cells and not names[j].strip())
    return Columns(width, rest, sorted([*labels, j])) if is_index or named else columns


def _note(
    delimiter: str,
    title: int,
    header: Rows,
    body: Rows,
    columns: Columns,
    options: Options,
) -> str:
    """With a flag for each step that could be wrong."""
    top, said = (header or body)[0][0], [f"split at {DELIMITERS.get(delimiter, repr(delimiter))}"]
    if title >= (start := options.span[0] or 1):
        advice = " (--skip-rows overrules that)" * (options.skip_rows is None)
        lines = f"lines {start} to {title}" if title > start else f"line {title}"
        said.append(f"{lines} skipped as a title{advice}")
    if len(header) > 1:
        said.append(f"lines {top} to {header[-1][0]} taken as the header")
        if all(map(is_number, columns.numbers_in(header[-1]) or [""])):
            said[-1] += f" (if the last is data, use --skip-rows {header[-1][0] - 1} --no-header)"
    elif header:
        said.append(f"line {top} taken as the header")
    else:
        first = [cell.strip() for cell in columns.numbers_in(body[0])]
        like_names = all(map(str.isdecimal, first)) and len(set(first)) == len(first)
        in_doubt = like_names and options.header is None
        advice = " (if it names the columns, use --header)" * in_doubt
        said.append(f"no header, so line {top} is data{advice}")
    return "; ".join(said) + "."


def _doubt_about_words(body: Rows, words: list[int], names: list[str]) -> str:
    """A few kinds of word beside numbers may all be codes."""
    for j in words:
        cells = _cells(body, j)
        kinds = sorted({cell for cell in cells if not is_number(cell)})
        if len(kinds) <= 3 and any(map(is_number, cells)):
            flags = " ".join(f"--na {shlex.quote(kind)}" for kind in kinds)
            gaps = len(body) - sum(map(is_number, cells))
            return (
                f" Some numbers stand among the words in {described(j, names)}. If the words mark "
                f"missing values, add {flags} --missing drop-rows, which drops {gaps:,} of the "
                f"first {len(body):,} rows, or {flags} --missing mean, which fills {gaps:,} cells "
                "of them."
            )
    return ""


def _delimiter(lines: list[str]) -> str:
    """The one that puts the most characters into numbers. Spaces come last: labels hold them."""
    filled = [line[:2000] for line in lines if line.strip()]
    # The last lines are below any title, but may all belong to a footer.
    numeric = (line for line in filled[-41::-1] if 4 * sum(map(str.isdigit, line)) > len(line))
    is_prose = 20 * sum(map(str.isdigit, end := "".join(filled[-40:]))) < len(end)
    sample = [*itertools.islice(numeric, 40 * is_prose), *filled[-40:]]

    def cells(delimiter: str) -> list[str]:
        return [c.strip() for _, row in rows_of(sample, delimiter) if trimmed(row)[1:] for c in row]

    def score(delimiter: str) -> int:
        return sum(len(cell) for cell in cells(delimiter) if is_number(cell))

    def is_several_numbers(cell: str) -> bool:
        return not is_number(cell) and cell != "" and all(map(is_number, cell.split()))

    best = max(list(DELIMITERS)[:-1], key=score)
    # Cells may hold lists, as of exons, but hardly tabs.
    if score("\t") and any("\t" in cell for cell in cells(best)):
        best = "\t"
    unsplit = sum(best not in line and any(map(is_number, line.split()[1:])) for line in sample)
    if score(best) and not any(map(is_several_numbers, cells(best))) and 2 * unsplit <= len(sample):
        return best
    return max((best, " "), key=score) if score(best) or score(" ") else ","
