"""A derived adjoint is JAX's derivative, which ``stop_gradient`` or a custom rule can falsify."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from .._kernels.arithmetic.products import HIGHEST, inner
from .._kernels.arithmetic.random import noise
from .._kernels.arithmetic.scaling import frobenius, largest_entry, scale_for, times_real
from .._kernels.matrices.operators import LinearOperator, adjoint_product, right_product
from .arguments import is_readable

PROBES = 2  # on each side
INEXACT = 0.03  # of the Frobenius norm: what bfloat16 or a loose solver may leave


def with_sound_adjoint(a: LinearOperator) -> LinearOperator:
    """``a``, if ⟨y, A x⟩ = ⟨Aᴴ y, x⟩. Where that is traced, the adjoint is otherwise NaN."""
    if not is_readable(mismatch := _mismatch(a)):
        factor = jnp.where(mismatch > INEXACT, np.nan, jnp.ones_like(mismatch))
        return dataclasses.replace(a, rmatmat=Partial(_adjoint_times, a, factor))
    if (mismatch := jax.device_get(mismatch)) > INEXACT:
        how = f"by {mismatch:.0%} of its norm" if mismatch < np.inf else "for it gives NaN or Inf"
        raise ValueError(
            f"the operator's derived adjoint is wrong, {how}. Its function is not linear, or has a "
            "stop_gradient or a custom derivative that is not its true one. Remove that, or give "
            "LinearOperator an rmatmat."
        )
    return a


def _adjoint_times(a: LinearOperator, factor: Array, y: Array) -> Array:
    return times_real(adjoint_product(a, y), factor)


@jax.jit
def _mismatch(a: Any) -> Array:
    """It is never NaN, which would pass every comparison.

    An operator that is not finite itself counts as sound: its results will be NaN.
    """
    a = lax.stop_gradient(a)
    y, x = (
        noise(jnp.uint32(i << 30), jnp.zeros((size, PROBES), a.dtype)) * size**-0.5
        for i, size in enumerate(a.shape, 1)
    )
    ax, ahy = lax.stop_gradient((right_product(a, x, HIGHEST), adjoint_product(a, y)))
    forward, backward = largest_entry(ax), largest_entry(ahy)
    scale = scale_for(jnp.maximum(forward, backward))
    ax, ahy = times_real(ax, scale), times_real(ahy, scale)
    # Either is what the inner products should come to, but one can be small by chance.
    sizes = (frobenius(z) * (PROBES / 3 / len(z)) ** 0.5 for z in (ax, ahy))
    difference = frobenius(inner(y, ax) - inner(ahy, x))
    relative = jnp.where(jnp.isfinite(difference), difference / jnp.maximum(*sizes), np.inf)
    return jnp.where((difference == 0) | ~jnp.isfinite(forward), 0, relative)
