"""Passes over a 200000×2000 float32 file, k = 50. It needs 1.6 GB of temporary disk."""

import json
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import jaxqlp

from . import real
from .files import process
from .harness import KEY, PEAK, Timed, error, head, peer, race, ratio, row, spectrum

N, K, CHUNK = 2000, 50, 10_000
# Runs the command with its data segment capped, and prints its peak memory.
COMMAND = f"""{PEAK}
import resource, sys
resource.setrlimit(resource.RLIMIT_DATA, (int(sys.argv[1]),) * 2)
from jaxqlp._cli.main import script
del sys.argv[1]
assert script() == 0
print(peak())
"""
DASK = f"""
import sys, dask, dask.array as da, numpy as np
a = np.load(sys.argv[1], mmap_mode="r")
view = dask.delayed(lambda i: np.asarray(a[i : i + {CHUNK}]))
views = [da.from_delayed(view(i), ({CHUNK}, {N}), a.dtype) for i in range(0, len(a), {CHUNK})]
da.compute(*da.linalg.svd_compressed(da.concatenate(views), {K}, seed=0))
"""


def write(path: Path, m: int) -> None:
    rng = np.random.default_rng(0)
    right = (np.linalg.qr(rng.standard_normal((N, 300)))[0] * spectrum(300)).T.astype("f4")
    file = np.lib.format.open_memmap(path, "w+", "f4", (m, N))
    for first in range(0, m, CHUNK):
        file[first : first + CHUNK] = rng.standard_normal((CHUNK, 300), "f4") @ right
    file.flush()


def ours(path: Path, **options: Any) -> jaxqlp.QLP:
    return jaxqlp.stream_qlp(KEY, path, K, progress=False, **options).factors


def by_dask(a: np.ndarray, iterations: int) -> tuple[Any, ...]:
    """On views of the map. `from_array` would copy every block, and take twice as long."""
    array, view = peer("dask.array"), peer("dask").delayed(lambda i: np.asarray(a[i : i + CHUNK]))
    views = [array.from_delayed(view(i), (CHUNK, N), a.dtype) for i in range(0, len(a), CHUNK)]
    options = {"n_power_iter": iterations, "iterator": "QR", "seed": 0}
    u, s, vh = array.compute(*array.linalg.svd_compressed(array.concatenate(views), K, **options))
    return u, s, vh.T


def table() -> None:
    with tempfile.TemporaryDirectory() as folder:
        write(path := Path(folder, "a.npy"), 200_000)
        _warm(path)
        print()
        _whole_processes(folder, path)


def _warm(path: Path) -> None:
    a = np.load(path, mmap_mode="r")
    contestants = {
        name: partial(ours, path, method=name) for name in ("tracking", "sorqlp", "sprqlp")
    }
    for q in (0, 2) if peer("dask.array") else ():
        contestants[f"dask's `svd_compressed`, {q} iterations"] = partial(by_dask, a, q)
    t = race(contestants, partial(error, a), rounds=2)
    if sklearn := peer("sklearn.decomposition"):
        tenth, began = np.array(a[:20_000]), time.perf_counter()
        v = sklearn.IncrementalPCA(K).fit(tenth).components_.T
        seconds = time.perf_counter() - began
        t["`IncrementalPCA` on the first tenth"] = Timed(
            seconds, error(tenth, (tenth @ v, np.ones(K), v))
        )
        t |= race(
            {"tracking on that tenth": partial(ours, tenth, method="tracking")},
            partial(error, tenth),
        )
    head("warm", "time (error)", "over tracking on the same rows")
    for name in t:
        base = "tracking on that tenth" if "tenth" in name else "tracking"
        row(name, t[name], "" if name == base else ratio(t, name, base))


def _whole_processes(folder: str, path: Path) -> None:
    head(
        "whole process", "first run", "its peak memory", "cache filled", "its peak memory", "error"
    )
    for name, cap, flags in (
        ("`--method sorqlp`", -1, ["--method", "sorqlp"]),
        ("`--method tracking`", -1, ["--method", "tracking"]),
        ("no `--method`, under `ulimit -d` of 1.5 GB", 1_500_000_000, []),
    ):
        line = "-c", COMMAND, cap, "decompose", path, "--rank", K, "--json", *flags
        run, cells = process(folder, *line), []
        for _ in range(2):
            began = time.perf_counter()
            report, peak = run().splitlines()
            cells += [Timed(time.perf_counter() - began), f"{int(peak) / 1e6:.0f} MB"]
        row(name, *cells, f"{json.loads(report)['error']:.3g}")
    if peer("dask.array"):
        row(
            "a dask script, no iterations",
            "",
            "",
            race({"": process(folder, "-c", DASK, path)}, rounds=2)[""],
            "",
            "",
        )


def errors() -> None:
    """The excess of the Frobenius error over the best, in 20 blocks: the worse of two orders."""
    head("matrix, k", "tracking", "two passes", "`sorqlp`", "`sprqlp`")
    for title, load, k in (
        ("MNIST", real.mnist, 50),
        ("Indian Pines", real.indian_pines, 20),
        ("embeddings", real.embeddings, 50),
        ("RBF kernel", real.rbf_kernel, 100),
    ):
        if (a := load()) is None:
            continue
        sigma = real.singular_values(a)
        best = np.linalg.norm(sigma[k:]) / np.linalg.norm(sigma)
        found = []
        for rows in a, a[np.argsort(np.sum(a * a, axis=1))]:
            run = partial(jaxqlp.stream_qlp, KEY, rows, k, block_rows=len(a) // 20, progress=False)
            methods = ("tracking", 1), ("tracking", 2), ("sorqlp", 1), ("sprqlp", 1)
            found.append([error(rows, run(method=name, passes=n).factors) for name, n in methods])
        row(f"{title}, {k}", *(f"{100 * (x / best - 1):.1f} %" for x in np.max(found, 0)))
