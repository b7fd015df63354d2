"""A `Tracker` fed a row at a time under `scan`, beside an incremental SVD by hand."""

import time
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxqlp

from .harness import KEY, error, head, race, ratio, row, spectrum

WIDTH, RANK = 4096, 20


def snapshots(count: int) -> np.ndarray:
    """200 modes with `spectrum`, whose coefficients drift in time."""
    rng, times = np.random.default_rng(0), np.linspace(0, np.pi, count)[:, None]
    waves = np.linalg.qr(np.cos(times * rng.uniform(0, 300, 200) + rng.uniform(0, 7, 200)))[0]
    modes = np.linalg.qr(rng.standard_normal((WIDTH, 200)))[0]
    return (waves * spectrum(200) @ modes.T).astype("f4")


def tracked(a: Any, capacity: int | None = None) -> Any:
    empty = jaxqlp.Tracker.empty(KEY, WIDTH, RANK, capacity=capacity)
    t = jax.lax.scan(lambda t, x: (t.add_rows(x), None), empty, a)[0]
    return t.qlp() if capacity else t.svd()[1:]


def by_hand(a: Any) -> Any:
    """It keeps 30 rows, and takes one `eigh` of their Gram matrix with each new one."""

    def step(b: Any, x: Any) -> Any:
        b = jnp.vstack([b, x])
        return jnp.linalg.eigh(b @ b.T)[1][:, 1:].T @ b, None

    b = jax.lax.scan(step, jnp.zeros((RANK + 10, WIDTH), a.dtype), a)[0][-RANK:]
    return (b / jnp.linalg.norm(b, axis=1, keepdims=True),)


def _excess(a: np.ndarray, found: Any) -> float:
    """In per cent of the best error. Without a left factor, `a` is projected on the right one."""
    if len(found) == 1:
        found = a @ (v := np.asarray(found[0]).T), np.ones(RANK, "f4"), v
    best = np.linalg.norm(spectrum(200)[RANK:]) / np.linalg.norm(spectrum(200))
    return round(100 * (error(a, found) / best - 1), 2)


def table() -> None:
    head("rows", "`Tracker`", "by hand", "lead", "with `qlp()`", "its cost", "compiling the three")
    for count in 600, 10_000:
        a, runs, seconds = snapshots(count), {}, []
        calls = {"ours": tracked, "hand": by_hand, "whole": partial(tracked, capacity=count)}
        for name, call in calls.items():
            began = time.perf_counter()
            runs[name] = partial(jax.jit(call).lower(a).compile(), jnp.asarray(a))
            seconds.append(f"{time.perf_counter() - began:.1f}")
        t = race(runs, partial(_excess, a), rounds=2)
        cells = t["ours"], t["hand"], ratio(t, "hand", "ours"), t["whole"]
        row(f"{count:,}", *cells, ratio(t, "whole", "ours"), f"{', '.join(seconds)} s")
