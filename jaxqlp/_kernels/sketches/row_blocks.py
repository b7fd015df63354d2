"""``V = orth(AΩ)`` and ``B = VᴴA`` from one pass over the rows of an array.

Each block of rows takes a `basis_step`. A backward sweep then turns the stored ``Wb`` into ``V``.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..arithmetic.products import adjoint, dot, inner
from ..arithmetic.scaling import rescue_scale, times_real
from ..matrices.operators import first_sketch, left_product, right_product
from ..qr.bases import tall_qr
from ..tracing.control import any_lane, constant_like
from ..tracing.platforms import likely_platform
from ..tracing.sharding import by_device
from .basis_step import extended_basis

BLOCK_BYTES = 2**22  # a block should still be in cache for its second product
ROWS_PER_COLUMN = 16  # a block's fixed costs are those of about l rows
MAX_BLOCKS = 32  # each block adds a rounding error to all before it
Arrays = tuple[Array, ...]


class Projection(NamedTuple):
    """``scale·AΩ = V S`` with pivots ``order``, and ``B = scale·VᴴA``."""

    v: Array
    s: Array
    order: Array
    b: Array
    scale: Array


def project_in_one_pass(a: Array, omega: Array, precision: lax.Precision) -> Projection:
    """Without derivatives. Only entries near an end of the dtype's range take a second pass."""
    a = lax.stop_gradient(a)
    (m, n), l = a.shape, omega.shape[1]
    if likely_platform() == "gpu":  # There each block's QR takes longer than reading all again.
        y, scale = first_sketch(a, omega, precision)
        v, s, order = tall_qr(y, in_range=True)
        b = left_product(times_real(adjoint(v), scale), a, precision)
        return Projection(v, s, order, b, scale)

    def attempt(carry: tuple[Projection, Array, Array]) -> tuple[Projection, Array, Array]:
        before, first, _ = carry
        found = _pass(a, omega, before.scale, precision)
        scale = jnp.where(first, rescue_scale(found.s), found.scale)
        return found._replace(scale=scale), first & False, first & any_lane(scale != 1)

    like = constant_like(a, ()) + constant_like(omega, ())
    v, s, b = (constant_like(like, shape) for shape in ((m, l), (l, l), (l, n)))
    order, yes = constant_like(like, (l,), 0, jnp.int32), constant_like(like, (), True, bool)
    start: Any = (Projection(v, s, order, b, constant_like(like.real, (), 1)), True, any_lane(yes))
    return lax.while_loop(lambda carry: carry[-1], attempt, start)[0]


def _pass(a: Array, omega: Array, scale: Array, precision: lax.Precision) -> Projection:
    parts = by_device(a)
    groups, m, n = parts.shape
    l, omega = omega.shape[1], omega * scale.astype(a.dtype)
    least = max(BLOCK_BYTES // (n * a.dtype.itemsize), ROWS_PER_COLUMN * l)
    count = min(max(m // least, 1), MAX_BLOCKS)
    size = -(-m // count)
    firsts = jnp.arange(0, m, size, dtype=jnp.int32)  # the last block is moved back to fit
    group, row = jnp.indices((groups, size + l), jnp.int32)

    def absorb(carry: Arrays, first: Array) -> tuple[Arrays, Arrays]:
        s, b = carry
        block = lax.dynamic_slice_in_dim(parts, first, size, axis=1)
        y = right_product(block.reshape(-1, n), omega, precision).reshape(groups, size, l)
        # S joins the first group's rows.
        in_use = jnp.where(row < size, row >= first + size - m, (group == 0) & (first > 0))
        step = extended_basis(s, b, y, block, in_use, scale, precision, in_range=True)
        return (step.s, step.b), (step.wa, step.wb)

    def expand(carry: Arrays, step: Arrays) -> tuple[Arrays, None]:
        (v, rotation), (first, wa, wb) = carry, step
        rows = dot(wb.reshape(-1, l), rotation).reshape(wb.shape)
        return (lax.dynamic_update_slice_in_dim(v, rows, first, axis=1), dot(wa, rotation)), None

    empty: Arrays = constant_like(a, (l, l)), constant_like(a, (groups, l, n))
    (s, b), (wa, wb) = lax.scan(absorb, empty, firsts)
    rotation, s, order = tall_qr(s, in_range=True)  # The steps keep no order.
    start: Arrays = constant_like(a, (groups, m, l)), rotation
    (v, _), _ = lax.scan(expand, start, (firsts, wa, wb), reverse=True)
    # The groups' shares of B cross between devices only here.
    return Projection(v.reshape(-1, l), s, order, inner(rotation, jnp.sum(b, axis=0)), scale)
