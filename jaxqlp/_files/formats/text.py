"""Streams a CSV, TSV or space-separated table.

A fast parser takes each batch of lines first. One that it does not take cleanly is read again
cell by cell, which accepts more ways to write a number and says where a bad one is.
"""

import bisect
import shlex
import sys
from typing import Any

import numpy as np

from ..sources import Piece, Say
from ..specs import Choice, described, shown, word_for
from ..tally import Tally
from .cells import next_row, rows_ahead, rows_of, trimmed, without_codes
from .columns import Table
from .ending import more_numbers
from .lines import Lines
from .numbers import INFINITE, decimal_mark, is_missing, is_number, is_text, parse
from .parsers import Batch, Parsed, parsed
from .table import Options, work_out

SAMPLE_LINES, SAMPLE_CHARACTERS, LONGEST_TITLE = 200, 2**19, 100_000
MOST_STRAYS = 3  # different words among the numbers that may all mark missing values


class Text(Table):
    dtype = np.dtype(np.float64)
    rows_until: int  # the line up to which what looks like a remark is known to be a row
    strays: dict[str, tuple[str, str]]  # for each such word, what is wrong and another remedy
    tally: Tally | None  # while one of them would be the first to stop the run

    def __init__(
        self, lines: Lines, options: Options, choice: Choice, say: Say, keep_labels: bool
    ) -> None:
        self.lines, self.options, self.choice, self.codes = lines, options, choice, choice.codes
        lines.last = options.span[1]
        lines.go_to(options.skipped)
        if options.lines is not None and lines.peek(0) is None:
            raise ValueError(f"--lines leaves nothing: the file ends at line {lines.number}.")
        sample, skipped = _sample(lines), lines.number
        self.layout = layout = work_out(sample, options, choice)
        self.first_rows = self._data_cells(
            sample[layout.above - skipped : layout.sampled - skipped]
        )
        self.decimal = options.decimal or decimal_mark(self.first_rows, layout.delimiter)[0]
        self.identity = [layout[:6], self.decimal]
        say(self._about_marks() + layout.note)
        aside = sorted(set(range(layout.width)) - {*layout.data, *layout.blank})
        label = layout.labels[0] if layout.labels else None
        super().__init__(list(map(lines.as_text, layout.names)), layout.data, aside, label, say)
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

    def _text(self, cell: str) -> str:
        return self.lines.as_text(cell)

    def _data_cells(self, lines: list[str]) -> list[list[str]]:
        rows = (cells for _, cells in rows_of(lines, self.layout.delimiter))
        cells = ([row[j] if j < len(row) else "" for j in self.layout.data] for row in rows)
        return [without_codes(row, self.codes) for row in cells]

    def _about_marks(self) -> str:
        if self.decimal != "," or self.options.decimal:
            return ""
        if any("," in cell for row in self.first_rows for cell in row):
            return "decimal commas; "
        return "points group thousands (if they are decimal marks, use --decimal .); "

    def _read(self, count: int, buffer: np.ndarray | None) -> Piece | None:
        while batch := self.lines.batch(count):
            (rows, texts), lines = self._at_once(batch) or self._cell_by_cell(len(batch))
            if len(rows):
                if (has_gaps := np.isnan(rows).any()) or self.choice.numbers:
                    even = lines[-1] - lines[0] == len(lines) - 1
                    self.gaps.append(
                        (self.count, range(lines[0], lines[-1] + 1) if even else lines)
                    )
                self._took(len(rows), {j: [x.lstrip(" ") for x in texts[j]] for j in texts})
                self.last_line = lines[-1]
                if self.tally:
                    self.tally.add(rows) if has_gaps else self.tally.skip(len(rows))
                    self._refuse_strays(self.tally)
                return rows
        self._check_end()
        return None

    def _refuse_strays(self, tally: Tally) -> None:
        """After reading on with them as missing, to say what each choice would then keep."""
        if self.strays:
            self.tally = None
            so_far = tally.read_on()
            fault, remedy = next(iter(self.strays.values()))
            ways = tally.ways("".join(f"--na {shlex.quote(word)} " for word in self.strays))
            raise ValueError(f"{fault} {remedy} Or it marks a missing value. {ways}{so_far}")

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
        wanted = self.codes, self._wanted(), self._wants_every_row()
        if not (found := parsed(Batch(batch, text, layout, self.decimal or ".", *wanted))):
            return None
        rows = found[0]
        if not np.isfinite(rows).all() and (np.isinf(rows).any() or np.isnan(rows).all(1).any()):
            return None
        if self.decimal is None and (abs(rows - np.round(rows)) > 0).any():
            cells = self._data_cells([line for line in batch if "." in line][:SAMPLE_LINES])
            mark, doubtful = decimal_mark(self.first_rows + cells, layout.delimiter)
            if mark == "," or doubtful:
                return None
            self.decimal = "."
        self.lines.take(len(batch))
        lines: Any = range(first, first + len(batch))
        return found, lines if len(rows) == len(batch) else first + np.flatnonzero(
            list(map(len, batch))
        )

    def _is_plain(self, text: str, last: str) -> bool:
        """Whether a fast parser would read quotes and decimal marks as `_cell_by_cell` does."""
        delimiter = self.layout.delimiter
        if '"' in text and (last.count('"') % 2 or (delimiter != " " and f'{delimiter} "' in text)):
            return False
        if self.decimal == ",":
            return delimiter not in ",."
        return self.decimal == "." or delimiter != ";" or "." not in text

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
                rows.append(self._numbers(cells))
                lines.append(self.lines.number)
                for j, column in texts.items():
                    column.append("".join(cells[j : j + 1]))
        return (np.array(rows), texts), np.array(lines)

    def _ends_at(self, cells: list[str], used: int, last: int) -> bool:
        """Whether the next line and all after it are closing remarks, which are then taken."""
        lines, ending = self.lines, self.layout.ending
        if last == self.layout.above or lines.number < self.rows_until:
            return False
        plain = without_codes(cells, self.codes, "NA")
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

    def _numbers(self, cells: list[str]) -> np.ndarray:
        layout, line = self.layout, self.lines.number
        cells = cells + [""] * (layout.width - len(cells)) if self.choice.drop_missing else cells
        last = max([layout.data[-1], *(j for j in self.aside if j not in layout.labels)])
        if (
            size := max(len(trimmed(cells)), min(len(cells), layout.width))
        ) > layout.width or size <= last:
            span = f"{self.options.span[0] or 1}-{line - 1}"
            raise ValueError(
                f"line {line} has {size} cells where the table has {layout.width} columns: the row "
                "is ragged or cut off. Complete or remove it."
                + f" If the table ends above it, add --lines {span}."
                * (line - 1 > layout.above)
            )
        for j in layout.blank:
            if j < len(cells) and cells[j].strip():
                raise ValueError(
                    f"line {line} has {cells[j][:40]!r} in column {j + 1}, which is empty "
                    "above and has no name. Name it in a header, or remove that cell."
                )
        cells = [cells[j] for j in layout.data] if self.width < len(cells) else cells
        cells = without_codes(cells, self.codes)
        joined = "\0".join(cells)
        if self.decimal is None and ("," in joined or "." in joined):
            self._settle_decimal_mark(cells)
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

    def _settle_decimal_mark(self, cells: list[str]) -> None:
        if not any(is_number(cell) and not cell.strip().lstrip("-+").isdecimal() for cell in cells):
            return
        mark, doubtful = decimal_mark([*self.first_rows, cells], self.layout.delimiter)
        if doubtful:
            raise ValueError(
                f"line {self.lines.number}: {doubtful!r} may have a decimal mark or a thousands "
                "separator. Name the decimal mark with --decimal . or --decimal , (decimal=)."
            )
        self.decimal = mark or ("." if any("." in cell for cell in cells) else None)

    def _number(self, cell: str, j: int) -> float:
        if (value := parse(cell, self.decimal or ".")) is not None:
            return value
        if is_missing(cell):
            return np.nan
        where = f"line {self.lines.number}, {described(j, self.names)}: {cell[:40]!r}"
        if is_number(cell):
            raise ValueError(
                f"{where} does not fit the decimal mark {self.decimal or '.'!r}. Use one mark "
                "throughout."
            )
        column = [row[self.data.index(j)] for row in self.first_rows]
        if self.options.label_columns is not None and 2 * sum(map(is_text, column)) > len(column):
            given = [str(j + 1) for j in self.layout.labels]
            instead = f"; or use --exclude {','.join(given)} in its place" * bool(given)
            both = ",".join([str(j + 1), *given])
            raise ValueError(
                f"{where} is not a number. --label-columns replaces the label columns that were "
                f"found. Add this one, as in --label-columns {both}{instead}."
            )
        word = cell.strip()
        fault = f"{where} is not a {'finite' if word.lower() in INFINITE else 'plain'} number."
        remedy = f"To leave the column out, add --exclude {word_for(j, self.names)}."
        if self.choice.missing == "stop":
            self.strays.setdefault(word, (fault, remedy))
            if len(self.strays) <= MOST_STRAYS and len(word) <= 40:
                self.codes = sorted({*self.codes, word})
                return np.nan
            if self.tally:
                word, (fault, remedy) = next(iter(self.strays.items()))
            self.strays.popitem()
        policy = ", and --missing drop-rows or mean" * (self.choice.missing == "stop")
        flags = f"--na {shlex.quote(word[:40])}{policy}"
        raise ValueError(f"{fault} {remedy} If it marks a missing value, add {flags}.")

    def _tell(self) -> Any:
        return [None, self.lines.number, self.decimal, self.count]

    def _skips(self) -> bool:
        return self.rereadable and not self.texts

    def _seek(self, position: Any) -> None:
        """A stored position may lack the count of rows. Its first item is not used."""
        _, line, self.decimal, *count = position or (None, self.layout.above, self.decimal)
        self.lines.go_to(line)
        self._restart(sum(count))
        self.last_line, self.rows_until, self.footer = line, 0, ""
        self.strays, self.codes, self.tally = {}, self.choice.codes, None
        if self.choice.missing == "stop":
            self.tally = Tally(self, self.choice.drop_missing)
            self.tally.skip(self.count)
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
