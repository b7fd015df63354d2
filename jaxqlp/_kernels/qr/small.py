"""Pivoted Householder QR of a stack of small matrices, in `Lanes`. It is the plain algorithm:

    for j in range(steps):
        p = the column whose part a[j:, p] is longest      # a no-op if it is below the limit
        a -= v (vᴴ a)                                      # which reflects a[j:, p] onto e_j

The norms are exact at each step, and columns move only at the end. The entries must be as
`at_working_size` leaves them.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..arithmetic.indexing import part_at, with_part
from ..arithmetic.products import conjugate
from ..arithmetic.scaling import Scaled, entry_sizes, over_real, phase_of, times_real
from ..arithmetic.signs import TIED
from ..stacks.lanes import UNROLLED, Lanes, first_largest, index_of, materialize, taken
from ..tracing.control import constant_like
from .damping import Damping
from .householder import least_pivot, working_exponent


class Reflected(NamedTuple):
    """``a[:, perm] = Q r``. The diagonal of ``r`` has any phase."""

    lanes: Lanes
    r: Array  # (steps, n, lanes)
    lengths: Array  # (steps, 1, lanes), of the diagonal; non-increasing
    perm: Array  # (n, 1, lanes)
    place: Array  # its inverse
    carried: Array  # Qᴴ b, (steps, p, lanes)
    vectors: Array  # (steps, m, 1, lanes)

    def times(self, x: Array) -> Array:
        """``Q x``, for the square Q."""
        last = np.int32(len(self.vectors) - 1)

        def step(i: Array, x: Array) -> Array:
            return _reflected(self.lanes, x, part_at(self.vectors, last - i)[0], last - i)

        return self.lanes.steps(len(self.vectors), step, x)

    def columns(self, index: Array, factor: Array) -> Array:
        """Those columns of Q, each times a factor. Both arguments are ``(1, count, lanes)``."""
        return self.times(jnp.where(index_of(self.vectors[0]) == index, factor, 0))

    def q_times(self, perm: Array) -> Array:
        """Q times the first columns of that permutation's matrix."""
        index = perm.swapaxes(0, 1)
        return self.columns(index, jnp.ones_like(index, self.r.dtype))

    def p_times(self, x: Array) -> Array:
        """``P x``, where ``a P`` is ``a[:, perm]``."""
        return taken(x, self.place)

    def basis(self) -> Array:
        ones = jnp.ones_like(self.r[:1, : len(self.r)])
        return self.columns(index_of(ones, 1), ones)

    def phases(self) -> Array:
        """Of the diagonal, as a column."""
        steps, n, count = self.r.shape
        return phase_of(self.r.reshape(steps * n, 1, count)[:: n + 1])

    def with_positive_diagonal(self) -> Array:
        """``r``, with the `phases` taken out of its rows."""
        on_diagonal = index_of(self.r, 0) == index_of(self.r, 1)
        r = self.r * conjugate(self.phases())
        return jnp.where(on_diagonal, self.lengths.astype(r.dtype), r)


class _Sweep(NamedTuple):
    a: Array
    lengths: Array
    perm: Array
    place: Array
    vectors: Array


def stacked_qrcp(
    lanes: Lanes,
    a: Array,
    b: Array | None = None,
    *,
    steps: int | None = None,
    rtol: Array | None = None,
) -> Reflected:
    """QR of ``a``, applied to ``b``. It stops at a pivot of at most ``rtol`` times the first."""
    (m, n, count), real = a.shape, jnp.finfo(a.dtype).dtype
    steps = min(m, n) if steps is None else steps
    rows, columns = index_of(a), index_of(a.swapaxes(0, 1))

    def step(j: Array, s: _Sweep) -> _Sweep:
        squares = lanes.squares(s.a, j)[0, :n, None]
        square, p, vacated = first_largest(jnp.where(s.place >= j, squares, -1), s.place)
        x = lanes.columns(s.a, p)
        length, head = jnp.sqrt(square), part_at(x, j)
        before = part_at(s.lengths, j - 1)
        live = jnp.minimum(length, before) > least_pivot(real)
        if rtol is not None:
            live &= length > rtol.astype(real)[None, None] * jnp.where(j, s.lengths[:1], length)
        x = jnp.where(rows == j, head + times_real(phase_of(head), length), x)
        size = lax.rsqrt(jnp.where(live, length * (length + abs(head)), np.inf))
        v = materialize(times_real(jnp.where(rows >= j, x, 0), size))  # H = I − v vᴴ
        kept = jnp.where(live, jnp.minimum(length, before), 0)
        return _swapped(s, j, p, vacated, live)._replace(
            a=_reflected(lanes, s.a, v, j),
            lengths=jnp.where(index_of(s.lengths) == j, kept, s.lengths),
            vectors=with_part(s.vectors, j, v[None]),
        )

    both = a if b is None else jnp.concatenate([a, jnp.broadcast_to(b, (*b.shape[:2], count))], 1)
    order = columns + constant_like(both, (n, 1, count), 0, np.int32)
    lengths = constant_like(both, (steps, 1, count), np.inf, real)
    start = _Sweep(both, lengths, order, order, constant_like(both, (steps, m, 1, count)))
    s = lanes.steps(steps, step, start)
    r = lanes.columns(s.a[:steps], s.perm.swapaxes(0, 1))
    r = jnp.where((index_of(r, 0) <= index_of(r, 1)) & (s.lengths > 0), r, 0)
    return Reflected(lanes, r, s.lengths, s.perm, s.place, s.a[:steps, n:], s.vectors)


def _swapped(s: _Sweep, j: Array, p: Array, vacated: Array, live: Array) -> _Sweep:
    """With column ``p`` in place ``j``, and the column from there in the place that it vacates."""
    index = index_of(s.perm)
    perm = jnp.where(index == j, p, jnp.where(index == vacated, part_at(s.perm, j), s.perm))
    place = jnp.where(index == p, j, jnp.where(s.place == j, vacated, s.place))
    return s._replace(perm=jnp.where(live, perm, s.perm), place=jnp.where(live, place, s.place))


def _reflected(lanes: Lanes, a: Array, v: Array, first: Any) -> Array:
    w = lanes.sum(lambda _, v, a: conjugate(v) * a, v, a, first=first)
    return lanes.minus_outer(a, v, w, first)


def largest_entries(lanes: Lanes, a: Array, whole: bool) -> Array:
    """`largest_entry` of each column, or of the ``whole`` of each matrix."""

    def size(_: Any, row: Array) -> Array:
        return jnp.where(jnp.isfinite(row), entry_sizes(row), np.inf)

    sizes = lanes.max(a, size)
    return first_largest(sizes.swapaxes(0, 1))[0] if whole else sizes


def at_working_size(lanes: Lanes, a: Array, exponent: int | None = None) -> Scaled:
    return Scaled.of(a, exponent or working_exponent(a.dtype), largest_entries(lanes, a, True))


def small_qr(lanes: Lanes, a: Array, rtol: Array, steps: int) -> tuple[Array, Array, Array]:
    """`householder_qr`."""
    scaled = at_working_size(lanes, a)
    f = stacked_qrcp(lanes, scaled.entries, steps=steps, rtol=rtol)
    phases = scaled.guarded(f.phases()).swapaxes(0, 1)
    q = f.columns(index_of(phases, 1), phases)
    r = materialize(scaled.restored(f.with_positive_diagonal()))
    return scaled.guarded(q), r, f.perm[:, 0]


def leading_qr(lanes: Lanes, a: Array, k: int) -> tuple[Array, Array, Array]:
    """``q, r, perm`` of the first ``k`` pivots alone. The diagonal of ``r`` is positive."""
    f = stacked_qrcp(lanes, a, steps=k)
    phases = f.phases().swapaxes(0, 1)
    return f.columns(index_of(phases, 1), phases), f.with_positive_diagonal()[:, :k], f.perm[:k]


def with_signs_fixed(lanes: Lanes, q: Array, l: Array, p: Array) -> tuple[Array, Array, Array]:
    """`signs.with_signs_fixed`."""
    phases = leading_phases(lanes, p)
    l = jnp.where(index_of(l, 0) == index_of(l, 1), l, transposed(phases) * l * phases)
    return q * phases, l, p * phases


def transposed(a: Array) -> Array:
    """The adjoint of each matrix."""
    return conjugate(a).swapaxes(0, 1)


def leading_phases(lanes: Lanes, vectors: Array) -> Array:
    """`signs.leading_phases`."""
    enough = (1 - TIED * jnp.finfo(vectors.dtype).eps) * lanes.max(vectors, lambda _, x: abs(x))
    if len(vectors) > UNROLLED:
        entry = first_largest(jnp.minimum(abs(vectors), enough), vectors)[2]
    else:  # Unlike that reduction, this is vectorized.
        rows = [part_at(vectors, i) for i in reversed(range(len(vectors)))]
        entry = functools.reduce(lambda later, x: jnp.where(abs(x) >= enough, x, later), rows)
    return materialize(conjugate(phase_of(entry)))


def back_substitute(lanes: Lanes, r: Array, c: Array, keep: Array) -> Array:
    """Solves with the upper triangle ``r`` in the leading rows that ``keep`` marks."""
    rows, last = index_of(c), np.int32(len(r) - 1)

    def step(i: Array, c: Array) -> Array:
        j = last - i
        column, kept = part_at(r, j, 1), part_at(keep, j)
        entry = jnp.where(kept, part_at(c, j), 0) / jnp.where(kept, part_at(column, j), 1)
        return jnp.where(rows == j, entry, c - column * entry)

    return lanes.steps(len(r), step, c)


def fit(lanes: Lanes, l: Array, c: Array, keep: Array, damping: Damping | None) -> Array:
    """`large.fit`, for a lower triangle that is zero in the columns that are not kept.

    It is the QR of ``[damp·I; l]``. A reflection meets a fresh row of the damping, so those rows
    need not be stored. Taken from the last column on, it touches only the rows below the diagonal.
    """
    k, last = len(l), np.int32(len(l) - 1)
    l, damp = (l, None) if damping is None else (damping.beside(l), damping.size)

    def step(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        (both, t), j = carry, last - i
        x = materialize(part_at(both, j, 1))
        w = lanes.sum(lambda _, x, both: conjugate(x) * both, x, both, first=j)
        square = part_at(w, j, 1).real
        length = jnp.sqrt(square if damp is None else square + damp * damp)
        length = jnp.where(length > 0, length, 1)
        row = over_real(w, length)
        share = over_real(row, length if damp is None else length + damp)
        row = jnp.where(index_of(row, 1) == j, length.astype(row.dtype), row)
        return lanes.minus_outer(both, x, share, j), with_part(t, j, row)

    both = jnp.concatenate([l, c], 1)
    t = lanes.steps(k, step, (both, jnp.zeros_like(both)))[1]
    t = jnp.where((index_of(t, 1) <= index_of(t)) | (index_of(t, 1) >= k), t, 0)[::-1]
    return back_substitute(lanes, t[:, k - 1 :: -1], t[:, k:], keep[::-1])[::-1]
