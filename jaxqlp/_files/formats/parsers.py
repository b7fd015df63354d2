"""Fast parsers for a batch of lines whose layout is known.

Each gives ``None`` unless every line fits the layout. NumPy's converts numbers through Python,
which on some processors runs at half of pandas' speed, so pyarrow's goes first if it is there.
"""

import functools
import importlib.util
from typing import Any, NamedTuple

import numpy as np

from .cells import next_row
from .numbers import MISSING
from .table import Layout

# Below this many characters pyarrow is not worth importing, and beyond this width it is slower.
LEAST_TEXT, WIDEST = 2**19, 2000
_SWAP_MARKS = str.maketrans(".,", ",.")


Parsed = tuple[np.ndarray, dict[int, list[str]]]


class Batch(NamedTuple):
    lines: list[str]
    text: str  # the same, joined
    layout: Layout
    decimal: str
    codes: list[str]  # for missing cells
    texts: list[int]  # columns that are wanted as they are written
    every_row: bool  # of those, or only the last two

    def size(self) -> int:
        """Cells in a line, with the empty ones that a separator at its end makes."""
        if self.layout.delimiter == " ":
            return self.layout.width
        first = next(filter(None, self.lines))
        cells = next_row(lambda i: None if i else first, self.layout.delimiter)[0]
        return max(len(cells), self.layout.width)

    def blank(self) -> list[int]:
        return [*self.layout.blank, *range(self.layout.width, self.size())]


def parsed(batch: Batch) -> Parsed | None:
    """The data, with NaN for missing cells, and the texts."""
    if both := [j for j in batch.texts if j in batch.layout.data]:
        found = parsed(batch._replace(texts=[j for j in batch.texts if j not in both]))
        more = found and parsed(batch._replace(layout=batch.layout._replace(data=[]), texts=both))
        return (found[0], found[1] | more[1]) if found and more else None
    large = len(batch.text) >= LEAST_TEXT and batch.layout.width <= WIDEST
    found = large and importlib.util.find_spec("pyarrow") and _by_arrow(batch) or _by_numpy(batch)
    # A stray quote would have joined lines.
    return found if found and len(found[0]) == len(batch.lines) - batch.lines.count("") else None


def _by_arrow(batch: Batch) -> Parsed | None:
    import pyarrow
    from pyarrow import csv

    types = dict.fromkeys(map(str, range(batch.size())), pyarrow.binary())
    types |= dict.fromkeys(map(str, batch.layout.data), pyarrow.float64())
    nulls = [*batch.codes, *(x for word in MISSING for x in {word, word.upper(), word.title()})]
    try:
        table = csv.read_csv(
            pyarrow.py_buffer(batch.text.encode(errors="surrogateescape")),
            csv.ReadOptions(column_names=list(types), block_size=2**19),
            csv.ParseOptions(delimiter=batch.layout.delimiter),
            csv.ConvertOptions(column_types=types, null_values=nulls, decimal_point=batch.decimal),
            pool := pyarrow.system_memory_pool(),  # the default reserves a gigabyte of addresses
        ).combine_chunks(pool)
    except ValueError:
        return None
    if any(any(table[j].to_pylist()) for j in batch.blank()):
        return None
    values = np.empty((len(batch.layout.data), len(table)))
    for row, j in zip(values, batch.layout.data, strict=True):
        # Straight from the buffers, since `to_numpy` imports pandas.
        valid, numbers = table[j].chunk(0).buffers()
        row[:] = np.frombuffer(numbers, float, len(row))
        if table[j].null_count:
            present = np.unpackbits(np.frombuffer(valid, "u1"), count=len(row), bitorder="little")
            row[present == 0] = np.nan
    cells = {j: table[j][0 if batch.every_row else -2 :].to_pylist() for j in batch.texts}
    return values.T, {j: [x.decode(errors="surrogateescape") for x in cells[j]] for j in cells}


def _by_numpy(batch: Batch) -> Parsed | None:
    layout, swapped, blank = batch.layout, batch.decimal == ",", batch.blank()
    texts: dict[int, list[str]] = {j: [] for j in batch.texts}

    def keep(column: list[str], cell: str) -> int:
        column.append(cell.translate(_SWAP_MARKS) if swapped else cell)
        return 0

    converters: Any = dict.fromkeys(set(range(batch.size())) - set(layout.data), len)
    converters |= {j: functools.partial(keep, column) for j, column in texts.items()}
    try:
        table = np.loadtxt(
            batch.text.translate(_SWAP_MARKS).split("\n") if swapped else batch.lines,
            delimiter=None if layout.delimiter == " " else layout.delimiter,
            converters=converters or None,
            comments=None,
            quotechar='"',
            ndmin=2,
        )
    except ValueError:
        return None
    if table.shape[1] != batch.size() or table[:, blank].any():
        return None
    return table[:, layout.data] if converters else table, texts
