"""What a compiled call costs: the time to build it, and its memory mappings."""

from . import baseline
from .harness import head, row

FIRST_CALLS = {
    "qrcp": "qrcp(a, 50)",
    "qlp": "qlp(a, 50)",
    **{name: f"{name}(key, a, 50)" for name in ("rqlp", "sprqlp", "sorqlp")},
    "adaptive_qlp": "adaptive_qlp(key, a, 0.2, max_rank=50)",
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
    """In fresh processes, with tracing. Mappings are Linux's."""
    found = [baseline.in_fresh_processes(SCRIPT.format(x)) for x in FIRST_CALLS.values()]
    head("2000×2000, rank 50", *(f"`{name}`" for name in FIRST_CALLS))
    for side in found[0]:
        commit = f", {baseline.COMMIT}" * (side == "then")
        row(f"first call{commit}", *(f"{x[side][0]:.1f} s" for x in found))
        row(f"memory mappings{commit}", *(int(x[side][1]) for x in found))
