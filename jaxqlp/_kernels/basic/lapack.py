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

TRIES = 5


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


def plain_svd(a: Array) -> tuple[Array, Array, Array]:
    """The thin ``u, s, vh``, without derivatives."""
    (u, s, vh), size = _call(_svd_with_retries, a)
    return u, s * size, vh


def _svd_with_retries(a: Array) -> tuple[Array, Array, Array]:
    """LAPACK's divide and conquer can fail on clustered values, by an accident of rounding.

    Each retry has the rows and columns in another order. Its QR iteration would not fail, but a
    program that holds it does not lower for a TPU.
    """

    def attempt(c: tuple[Array, Any]) -> tuple[Array, Any]:
        u, s, vh = lax.linalg.svd(jnp.roll(a, c[0], (0, 1)), full_matrices=False)
        return c[0] + 1, (jnp.roll(u, -c[0], 0), s, jnp.roll(vh, -c[0], 1))

    size = min(a.shape)
    failed = (a[:, :size], a[0, :size].real * jnp.nan, a[:size])
    return lax.while_loop(
        lambda c: (c[0] < TRIES) & jnp.isnan(c[1][1][0]), attempt, (jnp.int32(0), failed)
    )[1]


def plain_eigh(a: Array) -> tuple[Array, Array]:
    """Of the Hermitian part, in ascending order, without derivatives."""
    (w, v), size = _call(jnp.linalg.eigh, a)
    return w * size, v


def small_svd(a: Array) -> tuple[Array, Array, Array]:
    """``a = u @ diag(s) @ vh`` for square ``a``, with a derivative that is always finite."""
    u, s, vh = with_rule(_svd_rule, plain_svd(a), (a,))
    return u, s, vh


def _svd_rule(values: Any, inputs: Any, tangents: Any) -> tuple[Array, Array, Array]:
    u, s, vh = values
    d = dot(dot(adjoint(u), tangents[0]), adjoint(vh))
    turn_u, turn_v = svd_rotations(d, s)
    return dot(u, turn_u), jnp.diagonal(d).real, dot(adjoint(turn_v), vh)


def svd_rotations(d: Array, s: Array) -> tuple[Array, Array]:
    """``uᴴ du`` and ``vᴴ dv``, for ``d = uᴴ da v``."""
    together = over_gaps((d + adjoint(d)) / 2, s[None, :] - s[:, None], s[0])
    opposed = over_gaps((d - adjoint(d)) / 2, s[None, :] + s[:, None], s[0])
    return together + opposed, together - opposed


def over_gaps(x: Array, gaps: Array, largest: Array) -> Array:
    """``x / gaps``, but zero for gaps below rounding: such vectors are held still."""
    apart = abs(gaps) > 4 * jnp.finfo(gaps.dtype).eps * largest
    return times_real(x, jnp.where(apart, 1 / jnp.where(apart, gaps, 1), 0))
