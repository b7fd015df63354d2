"""Zarr stores, version 2 or 3."""

import posixpath
from pathlib import Path
from typing import Any

from ..entries import Entries, refused_entry
from ..sources import Say
from ..system import optional
from . import groups


def is_zarr(folder: str | Path) -> bool:
    return any(Path(folder, name).exists() for name in ("zarr.json", ".zarray", ".zgroup"))


def entries(path: str, say: Say) -> Entries:
    """Each member is opened by itself, so that one which Zarr cannot read blocks no other."""
    library, nodes, broken = optional("zarr", "zarr", "reading Zarr"), {}, {}

    def opened(folder: Path) -> Any:
        return library.open(folder, mode="r")

    def walk(folder: Path, group: str) -> None:
        for member in filter(is_zarr, sorted(folder.iterdir())):
            name = posixpath.join(group, member.name)
            try:
                nodes[name] = opened(member)
            except Exception as error:  # a codec or a dtype may fail in any way
                broken[name] = refused_entry(
                    f"Zarr cannot read {name!r} ({error}). Write it again, or choose another "
                    "array with --dataset (dataset=)."
                )
            else:
                if hasattr(nodes[name], "members"):
                    walk(member, name)

    if not hasattr(root := opened(Path(path)), "members"):
        return groups.entries({"/": root}, say)
    walk(Path(path), "")
    return groups.entries({"": root, **nodes}, say) | broken
