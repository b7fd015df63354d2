"""The wait for a first answer, with tracing and compiling and no cache, and the memory of one."""

import tempfile
from pathlib import Path

import numpy as np

from . import baseline
from .harness import PEAK, Timed, head, label, row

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
CASES = {
    "dense 2000×2000, rank 50": ("dense", "plain", NAMES),
    "the same inside `jit`": ("dense", "jit", NAMES),
    "its gradient": ("dense", "gradient", ["svd"]),
    "each rank from 2 to 41 in turn": ("dense", "ranks", ["svd"]),
    "SciPy's sparse 5000×5000, rank 20": ("sparse", "plain", NAMES),
    "the same as a `BCOO` inside `jit`": ("BCOO", "jit", ["svd"]),
    "narrow 20,000×100, rank 10": ("narrow", "plain", ["pca"]),
}
WHOLE = """
import sys, time, jax, numpy as np, jaxqlp
name, how, shape = *sys.argv[1:3], tuple(map(int, sys.argv[3:]))
rng = np.random.default_rng(0)
a, b = jax.device_put([rng.standard_normal(s, "f4") for s in (shape, (*shape[:-1], 1))])
given = (jax.random.key(0), a) if name in NAMES else (a, b) if name == "lstsq" else (a,)
call = jax.jit(getattr(jaxqlp, name)) if how == "jit" else getattr(jaxqlp, name)
began = time.perf_counter()
jax.block_until_ready(call(*given))
print(time.perf_counter() - began)
""".replace("NAMES", repr(NAMES))
MEMORY = f"""{PEAK}
import sys, jax, numpy as np, scipy.sparse, jaxqlp
from jaxqlp._cli.main import main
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


def _cell(times: dict[str, Timed]) -> str:
    return ", then ".join(f"{t.seconds:.1f} s" for t in times.values())


def low_rank() -> None:
    head("matrix", *(f"`{name}`" for name in NAMES))
    for title, (kind, how, names) in CASES.items():
        found = {name: _cell(baseline.first_call(SCRIPT, name, kind, how)) for name in names}
        row(title, *(found.get(name, "") for name in NAMES))


def whole() -> None:
    """Factorizations at full rank, of stacks and of one large matrix."""
    names = "qrcp", "qlp", "lstsq", "svd", "eigh"
    head("matrices", *(f"`{name}`" for name in names))
    large = 2500, 2500
    for shape, how, count in (
        ((100_000, 3, 3), "", 5),
        ((4000, 16, 16), "", 5),
        (large, "", 3),
        (large, "jit", 3),
    ):
        found = [_cell(baseline.first_call(WHOLE, name, how, *shape)) for name in names[:count]]
        row(label(shape) + " inside `jit`" * bool(how), *found, *[""] * (len(names) - count))


def memory() -> None:
    """The compiled program's buffers beyond the matrix, or else the whole process at its peak."""
    head("call", "memory", baseline.COMMIT)
    with tempfile.TemporaryDirectory() as folder:
        rng, path = np.random.default_rng(0), Path(folder) / "a.npy"
        a = np.lib.format.open_memmap(path, "w+", "f4", (200_000, 2000))
        for first in range(0, len(a), 10_000):
            a[first : first + 10_000] = rng.standard_normal((10_000, 2000), "f4") / np.arange(
                1, 2001
            )
        del a
        for title, *arguments in (
            ("`svd` of 2,000,000×170 (1.36 GB), k = 5: beyond the matrix", "svd", "dense"),
            ("`pca` of the same", "pca", "dense"),
            ("`svd` of a sparse 1,000,000×150, k = 50: the whole process", "svd", "sparse"),
            ("`jaxqlp pca` of a 1.6 GB `.npy`, loaded, k = 10: the whole process", "pca", path),
            ("`jaxqlp decompose` of the same", "decompose", path),
        ):
            found = baseline.in_fresh_processes(MEMORY, *arguments)
            sizes = {name: f"{size / 1e9:.2f} GB" for name, (size,) in found.items()}
            row(title, sizes["ours"], sizes.get("then"))
