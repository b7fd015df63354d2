"""Pivoted QR of a tall matrix of any rank, from products alone. In outline:

    while yᴴ y is not near the identity:
        r = pivoted_cholesky(yᴴ y);  y = y r⁻¹;  s = r s
    one more such round, to first order

Only Gram matrices cross between devices, and no LAPACK call stalls XLA's threads. Three guards
make it backward stable:

- A column that is too dependent for this round is only cleared of the others. The next round
  scales what is left of it up (`gram_cholesky`).
- A column that has shrunk below rounding is replaced by noise, with a zero row in ``s``
  (`_factor_gram`).
- Multiplying by ``r⁻¹`` is as accurate as solving if ``r`` is graded, and pivoting nearly always
  makes it so. Where it does not, the product is refined (`_divided`).
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..arithmetic.indexing import diagonal_of, entries_of
from ..arithmetic.products import abs2, adjoint, dot, gram_of
from ..arithmetic.random import noise
from ..arithmetic.reductions import max_of, sum_of
from ..arithmetic.scaling import largest_entry, scale_for, times_real
from ..tracing.control import any_lane, constant_like, updated_if
from .gram_cholesky import gram_cholesky

MAX_ROUNDS = 16  # 1 or 2 are usual, and exactly singular input takes about 4
GROWTH = 32  # the residual, in eps, beyond which the product is refined


class TallQR(NamedTuple):
    """``y = v @ s``, where ``s[:, order]`` is upper triangular up to rounding."""

    v: Array
    s: Array
    order: Array
    inverse: Array  # of s; zero in the columns of v that are noise


class _Round(NamedTuple):
    number: Array
    qr: TallQR  # the columns of its s are relative to those of y
    gram: Array  # of qr.v
    share: Array  # (l,) the largest entry in each row of qr.s
    distance: Array  # of the Gram matrix from the identity, squared


class _Division(NamedTuple):
    """What a round does to ``v``."""

    r: Array  # v ≈ (the new v) r
    inverse: Array
    dead: Array  # the new columns that have vanished
    needs_care: Array


def cholesky_qr(
    y: Array, confine: Callable[[Array], Array] = lambda v: v, *, partial: bool = False
) -> TallQR:
    """Factor ``y``. The result is NaN if ``y`` is not finite.

    Args:
        confine: An orthogonal projection that ``y`` has been through, such as onto the complement
            of an earlier basis. Each round applies it again, so that ``v`` stays in its range.
        partial: Whether ``confine`` also makes the last columns zero, as they then stay. The
            others need room in that range, since those that vanish become noise.
    """
    near = 4 * jnp.finfo(y.dtype).eps

    def unfinished(c: _Round) -> Array:
        return (c.number < MAX_ROUNDS) & any_lane(c.distance > near)  # false for NaN

    def run_round(c: _Round) -> _Round:
        with_gram = c.qr._replace(v=c.gram)
        small, share, division = _factor_gram(with_gram, c.share, norms, c.number == 0)
        v = confine(_divided(c.qr.v, division, c.number))
        gram = gram_of(v)
        distance = sum_of(abs2(_excess(gram, partial)))
        return _Round(c.number + 1, small._replace(v=v), gram, share, distance)

    scale = scale_for(largest_entry(y, axis=0))
    y = times_real(y, scale[None, :])
    gram = gram_of(y)
    start, share, norms = _first_round(gram, scale)
    first = _Round(jnp.int32(0), start._replace(v=y), gram, share, jnp.ones_like(share, shape=()))
    _, qr, gram, _, distance = lax.while_loop(unfinished, run_round, first)
    last = _last_round(qr._replace(v=gram), distance <= near, norms, partial)
    return last._replace(v=dot(qr.v, last.v))


# The next three functions see only l×l matrices, so that jit traces them once for all heights.
# In place of v they take its Gram matrix.


@jax.jit
def _first_round(gram: Array, scale: Array) -> tuple[TallQR, Array, Array]:
    """``y = y · I``, the shares, and the norms of the columns before they were scaled."""
    diagonal = jnp.eye(len(gram), dtype=bool)
    square = diagonal_of(gram).real
    share = jnp.where(square > 0, lax.rsqrt(square), 0)
    s, inverse = (jnp.where(diagonal, x[None, :], 0).astype(gram.dtype) for x in (share, scale))
    order = jnp.arange(len(gram), dtype=jnp.int32) + constant_like(gram, (), 0, jnp.int32)
    return TallQR(gram, s, order, inverse), share, square * share / scale


@jax.jit
def _factor_gram(
    qr: TallQR, share: Array, norms: Array, first: Array
) -> tuple[TallQR, Array, _Division]:
    length = jnp.sqrt(diagonal_of(qr.v).real)
    # Noise has no share in y, and vanishes only by its own length.
    dead = jnp.where(share > 0, share, 1) * length < jnp.finfo(share.dtype).eps / 16
    length = jnp.where(dead, 0, length)
    unit = jnp.where(dead, 0, 1 / length)
    # A row's largest entry is its pivot, so later rounds keep the order of earlier ones.
    weight = max_of(abs(qr.s) * norms[None, :], 1) * length
    gram = times_real(qr.v, unit[:, None] * unit[None, :])
    r, z, order = gram_cholesky(gram, weight, first)
    r, inverse = times_real(r, length[None, :]), times_real(adjoint(z), unit[:, None])
    s, dead = dot(r, qr.s), entries_of(dead, order)
    share = max_of(abs(s), 1)
    growth = sum_of(jnp.where(dead[:, None], jnp.inf, abs2(z) * share[:, None] ** 2))
    following = TallQR(qr.v, s, entries_of(qr.order, order), dot(qr.inverse, inverse))
    return following, share, _Division(r, inverse, dead, growth > GROWTH**2 * len(s) ** 0.5)


@functools.partial(jax.jit, static_argnums=3)
def _last_round(qr: TallQR, converged: Array, norms: Array, partial: bool) -> TallQR:
    """To first order, I + E has the Cholesky factor I + half. Its inverse is returned as ``v``."""
    diagonal, excess = jnp.eye(len(norms), dtype=bool), _excess(qr.v, partial)
    half = jnp.where(diagonal, excess.real.astype(excess.dtype) / 2, jnp.triu(excess))
    half = jnp.where(converged, half, jnp.nan)
    inverse = jnp.where(diagonal, 1 - half, -half)
    s = times_real(2 * qr.s - dot(inverse, qr.s), norms[None, :])
    return TallQR(inverse, s, qr.order, dot(qr.inverse, inverse))


def _excess(gram: Array, partial: bool) -> Array:
    """The Gram matrix less what it should be."""
    diagonal = jnp.eye(len(gram), dtype=bool)
    return jnp.where(diagonal & (gram != 0) if partial else diagonal, gram - 1, gram)


def _divided(y: Array, division: _Division, number: Array) -> Array:
    """``y @ inverse``. Rarely it is refined, and gets noise of this ``number`` in dead columns."""

    def with_care(v: Array) -> Array:
        v += dot(y - dot(v, division.r), division.inverse)
        return jnp.where(division.dead[None, :], noise(number.astype(jnp.uint32) << 24, v), v)

    return updated_if(division.needs_care, with_care, dot(y, division.inverse))
