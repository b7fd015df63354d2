"""Algorithm 4's step with a test matrix that follows the data.

``B`` holds 2l rows that stand for all rows so far. For a new block ``X``:

    Q₁ = orth(X Ω)                      Ω: the l fixed Gaussian columns of Algorithm 4
    Z  = the leading l right singular vectors of [B; Q₁ᴴX]
    Q₂ = orth(X Z), orthogonal to Q₁
    C  = [Q₁ Q₂]ᴴ X                     2l rows that stand for X
    B' = Wᴴ [B; C]                      W = orth([B; C] [Ω Z]), by `basis_step`

Z keeps what is large now. Ω keeps what only adds up over many blocks, which Z would never see.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .basis_step import Step, block_basis, extended_basis
from .direct import exact_triplets
from .operators import Matrix, left_product, right_product
from .products import HIGHEST, adjoint, dot


class Condensed(NamedTuple):
    """``c = qᴴ X``, and the test matrix ``[Ω Z]`` with which to join it to other rows."""

    q: Array
    c: Array
    omega: Array


def condensed(
    x: Matrix, y: Array, b: Array, fixed: Array, followed: int, count: Array
) -> Condensed:
    """For the first ``count`` rows of ``x``. ``y`` is ``x @ fixed`` and more columns to span."""
    total = y.shape[1] + followed
    q, _ = block_basis(lax.stop_gradient(y), count, total)
    c = left_product(adjoint(q), x, HIGHEST)
    if not followed:
        return Condensed(q, c, fixed)
    omega = following(b, c, fixed, followed)
    more = right_product(x, omega[:, -followed:], HIGHEST)
    q2, _ = block_basis(lax.stop_gradient(more), count, total, known=q)
    return Condensed(
        jnp.hstack([q, q2]), jnp.vstack([c, left_product(adjoint(q2), x, HIGHEST)]), omega
    )


def following(b: Array, c: Array, fixed: Array, followed: int) -> Array:
    """``[Ω Z]``."""
    if not followed:
        return fixed
    stack = lax.stop_gradient(jnp.vstack([b, c]))
    return jnp.hstack([fixed, exact_triplets(adjoint(stack), followed).u])


def joined(b: Array, c: Array, omega: Array, carried: tuple[Array, Array], in_use: Array) -> Step:
    """The step from ``b`` and ``c`` to ``B'``. ``carried`` are more columns for ``W`` to span."""
    s, y = (
        lax.stop_gradient(jnp.hstack([dot(rows, omega), more]))
        for rows, more in zip((b, c), carried, strict=True)
    )
    return extended_basis(s, b[None], y[None], c[None], in_use[None])
