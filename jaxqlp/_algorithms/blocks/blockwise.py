"""The pure steps of a pass over row blocks: Algorithms 3 and 4, and tracking.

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

from ..._kernels.arithmetic.products import HIGHEST, adjoint, dot
from ..._kernels.arithmetic.scaling import frobenius, largest_entry, times_real
from ..._kernels.arithmetic.signs import with_signs_fixed
from ..._kernels.matrices.operators import Matrix, left_product, less_outer, right_product
from ..._kernels.matrices.sparse import Sparse
from ..._kernels.qr.bases import basis_of
from ..._kernels.sketches.basis_step import block_basis, extended_basis, own_rows_if_few
from ..._kernels.sketches.sketching import Gaussian, column_test, error_test, row_test
from ..._kernels.sketches.tracking import condensed, joined
from ..._kernels.solvers.singular import exact_triplets
from ..._results import QLP
from ..errors import estimated_error, probed_norm
from ..paper.randomized import qlp_of_product, solve_sketches
from .moments import centered


@dataclasses.dataclass(frozen=True)
class PassPlan:
    """The static settings of a pass. For tracking, ``l2`` counts the fixed ``l1`` columns too."""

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


class Ending(NamedTuple):
    """The settings that only the last step of a pass needs, and so no checkpoint holds."""

    rank: int
    refine: int = 0
    ridge: bool = False


class Summary(NamedTuple):
    """What is kept of a range of rows besides its tall part ``V``."""

    s: Array  # Algorithm 4: X Ω = V S. Both it and tracking: Vᴴ 1, if centering.
    b: Array  # Vᴴ X. Algorithm 3: the left sketch.
    probe: Array  # Θ X, and the column sums as a last row
    rows: Array  # how many rows of `b` are in use
    spread: Array | None = None  # tracking: the number of rows, and their norm (about their mean)


class Block(NamedTuple):
    """``count`` rows of ``X`` from ``first`` on, padded with zeros."""

    x: Array | Sparse
    first: Any
    count: Any


class Absorbed(NamedTuple):
    tall: Array
    means: Array  # of the rows, if those are what is centered
    summary: Summary
    # Tracking alone:
    omega: Array | None = None  # the test matrix of the next merges
    guide: Array | None = None  # for the next block


class Finished(NamedTuple):
    factors: QLP
    error: Array
    mean: Array  # of the columns of X
    right: Array  # X's leading right vectors, for another pass
    # Tracking alone:
    values: Array | None = None  # l1 of them
    norm: Array | None = None  # of the centered matrix
    missing: Array | None = None  # the norm of what lies outside V


@functools.partial(jax.jit, static_argnums=0)
def begin(plan: PassPlan, seed: Array, x: Array | Sparse) -> tuple[Array, Array]:
    """The right test matrix, and the provisional mean that the first block suggests."""
    width = x.shape[1]
    right = plan.tests(seed, width)[0].first(width).T
    shifts = plan.shifts and isinstance(x, Array)
    return right, centered(x)[1] if shifts else jnp.zeros(width, x.dtype)  # type: ignore[arg-type]


@functools.partial(jax.jit, static_argnums=0)
def absorb(
    plan: PassPlan, seed: Array, right: Array, shift: Array, block: Block, guide: Array | None
) -> Absorbed:
    """One block's share. For tracking, ``guide`` stands for the rows before it."""
    index = jnp.arange(block.x.shape[0], dtype=jnp.int32)
    ones = (index < block.count).astype(plan.dtype)
    x, means = _about_center(plan, block.x, ones, shift)
    y = right_product(x, right, HIGHEST)
    theta = error_test(seed, plan.dtype).columns(block.first + index)
    probe = left_product(jnp.vstack([theta, ones]), x, HIGHEST)
    if plan.method == "sprqlp":
        b = plan.tests(seed, x.shape[1])[1].apply(x, block.first)
        return Absorbed(y, means, Summary(y[:0], b, probe, jnp.int32(0)))

    # With the constant vector in the basis, centering stays inside it.
    constant = ones[:, None][:, : int(plan.shifts)]
    y = jnp.hstack([y, constant])
    if guide is None:
        q, s = block_basis(y, jnp.maximum(block.count, y.shape[1]))
        q, s, b = own_rows_if_few(block.count, q, s, left_product(adjoint(q), x, HIGHEST))
        return Absorbed(q, means, Summary(s, b, probe, jnp.minimum(block.count, len(s))))

    q, b, omega, guide = condensed(x, y, guide, right, block.count, len(guide) - right.shape[1])
    q, b = own_rows_if_few(block.count, q, b)
    count = block.count.astype(y.real.dtype)
    mean = times_real(probe[-1], 1 / count) if plan.shifts else jnp.zeros_like(shift)
    if isinstance(block.x, Sparse):
        norm = _sparse_norm(plan, block.x, count, mean if plan.shifts else means)
    else:
        norm = frobenius(x - ones[:, None] * mean[None, :], largest_entry(b))
    rows, spread = jnp.minimum(block.count, len(b)), jnp.stack([count, norm])
    summary = Summary(dot(adjoint(q), constant), b, probe, rows, spread)
    return Absorbed(q, means, summary, omega, guide)


def _about_center(
    plan: PassPlan, x: Array | Sparse, ones: Array, shift: Array
) -> tuple[Matrix, Array]:
    """``x`` less the provisional mean, or less the means of its rows, which are then returned."""
    if plan.center and plan.transposed:
        if isinstance(x, Array):
            return centered(x, axis=1)
        everywhere = jnp.ones_like(shift)
        means = x.times(everywhere[:, None])[:, 0] / len(shift)
        return less_outer(x, means, everywhere), means
    shifts = plan.shifts and isinstance(x, Array)
    return x - ones[:, None] * shift[None, :] if shifts else x, ones[:0]  # type: ignore[operator]


def _sparse_norm(plan: PassPlan, x: Sparse, count: Array, means: Array) -> Array:
    """The norm of ``x`` about the ``means`` of its columns or, if transposed, of its rows."""
    if not plan.center:
        return frobenius(x.values)
    line, length = (x.rows, x.shape[1]) if plan.transposed else (x.columns, count)
    zeros = length - jnp.bincount(line, length=len(means) + 1)[:-1].astype(count.dtype)
    stored = x.values - means.at[line].get(mode="fill", fill_value=0)
    return jnp.hypot(frobenius(stored), frobenius(times_real(means, jnp.sqrt(zeros))))


@jax.jit
def merge(upper: Summary, lower: Summary, omega: Array | None) -> tuple[Array, Summary]:
    """The summary of two ranges, and ``[Wa; Wb]``, which turns their bases into the joint one."""
    l, probe = len(upper.s), upper.probe + lower.probe
    if l == 0:
        return upper.s, Summary(upper.s, upper.b + lower.b, probe, upper.rows)
    in_use = jnp.concatenate([jnp.arange(l, dtype=jnp.int32) < x.rows for x in (lower, upper)])
    if omega is None:
        step = extended_basis(upper.s, upper.b[None], lower.s[None], lower.b[None], in_use[None])
        s, spread = step.s, None
    else:
        step = joined(upper.b, lower.b, omega, (upper.s, lower.s), in_use)
        s, spread = step.s[:, omega.shape[1] :], _joint_spread(upper, lower)
    return jnp.vstack([step.wa, step.wb[0]]), Summary(s, step.b[0], probe, upper.rows, spread)


def _joint_spread(upper: Summary, lower: Summary) -> Array:
    assert upper.spread is not None and lower.spread is not None
    (m1, norm1), (m2, norm2) = upper.spread, lower.spread
    norm = jnp.hypot(norm1, norm2)
    if upper.s.size:  # about their means, which lie apart
        apart = times_real(upper.probe[-1], 1 / m1) - times_real(lower.probe[-1], 1 / m2)
        norm = jnp.hypot(norm, jnp.sqrt(m1 * m2 / (m1 + m2)) * frobenius(apart))
    return jnp.stack([m1 + m2, norm])


@functools.partial(jax.jit, static_argnums=(0, 1))
def finish(
    plan: PassPlan, ending: Ending, seed: Array, right: Array, tall: Array, summary: Summary
) -> Finished:
    """The factors of the matrix itself, from the whole tall part and the last summary."""
    (s, b, probe), (k, refine, ridge) = summary[:3], ending
    m = b.shape[1] if plan.transposed else len(tall)
    probe, mean = probe[:-1], probe[-1:] / len(tall)

    def less_mean(test: Gaussian, sketch: Array) -> Array:
        ones = jnp.ones((m, 1), b.dtype)
        return sketch - dot(test.apply(ones), mean) if plan.shifts else sketch

    probe = less_mean(error_test(seed, b.dtype), probe)
    if summary.spread is not None:
        b = b - dot(s, mean) if plan.shifts else b
        return _tracked(plan, k, seed, tall, summary._replace(b=b, probe=probe), mean[0])
    if plan.method == "sprqlp":
        omega2 = row_test(seed, plan.test_matrix, plan.l2, m, b.dtype)
        y1, y2 = (b.T, tall.T) if plan.transposed else (tall, less_mean(omega2, b))
        omega1 = plan.tests(seed, m)[1].first(len(tall)).T if plan.transposed else right
        y1 = y1 - dot(mean, right) if plan.shifts else y1
        v, b = solve_sketches(y1, y2, omega1, omega2, ridge)
    elif plan.transposed:  # A ≈ Bᵀ Vᵀ
        v, s = basis_of(b.T)
        b = dot(s, tall.T)
    elif plan.shifts:
        constant = s[:, -1:]
        w, _ = basis_of(s[:, :-1] - dot(constant, dot(mean, right)))
        v, b = dot(tall, w), dot(adjoint(w), b - dot(constant, mean))
    else:
        v = tall
    uncut = qlp_of_product(v, b, plan.l1, refine)
    streamed = _transposed(uncut) if plan.transposed else uncut
    error = estimated_error(seed, probe, streamed.truncate(k))
    return Finished(uncut.truncate(k), error, mean[0], streamed.P)


def _tracked(
    plan: PassPlan, k: int, seed: Array, v: Array, whole: Summary, mean: Array
) -> Finished:
    """The exact truncated SVD of ``V B``."""
    assert whole.spread is not None
    z, s, w = exact_triplets(adjoint(whole.b), plan.l1)[:3]
    f, norm = QLP(dot(v, w[:, :k]), jnp.diag(s[:k]).astype(v.dtype), z[:, :k]), whole.spread[1]
    # The error follows from the norms, unless they cancel.
    square = 1 - (frobenius(s[:k]) / norm) ** 2
    known = square > 1e4 * jnp.finfo(norm.dtype).eps
    error = jnp.where(known, jnp.sqrt(square), estimated_error(seed, whole.probe, f))
    missing = probed_norm(error_test(seed, v.dtype), whole.probe, v, whole.b)
    f = QLP(*with_signs_fixed(*_transposed(f) if plan.transposed else f))
    return Finished(f, error, mean, z, s, norm, missing)


def _transposed(f: QLP) -> QLP:
    return QLP(jnp.conj(f.P), f.L.T, jnp.conj(f.Q))
