"""The few small factorizations left to ``jnp.linalg``, made safe in a batch."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap

from .derivatives import with_rule
from .products import adjoint, dot
from .scaling import largest_entry, scale_for, times_real


def _call(function: Callable[[Array], Any], a: Array) -> tuple[Any, Array]:
    """``function(a·scale)``, NaN if ``a`` is not finite, and ``1/scale``."""

    def pinned(a: Array) -> Any:
        with jax.default_matmul_precision("highest"):  # on a TPU these are made of products
            return function(a)

    a = lax.stop_gradient(a)
    size = largest_entry(a)
    scale, finite = scale_for(size), jnp.isfinite(size)
    a = jnp.where(finite, times_real(a, scale), 0)  # LAPACK can loop for ever on Inf
    # Two batched LAPACK calls in one program can deadlock XLA's CPU thread pool.
    result = lax.platform_dependent(a, cpu=sequential_vmap(pinned), default=pinned)
    return jax.tree.map(lambda x: jnp.where(finite, x, jnp.nan), result), 1 / scale


def singular_values(a: Array) -> Array:
    """Largest first, without derivatives."""
    return times_real(*_call(jnp.linalg.svdvals, a))


def unpivoted_r(a: Array) -> Array:
    """The triangle of a plain QR factorization, without derivatives."""
    return times_real(*_call(lambda a: jnp.linalg.qr(a, mode="r"), a))


def small_svd(a: Array) -> tuple[Array, Array, Array]:
    """``a = u @ diag(s) @ vh`` for square ``a``, with a derivative that is always finite."""
    (u, s, vh), size = _call(jnp.linalg.svd, a)
    u, s, vh = with_rule(_svd_rule, (u, s * size, vh), (a,))
    return u, s, vh


def _svd_rule(values: Any, inputs: Any, tangents: Any) -> tuple[Array, Array, Array]:
    u, s, vh = values
    d = dot(dot(adjoint(u), tangents[0]), adjoint(vh))
    noise = 4 * jnp.finfo(s.dtype).eps * s[0]

    def over(x: Array, gap: Array) -> Array:
        # Vectors of equal values can turn freely: they are held still.
        apart = abs(gap) > noise
        return times_real(x, jnp.where(apart, 0.5 / jnp.where(apart, gap, 1), 0))

    together = over(d + adjoint(d), s[None, :] - s[:, None])
    opposed = over(d - adjoint(d), s[None, :] + s[:, None])
    du, dvh = dot(u, together + opposed), dot(adjoint(together - opposed), vh)
    return du, jnp.diagonal(d).real, dvh
