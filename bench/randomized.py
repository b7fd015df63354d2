"""The randomized algorithms on dense matrices in memory."""

import itertools
from collections.abc import Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import jaxqlp

from .harness import KEY, decaying, error, head, label, mean, race, ratio, row, versus
from .peers import skerch_svd, sklearn_svd, torch_svd

SHAPES = (2000, 2000, 50), (2000, 2000, 200), (8000, 4000, 100), (100000, 500, 20)


def cases() -> Iterator[tuple[str, np.ndarray, jax.Array, int]]:
    for (m, n, k), dtype in itertools.product(SHAPES, ("float32", "float64")):
        a = decaying(m, n).astype(dtype)
        yield f"{label((m, n))}, {k}" + ", float64" * (dtype == "float64"), a, jnp.asarray(a), k


def main_table() -> None:
    peers = "torch", "lead", "scikit-learn", "lead"
    head("m×n, k", "`rqlp`", *peers, "floor", "`sorqlp` over `rqlp`")
    products = (
        jax.jit(lambda a, omega: (a @ omega).T @ a),
        jax.jit(lambda a, omega: (omega.T @ a.T) @ a),
    )
    table = []
    for name, host, a, k in cases():
        omega = jnp.ones((a.shape[1], k + 10), a.dtype)
        contestants = {
            "rqlp": partial(jaxqlp.rqlp, KEY, a, k),
            "sorqlp": partial(jaxqlp.sorqlp, KEY, a, k),
            "torch": torch_svd(host, k, niter=0),
            "sklearn": sklearn_svd(host, k, n_iter=0),
            "floor": partial(products[0], a, omega),
            "transposed": partial(products[1], a, omega),
        }
        t = race(contestants, partial(error, host), rounds=2)
        cells = versus(t, "torch", "sklearn", ours="rqlp")
        table.append([cells[2], cells[4], ratio(t, "sorqlp", "rqlp")])
        row(name, *cells, min(t["floor"], t["transposed"]), table[-1][-1])
    over_torch, over_sklearn, sorqlp = map(mean, zip(*table, strict=True))
    row("geometric mean", "", "", over_torch, "", over_sklearn, "", sorqlp)


def power_iterations() -> None:
    head("m×n, k", "rqlp", "torch", "scikit-learn", "torch / rqlp", "scikit-learn / rqlp")
    table = []
    for name, host, a, k in cases():
        contestants = {
            "rqlp": partial(jaxqlp.rqlp, KEY, a, k, power_iters=2),
            "torch": torch_svd(host, k, niter=2),
            "sklearn": sklearn_svd(host, k, n_iter=2),
        }
        t = race(contestants, partial(error, host))
        table.append([ratio(t, other, "rqlp") for other in ("torch", "sklearn")])
        row(name, *map(t.get, contestants), *table[-1])
    row("geometric mean", *[""] * 3, *map(mean, zip(*table, strict=True)))


def single_pass() -> None:
    host = decaying(8000, 4000).astype("float32")
    a = jnp.asarray(host)
    contestants = {
        "sprqlp, sparse": partial(jaxqlp.sprqlp, KEY, a, 100, test_matrix="sparse"),
        "sprqlp, Gaussian": partial(jaxqlp.sprqlp, KEY, a, 100),
        "torch (two passes)": torch_svd(host, 100, niter=0),
        "skerch, 110 samples": skerch_svd(host, 100, 110),
        "skerch, 221 samples": skerch_svd(host, 100, 221),
        "skerch, 110 and 221 core samples": skerch_svd(host, 100, 110, "oversampled_221"),
    }
    t = race(contestants, partial(error, host), rounds=5)
    head("8000×4000, 100, float32", "time (error)", "over sparse sprqlp")
    for name in contestants:
        row(name, t.get(name), ratio(t, name, "sprqlp, sparse"))


def ridge() -> None:
    """Algorithm 3 at rank 10. Errors are per cent above the best, as medians of 25 keys."""
    head("1000×400", "Algorithm 3", "`ridge=True`", "and the same storage as l₂ = 1.4·l")
    rng, i, keys = np.random.default_rng(0), np.arange(1.0, 401), jax.random.split(KEY, 25)
    u, v = (np.linalg.qr(rng.standard_normal((size, 400)))[0] for size in (1000, 400))
    spectra = {"σ = i^−½": i**-0.5, "σ = 1/i": 1 / i, "σ = 2^(−i/4)": 2 ** (-i / 4)}
    spectra["rank 10, and noise of 3 times its norm"] = np.where(i <= 10, 1, 3 / 39**0.5)
    ways = {}, {"ridge": True}, {"ridge": True, "oversample": 13, "row_samples": 33}
    for name, sigma in spectra.items():
        a, best = jnp.asarray(u * sigma @ v.T, "f4"), np.linalg.norm(sigma[10:])
        found = ([jaxqlp.sprqlp(key, a, 10, **way).to_dense() - a for key in keys] for way in ways)
        excess = (np.median(np.linalg.norm(x, axis=(1, 2))) / best - 1 for x in found)
        row(name, *(f"{100 * x:.0f} %" for x in excess))
    print()
    head("m×n, k", "`sprqlp`", "`ridge=True`", "its cost", "inside `jit`")
    jitted = jax.jit(jaxqlp.sprqlp, static_argnums=2, static_argnames="ridge")
    squares = (200, 200, 10), (2000, 2000, 50), (2000, 2000, 100)
    for m, n, k in *squares, (20_000, 300, 20), (300, 20_000, 20):
        given = KEY, jnp.asarray(a := decaying(m, n).astype("f4")), k
        calls = {
            "plain": partial(jaxqlp.sprqlp, *given),
            "jit": partial(jitted, *given, ridge=True),
            "ridge": partial(jaxqlp.sprqlp, *given, ridge=True),
        }
        t = race(calls, partial(error, a))
        costs = (ratio(t, name, "plain") for name in ("ridge", "jit"))
        row(f"{label((m, n))}, {k}", t["plain"], t["ridge"], *costs)


def batches() -> None:
    @partial(jax.jit, static_argnums=1)
    def svd(a: jax.Array, k: int) -> tuple[jax.Array, ...]:
        u, s, vh = jnp.linalg.svd(a, full_matrices=False)
        return u[..., :k], s[..., :k], vh.mT[..., :k]

    head("stack, k, p (float32)", "rqlp", "torch", "jnp.linalg.svd", "torch / rqlp", "svd / rqlp")
    for shape, k, p in ((1024, 64, 64), 8, 5), ((256, 256, 128), 16, 10):
        host = decaying(*shape).astype("float32")
        contestants = {
            "rqlp": partial(jaxqlp.rqlp, KEY, a := jnp.asarray(host), k, oversample=p),
            "torch": torch_svd(host, k, p, niter=0),
            "svd": partial(svd, a, k),
        }
        t = race(contestants, partial(error, host))
        name = "{} of {}×{}, {}, {}".format(*shape, k, p)
        row(name, *map(t.get, contestants), ratio(t, "torch", "rqlp"), ratio(t, "svd", "rqlp"))


def growth() -> None:
    hosts = [decaying(m, 2000).astype("float32") for m in (2000, 20000)]
    head("k = 50, float32", "2000×2000", "20000×2000", "growth")
    for name in ("rqlp", "sorqlp", "sprqlp", "torch"):
        runs = [
            torch_svd(a, 50, niter=0)
            if name == "torch"
            else partial(getattr(jaxqlp, name), KEY, jnp.asarray(a), 50)
            for a in hosts
        ]
        t = race(dict(zip(("small", "large"), runs, strict=True)))
        row(name, t.get("small"), t.get("large"), ratio(t, "large", "small"))
