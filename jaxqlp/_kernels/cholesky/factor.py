"""Randomly pivoted Cholesky (Chen, Epperly, Tropp and Webber, arXiv:2207.06503), in blocks.

d = diag(A)
until F is full, or sum(d) is small enough:
    S = a block of pivots, drawn in proportion to d
    G = (A[:, S] − F F[S]ᴴ) L⁻ᴴ        L: the Cholesky factor of its rows S
    F = [F G];  d −= the squares of G's rows
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._jax_compat import without_constants
from ..arithmetic.indexing import entries_of
from ..arithmetic.products import abs2, adjoint, dot
from ..arithmetic.random import NoiseSeed, noise
from ..arithmetic.scaling import largest_entry, scale_for, times_real
from ..tracing.control import constant_like
from ..tracing.derivatives import tangent_of, with_rule
from .entries import Entries
from .pivots import Pivots, above_noise, drawn, extended, negativity

BLOCK = 32  # wider ones gain little, and a block that is not filled wastes more columns
FEWEST, MOST = 4, 16  # candidates for each pivot of a block; within that, an eighth of the points


class State(NamedTuple):
    """Of the matrix scaled so that its largest diagonal entry is near 1."""

    f: Array
    pivots: Pivots
    residuals: Array
    negative: Array  # their `negativity`
    going: Array


class Factor(NamedTuple):
    f: Array
    pivots: Array  # −1 for a zero column
    error: Array
    indefinite: Array  # then the others are NaN, as they are if an entry was not finite


def cholesky_factor(a: Entries, rank: int, rtol: Array, noise_seed: NoiseSeed) -> Factor:
    """With derivatives, for which the pivots are held."""
    diagonal = a.diagonal()
    sizes = lax.stop_gradient(diagonal)
    gain = scale_for(jnp.sqrt(largest_entry(sizes)))
    s = _loop(lax.stop_gradient(a), sizes * gain * gain, gain, rank, rtol, noise_seed)
    trace = jnp.sum(diagonal * gain * gain)
    finite = jnp.isfinite(lax.stop_gradient(trace) + jnp.sum(s.residuals))
    # Rounding, in the kernel too, stays far below this; and any less would do little harm.
    indefinite = finite & (s.negative > jnp.finfo(gain.dtype).eps ** (1 / 3))
    spoiled = jnp.where(finite & ~indefinite, 1, jnp.full_like(gain, np.nan))
    used = np.arange(rank, dtype=np.int32) < s.pivots.taken
    traced = jax.make_jaxpr(lambda index: a.differentiable_columns(index))(s.pivots.points)
    inverse = times_real(s.pivots.inverse, jnp.where(used, gain, 0)[:, None])
    rule = functools.partial(_rule, without_constants(traced))
    values = times_real(s.f, spoiled / gain), inverse
    f, _ = with_rule(rule, values, (s.pivots.points, *traced.consts))
    pivots = jnp.where(used & (spoiled == 1), s.pivots.points, -1)
    left = jnp.maximum(jnp.sum(s.residuals), 0) * spoiled
    (left,) = with_rule(_trace_rule, (left,), (trace, f, gain))
    return Factor(f, pivots, left / jnp.where(trace == 0, 1, trace), indefinite)


def _loop(
    a: Entries, sizes: Array, gain: Array, rank: int, rtol: Array, noise_seed: NoiseSeed
) -> State:
    n, enough = len(sizes), rtol * jnp.sum(sizes)
    block = -(-rank // max(-(-rank // BLOCK), 1 + (rank > 8)))
    pool = min(max(n // 8, FEWEST * block), MOST * block)

    def scaled(x: Array) -> Array:
        return times_real(times_real(x, gain), gain)

    def one_block(s: State) -> State:
        weights = jnp.where(above_noise(s.residuals, sizes, s.negative), s.residuals, 0)
        own = noise_seed._replace(number=s.pivots.taken)
        uniform = (noise(own.word(0), jnp.zeros((pool, 2), sizes.dtype)) + 1) / 2
        candidates = drawn(weights, s.f, sizes, uniform)
        among = a.among(candidates.points)
        pivots = extended(s.pivots, candidates, lambda j: scaled(among(j)), block)
        # The last block is moved back to fit.
        first = jnp.minimum(s.pivots.taken, rank - block)
        places = first + np.arange(block, dtype=np.int32)
        is_new = (places >= s.pivots.taken) & (places < pivots.taken)
        index = lax.dynamic_slice_in_dim(pivots.points, first, block)
        inverse = lax.dynamic_slice(pivots.inverse, (first, first), (block, block))
        inverse_root = jnp.where(is_new[:, None] & is_new[None, :], adjoint(inverse), 0)
        # A diagonal of zeros gives no pivot. Random columns then show if the matrix is not zero.
        hollow = jnp.max(sizes) <= 0
        index = jnp.where(hollow, candidates.points[:block], index)
        g = scaled(a.columns(index)) - dot(s.f, adjoint(entries_of(s.f, index, False)))
        g = jnp.where(hollow, jnp.sign(g), dot(g, inverse_root))
        masses = jnp.sum(abs2(g), 0)
        needed = (jnp.sum(s.residuals) - (jnp.cumsum(masses) - masses) > enough) | (rtol == 0)
        g = jnp.where((needed | hollow | ~jnp.isfinite(masses))[None, :], g, 0)
        f = lax.dynamic_slice_in_dim(s.f, first, block, 1) + g
        residuals = s.residuals - jnp.sum(abs2(g), 1)
        count = s.pivots.taken + jnp.sum(is_new & needed, dtype=jnp.int32)
        goes_on = (count > s.pivots.taken) & (count < rank) & (jnp.sum(residuals) > enough)
        f, pivots = lax.dynamic_update_slice_in_dim(s.f, f, first, 1), pivots._replace(taken=count)
        return State(f, pivots, residuals, negativity(residuals, sizes), goes_on)

    def zeros(*shape: int, dtype: Any = a.dtype) -> Array:
        return constant_like(gain, shape, 0, dtype)

    index, real = jnp.int32, sizes.dtype
    none = Pivots(
        zeros(dtype=index), zeros(rank, dtype=index), zeros(rank, rank), zeros(rank, dtype=real)
    )
    start = State(zeros(n, rank), none, sizes, zeros(dtype=real), ~zeros(dtype=bool))
    return lax.while_loop(lambda s: s.going, one_block, start)


def _rule(jaxpr: Any, values: Any, inputs: Any, tangents: Any) -> list[Array]:
    """``F = A[:, S] L⁻ᴴ``, and ``L⁻¹ dL`` is the lower half of ``L⁻¹ dA[S, S] L⁻ᴴ``."""
    (f, inverse), (index, *constants) = values, inputs
    (columns,) = tangent_of(jaxpr, constants, tangents[1:], index)
    moved = dot(columns, adjoint(inverse))
    both = dot(inverse, moved[index])
    weights = np.tri(len(both)) / 2 - np.eye(len(both)) / 4
    half = (both + adjoint(both)) * weights.astype(both.dtype)
    return [moved - dot(f, adjoint(half)), -dot(half, inverse)]


def _trace_rule(values: Any, inputs: Any, tangents: Any) -> list[Array]:
    """Of ``trace − ‖gain · F‖²``, whose value would cancel."""
    (_, f, gain), (trace, df, _) = inputs, tangents
    lost: Any = 0 if df is None else 2 * jnp.sum((jnp.conj(f) * df).real * gain * gain)
    return [(0 if trace is None else trace) - lost]
