"""Triangular solves by substitution, with no LAPACK call to deadlock in a batch."""

import jax.numpy as jnp
from jax import Array, lax

from .products import dot


def solve_lower(l: Array, b: Array, keep: Array) -> Array:
    """Solve ``l x = b`` in the leading rows and columns that ``keep`` marks; the rest is zero."""
    mask = keep[:, None] & keep[None, :] & jnp.tri(len(l), dtype=bool)
    l = jnp.where(mask, l, jnp.eye(len(l), dtype=l.dtype))
    return lax.custom_linear_solve(
        lambda x: dot(l, x),
        jnp.where(keep[:, None], b, 0),
        solve=lambda _, b: _substitute(l, b),
        transpose_solve=lambda _, b: _substitute(l.T[::-1, ::-1], b[::-1])[::-1],
    )


def invert_upper(r: Array, keep: Array) -> Array:
    """The inverse of the leading block of ``r`` that ``keep`` marks, padded with zeros."""
    return solve_lower(r.T, jnp.eye(len(r), dtype=r.dtype), keep).T


def _substitute(l: Array, b: Array) -> Array:
    def step(j: Array, x: Array) -> Array:
        return x.at[j].set((b[j] - dot(l[j], x)) / l[j, j])

    return lax.fori_loop(0, len(l), step, jnp.zeros_like(b))
