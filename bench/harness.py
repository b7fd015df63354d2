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
NOISE = 1.15  # Times that differ by less are level, however steady their rounds were.
SKIPPED = "skipped"
KEY = jax.random.key(0)
# Starts a script that runs in a process of its own. getrusage would begin at the parent's peak.
PEAK = """
def peak():  # of resident memory, in bytes, on Linux
    with open("/proc/self/status") as status:
        return 1024 * int(status.read().split("VmHWM:")[1].split()[0])
"""


class Unavailable(Exception):
    """A section cannot run here. Its table in the docs is left as it is."""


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
    rounds: tuple[float, ...] = ()  # the median of each

    def __str__(self) -> str:
        time = f"{self.seconds:.2f} s" if self.seconds >= 0.9995 else f"{1e3 * self.seconds:.3g} ms"
        if self.error is None:
            return time
        error = f"{self.error:.0e}" if 0 < abs(self.error) < 1e-3 else f"{self.error:.3g}"
        return f"{time} ({error.replace('e-0', 'e-')})"


class Level(float):
    """A ratio of times that is within the noise."""


def race(
    contestants: dict[str, Callable[[], Any] | None],
    measure: Callable[[Any], float] | None = None,
    rounds: int = 3,
) -> dict[str, Timed]:
    """Median times, taken in turns so that a busy machine slows all alike. None is skipped."""
    runs = {name: run for name, run in contestants.items() if run}
    medians: dict[str, list[float]] = {name: [] for name in runs}
    errors = {}
    for name, run in runs.items():
        result = jax.block_until_ready(run())  # compiles
        errors[name] = measure(result) if measure and isinstance(result, tuple) else None
    for _ in range(rounds):
        for name, run in runs.items():
            time.sleep(PAUSE)
            times, end = [], time.perf_counter() + 0.25
            while (began := time.perf_counter()) < end:
                jax.block_until_ready(run())
                times.append(time.perf_counter() - began)
            medians[name].append(statistics.median(times))
    return {x: Timed(statistics.median(t), errors[x], tuple(t)) for x, t in medians.items()}


def ratio(times: dict[str, Timed], top: str, bottom: str) -> float | None:
    """It is `Level` also if some round of the slower side beat some round of the faster."""
    if not {top, bottom} <= times.keys():
        return None
    fast, slow = sorted((times[top], times[bottom]), key=lambda t: t.seconds)
    overlap = min(slow.rounds or [slow.seconds]) < max(fast.rounds or [fast.seconds])
    kind = Level if overlap or slow.seconds < NOISE * fast.seconds else float
    return kind(times[top].seconds / times[bottom].seconds)


def versus(times: dict[str, Timed], *peers: str, ours: str = "ours") -> list[Any]:
    """The cells of a row: our time, and then each peer's, with our lead over it."""
    return [
        times[ours],
        *(x for name in peers for x in (times.get(name), ratio(times, name, ours))),
    ]


def label(shape: tuple[int, ...]) -> str:
    *count, m, n = (f"{size:,}" if size >= 10_000 else str(size) for size in shape)
    return " of ".join([*count, f"{m}×{n}"])


def head(*names: str | None) -> None:
    row(*names)
    print("|---" * len(names) + "|")


def _cell(value: Any) -> str:
    if isinstance(value, Level):
        return "level"
    if isinstance(value, float):
        return f"{value:.{(value < 9.95) + (value < 0.995)}f}×"
    return SKIPPED if value is None else str(value)


def row(*cells: Any) -> None:
    print(f"| {' | '.join(map(_cell, cells))} |", flush=True)


def mean(ratios: Iterable[float | None]) -> float | None:
    """The geometric mean."""
    if not (values := [x for x in ratios if x is not None]):
        return None
    found = statistics.geometric_mean(values)
    return Level(found) if 1 / NOISE < found < NOISE else found
