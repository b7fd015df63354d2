"""The kernels for one matrix, in the form in which `small.py` gives those for a stack."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..arithmetic.chunks import summed
from ..arithmetic.indexing import diagonal_of, inverse_of
from ..arithmetic.products import abs2, dot
from ..arithmetic.reductions import running_minimum
from ..lapack import safely, solve_upper, triangularize
from ..tracing.control import constant_like, either
from .damping import Damping
from .householder import Stage, reflections, times_adjoint_q, times_q
from .plans import Window
from .ridge_path import along_a_path

ROWS_AT_ONCE = 2048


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
    windows: Sequence[Window],
    fixed_loops: bool,
    a: Array,
    b: Array | None = None,
    *,
    rtol: Array | None = None,
) -> Blocked:
    """QR of ``a``, applied to ``b``. It stops at a pivot of at most ``rtol`` times the first."""
    k, zero = min(a.shape), constant_like(a, (), 0, a.real.dtype)
    rtol = zero if rtol is None else zero + rtol
    stages, r, perm = reflections(a, zero == 0, rtol, windows, fixed_loops)
    carried = r[:, :0] if b is None else times_adjoint_q(stages, b + constant_like(a, ()))[:k]
    lengths = running_minimum(abs(diagonal_of(r)))[:, None]
    return Blocked(jnp.triu(r), lengths, perm[:, None], inverse_of(perm)[:, None], carried, stages)


def back_substitute(r: Array, c: Array, keep: Array) -> Array:
    """Solves with the upper triangle ``r`` in the leading rows that ``keep`` marks."""
    r = jnp.where(keep & keep.T, r, jnp.eye(len(r), dtype=r.dtype))
    return solve_upper(r, jnp.where(keep, c, 0))


def misfits(a: Array, x: Array, b: Array) -> Array:
    """The squared lengths of ``a x − b``, which for many ``x`` would be too large to hold."""

    def term(rows: tuple[Array, Array], is_new: Array) -> Array:
        squares = abs2(dot(rows[0], x) - rows[1])
        return jnp.sum(jnp.where(is_new[:, None], squares, 0), 0, keepdims=True)

    return summed(term, (a, b), 0, ROWS_AT_ONCE)


def fit(t: Array, c: Array, keep: Array, damp: Damping | None, narrow: bool = False) -> Array:
    """The ``y`` that minimizes ``‖t y − c‖² + damp²·‖y‖²``, for a square ``t``.

    Only the leading columns that ``keep`` marks are used. With ``narrow``, a fit of up to a
    quarter of them runs at that size.
    """

    def whole(t: Array, c: Array, keep: Array, *damping: Array) -> tuple[Array]:
        count = t.shape[1]
        if damping:  # On top, it may be far larger than t without drowning it.
            damp = Damping(*damping)
            top = jnp.eye(count, dtype=t.dtype) * damp.size.astype(t.dtype)
            t, c = jnp.concatenate([top, damp.beside(t)]), jnp.pad(c, ((count, 0), (0, 0)))
        r, c = triangularize(t, c)
        return (back_substitute(r, c, keep),)

    def in_first(count: int) -> Array:
        # Under `vmap` the dampings take turns, so that each does not keep a triangle of its own.
        solve = safely(whole, columnwise=True)
        solve = solve if damp is None else along_a_path(solve)
        (y,) = solve(t[:, :count], c, keep[:count], *damp or ())
        return jnp.pad(y, ((0, len(t) - count), (0, 0)))

    if not narrow:
        return in_first(len(t))
    return either(~keep[len(t) // 4, 0], lambda: in_first(len(t) // 4), lambda: in_first(len(t)))
