"""One pass over a 200000×2000 float32 file, k = 50. It needs 1.6 GB of temporary disk."""

import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import jaxqlp

from .harness import KEY, Timed, error, head, peer, race, ratio, row, spectrum

N, K, CHUNK = 2000, 50, 10_000
# Runs the command with its data segment capped, and prints its peak resident memory (Linux).
COMMAND = """
import re, resource, sys
resource.setrlimit(resource.RLIMIT_DATA, (int(sys.argv[1]),) * 2)
from jaxqlp._cli.main import main
assert main(sys.argv[2:]) == 0
print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""


def write(path: Path, m: int) -> None:
    rng = np.random.default_rng(0)
    right = (np.linalg.qr(rng.standard_normal((N, 300)))[0] * spectrum(300)).T.astype("f4")
    file = np.lib.format.open_memmap(path, "w+", "f4", (m, N))
    for first in range(0, m, CHUNK):
        file[first : first + CHUNK] = rng.standard_normal((CHUNK, 300), "f4") @ right
    file.flush()


def command(path: Path, cap: int = -1) -> tuple[Timed, str]:
    began = time.perf_counter()
    arguments = [str(cap), "decompose", str(path), "--rank", str(K), "--out", f"{path}.npz"]
    done = subprocess.run(
        [sys.executable, "-c", COMMAND, *arguments], capture_output=True, check=True
    )
    return Timed(time.perf_counter() - began), f"{int(done.stdout.split()[-1]) * 1.024e-3:.0f} MB"


def ours(path: Path, **options: str) -> jaxqlp.QLP:
    return jaxqlp.stream_qlp(KEY, path, K, progress=False, **options).factors


def by_dask(a: np.ndarray, *, copy: bool) -> tuple[Any, ...]:
    """`from_array` is the usual way in. It copies every block, which views of the map avoid."""
    array, view = peer("dask.array"), peer("dask").delayed(lambda i: np.asarray(a[i : i + CHUNK]))
    views = [array.from_delayed(view(i), (CHUNK, N), a.dtype) for i in range(0, len(a), CHUNK)]
    lazy = array.from_array(a, chunks=(CHUNK, N)) if copy else array.concatenate(views)
    u, s, vh = array.compute(*array.linalg.svd_compressed(lazy, K, seed=0))
    return u, s, vh.T


def table() -> None:
    with tempfile.TemporaryDirectory() as folder:
        small, large = Path(folder, "small.npy"), Path(folder, "large.npy")
        write(small, 20_000)
        write(large, 200_000)
        a = np.load(large, mmap_mode="r")
        contestants = {
            "stream_qlp": partial(ours, large),
            "stream_qlp, sprqlp": partial(ours, large, method="sprqlp"),
            "dask svd_compressed": peer("dask.array") and partial(by_dask, a, copy=True),
            "dask, on views of the map": peer("dask.array") and partial(by_dask, a, copy=False),
        }
        t = race(contestants, partial(error, a))
        name = "IncrementalPCA, 10 × its time on a tenth of the rows"
        if sklearn := peer("sklearn.decomposition"):
            tenth, began = np.load(small), time.perf_counter()
            v = sklearn.IncrementalPCA(K).fit(tenth).components_.T
            t[name] = Timed(
                10 * (time.perf_counter() - began), error(tenth, (tenth @ v, np.ones(K), v))
            )
        head("warm pass", "time (error)", "over stream_qlp")
        for key in (*contestants, name):
            row(key, t.get(key), ratio(t, key, "stream_qlp"))

        print()
        head("rows", "file", "warm pass", "whole command", "its peak resident memory")
        row(20_000, "0.16 GB", race({"": partial(ours, small)})[""], *command(small))
        row(200_000, "1.6 GB", Timed(t["stream_qlp"].seconds), *command(large))
        row("200000, data segment capped at 1.2 GB", "1.6 GB", "", *command(large, 1_200_000_000))
