"""Sums of factored matrices, and compressing to a tolerance, beside the SVD."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxqlp

from .harness import KEY, error, head, peer, race, ratio, row, versus
from .stacks import gesdd


def arithmetic(n: int = 2000, k: int = 16) -> None:
    x, y = np.random.default_rng(0).standard_normal((2, 2, n, k), "f4")
    f, g = (jaxqlp.QLP.from_factors(a, b.T) for a, b in zip(x, y, strict=True))

    @jax.jit
    def by_hand(f: Any, g: Any) -> Any:
        q, r = jnp.linalg.qr(jnp.hstack([f.Q @ f.L, g.Q @ g.L]))
        p, t = jnp.linalg.qr(jnp.hstack([f.P, g.P]))
        u, s, vh = jnp.linalg.svd(r @ t.T)
        return q @ u[:, :k], s[:k], p @ vh[:k].T

    calls = {"ours": jax.jit(lambda f, g: (f + g).compress(k)), "hand": by_hand}
    t = race(
        {name: partial(call, f, g) for name, call in calls.items()},
        partial(error, np.sum(x @ y.mT, 0)),
    )
    head("under `jit`", f"`(f + g).compress({k})`", "two QRs and an SVD by hand", "lead")
    row(f"n = {n}, rank {k} + {k}", *t.values(), ratio(t, "hand", "ours"))


def _compressions(name: str, a: np.ndarray, rtols: tuple[float, ...], max_rank: int) -> None:
    """Brackets hold the error. For a stack, the ranks are means."""
    x, squares = jnp.asarray(a), np.linalg.svdvals(a) ** 2
    tails = np.cumsum(squares[..., ::-1], -1)[..., ::-1] / squares.sum(-1, keepdims=True)
    for rtol in rtols:
        call, least = (
            partial(jaxqlp.adaptive_qlp, KEY, x, rtol, max_rank=max_rank),
            np.sum(tails > rtol**2, -1),
        )
        runs = {"none": call, "two": partial(call, power_iters=2)}
        ranks = [np.asarray(run().numerical_rank(0)) for run in runs.values()]
        t = race({"ours": runs["two"], "svd": lambda: [gesdd(x)]}, partial(error, a), rounds=2)
        row(name, str(rtol), *(f"{r.mean():.0f}" for r in (least, *ranks)), *versus(t, "svd"))


def tolerance() -> None:
    ranks = "least rank", "found", "with `power_iters=2`"
    head("matrix", "`rtol`", *ranks, "its time", "full SVD", "lead")
    rng = np.random.default_rng(0)
    for n, slow, flat in (768, (0.7,), (0.8,)), (2000, (0.7,), (0.85,)):
        gaussian = rng.standard_normal((n, n), "f4")
        u, _, vh = np.linalg.svd(gaussian)
        _compressions(
            f"{n}×{n}, σ = i^−0.4", (u * np.arange(1, n + 1, dtype="f4") ** -0.4) @ vh, slow, n // 2
        )
        _compressions(f"{n}×{n}, Gaussian", gaussian, flat, n // 2)
    if hub := peer("huggingface_hub"):
        _compressions("24 weights of 768×768", attention_weights(hub), (0.8, 0.5), 384)


def attention_weights(hub: Any) -> np.ndarray:
    """The query, key, value and output matrices of Hugging Face's DistilGPT2 (Apache 2.0)."""
    from safetensors import safe_open

    path = hub.hf_hub_download("distilbert/distilgpt2", "model.safetensors")
    with safe_open(path, "np") as file:
        names = [
            f"transformer.h.{i}.attn.{x}.weight" for i in range(6) for x in ("c_attn", "c_proj")
        ]
        return np.stack(np.split(np.hstack([file.get_tensor(name) for name in names]), 24, axis=1))
