"""``F Fᴴ + shift·I``, through the QR factorization ``[F; √shift·I] = [Q₁; Q₂] S``.

Its inverse is ``(I − Q₁Q₁ᴴ) / shift``. Woodbury's formula would square the condition number of F.
For a square F that difference would cancel, with no small eigenvalue to excuse it. The matrix is
then taken as the Gram matrix of ``[Fᴴ; √shift·I]``.
"""

import jax.numpy as jnp
from jax import Array

from ..arithmetic.products import adjoint, dot, inner
from ..arithmetic.scaling import largest_entry, over_real, scale_for, times_real
from ..qr.bases import left_inverse, pivoted_basis


def solve(f: Array, b: Array, shift: Array) -> Array:
    if f.shape[0] == f.shape[1]:
        scale = scale_for(largest_entry(both := _above_shift(adjoint(f), shift)))
        inverse = times_real(left_inverse(times_real(both, scale))[0], scale)
        return dot(inverse, inner(inverse, b))
    q = pivoted_basis(_above_shift(f, shift))[0][: len(f)]
    return over_real(b - dot(q, inner(q, b)), shift)


def logdet(f: Array, shift: Array) -> Array:
    diagonal = abs(jnp.diagonal(pivoted_basis(_above_shift(f, shift))[1]))
    return 2 * jnp.sum(jnp.log(diagonal)) + (len(f) - len(diagonal)) * jnp.log(shift)


def _above_shift(f: Array, shift: Array) -> Array:
    return jnp.concatenate([f, times_real(jnp.eye(f.shape[1], dtype=f.dtype), jnp.sqrt(shift))])
