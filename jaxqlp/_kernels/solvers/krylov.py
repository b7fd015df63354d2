"""The leading singular triplets to a tolerance: block Lanczos bidiagonalization with restarts.

    Z = random columns
    until the leading k values have converged:
        add orth(Z) to V, and orth(A times those columns) to U, so that A V = U T
        Z = the part of Aᴴ (the new columns of U) that lies outside V
        now and then: svd(T), which gives the values, and with Z their residuals
        when the basis is full: keep only its leading singular vectors

The values of T approach the true ones from below. A block of b random columns finds at most b
copies of a repeated value, and the residuals do not show the others. So where there are that many
copies, the converged vectors are locked and the search starts again from new random columns.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..basic.control import any_lane, constant_like, updated_if
from ..basic.lapack import plain_svd
from ..basic.operators import Matrix, adjoint_of, first_sketch, left_product, right_product
from ..basic.products import HIGHEST, abs2, adjoint, dot
from ..basic.random import Use, gaussian
from ..basic.scaling import times_real
from ..qr.cholesky_qr import cholesky_qr
from ..sketches.sketching import usable_guess
from .convergence import Triplets, relative_error, value_errors

FRESH = 8  # random columns beside a guess
LOOK_COST = 5000  # of an entry of T, in entries of A times columns
WATCHED = 4  # values past the known ones that must show that nothing larger is missing


class Sizes(NamedTuple):
    """Numbers of columns. The three after the block are multiples of it."""

    k: int
    guessed: int  # in the first block, before the random ones
    block: int
    first_look: int  # at the values
    keep: int  # at a restart
    capacity: int
    least_stride: int = 1  # steps between looks


def sizes_for(a: Matrix, k: int, guess: Array | None) -> Sizes:
    """Narrow blocks need the fewest columns in all, but a dense product costs less for each in a
    wide one. A guess enters as one block."""
    if guess is not None:
        b = max(guess.shape[1], k) + FRESH
        return Sizes(k, guess.shape[1], b, 2 * b, 2 * b, 5 * b)
    dense = isinstance(a, Array)
    b = (8 if k < 12 else 16 if k < 80 else 32) if dense else (4 if k < 40 else 8)

    def blocks(columns: float) -> int:
        return b * math.ceil(columns / b)

    capacity = blocks(max(2 * k + 6 * b, 2.5 * k, 48))
    # A look calls LAPACK, which on a CPU also stalls the products after it. On a small matrix it
    # is worth several steps, which are then better taken without it.
    stride = 1 + min(LOOK_COST * capacity**2 // (math.prod(a.shape) * b), 7) * dense
    first_look = min(blocks(max(1.5 * k, k + 3 * b)) + b * (stride - 1), capacity)
    return Sizes(k, 0, b, first_look, blocks((2 * k + capacity) / 3), capacity, stride)


class _Basis(NamedTuple):
    """``A V = U T`` and ``Aᴴ U = V Tᴴ + Z W``. Columns past ``size`` are zero.

    U and V are kept as their adjoints, in which form XLA multiplies by them twice as fast.
    """

    uh: Array
    t: Array
    vh: Array
    z: Array  # (n, block)
    w: Array  # (block, capacity)
    uw: Array  # U Wᴴ
    size: Array


class _Progress(NamedTuple):
    steps: Array  # of the whole batch
    stride: Array  # steps until the next look
    seeds: Array  # random columns that have gone in
    seeded_at: Array  # the step at which the last of them did
    locked_error: Array
    # What the last look showed, or the one at which a lane was done:
    error: Array
    steps_used: Array
    done: Array
    crowded: Array  # converged, but a value has as many copies as there are seeds
    svd: tuple[Array, Array, Array]  # of T


def leading_triplets(
    a: Matrix, seed: Array, guess: Array | None, sizes: Sizes, rtol: Array, max_passes: int
) -> Triplets:
    """Without derivatives. The matrix must have room for ``capacity + block`` columns."""
    (m, n), b, capacity = a.shape, sizes.block, sizes.capacity
    max_steps = max((max_passes - 1) // 2, -(-sizes.k // b))

    def random_block(first: Array) -> Array:
        index = first + jnp.arange(b, dtype=jnp.int32)
        return gaussian(seed, Use.COLUMNS, index, jnp.arange(n), a.dtype).T

    z = random_block(jnp.int32(0))
    probe, scale = lax.stop_gradient(first_sketch(a, z[:, :1], HIGHEST))
    if guess is not None:
        z = jnp.concatenate([usable_guess(guess), z[:, sizes.guessed :]], axis=1)

    def searching(p: _Progress) -> Array:
        return (p.steps < max_steps) & any_lane(~p.done)

    def has_room(c: tuple[_Basis, _Progress]) -> Array:
        return searching(c[1]) & (c[0].size < capacity) & ~any_lane(c[1].crowded)

    def grow_and_look(c: tuple[_Basis, _Progress]) -> tuple[_Basis, _Progress]:
        basis, p = c
        count = jnp.minimum(p.stride, (capacity - basis.size) // b)
        count = jnp.minimum(count, max_steps - p.steps)
        basis = lax.fori_loop(jnp.int32(0), count, lambda _, x: _extended(a, scale, x), basis)
        return basis, _looked_at(basis, p._replace(steps=p.steps + count), count, sizes, rtol)

    def cycle(c: tuple[_Basis, _Progress]) -> tuple[_Basis, _Progress]:
        c = lax.while_loop(has_room, grow_and_look, c)
        return updated_if(searching(c[1]), restart, c)

    def restart(c: tuple[_Basis, _Progress]) -> tuple[_Basis, _Progress]:
        basis, p = c
        basis = _restarted(basis, p, sizes)

        def reseed(z: Array) -> Array:
            return jnp.where(p.crowded, random_block(p.steps * b), z)

        identity = jnp.eye(capacity, dtype=a.dtype) + constant_like(basis.t, ())
        return basis._replace(z=updated_if(p.crowded, reseed, basis.z)), p._replace(
            seeds=jnp.where(p.crowded, p.seeds + b, p.seeds),
            seeded_at=jnp.where(p.crowded, p.steps, p.seeded_at),
            locked_error=jnp.where(p.crowded, p.error, p.locked_error),
            error=jnp.where(p.crowded, jnp.inf, p.error),
            crowded=p.crowded & False,
            svd=(identity, p.svd[1], identity),
        )

    def zeros(*shape: int) -> Array:
        return constant_like(probe, shape)

    t, zero, count = zeros(capacity, capacity), zeros().real, zeros().real.astype(jnp.int32)
    z += zeros()
    empty = _Basis(
        zeros(capacity, m), t, zeros(capacity, n), z, zeros(b, capacity), zeros(m, b), count
    )
    start = _Progress(
        steps=count,
        stride=count + sizes.first_look // b,
        seeds=count + (b - sizes.guessed),
        seeded_at=count,
        locked_error=zero,
        error=zero + jnp.inf,
        steps_used=count,
        done=zero != 0,
        crowded=zero != 0,
        svd=(t, t[0].real, t),
    )
    basis, p = lax.while_loop(lambda c: searching(c[1]), cycle, (empty, start))
    k, passes = sizes.k, 1 + 2 * p.steps_used
    u, v = (
        adjoint(left_product(adjoint(_polished(turn[:, :k])), rows, HIGHEST))
        for turn, rows in zip(p.svd[::2], (basis.uh, basis.vh), strict=True)
    )
    return Triplets(u, p.svd[1][:k] / scale, v, p.error, passes)


def _extended(a: Matrix, scale: Array, basis: _Basis) -> _Basis:
    """One more block on each side."""
    size, b = basis.size, basis.z.shape[1]

    def with_block(x: Array, block: Array, axis: int = 1) -> Array:
        return lax.dynamic_update_slice_in_dim(x, block, size, axis)

    def orthonormalized(y: Array, known: Array) -> tuple[Array, Array]:
        def outside(y: Array) -> Array:
            inside = lax.optimization_barrier(dot(known, y))
            return y - adjoint(left_product(adjoint(inside), known, HIGHEST))

        return cholesky_qr(y, outside)[:2]

    def product(a: Matrix, x: Array) -> Array:
        return lax.stop_gradient(right_product(a, times_real(x, scale), HIGHEST))

    v, beta = orthonormalized(basis.z, basis.vh)
    u, alpha = orthonormalized(product(a, v) - dot(basis.uw, adjoint(beta)), basis.uh)
    t = with_block(basis.t, with_block(adjoint(dot(beta, basis.w)), alpha, axis=0))
    z = product(adjoint_of(a), u) - dot(v, adjoint(alpha))
    w = with_block(jnp.zeros_like(basis.w), jnp.eye(b, dtype=t.dtype) + constant_like(t, ()))
    uh, vh = with_block(basis.uh, adjoint(u), axis=0), with_block(basis.vh, adjoint(v), axis=0)
    return _Basis(uh, t, vh, z, w, u, size + b)


def _looked_at(basis: _Basis, p: _Progress, steps: Array, sizes: Sizes, rtol: Array) -> _Progress:
    """Judge the values of T, ``steps`` after the last look."""
    k, watched = sizes.k, max(sizes.k, sizes.guessed) + WATCHED
    left, s, right = plain_svd(basis.t)
    unit = jnp.where(s[0] == 0, 1, 1 / s[0])
    values, residual = s * unit, dot(times_real(basis.z, unit), dot(basis.w, left[:, :watched]))
    residuals = jnp.sqrt(jnp.sum(abs2(residual), axis=0))
    below = jnp.pad(values, (0, watched))[min(sizes.block, 16) - 1 :][:watched]
    errors = value_errors(residuals, values[:watched] - below)
    error = jnp.maximum(relative_error(errors[:k], values[:k]), p.locked_error)

    # Columns that were guessed or locked converge whether or not they are the leading ones.
    from_scratch = (p.seeded_at == 0) & (sizes.guessed == 0)
    depth, n = p.steps - p.seeded_at, len(basis.z)
    complete = _nothing_missed(values[k - 1 : watched], residuals[k:], errors[k:], depth, n, rtol)
    enough = basis.size >= min(sizes.first_look, sizes.keep)
    error = jnp.where(enough & (from_scratch | complete) | (error > rtol), error, jnp.inf)
    crowded = (error <= rtol) & _has_all_copies_of(p.seeds, values[:k], rtol)
    done = ((error <= rtol) & ~crowded) | jnp.isnan(s[0])

    def unless_done(old: Array, new: Array) -> Array:
        return jnp.where(p.done, old, new)

    return p._replace(
        stride=jnp.maximum(
            _stride(p.error, error, steps, rtol, ~(p.done | done)), sizes.least_stride
        ),
        error=unless_done(p.error, jnp.where(jnp.isnan(s[0]), jnp.nan, error)),
        steps_used=unless_done(p.steps_used, p.steps),
        done=p.done | done,
        crowded=~p.done & crowded,
        svd=(
            unless_done(p.svd[0], left),
            unless_done(p.svd[1], s),
            unless_done(p.svd[2], adjoint(right)),
        ),
    )


def _nothing_missed(
    values: Array, residuals: Array, errors: Array, depth: Array, n: int, rtol: Array
) -> Array:
    """Whether the random columns have shown that no value above ``values[0]`` is left.

    Either the values after it have settled, or ``depth`` steps would have raised a larger one
    from its share of 1/√n to the top, at the rate of Chebyshev's polynomial.
    """
    last, rest, eps = values[0], values[1:], jnp.finfo(values.dtype).eps
    settled = errors <= jnp.maximum(rtol * last, (last - rest) / 64) + 2 * eps
    gain = 2 * jnp.arccosh(jnp.maximum(last / (rest + 2 * residuals + eps), 1))
    ruled_out = (depth - 1).astype(gain.dtype) * gain >= math.log(4 * n**0.5)
    return (depth >= 2) & jnp.all(settled | ruled_out)


def _has_all_copies_of(seeds: Array, values: Array, rtol: Array) -> Array:
    """Whether ``seeds`` values are equal within the tolerance, and more would change the result."""
    index, eps = jnp.arange(len(values), dtype=jnp.int32), jnp.finfo(values.dtype).eps
    last_copy, later = (
        values[jnp.minimum(index + n, len(values) - 1)] for n in (seeds - 1, 2 * seeds)
    )
    # Values that merely lie as densely as those after them are no cluster.
    window = jnp.minimum(8 * rtol * values, (last_copy - later) / 4) + 64 * eps * values + 4 * eps
    matters = values - values[-1] > rtol * values / 2 + 4 * eps
    return jnp.any((index + seeds < len(values)) & (values - last_copy <= window) & matters)


def _stride(before: Array, error: Array, steps: Array, rtol: Array, wanted: Array) -> Array:
    """Steps to take before the next look: a cautious forecast, the longest that a lane asks for."""
    rate = jnp.log(before / error) / steps.astype(error.dtype)
    rate = jnp.where(jnp.isfinite(rate), jnp.maximum(1.5 * rate, 0.1), 4)
    forecast = jnp.log(error / jnp.maximum(rtol, jnp.finfo(error.dtype).eps)) / rate
    asked = wanted & jnp.isfinite(forecast)
    stride = jnp.int32(1)
    for longer in (2, 3, 5, 8):
        stride = jnp.where(any_lane(asked & (forecast > longer - 0.5)), longer, stride)
    return stride


def _restarted(basis: _Basis, p: _Progress, sizes: Sizes) -> _Basis:
    """The basis turned to its singular vectors, and cut. A crowded lane keeps the first k alone."""
    keep, capacity = sizes.keep, sizes.capacity
    index, size = jnp.arange(keep, dtype=jnp.int32), jnp.minimum(basis.size, keep)
    kept = index < jnp.where(p.crowded, sizes.k, size)
    left, right = (_polished(jnp.where(kept[None, :], x[:, :keep], 0)) for x in p.svd[::2])
    uh, vh = (
        left_product(adjoint(x), y, HIGHEST) for x, y in ((left, basis.uh), (right, basis.vh))
    )
    w = jnp.where(p.crowded, 0, dot(basis.w, left))
    t = jnp.pad(dot(adjoint(left), dot(basis.t, right)), (0, capacity - keep))
    uh_all, vh_all, wt_all = (jnp.pad(x, ((0, capacity - keep), (0, 0))) for x in (uh, vh, w.T))
    return _Basis(uh_all, t, vh_all, basis.z, wt_all.T, adjoint(dot(w, uh)), size)


def _polished(q: Array) -> Array:
    """Nearer to orthonormal, by a Newton–Schulz step. LAPACK's rounding adds up over restarts."""
    gram = dot(adjoint(q), q)
    return q + dot(q, jnp.eye(len(gram), dtype=q.dtype) - gram) / 2
