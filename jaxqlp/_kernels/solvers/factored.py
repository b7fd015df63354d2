"""The SVD of a product ``x @ y`` of thin factors, which is never formed, and its derivatives.

    x = U₀ X,  y = Y V₀ᴴ            with orthonormal U₀ and V₀
    X Y = U₁ S V₁ᴴ                  a small SVD, so that U = U₀ U₁ and V = V₀ V₁

The middle factor is returned as a diagonal matrix L. Two things make the derivative of ``U L Vᴴ``
exact where a singular value decomposition has none:

- Between tied values, the tangent of L is lower triangular, and the vectors do not turn.
- Vectors of value zero could not move the product. So while they are being differentiated, the
  values are at least eps times the first.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..arithmetic.indexing import diagonal_of
from ..arithmetic.products import abs2, adjoint, dot, inner
from ..arithmetic.reductions import running_minimum
from ..arithmetic.scaling import over_real, scale_for, times_real
from ..lapack import newton_schulz
from ..qr.cholesky_qr import cholesky_qr
from ..tracing.control import either, known_like
from ..tracing.derivatives import with_rule
from .dense import dense_svd

Factors = tuple[Array, Array, Array]


def product_svd(x: Array, y: Array) -> Factors:
    """``U, L, V``."""
    (left, a), (right, b) = (_reduced(lax.stop_gradient(z)) for z in (x, adjoint(y)))
    u, s, v = core_svd(dot(a, adjoint(b)))
    return as_svd_of_product(x, y, dot(left, u), s, dot(right, v))


def core_svd(core: Array) -> Factors:
    """``u, s, v``, orthonormal to a few eps, without derivatives."""
    u, s, vh, error = dense_svd(core, min(core.shape))
    return newton_schulz(u), jnp.where(error == 0, s, np.nan), newton_schulz(adjoint(vh))


def triangle_svd(l: Array) -> Factors:
    """`core_svd`, which is skipped where ``l`` holds singular values already, as after a sum."""
    s = running_minimum(abs(diagonal_of(l := lax.stop_gradient(l))))
    identity = known_like(l, np.eye(len(l), dtype=l.dtype))
    done = jnp.all(l == times_real(identity, s[None, :]))
    return either(done, lambda: (identity, s, identity), lambda: core_svd(l))


def as_svd_of_product(x: Array, y: Array, u: Array, s: Array, v: Array) -> Factors:
    """Gives `product_svd`'s derivatives to vectors and values that were found in any way."""
    u, l, v = with_rule(_rule, (u, jnp.diag(s).astype(u.dtype), v), (x, y), _above_zero)
    return u, l, v


def losses(l: Array) -> Array:
    """For each rank below its own, what a cut of the diagonal ``l`` loses, squared and scaled."""
    s = lax.stop_gradient(diagonal_of(l).real)
    return lax.cumsum(abs2(s * scale_for(s[0])), reverse=True)


def _reduced(z: Array) -> tuple[Array, Array]:
    m, k = z.shape
    return (jnp.eye(m, dtype=z.dtype), z) if k >= m else cholesky_qr(z)[:2]


def _above_zero(values: Sequence[Array], _: Any) -> list[Array]:
    (u, l, v), real = values, jnp.finfo(values[0].dtype)
    s = lax.stop_gradient(diagonal_of(l).real)
    least = jnp.where(s[0] > 0, jnp.maximum(real.eps * s[0], real.tiny), real.tiny**0.5)
    return [u, l + jnp.diag(jnp.maximum(least - s, 0)).astype(l.dtype), v]


def _rule(values: Any, inputs: Any, tangents: Any) -> list[Array]:
    (u, l, v), (x, y) = values, inputs
    dx, dy = (jnp.zeros_like(z) if t is None else t for z, t in zip(inputs, tangents, strict=True))
    dav = dot(dx, dot(y, v)) + dot(x, dot(dy, v))
    dahu = inner(dy, inner(x, u)) + inner(y, inner(dx, u))
    d, s = inner(u, dav), diagonal_of(l).real
    sums, gaps = s[None, :] + s[:, None], s[None, :] - s[:, None]
    tied = abs(gaps) <= jnp.finfo(s.dtype).eps ** 0.5 * sums
    upper = jnp.triu(d, 1) + jnp.diag(diagonal_of(d - adjoint(d))) / 4
    together = jnp.where(tied, 0, over_real((d + adjoint(d)) / 2, jnp.where(tied, 1, gaps)))
    opposed = over_real(jnp.where(tied, upper - adjoint(upper), (d - adjoint(d)) / 2), sums)
    du, dv = dot(u, together + opposed), dot(v, together - opposed)
    if len(u) > len(s):
        du += over_real(dav - dot(u, d), s[None, :])
    if len(v) > len(s):
        dv += over_real(dahu - dot(v, adjoint(d)), s[None, :])
    lower = jnp.tril(d + adjoint(d), -1) + jnp.diag(diagonal_of(d).real).astype(d.dtype)
    return [du, jnp.where(tied, lower, 0), dv]
