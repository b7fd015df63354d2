"""`pivoted_cholesky` beside matfree's greedy one, and beside random pivots taken one at a time."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxqlp
from jaxqlp._jax_compat import x64_mode

from .harness import KEY, head, label, peer, race, row, versus


def by_differences(x: Any, y: Any) -> Any:
    return jnp.exp(-jnp.sum((x - y) ** 2))


def by_products(x: Any, y: Any) -> Any:
    return jnp.exp(2 * x @ y - x @ x - y @ y)


def _points(n: int, d: int, clusters: int = 0) -> np.ndarray:
    """With a mean squared distance of 1; or in clusters of very different sizes."""
    rng = np.random.default_rng(0)
    x = rng.standard_normal((n, d), "f4") / np.arange(1, d + 1, dtype="f4") ** 0.5
    x /= np.sqrt(2 * x.var(axis=0).sum())
    if clusters:
        centers = 2 * rng.standard_normal((clusters, d), "f4")
        x = 0.2 * x + centers[(clusters * rng.random(n) ** 4).astype(int)]
    return x


@partial(jax.jit, static_argnums=(0, 2))
def _matfree(kernel: Any, x: Any, rank: int) -> tuple[Any, ...]:
    factor = peer("matfree.low_rank").cholesky_partial_pivot
    return factor(lambda i, j: kernel(x[i], x[j]), nrows=len(x), rank=rank)()


def table() -> None:
    """RBF kernels in float32. Brackets hold the share of the trace that is left."""
    head("points, rank, kernel", "`pivoted_cholesky`", "matfree", "lead")
    for n, d, rank, kernel in (
        (20_000, 784, 256, by_products),
        (20_000, 784, 256, by_differences),
        (100_000, 10, 100, by_differences),
        (1_000_000, 10, 100, by_differences),
    ):
        with x64_mode(False):
            x = jnp.asarray(_points(n, d))
            ours = partial(jaxqlp.pivoted_cholesky, KEY, kernel, rank)
            calls = {"ours": partial(ours, points=x), "matfree": partial(_matfree, kernel, x, rank)}
            t = race(calls, lambda c: 1 - np.square(c[0]).sum(dtype=float) / len(c[0]), rounds=1)
            form = "`x @ y`" if kernel is by_products else "`x - y`"
            row(f"{label((n, d))}, {rank}, {form}", *versus(t, "matfree"))
    with x64_mode(False):
        used = jax.jit(lambda x: ours(points=x)).lower(x).compile().memory_analysis()
    print(
        f"\nThe last needs {used.temp_size_in_bytes / (4 * n * rank):.1f} of `F`'s size beyond it."
    )


def blocks() -> None:
    """What it costs in error to draw the pivots in blocks."""
    head("mean error of 100 keys, 3000 points, rank 100", "in blocks", "one at a time", "ratio")
    for name, clusters in ("spread", 0), ("clustered", 120):
        x, rng = _points(3000, 10, clusters), np.random.default_rng(0)
        a = np.exp(-((x[:, None] - x) ** 2).sum(2, dtype=float))
        keys = jax.random.split(KEY, 100)
        ours = np.mean(
            [jaxqlp.pivoted_cholesky(k, by_differences, 100, points=x).error for k in keys]
        )
        singly = np.mean([_one_at_a_time(rng, a, 100) for _ in keys])
        row(name, f"{ours:.4g}", f"{singly:.4g}", f"{ours / singly:.3f}")


def _one_at_a_time(rng: np.random.Generator, a: np.ndarray, rank: int) -> float:
    rows, d = np.zeros((rank, len(a))), a.diagonal().copy()
    for j in range(rank):
        column = a[p := rng.choice(len(a), p=d / d.sum())] - rows[:j, p] @ rows[:j]
        rows[j] = column / column[p] ** 0.5
        d = np.maximum(d - rows[j] ** 2, 0)
    return d.sum() / np.trace(a)
