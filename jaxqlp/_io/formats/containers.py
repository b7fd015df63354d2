"""Formats that can hold several matrices. Each function lists them by name."""

import contextlib
import functools
import math
import os
import zipfile
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..sources import Sliced
from ..system import optional, require_memory
from .npy import Npy, read_header


class Entry(NamedTuple):
    shape: tuple[int, ...]
    open: Callable[[], Any]
    minor: bool = False  # chosen only by name, if there is another: a scalar, or a struct's vector


def _is_matrix(shape: tuple[int, ...] | None, dtype: np.dtype) -> bool:
    return len(shape or ()) == 2 and (dtype.kind in "biufc" or dtype.names == ("real", "imag"))


def _matlab_entry(name: str, shape: tuple[int, ...], opener: Callable[[], Any]) -> Entry:
    return Entry(shape, opener, math.prod(shape) <= 1 or ("." in name and min(shape) == 1))


def npz(path: str, stack: contextlib.ExitStack) -> dict[str, Entry]:
    archive = stack.enter_context(zipfile.ZipFile(path))
    names = set(archive.namelist())
    if {"format.npy", "shape.npy", "data.npy"} <= names:
        import scipy.sparse

        require_memory(
            4 * sum(m.file_size for m in archive.infolist()),
            "the sparse matrix",
            "Use a larger machine.",
        )
        matrix = scipy.sparse.load_npz(path)
        return {"matrix": Entry(matrix.shape, lambda: _checked(matrix))}
    if "[Content_Types].xml" in names or "mimetype" in names:
        raise ValueError("this is a spreadsheet or document. Save the table as CSV.")

    def opener(member: zipfile.ZipInfo) -> Npy:
        return Npy(stack.enter_context(archive.open(member)), member.file_size)

    found = {}
    for member in archive.infolist():
        if member.filename.endswith(".npy"):
            with archive.open(member) as file:
                shape, _, dtype = read_header(file)
            if _is_matrix(shape, dtype):
                found[member.filename[:-4]] = Entry(shape, functools.partial(opener, member))
    return found


def zarr(path: str) -> dict[str, Entry]:
    if not any(os.path.exists(os.path.join(path, f)) for f in ("zarr.json", ".zarray", ".zgroup")):
        raise ValueError("this is a folder but not a Zarr store. Give the path of a matrix file.")
    root = optional("zarr", "zarr", "reading Zarr").open(path, mode="r")
    members = sorted(root.members(max_depth=None)) if hasattr(root, "members") else [("/", root)]
    return {
        name: Entry(array.shape, functools.partial(Sliced, array))
        for name, array in members
        if hasattr(array, "shape") and _is_matrix(array.shape, array.dtype)
    }


def hdf5(path: str, stack: contextlib.ExitStack, *, matlab: bool) -> dict[str, Entry]:
    """HDF5, netCDF-4, and MATLAB 7.3, which stores every array transposed."""
    h5py = optional("h5py", "hdf5", "reading HDF5 or MATLAB 7.3")
    found = {}

    def visit(name: str, node: Any) -> None:
        is_matrix = isinstance(node, h5py.Dataset) and _is_matrix(node.shape, node.dtype)
        if not matlab:
            if is_matrix:
                found[name] = Entry(node.shape, functools.partial(Sliced, node))
        elif not name.startswith("#") and node.attrs.get("MATLAB_class") not in (b"char", "char"):
            name = name.replace("/", ".")
            if "MATLAB_sparse" in node.attrs:
                shape = int(node.attrs["MATLAB_sparse"]), node["jc"].size - 1
                found[name] = _matlab_entry(
                    name, shape, functools.partial(_matlab_sparse, node, shape)
                )
            elif (
                is_matrix
                and "MATLAB_sparse" not in node.parent.attrs
                and "MATLAB_object_decode" not in node.attrs
            ):
                opener = functools.partial(Sliced, node, holds_transpose=True)
                found[name] = _matlab_entry(name, node.shape[::-1], opener)

    stack.enter_context(h5py.File(path, "r")).visititems(visit)
    return found


def absent_chunks(array: Any) -> int:
    """Chunks of a Zarr or HDF5 array that were never written, were lost, or are all fill value."""
    if hasattr(array, "nchunks_initialized"):
        return max(array.nchunks - array.nchunks_initialized, 0)
    if getattr(array, "chunks", None) is None:
        return 0
    grid = (-(-size // chunk) for size, chunk in zip(array.shape, array.chunks, strict=True))
    return max(math.prod(grid) - array.id.get_num_chunks(), 0)


def _matlab_sparse(group: Any, shape: tuple[int, int]) -> Any:
    import scipy.sparse

    if "data" not in group:
        return scipy.sparse.csc_array(shape)
    require_memory(64 * group["data"].size, "the sparse matrix", "Use a larger machine.")
    data, rows, starts = (group[name][...].ravel() for name in ("data", "ir", "jc"))
    data = data["real"] + 1j * data["imag"] if data.dtype.names else data
    return _checked(
        scipy.sparse.csc_array((data, rows.astype(np.int64), starts.astype(np.int64)), shape)
    )


def matlab(path: str) -> dict[str, Entry]:
    """MATLAB up to version 7, which SciPy reads whole."""
    import scipy.io
    import scipy.sparse

    claimed = sum(
        8 * math.prod(shape)
        for _, shape, kind in scipy.io.whosmat(path)
        if kind not in ("sparse", "logical")
    )
    require_memory(
        claimed, "the variables that the file claims", "Save it with -v7.3 to stream it."
    )
    found = {}

    def visit(name: str, value: Any) -> None:
        if scipy.sparse.issparse(value):
            found[name] = _matlab_entry(name, value.shape, lambda: _checked(value))
        elif not isinstance(value, np.ndarray):
            return
        elif value.dtype.names or value.dtype == object:
            for i, item in enumerate(value.ravel(order="F"), 1):
                if value.dtype == object:
                    visit(f"{name}{{{i}}}", item)
                for field in value.dtype.names or ():
                    visit(
                        f"{name}.{field}" if value.size == 1 else f"{name}({i}).{field}",
                        item[field],
                    )
        elif _is_matrix(value.shape, value.dtype):
            found[name] = _matlab_entry(name, value.shape, lambda: value)

    for name, value in scipy.io.loadmat(path, spmatrix=False).items():
        if not name.startswith("__"):
            visit(name, value)
    return found


def _checked(matrix: Any) -> Any:
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)  # SciPy trusts the indices otherwise
    return matrix
