"""HDF5 files, which netCDF-4, AnnData and MATLAB 7.3 files are too."""

import contextlib
import errno
import posixpath
from typing import Any, NamedTuple

from ..entries import Entries, Role, as_sides, refused_entry
from ..sources import Say
from ..system import UNSUPPORTED, optional
from . import groups

MARK = b"\x89HDF\r\n\x1a\n"


class Tree(NamedTuple):
    nodes: dict[str, Any]
    aliases: set[str]  # second names of an array
    broken: Entries  # links that lead nowhere


def is_hdf5(path: str, head: bytes, size: int | None) -> bool:
    """The mark may follow a user block of 512 bytes, or of twice that, and so on."""
    if any(head[offset:].startswith(MARK[:4]) for offset in (0, 512, 1024)):
        return True
    if size is None:
        return False
    with open(path, "rb") as file:
        places = (2**power for power in range(11, size.bit_length()))
        return any(file.seek(place) and file.read(8) == MARK for place in places)


def opened(path: str, stack: contextlib.ExitStack) -> Tree:
    h5py = optional("h5py", "hdf5", "reading HDF5, netCDF-4, AnnData or MATLAB 7.3")
    with contextlib.suppress(ImportError):
        import hdf5plugin  # noqa: F401  # more compression filters, for those who have them
    try:
        file = h5py.File(path, "r")
    except OSError as error:
        if error.errno == errno.EAGAIN:
            raise ValueError("another program is writing the file. Close it there.") from error
        if error.errno not in UNSUPPORTED and "lock" not in str(error):
            raise
        file = h5py.File(path, "r", locking=False)
    tree = Tree({"": stack.enter_context(file)}, set(), {})
    _walk(h5py, file, "", tree, {file.id})
    for linked in {node.file.filename: node.file for node in tree.nodes.values()}.values():
        stack.callback(linked.close)
    return tree


def entries(tree: Tree, say: Say) -> Entries:
    return as_sides(groups.entries(tree.nodes, say), tree.aliases) | tree.broken


def _walk(h5py: Any, group: Any, path: str, tree: Tree, seen: set[Any]) -> None:
    """Unlike h5py's own visitor, this follows links into other files."""
    links = {name: group.get(name, getlink=True) for name in group}
    for own, link in links.items():
        name, node = posixpath.join(path, own), group.get(own)
        is_alias = node is None or isinstance(link, h5py.SoftLink) or node.id in seen
        if not is_alias:
            seen.add(node.id)
        if node is None and isinstance(link, h5py.ExternalLink):
            tree.broken[name] = refused_entry(
                f"{name!r} is a link to {link.path!r} in {link.filename!r}, which is missing. "
                "Put that file back beside this one.",
                Role.MAIN,
            )
        elif isinstance(node, h5py.Dataset):
            tree.nodes[name] = node
            tree.aliases.update([name] * is_alias)
        elif isinstance(node, h5py.Group) and not is_alias:
            tree.nodes[name] = node
            _walk(h5py, node, name, tree, seen)
