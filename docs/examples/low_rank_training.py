"""Trains a small network with its gradients projected to low rank.

Adam's moments are kept only for the projected gradient, an eighth of their usual size. The
projector is refreshed inside the jitted step: under `lax.cond`, vmapped over the layers, from
bfloat16 gradients. The same step is run with `jaxqlp.rqlp`, cold and started from the last
projector, and with `jnp.linalg.svd`.
"""

import argparse
import functools
import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jaxqlp

LAYERS, BATCH, REFRESH, RATE = 4, 256, 10, 2e-3
Basis = Callable[[Array, Array, Array], Array]


def by_rqlp(key: Array, gradient: Array, before: Array) -> Array:
    return jaxqlp.rqlp(key, gradient.T, before.shape[1]).P  # bfloat16 in, float32 out


def by_warm_rqlp(key: Array, gradient: Array, before: Array) -> Array:
    return jaxqlp.rqlp(key, gradient.T, before.shape[1], start=before).P


def by_svd(key: Array, gradient: Array, before: Array) -> Array:
    left = jnp.linalg.svd(gradient.astype(jnp.float32), full_matrices=False)[0]
    return left[:, : before.shape[1]]


class State(NamedTuple):
    weights: Array  # (layers, width, width)
    basis: Array  # (layers, width, rank)
    mean: Array  # (layers, rank, width)
    square: Array


def network(weights: Array, x: Array) -> Array:
    return lax.scan(lambda x, w: (x + jnp.tanh(x @ w), None), x, weights)[0]


@functools.partial(jax.jit, static_argnums=0)
def step(find_basis: Basis, state: State, teacher: Array, i: Array) -> tuple[State, Array]:
    data_key, basis_key = jax.random.split(jax.random.fold_in(jax.random.key(1), i))
    x = jax.random.normal(data_key, (BATCH, teacher.shape[1]))
    loss, gradients = jax.value_and_grad(
        lambda w: jnp.mean((network(w, x) - network(teacher, x)) ** 2)
    )(state.weights)
    gradients = gradients.astype(jnp.bfloat16)

    def refresh() -> Array:
        return jax.vmap(find_basis)(jax.random.split(basis_key, LAYERS), gradients, state.basis)

    age = i % REFRESH  # the moments start afresh with each basis
    basis = lax.cond(age == 0, refresh, lambda: state.basis)
    small = basis.mT @ gradients.astype(jnp.float32)
    mean = jnp.where(age == 0, small, 0.8 * state.mean + 0.2 * small)
    square = jnp.where(age == 0, small**2, 0.95 * state.square + 0.05 * small**2)
    weights = state.weights - RATE * basis @ (mean / (jnp.sqrt(square) + 1e-12))
    missed = 1 - jnp.sum(small**2) / jnp.sum(gradients.astype(jnp.float32) ** 2)
    return State(weights, basis, mean, square), jnp.stack([loss, missed])


def train(find_basis: Basis, width: int, steps: int) -> str:
    u, v = jax.random.normal(jax.random.key(0), (2, LAYERS, width, width // 16))
    teacher, rank = u @ v.mT / width, width // 8
    moments = jnp.zeros((LAYERS, rank, width))
    state = State(jnp.zeros_like(teacher), moments.mT, moments, moments)
    jax.block_until_ready(step(find_basis, state, teacher, 0))  # compile
    measures, seconds = [], []
    for i in range(steps):
        began = time.perf_counter()
        state, measured = jax.block_until_ready(step(find_basis, state, teacher, i))
        seconds.append(time.perf_counter() - began)
        measures.append(measured)
    losses, missed = np.transpose(measures)
    return (
        f"loss {losses[0]:.4f} -> {np.mean(losses[-REFRESH:]):.4f}, "
        f"a new projector misses {np.mean(missed[REFRESH::REFRESH]):.2%}, "
        f"{1e3 * np.mean(seconds):.1f} ms a step, {1e3 * np.median(seconds[::REFRESH]):.1f} ms "
        "with a refresh"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--width", type=int, default=512)
    parser.add_argument("--steps", type=int, default=100)
    args = parser.parse_args()
    for function in (by_rqlp, by_warm_rqlp, by_svd):
        print(f"{function.__name__}: {train(function, args.width, args.steps)}")
