"""A sparse matrix stored as three arrays, by rows (CSR) or by columns (CSC), read in slices."""

from typing import Any

import numpy as np

from ... import _checks as check
from ..memory import require_memory
from ..sources import Piece, Say, Sides, Source, as_csr


def checked(matrix: Any) -> Any:
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)  # SciPy trusts the indices otherwise
    return matrix


def is_by_columns(declared: str, starts: int, shape: Any, say: Say) -> bool:
    """From what the file declares, or else from how many ``starts`` of rows or columns it has."""
    if "cs" not in declared and shape[0] == shape[1]:
        say(
            "the sparse matrix does not say how it is stored, and is read by rows (CSR). If it was "
            "saved by columns (CSC), use --transpose."
        )
    return "csc" in declared or starts != shape[0] + 1


class CompressedSparse(Source):
    def __init__(
        self,
        data: Any,
        indices: Any,
        starts: Any,
        shape: Any,
        by_columns: bool,
        sides: Sides = Source.sides,
    ) -> None:
        super().__init__()
        size = check.shape(tuple(map(int, shape)))
        self.length, self.width = size[::-1] if by_columns else size
        self.transposed = by_columns
        require_memory(16 * starts.shape[0], "the index of the sparse matrix", "Check its shape.")
        self.data, self.indices, self.starts = data, indices, np.asarray(starts[:], np.int64)
        rises = len(self.starts) == self.length + 1 and (np.diff(self.starts) >= 0).all()
        if not rises or self.starts[0] or {self.starts[-1]} != {data.shape[0], indices.shape[0]}:
            raise ValueError(
                f"the arrays of the sparse matrix do not fit its shape {size} or each other. "
                "The file is unfinished or damaged."
            )
        self.dtype, self.entries = data.dtype, self.starts[-1] / self.length
        self.next, self.sides = 0, sides

    def _read(self, count: int, buffer: np.ndarray | None) -> Piece | None:
        import scipy.sparse

        if len(starts := self.starts[self.next : self.next + count + 1]) < 2:
            return None
        self.next += len(starts) - 1
        data, indices = (x[int(starts[0]) : int(starts[-1])] for x in (self.data, self.indices))
        data = data.astype(np.float32 if data.dtype.char == "e" else data.dtype.newbyteorder("="))
        arrays = data, indices.astype(np.int64), starts - starts[0]
        return as_csr(checked(scipy.sparse.csr_array(arrays, (len(starts) - 1, self.width))))

    def _tell(self) -> int:
        return self.next

    def _seek(self, position: int | None) -> None:
        self.next = position or 0
