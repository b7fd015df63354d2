"""Test matrices: the four of Ren and Bai's experiments, and Kahan's.

Each is ``n × n`` in JAX's default float dtype unless ``dtype`` is given.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from . import _checks as check
from ._kernels.arithmetic.products import adjoint, dot
from ._kernels.qr.factorizations import pivoted_qr

__all__ = ["deriv2", "eds", "heat", "kahan", "pds", "with_spectrum"]


def pds(key: Array, n: int, t: int = 30, s: float = 2.0, *, dtype: DTypeLike = float) -> Array:
    """Polynomial decay: ``t`` singular values of 1, then ``2⁻ˢ, 3⁻ˢ, …``.

    >>> print(jnp.linalg.svdvals(gallery.pds(jax.random.key(0), 3, t=2)))
    [1.   1.   0.25]
    """
    return with_spectrum(key, (1.0 + _past(n, t)) ** -s, dtype=dtype)


def eds(key: Array, n: int, t: int = 30, s: float = 0.25, *, dtype: DTypeLike = float) -> Array:
    """Exponential decay: ``t`` singular values of 1, then ``2⁻ˢ, 2⁻²ˢ, …``.

    >>> print(jnp.linalg.svdvals(gallery.eds(jax.random.key(0), 3, t=1, s=1)))
    [1.   0.5  0.25]
    """
    return with_spectrum(key, 2.0 ** (-s * _past(n, t)), dtype=dtype)


def with_spectrum(
    key: Array,
    singular_values: ArrayLike,
    shape: tuple[int, int] | None = None,
    *,
    dtype: DTypeLike = float,
) -> Array:
    """A matrix with these singular values, zeros after them, and random singular vectors.

    It is square unless ``shape`` is given.

    >>> gallery.with_spectrum(jax.random.key(0), [2.0, 1.0], (5, 2)).shape
    (5, 2)
    """
    values = jnp.asarray(singular_values, check.working_dtype(dtype))
    if values.ndim != 1:
        raise ValueError(f"singular_values must be a vector, got shape {values.shape}.")
    shape = check.shape((len(values),) * 2 if shape is None else shape)
    check.rank(len(values), shape, "the number of singular values")
    return _with_spectrum(check.key(key), values, shape)


@functools.partial(jax.jit, static_argnums=2)
def _with_spectrum(key: Array, values: Array, shape: tuple[int, int]) -> Array:
    keys = jax.random.split(key)
    draws = (jax.random.normal(keys[i], (shape[i], len(values)), values.dtype) for i in (0, 1))
    u, v = (pivoted_qr(draw)[0] for draw in draws)  # uniform, since R's diagonal is positive
    return dot(u * values[None, :], adjoint(v))


def heat(n: int, kappa: float = 1.0, *, dtype: DTypeLike = float) -> Array:
    """The inverse heat equation of Hansen's Regularization Tools: lower triangular Toeplitz.

    >>> print(gallery.heat(3)[:, 0])
    [0.31 0.16 0.09]
    """
    i, j = _indices(n)
    if not check.is_traced(kappa) and not kappa > 0:
        raise ValueError(f"kappa must be positive, got {kappa}.")
    t = jnp.asarray((np.arange(n) + 0.5) / n, float)
    kernel = t**-1.5 * jnp.exp(-1 / (4 * kappa**2 * t)) / (2 * kappa * math.sqrt(math.pi) * n)
    return jnp.tril(kernel[abs(i - j)]).astype(check.working_dtype(dtype))


def deriv2(n: int, *, dtype: DTypeLike = float) -> Array:
    """Green's function of the second derivative, from Hansen's Regularization Tools: symmetric.

    >>> print(gallery.deriv2(3)[0])
    [-0.028 -0.028 -0.009]
    """
    i, j = _indices(n)
    near, far = (jnp.minimum(i, j).astype(float) + 0.5, n - jnp.maximum(i, j).astype(float) - 0.5)
    a = (jnp.eye(n) * (n / 6) - near * far) / float(n) ** 3
    return a.astype(check.working_dtype(dtype))


def kahan(n: int, theta: float = 1.2, *, dtype: DTypeLike = float) -> Array:
    """Kahan's upper triangular matrix, on which column pivoting fails to reveal the rank.

    All its columns are tied at every step, so the diagonal is raised by ``25·eps·(n, …, 1)``
    to make pivoting keep their order.

    >>> print(gallery.kahan(3)[0])
    [ 1.   -0.36 -0.36]
    """
    i, j = _indices(n)
    dtype = check.working_dtype(dtype)
    triangle = jnp.where(i == j, 1, jnp.where(i < j, -jnp.cos(theta), 0))
    a = jnp.sin(theta) ** i.astype(float) * triangle
    return (a + jnp.diag(25 * float(jnp.finfo(dtype).eps) * jnp.arange(n, 0, -1.0))).astype(dtype)


def _past(n: int, t: int) -> Array:
    """How far each of ``n`` positions lies past the first ``t``."""
    return jnp.maximum(jnp.arange(1.0, check.count("n", n, 1) + 1) - check.count("t", t), 0)


def _indices(n: int) -> tuple[Array, Array]:
    i, j = jnp.indices((check.count("n", n, 1),) * 2)
    return i, j
