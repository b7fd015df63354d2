"""Least-squares problems: into the kernels' working size, and their results out of it again.

Like `complete_orthogonal.py`, it serves one matrix and `Lanes` alike, and has no derivatives.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..arithmetic.scaling import Scaled, over_real, scale_for, times_ratio, times_real
from .complete_orthogonal import Cutoff, Kernel
from .damping import Damping
from .householder import working_exponent
from .plans import Job, Kind
from .small import transposed


class Given(NamedTuple):
    """The arguments. Without ``b``, the solution is the pseudo-inverse."""

    a: Array
    cut: Array  # see `Cutoff`
    atol: Array | None = None
    b: Array | None = None
    weights: Array | None = None
    damp: Array | None = None


class Task(NamedTuple):
    """What is wanted beside the rank."""

    solve: bool = False
    scale: bool = False  # whether columns count as of equal length
    null_size: int | None = None

    @property
    def job(self) -> Job:
        return Job(Kind.LEAST_SQUARES if self.null_size is None else Kind.NULL_SPACE)

    def results(self, given: Given) -> tuple[tuple[tuple[int, ...], Any], ...]:
        """Their shapes and dtypes, for one matrix."""
        (m, n), dtype, rank = given.a.shape, given.a.dtype, ((), np.int32)
        if self.null_size is not None:
            return ((n, self.null_size), dtype), rank
        if given.b is not None:
            p = given.b.shape[1]
            return ((n, p), dtype), ((p,), jnp.finfo(dtype).dtype), rank
        return (((n, m), dtype), rank) if self.solve else (rank,)


class Problem(NamedTuple):
    """Weighted, and at the working size."""

    a: Scaled
    b: Scaled | None
    lengths: Array | None  # by which the columns of a were divided too
    cutoff: Cutoff
    damp: Array | None  # as it was given
    size: Array  # of the entries that it is compared with

    @classmethod
    def of(cls, kernel: Kernel, given: Given, scale: bool) -> "Problem":
        real, lengths = jnp.finfo(given.a.dtype).dtype, None
        atol, damp = (
            None if x is None else abs(x.astype(real))[None, None] for x in (given.atol, given.damp)
        )
        a, exponent = weighted(given.a, given.weights), working_exponent(real)
        scaled = Scaled.of(a, exponent, size := kernel.largest(a, not scale))
        size = jnp.ones_like(size[:, :1]) if scale else size
        unit = scale_for(size, exponent)
        if scale:
            finite = kernel.count_set(transposed(~scaled.finite)) == 0
            lengths = jnp.sqrt(kernel.squares(scaled.entries))
            lengths = jnp.where(lengths > 0, lengths / unit, 1)
            entries = jnp.where(finite, over_real(scaled.entries, lengths), 0)
            scaled = Scaled(entries, scaled.scale, finite)
        b = None
        if given.b is not None:
            right = weighted(given.b, given.weights)
            b = Scaled.of(right, exponent, kernel.largest(right, False))
        atol = None if atol is None else jnp.where(scaled.finite, atol * unit, 0)
        return cls(scaled, b, lengths, Cutoff(given.cut[None, None], atol), damp, size)

    @property
    def right_sides(self) -> Array | None:
        return None if self.b is None else self.b.entries

    def results(self, kernel: Kernel, factors: Any, task: Task) -> tuple[Array, ...]:
        """Those of `Task.results`, from a `Complete` or anything with its rank and methods."""
        (a, a_scale, finite), rank = self.a, factors.rank[0, 0]
        if task.null_size is not None:
            return jnp.where(finite, factors.null_vectors(task.null_size), np.nan), rank
        if not task.solve:
            return (rank,)
        if self.damp is None:
            x = own_x = factors.solve(None)
        else:
            exponent, finite = working_exponent(self.damp.dtype), finite & (self.damp < np.inf)
            own, joint = (
                scale_for(x, exponent) for x in (self.size, jnp.maximum(self.size, self.damp))
            )
            damping = Damping(jnp.where(finite, self.damp * joint, 0), joint, own)
            x = factors.solve(damping)
            own_x, a_scale = damping.beside(x), joint if self.lengths is None else a_scale
        if self.b is None:
            return jnp.where(finite, times_real(x, a_scale), np.nan), rank
        b, b_scale, b_finite = self.b
        residual = jnp.sqrt(kernel.misfits(a, own_x, b)) / b_scale
        x = x if self.lengths is None else over_real(own_x, transposed(self.lengths))
        x, finite = times_ratio(x, transposed(a_scale), b_scale), finite & b_finite
        return jnp.where(finite, x, np.nan), jnp.where(finite, residual, np.nan)[0], rank


def weighted(x: Array, weights: Array | None) -> Array:
    """A row of weight zero becomes zero whatever it holds, and one of negative weight NaN."""
    if weights is None:
        return x
    w = weights[:, None]
    root = jnp.sqrt(w).astype(jnp.finfo(x.dtype).dtype)
    x = jnp.broadcast_to(x, jnp.broadcast_shapes(x.shape, w.shape))
    return jnp.where(w == 0, 0, times_real(x, root))
