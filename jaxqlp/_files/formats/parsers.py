"""Fast parsers for a batch of lines whose layout is known.

Each gives ``None`` unless every line fits the layout. NumPy's converts numbers through Python,
which on some processors runs at half of pandas' speed, so pyarrow's goes first if it is there.
"""

import importlib.util
from typing import Any, NamedTuple

import numpy as np

from .table import Layout

# Below this many characters pyarrow is not worth importing, and beyond this width it is slower.
LEAST_TEXT, WIDEST = 2**19, 2000
_SWAP_MARKS = str.maketrans(".,", ",.")


class Batch(NamedTuple):
    lines: list[str]
    text: str  # the same, joined
    layout: Layout
    decimal: str
    all_labels: bool  # or only the last

    def trailing(self) -> range:
        """The empty columns that a separator at the end of each line makes."""
        first, (delimiter, _, width) = self.lines[0], self.layout[:3]
        return range(width, width + len(first) - len(first.rstrip(delimiter)))


def parsed(batch: Batch) -> tuple[np.ndarray, list[str]] | None:
    """The data, and the first column of labels."""
    large = len(batch.text) >= LEAST_TEXT and batch.layout.width <= WIDEST
    found = large and importlib.util.find_spec("pyarrow") and _by_arrow(batch) or _by_numpy(batch)
    # A stray quote would have joined lines.
    return found if found and len(found[0]) == len(batch.lines) - batch.lines.count("") else None


def _by_arrow(batch: Batch) -> tuple[np.ndarray, list[str]] | None:
    import pyarrow
    from pyarrow import csv

    layout, blank = batch.layout, [*batch.layout.blank, *batch.trailing()]
    types = dict.fromkeys(map(str, range(batch.trailing().stop)), pyarrow.binary())
    types |= dict.fromkeys(map(str, layout.data), pyarrow.float64())
    try:
        table = csv.read_csv(
            pyarrow.py_buffer(batch.text.encode(errors="surrogateescape")),
            csv.ReadOptions(column_names=list(types), block_size=2**19),
            csv.ParseOptions(delimiter=layout.delimiter),
            csv.ConvertOptions(column_types=types, null_values=[], decimal_point=batch.decimal),
            pool := pyarrow.system_memory_pool(),  # the default reserves a gigabyte of addresses
        ).combine_chunks(pool)
    except ValueError:
        return None
    if any(any(table[j].to_pylist()) for j in blank):
        return None
    first = 0 if batch.all_labels else -1
    labels = table[layout.labels[0]][first:].to_pylist() if layout.labels else []
    # Straight from the buffers, since `to_numpy` imports pandas.
    columns = [
        np.frombuffer(table[j].chunk(0).buffers()[1], float, len(table)) for j in layout.data
    ]
    return np.stack(columns).T, [label.decode(errors="surrogateescape") for label in labels]


def _by_numpy(batch: Batch) -> tuple[np.ndarray, list[str]] | None:
    layout, swapped, labels = batch.layout, batch.decimal == ",", []

    def keep(label: str) -> int:
        labels.append(label.translate(_SWAP_MARKS) if swapped else label)
        return 0

    spaces = layout.delimiter == " "
    trailing = range(0) if spaces else batch.trailing()
    blank = [*layout.blank, *trailing]
    converters: Any = dict.fromkeys([*blank, *layout.labels], len)
    converters |= dict.fromkeys(layout.labels[:1], keep)
    try:
        table = np.loadtxt(
            batch.text.translate(_SWAP_MARKS).split("\n") if swapped else batch.lines,
            delimiter=None if spaces else layout.delimiter,
            converters=converters or None,
            comments=None,
            quotechar='"',
            ndmin=2,
        )
    except ValueError:
        return None
    if table.shape[1] != layout.width + len(trailing) or table[:, blank].any():
        return None
    return table[:, layout.data] if converters else table, labels
