"""Parquet, through pyarrow: the numeric columns as one matrix, and each column of vectors."""

import dataclasses
import functools
from typing import Any

import numpy as np

from ..entries import Entries, Entry, Role, array_entry
from ..sources import Labels, Piece, Say, Source
from .identifiers import is_named_as_identifier, likely_identifiers
from .parquet_parts import Parts
from .table import Options, chosen_labels

BATCH_ENTRIES = 2**22


def entries(parts: Parts, say: Say, options: Options, keep_labels: bool) -> Entries:
    from pyarrow import types

    schema, m = parts.schema, parts.length

    def is_number(kind: Any) -> bool:
        tests = types.is_integer, types.is_floating, types.is_boolean, types.is_decimal
        return any(test(kind) for test in tests)

    def is_vector(kind: Any) -> bool:
        return types.is_nested(kind) and is_number(getattr(kind, "value_type", kind))

    indexes = parts.pandas.get("index_columns", [])
    index = [name for name in indexes if name in schema.names]
    ranges = (range(x["start"], x["stop"], x["step"]) for x in indexes if isinstance(x, dict))
    counted = next((x for x in ranges if len(x) == m and x != range(m)), None)
    words = [f.name for f in schema if not types.is_nested(f.type) and not is_number(f.type)]
    numbers = [f for f in schema if is_number(f.type) and f.name not in index]
    if options.label_columns is not None:
        labels = [schema.names[j] for j in chosen_labels(options, len(schema))] + index
    else:
        first = [f.name for f in numbers[:1] if types.is_integer(f.type) and len(numbers) > 1]
        labels = [*index, *filter(is_named_as_identifier, first), *words]
    data = [f.name for f in schema if is_number(f.type) and f.name not in labels]

    def opener(columns: list[str]) -> Source:
        if left_out := [name for name in schema.names if name not in columns]:
            say(f"columns that are not data: {', '.join(left_out[:20])}. See --label-columns.")
        label = labels[0] if labels and (options.label_columns or not counted) else counted
        return Parquet(parts, columns, label if keep_labels else None, say)

    found = {"table": array_entry((m, len(data)), functools.partial(opener, data))} if data else {}
    for name in (f.name for f in schema if is_vector(f.type)):
        found[name] = Entry(None, functools.partial(opener, [name]), Role.MAIN)
    return found


class Parquet(Source):
    next: int

    def __init__(
        self, parts: Parts, columns: list[str], label: str | range | None, say: Say
    ) -> None:
        super().__init__()
        self.parts, self.columns, self.label = parts, columns, label
        self.length, self.width = parts.length, 0
        self.is_vectors = hasattr(parts.schema.field(columns[0]).type, "value_type")
        self._seek(None)
        if (first := self._read(1, None)) is None:
            raise ValueError("the table has no rows.")
        self.dtype, self.width = first.dtype, first.shape[1]
        self.put_back([first])
        if not self.is_vectors:
            places = [parts.schema.names.index(name) for name in columns]
            for note in likely_identifiers(first[:200], places, columns):
                say(note)

    def takes(self, options: Any) -> bool:
        return dataclasses.replace(options, label_columns=None) == Options()

    def labels(self) -> tuple[Labels, Labels]:
        return self.row_labels if self.label else None, None if self.is_vectors else self.columns

    def _read(self, count: int, buffer: np.ndarray | None) -> Piece | None:
        if (batch := next(self.batches, None)) is None:
            return None
        if isinstance(self.label, str):
            self.row_labels += ["" if x is None else str(x) for x in batch[self.label].to_pylist()]
        first, self.next = self.next, self.next + len(batch[self.columns[0]])
        if not self.is_vectors:
            return np.stack([_values(batch[name]) for name in self.columns]).T
        vectors = batch[self.columns[0]]
        lengths = vectors.value_lengths().fill_null(0).to_numpy()
        if (odd := np.flatnonzero(lengths != (self.width or lengths[0] or 1))).size:
            raise ValueError(
                f"row {first + odd[0]} (counted from 0) has {lengths[odd[0]]} entries, unlike the "
                "others. Fill in or drop it."
            )
        return _values(vectors.flatten()).reshape(len(vectors), -1)

    def _seek(self, position: None) -> None:
        rows = max(BATCH_ENTRIES // max(len(self.columns), 1024 * self.is_vectors), 256)
        wanted = list(
            dict.fromkeys([*self.columns, *([self.label] if isinstance(self.label, str) else [])])
        )
        self.batches, self.next = self.parts.batches(rows, wanted), 0
        self.row_labels = list(map(str, self.label)) if isinstance(self.label, range) else []


def _values(column: Any) -> np.ndarray:
    """With NaN for null."""
    values = column.to_numpy(zero_copy_only=False)
    return values.astype(float) if values.dtype == object else values
