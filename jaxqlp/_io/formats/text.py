"""Streams a CSV, TSV or space-separated table, row by row."""

import codecs
import collections
import io
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..sources import Source
from .numbers import decimal_mark, is_missing, is_number, parse
from .table import Options, split, work_out

SAMPLE_LINES, SAMPLE_CHARACTERS = 200, 2**19
_TOTALS = {"total", "totals", "grand total", "sum"}


def encoding_of(head: bytes) -> str:
    """The encoding that the first bytes show. Digits are the same in every legacy code page."""
    for mark, name in (
        (codecs.BOM_UTF32_LE, "utf-32"),
        (codecs.BOM_UTF32_BE, "utf-32"),
        (codecs.BOM_UTF16_LE, "utf-16"),
        (codecs.BOM_UTF16_BE, "utf-16"),
    ):
        if head.startswith(mark):
            return name
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) // 4 and min(even, odd) < len(head) // 16 + 1:
        return "utf-16-le" if odd > even else "utf-16-be"
    if b"\0" in head.rstrip(b"\0"):
        raise ValueError(
            "unknown binary format. Use .npy, .npz, HDF5, Zarr, .mat, Matrix Market or CSV."
        )
    return "utf-8-sig"


def unfinished(line: int) -> str:
    """The note on a last line without its break, which is all that shows a cut inside a number."""
    return f"line {line} has no line break. If it was cut off there, its last number is wrong."


class Text(Source):
    dtype = np.dtype(np.float64)

    def __init__(
        self, file: Any, encoding: str, options: Options, say: Callable[[str], object]
    ) -> None:
        self.file = io.TextIOWrapper(file, encoding, errors="backslashreplace")
        self.say, self.decimal = say, options.decimal
        self.line, self.last, self.label = 0, "\n", ""
        self.ahead: collections.deque[str] = collections.deque()
        self.lines = self._lines()
        for _ in zip(range(options.skip_rows or 0), self.lines, strict=False):
            pass
        self._look_ahead()
        self.layout = layout = work_out(list(self.ahead), options)
        while self.line < layout.above:
            next(self.lines)
        self.width = len(layout.data)
        sample = (
            row[j]
            for row in split(self.ahead, layout.delimiter)
            for j in layout.data
            if j < len(row)
        )
        self.decimal = self.decimal or decimal_mark(sample, layout.delimiter)[0]
        self.identity = [layout[:-1], self.decimal]
        self.rows = split(self.lines, layout.delimiter)
        say(("decimal commas; " if self.decimal == "," else "") + layout.note)

    def _next_line(self) -> str:
        return self.file.readline().replace("\ufeff", "").rstrip("\x1a")

    def _look_ahead(self) -> None:
        lines = size = 0
        while (lines < 10 or (lines < SAMPLE_LINES and size < SAMPLE_CHARACTERS)) and (
            line := self._next_line()
        ):
            self.ahead.append(line)
            lines, size = lines + any(map(str.isdigit, line)), size + len(line)

    def _lines(self) -> Iterator[str]:
        while line := self.ahead.popleft() if self.ahead else self._next_line():
            self.line, self.last = self.line + 1, line
            yield line

    def fill(self, out: np.ndarray) -> int:
        count = 0
        for cells in self.rows:
            if cells:
                with np.errstate(over="ignore"):  # an overflow is reported with its row, as Inf
                    out[count] = self._numbers(cells)
                if (count := count + 1) == len(out):
                    return count
        if self.label.strip().lower() in _TOTALS:
            self.say(
                f"the last row is labelled {self.label!r} and is read as data. "
                "Remove it if it is a total."
            )
        if not self.last.endswith("\n"):
            self.say(unfinished(self.line))
        return count

    def _numbers(self, cells: list[str]) -> np.ndarray:
        layout = self.layout
        if not layout.data[-1] < len(cells) <= layout.width:
            raise ValueError(
                f"line {self.line} has {len(cells)} cells where the other rows have "
                f"{layout.width}: the row is ragged, cut off or ends in an empty cell. "
                "Complete or remove it."
            )
        if self.width < layout.width:
            for j in layout.blank:
                if j < len(cells) and cells[j].strip():
                    raise ValueError(
                        f"line {self.line} has {cells[j][:40]!r} in column {j + 1}, which is empty "
                        "above. Fill in or drop it."
                    )
            self.label = (
                cells[layout.labels[0]] if layout.labels and layout.labels[0] < len(cells) else ""
            )
            cells = [cells[j] for j in layout.data]
        joined = "\0".join(cells)
        if self.decimal is None and ("," in joined or "." in joined):
            self.decimal, doubtful = decimal_mark(cells, layout.delimiter)
            if doubtful:
                raise ValueError(
                    f"line {self.line}: {doubtful!r} may have a decimal mark or a thousands "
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
        where = f"line {self.line}, column {j + 1}"
        if is_number(cell):
            raise ValueError(
                f"{where}: {cell!r} does not fit the decimal mark {self.decimal or '.'!r}. Use one "
                "mark throughout, and name it with --decimal (decimal=)."
            )
        if is_missing(cell):
            raise ValueError(
                f"{where} is {repr(cell) if cell.strip() else 'empty'}. "
                "Fill in or drop missing values."
            )
        raise ValueError(
            f"{where}: {cell[:40]!r} is not a plain number. "
            "Correct it, or see --label-columns, --decimal and --encoding."
        )

    def tell(self) -> Any:
        if self.ahead or not self.file.seekable():
            return None
        return [self.file.tell(), self.line, self.decimal]

    def seek(self, position: Any) -> None:
        self.ahead.clear()
        self.file.seek(position[0])
        self.line, self.decimal = position[1:]
