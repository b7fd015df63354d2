"""What the readers and writers need from the machine: limits, safe writing, optional packages."""

import bz2
import contextlib
import gzip
import importlib
import io
import lzma
import os
import secrets
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import IO, Any

PathLike = str | os.PathLike[str]


def optional(module: str, extra: str, purpose: str) -> ModuleType:
    """Import a package of an extra, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.split(".")[0]
        raise ImportError(
            f"{purpose} needs {package}: run `pip install {package}`, or `pip install "
            f'".[{extra}]"` in a clone of jaxqlp.'
        ) from error


def memory_limit() -> float:
    """The machine's memory in bytes, or its container's if that is less."""
    limits = [float("inf")]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with contextlib.suppress(ValueError, OSError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)


def require_memory(size: float, what: str, remedy: str) -> None:
    """Refuse work that cannot fit, before any of it is done."""
    if size > (limit := memory_limit()):
        raise ValueError(
            f"{what} would take {size / 1e9:.3g} GB, but the memory limit is {limit / 1e9:.3g} GB. "
            f"{remedy}"
        )


def stamp(path: PathLike) -> list[int]:
    """The size and the time of last change of a file, or of all the files in a folder."""
    files = (
        [p for p in Path(path).rglob("*") if p.is_file()] if os.path.isdir(path) else [Path(path)]
    )
    stats = [file.stat() for file in files]
    return [sum(s.st_size for s in stats), max((s.st_mtime_ns for s in stats), default=0)]


def decompressed(file: Any) -> Any:
    """``file``, or what it holds if it begins as gzip, bzip2 or xz does. Either can ``peek``."""
    head = file.peek(6)
    if head.startswith(b"\x1f\x8b"):
        return io.BufferedReader(gzip.GzipFile(fileobj=file))
    if head.startswith(b"BZh") and head[4:6] in (b"1A", b"\x17r"):
        return io.BufferedReader(bz2.BZ2File(file))
    return io.BufferedReader(lzma.LZMAFile(file)) if head.startswith(b"\xfd7zXZ") else file  # noqa: SIM115


def check_writable(path: PathLike, name: str, others: dict[str, Any]) -> None:
    """Refuse a path that cannot be written, or that is (or is inside) one of the ``others``."""
    target = Path(path).resolve()
    for other_name, other in others.items():
        if not isinstance(other, str | os.PathLike):
            continue
        linked = target.exists() and os.path.exists(other) and target.samefile(other)
        if linked or target.is_relative_to(Path(other).resolve()):
            raise ValueError(
                f"{name} {os.fspath(path)!r} would overwrite {other_name}. Choose another path."
            )
    try:
        if target.exists() and not (target.is_file() and os.access(target, os.W_OK)):
            raise OSError(0, "it is not a writable file")
        probe = _beside(target)
        probe.touch(exist_ok=False)
        probe.unlink()
    except OSError as error:
        raise ValueError(
            f"cannot write {name} {os.fspath(path)!r}: {error.strerror}. "
            "Choose a file in a writable folder."
        ) from None


@contextlib.contextmanager
def atomic(path: PathLike) -> Iterator[IO[bytes]]:
    """A file that takes the place of ``path`` only once it is whole and on disk."""
    check_writable(path, "the output", {})
    target = Path(path).resolve()
    temporary = _beside(target)
    try:
        with temporary.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            temporary.chmod(target.stat().st_mode)
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


def _beside(target: Path) -> Path:
    return target.with_name(f".{target.name[:64]}.{secrets.token_hex(4)}.tmp")
