"""The spectral norm of an operator, by Lanczos iteration on its Gram operator."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from ..arithmetic.indexing import slice_at, with_part
from ..arithmetic.products import abs2
from ..arithmetic.random import Use, gaussian
from ..arithmetic.scaling import reciprocal_above, times_real
from ..tracing.control import any_lane

STEPS = 6  # between looks at the estimate
MAX_STEPS = 240
TOLERANCE = 1e-4  # the relative gain of the norm over those steps at which to stop


def spectral_norm(gram: Callable[[Array], Array], like: Array) -> Array:
    """``‖R‖₂`` from ``gram(x) = RᴴR x``, for vectors like ``like``. It is approached from below."""
    real = jnp.finfo(like.dtype).dtype

    def step(j: Array, c: tuple[Array, ...]) -> tuple[Array, ...]:
        x, before, alphas, betas = c
        y = gram(x) - times_real(before, slice_at(betas, j))
        alpha = jnp.sum(jnp.conj(x) * y).real
        y = y - times_real(x, alpha)
        beta = jnp.sqrt(jnp.sum(abs2(y)))
        following = times_real(y, reciprocal_above(beta))
        return following, x, with_part(alphas, j, alpha), with_part(betas, j + 1, beta)

    def stretch(c: tuple[Any, ...]) -> tuple[Any, ...]:
        j, top, going, state = c
        state = lax.fori_loop(j, j + STEPS, step, state)
        new = jnp.where(going, _top_eigenvalue(state[2], state[3], j + STEPS), top)
        return j + STEPS, new, going & (new > top * (1 + 2 * TOLERANCE)), state

    seed = jnp.zeros(2, jnp.uint32)
    x = gaussian(seed, Use.FILLER, jnp.arange(1), jnp.arange(len(like)), like.dtype)[0]
    x = times_real(x, lax.rsqrt(jnp.sum(abs2(x))))
    alphas, betas = jnp.zeros(MAX_STEPS, real), jnp.zeros(MAX_STEPS + 1, real)
    state: tuple[Array, ...] = (x, jnp.zeros_like(x), alphas, betas)
    start = (jnp.int32(0), jnp.zeros((), real), jnp.array(True), state)
    found = lax.while_loop(lambda c: (c[0] < MAX_STEPS) & any_lane(c[2]), stretch, start)
    return jnp.sqrt(found[1])


def _top_eigenvalue(alphas: Array, betas: Array, size: Array) -> Array:
    """Of the tridiagonal matrix, by cutting an interval in 16 with Sturm's test, six times."""
    low = jnp.maximum(jnp.max(alphas), jnp.finfo(alphas.dtype).tiny)
    grid = jnp.arange(1, 17, dtype=alphas.dtype) / 16

    def narrow(i: Array, c: tuple[Array, Array]) -> tuple[Array, Array]:
        start, width = c
        shifts = start + width * grid

        def eliminate(j: Array, pivot: Array) -> Array:
            # A pivot that is not positive shows an eigenvalue above the shift, and stays.
            following = shifts - slice_at(alphas, j) / low - (slice_at(betas, j) / low) ** 2 / pivot
            return jnp.where(pivot > 0, following, pivot)

        pivots = lax.fori_loop(jnp.int32(0), size, eliminate, jnp.ones_like(shifts))
        return start + width * jnp.mean(pivots <= 0, dtype=start.dtype), width / 16

    # The matrix is positive semidefinite, so its top eigenvalue is within 3 times its diagonal.
    start = (jnp.ones_like(low), jnp.full_like(low, 2))
    return jnp.maximum(jnp.max(alphas), 0) * lax.fori_loop(0, 6, narrow, start)[0]
