"""Block Lanczos with thick restarts, for singular values and for eigenvalues.

    Z = random columns
    until the leading k Ritz values have converged:
        while the basis V has room:
            a few times: add orth(Z) to V, and let the process extend T and give the next Z
            convergence check: the Ritz values of T, and with Z their residuals
        restart: keep only the leading Ritz vectors

Small residuals do not show a value that is missing, so two more rules apply.

- Locking. A block of b random columns finds at most b copies of a repeated value. Where there are
  that many, the converged vectors are locked and the search starts again from new random columns.
- Confirmation. A Ritz vector may stand for an unresolved cluster, which masks a value that lies a
  little further out. Then the values must hold for twice as many steps as it took to find them.

Nothing here has derivatives.
"""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..arithmetic.indexing import entries_of, part_at, with_part
from ..arithmetic.products import abs2, adjoint, conjugate, dot, gram_of, inner
from ..arithmetic.random import NoiseSeed, noise
from ..arithmetic.reductions import maxima, sum_of
from ..lapack import newton_schulz
from ..qr.svqb import confined, svqb
from ..tracing.control import known_like, placeholder
from . import convergence
from .convergence import Spectrum
from .plans import MAX_STRIDE, Plan
from .tall import Tall

WATCHED = 4  # values past the known ones that must show that nothing larger is missing
FIRST_RATE, LEAST_RATE = 4, 0.1  # guesses at how far a step lowers the error's logarithm
PATIENCE = 2  # in that time a residual of √rtol falls to rtol^1.5, below what a masked value leaves
SPEED_UP = 1.5  # convergence gets faster as it goes on


class Goal(NamedTuple):
    plan: Plan
    k: Array
    rtol: Array
    max_steps: Array


class Ritz(NamedTuple):
    """LAPACK's vectors of T: the left ones as columns, and the right ones as rows."""

    left: Array
    right: Array
    order: Array  # the wanted end first, and the empty rows last


class Basis(NamedTuple):
    """What a step changes. Rows past the size are zero."""

    vh: Array  # (capacity, n): XLA multiplies by rows twice as fast as by columns
    t: Array  # (capacity, capacity), block upper triangular
    z: Array  # (n, block): the next block, not yet orthonormal
    last: Array  # the last block of left vectors
    random: Array  # (n, block): the columns that this search began with
    start: Array  # (capacity, block): their coordinates. A restart leaves part of them outside.


class Search(NamedTuple):
    """What begins anew when vectors are locked."""

    columns: Array  # random ones that have gone in, in all searches
    first_step: Array
    locked_error: Array


class Cycle(NamedTuple):
    """What a restart leaves."""

    step: Array
    kept: Array  # Ritz vectors
    w: Array  # (block, capacity): their residuals are z @ w
    p: Array  # (n, block): what the process has in place of the last block
    low: Array  # (capacity,): what rounding took from T's diagonal
    search: Search


class Candidate(NamedTuple):
    """The Ritz values as they were when a wanted one last made progress."""

    values: Array
    residuals: Array
    due: Array  # the step from which they count as confirmed


class Check(NamedTuple):
    """What the last convergence check found."""

    step: Array
    ritz: Ritz
    norm: Array  # the largest value so far, in magnitude
    error: Array
    candidate: Candidate
    finished: Array
    lock: Array
    stride: Array  # steps until the next check
    keep: Array  # how many Ritz vectors a restart would


class Process(Protocol):
    """What differs between singular values and eigenvalues."""

    a: Tall
    degree: int  # products in a step
    two_sided: bool  # whether the wanted values are those of largest magnitude

    def step(
        self, v: Array, old: Array, new: Array, noise_seed: NoiseSeed
    ) -> tuple[Array, Array, Array]:
        """The diagonal block of T, the next Z, and the left block. The product with ``v`` has
        the known part ``new``, or after a restart the one that ``old`` stands for."""

    def whole(self, t: Array) -> Array:
        """T from its upper triangle."""

    def ritz(self, t: Array, size: Array) -> tuple[Array, Ritz]: ...

    def scores(self, values: Array) -> Array: ...

    def inexactness(self, overlap: Array, norm: Array) -> Array | None:
        """An error that no step can lower, from Z's part in the basis."""

    def far_end(self, values: Array, s: Spectrum) -> Array:
        """Which unwanted Ritz values converge at a rate of their own."""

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

    return lax.while_loop(unfinished, one_cycle, _start(process.a, guess, plan, noise_seed))[:2]


def _size(step: Array, cycle: Cycle, plan: Plan) -> Array:
    """Of the basis, after so many steps in all."""
    return cycle.kept + (step - cycle.step) * plan.block


def _start(
    a: Tall, guess: Array | None, plan: Plan, noise_seed: NoiseSeed
) -> tuple[Basis, Check, Cycle]:
    """Zero columns of Z become random ones. Beside a guess they are drawn here, to be known."""
    (m, n), b, capacity, real = a.shape, plan.block, plan.capacity, a.gain.dtype

    def known(value: Any, dtype: Any = np.int32) -> Array:
        return known_like(a.gain, np.asarray(value, dtype))

    z = p = a.zeros(n, b)
    if guess is not None:
        z = jnp.hstack([guess, noise(noise_seed.word(-3), p[:, plan.guessed :]) * (3 / n) ** 0.5])
    t, zero, no = a.zeros(capacity, capacity), known(0), known(0) > 0
    unknown, low = (known(np.full(capacity, x), real) for x in (-np.inf, 0))
    check = Check(
        step=zero,
        ritz=Ritz(t, t, placeholder(t, capacity, np.int32)),
        norm=known(0, real),
        error=known(np.inf, real),
        candidate=Candidate(unknown, unknown, zero),
        finished=no,
        lock=no,
        stride=known(plan.first_check // b),
        keep=zero,
    )
    search = Search(known(b - plan.guessed), zero, known(0, real))
    basis = Basis(a.zeros(capacity, n), t, z, a.zeros(m, b), p, a.zeros(capacity, b))
    return basis, check, Cycle(zero, zero, a.zeros(b, capacity), p, low, search)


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
        (vh, t, z, last, random, start), step = state
        size, first = _size(step, cycle, plan), step == cycle.step
        own = noise_seed._replace(number=step)
        v = svqb(z, own, vh)
        random = jnp.where(step == cycle.search.first_step, v, random)
        if plan.guessed:
            drawn = np.arange(plan.block)[None, :] >= plan.guessed
            random = jnp.where(step == 0, jnp.where(drawn, z, 0), random)
        beta = inner(z, v)  # z = v βᴴ
        old, new = jnp.where(first, dot(cycle.p, beta), 0), jnp.where(first, 0, dot(last, beta))
        alpha, z, last = process.step(v, old, new, own)
        band = with_part(process.a.zeros(plan.capacity, plan.block), size - plan.block, beta)
        above = jnp.where(first, inner(cycle.w, beta), band)
        t = with_part(t, size, with_part(above, size, alpha), 1)
        vh, start = with_part(vh, size, adjoint(v)), with_part(start, size, inner(v, random))
        return Basis(vh, t, z, last, random, start), step + 1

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
    """The convergence check. Each of its rules is a function of `convergence.py`."""
    plan, search = goal.plan, cycle.search
    size, depth = _size(step, cycle, plan), step - search.first_step
    s, values, ritz = _spectrum(process, basis, size, before.norm, goal)
    rtol, floor = _attainable(process, overlap, s.norm, search, goal.rtol)
    gaps = s.gaps(plan.block)
    clustered = convergence.is_clustered(s, gaps, rtol)
    candidate = _renewed(before.candidate, s, clustered, step, depth, rtol)
    confirmed = step >= candidate.due
    errors = jnp.where(confirmed & s.wanted & clustered, 0, s.errors(gaps))
    repeated = convergence.has_all_copies(s, search.columns, rtol)
    unconverged_unwanted, masks = _unwanted(process, values, s, errors, depth, search, plan, rtol)
    unresolved = s.wanted & convergence.is_unresolved(s, gaps, plan.block)

    error, may_be_displaced, suspect, lock, too_soon, dropped = maxima(
        convergence.relative_errors(errors, s.values, s.norm, s.k, goal.rtol),
        unconverged_unwanted,
        convergence.may_mask(s, rtol) & (s.wanted | masks) | unresolved,
        repeated,
        convergence.spoils_copies(s, errors, repeated, rtol),
        jnp.where(process.unfit(s) | (s.places >= size), plan.capacity - s.places, 0),
    )
    error = jnp.maximum(error, floor)
    converged = (error <= rtol) & ~may_be_displaced & (size >= min(plan.first_check, plan.keep))
    accepted = converged & ~lock & (confirmed | ~suspect)
    broken = ~jnp.isfinite(basis.z[0, 0] + s.values[0].astype(basis.z.dtype))
    finished = (accepted | (step >= goal.max_steps) | broken) & (size >= plan.width)
    lock &= converged & ~too_soon & ~finished
    keep = jnp.where(lock, s.k, jnp.minimum(plan.capacity - dropped, plan.keep))
    return Check(
        step=step,
        ritz=ritz,
        norm=s.norm,
        error=jnp.where((error > rtol) | accepted | lock, error, np.inf),
        # A new search gets as long as the last one took.
        candidate=candidate._replace(due=jnp.where(lock, step + depth, candidate.due)),
        finished=finished,
        lock=lock,
        stride=_stride(before.error, error, step - before.step, rtol, plan.least_stride),
        keep=jnp.where(finished, plan.width, keep),
    )


def _spectrum(
    process: Process, basis: Basis, size: Array, norm: Array, goal: Goal
) -> tuple[Spectrum, Array, Ritz]:
    """Rayleigh–Ritz. It also gives the values with their signs."""
    plan, n = goal.plan, process.a.shape[1]
    values, ritz = process.ritz(process.whole(basis.t), size)
    w = _last_block(ritz.left, size, plan)
    squares = sum_of((conjugate(w) * dot(gram_of(basis.z), w)).real, 0)
    shares = sum_of(abs2(dot(ritz.right, basis.start)), 1)
    values, squares, shares = (entries_of(x, ritz.order) for x in (values, squares, shares))
    scores, weights = process.scores(values), shares * (n / (plan.block - plan.guessed))
    norm = jnp.maximum(norm, jnp.maximum(abs(scores[0]), abs(entries_of(scores, size - 1))))
    s = Spectrum(scores, jnp.sqrt(abs(squares)), weights, norm, size, jnp.minimum(goal.k, size))
    return s, values, ritz


def _attainable(
    process: Process, overlap: Array, norm: Array, search: Search, rtol: Array
) -> tuple[Array, Array]:
    """The tolerance to work to, and the error that no further step can lower."""
    if (inexact := process.inexactness(overlap, norm)) is None:
        return rtol, search.locked_error
    # Locked vectors keep a residual, which shows in the overlap too.
    floor = jnp.where(search.first_step == 0, inexact, search.locked_error)
    return jnp.maximum(rtol, floor), floor


def _unwanted(
    process: Process,
    values: Array,
    s: Spectrum,
    errors: Array,
    depth: Array,
    search: Search,
    plan: Plan,
    rtol: Array,
) -> tuple[Array, Array]:
    """Which unwanted Ritz values may yet become wanted, and which could still mask a wanted one."""
    degree, n = process.degree * (depth - 1), process.a.shape[1]
    close = ~convergence.is_outgrown(s, degree, n, process.two_sided)
    unwanted, far = ~s.wanted & (s.places < s.size), process.far_end(values, s)
    # Columns that were guessed or locked converge whether or not they are the leading ones.
    watched = s.places < jnp.maximum(s.k, plan.guessed) + WATCHED
    watched &= unwanted & ((search.first_step > 0) | (plan.guessed > 0))
    unconverged = watched & (close & convergence.is_unsettled(s, errors, rtol) | (depth < 2))
    return unconverged | far & convergence.may_overtake(s, errors, rtol), (watched | far) & close


def _renewed(
    old: Candidate, s: Spectrum, clustered: Array, step: Array, depth: Array, rtol: Array
) -> Candidate:
    """The wait for confirmation begins again whenever a wanted value moves or sharpens."""
    moved = convergence.has_moved(s, old.values, clustered, rtol)
    (moved,) = maxima(moved | convergence.has_sharpened(s, old.residuals, rtol))
    due = jnp.maximum(old.due, jnp.where(moved, step + PATIENCE * depth, 0))
    values = jnp.where(moved, s.values, old.values)
    return Candidate(values, jnp.where(moved, s.residuals, old.residuals), due)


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
    anew = Search(cycle.search.columns + plan.block, check.step, check.error)
    search = jax.tree.map(lambda new, old: jnp.where(check.lock, new, old), anew, cycle.search)
    z, start = jnp.where(check.lock, 0, basis.z), dot(right, basis.start)
    cycle = Cycle(check.step, check.keep, w, p, low, search)
    return basis._replace(vh=vh, t=t, z=z, start=start), check, cycle


def with_padding_apart(t: Array, size: Any) -> Array:
    """T with a value above all its own in each empty row, which LAPACK then cannot mix in."""
    places, square = np.arange(len(t), dtype=np.int32), sum_of(abs2(t))
    above = jnp.where(square > 0, 1.25 * jnp.sqrt(square), 1).astype(t.dtype)
    return jnp.where(np.eye(len(t), dtype=bool) & (places >= size)[:, None], above, t)
