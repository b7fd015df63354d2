"""Householder QR with column pivoting. The readable algorithm is

    for j in range(steps):
        p = the column whose part a[j:, p] is longest      # stop if it is below the limit
        swap columns j and p;  a = H @ a                   # H reflects a[j:, j] onto e_j

Here, as in LAPACK's ``laqps``, a step only reads the matrix, for one row of R, and downdates the
column norms. The reflections of a block are held as ``I − U Vᴴ`` and applied at its end. Columns
never move: ``place`` records where the swaps would have put them.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .control import any_lane, filled, when
from .products import abs2, dot
from .scaling import largest, scale_for, times

BLOCK = 32
# A downdated square has an error of eps times its starting value. The block ends, and the norms
# are recomputed, once the best is this far below the largest start. LAPACK waits for √eps, but
# its near ties then come out in the wrong order by more than rounding, and ours must not.
STALE = 2.0**-9
# Shapes are static, so the working window shrinks in stages, each compiled apart. A window with
# fewer entries than this is finished in one.
SMALL_WINDOW = 600**2


class _Sweep(NamedTuple):
    j: Array  # steps taken
    limit: Array  # a pivot must be longer than this; Inf once one was not
    place: Array  # (n,) the position of each column
    r: Array  # (steps, n) rows of R, unpermuted, before the phases are taken out
    diagonal: Array  # (steps,) with phases


class _Reflectors(NamedTuple):
    u: Array  # (steps + block, m), one vector a row
    v: Array
    start: Array  # (steps,) the first step of each step's block


def householder_qr(a: Array, steps: int, rtol: Array) -> tuple[Array, Array, Array]:
    """``a[:, perm] ≈ q @ r`` after ``steps`` steps, or when a pivot is ``rtol`` of the first."""
    info = jnp.finfo(a.dtype)
    size = largest(a)
    # Scaled high, so that the squares of much smaller columns do not vanish.
    scale = scale_for(size, info.maxexp // 2 - 18)
    floor = filled(a, (), (info.tiny / info.eps) ** 0.5, size.dtype)
    limit = jnp.where(jnp.isfinite(size), floor, jnp.inf)
    q, r, diagonal, perm = _stages(times(a, scale), steps, limit, rtol.astype(size.dtype))

    phase = _phase(diagonal)
    length = lax.cummin(abs(diagonal))  # ties can be out of order by rounding
    row, column = jnp.indices(r.shape)
    r = jnp.where(row < column, r * jnp.conj(phase)[:, None], 0)
    r = jnp.where(row == column, length[:, None].astype(r.dtype), r)
    poison = jnp.where(jnp.isfinite(size), jnp.ones_like(size), jnp.nan)
    return times(q * phase[None, :], poison), times(r, poison / scale), perm


def _phase(x: Array) -> Array:
    if not jnp.iscomplexobj(x):
        return jnp.where(x < 0, -1, jnp.ones_like(x))
    return jnp.where(abs(x) > 0, times(x, 1 / abs(x)), 1)


def _stages(a: Array, steps: int, limit: Array, rtol: Array) -> tuple[Array, Array, Array, Array]:
    m, n = a.shape
    now = -(-min(m, n) // (4 * BLOCK)) * BLOCK
    if min(m, n) ** 2 <= SMALL_WINDOW or steps < 2 * now:
        now = steps
    a, sweep, reflectors = _sweep(a, now, limit, rtol, keep_rest=now < steps)
    perm = jnp.zeros_like(sweep.place).at[sweep.place].set(jnp.arange(n, dtype=jnp.int32))
    q, r, diagonal = jnp.eye(m, steps, dtype=a.dtype) + filled(a, ()), sweep.r, sweep.diagonal
    if now < steps:
        q2, r2, diagonal2, perm2 = _stages(a[now:, perm[now:]], steps - now, sweep.limit, 0 * rtol)
        perm = perm.at[now:].set(perm[now:][perm2])
        q = q.at[now:, now:].set(q2)
        r = jnp.concatenate([r[:, perm], jnp.pad(r2, ((0, 0), (now, 0)))])
        diagonal = jnp.concatenate([diagonal, diagonal2])
    else:
        r = r[:, perm]
    return _reflect(reflectors, sweep.j, q), r, diagonal, perm


def _sweep(
    a: Array, steps: int, limit: Array, rtol: Array, *, keep_rest: bool
) -> tuple[Array, _Sweep, _Reflectors]:
    m, n = a.shape
    block = min(BLOCK, steps)
    rows, columns = jnp.arange(m, dtype=jnp.int32), jnp.arange(n, dtype=jnp.int32)

    def unfinished(s: _Sweep) -> Array:
        return (s.j < steps) & any_lane(s.limit < jnp.inf)

    def run_block(carry: tuple[Array, _Sweep, _Reflectors]) -> tuple[Array, _Sweep, _Reflectors]:
        a, s, kept = carry
        first = s.j
        exact = jnp.sum(jnp.where(rows[:, None] >= first, abs2(a), 0), axis=0)

        def step(
            c: tuple[_Sweep, Array, Array, Array, Array],
        ) -> tuple[_Sweep, Array, Array, Array, Array]:
            s, u, v, norms, _ = c
            j = s.j
            p = lax.argmax(jnp.where(s.place >= j, norms, -jnp.inf), 0, jnp.int32)
            x = a.at[:, p].get(mode="promise_in_bounds")
            x = jnp.where(rows >= j, x - dot(dot(jnp.conj(u), x), v), 0)
            length = jnp.sqrt(jnp.sum(abs2(x)))
            limit = jnp.where(j == 0, jnp.maximum(s.limit, rtol * length), s.limit)
            live = length > limit

            pivot = times(_phase(x[j]), -length)
            x = jnp.where(rows == j, x - pivot, x)
            x = jnp.where(live, times(x, lax.rsqrt(length * abs(x[j]))), 0)
            u = u.at[j - first].set(x - dot(dot(jnp.conj(v), x), u))
            v = v.at[j - first].set(x)
            q = (rows == j).astype(a.dtype) - dot(jnp.conj(v[:, j]), u)
            row = dot(jnp.where(live, jnp.conj(q), 0), a)

            swapped = jnp.where(columns == p, j, jnp.where(s.place == j, s.place[p], s.place))
            place, norms = jnp.where(live, swapped, s.place), norms - abs2(row)
            best = jnp.max(jnp.where(place > j, norms, 0))
            stale = live & (best < STALE * jnp.max(jnp.where(place > j, exact, 0)))
            limit = jnp.where(live, limit, jnp.inf)
            diagonal = s.diagonal.at[j].set(jnp.where(live, pivot, 0))
            s = _Sweep(j + 1, limit, place, s.r.at[j].set(row), diagonal)
            return s, u, v, norms, unfinished(s) & (s.j < first + block) & ~any_lane(stale)

        empty = filled(a, (block, m))
        s, u, v, _, _ = lax.while_loop(
            lambda c: c[4], step, (s, empty, empty, exact, unfinished(s))
        )
        a = when(keep_rest | unfinished(s), lambda a: a - dot(v.T, dot(jnp.conj(u), a)), a)
        return (
            a,
            s,
            _Reflectors(
                lax.dynamic_update_slice_in_dim(kept.u, u, first, 0),
                lax.dynamic_update_slice_in_dim(kept.v, v, first, 0),
                jnp.where(jnp.arange(steps) >= first, first, kept.start),
            ),
        )

    place = columns + filled(a, (), 0, jnp.int32)
    sweep = _Sweep(jnp.int32(0), limit, place, filled(a, (steps, n)), filled(a, (steps,)))
    store = filled(a, (steps + block, m))
    kept = _Reflectors(store, store, jnp.zeros(steps, jnp.int32))
    return lax.while_loop(lambda c: unfinished(c[1]), run_block, (a, sweep, kept))


def _reflect(kept: _Reflectors, taken: Array, q: Array) -> Array:
    """``H₁ ⋯ H_taken @ q``, last block first."""
    block = len(kept.u) - len(kept.start)

    def apply(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        end, q = carry
        first = kept.start[end - 1]
        u, v = (lax.dynamic_slice_in_dim(x, first, block) for x in (kept.u, kept.v))
        v = jnp.where(jnp.arange(block, dtype=jnp.int32)[:, None] < end - first, v, 0)
        return first, q - dot(u.T, dot(jnp.conj(v), q))

    return lax.while_loop(lambda c: c[0] > 0, apply, (taken, q))[1]
