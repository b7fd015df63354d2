"""QR and triangular solves as loops over blocks of one shape, for a TPU.

There XLA compiles each block of its own QR and solve apart, which for 2000 columns takes minutes.
Here it sees one block. A step updates whole rows, at up to three times the work in products.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .arithmetic.indexing import heights, part_at, with_part
from .arithmetic.products import adjoint, dot, gram_of, inner
from .tracing.control import constant_like


def qr(a: Array, block: int, columns: int) -> tuple[Array, Array]:
    """So many leading ``columns`` of Q, and R with ``min(m, n)`` rows."""
    (m, n), count = a.shape, -(-min(a.shape) // block)
    a = jnp.pad(a, [(0, max(count * block - size, 0)) for size in a.shape])
    row, height = lax.iota(jnp.int32, len(a))[:, None], heights((len(a), block))
    identity = jnp.eye(block, dtype=a.dtype)

    def factor(a: Array, first: Any) -> tuple[Array, tuple[Array, Array]]:
        """The block's reflections are ``I − v t vᴴ``. Its rows are factored at the top."""
        panel = jnp.roll(jnp.where(row >= first, part_at(a, first, 1, block), 0), -first, 0)
        packed, tau = jnp.linalg.qr(panel, "raw")
        v = jnp.where(height < 0, packed.T, (height == 0).astype(a.dtype))
        v = jnp.where(row >= first, jnp.roll(v, first, 0), 0)
        unit = identity + tau[:, None] * jnp.triu(gram_of(v), 1)
        t = lax.linalg.triangular_solve(unit, identity * tau[None, :], left_side=True)
        return a - dot(v, inner(t, inner(v, a))), (v, t)

    def reflect(q: Array, reflections: tuple[Array, Array]) -> tuple[Array, None]:
        v, t = reflections
        return q - dot(v, dot(t, inner(v, q))), None

    r, reflections = lax.scan(factor, a, np.arange(count, dtype=np.int32) * block)
    start = jnp.eye(len(a), columns, dtype=a.dtype) + constant_like(a, ())
    q = lax.scan(reflect, start, reflections, reverse=True)[0] if columns else start
    return q[:m], jnp.triu(r[: min(m, n), :n])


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
