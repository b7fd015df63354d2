"""How often a solver says converged and is wrong, on clusters that a block cannot hold."""

import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.sparse import BCOO

import jaxqlp
from jaxqlp._jax_compat import x64_mode

from .harness import head, row

N, RTOL, KEYS = 256, 1e-5, 2000
PLACES = "inside", "at the cut"
# A rank, and the width of the blocks that the solver takes for it.
CASES = {
    ("svd", "dense"): (20, 16),
    ("svd", "sparse"): (12, 8),
    ("svd", "operator"): (7, 4),
    ("eigh", "dense"): (20, 16),
    ("eigh", "sparse"): (7, 4),
    ("eigh", "operator"): (4, 2),
    ("pca", "dense"): (20, 16),
    ("pca", "sparse"): (12, 8),
    ("pca", "operator"): (7, 4),
}


def spectrum(rng: np.random.Generator, k: int, size: int, place: str) -> np.ndarray:
    """With a cluster of ``size`` values, 1 to 1000 rtol wide: at two levels, or anywhere."""
    upper = rng.choice([size - 1, size - 1, 1, rng.integers(1, size)])
    steps = np.arange(size) < upper if rng.random() < 0.8 else np.r_[1, 0, rng.random(size - 2)]
    cluster = 1 + RTOL * 1000 ** rng.random() * np.sort(steps)[::-1]
    spare = max(k - size + 1, 0)  # With so many above it, the cut takes just one value off.
    above = (
        rng.integers(spare) if place == "inside" else rng.choice([spare, rng.integers(spare, k)])
    )
    first, second = rng.choice([0.99, 0.9, 0.8]), rng.choice([0.3, 0.78])
    return np.r_[np.linspace(1.5, 1.1, above), cluster, first, np.linspace(second, 0, N)][:N]


def matrix(function: str, form: str, d: jax.Array) -> Any:
    """It has the values ``d``; for `pca`, once it is centered."""
    if form == "sparse":
        rows, columns = np.arange(N * (1 + (function == "pca"))), np.arange(N)
        data = jnp.concatenate([d, -d]) / 2**0.5 if function == "pca" else d
        return BCOO((data, np.c_[rows, np.resize(columns, len(rows))]), shape=(len(rows), N))

    def mixed(x: jax.Array) -> jax.Array:
        """By (1, 1; 1, −1), whose square is exactly twice the identity."""
        return jnp.concatenate([x[: N // 2] + x[N // 2 :], x[: N // 2] - x[N // 2 :]])

    def times(x: jax.Array) -> jax.Array:
        y = mixed(d[:, None] * mixed(x)) / 2
        return jnp.concatenate([y, -y]) / 2**0.5 if function == "pca" else y

    if form == "dense":
        return times(jnp.eye(N, dtype=d.dtype))
    return jaxqlp.LinearOperator((N * (1 + (function == "pca")), N), d.dtype, times)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _solved(function: str, form: str, keys: jax.Array, spectra: jax.Array) -> Any:
    def one(key: jax.Array, d: jax.Array) -> Any:
        a, k = matrix(function, form, d), CASES[function, form][0]
        if function == "pca":
            p = jaxqlp.pca(key, a, k, rtol=RTOL)
            return p.singular_values, p.converged
        found, info = getattr(jaxqlp, function)(key, a, k, rtol=RTOL, return_info=True)
        return found[function == "svd"], info.converged

    return jax.lax.map(lambda x: one(*x), (keys, spectra))


def outcomes(function: str, form: str, extra: int, place: str, count: int) -> tuple[Any, Any]:
    """For each key: whether it converged, and its error over what is promised."""
    (k, block), rng = CASES[function, form], np.random.default_rng([extra, len(place)])
    spectra = [spectrum(rng, k, block + extra, place) for _ in range(count)]
    return outcomes_on(function, form, jnp.asarray(np.stack(spectra)), rng)


def outcomes_on(function: str, form: str, spectra: jax.Array, rng: Any) -> tuple[Any, Any]:
    k, count = CASES[function, form][0], len(spectra)
    keys = jax.random.split(jax.random.key(rng.integers(2**31)), count)
    found, converged = map(np.asarray, _solved(function, form, keys, spectra))
    truth = np.asarray(spectra[:, :k], float)
    allowed = RTOL * truth + 16 * np.finfo(found.dtype).eps * truth[:, :1]
    return converged, (abs(found - truth) / allowed).max(1)


def table() -> None:
    """In float32. Each cell counts the keys that gave a wrong result and said converged."""
    columns = list(itertools.product((1, 2), PLACES))
    head("function, matrix", *(f"b + {x}, {place}" for x, place in columns), "converged", "worst")
    for function, form in CASES:
        with x64_mode(False):
            runs = [outcomes(function, form, *column, KEYS) for column in columns]
        converged, errors = np.moveaxis(np.array(runs, float), 1, 0)
        misses = np.sum(converged * errors > 1, 1)
        share, worst = f"{converged.mean():.2%}", f"{(converged * errors).max():.2g}"
        row(f"{function}, {form}", *misses, share, worst)
