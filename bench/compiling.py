"""The time to compile a randomized QLP inside jit, beside the baseline and five lines by hand."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxqlp

from . import baseline
from .harness import KEY, decaying, error, head, label, race, row, versus

LEAVES = [(768, 2304), (768, 768), (768, 3072), (3072, 768)] * 6  # those of DistilGPT2
Case = tuple[str, dict[str, Callable[..., Any]], tuple[Any, ...], Callable[[Any], float] | None]


def by_hand(key: Any, a: Any, rank: int, power_iters: int = 0) -> Any:
    """A randomized SVD."""
    q = jnp.linalg.qr(a @ jax.random.normal(key, (a.shape[1], rank + 10), a.dtype))[0]
    for _ in range(power_iters):
        q = jnp.linalg.qr(a @ jnp.linalg.qr(a.T @ q)[0])[0]
    u, s, vh = jnp.linalg.svd(q.T @ a, full_matrices=False)
    return q @ u[:, :rank], s[:rank], vh[:rank].T


def _ways(name: str, wrap: Callable[[Any], Any]) -> dict[str, Callable[..., Any]]:
    ways = {"ours": getattr(jaxqlp, name), "hand": by_hand, "then": baseline.call(name)}
    return {way: wrap(f) for way, f in ways.items() if f}


def _cases() -> Iterator[Case]:
    for shape, k in ((2000, 2000), 50), ((100_000, 300), 20):
        a = decaying(*shape).astype("f4")
        for name in "rqlp", "sprqlp", "sorqlp":
            ways = _ways(name, lambda f, k=k: partial(f, rank=k))
            yield f"`{name}`, {label(shape)}, {k}", ways, (KEY, a), partial(error, a)

    def gradient(f: Any) -> Any:
        return jax.grad(lambda key, a: sum(jnp.sum(x**3) for x in f(key, a, 50, power_iters=1)), 1)

    yield (
        "gradient of `rqlp`, 2000×2000, 50",
        _ways("rqlp", gradient),
        (KEY, decaying(2000, 2000).astype("f4")),
        None,
    )
    a, keys = decaying(200, 200).astype("f4"), jax.random.split(KEY, 500)
    for name in "rqlp", "sprqlp":
        ways = _ways(name, lambda f: jax.vmap(partial(f, rank=10), (0, None)))
        measure = partial(error, np.broadcast_to(a, (500, *a.shape)))
        yield f"`{name}`, 500 keys on 200×200, 10", ways, (keys, a), measure

    def in_turn(f: Any, key: Any, tree: Any) -> Any:
        return tuple(jax.tree.map(f, list(jax.random.split(key, len(tree))), tree))

    def mean_error(found: Any) -> float:
        return float(np.mean(list(map(error, leaves, found))))

    leaves = [decaying(*shape).astype("f4") for shape in LEAVES]
    ways = _ways("rqlp", lambda f: partial(in_turn, partial(f, rank=64, power_iters=1)))
    yield "24 leaves by `tree.map`, 64", {"ours": ways["ours"]}, (KEY, leaves), mean_error
    each = partial(jaxqlp.rqlp, rank=64, power_iters=1)
    ways["ours"] = lambda key, tree: tuple(jaxqlp.map_by_shape(each, tree, key=key))
    yield "24 leaves by `map_by_shape`, 64", ways, (KEY, leaves), mean_error


def table() -> None:
    """Compiling is in CPU time, with tracing. Brackets hold the error."""
    then = baseline.COMMIT
    head("call, rank", "compiling", "by hand", then, "warm", "by hand", "lead", then, "lead")
    jax.jit(lambda x: jnp.linalg.qr(x @ x))(jnp.eye(8))  # loads the compiler
    for name, ways, arguments, measure in _cases():
        arguments, seconds, runs = jax.device_put(arguments), {}, {}
        for way, function in ways.items():
            jax.clear_caches()
            time.sleep(0.2)  # for OpenBLAS's threads to stop spinning
            began = time.process_time()
            runs[way] = partial(jax.jit(function).lower(*arguments).compile(), *arguments)
            seconds[way] = f"{time.process_time() - began:.1f} s"
        cells = [
            *map(seconds.get, ("ours", "hand", "then")),
            *versus(race(runs, measure, 2), "hand", "then"),
        ]
        row(name, *(cell or "" for cell in cells))
