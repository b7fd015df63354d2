"""The platform's blocked QR, for columns of any length and any number of equal rows.

The matrices must be finite, of moderate magnitude and not wide. Nothing here has derivatives.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..arithmetic.products import dot, inner
from ..arithmetic.random import noise
from ..arithmetic.scaling import times_real
from ..lapack import raw_qr, raw_r, triangularize
from .cholesky_qr import cholesky_qr
from .plans import Reduction


def thin_qr(a: Array, how: Reduction) -> tuple[Array, Array]:
    if how is Reduction.CHOLESKY:
        v, s = cholesky_qr(a)[:2]
        q, r = raw_qr(s)
        return dot(v, q), r
    q, r = raw_qr(_dithered(a, how))
    return _dithered(q, how, back=True), r


def triangle(a: Array, how: Reduction) -> Array:
    """R alone."""
    return raw_r(cholesky_qr(a).s if how is Reduction.CHOLESKY else _dithered(a, how))


def triangularized(a: Array, b: Array, how: Reduction) -> tuple[Array, Array]:
    """``R`` and ``Qᴴ b``."""
    if how is Reduction.CHOLESKY:
        v, s = cholesky_qr(a)[:2]
        return triangularize(s, inner(v, b))
    return triangularize(_dithered(a, how), _dithered(b, how))


def _dithered(a: Array, how: Reduction, back: bool = False) -> Array:
    """Each pair of rows is rotated by an angle of its own.

    Equal rows give a reflection's sums equal terms, whose roundings all go one way. What they leave
    of a dependent column then passes for a further direction. After the rotations they cancel.
    """
    (m, n), real = a.shape, jnp.finfo(a.dtype).dtype
    if how is not Reduction.DITHERED_LIBRARY:
        return a
    tangent = noise(jnp.uint32(0), jnp.zeros((m // 2, 1), real)) * (-0.5 if back else 0.5)
    cosine = 1 / jnp.sqrt(1 + tangent * tangent)
    pairs = a[: m - m % 2].reshape(m // 2, 2, n)
    sine = (cosine * tangent * np.array([[-1, 1]], real))[:, :, None]
    pairs = times_real(pairs, cosine[:, :, None]) + times_real(pairs[:, ::-1], sine)
    return jnp.concatenate([pairs.reshape(m - m % 2, n), a[m - m % 2 :]])
