"""Parquet, through pyarrow: the numeric columns as one matrix, and each column of vectors."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..entries import Entries, Entry, Role, array_entry
from ..sources import Piece, Say, Source
from ..specs import Choice, described
from .columns import Table, chosen_data, is_named_as_identifier
from .parquet_parts import Parts
from .table import Options, chosen_labels

BATCH_ENTRIES = 2**22


def entries(parts: Parts, say: Say, options: Options, choice: Choice, keep_labels: bool) -> Entries:
    from pyarrow import types

    def is_number(kind: Any) -> bool:
        tests = types.is_integer, types.is_floating, types.is_boolean, types.is_decimal
        return any(test(kind) for test in tests)

    names, kinds = parts.schema.names, dict(enumerate(parts.schema.types))
    index = [names.index(name) for name in parts.index]
    numbers = [j for j, kind in kinds.items() if is_number(kind) and j not in index]
    nested = [j for j, kind in kinds.items() if types.is_nested(kind)]
    if options.label_columns is not None:
        labels = chosen_labels(options, len(names)) + index
    else:
        first = [j for j in numbers[:1] if types.is_integer(kinds[j]) and len(numbers) > 1]
        labels = [*index, *(j for j in first if is_named_as_identifier(names[j]))]
        labels += [j for j in kinds if j not in numbers and j not in nested]

    def opener(data: list[int]) -> Source:
        if data[0] not in nested:
            data = chosen_data(choice, names, data, [j for j in kinds if j not in numbers])
        source = Parquet(parts, data, labels[0] if labels else None, say)
        source.set_up(choice, keep_labels)
        return source

    found, data = {}, [j for j in numbers if j not in labels]
    if data:
        found["table"] = array_entry((parts.length, len(data)), functools.partial(opener, data))
    for j in (j for j in nested if is_number(getattr(kinds[j], "value_type", kinds[j]))):
        found[names[j]] = Entry(None, functools.partial(opener, [j]), Role.MAIN)
    return found


class Parquet(Table):
    def __init__(self, parts: Parts, data: list[int], label: int | None, say: Say) -> None:
        names = parts.schema.names
        super().__init__(names, data, sorted(set(range(len(names))) - set(data)), label, say)
        self.parts, self.length = parts, parts.length
        self.has_chosen = not hasattr(parts.schema.types[data[0]], "value_type")
        self.batches: Any = None
        if not self.length:
            raise ValueError("the table has no rows.")
        if self.has_chosen:
            kinds = {parts.schema.types[j] for j in data}
            self.dtype = np.result_type(*(_values(parts.empty(kind)).dtype for kind in kinds))
        else:
            batches = parts.batches(256, [names[data[0]]])
            present = (batch[names[data[0]]].drop_null() for batch in batches)
            if (first := next(filter(len, present), None)) is None:
                raise ValueError("every row of the column is null.")
            vectors = first[:1].flatten()
            self.dtype, self.width = _values(vectors).dtype, max(len(vectors), 1)

    def takes(self, options: Any) -> bool:
        return dataclasses.replace(options, label_columns=None) == Options()

    def entry(self, row: int, column: int) -> str:
        j = self.data[column if self.has_chosen else 0]
        return f"{super().entry(row, column)}, in the file's {described(j, self.names)},"

    def first_pairs(self, most: int) -> list[Sequence[str]]:
        if not self.has_chosen:
            return []
        batch = next(iter(self.parts.batches(most, self.names[:2])))
        return list(zip(*(map(str, batch[x].to_pylist()) for x in self.names[:2]), strict=True))

    def _read(self, count: int, buffer: np.ndarray | None) -> Piece | None:
        if self.batches is None:
            rows = max(BATCH_ENTRIES // max(self.width, 64), 256)
            wanted = sorted({*self.data, *self._wanted()})
            self.batches = self.parts.batches(rows, [self.names[j] for j in wanted])
        if (batch := next(self.batches, None)) is None:
            return None
        columns = [batch[self.names[j]] for j in self.data]
        piece = np.stack(list(map(_values, columns))).T if self.has_chosen else self._rows(*columns)
        first = 0 if self._wants_every_row() else -2
        cells = {j: batch[self.names[j]][first:].to_pylist() for j in self._wanted()}
        self._took(len(piece), {j: ["" if x is None else str(x) for x in cells[j]] for j in cells})
        if self.count == self.length:
            self._say_what_was_read()
        return piece

    def _rows(self, vectors: Any) -> np.ndarray:
        """A null in place of a vector is a row of missing cells."""
        lengths = vectors.value_lengths().fill_null(-1).to_numpy()
        if (odd := np.flatnonzero((lengths != self.width) & (lengths >= 0))).size:
            raise ValueError(
                f"row {self.count + odd[0]} (counted from 0) has {lengths[odd[0]]} entries, but "
                f"the first has {self.width}. Fill in or drop it."
            )
        present = _values(vectors.flatten()).reshape(-1, self.width)
        if len(present) == len(lengths):
            return present
        rows = np.full((len(lengths), self.width), np.nan)
        rows[lengths >= 0] = present
        return rows

    def _seek(self, position: None) -> None:
        self.batches = None
        self._restart(0)


def _values(column: Any) -> np.ndarray:
    """With NaN for null."""
    values = column.to_numpy(zero_copy_only=False)
    return values.astype(float) if values.dtype == object else values
