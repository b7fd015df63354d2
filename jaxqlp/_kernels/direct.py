"""The leading singular triplets of a dense matrix with a short side, without iterating."""

import jax.numpy as jnp
from jax import Array, lax

from .cholesky_qr import cholesky_qr
from .control import any_lane, constant_like
from .convergence import Triplets, relative_error, value_errors
from .lapack import plain_eigh, plain_svd
from .operators import left_product, right_product
from .products import HIGHEST, abs2, adjoint, dot, gram_of
from .qr import is_tall
from .scaling import is_safe, times_real

EXTRA = 10  # eigenvectors of the Gram matrix that are kept beyond the rank


def direct_triplets(a: Array, k: int, rtol: Array) -> Triplets:
    """Without derivatives."""
    a = lax.stop_gradient(a)
    if a.shape[0] < a.shape[1]:
        found = direct_triplets(adjoint(a), k, rtol)
        return found._replace(u=found.v, v=found.u)
    if not is_tall(a) or a.shape[1] < 2 * (k + EXTRA):
        return exact_triplets(a, k)
    quick = _by_gram(a, k)
    return lax.cond(
        any_lane(~(quick.error <= rtol)),
        lambda: exact_triplets(a, k)._replace(passes=quick.passes + 1),
        lambda: quick,
    )


def exact_triplets(a: Array, k: int) -> Triplets:
    """By LAPACK, after reducing a tall ``a`` to a square."""
    q, square = cholesky_qr(a)[:2] if is_tall(a) else (None, a)
    u, s, vh = plain_svd(square)
    u, passes = u[:, :k] if q is None else dot(q, u[:, :k]), constant_like(s, (), 1, jnp.int32)
    return Triplets(u, s[:k], adjoint(vh[:k]), 0 * s[0], passes)


def _by_gram(a: Array, k: int) -> Triplets:
    """One large product, and two thin ones that refine and check its answer.

    The Gram matrix loses values below √eps of the first, which the error then shows.
    """
    l = k + EXTRA
    squares, vectors = plain_eigh(gram_of(a))
    squares, vectors = squares[::-1], vectors[:, ::-1][:, :l]
    found = exact_triplets(right_product(a, vectors, HIGHEST), k)
    u, s, v = found.u, found.s, dot(vectors, found.v)
    residual = adjoint(left_product(adjoint(u), a, HIGHEST)) - times_real(v, s[None, :])
    residuals = jnp.sqrt(jnp.sum(abs2(times_real(residual, 1 / s[0])), axis=0))
    # No value outside the span of the vectors is larger than this, rounding included.
    outside = jnp.sqrt(abs(squares[l]) / squares[0] + 4 * jnp.finfo(s.dtype).eps)
    gaps = s / s[0] - outside
    error = relative_error(value_errors(residuals, gaps), s / s[0])
    error = jnp.where(is_safe(squares[0]) & (gaps[-1] > 0), error, jnp.inf)
    return Triplets(u, s, v, error, found.passes + 2)
