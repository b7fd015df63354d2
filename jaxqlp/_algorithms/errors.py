"""The relative Frobenius error of a factorization, from the matrix or from a sketch of it."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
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
    seen, known = (frobenius(jnp.stack([norm, residual])) for norm in (part, frobenius(f.L)))
    return _ratio(residual, whole) * _ratio(seen, known)


def sparse_error(entries: Any, mean: np.ndarray, f: QLP) -> Array | None:
    """The error for SciPy's COO ``entries``, free of repeats, less ``mean`` in each row.

    It is ``‖a‖² − 2 Re⟨a, f⟩ + ‖f‖²``, in double precision; ``None`` where that cancels.
    """
    m, n = entries.shape
    q, l, p = (np.asarray(x, np.result_type(x.dtype, np.float64)) for x in f)
    zeros = m - np.bincount(entries.col, minlength=n)
    with np.errstate(all="ignore"):
        stored = entries.data - mean[entries.col].astype(l.dtype)
        whole = np.sum(abs(stored) ** 2) + zeros @ abs(mean) ** 2
        inner = np.vdot(q @ l, entries @ p - mean @ p).real
        square = (whole - 2 * inner + np.sum(abs(l) ** 2)) / whole
    return jnp.sqrt(square) if square > 1e4 * np.finfo(f.L.dtype).eps else None


def warn_if_useless(error: Array) -> None:
    """Warn of a relative error of 1 or more, which Algorithm 3 can have. Not while tracing."""
    if not isinstance(error, jax.core.Tracer) and (size := jax.device_get(error)) >= 1:
        warnings.warn(
            f"the relative error is about {size:.3g}: the factors are no nearer to the matrix than "
            "zeros are. Algorithm 3 (sprqlp, Sketch) magnifies noise beyond the rank. Raise "
            "row_samples or the rank, or use the method 'tracking' or 'sorqlp'.",
            stacklevel=3,
        )


def _ratio(top: Array, bottom: Array) -> Array:
    return top / jnp.where(top == 0, 1, bottom)
