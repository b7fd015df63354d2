"""Keeps the command's compiled programs in the user's cache folder, for its later runs."""

import contextlib
import glob
import hashlib
import importlib
import os
import platform
import re
import sys
import tempfile
import zlib
from collections.abc import Iterator
from pathlib import Path

import jax

from .._jax_compat import reset_compilation_cache

LIMIT = 2**28  # bytes. JAX's own limit needs a package for locks, and a file system with them.
_SETTINGS = {"jax_persistent_cache_min_compile_time_secs": 0}


def cache_folder() -> Path:
    home = {"darwin": "~/Library/Caches", "win32": os.environ.get("LOCALAPPDATA")}.get(sys.platform)
    return Path(os.environ.get("XDG_CACHE_HOME") or home or "~/.cache").expanduser() / "jaxqlp"


@contextlib.contextmanager
def compilation_cache(wanted: bool) -> Iterator[None]:
    """A cache that the user has set up for JAX is left as it is."""
    if not wanted or os.environ.get("JAXQLP_NO_CACHE", "0") not in ("", "0"):
        with _configured({"jax_enable_compilation_cache": False}):
            yield
    elif jax.config.values["jax_compilation_cache_dir"] or not (folder := _usable_folder()):
        yield
    else:
        try:
            with _configured(_SETTINGS | {"jax_compilation_cache_dir": str(folder)}):
                yield
        finally:
            trim(LIMIT)


def is_about_the_cache(warning: str) -> bool:
    """JAX compiles anew if the cache fails, but never replaces an entry that is damaged."""
    if found := re.match(r"Error reading persistent compilation cache entry for '(.*?)'", warning):
        _remove_damaged(found[1])
    return "persistent compilation cache" in warning


def _remove_damaged(program: str) -> None:
    """From the cache in use. JAX names only the program, which may have several entries."""
    with contextlib.suppress(OSError):
        folder = Path(jax.config.values["jax_compilation_cache_dir"])
        entries = list(folder.glob(f"{glob.escape(program)}-*-cache"))
        for path in [path for path in entries if not _unpacks(path)] or entries:
            path.unlink(missing_ok=True)


def _unpacks(path: Path) -> bool:
    """JAX writes and reads with the first of these that it can import."""
    for name in "compression.zstd", "zstandard", "zlib":
        with contextlib.suppress(ImportError):
            codec = importlib.import_module(name)
            break
    try:
        return bool(codec.decompress(path.read_bytes()))
    except (getattr(codec, "ZstdError", zlib.error), EOFError):
        return False


def trim(limit: int) -> None:
    """Remove the entries that were used longest ago, down to ``limit`` bytes."""
    with contextlib.suppress(OSError, RuntimeError):
        entries = [(path.stat(), path) for path in cache_folder().glob("*/*-cache")]
        entries.sort(key=lambda entry: -max(entry[0].st_atime, entry[0].st_mtime))
        for stat, path in entries:
            if (limit := limit - stat.st_size) < 0:
                path.unlink(missing_ok=True)


def _usable_folder() -> Path | None:
    """One for each kind of processor, since machines may share a home. It holds code to run."""
    try:
        (root := cache_folder()).mkdir(0o700, parents=True, exist_ok=True)
        if not _is_private(root):
            return None
        (folder := root / _processor()).mkdir(0o700, exist_ok=True)
        # Entries are made with the user's umask, which is harmless while no one can reach them.
        reachable = root.stat().st_mode & 0o011 and folder.stat().st_mode & 0o011
        mask = 0o022 if reachable else 0o002
        if not _is_private(folder) or not all(_is_private(x, mask) for x in folder.iterdir()):
            return None
        # Whoever can write to a folder above can swap ours, unless it is sticky as /tmp is.
        parents = root.resolve().parents
        if os.name == "posix" and any(x.stat().st_mode & 0o1002 == 2 for x in parents):
            return None
        tempfile.TemporaryFile(dir=folder).close()
    except (OSError, RuntimeError):
        return None
    return folder


def _is_private(path: Path, mask: int = 0o022) -> bool:
    """Whether only this user can write to it. Windows keeps its cache folder so by itself."""
    stat = path.stat()
    return not hasattr(os, "getuid") or stat.st_uid == os.getuid() and not stat.st_mode & mask


def _processor() -> str:
    kind = platform.machine()
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        kind += next((x for x in lines if x.startswith(("flags", "Features"))), "")
    return hashlib.sha256(kind.encode()).hexdigest()[:12]


@contextlib.contextmanager
def _configured(settings: dict[str, object]) -> Iterator[None]:
    def apply(values: dict[str, object]) -> None:
        for name, value in values.items():
            jax.config.update(name, value)
        reset_compilation_cache()

    before = {name: jax.config.values[name] for name in settings}
    apply(settings)
    try:
        yield
    finally:
        apply(before)
