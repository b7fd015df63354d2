"""Fine-tunes DistilGPT2 on Python's manual, with its gradients projected to low rank.

As in GaLore (Zhao and others, 2024), Adam's moments are kept only for the projected gradients. The
projectors of the 24 matrices are refreshed inside the jitted step, from bfloat16 gradients, and
`jaxqlp.map_by_shape` compiles that once for each of their 4 shapes. The same training is run with
`jaxqlp.rqlp`, cold and started from the last projector, and with `jnp.linalg.svd`.

It needs `pip install huggingface_hub safetensors "tokenizers>=1"`, and downloads 350 MB.
"""

import argparse
import functools
import json
import time
from collections.abc import Callable
from pathlib import Path
from pydoc_data.topics import topics
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from huggingface_hub import snapshot_download
from jax import Array, lax
from safetensors.numpy import load_file
from tokenizers import Tokenizer

import jaxqlp

BATCH, LENGTH, REFRESH = 2, 65, 10
Tree = dict[str, Array]
Basis = Callable[[Array, Array, Array], Array]


def by_rqlp(key: Array, gradient: Array, before: Array) -> Array:
    return jaxqlp.rqlp(key, gradient, before.shape[1]).P  # bfloat16 in, float32 out


def by_warm_rqlp(key: Array, gradient: Array, before: Array) -> Array:
    return jaxqlp.rqlp(key, gradient, before.shape[1], start=before).P


def by_svd(key: Array, gradient: Array, before: Array) -> Array:
    return jnp.linalg.svd(gradient.astype(jnp.float32), full_matrices=False)[2][: before.shape[1]].T


class State(NamedTuple):
    matrices: Tree  # each (m, n)
    bases: Tree  # (n, rank)
    means: Tree  # (m, rank)
    squares: Tree


@functools.partial(jax.jit, static_argnums=3)
def loss_of(matrices: Tree, frozen: Tree, tokens: Array, heads: int) -> Array:
    """GPT-2's cross-entropy for the next token."""
    w = frozen | matrices

    def norm(x: Array, name: str) -> Array:
        return jax.nn.standardize(x) * w[f"{name}.weight"] + w[f"{name}.bias"]

    def linear(x: Array, name: str) -> Array:
        return x @ w[f"{name}.weight"] + w[f"{name}.bias"]

    x = w["wte.weight"][tokens[:, :-1]] + w["wpe.weight"][None, : LENGTH - 1]
    for h in (f"h.{i}" for i in range(len(matrices) // 4)):
        mixed = linear(norm(x, f"{h}.ln_1"), f"{h}.attn.c_attn")
        q, k, v = jnp.split(mixed.reshape(*x.shape[:2], 3 * heads, -1), 3, axis=2)
        seen = jax.nn.dot_product_attention(q, k, v, is_causal=True).reshape(x.shape)
        x += linear(seen, f"{h}.attn.c_proj")
        x += linear(jax.nn.gelu(linear(norm(x, f"{h}.ln_2"), f"{h}.mlp.c_fc")), f"{h}.mlp.c_proj")
    logits = jax.nn.log_softmax(norm(x, "ln_f") @ w["wte.weight"].T)
    return -jnp.take_along_axis(logits, tokens[:, 1:, None], 2).mean()


@functools.partial(jax.jit, static_argnums=(0, 1))
def step(
    find_basis: Basis, heads: int, state: State, frozen: Tree, tokens: Array, i: int, rate: float
) -> tuple[State, Array]:
    """The next state, and the share of the squared gradients that the projectors miss."""
    gradients = jax.grad(loss_of)(state.matrices, frozen, tokens, heads)
    gradients = {name: g.astype(jnp.bfloat16) for name, g in gradients.items()}
    key, age = jax.random.fold_in(jax.random.key(1), i), i % REFRESH
    bases = lax.cond(
        age == 0,
        lambda: jaxqlp.map_by_shape(find_basis, gradients, state.bases, key=key),
        lambda: state.bases,
    )
    new, kept, whole = State({}, bases, {}, {}), 0.0, 0.0
    for name, g in gradients.items():  # The moments start afresh with each basis.
        small = (g := g.astype(jnp.float32)) @ bases[name]
        mean = jnp.where(age == 0, small, 0.8 * state.means[name] + 0.2 * small)
        square = jnp.where(age == 0, small**2, 0.95 * state.squares[name] + 0.05 * small**2)
        update = (mean / (jnp.sqrt(square) + 1e-12)) @ bases[name].T
        new.matrices[name] = state.matrices[name] - rate * update
        new.means[name], new.squares[name] = mean, square
        kept, whole = kept + jnp.sum(small**2), whole + jnp.sum(g**2)
    return new, 1 - kept / whole


def train(find_basis: Basis, folder: Path, rank: int, steps: int, rate: float) -> str:
    heads = json.loads((folder / "config.json").read_text())["n_head"]
    stored = load_file(folder / "model.safetensors")
    frozen = {name.removeprefix("transformer."): jnp.asarray(x) for name, x in stored.items()}
    names = [name for name, x in frozen.items() if name.startswith("h.") and x.ndim == 2]
    matrices = {name: frozen.pop(name) for name in names}
    text = " ".join(" ".join(topics.values()).split())
    ids = np.int32(Tokenizer.from_file(str(folder / "tokenizer.json")).compile().encode(text).ids)
    rows = np.random.default_rng(0).permutation(ids[len(ids) % LENGTH :].reshape(-1, LENGTH))
    held_out, batches = rows[-8:], rows[: steps * BATCH].reshape(steps, BATCH, LENGTH)

    bases = {name: jnp.zeros((w.shape[1], rank)) for name, w in matrices.items()}
    moments = {name: jnp.zeros((len(w), rank)) for name, w in matrices.items()}
    state, began = State(matrices, bases, moments, moments), time.perf_counter()
    compiled = step.lower(find_basis, heads, state, frozen, batches[0], 0, rate).compile()
    compiling, missed, seconds = time.perf_counter() - began, [], []
    for i, tokens in enumerate(batches):
        began = time.perf_counter()
        state, share = jax.block_until_ready(compiled(state, frozen, tokens, i, rate))
        seconds.append(time.perf_counter() - began)
        missed.append(share)
    first, last = (loss_of(x, frozen, held_out, heads) for x in (matrices, state.matrices))
    return (
        f"loss {first:.3f} -> {last:.3f}, a new projector misses "
        f"{np.mean(missed[REFRESH::REFRESH]):.2%}, compiled in {compiling:.0f} s, "
        f"{np.median(seconds):.2f} s a step, {np.median(seconds[::REFRESH]):.2f} s with a refresh"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default="distilbert/distilgpt2", help="a GPT-2, or its folder")
    parser.add_argument("--rank", type=int, default=32)
    parser.add_argument("--steps", type=int, default=30)
    parser.add_argument("--rate", type=float, default=5e-4)
    args = parser.parse_args()
    if not (folder := Path(args.model)).is_dir():
        files = ["config.json", "model.safetensors", "tokenizer.json"]
        folder = Path(snapshot_download(args.model, allow_patterns=files))
    for function in (by_rqlp, by_warm_rqlp, by_svd):
        print(f"{function.__name__}: {train(function, folder, args.rank, args.steps, args.rate)}")
