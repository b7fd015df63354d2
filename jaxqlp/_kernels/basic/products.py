"""The one matrix product, with its precision pinned."""

import jax.numpy as jnp
from jax import Array, lax

HIGHEST = lax.Precision.HIGHEST


def dot(a: Array, b: Array, precision: lax.Precision = HIGHEST) -> Array:
    """``a @ b``. Unpinned, float32 would run in bfloat16 on a TPU and in TF32 on a GPU."""
    return jnp.matmul(a, b, precision=precision)


def adjoint(a: Array) -> Array:
    """The conjugate transpose of the last two axes."""
    return jnp.conj(a).mT


def gram_of(y: Array) -> Array:
    """``yᴴ y``."""
    return dot(adjoint(y), y)


def abs2(a: Array) -> Array:
    """``|a|²``, without a square root."""
    return a.real**2 + a.imag**2 if jnp.iscomplexobj(a) else a * a
