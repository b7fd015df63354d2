"""Principal components."""

import functools
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .. import _checks as check
from .._checks.dtypes import USE_X64, difference, loses_digits
from .._checks.matrices import realized
from .._checks.origins import relative_to
from .._kernels.arithmetic.products import adjoint, dot
from .._kernels.matrices.sparse import Sparse
from .operands import operand

BLURRED = 1e-3  # of a component's standard deviation: an error in the scores that gets a warning


class Mean(NamedTuple):
    """``origin + rest``, which has more digits than the working dtype holds."""

    origin: Any  # in the data's own dtype
    rest: Any


class _Fields(NamedTuple):
    components: Array
    scores: Array
    singular_values: Array
    explained_variance: Array
    explained_variance_ratio: Array
    mean: Array
    scale: Array
    converged: Array
    error: Array


class PCA(_Fields):
    """``(a − mean) / scale ≈ scores @ components``, with scikit-learn's names and signs.

    Attributes:
        components: ``(..., rank, n)``, orthonormal rows, each with its largest entry positive.
        scores: ``(..., m, rank)``, the coordinates of each row of ``a``.
        singular_values: ``(..., rank)``, of the centered and scaled matrix.
        explained_variance: Their squares over m − 1.
        explained_variance_ratio: Their squares over the exact total. NaN for an operator.
        mean: ``(..., n)``; zeros without ``center``.
        scale: ``(..., n)``, standard deviations with divisor m − 1; 1 for a constant column, and
            without ``scale``.
        converged: Whether the singular values are known to be within the tolerance.
        error: An estimate, on the high side, of their largest relative error. Under
            differentiation it also counts how far tied values were parted.
    """

    _exact_mean: Mean | None = None  # it does not pass into or out of `jit`

    def transform(self, x: Any, whiten: bool = False) -> Array:
        """The scores of the rows of ``x``: ``(n,)`` or ``(..., p, n)``, dense or sparse.

        With ``whiten`` each is divided by its standard deviation, as in scikit-learn.
        """
        n, x = self.components.shape[-1], realized(x, "x")
        if check.is_sparse(x) and (x.shape[-1] != n or self.components.ndim != 2):
            raise ValueError(f"a sparse x needs shape (p, {n}) and a single PCA, got {x.shape}.")
        is_vector, mean = np.ndim(x) == 1, self.mean
        if np.shape(x)[-1:] == (n,):
            x, mean = _about_origin(self, x)
        x = check.matrix(x, "transform") if check.is_sparse(x) else operand(x, "x", n, axis=-1)
        fitted = self.components, self.singular_values, mean, self.scale
        return _transform(*fitted, self._variances(whiten), x, is_vector)

    def inverse_transform(self, scores: ArrayLike, whiten: bool = False) -> Array:
        """The rows that have these ``scores``, ``(rank,)`` or ``(..., p, rank)``."""
        scores = operand(scores, "scores", self.components.shape[-2], axis=-1)
        fitted = self.components, self.mean, self.scale
        return _inverse_transform(*fitted, self._variances(whiten), scores)

    def _variances(self, whiten: bool) -> Array | None:
        return self.explained_variance if check.flag("whiten", whiten) else None

    def _replace(self, **fields: Any) -> "PCA":
        exact = None if "mean" in fields else self._exact_mean
        return with_exact_mean(super()._replace(**fields), exact)


def with_exact_mean(p: PCA, mean: Mean | None) -> PCA:
    if mean is not None:
        p._exact_mean = mean
    return p


def _about_origin(p: PCA, x: Any) -> tuple[Any, Any]:
    """``x`` and the mean, less an origin that is taken out before ``x`` is rounded."""
    dtype, exact = p.components.dtype, p._exact_mean
    on_host = isinstance(x, np.ndarray) or hasattr(x, "tocsr")
    if exact is not None and on_host and not check.is_traced(exact.origin):
        origin = jax.device_get(exact.origin)
        origin = origin if check.is_sparse(x) else origin[..., None, :]
        wide = np.result_type(dtype, x.dtype if x.dtype.kind in "fc" else dtype)
        return relative_to(origin, x, wide), exact.rest
    if exact is not None and x.dtype.kind == exact.origin.dtype.kind == "i" and np.ndim(x):
        with jax.numpy_rank_promotion("allow"):
            return difference(x, jnp.asarray(exact.origin)[..., None, :], dtype), exact.rest
    if exact is not None or loses_digits(np.dtype(x.dtype), dtype):
        _warn_if_blurred(p)
    return x, p.mean


def _warn_if_blurred(p: PCA) -> None:
    needed = p.components, p.mean, p.scale, p.explained_variance
    if not all(isinstance(x, np.ndarray) or check.is_readable(x) for x in needed):
        return
    components, mean, scale, variance = jax.device_get(needed)
    lost = np.finfo(mean.dtype).eps * np.nan_to_num(abs(components * (mean / scale)[..., None, :]))
    # Components that are rounding themselves do not count.
    spread = np.sqrt(np.maximum(variance, 1e-8 * variance[..., :1]))
    if (np.hypot.reduce(lost, axis=-1) > BLURRED * spread).any():
        warnings.warn(
            f"the mean is so large that rounding to {mean.dtype} shows in the scores. Give pca and "
            f"transform NumPy arrays, outside jit; or subtract an offset first; or {USE_X64}.",
            stacklevel=4,
        )


@functools.partial(jax.jit, static_argnums=6)
def _transform(
    components: Array,
    values: Array,
    mean: Array,
    scale: Array,
    variances: Array | None,
    x: Array | Sparse,
    is_vector: bool,
) -> Array:
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        mean, weights = mean[..., None, :], adjoint(components) / scale[..., None]
        if variances is not None:
            weights /= jnp.sqrt(jnp.where(variances > 0, variances, np.inf))[..., None, :]
        # Columns that were left out as missing are NaN in a result that is otherwise finite.
        left_out = jnp.isnan(mean) & jnp.isfinite(values[..., None, :1])
        mean, weights = jnp.where(left_out, 0, mean), jnp.where(left_out.mT, 0, weights)
        if isinstance(x, Sparse):
            x = x.with_values(jnp.where(left_out[0].at[x.columns].get(mode="clip"), 0, x.values))
            return x.times(weights.astype(jnp.result_type(weights, x.dtype))) - dot(mean, weights)
        scores = dot(jnp.where(left_out, 0, jnp.atleast_2d(x) - mean), weights)
        return scores[..., 0, :] if is_vector else scores


@jax.jit
def _inverse_transform(
    components: Array, mean: Array, scale: Array, variances: Array | None, scores: Array
) -> Array:
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        if variances is not None:
            components *= jnp.sqrt(variances)[..., None]
        rows = dot(jnp.atleast_2d(scores), components) * scale[..., None, :] + mean[..., None, :]
        return rows[..., 0, :] if scores.ndim == 1 else rows
