"""Least squares for one matrix. Most have full rank by a wide margin, and need no pivots.

    a = Q R                     unpivoted, by the platform's blocked QR; of aᴴ if a is wide
    if R's least singular value is clearly above the cutoff:  solve with R
    else:                       take the complete orthogonal decomposition, of R unless a is wide

Nothing here has derivatives.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..arithmetic.indexing import diagonal_of
from ..arithmetic.products import HIGHEST, abs2, adjoint, conjugate, dot
from ..arithmetic.random import noise
from ..arithmetic.scaling import largest_entry, over_real, scale_for, times_real
from ..lapack import solve_upper
from ..stacks.lanes import index_of
from ..tracing.control import constant_like
from . import large
from .blocked import thin_qr, triangle, triangularized
from .complete_orthogonal import Complete, Cutoff, one
from .damping import Damping
from .plans import QRPlan
from .problems import Given, Problem, Task

# These find a value that is a quarter of the next, but for a chance of 1e-8.
PROBES, ITERATIONS, STEPS = 4, 3, 8  # The last are those of a single probe.
MARGIN = 2  # over the cutoff, for the error of that estimate


class Unpivoted(NamedTuple):
    """``a = Q R``, or ``aᴴ = Q R`` if ``a`` is wide. Its methods take the rank to be full."""

    r: Array
    c: Array | None  # Qᴴ b, or b itself if a is wide
    q: Array | None  # only if a is wide

    @property
    def rank(self) -> Array:
        return constant_like(self.r, (1, 1), len(self.r), np.int32)

    def solve(self, damp: Damping | None) -> Array:
        assert self.c is not None
        y = solve_upper(self.r, self.c, adjoint=self.q is not None)
        if damp is not None:
            t = self.r if self.q is None else adjoint(self.r)
            fitted = large.fit(t, self.c, jnp.ones((len(t), 1), bool), damp)
            y = jnp.where(damp.size > 0, fitted, y)
        return y if self.q is None else dot(self.q, y)

    def null_vectors(self, size: int) -> Array:
        return constant_like(self.r, (len(self.r), size))


def attempt(plan: QRPlan, given: Given, task: Task) -> tuple[Problem, Unpivoted, Array]:
    """The last result says whether the rank is surely full."""
    problem, how = Problem.of(one(plan), given, task.scale), plan.reduction
    a, b = problem.a.entries, problem.right_sides
    m, n = a.shape
    if m < n and task.solve:
        q, r = thin_qr(adjoint(a), how)
        f = Unpivoted(r, jnp.eye(m, dtype=a.dtype) + constant_like(a, ()) if b is None else b, q)
    elif b is not None:
        f = Unpivoted(*triangularized(a, b, how), None)
    elif task.solve:
        q, r = thin_qr(a, how)
        f = Unpivoted(r, adjoint(q), None)
    else:
        f = Unpivoted(triangle(a if m >= n else adjoint(a), how), None, None)
    return problem, f, _has_full_rank(f.r, problem.cutoff)


def with_pivots(plan: QRPlan, problem: Problem, f: Unpivoted | None) -> Complete:
    kernel, a, cutoff, rtol = one(plan), problem.a.entries, problem.cutoff, None
    (m, n), real = a.shape, jnp.finfo(a.dtype)
    if plan.stops_early and not cutoff.is_rank:
        # What is left after such a pivot has a norm below the cutoff, and within rounding.
        rtol = jnp.minimum(cutoff.cut[0, 0].astype(real.dtype), 160 * real.eps) / n**0.5
    if f is None:
        return Complete.of(kernel, a, None, cutoff, rtol)
    return Complete.of(kernel, a if m < n else f.r, f.c, cutoff, rtol)


def may_be_units(plan: QRPlan, problem: Problem, f: Complete) -> Array:
    """Whether a far shorter column than the longest may have been dropped only for its length."""
    qr, k = f.qr_of_a, len(f.qr_of_a.r)
    squares = f.kernel.squares(problem.a.entries)[0, qr.perm[:, 0]]
    short = (squares > 0) & (squares < squares[0] / max(8.0, k) ** 2)
    dropped = f.kernel.squares(jnp.where(index_of(qr.r) >= f.rank, qr.r, 0))[0]
    stopped = (qr.lengths[-1, 0] == 0) & plan.stops_early
    independent = jnp.sqrt(dropped) > problem.cutoff.level(jnp.sqrt(squares)[None])[0]
    return jnp.any(short & (independent | stopped))


def _has_full_rank(r: Array, cutoff: Cutoff) -> Array:
    """By power iterations on ``rᴴ r`` and on its inverse. False where they overflow."""
    if cutoff.is_rank:
        return (cutoff.cut[0, 0] == len(r)) & jnp.all(diagonal_of(r) != 0)
    scale = scale_for(largest_entry(diagonal_of(r)))
    r = times_real(r, scale)

    def grown(times: Callable[[Array], Array], x: Array, count: int) -> Array:
        """The root of the last iteration's gain."""
        x = lax.fori_loop(0, count, lambda _, x: times(over_real(x, _length(x))), x)
        return jnp.sqrt(_length(x)).reshape(1, 1)

    # Drift is harmless here, and plain products with one vector are several times as fast.
    times = functools.partial(jnp.matmul, precision=HIGHEST)
    start = noise(jnp.uint32(1 << 30), jnp.zeros((len(r), PROBES), r.dtype)) + constant_like(r, ())
    largest = grown(lambda x: conjugate(times(conjugate(times(r, x)), r)), start[:, 0], STEPS)
    reciprocal = grown(lambda x: solve_upper(r, solve_upper(r, x, adjoint=True)), start, ITERATIONS)
    above = MARGIN * scale * cutoff.level(largest / scale) * reciprocal < 1
    return (above & (reciprocal > 0))[0, 0]  # An iterate whose length overflowed became zero.


def _length(x: Array) -> Array:
    return jnp.sqrt(jnp.sum(abs2(x)))
