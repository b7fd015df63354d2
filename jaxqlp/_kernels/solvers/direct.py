"""The leading singular triplets of a dense matrix with a short side, without a Krylov basis."""

import jax.numpy as jnp
from jax import Array, lax

from ..basic.control import any_lane, constant_like, updated_if
from ..basic.indexing import diagonal_of
from ..basic.lapack import plain_eigh, plain_svd
from ..basic.operators import left_product, right_product
from ..basic.products import HIGHEST, abs2, adjoint, dot, gram_of
from ..basic.scaling import is_safe, times_real
from ..qr.cholesky_qr import cholesky_qr
from ..qr.factorizations import is_tall
from .convergence import Triplets, relative_error, value_errors

EXTRA = 10  # eigenvectors of the Gram matrix that are kept beyond the rank
ITERATIONS = 4  # on them, before the exact factorization is the cheaper
GRAM_ROUNDING = 128  # in eps: what even a long run of equal rows leaves in a product


def direct_triplets(a: Array, k: int, rtol: Array) -> Triplets:
    """Without derivatives."""
    a = lax.stop_gradient(a)
    if a.shape[0] < a.shape[1]:
        found = direct_triplets(adjoint(a), k, rtol)
        return found._replace(u=found.v, v=found.u)
    if not is_tall(a) or a.shape[1] < 2 * (k + EXTRA):
        return exact_triplets(a, k)
    quick = _by_gram(a, k, rtol)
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


def _by_gram(a: Array, k: int, rtol: Array) -> Triplets:
    """One large product, then subspace iterations that refine and check its answer. One is usual.

    The Gram matrix loses values below √eps of the first, which the error then shows.
    """
    l, eps = k + EXTRA, jnp.finfo(a.dtype).eps
    squares, vectors = plain_eigh(gram_of(a))
    squares, vectors = squares[::-1], vectors[:, ::-1][:, :l]
    # No value outside the span of the vectors is larger than this, rounding included.
    outside = jnp.sqrt(abs(squares[l]) / squares[0] + 4 * eps)

    def error_of(s: Array, residuals: Array) -> Array:
        values = s[:k] / s[0]
        error = relative_error(value_errors(residuals[:k], values - outside), values)
        return jnp.where(is_safe(squares[0]) & (values[-1] > outside), error, jnp.inf)

    def iterate(c: tuple[Array, Array, Triplets]) -> tuple[Array, Array, Triplets]:
        count, basis = c[0], cholesky_qr(c[1]).v
        u, s, v = _svd_of_nearly_orthogonal(right_product(a, basis, HIGHEST))
        v = dot(basis, v)

        def measure(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            image = adjoint(left_product(adjoint(u), a, HIGHEST))
            residual = times_real(image - times_real(v, s[None, :]), 1 / s[0])
            return image, error_of(s, jnp.sqrt(jnp.sum(abs2(residual), axis=0))), state[2] + 1

        # The rounding of the Gram matrix bounds the first residuals, which is often enough.
        rounding = GRAM_ROUNDING * eps + 8 * jnp.max(abs(squares[:l] - s**2)) / squares[0]
        bound = jnp.where(count == 0, error_of(s, rounding * s[0] / s), jnp.inf)
        image, error, passes = updated_if(~(bound <= rtol), measure, (v, bound, c[2].passes + 1))
        return count + 1, image, Triplets(u[:, :k], s[:k], v[:, :k], error, passes)

    def goes_on(c: tuple[Array, Array, Triplets]) -> Array:
        return (c[0] == 0) | (c[0] < ITERATIONS) & any_lane((c[2].error > rtol) & (c[2].error < 1))

    passes = constant_like(squares, (), 1, jnp.int32)
    empty = Triplets(constant_like(a, (len(a), k)), squares[:k], vectors[:, :k], outside, passes)
    return lax.while_loop(goes_on, iterate, (jnp.int32(0), vectors, empty))[2]


def _svd_of_nearly_orthogonal(y: Array) -> tuple[Array, Array, Array]:
    """``y = u s vᴴ`` from one Gram matrix. The values are NaN if the columns are far from that."""
    gram = gram_of(y)
    length = jnp.sqrt(diagonal_of(gram).real)
    squares, turn = plain_eigh(times_real(gram, 1 / length[:, None] / length[None, :]))
    roots = jnp.sqrt(jnp.where(squares[0] > 0.25, squares, jnp.nan))
    u, s, vh = plain_svd(times_real(adjoint(turn), roots[:, None] * length[None, :]))
    inverse = times_real(turn, 1 / length[:, None] / roots[None, :])
    return dot(y, dot(inverse, u)), s, adjoint(vh)
