"""How much memory this process may use."""

import contextlib
import os
import re
from collections.abc import Iterator
from pathlib import Path

PROC, CGROUPS = Path("/proc"), Path("/sys/fs/cgroup")


def memory_limit() -> float:
    """In bytes: the least of the machine's memory, the limits of its cgroups, and ``ulimit``."""
    limits = [float("inf"), *_cgroup_limits(), *_ulimit_room()]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    return min(limits)


def memory_to_spare() -> float:
    """What can be taken without crowding other programs, after room for compiling."""
    available = _kilobytes(PROC / "meminfo", "MemAvailable") or float("inf")
    return 0.75 * min(memory_limit(), available) - 5e8


def require_memory(size: float, what: str, remedy: str) -> None:
    """Refuse work that cannot fit, before any of it is done."""
    if size > (limit := memory_limit()):
        raise ValueError(
            f"{what} would take {size / 1e9:.3g} GB, but the memory limit is {limit / 1e9:.3g} GB. "
            f"{remedy}"
        )


def _cgroup_limits() -> Iterator[int]:
    """Of this process's own group and of every group above it, in version 2 or 1."""
    lines = ["0::/", "0:memory:/"]  # a container may see its own group as the root
    with contextlib.suppress(OSError):
        lines += (PROC / "self/cgroup").read_text().splitlines()
    for _, controllers, path in (line.split(":", 2) for line in lines):
        if controllers and "memory" not in controllers.split(","):
            continue
        root, name = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
        own = Path(path.lstrip("/"))
        for group in (own, *own.parents):
            with contextlib.suppress(ValueError, OSError):
                yield int((CGROUPS / root / group / name).read_text())


def _ulimit_room() -> Iterator[int]:
    """These limits count reserved addresses too, of which JAX's threads hold many."""
    with contextlib.suppress(ImportError):
        import resource

        for kind, field in (resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData"):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                yield max(limit - _kilobytes(PROC / "self/status", field), 0)


def _kilobytes(path: Path, field: str) -> int:
    """A field given in kB, in bytes; 0 if it cannot be read."""
    with contextlib.suppress(OSError):
        if found := re.search(rf"^{field}:\s*(\d+)", path.read_text(), re.MULTILINE):
            return 1024 * int(found[1])
    return 0
