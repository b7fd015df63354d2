"""The matrices of a file that can hold several, and the choice among them."""

import enum
import math
from collections.abc import Callable, Container
from typing import Any, NamedTuple

import numpy as np

from .sources import Source

LISTED = 50


class Role(enum.IntEnum):
    """Without a name, the one entry of the first role that occurs is taken."""

    MAIN = 0
    UNREADABLE = 1  # may be what the user wants, so nothing lesser is taken in its place
    VECTOR = 2
    DETAIL = 3  # a scalar, or a vector in a MATLAB struct
    SIDE = 4  # bounds, coordinates, an embedding: taken only by name


class Entry(NamedTuple):
    shape: tuple[int, ...] | None
    open: Callable[[], Source]
    role: Role
    sparse: bool = False

    def __str__(self) -> str:
        size = "×".join(map(str, self.shape)) if self.shape else "shape unknown"
        return size + ", sparse" * self.sparse


Entries = dict[str, Entry]


def is_matrix(shape: tuple[int, ...] | None, dtype: Any) -> bool:
    """Of numbers, with two axes or more."""
    if len(shape or ()) < 2 or not isinstance(dtype, np.dtype):
        return False
    return dtype.kind in "biufc" or dtype.names == ("real", "imag")


def array_entry(shape: Any, opener: Callable[[], Source], sparse: bool = False) -> Entry:
    size = math.prod(shape := tuple(map(int, shape)))
    role = Role.DETAIL if size <= 1 else Role.VECTOR if size == max(shape) else Role.MAIN
    return Entry(shape, opener, role, sparse)


def refused_entry(message: str, role: Role = Role.UNREADABLE, shape: Any = None) -> Entry:
    def refuse() -> Source:
        raise ValueError(message)

    return Entry(shape, refuse, role)


def as_sides(found: Entries, names: Container[str]) -> Entries:
    """The same entries, of which these are taken only by name."""
    return {name: x._replace(role=Role.SIDE) if name in names else x for name, x in found.items()}


def choose(found: Entries, dataset: str | None) -> str:
    """The name of the entry that the user asked for, or that is beyond doubt the main one."""
    if not found:
        raise ValueError("the file holds no numeric array with two or more axes.")
    if dataset is None:
        first = min(entry.role for entry in found.values())
        names = [name for name, entry in found.items() if entry.role == first]
        if len(names) == 1 and first != Role.SIDE:
            return names[0]
        what = "only side arrays" if first == Role.SIDE else "several matrices"
        raise ValueError(
            f"the file holds {what}: {listing(found)}. Choose one with --dataset (dataset=)."
        )
    names = [dataset] if dataset in found else [n for n in found if _plain(n) == _plain(dataset)]
    if len(names) != 1:
        near = {name: entry for name, entry in found.items() if dataset in name}
        raise ValueError(
            f"there is no matrix {dataset!r}. Choose with --dataset (dataset=) from "
            f"{listing(near if near and len(found) > LISTED else found)}."
        )
    return names[0]


def listing(found: Entries) -> str:
    names = sorted(found, key=lambda name: found[name].role)
    more = f" and {len(names) - LISTED} more (give part of a name to list those that hold it)"
    return ", ".join(f"{n!r} ({found[n]})" for n in names[:LISTED]) + more * (len(names) > LISTED)


def _plain(name: str) -> str:
    return name.strip("/").replace("/", ".")
