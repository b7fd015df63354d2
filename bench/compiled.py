"""What a compiled call costs: the time to build it, and its memory mappings."""

import subprocess
import sys

import jaxqlp

from .harness import head, row

FIRST_CALLS = {
    "qrcp": "qrcp(a, 50)",
    "qlp": "qlp(a, 50)",
    **{name: f"{name}(key, a, 50)" for name in ("rqlp", "sprqlp", "sorqlp")},
    "adaptive_qlp": "adaptive_qlp(key, a, 0.1, max_rank=50)",
}
SCRIPT = """
import time, jax, numpy as np, jaxqlp
maps = lambda: len(open("/proc/self/maps").readlines())
rng, key = np.random.default_rng(0), jax.random.key(0)
a = jax.numpy.asarray(rng.standard_normal((2000, 2000), "f4") / np.arange(1, 2001, dtype="f4"))
(a @ a).block_until_ready()  # starts XLA's threads
before, began = maps(), time.perf_counter()
jax.block_until_ready(jaxqlp.{})
print(time.perf_counter() - began, maps() - before)
"""


def first_calls() -> None:
    """The faster of two fresh processes, tracing included. Mappings are Linux's."""

    def run(call: str) -> tuple[float, ...]:
        return tuple(
            map(float, subprocess.check_output([sys.executable, "-c", SCRIPT.format(call)]).split())
        )

    found = {n: min(run(c) for _ in range(2)) for n, c in FIRST_CALLS.items() if hasattr(jaxqlp, n)}
    head("2000×2000, k = 50, float32", *found)
    row("first call", *(f"{seconds:.1f} s" for seconds, _ in found.values()))
    row("memory mappings", *(int(maps) for _, maps in found.values()))
