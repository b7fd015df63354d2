"""Streams a CSV, TSV or space-separated table.

A fast parser takes each batch of lines first. One that it does not take cleanly is read again
cell by cell, which accepts more ways to write a number and says where a bad one is.
"""

import itertools
from typing import Any

import numpy as np

from ..sources import Labels, Piece, Say, Source
from .cells import next_row, rows_of
from .identifiers import likely_identifiers
from .lines import Lines
from .numbers import decimal_mark, is_missing, is_number, parse
from .parsers import Batch, parsed
from .table import Options, work_out

SAMPLE_LINES, SAMPLE_CHARACTERS, LONGEST_TITLE = 200, 2**19, 100_000
_TOTALS = {"total", "totals", "grand total", "sum"}


class Text(Source):
    """With ``missing_ok``, missing values become NaN instead of errors."""

    dtype = np.dtype(np.float64)

    def __init__(
        self, lines: Lines, options: Options, say: Say, keep_labels: bool, missing_ok: bool
    ) -> None:
        super().__init__()
        self.lines, self.say, self.keep_labels, self.missing_ok = (
            lines,
            say,
            keep_labels,
            missing_ok,
        )
        lines.go_to(options.skip_rows or 0)
        sample, skipped = _sample(lines), lines.number
        self.layout = layout = work_out(sample, options, missing_ok)
        self.width = len(layout.data)
        rows = rows_of(sample[layout.above - skipped :], layout.delimiter)
        cells = [[row[j] if j < len(row) else "" for j in layout.data] for _, row in rows]
        self.decimal = options.decimal or decimal_mark(itertools.chain(*cells), layout.delimiter)[0]
        self.identity = [layout[:6], self.decimal]
        say(("decimal commas; " if self.decimal == "," else "") + layout.note)
        if options.label_columns is None and self.width <= 10_000:
            values = [[parse(cell, self.decimal or ".") or 0 for cell in row] for row in cells]
            for note in likely_identifiers(np.array(values, float), layout.data, layout.names):
                say(note)
        self._seek(None)

    def expected_length(self) -> float:
        return self.length or 0.9 * self.lines.expected()  # the first lines may be short ones

    def takes(self, options: Any) -> bool:
        return True

    def labels(self) -> tuple[Labels, Labels]:
        rows = self.row_labels if self.keep_labels and self.layout.labels else None
        return tuple(x and list(map(self.lines.as_text, x)) for x in (rows, self.layout.names))  # type: ignore[return-value]

    def _read(self, count: int, buffer: np.ndarray | None) -> Piece | None:
        while batch := self.lines.batch(count):
            if not self.keep_labels:
                del self.row_labels[:-1]
            rows = self._at_once(batch)
            if len(rows := self._cell_by_cell(len(batch)) if rows is None else rows):
                self.count += len(rows)
                return rows
        self._check_end()
        return None

    def _check_end(self) -> None:
        if self.layout.length not in (None, self.count):
            raise ValueError(
                f"the first line declares {self.layout.length} rows, but {self.count} follow. The "
                "file is cut off or was edited. To read what is there, use --skip-rows 1."
            )
        if self.row_labels and self.row_labels[-1].strip().lower() in _TOTALS:
            self.say(
                f"the last row is labelled {self.row_labels[-1]!r} and is read as data. "
                "Remove it if it is a total."
            )
        self.lines.note_cut()

    def _at_once(self, batch: list[str]) -> np.ndarray | None:
        """The rows of ``batch``, or ``None`` if anything in it needs a closer look."""
        layout, text = self.layout, "\n".join(batch)
        if not text.strip():
            self.lines.take(len(batch))
            return np.empty((0, self.width))
        if not self._is_plain(text, batch[-1]):
            return None
        if not (found := parsed(Batch(batch, text, layout, self.decimal or ".", self.keep_labels))):
            return None
        rows, labels = found
        if (np.isinf(rows) if self.missing_ok else ~np.isfinite(rows)).any():
            return None
        if self.decimal is None and (abs(rows - np.round(rows)) > 0).any():
            self.decimal = "."
        self.row_labels += [x.lstrip(" ") for x in (labels if self.keep_labels else labels[-1:])]
        self.lines.take(len(batch))
        return rows

    def _is_plain(self, text: str, last: str) -> bool:
        """Whether a fast parser would read quotes and decimal marks as `_cell_by_cell` does."""
        delimiter = self.layout.delimiter
        if '"' in text and (last.count('"') % 2 or (delimiter != " " and f'{delimiter} "' in text)):
            return False
        if self.decimal == ",":
            return delimiter not in ",."
        return self.decimal == "." or delimiter != ";" or "." not in text

    def _cell_by_cell(self, count: int) -> np.ndarray:
        rows, end, labels = [], self.lines.number + count, self.layout.labels
        while self.lines.number < end:
            cells, used = next_row(self.lines.peek, self.layout.delimiter)
            self.lines.take(used)
            if cells:
                rows.append(self._numbers(cells))
                self.row_labels += ["".join(cells[j : j + 1]).lstrip(" ") for j in labels[:1]]
        return np.array(rows)

    def _numbers(self, cells: list[str]) -> np.ndarray:
        layout, line = self.layout, self.lines.number
        cells = cells + [""] * (layout.width - len(cells)) if self.missing_ok else cells
        if not layout.data[-1] < len(cells) <= layout.width:
            raise ValueError(
                f"line {line} has {len(cells)} cells where the other rows have "
                f"{layout.width}: the row is ragged, cut off or ends in an empty cell. "
                "Complete or remove it."
            )
        for j in layout.blank:
            if j < len(cells) and cells[j].strip():
                raise ValueError(
                    f"line {line} has {cells[j][:40]!r} in column {j + 1}, which is empty "
                    "above. Fill in or drop it."
                )
        cells = [cells[j] for j in layout.data] if self.width < layout.width else cells
        joined = "\0".join(cells)
        if self.decimal is None and ("," in joined or "." in joined):
            self.decimal, doubtful = decimal_mark(cells, layout.delimiter)
            if doubtful:
                raise ValueError(
                    f"line {line}: {doubtful!r} may have a decimal mark or a thousands "
                    "separator. Name the decimal mark with --decimal (decimal=)."
                )
        plain = joined.replace(".", "_").replace(",", ".") if self.decimal == "," else joined
        try:
            # The usual row is converted at once. Python's float would take 1_000.
            if (
                "_" not in plain
                and np.isfinite(row := np.array(plain.split("\0"), float)).all()
                and len(row) == len(cells)
            ):
                return row
        except ValueError:
            pass
        return np.array([self._number(cell, j) for cell, j in zip(cells, layout.data, strict=True)])

    def _number(self, cell: str, j: int) -> float:
        if (value := parse(cell, self.decimal or ".")) is not None:
            return value
        where = f"line {self.lines.number}, column {j + 1}"
        if is_number(cell):
            raise ValueError(
                f"{where}: {cell!r} does not fit the decimal mark {self.decimal or '.'!r}. Use one "
                "mark throughout, and name it with --decimal (decimal=)."
            )
        if is_missing(cell) and self.missing_ok and "inf" not in cell.lower():
            return np.nan
        if is_missing(cell):
            raise ValueError(
                f"{where} is {repr(cell) if cell.strip() else 'empty'}. Fill in or drop missing "
                "values; --drop-missing leaves out columns that have nothing else."
            )
        raise ValueError(
            f"{where}: {cell[:40]!r} is not a plain number. "
            "Correct it, or see --label-columns, --decimal and --encoding."
        )

    def _tell(self) -> Any:
        return [None, self.lines.number, self.decimal, self.count]

    def _skips(self) -> bool:
        return self.rereadable and not (self.keep_labels and self.layout.labels)

    def _seek(self, position: Any) -> None:
        """A stored position may lack the count of rows. Its first item is not used."""
        _, line, self.decimal, *count = position or (None, self.layout.above, self.decimal)
        self.lines.go_to(line)
        self.count = sum(count)
        self.row_labels: list[str] = []


def _sample(lines: Lines) -> list[str]:
    """The first lines, of which at least ten have digits, if there are that many."""
    sample: list[str] = []
    with_digits = size = 0
    while (line := lines.peek(len(sample))) is not None:
        sample.append(line)
        with_digits, size = with_digits + any(d in line for d in "0123456789"), size + len(line)
        enough = with_digits >= SAMPLE_LINES or (with_digits >= 10 and size >= SAMPLE_CHARACTERS)
        if enough or (with_digits >= 3 and size >= 16 * SAMPLE_CHARACTERS):
            break
        if len(sample) >= LONGEST_TITLE or size >= 2**27:
            if not with_digits:
                raise ValueError(
                    f"the first {len(sample):,} lines are blank or hold no number, which is the "
                    "limit for a title. If a table follows, say where with --skip-rows."
                )
            break
    return sample
