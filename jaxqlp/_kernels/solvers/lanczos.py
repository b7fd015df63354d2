"""Block Lanczos with thick restarts, for singular values and for eigenvalues.

    Z = random columns
    until the leading k Ritz values have converged:
        while the basis V has room:
            a few times: add orth(Z) to V, and let the process extend T and give the next Z
            convergence check: the Ritz values of T, and with Z their residuals
        restart: keep only the leading Ritz vectors

Small residuals do not show a value that is missing, so it goes on until the chance of one is
negligible: see `missing.py`. A block of b random columns finds at most b exact copies of a value.
Where there are that many, the converged vectors are locked, and a new search begins beside them.

Nothing here has derivatives.
"""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..arithmetic.indexing import diagonal_of, entries_of, part_at, with_part
from ..arithmetic.products import abs2, adjoint, conjugate, dot, gram_of, inner
from ..arithmetic.random import NoiseSeed, noise
from ..arithmetic.reductions import max_of, maxima, sum_of
from ..arithmetic.scaling import reciprocal_above, times_real
from ..lapack import newton_schulz
from ..qr.svqb import confined, svqb_and_volume
from ..tracing.control import known_like, placeholder
from . import convergence, missing
from .convergence import Spectrum
from .missing import Dropped, Ends
from .plans import MAX_STRIDE, Plan
from .tall import Tall

FIRST_RATE, LEAST_RATE = 4, 0.1  # guesses at how far a step lowers the error's logarithm
SPEED_UP = 1.5  # convergence gets faster as it goes on
# The noise in a guess, in √rtol and at most. The steps that rule out a missing value damp it.
DITHER, MOST_DITHER = 32, 1 / 8


class Goal(NamedTuple):
    plan: Plan
    k: Array
    rtol: Array
    max_steps: Array


class Ritz(NamedTuple):
    """LAPACK's values and vectors of T: the left ones as columns, and the right ones as rows."""

    values: Array
    left: Array
    right: Array
    order: Array  # the wanted end first, and the empty rows last


class Step(NamedTuple):
    alpha: Array  # the diagonal block of T
    z: Array
    left: Array
    log_volume: Any  # log |det alpha|, if the left block was normalized by it


class Basis(NamedTuple):
    """What a step changes. Rows past the size are zero."""

    vh: Array  # (capacity, n): XLA multiplies by rows twice as fast as by columns
    t: Array  # (capacity, capacity), block upper triangular
    z: Array  # (n, block): the next block, not yet orthonormal
    last: Array  # the last block of left vectors
    log_volume: Array  # of all the blocks of this search, before they were normalized


class Search(NamedTuple):
    """What begins anew when vectors are locked."""

    columns: Array  # random ones that have gone in, in all searches
    first_step: Array
    locked_error: Array
    unlocked: Array  # (capacity,): the share of each row of the basis that this search has found
    dropped: Dropped


class Cycle(NamedTuple):
    """What a restart leaves."""

    step: Array
    kept: Array  # Ritz vectors
    w: Array  # (block, capacity): their residuals are z @ w
    p: Array  # (n, block): what the process has in place of the last block
    low: Array  # (capacity,): what rounding took from T's diagonal
    search: Search


class Check(NamedTuple):
    """What the last convergence check found."""

    step: Array
    ritz: Ritz
    values: Array  # as in `Spectrum`
    unlocked: Array  # as in `Search`, of each Ritz vector
    norm: Array  # the largest value so far, in magnitude
    cut: Array
    error: Array
    finished: Array
    lock: Array
    stride: Array  # steps until the next check
    keep: Array  # how many Ritz vectors a restart would


class Process(Protocol):
    """What differs between singular values and eigenvalues."""

    a: Tall
    ends: Ends

    def step(self, v: Array, old: Array, new: Array, noise_seed: NoiseSeed) -> Step:
        """The product with ``v`` has the known part ``new``, or after a restart the one that
        ``old`` stands for."""

    def whole(self, t: Array) -> Array:
        """T from its upper triangle."""

    def ritz(self, t: Array, size: Array) -> Ritz: ...

    def scores(self, values: Array) -> Array: ...

    def inexactness(self, overlap: Array, norm: Array) -> Array | None:
        """An error that no step can lower, from Z's part in the basis."""

    def unfit(self, s: Spectrum) -> Array:
        """Which Ritz vectors a restart must not keep."""

    def rotated(self, t: Array, low: Array, left: Array, right: Array) -> tuple[Array, Array]:
        """``leftᴴ T rightᴴ``, and its own ``low``."""

    def weights(self, w: Array, t: Array) -> Array:
        """The coordinates of ``pᴴ`` after a restart."""


def lanczos(
    process: Process, guess: Array | None, goal: Goal, noise_seed: NoiseSeed
) -> tuple[Basis, Check]:
    """The final basis begins with the leading Ritz vectors, and T with their values."""
    plan = goal.plan

    def one_cycle(state: tuple[Basis, Check, Cycle]) -> tuple[Basis, Check, Cycle]:
        basis, check, cycle = state

        def goes_on(state: tuple[Basis, Check]) -> Array:
            _, check = state
            going = ~(check.finished | check.lock) | (check.step == cycle.step)
            return going & (_size(check.step + 1, cycle, plan) <= plan.capacity)

        def grow_and_check(state: tuple[Basis, Check]) -> tuple[Basis, Check]:
            basis, check = state
            basis, step = _grown(process, basis, check, cycle, goal, noise_seed)
            # Z's part in the basis must go before a restart, which would forget some of that basis.
            z, overlap = confined(basis.z, basis.vh)
            basis = basis._replace(z=z)
            return basis, _checked(process, basis, overlap, step, check, cycle, goal)

        basis, check = lax.while_loop(goes_on, grow_and_check, (basis, check))
        return _restarted(process, basis, check, cycle, plan)

    def unfinished(state: tuple[Basis, Check, Cycle]) -> Array:
        _, check, _ = state
        return ~check.finished

    return lax.while_loop(unfinished, one_cycle, _start(process, guess, goal, noise_seed))[:2]


def _size(step: Array, cycle: Cycle, plan: Plan) -> Array:
    """Of the basis, after so many steps in all."""
    return cycle.kept + (step - cycle.step) * plan.block


def _start(
    process: Process, guess: Array | None, goal: Goal, noise_seed: NoiseSeed
) -> tuple[Basis, Check, Cycle]:
    """Zero columns of Z become random ones."""
    a, plan = process.a, goal.plan
    (m, n), b, capacity, real = a.shape, plan.block, plan.capacity, a.gain.dtype

    def known(value: Any, dtype: Any = np.int32) -> Array:
        return known_like(a.gain, np.asarray(value, dtype))

    z, p, log_volume = a.zeros(n, b), a.zeros(n, b), known(0, real)
    if guess is not None:
        z, log_volume = _dithered(guess, goal, noise_seed, log_volume)
    t, zero, no = a.zeros(capacity, capacity), known(0), known(0) > 0
    low, ones = (known(np.full(capacity, x), real) for x in (0, 1))
    check = Check(
        step=zero,
        ritz=Ritz(low, t, t, placeholder(t, capacity, np.int32)),
        values=known(np.full(capacity, -np.inf), real),
        unlocked=ones,
        norm=known(0, real),
        cut=known(0, real),
        error=known(np.inf, real),
        finished=no,
        lock=no,
        stride=known(plan.first_check // b),
        keep=zero,
    )
    search = Search(known(b), zero, known(0, real), ones, Dropped.none(low, process.ends, capacity))
    basis = Basis(a.zeros(capacity, n), t, z, a.zeros(m, b), log_volume)
    return basis, check, Cycle(zero, zero, a.zeros(b, capacity), p, low, search)


def _dithered(guess: Array, goal: Goal, noise_seed: NoiseSeed, zero: Array) -> tuple[Array, Array]:
    """The first block, and its volume in units of its noise.

    With noise in the guess too, no eigenvector can be missing from any column but by chance.
    """
    (n, guessed), b = guess.shape, goal.plan.block
    size = jnp.minimum(DITHER * jnp.sqrt(goal.rtol + jnp.finfo(zero.dtype).eps), MOST_DITHER)
    unit = times_real(guess, reciprocal_above(jnp.sqrt(sum_of(abs2(guess), 0)))[None, :])
    z = jnp.pad(unit, ((0, 0), (0, b - guessed)))
    sizes = jnp.where(np.arange(b) < guessed, size, 1)[None, :] * (3 / n) ** 0.5
    return z + times_real(noise(noise_seed.word(-3), z), sizes), zero - guessed * jnp.log(size)


def _grown(
    process: Process, basis: Basis, check: Check, cycle: Cycle, goal: Goal, noise_seed: NoiseSeed
) -> tuple[Basis, Array]:
    """After the steps that the last check asked for, as far as there is room; and their count."""
    plan = goal.plan

    def goes_on(state: tuple[Basis, Array]) -> Array:
        _, step = state
        wanted = (step < check.step + check.stride) & (step < goal.max_steps) | (step == check.step)
        return wanted & (_size(step + 1, cycle, plan) <= plan.capacity)

    def one_step(state: tuple[Basis, Array]) -> tuple[Basis, Array]:
        (vh, t, z, last, log_volume), step = state
        size, first = _size(step, cycle, plan), step == cycle.step
        own = noise_seed._replace(number=step)
        v, of_beta = svqb_and_volume(z, own, vh)
        beta = inner(z, v)  # z = v βᴴ
        old, new = jnp.where(first, dot(cycle.p, beta), 0), jnp.where(first, 0, dot(last, beta))
        alpha, z, last, of_alpha = process.step(v, old, new, own)
        log_volume += jnp.where(step == cycle.search.first_step, 0, of_beta) + of_alpha
        band = with_part(process.a.zeros(plan.capacity, plan.block), size - plan.block, beta)
        above = jnp.where(first, inner(cycle.w, beta), band)
        t = with_part(t, size, with_part(above, size, alpha), 1)
        return Basis(with_part(vh, size, adjoint(v)), t, z, last, log_volume), step + 1

    return lax.while_loop(goes_on, one_step, (basis, check.step))


def _last_block(x: Array, size: Array, plan: Plan) -> Array:
    return part_at(x, size - plan.block, size=plan.block)


def _checked(
    process: Process,
    basis: Basis,
    overlap: Array,
    step: Array,
    before: Check,
    cycle: Cycle,
    goal: Goal,
) -> Check:
    """The convergence check."""
    plan, search, n = goal.plan, cycle.search, process.a.shape[1]
    size, gram = _size(step, cycle, plan), gram_of(basis.z)
    ritz = process.ritz(process.whole(basis.t), size)
    rows = jnp.where(np.arange(plan.capacity, dtype=np.int32) < size, search.unlocked, 0)
    unlocked = sum_of(abs2(ritz.right) * rows[None, :], 1)
    s = _spectrum(process, ritz, gram, unlocked, size, before.norm, goal)
    rtol, floor = _attainable(process, overlap, s.norm, search, goal.rtol)

    # The volume of Z is at most the product of its columns' lengths.
    log_volume = basis.log_volume + sum_of(jnp.log(diagonal_of(gram).real)) / 2
    log_volume += missing.log_density(n, plan.block)
    points = jnp.maximum(s.values[: plan.width], cut := s.cut(rtol))
    chances = missing.excess_chance(s, process.ends, search.dropped, log_volume, points, n)
    errors = s.errors(gaps := s.gaps(plan.block))
    crowded = convergence.is_crowded(s, gaps, rtol)
    chances += jnp.where(crowded[: plan.width], missing.margin_in_a_crowd(s, cut, plan.block), 0)
    capped = convergence.capped_at_the_cut(s, errors, crowded, before.values, rtol)
    errors = jnp.where(entries_of(chances, s.k - 1) <= 0, capped, errors)
    chances = jnp.pad(chances, (0, plan.capacity - plan.width))
    repeated = convergence.has_all_copies(s, search.columns, rtol)
    error, may_miss, lock, too_soon, dropped = maxima(
        convergence.relative_errors(errors, s.values, s.norm, s.k, goal.rtol),
        ~(chances <= 0) | convergence.may_overtake(s, errors, rtol, len(process.ends.signs) > 1),
        repeated,
        convergence.spoils_copies(s, errors, repeated, rtol),
        jnp.where(process.unfit(s) | (s.places >= size), plan.capacity - s.places, 0),
    )
    error = jnp.maximum(error, floor)
    converged = (error <= rtol) & (size >= min(plan.first_check, plan.keep))
    accepted = converged & ~lock & ~may_miss
    broken = ~jnp.isfinite(basis.z[0, 0] + s.values[0].astype(basis.z.dtype))
    finished = (accepted | (step >= goal.max_steps) | broken) & (size >= plan.width)
    lock &= converged & ~too_soon & ~finished
    keep = jnp.where(lock, s.k, jnp.minimum(plan.capacity - dropped, plan.keep))
    return Check(
        step=step,
        ritz=ritz,
        values=s.values,
        unlocked=unlocked,
        norm=s.norm,
        cut=cut,
        error=jnp.where((error > rtol) | accepted | lock, error, np.inf),
        finished=finished,
        lock=lock,
        stride=_stride(before.error, error, step - before.step, rtol, plan.least_stride),
        keep=jnp.where(finished, plan.width, keep),
    )


def _spectrum(
    process: Process, ritz: Ritz, gram: Array, unlocked: Array, size: Array, norm: Array, goal: Goal
) -> Spectrum:
    """In order, with the residuals that the Gram matrix of Z gives."""
    w = _last_block(ritz.left, size, goal.plan)
    w = w.at[:, ritz.order].get(mode="promise_in_bounds")
    residuals = jnp.sqrt(abs(sum_of((conjugate(w) * dot(gram, w)).real, 0)))
    unit = times_real(w, reciprocal_above(residuals)[None, :])[:, : goal.plan.width]
    values, unlocked = (entries_of(x, ritz.order) for x in (ritz.values, unlocked))
    scores = process.scores(values)
    unlocked = jnp.where(np.arange(len(values), dtype=np.int32) < size, unlocked, 0)
    norm = jnp.maximum(norm, jnp.maximum(abs(scores[0]), abs(entries_of(scores, size - 1))))
    cosines, k = inner(unit, dot(gram, unit)), jnp.minimum(goal.k, size)
    return Spectrum(scores, values, residuals, cosines, unlocked, norm, size, k)


def _attainable(
    process: Process, overlap: Array, norm: Array, search: Search, rtol: Array
) -> tuple[Array, Array]:
    """The tolerance to work to, and the error that no further step can lower."""
    if (inexact := process.inexactness(overlap, norm)) is None:
        return rtol, search.locked_error
    # Locked vectors keep a residual, which shows in the overlap too.
    floor = jnp.where(search.first_step == 0, inexact, search.locked_error)
    return jnp.maximum(rtol, floor), floor


def _stride(before: Array, error: Array, steps: Array, rtol: Array, least: int) -> Array:
    """Steps to take before the next check: a cautious forecast of those that are still needed."""
    rate = SPEED_UP * jnp.log(before / error) / steps.astype(error.dtype)
    rate = jnp.clip(jnp.where(before < np.inf, rate, FIRST_RATE), LEAST_RATE, None)
    forecast = (
        jnp.log(jnp.minimum(error / rtol, error * (1 / jnp.finfo(error.dtype).eps))) / rate + 0.5
    )
    forecast = jnp.where((error > 0) & (error < np.inf), forecast, 0)
    return jnp.clip(forecast, least, MAX_STRIDE).astype(jnp.int32)


def _restarted(
    process: Process, basis: Basis, check: Check, cycle: Cycle, plan: Plan
) -> tuple[Basis, Check, Cycle]:
    """The basis rotated to its Ritz vectors, and cut. Locking also begins a new search."""
    places = np.arange(plan.capacity, dtype=np.int32)
    chosen = (check.ritz.order[:, None] == places[None, :]) & (places < check.keep)[:, None]
    chosen = chosen.astype(basis.t.dtype)
    left, right = dot(check.ritz.left, chosen.T), dot(chosen, check.ritz.right)
    left, right = newton_schulz(left), adjoint(newton_schulz(adjoint(right)))
    t, low = process.rotated(process.whole(basis.t), cycle.low, left, right)
    most = max(plan.keep, plan.width)  # the other rows are zero
    # The barriers are those of `confined`.
    kept = dot(lax.optimization_barrier(right[:most]), basis.vh)
    vh = jnp.pad(kept, ((0, plan.capacity - most), (0, 0)))
    w = _last_block(left, _size(check.step, cycle, plan), plan)
    p = adjoint(lax.optimization_barrier(dot(process.weights(w, t)[:, :most], kept)))
    z, log_volume = (jnp.where(check.lock, 0, x) for x in (basis.z, basis.log_volume))
    search = _continued(process, cycle.search, check, chosen, plan)
    cycle = Cycle(check.step, check.keep, w, p, low, search)
    return basis._replace(vh=vh, t=t, z=z, log_volume=log_volume), check, cycle


def _continued(process: Process, search: Search, check: Check, chosen: Array, plan: Plan) -> Search:
    """After a restart that keeps Ritz vector j as row i where ``chosen[i, j]``."""
    is_new = check.keep <= np.arange(plan.capacity, dtype=np.int32)
    kept = jnp.where(chosen.real > 0, check.unlocked[None, :], 0)
    counts = jnp.maximum(check.unlocked - max_of(kept, 0), 0)
    same = search._replace(
        unlocked=jnp.where(is_new, 1, max_of(kept, 1)),
        dropped=search.dropped.with_more(process.ends, check.ritz.values, counts, check.cut),
    )
    none = same.dropped._replace(counts=0 * counts)
    anew = Search(search.columns + plan.block, check.step, check.error, is_new, none)
    return jax.tree.map(lambda x, y: jnp.where(check.lock, x.astype(y.dtype), y), anew, same)


def with_padding_apart(t: Array, size: Any) -> Array:
    """T with a value above all its own in each empty row, which LAPACK then cannot mix in."""
    places, square = np.arange(len(t), dtype=np.int32), sum_of(abs2(t))
    above = jnp.where(square > 0, 1.25 * jnp.sqrt(square), 1).astype(t.dtype)
    return jnp.where(np.eye(len(t), dtype=bool) & (places >= size)[:, None], above, t)
