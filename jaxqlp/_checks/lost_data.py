"""Finds the parts of an h5py or Zarr array that are not stored, and would be read as zeros."""

import itertools
import math
import os
from typing import Any

import numpy as np

_NOT_STORED = 2**64 - 1  # in a shard's index


def lost_data(array: Any) -> str | None:
    """A warning if parts may be lost, or may just be all fill value. Certain loss is an error."""
    if hasattr(array, "nchunks_initialized"):
        absent = _absent_from_shards(array) if array.shards else _absent_from_zarr(array)
    elif not hasattr(array, "is_virtual"):
        return None
    elif array.is_virtual:
        return _check_virtual(array)
    elif array.chunks is None:
        absent = int(array.size > 0 and array.id.get_storage_size() == 0)
    else:
        absent = math.prod(_grid(array.shape, array.chunks)) - array.id.get_num_chunks()
    if absent <= 0:
        return None
    return (
        f"{absent} of its chunks are not stored, and are read as the fill value. "
        "If the file is unfinished or cut off, the result is wrong."
    )


def _grid(shape: tuple[int, ...], chunk: tuple[int, ...]) -> list[int]:
    return [-(-size // step) for size, step in zip(shape, chunk, strict=True)]


def _absent_from_zarr(array: Any) -> int:
    return array.nchunks - array.nchunks_initialized


def _absent_from_shards(array: Any) -> int:
    """From the index of each shard, which lists the offset and length of its chunks."""
    from zarr.abc.store import RangeByteRequest, SuffixByteRequest
    from zarr.core.sync import sync

    codec, inner = array.metadata.codecs[0], _grid(array.shards, array.chunks)
    length = 16 * math.prod(inner)
    whole = length + 4 * sum("crc32c" in type(c).__name__.lower() for c in codec.index_codecs)
    at_start = getattr(codec.index_location, "value", codec.index_location) == "start"
    request = RangeByteRequest(0, whole) if at_start else SuffixByteRequest(whole)
    stored = 0
    for place in itertools.product(*map(range, _grid(array.shape, array.shards))):
        path = array.store_path / array.metadata.encode_chunk_key(place)
        if (found := sync(path.get(byte_range=request))) is None:
            continue
        size, raw = sync(path.store.getsize(path.path)), found.to_bytes()
        index = np.frombuffer(raw[:length].ljust(length, b"\0"), "<u8").reshape(-1, 2)
        used = index[index[:, 0] != _NOT_STORED].astype(float)
        if len(raw) < whole or (used.sum(axis=1) > size).any():
            raise ValueError(f"shard {path.path!r} is cut off or damaged. Write or copy it again.")
        stored += len(used)
    return math.prod(_grid(array.shape, array.chunks)) - stored


def _check_virtual(dataset: Any) -> str | None:
    import h5py

    folder = os.path.dirname(os.path.abspath(dataset.file.filename))
    prefixes = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", folder).split(os.pathsep)
    covered = 0
    for part in dataset.virtual_sources():
        name = part.file_name
        if "%" in name:  # a pattern, for as many files as there are
            return None
        if name == ".":
            present = part.dset_name in dataset.file
        else:
            near = os.path.basename(name) if os.path.isabs(name) else name
            places = [os.path.join(p, near) for p in (*filter(None, prefixes), folder, "")]
            path = next(filter(os.path.isfile, [name] * os.path.isabs(name) + places), None)
            if present := bool(path and h5py.is_hdf5(path)):
                with _opened(h5py, path) as file:
                    present = part.dset_name in file
        if not present:
            raise ValueError(
                f"the virtual dataset {dataset.name!r} takes data from {part.dset_name!r} in "
                f"{name!r}, which is missing. Put that file back beside this one."
            )
        try:
            covered += part.vspace.get_select_npoints()
        except RuntimeError:  # a selection without an end
            return None
    if covered >= dataset.size:
        return None
    return (
        f"{dataset.size - covered} entries of this virtual dataset have no source, and are read as "
        "the fill value."
    )


def _opened(h5py: Any, path: Any) -> Any:
    """HDF5 wants the same locking as for a file that is open already, and a drive may have none."""
    try:
        return h5py.File(path, "r")
    except OSError:
        return h5py.File(path, "r", locking=False)
