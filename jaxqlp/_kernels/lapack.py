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


def _call(
    function: Callable[[Array], Any], a: Array, on_cpu: Callable[[Array], Any] | None = None
) -> tuple[Any, Array]:
    """``function(a·scale)``, NaN if ``a`` is not finite, and ``1/scale``."""

    def pinned(a: Array) -> Any:
        with jax.default_matmul_precision("highest"):  # on a TPU these are made of products
            return function(a)

    a = lax.stop_gradient(a)
    size = largest_entry(a)
    scale, finite = scale_for(size), jnp.isfinite(size)
    a = jnp.where(finite, times_real(a, scale), 0)  # LAPACK can loop for ever on Inf
    # Two batched LAPACK calls in one program can deadlock XLA's CPU thread pool.
    result = lax.platform_dependent(a, cpu=sequential_vmap(on_cpu or pinned), default=pinned)
    return jax.tree.map(lambda x: jnp.where(finite, x, jnp.nan), result), 1 / scale


def singular_values(a: Array) -> Array:
    """Largest first, without derivatives."""
    return times_real(*_call(jnp.linalg.svdvals, a))


def unpivoted_r(a: Array) -> Array:
    """The triangle of a plain QR factorization, without derivatives."""
    return times_real(*_call(lambda a: jnp.linalg.qr(a, mode="r"), a))


def plain_svd(a: Array) -> tuple[Array, Array, Array]:
    """The thin ``u, s, vh``, without derivatives."""
    (u, s, vh), size = _call(_thin_svd, a, _svd_with_retry)
    return u, s * size, vh


def _thin_svd(a: Array, algorithm: Any = None) -> tuple[Array, Array, Array]:
    u, s, vh = lax.linalg.svd(a, full_matrices=False, algorithm=algorithm)
    return u, s, vh


def _svd_with_retry(a: Array) -> tuple[Array, Array, Array]:
    """LAPACK's divide and conquer sometimes fails on clustered values. Its QR iteration does not."""
    found = _thin_svd(a)
    failed = jnp.isnan(found[1][0])
    return lax.cond(failed, lambda: _thin_svd(a, lax.linalg.SvdAlgorithm.QR), lambda: found)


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
