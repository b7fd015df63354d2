"""Everything that is streamed, behind one interface: give the next rows."""

import collections
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from .. import _checks as check
from .._checks.host import meant_values, with_nan
from .._checks.matrices import on_host

Say = Callable[[str], object]
Piece = Any  # some rows: a NumPy array with NaN for what is missing, or a SciPy CSR matrix
Labels = Sequence[str] | None
Fields = dict[str, Sequence[str]]  # more labels, under their own names
Field = tuple[int, Callable[[], Sequence[str]]]  # the stored axis that it describes, and its reader


class Sides(NamedTuple):
    """What a file holds beside a matrix, about its stored rows and columns."""

    labels: Callable[[], tuple[Labels, Labels]] = lambda: (None, None)
    fields: Callable[[], dict[str, Field]] = dict
    axes: Callable[[], dict[str, Any]] = dict  # flattened into the columns: values, or a size


class Grid(NamedTuple):
    """What a matrix's columns were flattened from."""

    axes: dict[str, Any] | tuple[int, ...]
    chosen: np.ndarray | None = None  # the cells that are columns, if not all are


class Place(NamedTuple):
    """A row or a column of the file, in a message."""

    name: str
    flag: str  # that leaves it out, with its value


class Doubt(NamedTuple):
    """A sign that something was read as data which is none."""

    message: str
    flags: list[str]  # that it advises


class Watcher(Protocol):
    """Looks at the cells of one source as they pass, and changes none."""

    source: "Source"

    def saw(self, piece: Piece | None) -> None: ...
    def restart(self, from_the_start: bool) -> None: ...
    def doubts(self) -> Iterable[Doubt]: ...


class Source:
    """The rows of a matrix, or of its transpose if it is stored by columns.

    A format implements `_read`, `_seek` and, if it can skip rows, `_tell`.
    """

    width: int
    length: int | None = None
    dtype: np.dtype
    transposed = False
    flipped = False  # whether the matrix is the transpose of the stored one
    grain = 1  # rows that are stored together, and best read together
    most = sys.maxsize  # rows to ask for at once
    entries: float | None = None  # stored in an average row, if it is sparse
    rereadable = False
    identity: Any = None  # what tells this source from another without reading it
    path: str | None = None
    name: str | None = None  # in a file that can hold several
    sides = Sides()
    flattened: tuple[int, ...] = ()  # the shape of a stored row
    is_table = False  # with columns of labels beside those of numbers
    has_chosen = False  # whether its format has applied the user's choice of columns
    choices: Mapping[str, Any] = {}  # settings that change its cells, for a checkpoint
    watchers: Sequence["Watcher"] = ()
    strays: Mapping[str, tuple[str, str]] = {}  # words read as missing: the fault, and a remedy
    # For a source without its missing cells. These may be known only after the last row.
    kept: np.ndarray | None = None  # which columns remain
    kept_rows: np.ndarray | None = None
    imputed = 0
    survey: Any = None  # arrays that took a pass to find
    moments: Any = None  # of the columns, if that pass found them

    def __init__(self) -> None:
        self._held: collections.deque[Piece] = collections.deque()

    @property
    def shape(self) -> tuple[int | None, int | None]:
        """Of the matrix itself."""
        return (self.width, self.length) if self.transposed else (self.length, self.width)

    @property
    def stored_by_columns(self) -> bool:
        return self.transposed != self.flipped

    def expected_length(self) -> float:
        """The length, or else an estimate on the low side, which may be zero."""
        return self.length or 0

    def read(self, count: int, buffer: np.ndarray | None = None) -> Piece | None:
        """From 1 to ``count`` rows, valid until the next call, or ``None`` at the end.

        They may be put straight into the start of ``buffer``.
        """
        count = min(count, self.most)
        if self._held:
            piece = self._held.popleft()
        else:
            piece = self._read(count, buffer)
            for watcher in self._own_watchers():
                watcher.saw(piece)
        if piece is not None and piece.shape[0] > count:
            self._held.appendleft(piece[count:])
            return piece[:count]
        return piece

    def put_back(self, pieces: Sequence[Piece]) -> None:
        """Make these the next rows."""
        self._held.extendleft(reversed(pieces))

    def tell(self) -> Any:
        """A JSON value for `seek`, or ``None`` if the way here is to read again."""
        return None if self._held else self._tell()

    def seek(self, position: Any = None) -> bool:
        """Go to a position or, for ``None``, to the start. False if it has to be read up to."""
        if position is not None and not self._skips():
            return False
        self._held.clear()
        for watcher in self._own_watchers():
            watcher.restart(from_the_start=position is None)
        self._seek(position)
        return True

    def doubts(self) -> list[Doubt]:
        """Those that its cells have raised, one for each flag."""
        found = {str(x.flags): x for watcher in self.watchers for x in watcher.doubts()}
        return list(found.values())

    def _own_watchers(self) -> list["Watcher"]:
        return [watcher for watcher in self.watchers if watcher.source is self]

    def labels(self) -> tuple[Labels, Labels]:
        """Of the streamed rows and of their entries, once all rows have been read."""
        found = self.sides.labels()
        return found[::-1] if self.stored_by_columns else found

    def fields(self, spec: Any, flag: str) -> tuple[Fields, Fields]:
        """The same for what ``spec`` names. It must also be asked for before the first row."""
        raise NotImplementedError

    def grid(self) -> Grid | None:
        if self.flipped or sum(size > 1 for size in self.flattened) < 2:
            return None
        return Grid(self.sides.axes() or self.flattened)

    def place(self, index: int, is_row: bool) -> Place:
        """Of a streamed row, or else of an entry of each."""
        in_file = is_row != self.stored_by_columns
        kind, flag = ("row", "--exclude-rows") if in_file else ("column", "--exclude")
        names = self.labels()[not is_row]
        name = repr(names[index]) if names and index < len(names) else "counted from 1"
        return Place(f"{kind} {index + 1} ({name})", f"{flag} {index + 1}")

    def takes(self, options: Any) -> bool:
        """Whether these options for tables apply."""
        return False

    def entry(self, row: int, column: int) -> str:
        """Name an entry of what is streamed by its place in the matrix."""
        i, j = (column, row) if self.transposed else (row, column)
        return f"row {i}, column {j} (counted from 0)"

    def _read(self, count: int, buffer: np.ndarray | None) -> Piece | None:
        """At least one row, and best not more than ``count``."""
        raise NotImplementedError

    def _seek(self, position: Any) -> None:
        raise NotImplementedError

    def _tell(self) -> Any:
        return None

    def _skips(self) -> bool:
        return self._tell() is not None


class Blocks(Source):
    """An iterable of row blocks of any heights. A vector is one row."""

    def __init__(self, blocks: Iterable[Any]) -> None:
        super().__init__()
        self.blocks, self.seen = blocks, 0
        self.iterator: Iterator[Any] = iter(blocks)
        self.rereadable = self.iterator is not blocks
        first = next(map(self._piece, self.iterator), None)
        if first is None or first.shape[1] == 0:
            raise ValueError(
                "the source is empty: it gave no rows. An iterator can be read only once."
            )
        self.width, self.dtype = first.shape[1], first.dtype
        if check.is_sparse(first):
            self.entries = first.nnz / max(first.shape[0], 1)
        self.put_back([first] if self._counted(first) else [])

    def _read(self, count: int, buffer: np.ndarray | None) -> Piece | None:
        return next((p for p in map(self._piece, self.iterator) if self._counted(p)), None)

    def _seek(self, position: None) -> None:
        self.iterator, self.seen = iter(self.blocks), 0

    def _piece(self, block: Any) -> Piece:
        if _is_batch_with_more(block):
            raise TypeError(
                f"the block at row {self.seen} is a {type(block).__name__} of several things, such "
                "as inputs and labels. Pass the array alone, as in (batch[0] for batch in loader)."
            )
        values = meant_values(block)
        return as_csr(values) if check.is_sparse(values) else np.atleast_2d(with_nan(values))

    def _counted(self, piece: Piece) -> int:
        if piece.shape[1:] != (self.width,):
            raise ValueError(
                f"the block at row {self.seen} has shape {piece.shape}, but every block must have "
                f"shape (b, {self.width})."
            )
        used = check.working_dtype
        if piece.dtype.kind not in "biu" and not np.can_cast(used(piece.dtype), used(self.dtype)):
            raise TypeError(
                f"the block at row {self.seen} is {piece.dtype}, but the stream began as "
                f"{self.dtype}. Give all blocks one dtype."
            )
        self.seen += piece.shape[0]
        return piece.shape[0]


def as_csr(matrix: Any) -> Any:
    """A dense, SciPy or JAX matrix as a SciPy CSR array with sorted entries and no repeats."""
    import scipy.sparse

    if check.is_sparse(matrix) and not scipy.sparse.issparse(matrix):
        matrix = on_host(matrix.reshape(1, -1) if matrix.ndim == 1 else matrix, "a stream")
    csr = scipy.sparse.csr_array(matrix.reshape(1, -1) if matrix.ndim == 1 else matrix)
    if not csr.has_canonical_format:
        csr = csr.copy()
        csr.sum_duplicates()
    return csr


def _is_batch_with_more(block: Any) -> bool:
    """Whether ``block`` is a loader's tuple, list or dict, and not just nested numbers."""
    if not isinstance(block, tuple | list):
        return isinstance(block, dict)
    shapes = {tuple(getattr(part, "shape", ())) for part in block}
    return len(shapes) > 1 or any(len(shape) > 1 for shape in shapes)
