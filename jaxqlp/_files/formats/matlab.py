"""MATLAB files. Names in structs and cells are written as in MATLAB."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..arrays import Sliced, whole
from ..entries import Entries, Entry, Role, array_entry, is_matrix
from ..memory import require_memory
from ..sources import Say, Source
from .compressed_sparse import checked
from .hdf5 import Tree


def _entry(name: str, shape: Any, opener: Callable[[], Source], sparse: bool = False) -> Entry:
    entry = array_entry(shape, opener, sparse)
    return entry._replace(role=Role.DETAIL) if "." in name and min(shape) == 1 else entry


def hdf5_entries(tree: Tree, say: Say) -> Entries:
    """Version 7.3, which stores the axes of every array in reverse."""

    def dense(node: Any) -> Source:
        return Sliced(whole(node, say), reversed_axes=True)

    found = {}
    for path, node in tree.nodes.items():
        if path.startswith("#") or node.attrs.get("MATLAB_class") in (b"char", "char"):
            continue
        name = path.replace("/", ".")
        if "MATLAB_sparse" in node.attrs:
            shape = int(node.attrs["MATLAB_sparse"]), node["jc"].size - 1
            found[name] = _entry(name, shape, functools.partial(_sparse, node, shape), True)
        elif (
            is_matrix(getattr(node, "shape", None), getattr(node, "dtype", None))
            and "MATLAB_sparse" not in node.parent.attrs
            and "MATLAB_object_decode" not in node.attrs
        ):
            found[name] = _entry(name, node.shape[::-1], functools.partial(dense, node))
    return found


def _sparse(group: Any, shape: tuple[int, int]) -> Source:
    import scipy.sparse

    if "data" not in group:
        return Sliced(scipy.sparse.csc_array(shape))
    require_memory(64 * group["data"].size, "the sparse matrix", "Use a larger machine.")
    data, rows, starts = (group[name][...].ravel() for name in ("data", "ir", "jc"))
    data = data["real"] + 1j * data["imag"] if data.dtype.names else data
    arrays = data, rows.astype(np.int64), starts.astype(np.int64)
    return Sliced(checked(scipy.sparse.csc_array(arrays, shape)))


def entries(path: str) -> Entries:
    """Up to version 7, which SciPy reads whole."""
    import scipy.io
    import scipy.sparse

    held = scipy.io.whosmat(path)
    size = sum(8 * math.prod(shape) for _, shape, kind in held if kind not in ("sparse", "logical"))
    require_memory(size, "the variables that the file claims", "Save it with -v7.3 to stream it.")
    found = {}

    def visit(name: str, value: Any) -> None:
        if scipy.sparse.issparse(value):
            found[name] = _entry(name, value.shape, lambda: Sliced(checked(value)), sparse=True)
        elif not isinstance(value, np.ndarray):
            return
        elif value.dtype.names or value.dtype == object:
            for i, item in enumerate(value.ravel(order="F"), 1):
                if value.dtype == object:
                    visit(f"{name}{{{i}}}", item)
                for field in value.dtype.names or ():
                    visit(name + f"({i})" * (value.size > 1) + f".{field}", item[field])
        elif is_matrix(value.shape, value.dtype):
            found[name] = _entry(name, value.shape, lambda: Sliced(value))

    for name, value in scipy.io.loadmat(path, spmatrix=False).items():
        if not name.startswith("__"):
            visit(name, value)
    return found
