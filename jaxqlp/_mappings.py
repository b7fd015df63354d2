"""The last resort before a process runs into Linux's limit on memory mappings.

On a CPU each kernel takes three mappings, a factorization some 250, and JAX keeps every program
it has compiled. A loop over three hundred ranks would reach the usual limit of 65,530, where XLA
ends the process with a segmentation fault.
"""

import gc
import warnings
from pathlib import Path

import jax

RESERVE = 4096  # room for one program with a dozen different factorizations

_kernels_that_stayed = 0  # after the last clearing: those of programs that the user holds


def usage() -> tuple[float, int]:
    """How many mappings are free, and how many kernels are mapped."""
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_bytes())
        maps = Path("/proc/self/maps").read_bytes()
    except (OSError, ValueError):
        return float("inf"), 0
    return limit - maps.count(b"\n"), maps.count(b" r-xp 00000000 00:00 0")


def make_room() -> None:
    """Before compiling: drop JAX's cached programs if room is short and that would double it."""
    global _kernels_that_stayed
    free, kernels = usage()
    _kernels_that_stayed = min(_kernels_that_stayed, kernels)
    if free < min(RESERVE, 3 * (kernels - _kernels_that_stayed)):
        jax.clear_caches()
        gc.collect()
        _kernels_that_stayed = usage()[1]
        warnings.warn(
            "this process is near Linux's limit on memory mappings, which compiled programs use "
            "up, so jaxqlp cleared JAX's caches: earlier functions will compile again. Use fewer "
            "shapes and ranks, or raise vm.max_map_count.",
            RuntimeWarning,
            stacklevel=1,
        )
