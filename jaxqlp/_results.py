"""The result types. Every method also works on a stack of factorizations."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from . import _checks as check
from ._checks.matrices import realized
from ._kernels.basic.lapack import small_svd
from ._kernels.basic.products import adjoint, dot
from ._kernels.basic.sharding import coordinates
from ._kernels.basic.signs import phases_on_any_mesh
from ._kernels.basic.sparse import Sparse
from ._kernels.cholesky import shifted
from ._kernels.qr.triangular import solve_lower


class QRCP(NamedTuple):
    """``a[:, perm] ≈ Q @ R``.

    Attributes:
        Q: ``(..., m, rank)``, orthonormal columns.
        R: ``(..., rank, n)``, upper triangular; its diagonal is real, non-negative, non-increasing.
        perm: ``(..., n)``, a permutation of the columns.
    """

    Q: Array
    R: Array
    perm: Array

    def numerical_rank(self, rtol: ArrayLike | None = None) -> Array:
        """How many diagonal entries exceed ``rtol`` times the first (default ``max(m, n)·eps``)."""
        return _rank(self.R, _cutoff(self, rtol))


class QLP(NamedTuple):
    """``a ≈ Q @ L @ Pᴴ``. The largest entry of each column of ``P`` is real and positive.

    Attributes:
        Q: ``(..., m, rank)``, orthonormal columns.
        L: ``(..., rank, rank)``, lower triangular; its diagonal is as ``QRCP.R``'s.
        P: ``(..., n, rank)``, orthonormal columns.
    """

    Q: Array
    L: Array
    P: Array

    @property
    def values(self) -> Array:
        """The L-values, ``(..., rank)``: estimates of the singular values. See also `svd`."""
        return _diagonal(self.L)

    def to_dense(self) -> Array:
        """The product ``Q @ L @ Pᴴ``."""
        return dot(dot(self.Q, self.L), adjoint(self.P))

    def __matmul__(self, x: ArrayLike) -> Array:
        """``to_dense() @ x`` without forming the product; ``x`` is ``(n,)`` or ``(..., n, p)``."""
        return _apply(self, _operand(x, "x", self.P.shape[-2]))

    def __rmatmul__(self, x: ArrayLike) -> Array:
        """``x @ to_dense()`` without forming the product; ``x`` is ``(m,)`` or ``(..., p, m)``."""
        return _apply_from_left(self, _operand(x, "x", self.Q.shape[-2], axis=-1))

    def truncate(self, k: int) -> "QLP":
        """The leading ``k`` columns of ``Q`` and ``P`` and the leading block of ``L``."""
        k, limit = check.count("k", k, 1), self.L.shape[-1]
        if k > limit:
            raise ValueError(f"k must be between 1 and the factorization's rank, {limit}, got {k}.")
        return _truncate(self, k)

    def svd(self) -> tuple[Array, Array, Array]:
        """``(U, S, Vh)`` of the approximation: ``(m, rank)``, ``(rank,)`` and ``(rank, n)``.

        The largest entry of each row of ``Vh`` is real and positive.
        """
        return _svd(self)

    def numerical_rank(self, rtol: ArrayLike | None = None) -> Array:
        """How many L-values exceed ``rtol`` times the first (default ``max(m, n)·eps``)."""
        return _rank(self.L, _cutoff(self, rtol))

    def solve(self, b: ArrayLike, rtol: ArrayLike | None = None) -> Array:
        """The minimum-norm least-squares solution at ``numerical_rank(rtol)``.

        ``b`` is ``(m,)`` or ``(..., m, p)``.
        """
        return _solve(self, _operand(b, "b", self.Q.shape[-2]), _cutoff(self, rtol))


class _StreamFields(NamedTuple):
    factors: QLP
    error: Array
    mean: Array | None


class StreamResult(_StreamFields):
    """What `stream_qlp` returns: a named tuple of the first three attributes.

    Attributes:
        factors: The QLP of the matrix, less ``mean`` in each row if it was centered.
        error: Its relative Frobenius error: exact for a single block, otherwise an estimate.
        mean: The ``(n,)`` column means, or ``None`` without ``center``.
        change: The largest relative move of a singular value in the last pass. ``None`` if one
            pass was asked for.
        value_error: An estimate, on the high side, of the largest relative error of a singular
            value. ``None`` for the methods of the paper, which cannot tell.
    """

    change: float | None = None
    value_error: float | None = None


def with_accuracy(
    fields: tuple[Any, ...], change: float | None = None, value_error: float | None = None
) -> StreamResult:
    """A `StreamResult` with the two attributes that are not among its fields."""
    result = StreamResult(*fields)
    result.change, result.value_error = change, value_error
    return result


class AdaptiveInfo(NamedTuple):
    """What `adaptive_qlp` found.

    Attributes:
        rank: The rank found; ``L`` is zero past it.
        error: An estimate of the relative Frobenius error, on the high side.
        converged: Whether that is within ``rtol``. If not, raise ``max_rank`` or ``rtol``.
    """

    rank: Array
    error: Array
    converged: Array


class ConvergenceInfo(NamedTuple):
    """How `svd` or `eigh` fared.

    Attributes:
        converged: Whether ``error`` is within ``rtol``.
        error: An estimate, on the high side, of the largest relative error of a value beyond
            rounding. Inf if a value may still be missing, or the solver failed. NaN for a matrix
            with NaN or Inf.
        passes: The number of products with the matrix.
    """

    converged: Array
    error: Array
    passes: Array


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
            x = _operand(x, "x", n, axis=-1)
        elif x.shape[-1] == n and self.components.ndim == 2:
            x = check.matrix(x, "transform")
        else:
            raise ValueError(f"a sparse x needs shape (p, {n}) and a single PCA, got {x.shape}.")
        return _transform(self.components, self.singular_values, self.mean, self.scale, x)

    def inverse_transform(self, scores: ArrayLike) -> Array:
        """The rows that have these ``scores``, ``(rank,)`` or ``(..., p, rank)``."""
        scores = _operand(scores, "scores", self.components.shape[-2], axis=-1)
        return _inverse_transform(self.components, self.mean, self.scale, scores)


class Cholesky(NamedTuple):
    """``a ≈ F @ Fᴴ``, from below: what is left over is positive semidefinite too.

    Attributes:
        F: ``(..., n, rank)``. Its rows at the pivots form a lower triangle, to rounding.
        pivots: ``(..., rank)``, the columns of ``a`` that were used; −1 for a zero column of ``F``.
        error: The trace of ``a − F Fᴴ`` over that of ``a``.
    """

    F: Array
    pivots: Array
    error: Array

    def solve(self, b: ArrayLike, shift: ArrayLike) -> Array:
        """``(F Fᴴ + shift·I)⁻¹ b``, in O(n·rank²). ``b`` is ``(n,)`` or ``(..., n, p)``.

        ``shift`` is positive: a scalar, or one for each matrix of a stack.
        """
        return _shifted_solve(self.F, _operand(b, "b", self.F.shape[-2]), _shift(self, shift))

    def logdet(self, shift: ArrayLike) -> Array:
        """The logarithm of the determinant of ``F Fᴴ + shift·I``."""
        return _shifted_logdet(self.F, _shift(self, shift))


# NumPy would take square factors for a stack of three. Now it leaves `x @ f` to us, and refuses
# `a - f`.
QRCP.__array_ufunc__ = QLP.__array_ufunc__ = None  # type: ignore[attr-defined]

for _type in (QRCP, QLP, AdaptiveInfo, ConvergenceInfo, PCA, Cholesky):
    jax.export.register_namedtuple_serialization(_type, serialized_name=f"jaxqlp.{_type.__name__}")


@jax.jit
def _diagonal(triangle: Array) -> Array:
    return jnp.diagonal(triangle, axis1=-2, axis2=-1).real


def _cutoff(f: QLP | QRCP, rtol: ArrayLike | None) -> Array:
    size = max(f.Q.shape[-2], f.P.shape[-2] if isinstance(f, QLP) else f.R.shape[-1])
    return check.tolerance(size * float(jnp.finfo(f.Q.dtype).eps) if rtol is None else rtol)


def _significant(triangle: Array, rtol: Array) -> Array:
    values = _diagonal(triangle)
    return values > rtol.astype(values.dtype) * values[..., :1]


@jax.jit
def _rank(triangle: Array, rtol: Array) -> Array:
    return jnp.sum(_significant(triangle, rtol), axis=-1)


def _operand(x: Any, name: str, size: int, axis: int = -2) -> Array:
    """A vector of ``size`` entries, or matrices with that many along ``axis``."""
    x = check.array(x, name)
    if x.ndim == 0 or x.shape[max(axis, -x.ndim)] != size:
        matrices = f"(..., {size}, p)" if axis == -2 else f"(..., p, {size})"
        raise ValueError(f"{name} must have shape ({size},) or {matrices}, got {x.shape}.")
    return x


def _on_columns(action: Callable[[Any, Array], Array], f: Any, x: Array) -> Array:
    """``action`` with the factors and ``x`` in one dtype and of one rank, and ``x`` as columns."""
    first = jax.tree.leaves(f)[0]
    with jax.numpy_dtype_promotion("standard"):
        dtype = jnp.result_type(first, x)
    columns = x[:, None] if x.ndim == 1 else x
    columns = columns[(None,) * (first.ndim - columns.ndim)]
    lead = (None,) * (columns.ndim - first.ndim)
    y = action(jax.tree.map(lambda factor: factor.astype(dtype)[lead], f), columns.astype(dtype))
    return y[..., 0] if x.ndim == 1 else y


@jax.jit
def _apply(f: QLP, x: Array) -> Array:
    return _on_columns(lambda f, x: dot(f.Q, dot(f.L, coordinates(f.P, x))), f, x)


@jax.jit
def _apply_from_left(f: QLP, x: Array) -> Array:
    transposed = QLP(jnp.conj(f.P), f.L.mT, jnp.conj(f.Q))
    return _apply(transposed, x) if x.ndim == 1 else _apply(transposed, x.mT).mT


@functools.partial(jax.jit, static_argnums=1)
def _truncate(f: QLP, k: int) -> QLP:
    return QLP(f.Q[..., :k], f.L[..., :k, :k], f.P[..., :k])


@jax.jit
def _svd(f: QLP) -> tuple[Array, Array, Array]:
    u, s, vh = jnp.vectorize(small_svd, signature="(k,k)->(k,k),(k),(k,k)")(f.L)
    v = dot(f.P, adjoint(vh))
    phase = phases_on_any_mesh(v)[..., None, :]
    return dot(f.Q, u * phase), s, adjoint(v * phase)


@jax.jit
def _solve(f: QLP, b: Array, rtol: Array) -> Array:
    def solve(f: QLP, b: Array) -> Array:
        lower = jnp.vectorize(solve_lower, signature="(k,k),(k,p),(k)->(k,p)")
        return dot(f.P, lower(f.L, coordinates(f.Q, b), _significant(f.L, rtol)))

    return _on_columns(solve, f, b)


def _shift(c: Cholesky, value: Any) -> Array:
    shift = check.array(value, "shift")
    if shift.shape not in ((), c.F.shape[:-2]) or jnp.iscomplexobj(shift):
        raise ValueError(
            f"shift must be a real scalar, got shape {shift.shape} and dtype {shift.dtype}. For "
            "a noise that varies, scale the kernel by it first."
        )
    if not check.is_traced(value) and not (jax.device_get(value) > np.zeros(())).all():
        raise ValueError(f"shift must be positive, since F Fᴴ is singular; got {value}.")
    return shift


@jax.jit
def _shifted_solve(f: Array, b: Array, shift: Array) -> Array:
    def solve(f: Array, b: Array) -> Array:
        shifts = jnp.broadcast_to(shift.astype(f.real.dtype), f.shape[:-2])
        return jnp.vectorize(shifted.solve, signature="(n,k),(n,p),()->(n,p)")(f, b, shifts)

    return _on_columns(solve, f, b)


@jax.jit
def _shifted_logdet(f: Array, shift: Array) -> Array:
    shifts = jnp.broadcast_to(shift.astype(f.real.dtype), f.shape[:-2])
    return jnp.vectorize(shifted.logdet, signature="(n,k),()->()")(f, shifts)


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
