"""Safe writing, and optional packages."""

import contextlib
import errno
import importlib
import os
import secrets
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import IO, Any

PathLike = str | os.PathLike[str]
# How a file system says that it does not do something.
UNSUPPORTED = errno.EINVAL, errno.ENOSYS, errno.ENOTSUP, errno.EPERM, errno.ENOLCK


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
        probe.open("xb").close()
        try:
            probe = probe.replace(_beside(target))
        finally:
            probe.unlink()
    except OSError as error:
        raise ValueError(
            f"cannot write {name} {os.fspath(path)!r}: {error.strerror}. "
            "Choose a file in a writable folder."
        ) from None


def can_lock(path: PathLike) -> bool:
    """Whether the file system of ``path`` has locks. A mounted drive may not."""
    if sys.platform == "win32":
        return True
    import fcntl

    try:
        with tempfile.NamedTemporaryFile(dir=Path(path).absolute().parent, prefix=".") as probe:
            fcntl.lockf(probe, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        return False
    return True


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
            _sync(file)
        with contextlib.suppress(OSError):  # a mounted drive may have no modes
            temporary.chmod(target.stat().st_mode)
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


def _sync(file: IO[bytes]) -> None:
    try:
        os.fsync(file.fileno())
    except OSError as error:
        if error.errno not in UNSUPPORTED:
            raise


def _beside(target: Path) -> Path:
    return target.with_name(f".{target.name[:64]}.{secrets.token_hex(4)}.tmp")
