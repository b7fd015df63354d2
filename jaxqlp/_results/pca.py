"""Principal components."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .. import _checks as check
from .._checks.matrices import realized
from .._kernels.basic.products import adjoint, dot
from .._kernels.basic.sparse import Sparse
from .operands import operand


class PCA(NamedTuple):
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
        error: An estimate, on the high side, of their largest relative error.
    """

    components: Array
    scores: Array
    singular_values: Array
    explained_variance: Array
    explained_variance_ratio: Array
    mean: Array
    scale: Array
    converged: Array
    error: Array

    def transform(self, x: Any) -> Array:
        """The scores of the rows of ``x``: ``(n,)`` or ``(..., p, n)``, dense or sparse."""
        n, x = self.components.shape[-1], realized(x, "x")
        if not check.is_sparse(x):
            x = operand(x, "x", n, axis=-1)
        elif x.shape[-1] == n and self.components.ndim == 2:
            x = check.matrix(x, "transform")
        else:
            raise ValueError(f"a sparse x needs shape (p, {n}) and a single PCA, got {x.shape}.")
        return _transform(self.components, self.singular_values, self.mean, self.scale, x)

    def inverse_transform(self, scores: ArrayLike) -> Array:
        """The rows that have these ``scores``, ``(rank,)`` or ``(..., p, rank)``."""
        scores = operand(scores, "scores", self.components.shape[-2], axis=-1)
        return _inverse_transform(self.components, self.mean, self.scale, scores)


@jax.jit
def _transform(
    components: Array, values: Array, mean: Array, scale: Array, x: Array | Sparse
) -> Array:
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        mean, weights = mean[..., None, :], adjoint(components) / scale[..., None]
        # Columns that `drop_missing` left out are NaN in a result that is otherwise finite.
        left_out = jnp.isnan(mean) & jnp.isfinite(values[..., None, :1])
        mean, weights = jnp.where(left_out, 0, mean), jnp.where(left_out.mT, 0, weights)
        if isinstance(x, Sparse):
            return x.times(weights.astype(jnp.result_type(weights, x.dtype))) - dot(mean, weights)
        scores = dot(jnp.where(left_out, 0, jnp.atleast_2d(x) - mean), weights)
        return scores[..., 0, :] if x.ndim == 1 else scores


@jax.jit
def _inverse_transform(components: Array, mean: Array, scale: Array, scores: Array) -> Array:
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        rows = dot(jnp.atleast_2d(scores), components) * scale[..., None, :] + mean[..., None, :]
        return rows[..., 0, :] if scores.ndim == 1 else rows
