"""QR and triangular solves as loops over blocks of one shape, for a TPU.

There XLA compiles each block of its own QR and solve apart, which for 2000 columns takes minutes.
Here it sees one block. A step updates whole rows, at up to three times the work in products.

XLA's QR also sums unscaled squares, so that a column near 1e-19 gives a reflection that is not
orthogonal. Scaling the matrix cannot prevent that: what is left of equal columns shrinks by an eps
at each step. So the reflections here are our own.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .arithmetic.indexing import heights, part_at, slice_at, with_part
from .arithmetic.products import abs2, adjoint, conjugate, dot, gram_of, inner
from .arithmetic.reductions import sum_of
from .arithmetic.scaling import largest_entry, root_of, scale_for, times_real
from .tracing.control import constant_like


def qr(a: Array, block: int, columns: int) -> tuple[Array, Array]:
    """So many leading ``columns`` of Q, and R with ``min(m, n)`` rows."""
    (m, n), count = a.shape, -(-min(a.shape) // block)
    a = jnp.pad(a, [(0, max(count * block - size, 0)) for size in a.shape])
    identity = jnp.eye(block, dtype=a.dtype)

    def factor(a: Array, first: Any) -> tuple[Array, tuple[Array, Array]]:
        """The block's reflections are ``I − v t vᴴ``."""
        v, tau = _reflections(part_at(a, first, 1, block), first)
        unit = identity + tau[:, None] * jnp.triu(gram_of(v), 1)
        t = lax.linalg.triangular_solve(unit, identity * tau[None, :], left_side=True)
        return a - dot(v, inner(t, inner(v, a))), (v, t)

    def reflect(q: Array, reflections: tuple[Array, Array]) -> tuple[Array, None]:
        v, t = reflections
        return q - dot(v, dot(t, inner(v, q))), None

    r, reflections = lax.scan(factor, a, np.arange(count, dtype=np.int32) * block)
    start = jnp.eye(len(a), columns, dtype=a.dtype) + constant_like(a, ())
    q = lax.scan(reflect, start, reflections, reverse=True)[0] if columns else start
    r, height = r[: min(m, n), :n], heights((min(m, n), n))
    return q[:m], jnp.where(height > 0, r, jnp.where(height == 0, r.real.astype(r.dtype), 0))


def _reflections(panel: Array, first: Any) -> tuple[Array, Array]:
    """LAPACK's ``v`` and ``tau`` for the rows from ``first`` on."""
    row = lax.iota(jnp.int32, len(panel))

    def step(panel: Array, j: Any) -> tuple[Array, tuple[Array, Array]]:
        x = jnp.where(row >= first + j, slice_at(panel, j, axis=1), 0)
        x = times_real(x, scale_for(largest_entry(x)))
        alpha, norm = slice_at(x, first + j), root_of(sum_of(abs2(x)))
        # A column of zeros is reflected as if it were a unit vector.
        alpha, norm = (jnp.where(norm > 0, y, 1) for y in (alpha, norm))
        beta = jnp.where(alpha.real < 0, norm, -norm).astype(x.dtype)
        v, tau = jnp.where(row == first + j, 1, x / (alpha - beta)), (beta - alpha) / beta
        return panel - v[:, None] * (conjugate(tau) * inner(v[:, None], panel)), (v, tau)

    v, tau = lax.scan(step, panel, np.arange(panel.shape[1], dtype=np.int32))[1]
    return v.T, tau


def solve_upper(r: Array, b: Array, block: int, by_adjoint: bool) -> Array:
    """``r⁻¹ b``, or ``r⁻ᴴ b``."""
    n, extra = len(r), -len(r) % block
    r = jnp.pad(jnp.triu(r), (0, extra)) + jnp.diag(np.arange(n + extra) >= n).astype(r.dtype)
    r, b = adjoint(r) if by_adjoint else r, jnp.pad(b, ((0, extra), (0, 0)))

    def solve(x: Array, first: Any) -> tuple[Array, None]:
        rows = part_at(r, first, 0, block)
        square, rest = part_at(rows, first, 1, block), part_at(b, first, 0, block) - dot(rows, x)
        found = lax.linalg.triangular_solve(square, rest, left_side=True, lower=by_adjoint)
        return with_part(x, first, found), None

    firsts = np.arange(0, n, block, dtype=np.int32)
    return lax.scan(solve, jnp.zeros_like(b), firsts, reverse=not by_adjoint)[0][:n]
