"""Opens a source. A file is told by what it holds, whatever its name."""

import bz2
import contextlib
import dataclasses
import functools
import gzip
import io
import lzma
import os
import re
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from .._checks.matrices import is_factored
from .arrays import Sliced, array_source
from .entries import Entries, Role, choose, listing
from .formats import foreign, hdf5, matlab, matrix_market, netcdf, parquet, tensors, zarr, zips
from .formats.lines import Lines, Share, encoding_of
from .formats.npy import npy_source
from .formats.parquet_parts import Parts, is_parquet, parts_in
from .formats.table import Options
from .formats.text import Text
from .identity import stamp
from .missing import Recall, without_gaps
from .sources import Blocks, Say, Source
from .specs import Choice
from .subsets import selected
from .system import PathLike
from .triplets import from_frame, from_table, warn_of_triplets
from .unlike import watched


class _Context(NamedTuple):
    stack: contextlib.ExitStack
    say: Say
    options: Options
    labels: bool
    choice: Choice


def open_source(
    source: Any, stack: contextlib.ExitStack, options: dict[str, Any], recall: Recall | None = None
) -> Source:
    """Whatever a user passes to a stream. Notes come as warnings."""
    say = functools.partial(warnings.warn, stacklevel=2)
    if isinstance(source, str | os.PathLike):
        silent: dict[str, Any] = {"keep_labels": False, "announce": False, "fields": None}
        return open_matrix(source, stack, say, recall=recall, **silent, **options)
    choice = Choice.taken_from(options := dict(options))
    if options:
        raise TypeError(f"got {', '.join(options)}: unknown, or only for a source that is a path.")
    if isinstance(source, Source):
        return source
    if choice.triplets is not None:
        return (from_frame if hasattr(source, "iloc") else from_table)(source, choice, say)
    if choice.selects and hasattr(source, "iloc"):  # a data frame, whose other columns may be text
        names = list(map(str, source.columns))
        source = source.iloc[:, choice.among(range(len(names)), names)]
        choice = dataclasses.replace(choice, columns=None, exclude=None)
    return without_gaps(selected(_in_memory(source, say), choice, {}), choice, say, recall)


def _in_memory(source: Any, say: Say) -> Source:
    if hasattr(source, "matmat") or is_factored(source):
        raise TypeError(
            "a factorization or an operator has no rows to stream. Use svd, pca or rqlp."
        )
    if hasattr(source, "shape") and (hasattr(source, "__getitem__") or hasattr(source, "tocsr")):
        return array_source(source, say)
    if not hasattr(source, "__iter__") or hasattr(source, "keys") or hasattr(source, "readline"):
        raise TypeError(
            "source must be a path, an array or an iterable of row blocks, got a "
            f"{type(source).__name__}."
        )
    return Blocks(source)


def open_matrix(
    path: PathLike,
    stack: contextlib.ExitStack,
    say: Say,
    dataset: str | None = None,
    transpose: bool = False,
    keep_labels: bool = False,
    announce: bool = False,
    fields: dict[str, Any] | None = None,
    recall: Recall | None = None,
    **options: Any,
) -> Source:
    """``-`` is standard input; ``stack`` closes the file; ``say`` gets each note once.

    The array that is taken is named if there was a choice, or always with ``announce``. ``fields``
    maps flags to the labels that they will ask for. ``options`` make a `Choice` and `Options`.
    """
    name = os.fspath(path)
    if name != "-" and not os.path.exists(name):
        raise FileNotFoundError(f"{name!r} does not exist. Check the path.")
    label = "standard input" if name == "-" else name
    note = functools.cache(lambda message: say(f"{label}: {message}"))
    choice = Choice.taken_from(options)
    context = _Context(stack, note, Options(**options), keep_labels, choice)
    with _explained(label):
        source = _chosen(_contents(name, context), dataset, note, announce)
        if context.options != Options() and not source.takes(context.options):
            raise ValueError(
                "the options for lines, headers, labels and separators apply only to text tables."
            )
        if choice.triplets is None:
            warn_of_triplets(source, choice, note)
        else:
            source, choice = from_table(source, choice, note), Choice()
        source.rereadable = name != "-" and (os.path.isfile(name) or os.path.isdir(name))
        if source.rereadable:
            source.path, source.identity = name, [stamp(name), source.name, source.identity]
        source.transposed, source.flipped = source.transposed != bool(transpose), bool(transpose)
        source = watched(selected(source, choice, fields or {}))
        source = without_gaps(source, choice, note, recall)
    source.read = _explained(label)(source.read)  # type: ignore[method-assign]
    return source


def _chosen(found: Source | Entries, dataset: str | None, say: Say, announce: bool) -> Source:
    if isinstance(found, Source):
        if dataset is not None:
            raise ValueError(
                "this format holds one matrix, so --dataset (dataset=) does not apply."
            )
        return found
    source = found[name := choose(found, dataset)].open()
    source.name = name
    others = {n: x for n, x in found.items() if n != name and x.role != Role.DETAIL}
    taken = found[name] if found[name].shape else "×".join(str(n or "?") for n in source.shape)
    if others and dataset is None:
        say(f"taking {name!r} ({taken}). --dataset (dataset=) also has {listing(others)}.")
    elif announce and not source.is_table:
        say(f"taking {name!r} ({taken}).")
    return source


def _contents(name: str, context: _Context) -> Source | Entries:
    if os.path.isdir(name):
        return _folder(name, context)
    raw = sys.stdin.buffer if name == "-" else context.stack.enter_context(open(name, "rb"))  # noqa: SIM115
    file = _decompressed(raw)
    size = os.path.getsize(name) if file is raw and name != "-" and os.path.isfile(name) else None
    if container := _container(name, file.peek(2048)[:2048], size):
        if size is None:
            raise ValueError(
                "this format cannot be read from a pipe or through compression. "
                "Give the plain file's path."
            )
        return container(name, context)
    whole = os.path.getsize(name) if name != "-" and os.path.isfile(name) else 0
    return _sequential(name, file, size, context, (lambda: raw.tell() / whole) if whole else None)


def _folder(name: str, c: _Context) -> Entries:
    if zarr.is_zarr(name):
        return zarr.entries(name, c.say)
    if not (paths := parts_in(name)):
        raise ValueError(
            "this folder is neither a Zarr store nor a table of Parquet parts. Give a file's path."
        )
    return parquet.entries(Parts(name, paths), c.say, c.options, c.choice, c.labels)


def _container(name: str, head: bytes, size: int | None) -> Any:
    """The function that lists the matrices of a format which needs a plain file, if it is one."""
    is_matlab, named_mat = head.startswith(b"MATLAB "), name.lower().endswith(".mat")
    if hdf5.is_hdf5(name, head, size):
        reader = matlab.hdf5_entries if is_matlab else hdf5.entries
        return lambda name, c: reader(hdf5.opened(name, c.stack), c.say)
    if is_matlab and head[126:128] in (b"IM", b"MI"):
        return lambda name, c: matlab.entries(name)
    if head.startswith(b"PK\x03\x04"):
        return lambda name, c: zips.entries(name, c.stack, c.say, functools.partial(_member, c))
    if re.match(rb"CDF[\x01\x02]", head):
        return lambda name, c: netcdf.entries(name, c.stack)
    if is_parquet(head):
        return lambda name, c: parquet.entries(
            Parts(name, [Path(name)]), c.say, c.options, c.choice, c.labels
        )
    if tensors.is_safetensors(head):
        return lambda name, c: tensors.entries(name, c.stack)
    if named_mat and re.match(rb"MATLAB \d", head):
        raise ValueError("the file is cut off inside its header. Copy or save it again.")
    if named_mat and b"\0" in head and not head.startswith(b"\x93NUMPY"):  # version 4 has no mark
        return lambda name, c: matlab.entries(name)
    return None


def _member(context: _Context, name: str, file: Any, share: Share) -> Source:
    return _sequential(name, _decompressed(file), None, context, share)


def _sequential(name: str, file: Any, size: int | None, context: _Context, share: Share) -> Source:
    """The formats that are read from start to end, and so also from a pipe or an archive."""
    if not (head := file.peek(2048)[:2048]):
        raise ValueError("the file is empty.")
    if head.startswith(b"\x93NUMPY"):
        return npy_source(file, size)
    foreign.refuse_binary(name, head)
    suffix = os.path.splitext(name)[1].lower()
    if suffix in (".npy", ".npz", ".h5", ".hdf5", ".h5ad", ".nc", ".parquet", ".safetensors"):
        raise ValueError(
            f"the file does not begin as a {suffix} file does. It is damaged or misnamed."
        )
    encoding = context.options.encoding or encoding_of(head)
    start = head.decode(encoding, "ignore").lstrip("\ufeff \t\r\n")
    lines = Lines(file, encoding, context.say, share)
    if start.lower().lstrip("%").startswith("matrixmarket") or ".mtx" in name.lower()[-8:]:
        return Sliced(matrix_market.read(lines, size, context.say))
    if context.options.skip_rows is None and not context.options.skipped:
        foreign.refuse_text(start)
    return Text(lines, context.options, context.choice, context.say, context.labels)


def _decompressed(file: Any) -> Any:
    """``file``, or what it holds if it begins as gzip, bzip2 or xz does. Either can ``peek``."""
    head = file.peek(6)
    if head.startswith(b"\x1f\x8b"):
        return io.BufferedReader(gzip.GzipFile(fileobj=file))
    if head.startswith(b"BZh") and head[4:6] in (b"1A", b"\x17r"):
        return io.BufferedReader(bz2.BZ2File(file))
    return io.BufferedReader(lzma.LZMAFile(file)) if head.startswith(b"\xfd7zXZ") else file  # noqa: SIM115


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
