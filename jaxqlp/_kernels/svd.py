"""The SVD of a small square matrix: safe in a batch, with a finite derivative."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap

from .products import adjoint, dot
from .scaling import largest, scale_for, times


def _svd(a: Array) -> tuple[Array, Array, Array]:
    with jax.default_matmul_precision("highest"):  # a TPU's SVD is made of products
        u, s, vh = jnp.linalg.svd(a)
    return u, s, vh


@jax.custom_jvp
def small_svd(a: Array) -> tuple[Array, Array, Array]:
    """``a = u @ diag(s) @ vh``, or NaN if ``a`` is not finite."""
    size = largest(a)
    scale, finite = scale_for(size), jnp.isfinite(size)
    a = jnp.where(finite, times(a, scale), 0)  # LAPACK can loop for ever on Inf
    # Two batched LAPACK calls in one program can deadlock XLA's CPU thread pool.
    u, s, vh = lax.platform_dependent(a, cpu=sequential_vmap(_svd), default=_svd)
    return (
        jnp.where(finite, u, jnp.nan),
        jnp.where(finite, s / scale, jnp.nan),
        jnp.where(finite, vh, jnp.nan),
    )


@small_svd.defjvp
def _small_svd_jvp(primals: Any, tangents: Any) -> Any:
    u, s, vh = small_svd(*primals)
    d = dot(dot(adjoint(u), tangents[0]), adjoint(vh))
    noise = 4 * jnp.finfo(s.dtype).eps * s[0]

    def over(x: Array, gap: Array) -> Array:
        # Vectors of equal values can turn freely: they are held still.
        apart = abs(gap) > noise
        return times(x, jnp.where(apart, 0.5 / jnp.where(apart, gap, 1), 0))

    together = over(d + adjoint(d), s[None, :] - s[:, None])
    opposed = over(d - adjoint(d), s[None, :] + s[:, None])
    du, dvh = dot(u, together + opposed), dot(adjoint(together - opposed), vh)
    return (u, s, vh), (du, jnp.diagonal(d).real, dvh)
