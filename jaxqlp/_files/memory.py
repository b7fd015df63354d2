"""How much memory this process may use."""

import contextlib
import os
import re
from collections.abc import Callable, Iterator
from pathlib import Path

import jax

from .._checks.dtypes import default_platform

PROC, CGROUPS = Path("/proc"), Path("/sys/fs/cgroup")
ASSUMED = 4e9  # bytes that are available where the system does not say
COMPILING = 5e8
RECLAIMABLE = "active_file|inactive_file|slab_reclaimable"


def memory_limit() -> float:
    """In bytes, what can still be had: the least that the machine, its cgroups, ``ulimit`` and
    an accelerator allow. Inf if none of them says."""
    limits = [float("inf"), *_cgroup_room(), *_ulimit_room(), *_device_room()]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    return min(limits)


def memory_to_spare() -> float:
    """What can be taken without crowding other programs, after room for compiling."""
    known = min(memory_limit(), _kilobytes(PROC / "meminfo", "MemAvailable") or float("inf"))
    return 0.75 * (known if known < float("inf") else ASSUMED) - COMPILING


def require_memory(size: float, what: str, remedy: str | Callable[[float], str]) -> None:
    """Refuse work that cannot fit, before any of it is done. A ``remedy`` may take the limit."""
    if size > (limit := memory_limit()):
        raise ValueError(
            f"{what} would take {size / 1e9:.3g} GB, but the memory limit leaves "
            f"{limit / 1e9:.3g} GB. {remedy(limit) if callable(remedy) else remedy}"
        )


def _cgroup_room() -> Iterator[int]:
    """In this process's own group and in every group above it, in version 2 or 1."""
    lines = ["0::/", "0:memory:/"]  # a container may see its own group as the root
    with contextlib.suppress(OSError):
        lines += (PROC / "self/cgroup").read_text().splitlines()
    for _, controllers, path in (line.split(":", 2) for line in lines):
        if controllers and "memory" not in controllers.split(","):
            continue
        own = Path(path.lstrip("/"))
        for group in (CGROUPS / ("memory" * bool(controllers)) / x for x in (own, *own.parents)):
            for name in ("limit_in_bytes",) if controllers else ("max", "high"):
                with contextlib.suppress(ValueError, OSError):
                    limit = int((group / f"memory.{name}").read_text())
                    yield max(limit - _in_use(group, bool(controllers)), 0)


def _in_use(group: Path, version_1: bool) -> int:
    """Without cached files and their names, which the kernel gives up when it must."""
    name, prefix = ("usage_in_bytes", "total_") if version_1 else ("current", "")
    used = 0
    with contextlib.suppress(ValueError, OSError):
        used = int((group / f"memory.{name}").read_text())
        stat = (group / "memory.stat").read_text()
        used -= sum(map(int, re.findall(rf"^{prefix}(?:{RECLAIMABLE}) (\d+)", stat, re.MULTILINE)))
    return max(used, 0)


def _device_room() -> Iterator[int]:
    if (platform := default_platform()) != "cpu":
        with contextlib.suppress(RuntimeError, KeyError, TypeError):
            stats = jax.local_devices(backend=platform)[0].memory_stats()
            yield stats["bytes_limit"] - stats.get("bytes_in_use", 0)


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
