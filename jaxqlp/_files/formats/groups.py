"""The matrices in a tree of groups and arrays, be it HDF5 or Zarr, with the conventions of
AnnData, 10x Genomics and netCDF."""

import functools
import posixpath
import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ..arrays import Sliced, whole
from ..entries import Entries, array_entry, as_sides, is_matrix, refused_entry
from ..sources import Field, Labels, Say, Sides, Source
from .compressed_sparse import CompressedSparse, is_by_columns
from .coordinates import as_text, coordinates, flattened_axes

Nodes = Mapping[str, Any]  # by their paths, without a leading slash; the root is ""
_PARTS = "data", "indices", "indptr"


def entries(nodes: Nodes, say: Say) -> Entries:
    found: Entries = {}
    for name, node in nodes.items():
        if is_matrix(getattr(node, "shape", None), _dtype(node)):
            found[name] = array_entry(node.shape, functools.partial(_dense, nodes, name, say))
        elif all(posixpath.join(name, part) in nodes for part in _PARTS):
            found[name or "/"] = _sparse_entry(nodes, name, say)
        elif all(posixpath.join(name, part) in nodes for part in ("data", "row", "col")):
            found[name or "/"] = refused_entry(
                f"{name!r} is a sparse matrix of coordinates. Save it by rows or columns, as "
                "AnnData does, or with scipy.sparse.save_npz."
            )
    sides = set(side_arrays({name: node.attrs for name, node in nodes.items()}))
    if _is_table(nodes.get("obs")) and _is_table(nodes.get("var")):  # AnnData
        sides = found.keys() - {"X"}
    return as_sides(found, sides)


def _dtype(node: Any) -> np.dtype | None:
    """None for a group, and for a type of HDF5's that NumPy lacks."""
    try:
        return node.dtype
    except (AttributeError, TypeError, ValueError):
        return None


def _is_table(node: Any) -> bool:
    """A group of columns, or an array of records. A netCDF dimension is neither."""
    has_records = bool(getattr(_dtype(node), "names", 0))
    return has_records or node is not None and not hasattr(node, "shape")


def side_arrays(attributes: Mapping[str, Any]) -> Iterator[str]:
    """The names of netCDF's bounds and coordinates, given the attributes of every variable."""
    for name, own in attributes.items():
        if re.search(r"_(?:bnds|bounds)$", name):
            yield name
        for key in ("bounds", "climatology", "coordinates"):
            if key in own:
                others = as_text(np.ravel(own[key])[0]).split() if np.size(own[key]) else []
                yield from (posixpath.join(posixpath.dirname(name), other) for other in others)


def _dense(nodes: Nodes, name: str, say: Say) -> Source:
    return Sliced(whole(nodes[name], say), sides=_sides(nodes, name))


def _sparse_entry(nodes: Nodes, name: str, say: Say) -> Any:
    attributes, stored = nodes[name].attrs, nodes.get(posixpath.join(name, "shape"))
    shape = attributes.get("shape", attributes.get("h5sparse_shape", stored and stored[:]))
    if shape is None or len(shape) != 2:
        return refused_entry(f"the sparse matrix {name!r} has no shape. Add that attribute.")
    data, indices, starts = (nodes[posixpath.join(name, part)] for part in _PARTS)
    keys = "encoding-type", "h5sparse_format", "format"
    declared = "".join(as_text(attributes.get(key, "")) for key in keys)
    is_10x = posixpath.join(name, "barcodes") in nodes

    def opener() -> Source:
        if is_10x:
            say("10x files hold features in rows. To have cells in rows, use --transpose.")
        by_columns = is_10x or is_by_columns(declared, starts.shape[0], shape, say)
        arrays = (whole(x, say) for x in (data, indices, starts))
        return CompressedSparse(*arrays, shape, by_columns, _sides(nodes, name))  # type: ignore[call-arg]

    return array_entry(shape, opener, sparse=True)


def _sides(nodes: Nodes, name: str) -> Sides:
    parts: Any = _labels, _fields, flattened_axes
    return Sides(*(functools.partial(f, nodes, name) for f in parts))


def _fields(nodes: Nodes, name: str) -> dict[str, Field]:
    """AnnData's columns about its rows and columns, or else coordinates."""
    if not _is_table(nodes.get("obs")):
        return coordinates(nodes, name)
    tables = {"raw/var" if name == "raw/X" else "var": 1} if name.count("obsm/") == 0 else {}
    return {
        posixpath.basename(path): (side, functools.partial(_strings, nodes, path))  # type: ignore[misc]
        for table, side in (tables | {"obs": 0}).items()
        for path in nodes
        if posixpath.dirname(path) == table and "__" not in path
    }


def _labels(nodes: Nodes, name: str) -> tuple[Labels, Labels]:
    def index(table: str) -> Labels:
        column = as_text(nodes[table].attrs.get("_index", "_index")) if table in nodes else ""
        return _strings(nodes, f"{table}/{column}") or _strings(nodes, table)

    if barcodes := _strings(nodes, f"{name}/barcodes"):
        genes = _strings(nodes, f"{name}/features/name") or _strings(nodes, f"{name}/gene_names")
        return genes, barcodes
    if name in ("X", "raw/X") or name.startswith("layers/"):
        return index("obs"), index("raw/var" if name == "raw/X" else "var")
    return index("obs") if name.startswith("obsm/") else None, None


def _strings(nodes: Nodes, path: str) -> Labels:
    """A column of AnnData's in any of its encodings. What is missing is empty."""
    table, column = posixpath.split(path)
    encodings = {f"{path}/codes": f"{path}/categories", path: f"{table}/__categories/{column}"}
    for codes, kinds in encodings.items():
        if codes in nodes and (categories := _strings(nodes, kinds) if kinds in nodes else None):
            return [categories[code] if code >= 0 else "" for code in nodes[codes][:].tolist()]
    if f"{path}/mask" in nodes:
        pairs = zip(nodes[f"{path}/values"][:], nodes[f"{path}/mask"][:], strict=True)
        return ["" if absent else as_text(value) for value, absent in pairs]
    array = nodes.get(f"{path}/values", nodes.get(path))
    if array is None or _dtype(array) is None:
        return None
    values = array[:]
    return list(map(as_text, values[values.dtype.names[0]] if values.dtype.names else values))
