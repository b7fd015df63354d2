"""The relative Frobenius error of a factorization, from the matrix or from a sketch of it."""

import jax
import jax.numpy as jnp
from jax import Array

from .._kernels.products import adjoint, dot
from .._kernels.scaling import frobenius
from .._kernels.sketching import error_test
from .._results import QLP


@jax.jit
def exact_error(a: Array, f: QLP) -> Array:
    """``‖a − f‖_F / ‖a‖_F``, and 0 for 0/0."""
    return _ratio(frobenius(a - f.to_dense()), frobenius(a))


@jax.jit
def estimated_error(seed: Array, probe: Array, f: QLP) -> Array:
    """The same, estimated from ``probe = Θ a``."""
    test = error_test(seed, probe.dtype)
    image = dot(dot(test.apply(f.Q), f.L), adjoint(f.P))
    residual, whole, part = (frobenius(x) / test.size**0.5 for x in (probe - image, probe, image))
    # Θ misjudges ‖a‖ much as it misjudges ‖f‖, which is known.
    misjudged = _ratio(
        frobenius(jnp.stack([part, residual])), frobenius(jnp.stack([frobenius(f.L), residual]))
    )
    return _ratio(residual, whole) * misjudged


def _ratio(top: Array, bottom: Array) -> Array:
    return top / jnp.where(top == 0, 1, bottom)
