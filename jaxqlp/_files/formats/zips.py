"""Zip archives: NumPy's ``.npz``, SciPy's sparse one, or one that holds a table."""

import contextlib
import functools
import io
import re
from collections.abc import Callable
from typing import Any
from zipfile import ZipFile, ZipInfo

import numpy as np

from ..arrays import Sliced
from ..entries import Entries, Entry, Role, array_entry, is_matrix, refused_entry
from ..memory import require_memory
from ..sources import Say, Source
from . import foreign
from .compressed_sparse import CompressedSparse, checked, is_by_columns
from .lines import Share
from .npy import npy_source, read_header

_CLUTTER = re.compile(r"__MACOSX/.*|.*/|(?:.*/)?(?:\.[^/]*|Thumbs\.db)")
_PROSE = re.compile(r"(?i)(?:.*/)?(?:readme|licen[cs]e|index)[^/,]*(?<!sv)|.*\.(?:names|md|pdf)")


def entries(
    path: str, stack: contextlib.ExitStack, say: Say, opened: Callable[[str, Any, Share], Source]
) -> Entries:
    archive = stack.enter_context(ZipFile(path))
    members = {m.filename: m for m in archive.infolist() if not _CLUTTER.fullmatch(m.filename)}
    foreign.refuse_zip(archive.namelist())
    if any(member.flag_bits & 1 for member in members.values()):
        raise ValueError("the archive has a password. Unzip it first.")
    if arrays := {name[:-4]: m for name, m in members.items() if name.endswith(".npy")}:
        return _npz(archive, arrays, stack, say)

    def opener(name: str) -> Source:
        file = stack.enter_context(archive.open(name))
        size = max(members[name].file_size, 1)
        return opened(name, io.BufferedReader(file), lambda: file.tell() / size)

    roles = {name: Role.DETAIL if _PROSE.fullmatch(name) else Role.MAIN for name in members}
    return {name: Entry(None, functools.partial(opener, name), roles[name]) for name in members}


def _npz(
    archive: ZipFile, arrays: dict[str, ZipInfo], stack: contextlib.ExitStack, say: Say
) -> Entries:
    def load(name: str) -> np.ndarray:
        require_memory(4 * arrays[name].file_size, "the sparse matrix", "Use a larger machine.")
        with archive.open(arrays[name]) as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    if {"format", "shape", "data"} <= arrays.keys():
        import scipy.sparse

        size = 4 * sum(member.file_size for member in arrays.values())
        require_memory(size, "the sparse matrix", "Use a larger machine.")
        matrix = checked(scipy.sparse.load_npz(archive.filename))
        return {"matrix": array_entry(matrix.shape, lambda: Sliced(matrix), sparse=True)}

    def dense(member: ZipInfo) -> Source:
        return npy_source(stack.enter_context(archive.open(member)), member.file_size)

    def sparse(prefix: str) -> Source:
        data, indices, starts, shape = (load(prefix + part) for part in parts)
        declared = str(load(prefix + "format")) if prefix + "format" in arrays else ""
        by_columns = is_by_columns(declared, len(starts), shape, say)
        return CompressedSparse(data, indices, starts, shape, by_columns)

    found, parts = {}, ("data", "indices", "indptr", "shape")
    for name, member in arrays.items():
        with archive.open(member) as file:
            shape, _, dtype = read_header(file)
        prefix = name.removesuffix("indptr")
        if is_matrix(shape, dtype):
            found[name] = array_entry(shape, functools.partial(dense, member))
        elif prefix != name and all(prefix + part in arrays for part in parts):
            entry = array_entry(load(prefix + "shape"), functools.partial(sparse, prefix), True)
            found[prefix.strip("_.") or "matrix"] = entry
        elif dtype.hasobject and shape == ():
            found[name] = refused_entry(
                f"{name!r} is a pickled object, which is never loaded. Save a sparse matrix with "
                "scipy.sparse.save_npz, or choose another array with --dataset (dataset=)."
            )
    return found
