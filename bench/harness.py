"""Matrices, a fair clock, errors and tables."""

import functools
import importlib
import os
import platform
import statistics
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

FIGURES = Path(__file__).parent.parent / "docs" / "figures"
PAUSE = 0.25  # seconds for the last contestant's threads to go idle
KEY = jax.random.key(0)


def peer(module: str) -> Any:
    """The module, or None if it is not installed."""
    try:
        return importlib.import_module(module)
    except ImportError:
        return None


def processor() -> str:
    """The CPU's name. A virtual machine may give only its maker, so the model is added."""
    try:
        lines = Path("/proc/cpuinfo").read_text().split("\n\n")[0].splitlines()
        info = {name.strip(): value.strip() for name, _, value in (x.partition(":") for x in lines)}
        name = f"{info['model name']} (family {info['cpu family']}, model {info['model']})"
    except (OSError, KeyError):
        name = platform.processor() or platform.machine()
    return f"{os.cpu_count()} cores of {name}"


def spectrum(size: int) -> np.ndarray:
    """Ten singular values of 1, then 1/2, 1/3, …: above float32's rounding throughout."""
    return 1 / np.maximum(np.arange(size) - 8.0, 1)


@functools.lru_cache(maxsize=4)
def decaying(*shape: int) -> np.ndarray:
    """With `spectrum`, cut off after 1000 values, and random singular vectors."""
    rng, (*batch, m, n) = np.random.default_rng(0), shape
    k = min(m, n, 1000)
    u, v = (np.linalg.qr(rng.standard_normal((*batch, size, k)))[0] for size in (m, n))
    return (u * spectrum(k)) @ v.mT


def error(a: np.ndarray, factors: Any) -> float:
    """The relative Frobenius error of ``left @ middle @ rightᵀ``; ``middle`` may be a diagonal."""
    left, middle, right = (np.asarray(x) for x in factors)
    left = left @ middle if middle.ndim == left.ndim else left * middle[..., None, :]
    sums = np.zeros(2)
    for first in range(0, a.shape[-2], 8192):
        rows = np.s_[..., first : first + 8192, :]
        sums += [np.sum(x * x, dtype=float) for x in (a[rows] - left[rows] @ right.mT, a[rows])]
    return float(np.sqrt(sums[0] / sums[1]))


class Timed(NamedTuple):
    seconds: float
    error: float | None = None

    def __str__(self) -> str:
        time = f"{self.seconds:.2f} s" if self.seconds >= 0.9995 else f"{1e3 * self.seconds:.3g} ms"
        return time if self.error is None else f"{time} ({self.error:.3g})"


def race(
    contestants: dict[str, Callable[[], Any] | None],
    measure: Callable[[Any], float] | None = None,
    rounds: int = 3,
) -> dict[str, Timed]:
    """Median times, taken in turns so that a busy machine slows all alike. None is skipped."""
    runs = {name: run for name, run in contestants.items() if run}
    times: dict[str, list[float]] = {name: [] for name in runs}
    errors = {}
    for name, run in runs.items():
        result = jax.block_until_ready(run())  # compiles
        errors[name] = measure(result) if measure and isinstance(result, tuple) else None
    for _ in range(rounds):
        for name, run in runs.items():
            time.sleep(PAUSE)
            end = time.perf_counter() + 0.25
            while (began := time.perf_counter()) < end:
                jax.block_until_ready(run())
                times[name].append(time.perf_counter() - began)
    return {name: Timed(statistics.median(times[name]), errors[name]) for name in runs}


def ratio(times: dict[str, Timed], top: str, bottom: str) -> float | None:
    return times[top].seconds / times[bottom].seconds if {top, bottom} <= times.keys() else None


def head(*names: str) -> None:
    row(*names)
    print("|---" * len(names) + "|")


def row(*cells: Any) -> None:
    text = (
        "skipped" if c is None else f"{c:.2f}×" if isinstance(c, float) else str(c) for c in cells
    )
    print(f"| {' | '.join(text)} |", flush=True)


def mean(ratios: Iterable[float | None]) -> float | None:
    """The geometric mean."""
    values = [x for x in ratios if x is not None]
    return statistics.geometric_mean(values) if values else None
