"""Sources that give a part of another: the rows and columns that the user chooses."""

import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from .. import _checks as check
from .._checks.matrices import with_data
from .sources import Fields, Grid, Labels, Piece, Place, Source
from .specs import Choice, places, row_numbers, words_of

_SHARED = "dtype", "transposed", "flipped", "grain", "rereadable", "identity", "path", "name"


class Subset(Source):
    """Keeps the entries that ``across`` marks, and the streamed rows that `_filter` passes."""

    def __init__(self, inner: Source, across: np.ndarray | None, drops_rows: bool) -> None:
        super().__init__()
        for name in (*_SHARED, "entries", "is_table", "choices", "watchers", "strays"):
            setattr(self, name, getattr(inner, name))
        self.inner, self.across, self.drops_rows = inner, across, drops_rows
        self.width = inner.width if across is None else int(across.sum())
        self.length = None if drops_rows else inner.length
        self.next, self.dropped = 0, [np.zeros(0, int)]  # rows of the inner source

    def expected_length(self) -> float:
        return self.length or self.inner.expected_length()

    def entry(self, row: int, column: int) -> str:
        return self.inner.entry(self._inner_index(row, True), self._inner_index(column, False))

    def grid(self) -> Grid | None:
        return self.inner.grid()

    def passed(self) -> np.ndarray:
        """For each inner row so far, whether it was kept."""
        flags = np.ones(self.next, bool)
        flags[np.concatenate(self.dropped)] = False
        return flags

    def _inner_index(self, index: int, is_row: bool) -> int:
        flags = self.passed() if is_row else self.across
        return index if flags is None else int(np.flatnonzero(flags)[index])

    def _filter(self, piece: Piece) -> tuple[Piece, np.ndarray | None]:
        """The piece as it is meant, and which of its rows to keep."""
        raise NotImplementedError

    def _ended(self) -> None:
        """After the last row."""

    def _read(self, count: int, buffer: np.ndarray | None) -> Piece | None:
        while (given := self.inner.read(count)) is not None:
            piece, keep = self._filter(given)
            if keep is not None and not keep.all():
                self.dropped.append(self.next + np.flatnonzero(~keep))
                piece = piece[keep]
            self.next += given.shape[0]
            if self.next == self.inner.length:
                self._ended()
            if piece.shape[0]:
                return piece if self.across is None else piece[:, self.across]
        self._ended()
        return None

    def _tell(self) -> Any:
        position = self.inner.tell() if self._skips() else None
        return None if position is None else [position, self.next]

    def _skips(self) -> bool:
        return not self.drops_rows and self.inner._skips()

    def _seek(self, position: Any) -> None:
        (inner, self.next), self.dropped = position or (None, 0), self.dropped[:1]
        self.inner.seek(inner)


def selected(source: Source, choice: Choice, fields: dict[str, Any]) -> Source:
    """With NaN for the codes. ``fields`` maps flags to what they will ask for."""
    own = choice.selects and not source.has_chosen
    if own or choice.numbers or choice.exclude_rows is not None or fields and not source.is_table:
        source = _Selection(source, choice, own)
    for flag, spec in fields.items():
        source.fields(spec, flag)
    source.choices = {**source.choices, "na": choice.codes}
    return source


def digest(*arrays: Any) -> int:
    return zlib.crc32(b"|".join(np.asarray(x).tobytes() for x in arrays))


class _Selection(Subset):
    def __init__(self, inner: Source, choice: Choice, chooses: bool) -> None:
        by_columns = inner.stored_by_columns
        m, n = (inner.width, inner.length) if by_columns else (inner.length, inner.width)
        self.inner, self.count, self.numbers = inner, n or 0, choice.numbers
        columns = np.full(self.count, not chooses)
        if chooses:
            columns[choice.among(range(self.count), self._names())] = True
        rows = row_numbers(choice.exclude_rows)
        self.last_excluded = max((span.stop for span in rows), default=0)
        _require_rows(self.last_excluded, m)
        if by_columns:
            across, self.skipped = ~_within(rows, 0, inner.width), _spans(~columns)
        else:
            across, self.skipped = columns, rows
        super().__init__(inner, None if across.all() else across, bool(self.skipped))
        if inner.length is not None:
            self.length = inner.length - int(_within(self.skipped, 0, inner.length).sum())
        if not self.width or self.length == 0:
            raise ValueError("--exclude-rows leaves no row.")
        if 0 in self.numbers:
            self.entries = None
        self.captured: dict[int, list[str]] = {}
        spans = [(span.start, span.stop) for span in self.skipped]
        self.choices = {**inner.choices, "selection": digest(across, np.array(spans, np.int64))}

    def labels(self) -> tuple[Labels, Labels]:
        """Without names, what is left keeps its numbers."""
        rows, entries = (
            names if flags is None else _part(names or list(map(str, range(len(flags)))), flags)
            for names, flags in zip(self.inner.labels(), self._flags(), strict=True)
        )
        return rows, entries

    def fields(self, spec: Any, flag: str) -> tuple[Fields, Fields]:
        found = self.inner.fields(spec, flag) if self.is_table else self._own_fields(spec, flag)
        rows, entries = (
            {name: x if flags is None else _part(x, flags) for name, x in fields.items()}
            for fields, flags in zip(found, self._flags(), strict=True)
        )
        return rows, entries

    def grid(self) -> Grid | None:
        return (grid := self.inner.grid()) and grid._replace(chosen=self.across)

    def place(self, index: int, is_row: bool) -> Place:
        return self.inner.place(self._inner_index(index, is_row), is_row)

    def _flags(self) -> tuple[np.ndarray | None, np.ndarray | None]:
        return self.passed() if self.drops_rows else None, self.across

    def _names(self) -> Sequence[str]:
        names = self.inner.labels()[not self.inner.stored_by_columns]
        return names if names and len(names) == self.count else [""] * self.count

    def _own_fields(self, spec: Any, flag: str) -> tuple[Fields, Fields]:
        """From beside the matrix, or else from its own columns, which are then captured."""
        beside, found = self.inner.sides.fields(), (Fields(), Fields())
        for word in words_of(spec, list(beside)):
            if word in beside:
                found[beside[word][0]][word] = beside[word][1]()
                continue
            for j in places([word], names := self._names(), flag, also=beside):
                found[0][names[j] or f"column {j + 1}"] = self.captured.setdefault(j, [])
        return found[::-1] if self.stored_by_columns else found

    def _filter(self, piece: Piece) -> tuple[Piece, np.ndarray | None]:
        size, sparse = piece.shape[0], check.is_sparse(piece)
        for j, texts in self.captured.items():
            if not self.stored_by_columns or 0 <= j - self.next < size:
                line = piece[[j - self.next]] if self.stored_by_columns else piece[:, [j]]
                line = (line.toarray() if sparse else line).ravel()
                texts += ["" if x != x else str(x).removesuffix(".0") for x in line]
        if sparse and self.numbers and self.entries is not None:
            piece = with_data(piece, self._decoded(piece.data))
        elif self.numbers:
            piece = self._decoded(piece.toarray() if sparse else piece)
        return piece, ~_within(self.skipped, self.next, size) if self.skipped else None

    def _decoded(self, values: np.ndarray) -> np.ndarray:
        """A code is rounded as the data were, and packing leaves some rounding of its own."""
        found = np.zeros(values.shape, bool)
        unpacked = values.dtype.kind == "f" and self.dtype.kind in "iu"
        with np.errstate(over="ignore"):
            for code in self.numbers:
                found |= abs(values - code) <= 2e-7 * abs(code) if unpacked else values == code
        return np.where(found, np.nan, values) if found.any() else values

    def _ended(self) -> None:
        if not self.stored_by_columns:
            _require_rows(self.last_excluded, self.next)

    def _skips(self) -> bool:
        return not self.captured and super()._skips()

    def _seek(self, position: Any) -> None:
        self.captured = {j: [] for j in self.captured}
        super()._seek(position)


def _require_rows(last: int, count: int | None) -> None:
    if count is not None and last > count:
        raise ValueError(f"--exclude-rows names row {last}, but there are only {count}.")


def _within(spans: list[range], first: int, count: int) -> np.ndarray:
    flags = np.zeros(count, bool)
    for span in spans:
        flags[max(span.start - first, 0) : max(span.stop - first, 0)] = True
    return flags


def _spans(flags: np.ndarray) -> list[range]:
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False)).tolist()
    return list(map(range, edges[::2], edges[1::2]))


def _part(names: Sequence[str], flags: np.ndarray) -> list[str]:
    return [name for name, flag in zip(names, flags, strict=False) if flag]
