"""Leaves out the columns of a matrix that are missing in every row, such as land in a sea field."""

from typing import Any

import numpy as np

from .sources import Labels, Piece, Say, Source

_SHARED = "dtype", "transposed", "grain", "rereadable", "identity", "path", "name"


def without_missing_columns(source: Source, say: Say) -> Source:
    """A sparse matrix has none: what it does not store is zero."""
    if source.entries is not None:
        return source
    return (_ByColumns if source.transposed else _ByRows)(source, say)


class _Without(Source):
    kept: np.ndarray

    def __init__(self, inner: Source, say: Say) -> None:
        super().__init__()
        self.inner, self.say = inner, say
        for name in _SHARED:
            setattr(self, name, getattr(inner, name))

    def labels(self) -> tuple[Labels, Labels]:
        return self.inner.labels()

    def expected_length(self) -> float:
        return self.inner.expected_length()

    def _report(self) -> None:
        if not self.kept.any():
            raise ValueError("every column is missing in the first row, or in all. Check the data.")
        count = len(self.kept) - self.kept.sum()
        self.say(f"{count} of the {len(self.kept)} columns are missing in every row, and left out.")


class _ByRows(_Without):
    """The first row shows which they are, and each later row is checked."""

    def __init__(self, inner: Source, say: Say) -> None:
        super().__init__(inner, say)
        inner.put_back([first := np.array(inner.read(1))])
        self.kept, self.next = ~np.isnan(first[0]), 0
        self.width, self.length = int(self.kept.sum()), inner.length
        if not self.width:
            self._report()

    def entry(self, row: int, column: int) -> str:
        return self.inner.entry(row, np.flatnonzero(self.kept)[column])

    def _read(self, count: int, buffer: np.ndarray | None) -> Piece | None:
        piece = self.inner.read(count)
        if piece is not None:
            if (present := np.argwhere(~np.isnan(piece[:, ~self.kept]))).size:
                row, column = self.next + present[0, 0], np.flatnonzero(~self.kept)[present[0, 1]]
                raise ValueError(
                    f"{self.inner.entry(0, column)} is missing, but row {row} has a value there. "
                    "Only columns that are missing in every row are dropped. Fill in the others."
                )
            self.next += len(piece)
        if piece is None or self.next == self.length:
            self._report()
        return None if piece is None else piece[:, self.kept]

    def _tell(self) -> Any:
        position = self.inner.tell()
        return None if position is None else [position, self.next]

    def _skips(self) -> bool:
        return self.inner._skips()

    def _seek(self, position: Any) -> None:
        inner, self.next = position or (None, 0)
        self.inner.seek(inner)


class _ByColumns(_Without):
    """The streamed rows are the columns, so their number is known only at the end."""

    def __init__(self, inner: Source, say: Say) -> None:
        super().__init__(inner, say)
        self.width = inner.width
        self.flags: list[np.ndarray] = []

    def entry(self, row: int, column: int) -> str:
        return self.inner.entry(np.flatnonzero(np.concatenate(self.flags))[row], column)

    def _read(self, count: int, buffer: np.ndarray | None) -> Piece | None:
        while (piece := self.inner.read(count)) is not None:
            self.flags.append(present := ~np.isnan(piece).all(axis=1))
            if present.any():
                return piece[present]
        self.kept = np.concatenate(self.flags)
        self._report()
        return None

    def _seek(self, position: None) -> None:
        self.flags = []
        self.inner.seek()
