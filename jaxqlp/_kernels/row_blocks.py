"""``V = orth(AΩ)`` and ``B = VᴴA`` from one pass over the rows of ``A``.

Each block extends the basis: ``[AᵢΩ; S] = [Wb; Wa] S'`` and ``B' = WaᴴB + WbᴴAᵢ``. A backward
sweep then turns the stored ``Wb`` into ``V``. Nothing is inverted, so any rank is safe.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from .cholesky_qr import cholesky_qr
from .control import any_lane, filled
from .operators import left_product, right_product
from .products import adjoint, dot
from .scaling import rescue_scale
from .sharding import by_device

BLOCK_BYTES = 2**22  # a block should still be in cache for its second product
ROWS_PER_COLUMN = 16  # a block's fixed costs are those of about l rows
MAX_BLOCKS = 32  # each block adds a rounding error to all before it


def project_in_one_pass(
    a: Array, omega: Array, precision: lax.Precision
) -> tuple[Array, Array, Array, Array]:
    """``V, S, B, scale`` with ``scale·AΩ = V S`` and ``B = scale·VᴴA``, without derivatives.

    The pass is repeated, rescaled, only if the entries are near an end of the dtype's range.
    """
    a = lax.stop_gradient(a)
    (m, n), l = a.shape, omega.shape[1]

    def attempt(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        *_, scale, tries, _ = carry
        v, s, b = _pass(a, omega, scale, precision)
        scale = jnp.where(tries == 0, rescue_scale(s), scale)
        return v, s, b, scale, tries + 1, (tries == 0) & any_lane(scale != 1)

    like = filled(a, ()) + filled(omega, ())
    empty = (filled(like, shape) for shape in ((m, l), (l, l), (l, n)))
    start = (*empty, filled(like.real, (), 1), jnp.int32(0), any_lane(filled(like, (), True, bool)))
    v, s, b, scale, _, _ = lax.while_loop(lambda carry: carry[-1], attempt, start)
    return v, s, b, scale


def _pass(
    a: Array, omega: Array, scale: Array, precision: lax.Precision
) -> tuple[Array, Array, Array]:
    parts = by_device(a)
    groups, m, n = parts.shape
    l = omega.shape[1]
    scale = scale.astype(a.dtype)
    least = max(BLOCK_BYTES // (n * a.dtype.itemsize), ROWS_PER_COLUMN * l)
    count = min(max(m // least, 1), MAX_BLOCKS)
    size = -(-m // count)
    firsts = jnp.arange(0, m, size, dtype=jnp.int32)  # the last block is moved back to fit
    leader = jnp.arange(groups) == 0  # S joins the first group's rows

    def absorb(
        carry: tuple[Array, Array], first: Array
    ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        s, b = carry
        block = lax.dynamic_slice_in_dim(parts, first, size, axis=1)
        new = jnp.arange(size, dtype=jnp.int32) >= first + size - m
        rows = jnp.block([jnp.tile(new, (groups, 1)), jnp.tile(leader[:, None] & (first > 0), l)])
        y = right_product(block.reshape(-1, n), omega * scale, precision).reshape(groups, size, l)
        # S goes last: a sum that began with its large entries would round each of a run of
        # equal rows the same way.
        y = jnp.concatenate([y, jnp.broadcast_to(s, (groups, l, l))], axis=1)
        w, s = cholesky_qr(jnp.where(rows[..., None], y, 0).reshape(-1, l), rows.ravel())
        w = w.reshape(y.shape)
        wa, wb = jnp.sum(w[:, size:], axis=0), w[:, :size]
        # Each group keeps its own share of B, so that B crosses between devices only once.
        b = jax.vmap(dot, (None, 0))(adjoint(wa), b)
        b += left_product(adjoint(wb) * scale, block, precision)
        return (s, b), (wa, wb)

    def expand(
        carry: tuple[Array, Array], step: tuple[Array, Array, Array]
    ) -> tuple[tuple[Array, Array], None]:
        (v, t), (first, wa, wb) = carry, step
        rows = dot(wb.reshape(-1, l), t).reshape(wb.shape)
        return (lax.dynamic_update_slice_in_dim(v, rows, first, axis=1), dot(wa, t)), None

    (s, b), (wa, wb) = lax.scan(absorb, (filled(a, (l, l)), filled(a, (groups, l, n))), firsts)
    start = (filled(a, (groups, m, l)), jnp.eye(l, dtype=a.dtype) + filled(a, ()))
    (v, _), _ = lax.scan(expand, start, (firsts, wa, wb), reverse=True)
    return v.reshape(-1, l), s, jnp.sum(b, axis=0)
