"""Householder QR with column pivoting that can stop early. The readable algorithm is

    for j in range(steps):
        p = the column whose part a[j:, p] is longest      # stop if it is below the limit
        swap columns j and p;  a = H @ a                   # H reflects a[j:, j] onto e_j

Here, as in LAPACK's ``laqps``, a step only reads the matrix, for one row of R, and downdates the
column norms. The reflections of a block are held as ``I − U Vᴴ`` and applied at its end. Columns
never move: ``place`` records where the swaps would have put them. Vectors are stored as rows, and
so is the matrix (``at``), because XLA's matrix-vector product is faster that way.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..arithmetic.indexing import (
    columns_of,
    diagonal_of,
    entries_of,
    first_argmax,
    inverse_of,
    slice_at,
    with_part,
)
from ..arithmetic.products import abs2, adjoint, dot
from ..arithmetic.scaling import Scaled, phase_of, times_real
from ..tracing.control import any_lane, constant_like, updated_if
from .plans import Window
from .triangular import tidy_triangle

# A downdated square has an error of eps times its starting value. The block ends, and the norms
# are recomputed, once the next pivot's has fallen this far. LAPACK waits for √eps, but its near
# ties then come out in the wrong order by more than rounding, and ours must not.
STALE = 2.0**-9
RUN = 16  # the most steps on one shortlist


class _Sweep(NamedTuple):
    j: Array  # steps taken
    live: Array  # whether every pivot so far was above the limit
    limit: Array
    place: Array  # (n,) the position of each column
    r: Array  # (steps, n) rows of R, unpermuted, before the phases are taken out


class _Block(NamedTuple):
    sweep: _Sweep
    u: Array  # (block, m)
    v: Array
    norms: Array  # (n,) squared; −Inf for the columns that are done
    p: Array  # the next pivot


class _Reflectors(NamedTuple):
    u: Array  # (steps + block, m)
    v: Array
    start: Array  # (steps,) the first step of each step's block


class Stage(NamedTuple):
    """The reflections of one window, which starts at this row and column."""

    offset: int
    reflectors: _Reflectors
    taken: Array


def working_exponent(dtype: Any) -> int:
    """Entries are scaled this high, so that the squares of much smaller columns do not vanish."""
    return jnp.finfo(dtype).maxexp // 2 - 18


def least_pivot(dtype: Any) -> float:
    """At that scale, a shorter pivot counts as zero."""
    return float(jnp.finfo(dtype).tiny / jnp.finfo(dtype).eps) ** 0.5


def householder_qr(
    a: Array, rtol: Array, windows: Sequence[Window], fixed_loops: bool
) -> tuple[Array, Array, Array]:
    """``a[:, perm] ≈ q @ r`` after the windows' steps, or when a pivot is ``rtol`` of the first."""
    scaled = Scaled.of(a, working_exponent(a.dtype))
    rtol = rtol.astype(scaled.scale.dtype)
    stages, r, perm = reflections(scaled.entries, scaled.finite, rtol, windows, fixed_loops)
    phase = scaled.guarded(phase_of(diagonal_of(r)))
    r = tidy_triangle(r * jnp.conj(phase)[:, None])
    return basis_of(stages, len(r)) * phase[None, :], scaled.restored(r), perm


def reflections(
    a: Array, live: Array, rtol: Array, windows: Sequence[Window], fixed_loops: bool
) -> tuple[list[Stage], Array, Array]:
    """`householder_qr` of a scaled matrix, with Q as its stages and any phases in ``r``."""
    floor = constant_like(a, (), least_pivot(a.dtype), rtol.dtype)
    return _stages(a.T, live, floor, rtol, 0, windows, fixed_loops)


def basis_of(stages: list[Stage], count: int) -> Array:
    """The first columns of Q."""
    u = stages[0].reflectors.u
    q = jnp.eye(u.shape[1], count, dtype=u.dtype) + constant_like(u, ())
    for first, reflectors, taken in stages[::-1]:
        window = _reflect(reflectors, taken, q[first:, first:])
        q = q.at[first:, first:].set(window) if first else window
    return q


def times_q(stages: list[Stage], x: Array) -> Array:
    """``Q x``, for the square Q."""
    for first, reflectors, taken in stages[::-1]:
        x = x.at[first:].set(_reflect(reflectors, taken, x[first:]))
    return x


def times_adjoint_q(stages: list[Stage], x: Array) -> Array:
    """``Qᴴ x``, for the square Q."""
    for first, reflectors, taken in stages:
        x = x.at[first:].set(_reflect_back(reflectors, taken, x[first:]))
    return x


def _stages(
    at: Array,
    live: Array,
    limit: Array,
    rtol: Array,
    offset: int,
    windows: Sequence[Window],
    fixed_loops: bool,
) -> tuple[list[Stage], Array, Array]:
    (window, *rest), now = windows, windows[0].steps
    place = jnp.arange(len(at), dtype=jnp.int32) + constant_like(at, (), 0, jnp.int32)
    s = _Sweep(jnp.int32(0), live, limit, place, constant_like(at, (now, len(at))))
    at, s, reflectors = _sweep(at, s, rtol, window, fixed_loops, keep_rest=bool(rest))
    perm, stage = inverse_of(s.place), Stage(offset, reflectors, s.j)
    if not rest:
        return [stage], columns_of(s.r, perm), perm
    at = entries_of(at[:, now:], perm[now:])
    later, r2, perm2 = _stages(at, s.live, s.limit, 0 * rtol, offset + now, rest, fixed_loops)
    perm = jnp.concatenate([perm[:now], entries_of(perm[now:], perm2)])
    r = jnp.concatenate([columns_of(s.r, perm), jnp.pad(r2, ((0, 0), (now, 0)))])
    return [stage, *later], r, perm


def _sweep(
    at: Array, s: _Sweep, rtol: Array, window: Window, fixed_loops: bool, *, keep_rest: bool
) -> tuple[Array, _Sweep, _Reflectors]:
    """Take the window's steps, block by block."""
    (steps, block, shortlist), m = window, at.shape[1]

    def unfinished(s: _Sweep) -> Array:
        return (s.j < steps) & any_lane(s.live)

    def run_block(carry: tuple[Array, _Sweep, _Reflectors]) -> tuple[Array, _Sweep, _Reflectors]:
        at, s, kept = carry
        first = s.j
        exact = jnp.where(s.place >= first, jnp.sum(abs2(at), axis=1), -jnp.inf)
        s = s._replace(limit=jnp.maximum(s.limit, rtol * jnp.sqrt(jnp.max(exact))))

        def goes_on(b: _Block) -> Array:
            stale = b.sweep.live & (slice_at(b.norms, b.p) < STALE * slice_at(exact, b.p))
            return unfinished(b.sweep) & (b.sweep.j < first + block) & ~any_lane(stale)

        # Raised by their coming error, so that a column with a stale norm is never passed over.
        norms = exact * (1 + 4 * jnp.finfo(at.dtype).eps)
        empty = constant_like(at, (block, m))
        start = _Block(s, empty, empty, norms, first_argmax(norms))

        def advance(b: _Block) -> _Block:
            if shortlist:
                return _shortlist_steps(at, first, b, goes_on, shortlist)
            return _step(at, first, b, lambda q: dot(at, q))

        def step_if_due(_: Array, b: _Block) -> _Block:
            return _step(at, first, b, lambda q: dot(at, q), goes_on(b))

        if fixed_loops:
            s, u, v, _, _ = lax.fori_loop(0, block, step_if_due, start)
        else:
            s, u, v, _, _ = lax.while_loop(goes_on, advance, start)

        def update(at: Array) -> Array:
            rest = jnp.arange(m, dtype=jnp.int32)[None, :] >= s.j
            return jnp.where(rest, at - dot(dot(at, jnp.conj(u).T), v), 0)

        starts = jnp.where(jnp.arange(steps, dtype=jnp.int32) >= first, first, kept.start)
        kept = _Reflectors(with_part(kept.u, first, u), with_part(kept.v, first, v), starts)
        at = update(at) if fixed_loops else updated_if(keep_rest | unfinished(s), update, at)
        return at, s, kept

    store = constant_like(at, (steps + block, m))
    kept = _Reflectors(store, store, jnp.zeros(steps, jnp.int32))
    return lax.while_loop(lambda c: unfinished(c[1]), run_block, (at, s, kept))


def _shortlist_steps(
    at: Array, first: Array, b: _Block, goes_on: Callable[[_Block], Array], length: int
) -> _Block:
    """Steps that read only the longest columns, then one product to catch up on the others.

    Their norms are upper bounds meanwhile, so a pivot that is on the list is the true one.
    """
    (n, m), begun, run = at.shape, b.sweep.j, min(RUN, len(b.sweep.r))
    index, slots = lax.top_k(b.norms, length)[1], jnp.arange(length, dtype=jnp.int32)
    slot = constant_like(at, (n,), -1, jnp.int32).at[index].set(slots)
    listed, short = slot >= 0, at[index]

    def on_the_list(b: _Block) -> Array:
        elsewhere = any_lane(b.sweep.live & ~slice_at(listed, b.p))
        return (b.sweep.j == begun) | (goes_on(b) & (b.sweep.j < begun + run) & ~elsewhere)

    def step(b: _Block) -> _Block:
        return _step(at, first, b, lambda q: jnp.where(listed, dot(short, q)[slot], 0))

    s, u, v, norms, _ = lax.while_loop(on_the_list, step, b)
    top = jnp.minimum(begun, len(s.r) - run)
    steps, rows = top + jnp.arange(run, dtype=jnp.int32), lax.dynamic_slice_in_dim(s.r, top, run)
    heads = lax.dynamic_slice_in_dim(v, top, run, axis=1)
    q = jax.nn.one_hot(steps, m, dtype=at.dtype) - dot(adjoint(heads), u)  # those columns of Q
    taken, behind = (steps >= begun) & jnp.any(rows != 0, axis=1), ~listed & (norms > -jnp.inf)
    # The barriers keep XLA from turning the product round, which would repack the whole window.
    product = lax.optimization_barrier(dot(at, lax.optimization_barrier(adjoint(q))))
    missing = jnp.where(taken[:, None] & behind[None, :], product.T, 0)
    norms -= jnp.sum(abs2(missing), axis=0)
    r = lax.dynamic_update_slice_in_dim(s.r, rows + missing, top, 0)
    return _Block(s._replace(r=r), u, v, norms, first_argmax(norms))


def _step(
    at: Array, first: Array, b: _Block, product: Callable[..., Array], active: Array | None = None
) -> _Block:
    """One reflection, if it is ``active``. ``product(q)`` is ``at @ q``, or a part of it."""
    s, u, v, norms, p = b
    j = s.j
    columns, rows = (jnp.arange(size, dtype=jnp.int32) for size in at.shape)
    x = slice_at(at, p)
    x = jnp.where(rows >= j, x - dot(dot(jnp.conj(u), x), v), 0)
    length = jnp.sqrt(jnp.sum(abs2(x)))
    live = s.live & (length > s.limit)
    live = live if active is None else live & active

    head = slice_at(x, j)
    pivot = times_real(phase_of(head), -length)
    x = times_real(jnp.where(rows == j, x - pivot, x), lax.rsqrt(length * (length + abs(head))))
    x = jnp.where(live, x, 0)  # H = I − x xᴴ
    v = with_part(v, j - first, x)
    u = with_part(u, j - first, x - dot(dot(jnp.conj(v), x), u))
    q = (rows == j).astype(at.dtype) - dot(jnp.conj(slice_at(v, j, axis=1)), u)  # column j of Q
    row = jnp.where(live, jnp.where(columns == p, pivot, product(jnp.conj(q))), 0)

    swapped = jnp.where(columns == p, j, jnp.where(s.place == j, slice_at(s.place, p), s.place))
    norms = jnp.where(columns == p, -jnp.inf, norms - abs2(row))
    place, taken = jnp.where(live, swapped, s.place), j + 1
    if active is not None:
        now, before = (taken, live, row, norms), (j, s.live, slice_at(s.r, j), b.norms)
        taken, live, row, norms = (jnp.where(active, *x) for x in zip(now, before, strict=True))
    s = _Sweep(taken, live, s.limit, place, with_part(s.r, j, row))
    return _Block(s, u, v, norms, first_argmax(norms))


def _block(kept: _Reflectors, first: Array, end: Array) -> tuple[Array, Array]:
    """``u`` and ``v`` of the reflections from ``first`` to ``end``."""
    size = len(kept.u) - len(kept.start)
    u, v = (lax.dynamic_slice_in_dim(x, first, size) for x in (kept.u, kept.v))
    return u, jnp.where(jnp.arange(size, dtype=jnp.int32)[:, None] < end - first, v, 0)


def _reflect(kept: _Reflectors, taken: Array, q: Array) -> Array:
    """``H₁ ⋯ H_taken @ q``, last block first."""

    def apply(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        end, q = carry
        first = kept.start[end - 1]
        u, v = _block(kept, first, end)
        return first, q - dot(u.T, dot(jnp.conj(v), q))

    return lax.while_loop(lambda c: c[0] > 0, apply, (taken, q))[1]


def _reflect_back(kept: _Reflectors, taken: Array, x: Array) -> Array:
    """The inverse of `_reflect`."""

    def apply(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        first, x = carry
        end = jnp.minimum(jnp.sum(kept.start <= first, dtype=jnp.int32), taken)
        u, v = _block(kept, first, end)
        return end, x - dot(v.T, dot(jnp.conj(u), x))

    return lax.while_loop(lambda c: c[0] < taken, apply, (jnp.zeros_like(taken), x))[1]
