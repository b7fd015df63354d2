"""Reading CSV, and the whole command on a small table."""

import contextlib
import os
import subprocess
import sys
import tempfile
import unittest.mock
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from jaxqlp._files.opening import open_matrix

from .harness import head, peer, race, ratio, row

SCRIPT = """
import sys, pandas, sklearn.decomposition
print(sklearn.decomposition.PCA(2).fit(pandas.read_csv(sys.argv[1])).singular_values_)
"""


def process(folder: str, *arguments: object) -> Callable[[], bytes]:
    """A whole Python process, with a cache folder of its own. `race`'s first call fills that."""
    line, env = [sys.executable, *map(str, arguments)], os.environ | {"XDG_CACHE_HOME": folder}
    return partial(subprocess.check_output, line, env=env, stderr=subprocess.DEVNULL)


def ours(path: Path) -> np.ndarray:
    with contextlib.ExitStack() as stack:
        source = open_matrix(path, stack, lambda _: None)
        pieces = []
        while (piece := source.read(2**16)) is not None:
            pieces.append(piece)
        return np.concatenate(pieces)


def without_arrow(path: Path) -> np.ndarray:
    with unittest.mock.patch("jaxqlp._files.formats.parsers.WIDEST", 0):
        return ours(path)


def csv_speed() -> None:
    head("MB/s, 20 MB", "jaxqlp", "without pyarrow", "pandas", "lead")
    with tempfile.TemporaryDirectory() as folder:
        for n, digits, labelled in (10, 7, False), (10, 7, True), (100, 17, False):
            a = np.random.default_rng(0).standard_normal((20_000_000 // (n * (digits + 3)), n))
            layout = "name," * labelled + ",".join([f"%.{digits}g"] * n)
            np.savetxt(path := Path(folder, "a.csv"), a, layout)
            contestants = {
                "ours": partial(ours, path),
                "plain": partial(without_arrow, path),
                "pandas": peer("pandas") and partial(peer("pandas").read_csv, path, header=None),
            }
            t, size = race(contestants), path.stat().st_size / 1e6
            speeds = (round(size / t[name].seconds) if name in t else None for name in contestants)
            name = f"{n} columns of {digits} digits" + ", and labels" * labelled
            row(name, *speeds, ratio(t, "pandas", "ours"))


def small_command() -> None:
    with tempfile.TemporaryDirectory() as folder:
        a = np.random.default_rng(0).standard_normal((150, 4))
        np.savetxt(path := Path(folder, "a.csv"), a, "%.2f", ",", header="a,b,c,d", comments="")
        contestants = {
            "`jaxqlp pca`, cache filled": process(folder, "-m", "jaxqlp", "pca", path, "--rank", 2),
            "pandas and scikit-learn": process(folder, "-c", SCRIPT, path),
            "`import jax`": process(folder, "-c", "import jax"),
        }
        head("whole process, 150×4 CSV", "time")
        for name, seconds in race(contestants, rounds=5).items():
            row(name, seconds)
