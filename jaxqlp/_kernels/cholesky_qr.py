"""An orthonormal basis for a tall matrix of any rank, from products alone. In outline:

    while y is not orthonormal:
        r = cholesky(yᴴ y);  y = y r⁻¹;  s = r s

Only Gram matrices cross between devices, and no LAPACK call stalls XLA's threads. Three guards
make it backward stable:

- A column that is too dependent for this round is only cleared of the others. The next round
  scales what is left of it up.
- A column that has shrunk below rounding is replaced by noise, with a zero row in ``s``.
- Multiplying by ``r⁻¹`` is as accurate as solving if ``r`` is graded, and pivoting nearly always
  makes it so. Where it does not (Kahan's matrix), the product gets one step of refinement.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .control import any_lane, filled, when
from .indexing import best, pick, put
from .products import abs2, adjoint, dot, gram_of
from .random import Use, bits, uniform
from .scaling import is_safe, magnitude, scale_for, times

MAX_ROUNDS = 16  # 2 or 3 are usual, and exactly singular input takes about 5
TRUSTED = 32  # a pivot is used if it is this many times its own rounding error
GROWTH = 48  # the residual, in eps, beyond which the product is refined


class _Round(NamedTuple):
    number: Array
    y: Array
    s: Array
    shrunk: Array  # (l,) the factor by which each column has shrunk since it was last usable
    done: Array


def cholesky_qr(y: Array, rows: Array | None = None) -> tuple[Array, Array]:
    """``y = v @ s`` with orthonormal ``v``; ``s`` is square, its rows roughly largest first.

    ``v`` is zero outside the mask ``rows``, as ``y`` must be. Both are NaN if ``y`` is not finite.
    """
    m, l = y.shape
    eps = float(jnp.finfo(y.dtype).eps)
    identity = jnp.eye(l, dtype=y.dtype) + filled(y, ())
    size = magnitude(y, axis=0)
    scale, finite = scale_for(size), jnp.all(jnp.isfinite(size))

    def run_round(c: _Round) -> _Round:
        gram = gram_of(c.y)
        length = jnp.sqrt(jnp.diagonal(gram).real)
        dead = c.shrunk * length < eps / 16
        unit = jnp.where(dead, 0, 1 / length)
        s = times(c.s, jnp.where(dead, 0, length)[:, None])
        gram = times(gram, unit[:, None] * unit[None, :])
        near = jnp.sum(abs2(gram - identity), axis=1) < eps
        r, z, order, used = lax.cond(any_lane(~near & finite), _cholesky, _first_order, gram, s)
        s = dot(r, s)
        inverse = times(adjoint(z), unit[:, None])
        v = dot(c.y, inverse)

        weight = jnp.sum(abs2(z), axis=1)
        unstable = dot(weight, abs2(s)) > GROWTH**2 * jnp.sum(abs2(s), axis=0)
        v = when(unstable, lambda v: v + dot(times(c.y, unit[None, :]) - dot(v, r), adjoint(z)), v)
        dead = dead[order]
        v = when(dead, lambda v: jnp.where(dead[None, :], noise(c.number), v), v)
        shrunk = jnp.where(used | dead, 1, (c.shrunk * length)[order])
        # Σ 1/λ − l is small only if the Gram matrix was near the identity, and then v is final.
        done = jnp.all(used) & (jnp.sum(weight) < l + 2)
        return _Round(c.number + 1, v, s, shrunk, done | ~finite)

    def noise(number: Array) -> Array:
        seed = jnp.full(2, number, jnp.uint32)
        words, _ = bits(seed, Use.FILLER, jnp.arange(l), jnp.arange(m))
        x = uniform(words, size.dtype).T.astype(y.dtype)
        return x if rows is None else jnp.where(rows[:, None], x, 0)

    # Columns count as scaled to length 1, but only those whose squares are unsafe really are.
    now = jnp.where(is_safe(size * size), 1, scale)
    y = when(now != 1, lambda y: times(y, now[None, :]), y)
    later = scale / now
    start = _Round(jnp.int32(0), y, times(identity, later[None, :]), later, jnp.zeros_like(finite))
    end = lax.while_loop(lambda c: (c.number < MAX_ROUNDS) & any_lane(~c.done), run_round, start)
    poison = jnp.where(finite & end.done, jnp.ones_like(scale), jnp.nan)
    v = when(jnp.isnan(poison), lambda v: times(v, poison[None, :]), end.y)
    return v, times(end.s, (poison / scale)[None, :])


def _cholesky(gram: Array, s: Array) -> tuple[Array, Array, Array, Array]:
    """Pivoted Cholesky with its inverse: ``r``, ``z = r⁻ᴴ``, the order, and which pivots served.

    Both are triangular after the permutation. The pivot is the column that adds most to ``y s``.
    """
    l = len(gram)
    index = jnp.arange(2 * l, dtype=jnp.int32)
    both = jnp.concatenate([gram, jnp.eye(l, dtype=gram.dtype)], axis=1)
    priority = jnp.sum(abs2(s), axis=1)
    noise = TRUSTED * jnp.finfo(gram.dtype).eps

    def step(j: Array, c: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rz, left, marks = c  # `left` is each column's remaining weight, or −1 once it is taken
        p = best(left)
        row = pick(both, p) - dot(jnp.conj(pick(rz, p, axis=1)), rz)
        pivot = pick(row, p).real
        good = pivot > noise * jnp.sum(abs2(row[l:]))
        unused = jnp.where(index < l, (index == p).astype(row.dtype), row)
        row = jnp.where(jnp.pad(left < 0, (0, l)), 0, times(row, lax.rsqrt(pivot)))
        row = jnp.where(good, row, unused)
        rest = jnp.maximum(left - priority * abs2(row[:l]), 0)
        left = jnp.where((left < 0) | (index[:l] == p), -1, rest)
        return put(rz, j, row), left, put(marks, j, jnp.where(good, p, ~p))

    start = (jnp.zeros_like(both), priority, filled(gram, (l,), 0, jnp.int32))
    rz, _, marks = lax.fori_loop(0, l, step, start)
    return rz[:, :l], rz[:, l:], jnp.where(marks < 0, ~marks, marks), marks >= 0


def _first_order(gram: Array, s: Array) -> tuple[Array, Array, Array, Array]:
    """`_cholesky` without its loop, for a Gram matrix within √eps of the identity."""
    l = len(gram)
    identity, above = jnp.eye(l, dtype=gram.dtype), jnp.triu(gram, 1)
    order = jnp.arange(l, dtype=jnp.int32) + filled(gram, (), 0, jnp.int32)
    return identity + above, identity - adjoint(above), order, filled(gram, (l,), True, bool)
