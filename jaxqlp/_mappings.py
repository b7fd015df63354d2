"""Keeps a process that compiles many programs under Linux's limit on memory mappings.

On a CPU each kernel takes three mappings, a factorization some 600, and JAX keeps every program
it has compiled. A loop over a hundred ranks would reach the usual limit of 65,530, where XLA ends
the process with a segmentation fault.
"""

import gc
import warnings
from pathlib import Path

import jax

CROWDED = 0.75  # the rest is room for one program with a dozen different factorizations


def share_in_use() -> float:
    """How much of the limit is taken; 0 on a system that has none to read."""
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_bytes())
        return Path("/proc/self/maps").read_bytes().count(b"\n") / limit
    except (OSError, ValueError, ZeroDivisionError):
        return 0.0


def make_room() -> None:
    """Before a compilation: drop JAX's cached programs if the limit is near."""
    if share_in_use() > CROWDED:
        jax.clear_caches()
        gc.collect()
        warnings.warn(
            "this process is near Linux's limit on memory mappings, which compiled programs use "
            "up, so jaxqlp cleared JAX's caches: earlier functions will compile again. Use fewer "
            "shapes and ranks, or raise vm.max_map_count.",
            RuntimeWarning,
            stacklevel=1,
        )
