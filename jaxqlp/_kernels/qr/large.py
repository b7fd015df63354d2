"""The kernels for one matrix, in the form in which `small.py` gives those for a stack."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..arithmetic.indexing import diagonal_of, inverse_of
from ..arithmetic.reductions import running_minimum
from ..lapack import solve_upper, triangularize
from ..tracing.control import constant_like, either
from .householder import Stage, reflections, times_adjoint_q, times_q

LARGE = 1024  # columns from which a fit at a low rank is worth a size of its own


class Blocked(NamedTuple):
    """As `small.Reflected`, without the last axis."""

    r: Array
    lengths: Array
    perm: Array
    place: Array
    carried: Array
    stages: list[Stage]

    def times(self, x: Array) -> Array:
        return times_q(self.stages, x)


def blocked_qrcp(
    on_cpu: bool, a: Array, b: Array | None = None, *, rtol: Array | None = None
) -> Blocked:
    """QR of ``a``, applied to ``b``. It stops at a pivot of at most ``rtol`` times the first."""
    k, zero = min(a.shape), constant_like(a, (), 0, a.real.dtype)
    stages, r, perm = reflections(a, k, zero == 0, zero if rtol is None else zero + rtol, on_cpu)
    carried = r[:, :0] if b is None else times_adjoint_q(stages, b + constant_like(a, ()))[:k]
    lengths = running_minimum(abs(diagonal_of(r)))[:, None]
    return Blocked(jnp.triu(r), lengths, perm[:, None], inverse_of(perm)[:, None], carried, stages)


def back_substitute(r: Array, c: Array, keep: Array) -> Array:
    """Solves with the upper triangle ``r`` in the leading rows that ``keep`` marks."""
    r = jnp.where(keep & keep.T, r, jnp.eye(len(r), dtype=r.dtype))
    return solve_upper(r, jnp.where(keep, c, 0))


def fit(t: Array, c: Array, keep: Array, damp: Array | None) -> Array:
    """The ``y`` that minimizes ``‖t y − c‖² + damp²·‖y‖²``, for a square ``t``.

    Only the leading columns that ``keep`` marks are used.
    """

    def in_first(count: int) -> Array:
        left, right = t[:, :count], c
        if damp is not None:  # On top, the damping may be far larger than t without drowning it.
            left = jnp.concatenate([jnp.eye(count, dtype=t.dtype) * damp.astype(t.dtype), left])
            right = jnp.pad(c, ((count, 0), (0, 0)))
        r, right = triangularize(left, right)
        return jnp.pad(back_substitute(r, right, keep[:count]), ((0, len(t) - count), (0, 0)))

    if len(t) < LARGE:
        return in_first(len(t))
    return either(~keep[len(t) // 4, 0], lambda: in_first(len(t) // 4), lambda: in_first(len(t)))
