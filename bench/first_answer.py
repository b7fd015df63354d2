"""The wait for a first answer from `svd`, `eigh` and `pca`, and its memory, beside the baseline."""

import tempfile
from pathlib import Path

import numpy as np

from .baseline import COMMIT, in_fresh_processes
from .harness import head, row

SCRIPT = """
import sys, time, jax, numpy as np, scipy.sparse, jaxqlp
from jax.experimental.sparse import BCOO
rng, key, (name, kind, how) = np.random.default_rng(0), jax.random.key(0), sys.argv[1:]
if kind in ("sparse", "BCOO"):
    a = scipy.sparse.random_array((5000, 5000), density=0.004, rng=rng, dtype="f4")
    a = a @ scipy.sparse.diags_array(np.arange(1, 5001, dtype="f4") ** -0.5)
    a, k = (a + a.T).tocsr(), 20
    a = BCOO.from_scipy_sparse(a) if kind == "BCOO" else a
else:
    m, n, k = (2000, 2000, 50) if kind == "dense" else (20000, 100, 10)
    a = jax.device_put(rng.standard_normal((m, n), "f4") / np.arange(1, n + 1, dtype="f4"))
call = lambda a, k=k: getattr(jaxqlp, name)(key, a, k)
entry = lambda u, s, vh: (u[0] * s) @ vh[:, 0]
run = {
    "plain": call,
    "jit": jax.jit(call),
    "gradient": jax.jit(jax.grad(lambda a: entry(*call(a)))),
    "ranks": lambda a: [call(a, k) for k in range(2, 42)],
}[how]
jax.block_until_ready((key, a))
began = time.perf_counter()
jax.block_until_ready(run(a))
print(time.perf_counter() - began)
"""
NAMES = "svd", "eigh", "pca"
CASES = [
    *((name, kind, "plain") for kind in ("dense", "sparse") for name in NAMES),
    ("pca", "narrow", "plain"),
    *((name, "dense", "jit") for name in NAMES),
    ("svd", "BCOO", "jit"),
    ("svd", "dense", "gradient"),
]
MEMORY = """
import re, sys, jax, numpy as np, scipy.sparse, jaxqlp
from jaxqlp._cli.main import main
# Linux's. getrusage would start from the peak of the parent.
peak = lambda: 1024 * int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
name, given = sys.argv[1:]
if given == "dense":
    program = jax.jit(lambda a: getattr(jaxqlp, name)(jax.random.key(0), a, 5))
    used = program.lower(jax.ShapeDtypeStruct((2_000_000, 170), "f4")).compile().memory_analysis()
    print(used.temp_size_in_bytes + used.output_size_in_bytes)
    sys.exit()
if given == "sparse":
    a = scipy.sparse.random_array((10**6, 150), density=0.02, rng=0, dtype="f4")
    jax.block_until_ready(jaxqlp.svd(jax.random.key(0), a, 50))
else:
    out, sys.stdout = sys.stdout, None
    assert main([name, given, "--rank", "10", "--no-cache"]) == 0
    sys.stdout = out
print(peak())
"""


def _table(cases: list[tuple[str, str, str]], rounds: int) -> None:
    head("first call, float32", "now", COMMIT, "sooner")
    for case in cases:
        (now,), (before,) = in_fresh_processes(SCRIPT, *case, rounds=rounds)
        row(
            ", ".join(x for x in case if x != "plain"),
            f"{now:.2f} s",
            f"{before:.2f} s",
            before / now,
        )


def first_calls() -> None:
    """Tracing and compiling included, with no cache."""
    _table(CASES, rounds=3)


def ranks() -> None:
    """Every rank from 2 to 41 in turn."""
    _table([("svd", "dense", "ranks")], rounds=1)


def memory() -> None:
    """The compiled program's buffers beyond the matrix, or else the whole process at its peak."""
    head("memory, float32", "now", COMMIT)
    with tempfile.TemporaryDirectory() as folder:
        rng, path = np.random.default_rng(0), Path(folder) / "a.npy"
        a = np.lib.format.open_memmap(path, "w+", "f4", (200_000, 2000))
        for first in range(0, len(a), 10_000):
            a[first : first + 10_000] = rng.standard_normal((10_000, 2000), "f4") / np.arange(
                1, 2001
            )
        del a
        for title, *arguments in (
            ("svd of 2000000×170 (1.36 GB), k = 5: buffers", "svd", "dense"),
            ("pca of the same", "pca", "dense"),
            ("svd of a sparse 1000000×150, k = 50: process", "svd", "sparse"),
            ("jaxqlp pca of a 1.6 GB .npy: process", "pca", path),
            ("jaxqlp decompose of the same", "decompose", path),
        ):
            sizes = in_fresh_processes(MEMORY, *arguments, rounds=1)
            row(title, *(f"{size / 1e9:.2f} GB" for (size,) in sizes))
