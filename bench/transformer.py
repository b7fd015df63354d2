"""The sharpness of a small Equinox transformer that scans over its layers, in a jitted step."""

import time
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse.linalg
from jax.flatten_util import ravel_pytree

import jaxqlp
from jaxqlp._jax_compat import x64_mode

from .harness import KEY, Unavailable, head, peer, race, row

LAYERS, WIDTH, WORDS, BATCH = 3, 32, 64, (16, 25)


def model(eqx: Any) -> tuple[Any, Any]:
    """The loss on a batch of tokens, and random weights."""

    def block(key: jax.Array) -> Any:
        one, two = jax.random.split(key)
        mlp = eqx.nn.MLP(WIDTH, WIDTH, 4 * WIDTH, 1, jax.nn.gelu, key=two)
        return eqx.nn.LayerNorm(WIDTH), eqx.nn.MultiheadAttention(4, WIDTH, key=one), mlp

    blocks = eqx.filter_vmap(block)(jax.random.split(KEY, LAYERS))
    layers, static = eqx.partition(blocks, eqx.is_inexact_array)

    def loss(weights: Any, tokens: jax.Array) -> jax.Array:
        def layer(h: jax.Array, arrays: Any) -> tuple[jax.Array, None]:
            norm, attention, mlp = eqx.combine(arrays, static)
            x = jax.vmap(norm)(h)
            h += attention(x, x, x, mask=jnp.tri(len(h), dtype=bool))
            return h + jax.vmap(mlp)(jax.vmap(norm)(h)), None

        def one(tokens: jax.Array) -> jax.Array:
            h = jax.lax.scan(layer, weights["table"][tokens[:-1]], weights["layers"])[0]
            logits = jax.nn.log_softmax(h @ weights["table"].T)
            return -jnp.take_along_axis(logits, tokens[1:, None], 1).mean()

        return jax.vmap(one)(tokens).mean()

    return loss, {"layers": layers, "table": jax.random.normal(KEY, (WORDS, WIDTH)) * 0.2}


@x64_mode(False)
def table() -> None:
    if (eqx := peer("equinox")) is None:
        raise Unavailable("It needs Equinox.")
    (loss, weights), tokens = model(eqx), jax.random.randint(KEY, BATCH, 0, WORDS)
    flat, unravel = ravel_pytree(weights)

    def product(weights: Any, tokens: jax.Array, v: Any) -> Any:
        return jax.jvp(jax.grad(partial(loss, tokens=tokens)), (weights,), (v,))[1]

    @jax.jit
    def step(weights: Any, tokens: jax.Array) -> tuple[Any, ...]:
        op = jaxqlp.LinearOperator.from_function(partial(product, weights, tokens), weights)
        top = jaxqlp.eigh(KEY, op, 1, which="largest")[0][0]
        return top, jax.tree.map(lambda w, g: w - g / top, weights, jax.grad(loss)(weights, tokens))

    matvec = jax.jit(lambda v: ravel_pytree(product(weights, tokens, unravel(v)))[0])
    op = scipy.sparse.linalg.LinearOperator(
        (flat.size,) * 2, lambda v: np.array(matvec(v)), dtype="f4"
    )

    def arpack(tol: float) -> tuple[Any, ...]:
        return tuple(scipy.sparse.linalg.eigsh(op, 1, which="LA", tol=tol, rng=0)[0])

    began = time.perf_counter()
    jax.block_until_ready(step(weights, tokens))
    first, (truth,) = time.perf_counter() - began, arpack(1e-6)
    calls = {"step": partial(step, weights, tokens), "ARPACK": partial(arpack, 1e-3)}
    t = race(calls, lambda found: abs(float(found[0]) / truth - 1))
    head("weights", "first call", "step with `eigh`", "ARPACK alone")
    row(f"{flat.size:,}", f"{first:.1f} s", *t.values())
