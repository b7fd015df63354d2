"""Streams a CSV, TSV or space-separated table.

A fast parser takes each batch of lines first. One that it does not take cleanly is read again
cell by cell, which accepts more ways to write a number and says where a bad one is.
"""

import bisect
import itertools
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..sources import Piece, Say
from ..specs import Choice, described, shown
from .cells import next_row, rows_ahead, without_codes
from .columns import Table
from .converter import Converter
from .ending import more_numbers
from .lines import Lines
from .numbers import decimal_mark
from .parsers import Batch, Parsed, parsed
from .table import Options, work_out

SAMPLE_LINES, SAMPLE_CHARACTERS, LONGEST_TITLE = 200, 2**19, 100_000


class Text(Table):
    dtype = np.dtype(np.float64)
    rows_until: int  # the line up to which what looks like a remark is known to be a row

    def __init__(
        self, lines: Lines, options: Options, choice: Choice, say: Say, keep_labels: bool
    ) -> None:
        self.lines, self.options, self.choice = lines, options, choice
        lines.last = options.span[1]
        lines.go_to(options.skipped)
        if options.lines is not None and lines.peek(0) is None:
            raise ValueError(f"--lines leaves nothing: the file ends at line {lines.number}.")
        sample, skipped = _sample(lines), lines.number
        self.layout = layout = work_out(sample, options, choice)
        first_lines = sample[layout.above - skipped : layout.sampled - skipped]
        aside = sorted(set(range(layout.width)) - {*layout.data, *layout.blank})
        names = list(map(lines.as_text, layout.names))
        self.cells = Converter(layout, names, options, choice, first_lines)
        self.identity, self.strays = [layout[:6], self.cells.decimal], self.cells.strays
        say(self.cells.about_marks() + layout.note)
        label = layout.labels[0] if layout.labels else None
        super().__init__(names, layout.data, aside, label, say)
        self.set_up(choice, keep_labels)
        if any(options.span):
            self.choices = {**self.choices, "lines": options.span}
        self._seek(None)

    def expected_length(self) -> float:
        return self.length or 0.9 * self.lines.expected()  # the first lines may be short ones

    def takes(self, options: Any) -> bool:
        return True

    def entry(self, row: int, column: int) -> str:
        first, lines = self.gaps[bisect.bisect(self.gaps, row, key=lambda x: x[0]) - 1]
        where = f"line {lines[row - first]}" if 0 <= row - first < len(lines) else f"row {row + 1}"
        return f"{where}, {described(self.data[column], self.names)}"

    def first_pairs(self, most: int) -> list[Sequence[str]]:
        rows = itertools.islice(rows_ahead(self.lines.peek, self.layout.delimiter, 0), most)
        return [cells[:2] for _, cells in rows if len(cells) >= self.layout.width]

    def _text(self, cell: str) -> str:
        return self.lines.as_text(cell)

    def _read(self, count: int, buffer: np.ndarray | None) -> Piece | None:
        while batch := self.lines.batch(count):
            (rows, texts), lines = self._at_once(batch) or self._cell_by_cell(len(batch))
            if len(rows):
                if np.isnan(rows).any() or self.choice.numbers:
                    even = lines[-1] - lines[0] == len(lines) - 1
                    spans = range(lines[0], lines[-1] + 1) if even else lines
                    self.gaps.append((self.count, spans))
                self._took(len(rows), {j: [x.lstrip(" ") for x in texts[j]] for j in texts})
                self.last_line = lines[-1]
                return rows
        self._check_end()
        return None

    def _check_end(self) -> None:
        if self.layout.length not in (None, self.count):
            raise ValueError(
                f"the first line declares {self.layout.length} rows, but {self.count} follow. The "
                "file is cut off or was edited. To read what is there, use --skip-rows 1."
            )
        if self.footer and self.count == 1 and self.layout.length is None:
            raise ValueError(
                f"only line {self.last_line} has numbers, and words follow, so this does not look "
                f"like a table. If it is one, add --lines 1-{self.last_line} (lines=)."
            )
        self._say_what_was_read(f" (lines {self.layout.above + 1} to {self.last_line})")
        if self.footer:
            self.say(self.footer)
        else:
            self.lines.note_cut()
        if self.lines.number < (self.lines.last or 0):
            self.say(f"the file ends at line {self.lines.number}, before the end of --lines.")

    def _at_once(self, batch: list[str]) -> tuple[Parsed, Any] | None:
        """The rows of ``batch`` and their lines, or ``None`` if anything needs a closer look."""
        layout, text, first = self.layout, "\n".join(batch), self.lines.number + 1
        if not text.strip():
            self.lines.take(len(batch))
            return (np.empty((0, 0)), {}), []
        if not self._is_plain(text, batch[-1]):
            return None
        wanted = self.cells.codes, self._wanted(), self._wants_every_row()
        if not (found := parsed(Batch(batch, text, layout, self.cells.decimal or ".", *wanted))):
            return None
        rows = found[0]
        if not np.isfinite(rows).all() and (np.isinf(rows).any() or np.isnan(rows).all(1).any()):
            return None
        if self.cells.decimal is None and (abs(rows - np.round(rows)) > 0).any():
            cells = self.cells.of_data([line for line in batch if "." in line][:SAMPLE_LINES])
            mark, doubtful = decimal_mark(self.cells.first_rows + cells, layout.delimiter)
            if mark == "," or doubtful:
                return None
            self.cells.decimal = "."
        self.lines.take(len(batch))
        lines: Any = range(first, first + len(batch))
        lines = lines if len(rows) == len(batch) else first + np.flatnonzero(list(map(len, batch)))
        return found, lines

    def _is_plain(self, text: str, last: str) -> bool:
        """Whether a fast parser would read quotes and decimal marks as `_cell_by_cell` does."""
        delimiter = self.layout.delimiter
        if '"' in text and (last.count('"') % 2 or (delimiter != " " and f'{delimiter} "' in text)):
            return False
        if self.cells.decimal == ",":
            return delimiter not in ",."
        return self.cells.decimal == "." or delimiter != ";" or "." not in text

    def _cell_by_cell(self, count: int) -> tuple[Parsed, Any]:
        rows, end = [], self.lines.number + count
        lines: list[int] = []
        texts: dict[int, list[str]] = {j: [] for j in self._wanted()}
        # A row of separators alone is a spacer, unless it is how a row without labels goes missing.
        counts_empty = self.choice.missing != "stop" and not self.layout.labels
        while self.lines.number < end:
            cells, used = next_row(self.lines.peek, self.layout.delimiter)
            if self._ends_at(cells, used, lines[-1] if lines else self.last_line):
                break
            self.lines.take(used)
            if any(map(str.strip, cells)) or counts_empty and len(cells) >= self.layout.width > 1:
                rows.append(self.cells.numbers(cells, self.lines.number))
                lines.append(self.lines.number)
                for j, column in texts.items():
                    column.append("".join(cells[j : j + 1]))
        return (np.array(rows), texts), np.array(lines)

    def _ends_at(self, cells: list[str], used: int, last: int) -> bool:
        """Whether the next line and all after it are closing remarks, which are then taken."""
        lines, ending = self.lines, self.layout.ending
        if last == self.layout.above or lines.number < self.rows_until:
            return False
        plain = without_codes(cells, self.cells.codes, "NA")
        if not ending.is_remark(plain, lines.number > last, lines.is_unfinished(used - 1)):
            return False
        remarks, more = ending.rest(rows_ahead(lines.peek, self.layout.delimiter, lines.number))
        if more and ending.are_rows(remarks):
            self.rows_until = more[0]
            return False
        if more:
            raise more_numbers(last, remarks[0], more, self.options.span[0])
        first, end = lines.number + 1, remarks[-1][0]
        text = shown(self._text(lines.peek(0) or ""))
        where = f"lines {first} to {end}" if end > first else f"line {end}"
        self.footer = f"{where} left out, as a footer without data ({text})."
        lines.go_to(sys.maxsize)
        return True

    def _tell(self) -> Any:
        return [None, self.lines.number, self.cells.decimal, self.count]

    def _skips(self) -> bool:
        return self.rereadable and not self.texts

    def _seek(self, position: Any) -> None:
        """A stored position may lack the count of rows. Its first item is not used."""
        start = None, self.layout.above, self.cells.decimal
        _, line, self.cells.decimal, *count = position or start
        self.lines.go_to(line)
        self._restart(sum(count))
        self.last_line, self.rows_until, self.footer = line, 0, ""
        self.cells.restart()
        self.gaps: list[tuple[int, Any]] = [(0, [])]  # first rows of batches, and their lines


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
