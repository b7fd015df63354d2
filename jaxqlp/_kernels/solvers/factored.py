"""The SVD of a product ``x @ y`` of thin factors, which is never formed, and its derivatives.

    x = U₀ X,  y = Y V₀ᴴ            with orthonormal U₀ and V₀
    X Y = U₁ S V₁ᴴ                  a small SVD, so that U = U₀ U₁ and V = V₀ V₁

The middle factor is returned as a diagonal matrix L. Two things make the derivative of ``U L Vᴴ``
exact where a singular value decomposition has none:

- Between tied values, the tangent of L is lower triangular, and the vectors do not turn.
- Vectors of value zero could not move the product. So while they are being differentiated, those
  values are minute and negative. By that sign they still count as zero: see `is_stand_in`.

A second derivative parts tied values, as that of `svd` does. At zeros it is NaN.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import block_diag

from ..arithmetic.indexing import diagonal_of
from ..arithmetic.products import abs2, adjoint, dot, inner
from ..arithmetic.reductions import running_minimum
from ..arithmetic.scaling import over_real, scale_for, times_real
from ..lapack import newton_schulz, raw_qr
from ..qr.bases import tall_qr
from ..qr.plans import Kind
from ..tracing.control import either, known_like
from ..tracing.derivatives import Adjust, with_rule, without_derivative_if
from .dense import dense_svd
from .ties import NULL, parted

Factors = tuple[Array, Array, Array]
ZERO = 2  # in eps of the first value: no default cutoff keeps one this small


def product_svd(x: Array, y: Array) -> Factors:
    """``U, L, V``."""
    u, s, v = _svd_of(x, y)
    return as_svd_of_product(x, y, u, s, v, len(s))


def sum_svd(f: Factors, g: Factors) -> Factors:
    """``U, L, V`` of the sum of two such products, whose middle factors may be triangles."""
    terms = f, g
    x, q = jnp.hstack([dot(q, l) for q, l, _ in terms]), jnp.hstack([f[0], g[0]])
    y = adjoint(jnp.hstack([f[2], g[2]]))
    turns = jnp.concatenate([_turns(l, len(y)) for _, l, _ in terms])
    # The bases are those of the terms, so that they hold the columns of value zero too.
    u, s, v = _svd_of(q, y, block_diag(*(_with_zeros(l) for _, l, _ in terms)))
    return _attached(u, s, v, len(s), (x, y, q, turns), _with_spare_columns_in_turn)


def cut_svd(q: Array, l: Array, p: Array, k: int) -> Factors:
    """``U, L, V`` of ``q l pᴴ``, of which only the first ``k`` columns will be kept."""
    u, s, v = _triangle_svd(_with_zeros(l))
    # The later columns matter only to derivatives, so a plain call does not compute them.
    u, v = (jnp.hstack([dot(z, w[:, :k]), dot(z, w[:, k:])]) for z, w in ((q, u), (p, v)))
    return as_svd_of_product(dot(q, l), adjoint(p), u, s, v, k)


def as_svd_of_product(x: Array, y: Array, u: Array, s: Array, v: Array, kept: int) -> Factors:
    """Gives `product_svd`'s derivatives to vectors and values that were found in any way.

    Null vectors can move the product only among the first ``kept``.
    """
    return _attached(u, s, v, kept, (x, y), functools.partial(_with_stand_ins, kept))


def is_stand_in(l: Array) -> Array:
    """Which entries of the diagonal of ``l`` stand for zero under differentiation."""
    d, real = lax.stop_gradient(jnp.diagonal(l, axis1=-2, axis2=-1).real), jnp.finfo(l.dtype)
    largest = jnp.max(d, -1, keepdims=True, initial=0)
    return (d < 0) & (-d <= jnp.where(largest > 0, NULL * real.eps * largest, real.tiny**0.25))


def _with_zeros(l: Array) -> Array:
    """In place of its stand-ins, and without derivatives."""
    return jnp.where(is_stand_in(l)[None, :], 0, lax.stop_gradient(l))


def _svd_of(x: Array, y: Array, middle: Array | None = None) -> Factors:
    (left, a), (right, b) = (_reduced(lax.stop_gradient(z)) for z in (x, adjoint(y)))
    u, s, v = core_svd(dot(a if middle is None else dot(a, middle), adjoint(b)))
    return dot(left, u), s, dot(right, v)


def _attached(u: Array, s: Array, v: Array, kept: int, inputs: Any, adjust: Adjust) -> Factors:
    values = u, jnp.diag(s).astype(u.dtype), v
    u, l, v = with_rule(functools.partial(_rule, kept), values, inputs, adjust, _parted)
    return u, l, v


def core_svd(core: Array) -> Factors:
    """``u, s, v``, orthonormal to a few eps, without derivatives."""
    u, s, vh, error = dense_svd(core, min(core.shape))
    return newton_schulz(u), jnp.where(error == 0, s, np.nan), newton_schulz(adjoint(vh))


def _triangle_svd(l: Array) -> Factors:
    """`core_svd`, which is skipped where ``l`` holds singular values already, as after a sum."""
    s = running_minimum(abs(diagonal_of(l)))
    identity = known_like(l, np.eye(len(l), dtype=l.dtype))
    done = jnp.all(l == times_real(identity, s[None, :]))
    return either(done, lambda: (identity, s, identity), lambda: core_svd(l))


def losses(l: Array) -> Array:
    """For each rank below its own, what a cut of the diagonal ``l`` loses, squared and scaled."""
    s = jnp.maximum(lax.stop_gradient(diagonal_of(l).real), 0)
    return lax.cumsum(abs2(s * scale_for(s[0])), reverse=True)


def _reduced(z: Array) -> tuple[Array, Array]:
    m, k = z.shape
    return (jnp.eye(m, dtype=z.dtype), z) if k >= m else tall_qr(z, Kind.SPAN)[:2]


def _with_stand_ins(kept: int, values: Sequence[Array], _: Any = None) -> list[Array]:
    """For the zeros among the first ``kept``. Later null values become zero, to stay apart."""
    (u, l, v), real = values, jnp.finfo(values[0].dtype)
    s, is_kept = diagonal_of(l).real, np.arange(len(l)) < kept
    size = jnp.where(s[0] > 0, jnp.maximum(real.eps * s[0], real.tiny), real.tiny**0.5)
    zero = s <= np.where(is_kept, ZERO, NULL).astype(s.dtype) * real.eps * s[0]
    return [u, jnp.diag(jnp.where(zero, jnp.where(is_kept, -size, 0), s)).astype(l.dtype), v]


def _turns(l: Array, total: int) -> Array:
    """For each column of a term, its turn for a spare column of the sum; Inf if it needs none.

    First come the terms that are zero altogether, as an adapter is at its start.
    """
    d = lax.stop_gradient(diagonal_of(l).real)
    stands_in = is_stand_in(l)
    zero = stands_in | (d == 0)
    kind = jnp.where(stands_in, jnp.any(d > 0).astype(d.dtype), 2)
    return jnp.where(zero, kind * total + jnp.cumsum(zero, dtype=d.dtype), np.inf)


def _with_spare_columns_in_turn(values: Sequence[Array], inputs: Sequence[Array]) -> list[Array]:
    """The null vectors of a sum, turned so that the first are those along which a term can grow.

    A cut that keeps some null vectors then keeps those.
    """
    (u, l, v), (_, y, q, turns) = values, inputs
    s, waiting = diagonal_of(l).real, jnp.isfinite(turns)
    null = jnp.any(waiting) & (s <= NULL * jnp.finfo(s.dtype).eps * s[0])

    def turned(basis: Array, columns: Array) -> Array:
        """Each null vector spans the next of the ``columns``, with those before it."""
        chosen = jnp.argsort(turns)[jnp.maximum(jnp.cumsum(null) - 1, 0)]
        wanted = inner(basis, columns[:, chosen])
        wanted = jnp.where(null[:, None] & waiting[None, chosen], wanted, 0)
        turn, _ = raw_qr(jnp.where(null[None, :], wanted, jnp.eye(len(s), dtype=u.dtype)))
        return dot(basis, turn)

    u, v = either(~jnp.any(null), lambda: (u, v), lambda: (turned(u, q), turned(v, adjoint(y))))
    return _with_stand_ins(len(s), (u, jnp.where(null[None, :], 0, l), v))


def _parted(values: Sequence[Array], _: Any) -> list[Array]:
    (u, l, v), s = values, diagonal_of(values[1]).real
    return [u, jnp.diag(jnp.where(s < 0, s, parted(s, s[0], 2))).astype(l.dtype), v]


def _rule(kept: int, values: Any, inputs: Any, tangents: Any) -> list[Array]:
    (u, l, v), (x, y, *_) = values, inputs
    dx, dy = (jnp.zeros_like(z) if t is None else t for z, t in zip((x, y), tangents, strict=False))
    dav = dot(dx, dot(y, v)) + dot(x, dot(dy, v))
    dahu = inner(dy, inner(x, u)) + inner(y, inner(dx, u))
    d, s, eps = inner(u, dav), diagonal_of(l).real, jnp.finfo(l.dtype).eps
    tied = abs(s[None, :] - s[:, None]) <= eps**0.5 * abs(s[None, :] + s[:, None])
    unsafe = (s <= NULL * eps * abs(s[0])) | (jnp.sum(tied, 1) > 1)
    s = without_derivative_if(jnp.any(unsafe[:kept]), s)
    sums, gaps = s[None, :] + s[:, None], s[None, :] - s[:, None]
    sums, divisors = (jnp.where(z == 0, 1, z) for z in (sums, s[None, :]))  # of columns to be cut
    upper = jnp.triu(d, 1) + jnp.diag(diagonal_of(d - adjoint(d))) / 4
    together = jnp.where(tied, 0, over_real((d + adjoint(d)) / 2, jnp.where(tied, 1, gaps)))
    opposed = over_real(jnp.where(tied, upper - adjoint(upper), (d - adjoint(d)) / 2), sums)
    du, dv = dot(u, together + opposed), dot(v, together - opposed)
    if len(u) > len(s):
        du += over_real(dav - dot(u, d), divisors)
    if len(v) > len(s):
        dv += over_real(dahu - dot(v, adjoint(d)), divisors)
    lower = jnp.tril(d + adjoint(d), -1) + jnp.diag(diagonal_of(d).real).astype(d.dtype)
    return [du, jnp.where(tied, lower, 0), dv]
