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

from ..arithmetic.products import HIGHEST, adjoint, dot, gram_of
from ..arithmetic.random import noise
from ..arithmetic.scaling import largest_entry, scale_for, times_real
from ..matrices.operators import Matrix, left_product, right_product
from ..qr.bases import tall_qr
from ..qr.plans import Kind
from ..tracing.control import constant_like
from .basis_step import Step, block_basis, extended_basis
from .sketching import usable_guess

ITERATIONS = 5  # for Z. An SVD gains little on them, and its threads stall XLA's next products.


class Condensed(NamedTuple):
    q: Array
    c: Array  # qᴴ X
    omega: Array  # [Ω Z], with which to join c to other rows
    guide: Array  # 2l rows that can stand in for B' in the choice of the next Z


def condensed(
    x: Matrix, y: Array, b: Array, fixed: Array, count: Array | None, followed: int
) -> Condensed:
    """For the first ``count`` rows of ``x``. ``y`` is ``x @ fixed`` and more columns to span.

    Z has ``followed`` columns, and none if ``fixed`` spans everything.
    """
    rows = None if count is None else jnp.maximum(count, y.shape[1] + followed)
    q, _ = block_basis(lax.stop_gradient(y), rows)
    c = left_product(adjoint(q), x, HIGHEST)
    if not followed:
        return Condensed(q, c, fixed, b)
    leading, omega = following(jnp.vstack([b, c]), fixed, followed)
    more = right_product(x, omega[:, -followed:], HIGHEST)
    q2, _ = block_basis(lax.stop_gradient(more), rows, known=q)
    c2 = left_product(adjoint(q2), x, HIGHEST)
    return Condensed(jnp.hstack([q, q2]), jnp.vstack([c, c2]), omega, jnp.vstack([leading, c2]))


def following(stack: Array, fixed: Array, l: int) -> tuple[Array, Array]:
    """The leading l rows of ``stack`` turned to about its singular vectors, and ``[Ω Z]``."""
    if not l:
        return stack[:0], fixed
    stack = lax.stop_gradient(stack)
    gram = gram_of(adjoint(times_real(stack, scale_for(largest_entry(stack)))))
    # Noise lets the iteration find rows that are orthogonal to the first l.
    start = jnp.eye(len(stack), l, dtype=stack.dtype) + constant_like(gram, ())
    start += noise(jnp.uint32(0), start) * (0.3 / len(stack) ** 0.5)
    w = lax.fori_loop(0, ITERATIONS, lambda _, w: tall_qr(dot(gram, w), Kind.SPAN).v, start)
    leading = dot(adjoint(w), stack)
    return leading, jnp.hstack([fixed, usable_guess(adjoint(leading))])


def joined(
    b: Array, c: Array, omega: Array, carried: tuple[Array, Array], in_use: Array | None
) -> Step:
    """The step from ``b`` and ``c`` to ``B'``. ``carried`` are more columns for ``W`` to span."""
    s, y = (
        lax.stop_gradient(jnp.hstack([dot(rows, omega), more]))
        for rows, more in zip((b, c), carried, strict=True)
    )
    return extended_basis(s, b[None], y[None], c[None], in_use)
