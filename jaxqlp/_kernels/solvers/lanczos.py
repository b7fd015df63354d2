"""Block Lanczos with thick restarts, for singular values and for eigenvalues.

    Z = random columns
    until the leading k values have converged:
        while the basis V has room:
            a few times: add orth(Z) to V, and let the process extend T and give the next Z
            look at T: its values, and with Z their residuals
        keep only the leading Ritz vectors

A block of b random columns finds at most b copies of a repeated value, and the residuals do not
show the others. So where there are that many copies, the converged vectors are locked and the
search starts again from new random columns. Nothing here has derivatives.
"""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..basic.control import known_like, placeholder
from ..basic.indexing import entries_of
from ..basic.lapack import polished
from ..basic.products import abs2, adjoint, conjugate, dot, gram_of, inner
from ..basic.random import Stream
from ..basic.reductions import maxima, sum_of
from ..qr.svqb import confined, orthonormalized
from . import convergence
from .convergence import Spectrum
from .plans import MAX_STRIDE, Plan
from .tall import Tall

WATCHED = 4  # values past the known ones that must show that nothing larger is missing
FIRST_RATE, LEAST_RATE = 4, 0.1  # guesses at how far a step lowers the error's logarithm
SPEED_UP = 1.5  # convergence gets faster as it goes on
CROWDED, FINISHED = 0, -1  # in place of a number of steps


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


class Cycle(NamedTuple):
    """What a restart leaves."""

    step: Array
    kept: Array  # Ritz vectors
    w: Array  # (block, capacity): their residuals are z @ w
    p: Array  # (n, block): what the process has in place of the last block
    seeds: Array  # random columns that have gone in
    seeded_at: Array  # the step at which the last of them did
    locked_error: Array


class Look(NamedTuple):
    """What the last look at T showed."""

    step: Array
    ritz: Ritz
    norm: Array  # the largest value so far, in magnitude
    error: Array
    stride: Array  # steps until the next look, or CROWDED or FINISHED
    keep: Array  # how many Ritz vectors a restart would


class Process(Protocol):
    """What differs between singular values and eigenvalues."""

    a: Tall
    degree: int  # products in a step
    two_sided: bool  # whether the wanted values are those of largest magnitude

    def step(self, v: Array, old: Array, new: Array, stream: Stream) -> tuple[Array, Array, Array]:
        """The diagonal block of T, the next Z, and the left block. The product with ``v`` has
        the known part ``new``, or after a restart the one that ``old`` stands for."""

    def whole(self, t: Array) -> Array:
        """T from its upper triangle."""

    def ritz(self, t: Array, size: Array) -> tuple[Array, Ritz]: ...

    def scores(self, values: Array) -> Array: ...

    def inexactness(self, overlap: Array, norm: Array) -> Array | None:
        """An error that no step can lower, from Z's part in the basis."""

    def rivals(self, values: Array, s: Spectrum) -> Array | None:
        """Which values past the first ``k`` converge at a rate of their own."""

    def unfit(self, s: Spectrum) -> Array:
        """Which Ritz vectors a restart must not keep."""

    def weights(self, w: Array, t: Array) -> Array:
        """The coordinates of ``pᴴ`` after a restart."""


def lanczos(
    process: Process, guess: Array | None, goal: Goal, stream: Stream
) -> tuple[Basis, Look]:
    """The final basis begins with the leading Ritz vectors, and T with their values."""
    plan = goal.plan

    def one_cycle(c: tuple[Basis, Look, Cycle]) -> tuple[Basis, Look, Cycle]:
        basis, look, cycle = c

        def has_room(c: tuple[Basis, Look]) -> Array:
            going = (c[1].stride > 0) | (c[1].step == cycle.step)
            return going & (_size(c[1].step + 1, cycle, plan) <= plan.capacity)

        def grow_and_look(c: tuple[Basis, Look]) -> tuple[Basis, Look]:
            basis, step = _grown(process, *c, cycle, goal, stream)
            return basis, _looked_at(process, basis, step, c[1], cycle, goal)

        basis, look = lax.while_loop(has_room, grow_and_look, (basis, look))
        return _restarted(process, basis, look, cycle, plan)

    start = _start(process.a, guess, plan)
    return lax.while_loop(lambda c: c[1].stride != FINISHED, one_cycle, start)[:2]


def _size(step: Array, cycle: Cycle, plan: Plan) -> Array:
    """Of the basis, after so many steps in all."""
    return cycle.kept + (step - cycle.step) * plan.block


def _start(a: Tall, guess: Array | None, plan: Plan) -> tuple[Basis, Look, Cycle]:
    """Zero columns of Z become random ones."""
    (m, n), b, capacity, real = a.shape, plan.block, plan.capacity, a.gain.dtype

    def known(value: Any, dtype: Any = np.int32) -> Array:
        return known_like(a.gain, np.asarray(value, dtype))

    t, p = a.zeros(capacity, capacity), a.zeros(n, b)
    z = p if guess is None else jnp.concatenate([guess, p[:, plan.guessed :]], 1)
    ritz, zero = Ritz(t, t, placeholder(t, capacity, np.int32)), known(0)
    return (
        Basis(a.zeros(capacity, n), t, z, a.zeros(m, b)),
        Look(zero, ritz, known(0, real), known(np.inf, real), known(plan.first_look // b), zero),
        Cycle(zero, zero, a.zeros(b, capacity), p, known(b - plan.guessed), zero, known(0, real)),
    )


def _grown(
    process: Process, basis: Basis, look: Look, cycle: Cycle, goal: Goal, stream: Stream
) -> tuple[Basis, Array]:
    """After the steps that the last look asked for, as far as there is room; and their count."""
    plan = goal.plan

    def goes_on(c: tuple[Basis, Array]) -> Array:
        wanted = (c[1] < look.step + look.stride) & (c[1] < goal.max_steps) | (c[1] == look.step)
        return wanted & (_size(c[1] + 1, cycle, plan) <= plan.capacity)

    def one_step(c: tuple[Basis, Array]) -> tuple[Basis, Array]:
        (vh, t, z, last), step = c
        size, first, own = (
            _size(step, cycle, plan),
            step == cycle.step,
            stream._replace(number=step),
        )
        v = orthonormalized(z, own, vh)
        beta = inner(z, v)  # z = v βᴴ
        old, new = jnp.where(first, dot(cycle.p, beta), 0), jnp.where(first, 0, dot(last, beta))
        alpha, z, last = process.step(v, old, new, own)
        above = jnp.where(
            first,
            inner(cycle.w, beta),
            _put(process.a.zeros(plan.capacity, plan.block), beta, size - plan.block, 0),
        )
        t = _put(t, _put(above, alpha, size, 0), size, 1)
        return Basis(_put(vh, adjoint(v), size, 0), t, z, last), step + 1

    return lax.while_loop(goes_on, one_step, (basis, look.step))


def _put(x: Array, block: Array, start: Array, axis: int) -> Array:
    return lax.dynamic_update_slice_in_dim(x, block, start, axis, allow_negative_indices=False)


def _last_block(x: Array, size: Array, plan: Plan) -> Array:
    return lax.dynamic_slice_in_dim(x, size - plan.block, plan.block, allow_negative_indices=False)


def _looked_at(
    process: Process, basis: Basis, step: Array, before: Look, cycle: Cycle, goal: Goal
) -> Look:
    """Judge the values of T."""
    plan, size = goal.plan, _size(step, cycle, goal.plan)
    values, ritz = process.ritz(process.whole(basis.t), size)
    z, overlap = confined(basis.z, basis.vh)
    w = _last_block(ritz.left, size, plan)
    squares = sum_of((conjugate(w) * dot(gram_of(z), w)).real, 0)
    values, residuals = (
        entries_of(values, ritz.order),
        jnp.sqrt(abs(entries_of(squares, ritz.order))),
    )
    scores = process.scores(values)
    norm = jnp.maximum(abs(scores[0]), abs(entries_of(scores, size - 1)))
    norm = jnp.maximum(norm, before.norm)
    s = Spectrum(scores, residuals, norm, size, jnp.minimum(goal.k, size))
    errors, rtol, floor = s.errors(plan.block), goal.rtol, cycle.locked_error
    if (inexact := process.inexactness(overlap, norm)) is not None:
        # Locked vectors keep a residual, which shows in the overlap too.
        floor = jnp.where(cycle.seeded_at == 0, inexact, floor)
        rtol = jnp.maximum(rtol, floor)

    error, doubt, crowded, dropped = maxima(
        convergence.relative_errors(errors, scores, norm, s.k, goal.rtol),
        _doubts(process, values, s, errors, step - cycle.seeded_at, cycle, plan, rtol),
        convergence.has_all_copies(s, cycle.seeds, rtol),
        jnp.where(process.unfit(s) | (s.places >= size), plan.capacity - s.places, 0),
    )
    error = jnp.maximum(error, floor)
    converged = (error <= rtol) & ~doubt & (size >= min(plan.first_look, plan.keep))
    crowded &= converged
    broken = ~jnp.isfinite(z[0, 0] + scores[0].astype(z.dtype))
    finished = (converged & ~crowded | (step >= goal.max_steps) | broken) & (size >= plan.width)
    stride = _stride(before.error, error, step - before.step, rtol, plan.least_stride)
    keep = jnp.where(crowded, s.k, jnp.minimum(plan.capacity - dropped, plan.keep))
    proven = (error > rtol) | converged & ~(crowded & finished)
    return Look(
        step,
        ritz,
        norm,
        jnp.where(proven, error, np.inf),
        jnp.where(finished, FINISHED, jnp.where(crowded, CROWDED, stride)),
        jnp.where(finished, plan.width, keep),
    )


def _doubts(
    process: Process,
    values: Array,
    s: Spectrum,
    errors: Array,
    depth: Array,
    cycle: Cycle,
    plan: Plan,
    rtol: Array,
) -> Array:
    """For each value past the first k, whether it or one behind it may belong among them."""
    degree, n = process.degree * (depth - 1), process.a.shape[1]
    hiding = convergence.may_hide_more(s, errors, degree, n, process.two_sided, rtol) | (depth < 2)
    watched = s.places < jnp.maximum(s.k, plan.guessed) + WATCHED
    # Columns that were guessed or locked converge whether or not they are the leading ones.
    doubts = watched & hiding & ((cycle.seeded_at > 0) | (plan.guessed > 0))
    if (rivals := process.rivals(values, s)) is not None:
        doubts |= rivals & convergence.may_overtake(s, errors, rtol)
    return doubts & (s.places >= s.k) & (s.places < s.size)


def _stride(before: Array, error: Array, steps: Array, rtol: Array, least: int) -> Array:
    """Steps to take before the next look: a cautious forecast of those that are still needed."""
    rate = SPEED_UP * jnp.log(before / error) / steps.astype(error.dtype)
    rate = jnp.clip(jnp.where(before < np.inf, rate, FIRST_RATE), LEAST_RATE, None)
    forecast = (
        jnp.log(jnp.minimum(error / rtol, error * (1 / jnp.finfo(error.dtype).eps))) / rate + 0.5
    )
    forecast = jnp.where((error > 0) & (error < np.inf), forecast, 0)
    return jnp.clip(forecast, least, MAX_STRIDE).astype(jnp.int32)


def _restarted(
    process: Process, basis: Basis, look: Look, cycle: Cycle, plan: Plan
) -> tuple[Basis, Look, Cycle]:
    """The basis turned to its Ritz vectors, and cut. A crowded one begins a new search."""
    crowded, places = look.stride == CROWDED, np.arange(plan.capacity, dtype=np.int32)
    chosen = (look.ritz.order[:, None] == places[None, :]) & (places < look.keep)[:, None]
    chosen = chosen.astype(basis.t.dtype)
    left, right = dot(look.ritz.left, chosen.T), dot(chosen, look.ritz.right)
    left, right = polished(left), adjoint(polished(adjoint(right)))
    t = inner(left, dot(process.whole(basis.t), adjoint(right)))
    most = max(plan.keep, plan.width)  # the other rows are zero
    # The barriers are those of `confined`.
    kept = dot(lax.optimization_barrier(right[:most]), basis.vh)
    vh = jnp.pad(kept, ((0, plan.capacity - most), (0, 0)))
    w = _last_block(left, _size(look.step, cycle, plan), plan)
    p = adjoint(lax.optimization_barrier(dot(process.weights(w, t)[:, :most], kept)))
    again = cycle.seeds + plan.block, look.step, look.error
    seeding = (jnp.where(crowded, *x) for x in zip(again, cycle[4:], strict=True))
    return (
        Basis(vh, t, jnp.where(crowded, 0, basis.z), basis.last),
        look,
        Cycle(look.step, look.keep, w, p, *seeding),
    )


def with_padding_apart(t: Array, size: Any) -> Array:
    """T with a value above all its own in each empty row, which LAPACK then cannot mix in."""
    places, square = np.arange(len(t), dtype=np.int32), sum_of(abs2(t))
    above = jnp.where(square > 0, 1.25 * jnp.sqrt(square), 1).astype(t.dtype)
    return jnp.where(np.eye(len(t), dtype=bool) & (places >= size)[:, None], above, t)
