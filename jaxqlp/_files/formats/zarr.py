"""Zarr stores, version 2 or 3."""

import os

from ..entries import Entries
from ..sources import Say
from ..system import optional
from . import groups


def entries(path: str, say: Say) -> Entries:
    if not any(os.path.exists(os.path.join(path, f)) for f in ("zarr.json", ".zarray", ".zgroup")):
        raise ValueError("this is a folder but not a Zarr store. Give the path of a matrix file.")
    root = optional("zarr", "zarr", "reading Zarr").open(path, mode="r")
    if not hasattr(root, "members"):
        return groups.entries({"/": root}, say)
    members = sorted(root.members(max_depth=None), key=lambda member: member[0])
    return groups.entries({"": root, **dict(members)}, say)
