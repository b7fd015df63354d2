"""Tells whether a file, or a folder of files, is still the one that a checkpoint was made from."""

import hashlib
import os
from pathlib import Path

import numpy as np

from .system import PathLike

SAMPLED_BYTES, PIECE = 2**26, 2**16


def stamp(path: PathLike) -> list[int]:
    """The size and the time of last change."""
    stats = [file.stat() for file in _files(path)]
    return [sum(s.st_size for s in stats), max((s.st_mtime_ns for s in stats), default=0)]


def fingerprint(path: PathLike) -> str:
    """A hash of the sizes and of all bytes, or of evenly spread pieces if there are over 64 MB."""
    files, digest = _files(path), hashlib.sha256()
    sizes = [file.stat().st_size for file in files]
    digest.update(repr(sizes).encode())
    ends = np.cumsum(sizes)
    count = min(SAMPLED_BYTES // PIECE, sum(sizes) // PIECE + 1)
    spread = np.linspace(0, max(sum(sizes) - PIECE, 0), count).astype(np.int64)
    for file, size, end in zip(files, sizes, ends, strict=True):
        whole = sum(sizes) <= SAMPLED_BYTES
        places = [0] if whole else spread[(end - size <= spread) & (spread < end)] - (end - size)
        if len(places):
            with file.open("rb") as data:
                for place in places:
                    data.seek(place)
                    digest.update(data.read(size if whole else PIECE))
    return digest.hexdigest()


def _files(path: PathLike) -> list[Path]:
    if not os.path.isdir(path):
        return [Path(path)]
    return sorted(p for p in Path(path).rglob("*") if p.is_file())
