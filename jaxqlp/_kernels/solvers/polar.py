"""The polar decomposition, ``a = u h``: from ``a = U S Vᴴ``, ``u = U Vᴴ`` and ``h = V S Vᴴ``.

For a matrix that is not wide, ``du = u Ω + (I − u uᴴ) da h⁻¹``, where Ω solves Sylvester's

    h Ω + Ω h = uᴴ da − daᴴ u

In the basis V that divides by sums of singular values, never by differences, so ties are harmless.
V serves only to solve. The equation is in ``u`` and ``a``, which gives the higher derivatives.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..arithmetic.products import adjoint, conjugate, dot, inner
from ..arithmetic.scaling import reciprocal_above, scale_for, times_real
from ..jacobi.decompositions import jacobi_svd
from ..lapack import determinant_sign
from ..qr.small import stacked_qrcp, transposed
from ..stacks.lanes import Lanes, index_of, materialize
from ..tracing.derivatives import with_rule
from .dense import by_shape, library_svd
from .plans import DensePlan
from .ties import CLOSE


def polar_factors(a: Array, proper: bool) -> Sequence[Array]:
    """``u, h``. If ``proper``, the last singular value takes the sign of the determinant."""
    (m, n), k, real = a.shape, min(a.shape), jnp.finfo(a.dtype).dtype

    def one(plan: DensePlan, a: Array) -> Sequence[Array]:
        u, s, vh, error = library_svd(plan, a, k)
        sign = determinant_sign(dot(u, vh)) if proper else 1
        return _joined(lambda x, y: dot(x, adjoint(y)), u, s, adjoint(vh), sign, error)

    def many(lanes: Lanes, a: Array) -> Sequence[Array]:
        def product(x: Array, y: Array) -> Array:
            entries = lanes.along(2, jnp.multiply, x[:, None], conjugate(y)[None])
            return materialize(entries[:, :, 0])

        u, s, v, error = jacobi_svd(lanes, a, k)
        sign = _determinant_sign(lanes, product(u, v)) if proper else 1
        return _joined(product, u, s, v, sign, error)

    results = ((m, n), a.dtype), ((n, n), a.dtype), ((k, k), a.dtype), ((k,), real)
    return with_rule(_rule, by_shape(a, one, many, results), (a,))[:2]


def _joined(product: Any, u: Array, s: Array, v: Array, sign: Any, error: Array) -> Sequence[Array]:
    """``u, h``, the vectors of the shorter side, and the values. ``product(x, y)`` is ``x yᴴ``."""
    signs = jnp.where(index_of(s) == len(s) - 1, sign, jnp.ones_like(s))
    signs = jnp.where(error[None] == 0, signs, np.nan)
    half = product(times_real(v, (s * signs / 2)[None]), v)
    basis = v if len(u) >= len(v) else u
    return product(times_real(u, signs[None]), v), half + transposed(half), basis, s * signs


def _determinant_sign(lanes: Lanes, q: Array) -> Array:
    """Of real orthogonal matrices, as ``(1, lanes)``."""
    n = len(q)
    if n <= 3:  # Leibniz's formula
        terms = (
            functools.reduce(jnp.multiply, [q[i, j] for i, j in enumerate(order)])
            * (-1) ** sum(i > j for i, j in itertools.combinations(order, 2))
            for order in itertools.permutations(range(n))
        )
        return jnp.sign(functools.reduce(jnp.add, terms))[None]
    f = stacked_qrcp(lanes, q)
    inversions = (f.perm > transposed(f.perm)) & (index_of(q, 0) < index_of(q, 1))
    flips = n + jnp.sum(inversions, (0, 1)) + jnp.sum(f.phases() < 0, (0, 1))
    return (1 - 2 * (flips % 2)).astype(q.dtype)[None]


def _rule(values: Any, inputs: Any, tangents: Any) -> list[Array]:
    (u, _, basis, s), (a,), (da,) = values, inputs, tangents
    basis, s = lax.stop_gradient((basis, s))
    if len(a) >= a.shape[1]:
        du = _tangent_of_u(u, a, da, basis, s)
    else:
        du = adjoint(_tangent_of_u(adjoint(u), adjoint(a), adjoint(da), basis, s))
    half = (inner(du, a) + inner(u, da)) / 2
    return [du, half + adjoint(half), jnp.zeros_like(basis), jnp.zeros_like(s)]


def _tangent_of_u(u: Array, a: Array, da: Array, v: Array, s: Array) -> Array:
    unit = scale_for(abs(s[0]))
    a, da, s = times_real(a, unit), times_real(da, unit), s * unit
    h, d = inner(u, a), inner(u, da)

    def over(divisors: Array) -> Callable[[Array], Array]:
        """Vectors whose divisor is below rounding are held still."""
        inverse = reciprocal_above(divisors, CLOSE * jnp.finfo(s.dtype).eps * abs(s[0]))
        return lambda x: times_real(x, inverse)

    by_sums, by_values = over(s[:, None] + s[None, :]), over(s[None, :])
    rotation = _solved(
        lambda x: dot(h, x) + dot(x, h),
        lambda x: dot(dot(v, by_sums(inner(v, dot(x, v)))), adjoint(v)),
        d - adjoint(d),
    )
    if len(u) == len(h):
        return dot(u, rotation)
    outside = _solved(
        lambda x: dot(x, h), lambda x: dot(by_values(dot(x, v)), adjoint(v)), da - dot(u, d)
    )
    return dot(u, rotation) + outside


def _solved(operator: Callable[..., Array], inverse: Callable[..., Array], b: Array) -> Array:
    """For a Hermitian operator, with derivatives in the arrays that it closes over."""
    return lax.custom_linear_solve(
        operator, b, lambda _, x: inverse(x), lambda _, x: conjugate(inverse(conjugate(x)))
    )
