"""Turns the cells of a text table into numbers one by one, and says where a bad one is."""

import contextlib
import shlex

import numpy as np

from ..specs import Choice, described, word_for
from .cells import rows_of, trimmed, without_codes
from .numbers import INFINITE, decimal_mark, is_missing, is_number, is_text, parse
from .table import Layout, Options

MOST_STRAYS = 3  # different words among the numbers that may all mark missing values


class Converter:
    """A stray word is read as missing and noted, so that `Tally.refusal` can count it."""

    def __init__(
        self, layout: Layout, names: list[str], options: Options, choice: Choice, first: list[str]
    ) -> None:
        self.layout, self.names, self.options, self.choice = layout, names, options, choice
        self.last = max({*range(layout.width)} - {*layout.blank, *layout.labels} | {*layout.data})
        self.strays: dict[str, tuple[str, str]] = {}
        self.codes = choice.codes
        self.first_rows = self.of_data(first)
        self.decimal = options.decimal or decimal_mark(self.first_rows, layout.delimiter)[0]

    def restart(self) -> None:
        self.strays.clear()
        self.codes = self.choice.codes

    def of_data(self, lines: list[str]) -> list[list[str]]:
        """The cells of these lines that are in columns of data."""
        rows = (cells for _, cells in rows_of(lines, self.layout.delimiter))
        cells = ([row[j] if j < len(row) else "" for j in self.layout.data] for row in rows)
        return [without_codes(row, self.codes) for row in cells]

    def about_marks(self) -> str:
        if self.decimal != "," or self.options.decimal:
            return ""
        if any("," in cell for row in self.first_rows for cell in row):
            return "decimal commas; "
        return "points group thousands (if they are decimal marks, use --decimal .); "

    def numbers(self, cells: list[str], line: int) -> np.ndarray:
        layout = self.layout
        cells = cells + [""] * (layout.width - len(cells)) if self.choice.drop_missing else cells
        size = max(len(trimmed(cells)), min(len(cells), layout.width))
        if size > layout.width or size <= self.last:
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
        cells = [cells[j] for j in layout.data] if len(layout.data) < len(cells) else cells
        cells = without_codes(cells, self.codes)
        joined = "\0".join(cells)
        if self.decimal is None and ("," in joined or "." in joined):
            self._settle_decimal_mark(cells, line)
        plain = joined.replace(".", "_").replace(",", ".") if self.decimal == "," else joined
        with contextlib.suppress(ValueError):
            # The usual row is converted at once. Python's float would take 1_000.
            row = np.array(plain.split("\0"), float)
            if "_" not in plain and np.isfinite(row).all() and len(row) == len(cells):
                return row
        placed = zip(cells, layout.data, strict=True)
        return np.array([self._number(cell, line, j) for cell, j in placed])

    def _settle_decimal_mark(self, cells: list[str], line: int) -> None:
        if not any(is_number(cell) and not cell.strip().lstrip("-+").isdecimal() for cell in cells):
            return
        mark, doubtful = decimal_mark([*self.first_rows, cells], self.layout.delimiter)
        if doubtful:
            raise ValueError(
                f"line {line}: {doubtful!r} may have a decimal mark or a thousands "
                "separator. Name the decimal mark with --decimal . or --decimal , (decimal=)."
            )
        self.decimal = mark or ("." if any("." in cell for cell in cells) else None)

    def _number(self, cell: str, line: int, j: int) -> float:
        if (value := parse(cell, self.decimal or ".")) is not None:
            return value
        if is_missing(cell):
            return np.nan
        where = f"line {line}, {described(j, self.names)}: {cell[:40]!r}"
        if is_number(cell):
            raise ValueError(
                f"{where} does not fit the decimal mark {self.decimal or '.'!r}. Use one mark "
                "throughout."
            )
        column = [row[self.layout.data.index(j)] for row in self.first_rows]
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
            word, (fault, remedy) = next(iter(self.strays.items()))
            self.strays.popitem()
        policy = ", and --missing drop-rows or mean" * (self.choice.missing == "stop")
        flags = f"--na {shlex.quote(word[:40])}{policy}"
        raise ValueError(f"{fault} {remedy} If it marks a missing value, add {flags}.")
