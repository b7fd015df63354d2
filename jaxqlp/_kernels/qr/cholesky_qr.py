"""Pivoted QR of a tall matrix of any rank, from products alone. In outline:

    while yᴴ y is not near the identity:
        r = pivoted_cholesky(yᴴ y);  y = y r⁻¹;  s = r s
    one more such round, to first order

Only Gram matrices cross between devices, and no LAPACK call stalls XLA's threads. Three guards
make it backward stable:

- A column that is too dependent for this round is only cleared of the others. The next round
  scales what is left of it up.
- From the third round on, noise below rounding gives ``y`` full rank.
- Multiplying by ``r⁻¹`` is as accurate as solving if ``r`` is graded, and pivoting nearly always
  makes it so. Where it does not, the product is refined.

Most programs hold several copies of this, so each of its operations adds to their compiling.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..arithmetic.indexing import first_argmax, heights, slice_at, with_part
from ..arithmetic.products import abs2, adjoint, conjugate, dot, gram_of, inner
from ..arithmetic.random import noise
from ..arithmetic.reductions import maxima, sum_of
from ..arithmetic.scaling import largest_entry, scale_for, times_real
from ..tracing.control import any_lane, constant_like, known_like, updated_if

MAX_ROUNDS = 16  # 1 or 2 are usual, and exactly singular input takes about 5
TRUSTED = 32  # a pivot is used if it is this many times its own rounding error
RESIDUAL = 2  # in eps of each column of r⁻¹ r, usually below 1: beyond it the product is refined


class TallQR(NamedTuple):
    """``y = v @ s``, where ``s[:, order]`` is upper triangular up to rounding."""

    v: Array
    s: Array
    order: Array


class _Round(NamedTuple):
    number: Array
    qr: TallQR  # of y with its columns scaled
    gram: Array  # of qr.v
    goes_on: Array  # in any lane


def cholesky_qr(
    y: Array,
    confine: Callable[[Array], Array] = lambda v: v,
    *,
    partial: bool = False,
    in_range: bool = False,
) -> TallQR:
    """Factor ``y``. The result is NaN if ``y`` is not finite.

    Args:
        confine: An orthogonal projection that ``y`` has been through, such as onto the complement
            of an earlier basis. Each round applies it again, so that ``v`` stays in its range.
        partial: Whether ``confine`` also makes the last columns zero, as they then stay. The
            others need room in that range, since those that vanish become noise.
        in_range: Whether the squares of ``y`` are known not to overflow, which saves scaling it.
    """
    l, real = y.shape[1], jnp.finfo(y.dtype)
    near, sizes = 4 * real.eps, None

    def run_round(c: _Round) -> _Round:
        r, z, s, order, residual = _factored(c.gram, c.qr.s, c.qr.order, sizes)

        def with_care(v: Array) -> Array:
            v += dot(c.qr.v - dot(v, r), adjoint(z))
            fresh = noise(c.number.astype(jnp.uint32) << 24, v)
            return v + fresh * float(real.eps / 2 / len(v) ** 0.5)

        needs_care = (residual > l * (RESIDUAL * real.eps) ** 2) | (c.number > 1)
        v = confine(updated_if(needs_care, with_care, dot(c.qr.v, adjoint(z))))
        gram, number = gram_of(v), c.number + 1
        goes_on = any_lane(_distance(gram, partial) > near) & (number < MAX_ROUNDS)  # not for NaN
        return _Round(number, TallQR(v, s, order), gram, goes_on)

    if not in_range:
        scale = scale_for(largest_entry(y, axis=0))[None, :]
        y, sizes = times_real(y, scale), 1 / scale
    identity = jnp.eye(l, dtype=y.dtype) + constant_like(y, ())
    start = TallQR(y, identity, known_like(y, np.arange(l, dtype=np.int32)))
    first = _Round(jnp.int32(0), start, gram_of(y), any_lane(constant_like(y, (), True, bool)))
    rounds, (v, s, order), gram, _ = lax.while_loop(lambda c: c.goes_on, run_round, first)
    inverse, s = _last_round(gram, s, rounds < MAX_ROUNDS, partial)
    return TallQR(dot(v, inverse), s if sizes is None else times_real(s, sizes), order)


# The next three functions see only l×l matrices. So jit traces them once for all heights, and XLA
# compiles their kernels once.


@jax.jit
def _factored(gram: Array, s: Array, order: Array, sizes: Array | None) -> tuple[Array, ...]:
    """A round's ``r``, ``z = r⁻ᴴ``, the next ``s`` and ``order``, and ``‖zᴴ r − I‖²``."""
    l, real = len(gram), jnp.finfo(gram.dtype)
    rounding = TRUSTED * real.eps
    # A column too short to square is scaled up by the root of this, and in three rounds its row of
    # s is zero.
    floor = real.tiny / real.eps
    # A row's largest entry is its pivot, so later rounds keep the order of earlier ones.
    diagonal = jnp.where(heights(gram.shape) == 0, gram.real, 0)
    weight, squares = maxima(abs(s) if sizes is None else abs(s) * sizes, diagonal, axis=1)

    def step(j: Array, c: tuple[Array, ...]) -> tuple[Array, ...]:
        r, z, left, found = c  # `left` is what remains of each column's square, or −1 once taken
        shrunk = jnp.sqrt(jnp.maximum(left / rounding, squares))
        p = first_argmax(jnp.where(left < 0, -1, weight * shrunk))
        is_pivot, column = lax.iota(jnp.int32, l) == p, conjugate(slice_at(r, p, axis=1))
        cleared, own = dot(column, z), slice_at(squares, p)
        trusted = slice_at(left, p) > rounding * (own + sum_of(abs2(cleared) * squares)) + floor
        square = jnp.where(trusted, slice_at(left, p), own + floor)
        # An untrusted column takes nothing out of the others.
        r_row = jnp.where(trusted & (left >= 0), slice_at(gram, p) - dot(column, r), 0)
        r_row = jnp.where(is_pivot, square.astype(r.dtype), r_row)
        z_row = jnp.where(is_pivot, 1, -cleared)
        r_row, z_row = (times_real(x, lax.rsqrt(square)) for x in (r_row, z_row))
        left = jnp.where((left < 0) | is_pivot, -1, jnp.maximum(left - abs2(r_row), 0))
        found = with_part(found, j, slice_at(order, p))
        return with_part(r, j, r_row), with_part(z, j, z_row), left, found

    start = jnp.zeros_like(gram), jnp.zeros_like(gram), squares, order
    r, z, _, order = lax.fori_loop(np.int32(0), np.int32(l), step, start)
    return r, z, dot(r, s), order, _distance(inner(z, r), False)


@functools.partial(jax.jit, static_argnums=1)
def _distance(gram: Array, partial: bool) -> Array:
    return sum_of(abs2(_excess(gram, partial)))


@functools.partial(jax.jit, static_argnums=3)
def _last_round(gram: Array, s: Array, converged: Array, partial: bool) -> tuple[Array, Array]:
    """``r⁻¹`` and ``r s``. To first order, I + E has the Cholesky factor I + half."""
    height, excess = heights(gram.shape), _excess(gram, partial)
    on_diagonal = (1 - excess.real / 2).astype(gram.dtype)
    inverse = jnp.where(height > 0, -excess, jnp.where(height == 0, on_diagonal, 0))
    inverse = jnp.where(converged, inverse, np.nan)
    return inverse, dot(inner(inverse, gram), s)


def _excess(gram: Array, partial: bool) -> Array:
    """The Gram matrix less what it should be."""
    diagonal = heights(gram.shape) == 0
    return jnp.where(diagonal & (gram != 0) if partial else diagonal, gram - 1, gram)
