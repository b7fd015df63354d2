"""QR with pivots that are only roughly the best, but need no loop over the columns.

    order = the pivots of an LU factorization of the sketch aᴴ Ω
    Q R = a[:, order]               by the platform's blocked QR

Melnichenko and others choose pivots in this way (arXiv:2507.00976). Here the leading columns of Ω
have had a step of power iteration, which halves the excess over the best pivots' remainder.
Nothing here has derivatives.
"""

import jax.numpy as jnp
from jax import Array, lax

from ..arithmetic.indexing import columns_of, diagonal_of, heights
from ..arithmetic.products import abs2, conjugate, dot, inner
from ..arithmetic.random import noise
from ..arithmetic.scaling import Scaled, phase_of
from ..lapack import lu_order
from ..tracing.control import constant_like
from . import plans
from .blocked import thin_qr
from .householder import working_exponent
from .plans import Reduction


def rough_qr(
    a: Array, steps: int, rtol: Array | None, word: Array | None, how: Reduction
) -> tuple[Array, Array, Array]:
    """As `householder_qr`. The random ``word`` draws the sketch.

    Without one the columns are sorted by length, which serves if they are nearly orthogonal.
    """
    n, scaled = a.shape[1], Scaled.of(a, working_exponent(a.dtype))
    a = scaled.entries
    if word is None:
        perm = jnp.argsort(-jnp.sum(abs2(a), 0), stable=True).astype(jnp.int32)
    else:
        perm = lu_order(inner(a, _test_matrix(a, steps, word, how)))
    leading = columns_of(a, perm[:steps])
    q, r = thin_qr(leading, how)
    phase, length = phase_of(diagonal_of(r)), abs(diagonal_of(r)).astype(a.dtype)
    if steps < n:
        r = jnp.hstack([r, columns_of(inner(q, a), perm[steps:])])
    r = jnp.where(heights(r.shape) == 0, length[:, None], r * conjugate(phase)[:, None])
    if rtol is not None:  # A true pivot is the longest column that is left, so that one counts.
        longest = jnp.sqrt(jnp.max(lax.cumsum(abs2(r), 0, reverse=True), 1, keepdims=True))
        r = jnp.where(longest > rtol.astype(longest.dtype) * longest[:1], r, 0)
    return scaled.guarded(q * phase[None, :]), scaled.restored(r), perm


def _test_matrix(a: Array, columns: int, word: Array, how: Reduction) -> Array:
    (m, n), leading = a.shape, min(columns, plans.SHARPENED)
    basis = thin_qr(dot(a, noise(word, constant_like(a, (n, leading)))), how)[0]
    return jnp.hstack([basis, noise(~word, constant_like(a, (m, columns - leading)))])
