"""``F Fᴴ + shift·I``, through the QR factorization ``[F; √shift·I] = [Q₁; Q₂] S``.

Its inverse is ``(I − Q₁Q₁ᴴ) / shift``. Woodbury's formula would square the condition number of F.
"""

import jax.numpy as jnp
from jax import Array

from ..basic.products import dot, inner
from ..basic.scaling import over_real, times_real
from ..qr.factorizations import pivoted_basis


def solve(f: Array, b: Array, shift: Array) -> Array:
    q = _factors(f, shift)[0][: len(f)]
    return over_real(b - dot(q, inner(q, b)), shift)


def logdet(f: Array, shift: Array) -> Array:
    diagonal = abs(jnp.diagonal(_factors(f, shift)[1]))
    return 2 * jnp.sum(jnp.log(diagonal / jnp.sqrt(shift))) + len(f) * jnp.log(shift)


def _factors(f: Array, shift: Array) -> tuple[Array, Array]:
    below = times_real(jnp.eye(f.shape[1], dtype=f.dtype), jnp.sqrt(shift))
    return pivoted_basis(jnp.concatenate([f, below]))
