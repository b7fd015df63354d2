"""Algorithms 3 and 4 for a stream of row blocks: the pure steps that `stream_qlp` drives.

Each block gives a tall part, which is kept, and a `Summary`. Summaries merge in pairs, so that
rounding grows with the logarithm of their number. A matrix stored by columns arrives as the rows
of its transpose; ``X`` is whichever of the two is streamed.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._kernels.basis_step import extended_basis
from .._kernels.operators import right_product
from .._kernels.products import HIGHEST, adjoint, dot
from .._kernels.qr import orthonormalize
from .._kernels.sketching import Gaussian, column_test, error_test, row_test
from .._results import QLP
from .errors import estimated_error
from .randomized import qlp_of_product, solve_sketches


@dataclasses.dataclass(frozen=True)
class Plan:
    """The static settings of a pass."""

    method: str
    l1: int
    l2: int
    test_matrix: str
    center: bool
    transposed: bool
    dtype: Any

    @property
    def shifts(self) -> bool:
        """Whether a provisional mean is subtracted, to be corrected at the end."""
        return self.center and not self.transposed

    def tests(self, seed: Array, width: int) -> tuple[Gaussian, Gaussian]:
        """The test matrices to the right and to the left of ``X``, which has ``width`` columns."""
        kind, dtype = self.test_matrix, self.dtype
        if self.transposed and self.method == "sprqlp":
            right = row_test(seed, kind, self.l2, width, dtype)
            return right, column_test(seed, self.l1, None, dtype)
        return column_test(seed, self.l1, width, dtype), row_test(seed, kind, self.l2, None, dtype)


class Summary(NamedTuple):
    """What is kept of a range of rows besides its tall part."""

    s: Array  # Algorithm 4: X Ω = V S. Empty for Algorithm 3.
    b: Array  # Algorithm 4: Vᴴ X. Algorithm 3: the left sketch.
    probe: Array  # Θ X, and the column sums as a last row
    rows: Array  # how many rows of `s` are in use


def centered(x: Array, axis: int = 0) -> tuple[Array, Array]:
    """``x`` less its mean along ``axis``, and that mean. A second step mends the rounding."""
    first = jnp.mean(x, axis, keepdims=True)
    second = jnp.mean(x - first, axis, keepdims=True)
    return jax.lax.optimization_barrier(x - first) - second, (first + second).squeeze(axis)


@functools.partial(jax.jit, static_argnums=0)
def begin(plan: Plan, seed: Array, block: Array) -> tuple[Array, Array]:
    """The right test matrix, and the provisional mean that the first block suggests."""
    width = block.shape[1]
    right = plan.tests(seed, width)[0].first(width).T
    return right, centered(block)[1] if plan.shifts else jnp.zeros(width, block.dtype)


@functools.partial(jax.jit, static_argnums=0)
def absorb(
    plan: Plan, seed: Array, right: Array, shift: Array, x: Array, first: Array, count: Array
) -> tuple[Array, Array, Summary]:
    """The tall part, row means and summary of ``count`` zero-padded rows from ``first`` on."""
    index = jnp.arange(len(x), dtype=jnp.int32)
    ones, means = (index < count).astype(x.dtype), jnp.zeros(0, x.dtype)
    if plan.shifts:
        x = x - ones[:, None] * shift[None, :]
    elif plan.center:
        x, means = centered(x, axis=1)
    y = right_product(x, right, HIGHEST)
    probes = jnp.vstack([error_test(seed, x.dtype).columns(first + index), ones])
    if plan.method == "sprqlp":
        b = plan.tests(seed, x.shape[1])[1].apply(x, first)
        return y, means, Summary(y[:0], b, dot(probes, x), jnp.int32(0))

    # With the constant vector in the basis, centering stays inside it.
    y = jnp.column_stack([y, ones]) if plan.shifts else y
    l = y.shape[1]
    in_use = index < jnp.maximum(count, l)
    step = extended_basis(y[:0], x[None, :0], y[None], x[None], in_use[None])
    few = count < l  # then the rows themselves are the summary
    w = jnp.where(few, jnp.eye(len(y), l, dtype=y.dtype), step.wb[0])
    s, b = jnp.where(few, y[:l], step.s), jnp.where(few, x[:l], step.b[0])
    return w, means, Summary(s, b, dot(probes, x), jnp.minimum(count, l))


@jax.jit
def merge(upper: Summary, lower: Summary) -> tuple[Array, Summary]:
    """The summary of two ranges, and ``[Wa; Wb]``, which turns their bases into the joint one."""
    l, probe = len(upper.s), upper.probe + lower.probe
    if l == 0:
        return upper.s, Summary(upper.s, upper.b + lower.b, probe, upper.rows)
    in_use = jnp.concatenate([jnp.arange(l, dtype=jnp.int32) < x.rows for x in (lower, upper)])
    step = extended_basis(upper.s, upper.b[None], lower.s[None], lower.b[None], in_use[None])
    return jnp.vstack([step.wa, step.wb[0]]), Summary(step.s, step.b[0], probe, upper.rows)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def finish(
    plan: Plan, k: int, refine: int, seed: Array, right: Array, tall: Array, summary: Summary
) -> tuple[QLP, Array, Array]:
    """The factors, their estimated error, and the mean of what was streamed."""
    s, b, probe, _ = summary
    m = b.shape[1] if plan.transposed else len(tall)
    probe, mean = probe[:-1], probe[-1:] / len(tall)

    def less_mean(test: Gaussian, sketch: Array) -> Array:
        ones = jnp.ones((m, 1), b.dtype)
        return sketch - dot(test.apply(ones), mean) if plan.shifts else sketch

    if plan.method == "sprqlp":
        omega2 = row_test(seed, plan.test_matrix, plan.l2, m, b.dtype)
        y1, y2 = (b.T, tall.T) if plan.transposed else (tall, less_mean(omega2, b))
        v, b = solve_sketches(y1 - dot(mean, right) if plan.shifts else y1, y2, omega2)
    elif plan.transposed:  # A ≈ Bᵀ Vᵀ
        v, s = orthonormalize(b.T)
        b = dot(s, tall.T)
    elif plan.shifts:
        constant = s[:, -1:]
        w, _ = orthonormalize(s[:, :-1] - dot(constant, dot(mean, right)))
        v, b = dot(tall, w), dot(adjoint(w), b - dot(constant, mean))
    else:
        v = tall
    f = qlp_of_product(v, b, k, refine)
    streamed = QLP(jnp.conj(f.P), f.L.T, jnp.conj(f.Q)) if plan.transposed else f
    return f, estimated_error(seed, less_mean(error_test(seed, b.dtype), probe), streamed), mean[0]
