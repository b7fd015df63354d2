"""The errors of one trial at every size of the sketch, from the singular values alone."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .. import _checks as check
from .._kernels.arithmetic.products import dot
from .._kernels.arithmetic.random import Use, gaussian, seed_of
from .._kernels.arithmetic.scaling import phase_of, root_of, scale_for
from .._kernels.lapack import raw_qr, safely
from .._kernels.qr.bases import as_basis_of
from .._kernels.tracing.compiling import checked_when_compiled
from .._kernels.tracing.derivatives import with_lazy_derivative_of
from ._problem import known_spectrum


def error_curve(
    key: Array, singular_values: ArrayLike, columns: int, *, power_iters: int = 0
) -> Array:
    """The errors of one random trial of `rqlp` or `sorqlp`, for sketches of 1 to ``columns``.

    It is a pure function, for your own ``jit`` and ``vmap``. It takes O(n·columns²), and measures
    errors down to a few eps of the norm.

    Args:
        key: A PRNG key. Map over keys for many trials.
        singular_values: All ``min(m, n)`` of a real matrix. May be traced.
        columns: The largest sketch, ``rank + oversample``. Static.
        power_iters: As in `rqlp`. Static.

    Returns:
        ``e`` ``(columns,)``. ``e[l − 1]`` is the absolute Frobenius error with l columns, before
        the cut. It is distributed as on any real matrix with these singular values.

    >>> print(bounds.error_curve(jax.random.key(0), jnp.ones(5), 4))
    [2.   1.73 1.41 1.  ]
    """
    key, sigma = check.key(key), check.array(singular_values, "singular_values")
    if sigma.ndim != 1 or jnp.iscomplexobj(sigma):
        raise ValueError(
            f"singular_values must be a real vector, got shape {sigma.shape} and dtype "
            f"{sigma.dtype}. Use jax.vmap for several."
        )
    if not any(map(check.is_traced, jax.tree.leaves(singular_values))):
        known_spectrum(singular_values, (len(sigma),) * 2)
    if (columns := check.count("columns", columns, 1)) > len(sigma):
        raise ValueError(
            f"columns must be at most the number of singular values, {len(sigma)}, got {columns}. "
            "Pad the values with zeros if the rest are zero."
        )
    return _error_curve(key, sigma, columns, check.count("power_iters", power_iters))


@functools.partial(jax.jit, static_argnums=(2, 3))
def _error_curve(key: Array, sigma: Array, l: int, power_iters: int) -> Array:
    """The first j columns of an unpivoted QR span the first j of the sketch, so one serves all."""

    def trial(seed: Array, sigma: Array) -> Array:
        omega = gaussian(seed, Use.COLUMNS, jnp.arange(l), jnp.arange(len(sigma)), sigma.dtype)
        v = iterated_basis(omega, sigma, power_iters, _qr)
        gains = jnp.sum((v * sigma[None, :]) ** 2, axis=1)
        return root_of(lax.cumsum(jnp.append(gains[1:], uncaptured(v, sigma)), reverse=True))

    sigma = jnp.sort(sigma, descending=True)
    valid = jnp.all(jnp.isfinite(sigma) & (sigma >= 0))
    scale = scale_for(lax.stop_gradient(sigma[0]))
    given = seed_of(key), checked_when_compiled(scale)[0] * jnp.where(valid, sigma, 0)
    errors = with_lazy_derivative_of(trial, safely(trial)(*given), *given)
    return jnp.where(valid, errors / scale, np.nan)


def _qr(y: Array) -> tuple[Array, Array]:
    """Unpivoted. Its derivative holds the directions below rounding still."""
    q, r = raw_qr(y)
    signs = phase_of(jnp.diagonal(r))
    return as_basis_of(y, q * signs[None, :], r * signs[:, None], jnp.arange(len(r)))


def iterated_basis(omega: Array, sigma: Array, power_iters: int, qr: Callable[..., Any]) -> Array:
    """Vᵀ of Algorithm 2 for the matrix Σ, from Ωᵀ. Each iteration multiplies by Σ twice."""

    def step(rows: Array, _: None) -> tuple[Array, None]:
        return qr((rows * sigma[None, :]).T)[0].T, None

    return lax.scan(step, omega, length=2 * power_iters + 1)[0]


def uncaptured(v: Array, sigma: Array) -> Array:
    """``‖Σ − V Vᵀ Σ‖_F²``, from the l rows of Vᵀ.

    Past the first l columns, 1 − ‖v‖² cancels nothing that matters: no approximation of rank l has
    less error than their part of Σ.
    """
    l = len(v)
    head = jnp.eye(l, len(sigma), dtype=v.dtype) * sigma[None, :]
    near = dot((v[:, :l] * sigma[None, :l]).T, v) - head
    far = sigma[l:] ** 2 * (1 - jnp.sum(v[:, l:] ** 2, axis=0))
    return jnp.sum(near**2) + jnp.maximum(jnp.sum(far), 0)
