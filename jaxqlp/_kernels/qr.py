"""The two factorizations that the algorithms call, and their derivatives.

The loops behind them choose pivots and cannot be transposed, so each has a rule of its own.
Directions below rounding have no derivative; the rules leave them out, which keeps every
derivative finite and those of the leading directions exact.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from .cholesky_qr import cholesky_qr
from .derivatives import with_rule
from .householder import householder_qr
from .indexing import columns_of, inverse_of
from .products import adjoint, dot
from .scaling import largest, scale_for, times
from .triangular import invert_upper


def pivoted_qr(
    a: Array, steps: int | None = None, rtol: Array | None = None
) -> tuple[Array, Array, Array]:
    """``a[:, perm] ≈ q @ r``; the diagonal of ``r`` is real, non-negative and non-increasing."""
    steps = min(a.shape) if steps is None else steps
    # Compressing costs m n², but in products, which run some eight times as fast as the steps.
    compress = _is_tall(a) and a.shape[1] <= 8 * (steps if rtol is None else min(steps, 32))
    fixed, rtol = lax.stop_gradient((a, jnp.zeros(()) if rtol is None else rtol))
    v, s = cholesky_qr(fixed) if compress else (None, fixed)
    q, r, perm = householder_qr(s, steps, rtol)
    q, r = with_rule(_qr_rule, (q if v is None else dot(v, q), r), (a, perm))
    return q, r, perm


def _is_tall(a: Array) -> bool:
    """Whether ``a`` is better reduced to a square before pivoting. The pivots are the same."""
    m, n = a.shape
    return m >= 4 * n and m > 256


def compressed(y: Array) -> tuple[Callable[[Array], Array], Array]:
    """``y = Z s`` with orthonormal ``Z``, as ``x ↦ Z x`` and ``s``, square if that pays."""
    if not _is_tall(y):
        return lambda x: x, y
    z, s = orthonormalize(y)
    return lambda x: dot(z, x), s


def orthonormalize(y: Array) -> tuple[Array, Array]:
    """``y = v @ s`` with orthonormal ``v`` and square ``s``.

    Only the span of ``v`` is defined, so derivatives are those of results that need no more.
    """
    return as_basis_of(y, *cholesky_qr(lax.stop_gradient(y)))


def as_basis_of(y: Array, v: Array, s: Array) -> tuple[Array, Array]:
    """Give ``v`` and ``s``, found in any way with ``y = v @ s``, their derivatives in ``y``."""
    v, s = with_rule(_basis_rule, (v, s), (y,))
    return v, s


def pseudo_inverse(a: Array) -> tuple[Array, Array]:
    """A left inverse of the numerically independent columns of ``a``, and its least pivot.

    That is relative to the first, in units of eps.
    """
    q, r, perm = pivoted_qr(a)
    inverse = dot(invert_upper(r, _above_rounding(r)), adjoint(q))[inverse_of(perm)]
    return inverse, r[-1, -1].real / r[0, 0].real / jnp.finfo(r.dtype).eps


def _above_rounding(r: Array) -> Array:
    diagonal = jnp.diagonal(r).real
    return diagonal > 4 * jnp.finfo(r.dtype).eps * diagonal[0]


def _qr_rule(values: Any, inputs: Any, tangents: Any) -> tuple[Array, Array]:
    (q, r), (a, perm), (da, _) = values, inputs, tangents
    steps = len(r)
    scale = scale_for(largest(r[:1, :1]))
    inverse = invert_upper(times(r[:, :steps], scale), _above_rounding(r))
    w = times(dot(columns_of(da, perm[:steps]), inverse), scale)
    c = dot(adjoint(q), w)
    # qᴴ dq is skew-Hermitian and equals c below the diagonal, because dr is upper triangular.
    below = jnp.tril(c, -1)
    skew = below - adjoint(below) + jnp.diag(jnp.diagonal(c - jnp.conj(c))) / 2
    dq = dot(q, skew) if steps == len(a) else w + dot(q, skew - c)
    dr = jnp.triu(columns_of(dot(adjoint(dq), a) + dot(adjoint(q), da), perm))
    dr = jnp.where(jnp.eye(steps, r.shape[1], dtype=bool), dr.real.astype(r.dtype), dr)
    dr = jnp.where(jnp.diagonal(r)[:, None] == 0, 0, dr)
    return dq, dr


def _basis_rule(values: Any, inputs: Any, tangents: Any) -> tuple[Array, Array]:
    (v, s), (dy,) = values, tangents
    ds, scale = dot(adjoint(v), dy), scale_for(largest(s))
    return times(dot(dy - dot(v, ds), pseudo_inverse(times(s, scale))[0]), scale), ds
