"""The SVD, eigenvectors and polar factors of stacks, beside JAX's and torch's."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxqlp

from .harness import KEY, Timed, head, label, peer, race, ratio, row, versus
from .stacks import distance, factor_error, gesdd, sample

STACKS = (100_000, 3, 3), (20_000, 6, 6), (10_000, 10, 10), (4000, 16, 16), (20_000, 30, 3)
LARGER = (1000, 32, 32), (60, 128, 128), (4, 400, 400)


def _races(shape: tuple[int, ...], dtype: str) -> Iterator[tuple[str, dict[str, Timed]]]:
    a, torch = (
        np.random.default_rng(0).standard_normal(shape, dtype),
        dtype == "f4" and peer("torch"),
    )
    jobs = [("svd", a, gesdd, torch and partial(torch.linalg.svd, full_matrices=False))]
    if shape[1] == shape[2]:
        jobs.append(("eigh", a + a.mT, jnp.linalg.eigh, torch and torch.linalg.eigh))
    for name, given, theirs, torchs in jobs:
        x = jnp.asarray(given)
        contestants = {
            "ours": partial(getattr(jaxqlp, name), KEY, x),
            "jax": partial(theirs, x),
            "torch": torch and partial(torchs, torch.from_numpy(given)),
        }
        yield f"`{name}`", race(contestants, partial(error, given), rounds=2)


def table() -> None:
    head("stack", "call", "jaxqlp", "JAX", "lead", "in float64", "torch", "lead")
    for shape in STACKS + LARGER:
        title = label(shape)
        for (name, t), (_, wide) in zip(_races(shape, "f4"), _races(shape, "f8"), strict=True):
            row(title, name, *versus(t, "jax"), ratio(wide, "jax", "ours"), *versus(t, "torch")[1:])
            title = ""


def error(a: np.ndarray, f: Any) -> float:
    """Of the factors' product."""
    f = [np.asarray(x) for x in f]
    return factor_error(a, f if len(f) == 3 else (f[1], f[0], f[1].mT))


def polar() -> None:
    """The error is that of the gradient, from ours in float64."""
    a, weights = np.random.default_rng(0).standard_normal((2, *STACKS[0]), "f4")

    def by_svd(a: jax.Array) -> jax.Array:
        u, _, vh = jnp.linalg.svd(a)
        return u @ vh

    calls = {
        name: jax.jit(jax.value_and_grad(lambda a, f=f: jnp.sum(f(a) * weights)))
        for name, f in (("ours", lambda a: jaxqlp.polar(a)[0]), ("jax", by_svd))
    }
    truth, x = sample(calls["ours"](a.astype(float))[1]), jnp.asarray(a)
    t = race({k: partial(f, x) for k, f in calls.items()}, lambda r: distance(sample(r[1]), truth))
    head("100,000 of 3×3", "`polar`", "through JAX's SVD", "lead")
    row("with its gradient", *t.values(), ratio(t, "jax", "ours"))


def functions() -> None:
    """Thresholded singular values. The error is that of the gradient, from ours in float64."""

    def shrunk(s: jax.Array) -> jax.Array:
        return jnp.maximum(s - 1, 0)

    def by_svd(a: jax.Array) -> jax.Array:
        u, s, vh = jnp.linalg.svd(a, full_matrices=False)
        return u * shrunk(s)[..., None, :] @ vh

    ours = partial(jaxqlp.matrix_function, shrunk)
    names = "`matrix_function`", "over `svd`", "lead", "with its gradient", "the peer's", "lead"
    head("stack", *names)
    for shape in STACKS[0], *STACKS[3:]:
        a, weights = np.random.default_rng(0).standard_normal((2, *shape), "f4")
        x, ways = jnp.asarray(a), {"ours": ours, "jax": jax.jit(by_svd)}
        plain = ways | {"svd": partial(jaxqlp.svd, KEY)}
        t = race({k: partial(f, x) for k, f in plain.items()}, rounds=2)
        calls = {
            name: jax.jit(jax.value_and_grad(lambda a, f=f, w=weights: jnp.sum(f(a) * w)))
            for name, f in ways.items()
        }
        off = partial(distance, truth=sample(calls["ours"](a.astype(float))[1]))
        both = race({k: partial(f, x) for k, f in calls.items()}, lambda r, f=off: f(sample(r[1])))
        leads = t["ours"], ratio(t, "ours", "svd"), ratio(t, "jax", "ours")
        row(label(shape), *leads, *versus(both, "jax"))
