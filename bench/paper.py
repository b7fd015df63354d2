"""Section 5 of Ren and Bai at its own size: `python -m bench.paper` draws its five figures."""

import time
from collections.abc import Callable
from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np
import scipy.linalg

import jaxqlp
from jaxqlp import gallery

from .harness import FIGURES, KEY, error, head, row
from .pivoted import lapack_qlp

N, P, RANKS = 2000, 5, (20, 50, 100, 200, 400, 860)
STYLES = {
    "Algorithm 1": {"color": "C0"},
    "Algorithm 2": {"color": "C1", "linewidth": 3.5},
    "Algorithm 3": {"color": "C2"},
    "Algorithm 4, stable": {"color": "C4", "linestyle": "--"},
    "Algorithm 4, as printed": {"color": "C3"},
    "best possible": {"color": "k", "linestyle": ":"},
}


def printed_algorithm_4(a: Any, k: int) -> jaxqlp.QLP:
    a = np.asarray(a)
    y1 = a @ np.random.default_rng(0).standard_normal((N, k + P))
    v = scipy.linalg.qr(y1, mode="economic")[0]
    q, l, p = lapack_qlp(scipy.linalg.pinv(y1.T @ v) @ (y1.T @ a), None)
    return jaxqlp.QLP(v @ q, l, p).truncate(k)


METHODS: dict[str, Callable[[Any, int], jaxqlp.QLP]] = {
    "Algorithm 1": lambda a, k: jaxqlp.qlp(a),  # whole, as in the paper, and cut afterwards
    "Algorithm 2": lambda a, k: jaxqlp.rqlp(KEY, a, k, oversample=P, refine=0),
    "Algorithm 3": lambda a, k: jaxqlp.sprqlp(KEY, a, k, oversample=P, row_samples=2 * k, refine=0),
    "Algorithm 4, stable": lambda a, k: jaxqlp.sorqlp(KEY, a, k, oversample=P, refine=0),
    "Algorithm 4, as printed": printed_algorithm_4,
}


def measure(a: jax.Array, warm: set[Any]) -> dict[str, dict[str, Any]]:
    """Each figure's curves for one matrix."""
    host = np.asarray(a)
    sigma = scipy.linalg.svdvals(host)
    curves: dict[str, dict[str, Any]] = {
        name: {} for name in ("time", "error", "absolute", "relative", "top")
    }
    for name, method in METHODS.items():
        seconds, errors = [], []
        for k in RANKS:
            if name != "Algorithm 1" or k == RANKS[0]:
                if (name, k) not in warm and method is not printed_algorithm_4:
                    jax.block_until_ready(method(a, k))
                    warm.add((name, k))
                time.sleep(0.2)
                began = time.perf_counter()
                f = jax.block_until_ready(method(a, k))
                elapsed = time.perf_counter() - began
            seconds.append(elapsed)
            errors.append(error(host, f.truncate(k)))
        absolute = abs(sigma[:k] - abs(np.diagonal(f.L))[:k])
        curves["time"][name], curves["error"][name] = (RANKS, seconds), (RANKS, errors)
        for figure, y in {
            "absolute": absolute,
            "relative": absolute / sigma[:k],
            "top": (absolute / sigma[:k])[:30],
        }.items():
            curves[figure][name] = np.arange(1, len(y) + 1), y
    curves["error"]["best possible"] = (
        RANKS,
        [np.linalg.norm(sigma[k:]) / np.linalg.norm(sigma) for k in RANKS],
    )
    return curves


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    key, warm = jax.random.key(1), set()
    matrices = {
        "pds": gallery.pds(key, N),
        "eds": gallery.eds(key, N),
        "heat": gallery.heat(N),
        "deriv2": gallery.deriv2(N),
    }
    results = {name: measure(a, warm) for name, a in matrices.items()}
    labels = {
        "time": ("rank k", "seconds"),
        "error": ("rank k", "relative Frobenius error"),
        "absolute": ("j", "absolute error of the j-th L-value"),
        "relative": ("j", "relative error of the j-th L-value"),
        "top": ("j", "relative error of the j-th L-value"),
    }
    for kind, (x, y) in labels.items():
        figure, grid = plt.subplots(2, 2, figsize=(9, 6.2), layout="constrained")
        for axes, (matrix, curves) in zip(grid.flat, results.items(), strict=True):
            for name, curve in curves[kind].items():
                thin = (
                    {"linewidth": 1.6 if name == "Algorithm 2" else 0.6}
                    if len(curve[0]) > 30
                    else {}
                )
                axes.plot(*curve, label=name, **STYLES[name] | thin)
            axes.set_yscale("log", nonpositive="mask")
            axes.set(title=matrix)
            axes.grid(alpha=0.3)
        figure.supylabel(y)
        grid[1, 0].set_xlabel(x)
        grid[1, 1].set_xlabel(x)
        figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=3)
        figure.savefig(FIGURES / f"paper_{kind}.png", dpi=100)

    summaries = {
        "E_F at k = 100": lambda c, m: c["error"][m][1][2],
        "E_F at k = 860": lambda c, m: c["error"][m][1][-1],
        "seconds at k = 100": lambda c, m: c["time"][m][1][2],
        "seconds at k = 860": lambda c, m: c["time"][m][1][-1],
        "median relative L-value error, j ≤ 860": lambda c, m: np.median(c["relative"][m][1]),
        "largest relative L-value error, j ≤ 30": lambda c, m: max(c["top"][m][1]),
    }
    for title, summary in summaries.items():
        names = list(STYLES if title.startswith("E_F") else METHODS)
        head(title, *names)
        for matrix, curves in results.items():
            row(matrix, *(f"{summary(curves, name):.3g}" for name in names))
        print()


if __name__ == "__main__":
    main()
