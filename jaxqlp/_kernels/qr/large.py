"""The blocked Householder QR, in the form in which `small.py` gives its own."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..basic.control import constant_like
from ..basic.indexing import diagonal_of, inverse_of
from ..basic.products import dot, inner
from ..basic.reductions import running_minimum
from .cholesky_qr import cholesky_qr
from .factorizations import is_tall
from .householder import Stage, basis_of, reflections, times_adjoint_q, times_q
from .triangular import solve_lower


class Blocked(NamedTuple):
    """As `small.Reflected`, without the last axis."""

    r: Array
    lengths: Array
    perm: Array
    place: Array
    carried: Array
    stages: list[Stage]
    outer: Array | None  # the basis by which a tall matrix was reduced

    def times(self, x: Array) -> Array:
        return times_q(self.stages, x)

    def basis(self) -> Array:
        q = basis_of(self.stages, len(self.r))
        return q if self.outer is None else dot(self.outer, q)


def factored(a: Array, b: Array | None = None, *, thin: bool = False) -> Blocked:
    """If ``thin``, `Blocked.times` is not wanted, and a tall matrix may be reduced to a square."""
    outer, k = None, min(a.shape)
    if thin and is_tall(*a.shape):
        outer, a = cholesky_qr(a)[:2]
        b = None if b is None else inner(outer, b)
    live, rtol = (constant_like(a, (), x, t) for x, t in ((True, bool), (0, a.real.dtype)))
    stages, r, perm = reflections(a, k, live, rtol)
    carried = r[:, :0] if b is None else times_adjoint_q(stages, b + constant_like(a, ()))[:k]
    lengths = running_minimum(abs(diagonal_of(r)))[:, None]
    place = inverse_of(perm)[:, None]
    return Blocked(jnp.triu(r), lengths, perm[:, None], place, carried, stages, outer)


def substituted(r: Array, c: Array, keep: Array) -> Array:
    """Solves with the upper triangle ``r`` in the leading rows that ``keep`` marks."""
    return solve_lower(r[::-1, ::-1], c[::-1], keep[::-1, 0])[::-1]
