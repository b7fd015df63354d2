"""Opens a matrix file by what it holds, whatever its name, and picks the matrix in it."""

import contextlib
import os
import re
import sys
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .formats import containers, matrix_market, npy, text
from .formats.table import Options
from .sources import Sliced, Source
from .system import PathLike, decompressed, stamp

Say = Callable[[str], object]


def open_matrix(
    path: PathLike, stack: contextlib.ExitStack, say: Say, dataset: str | None = None, **table: Any
) -> Any:
    """A `Source`, or a SciPy sparse matrix. ``-`` is standard input; ``stack`` closes the file."""
    name, options = os.fspath(path), Options(**table)
    if name != "-" and not os.path.exists(name):
        raise FileNotFoundError(f"{name!r} does not exist. Check the path.")
    label = "standard input" if name == "-" else name

    def note(message: str) -> None:
        say(f"{label}: {message}")

    with _explained(label):
        found = _contents(name, stack, note, options)
        if isinstance(found, dict):
            dataset = _choose(found, dataset)
            found = found[dataset].open()
            if isinstance(found, Sliced) and (absent := containers.absent_chunks(found.array)):
                note(
                    f"{absent} of its chunks are not stored, and are read as the fill value. "
                    "If the file is unfinished or cut off, the result is wrong."
                )
        elif dataset is not None:
            raise ValueError(
                "this format holds one matrix, so --dataset (dataset=) does not apply."
            )
        if options != Options() and not isinstance(found, text.Text):
            raise ValueError(
                "the options for headers, labels and separators apply only to text tables."
            )
        if isinstance(found, np.ndarray):
            found = Sliced(found)
    if not isinstance(found, Source):
        return found
    if name != "-" and (os.path.isfile(name) or os.path.isdir(name)):
        found.identity = [stamp(name), dataset, found.identity]
    found.fill = _explained(label)(found.fill)  # type: ignore[method-assign]
    return found


def _contents(name: str, stack: contextlib.ExitStack, say: Say, options: Options) -> Any:
    if os.path.isdir(name):
        return containers.zarr(name)
    raw = sys.stdin.buffer if name == "-" else stack.enter_context(open(name, "rb"))  # noqa: SIM115
    file = decompressed(raw)
    head = file.peek(2048)[:2048]
    size = os.path.getsize(name) if file is raw and os.path.isfile(name) else None
    if not head:
        raise ValueError("the file is empty.")
    if head.startswith(b"\x93NUMPY"):
        return npy.Npy(file, size)
    hdf5 = any(head[offset:].startswith(b"\x89HDF") for offset in (0, 512, 1024))
    matlab = head.startswith(b"MATLAB ") and (hdf5 or head[126:128] in (b"IM", b"MI"))
    if hdf5 or matlab or head.startswith(b"PK\x03\x04"):
        if size is None:
            raise ValueError(
                "this format cannot be read from a pipe or through compression. "
                "Give the plain file's path."
            )
        if hdf5:
            return containers.hdf5(name, stack, matlab=matlab)
        return containers.matlab(name) if matlab else containers.npz(name, stack)
    if re.match(rb"MATLAB \d", head) and name.lower().endswith(".mat"):
        raise ValueError("the file is cut off inside its header. Copy or save it again.")
    if name.lower().endswith(".mat") and b"\0" in head:  # version 4 has no signature
        return containers.matlab(name)
    suffix = os.path.splitext(name)[1].lower()
    if suffix in (".npy", ".npz", ".h5", ".hdf5"):
        raise ValueError(
            f"the file does not begin as a {suffix} file does. It is damaged or misnamed."
        )
    encoding = options.encoding or text.encoding_of(head)
    start = head.decode(encoding, "ignore").lstrip("\ufeff \t\r\n")
    if start.lower().lstrip("%").startswith("matrixmarket") or ".mtx" in name.lower()[-8:]:
        return matrix_market.read(file, encoding, size, say)
    return text.Text(file, encoding, options, say)


def _choose(found: dict[str, containers.Entry], dataset: str | None) -> str:
    def plain(name: str) -> str:
        return name.strip("/").replace("/", ".")

    listing = ", ".join(
        f"{name!r} ({entry.shape[0]}×{entry.shape[1]})" for name, entry in found.items()
    )
    if not found:
        raise ValueError("the file holds no numeric array with two axes.")
    if dataset is None:
        names = [name for name, entry in found.items() if not entry.minor] or list(found)
        if len(names) > 1:
            raise ValueError(
                f"the file holds several matrices: {listing}. Choose one with --dataset (dataset=)."
            )
        return names[0]
    names = (
        [dataset] if dataset in found else [name for name in found if plain(name) == plain(dataset)]
    )
    if len(names) != 1:
        raise ValueError(
            f"there is no matrix {dataset!r}. Choose with --dataset (dataset=) from {listing}."
        )
    return names[0]


@contextlib.contextmanager
def _explained(label: str) -> Iterator[None]:
    """Name the file in every error. The readers raise many types for a damaged one."""
    try:
        yield
    except (ImportError, PermissionError, MemoryError, Warning):
        raise
    except Exception as error:
        if type(error) is ValueError:
            raise ValueError(f"{label}: {error}") from error
        raise ValueError(
            f"{label} is cut off or damaged ({str(error) or type(error).__name__}). "
            "Copy or export it again."
        ) from error
