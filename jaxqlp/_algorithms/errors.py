"""The relative Frobenius error of a factorization, from the matrix or from a sketch of it."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._jax_compat import is_traced
from .._kernels.arithmetic.chunks import lines_at_once, summed
from .._kernels.arithmetic.products import abs2, adjoint, dot
from .._kernels.arithmetic.random import seed_of
from .._kernels.arithmetic.scaling import frobenius, largest_entry, scale_for, times_real
from .._kernels.matrices.operators import Matrix, to_array
from .._kernels.sketches.sketching import Gaussian, error_test
from .._results import QLP


@jax.jit
def exact_error(a: Matrix, f: QLP) -> Array:
    """``‖a − f‖_F / ‖a‖_F`` for a dense ``a``, a chunk at a time, and 0 for 0/0."""
    unit = scale_for(largest_entry(f.L))

    def squares(chunk: tuple[Matrix, Array], is_new: Array) -> Array:
        x = to_array(chunk[0])
        both = (abs2(times_real(y, unit)) for y in (x - dot(chunk[1], right), x))
        return jnp.stack([jnp.sum(jnp.where(is_new[:, None], y, 0)) for y in both])

    right, lines = dot(f.L, adjoint(f.P)), lines_at_once(a.shape[1], least=8)
    return _ratio(*jnp.sqrt(summed(squares, (a, f.Q), 0, lines)))


@jax.jit
def estimated_error(seed: Array, probe: Array, f: QLP) -> Array:
    """The same, estimated from ``probe = Θ a``."""
    test = error_test(seed, probe.dtype)
    image = dot(dot(test.apply(f.Q), f.L), adjoint(f.P))
    residual, whole, part = (_norm_behind(x) for x in (probe - image, probe, image))
    # Θ misjudges ‖a‖ much as it misjudges ‖f‖, which is known.
    seen, known = (frobenius(jnp.stack([norm, residual])) for norm in (part, frobenius(f.L)))
    return _ratio(residual, whole) * _ratio(seen, known)


@jax.jit
def probed_error(key: Array, a: Matrix, f: QLP) -> Array:
    """`estimated_error`, from products with ``a``."""
    seed = seed_of(key)
    return estimated_error(seed, error_test(seed, a.dtype).apply(a), f)


def probed_norm(test: Gaussian, probe: Array, v: Array, b: Array) -> Array:
    """An estimate of ``‖a − v b‖_F`` from ``probe = Θ a``. The mean of its square is right."""
    return _norm_behind(probe - dot(test.apply(v), b))


def _norm_behind(probe: Array) -> Array:
    return frobenius(probe) / len(probe) ** 0.5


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
    info = np.finfo(f.L.dtype)
    return jnp.asarray(np.sqrt(square).astype(info.dtype)) if square > 1e4 * info.eps else None


def warn_if_useless(error: Array) -> None:
    """Warn of a relative error of 1 or more, which Algorithm 3 can have. Not while tracing."""
    if not is_traced(error) and (size := jax.device_get(error)) >= 1:
        warnings.warn(
            f"the relative error is about {size:.3g}: the factors are no nearer to the matrix than "
            "zeros are. Algorithm 3 (sprqlp, Sketch) magnifies noise beyond the rank. Pass "
            "ridge=True (--ridge), raise row_samples or the rank, or use the method 'tracking' or "
            "'sorqlp'.",
            stacklevel=3,
        )


def _ratio(top: Array, bottom: Array) -> Array:
    return top / jnp.where(top == 0, 1, bottom)


def value_change(before: np.ndarray, after: np.ndarray) -> float:
    """The largest relative move of a singular value, beyond rounding."""
    return _beyond_rounding(abs(after - before), after)


def tracked_value_error(
    values: np.ndarray, k: int, missing: float, before: np.ndarray | None
) -> float:
    """How far the first ``k`` of a tracking pass's ``values`` may be below the true ones.

    No square lacks more than that of the norm which is ``missing`` from the basis, here doubled
    since it is an estimate. The values ``before`` this pass can say more.
    """
    missing = max(2 * missing - 64 * float(np.finfo(values.dtype).eps * np.hypot.reduce(values)), 0)
    errors = np.hypot(values[:k], missing) - values[:k]
    if before is not None:
        errors = np.minimum(errors, _moves_to_come(before, values, k))
    return _beyond_rounding(errors, values[:k])


def _moves_to_come(before: np.ndarray, values: np.ndarray, k: int) -> Any:
    """A pass shrinks an error by (the last value / its own)⁴, and the moves form that series.

    A slow series makes much of a move that rounding hides, so no move counts as less than that.
    """
    moves = abs(values - before) + 2 * np.finfo(values.dtype).eps * values[0]
    if (last := values[-1] + moves[-1]) >= values[k - 1]:
        return np.inf
    return moves[:k] / (1 - (last / values[k - 1]) ** 4)


def _beyond_rounding(errors: np.ndarray, values: np.ndarray) -> float:
    excess = errors - 8 * np.finfo(values.dtype).eps * values[0]
    with np.errstate(all="ignore"):
        return float(np.max(np.where(excess <= 0, 0, excess / values)))
