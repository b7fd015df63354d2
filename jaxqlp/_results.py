"""The result types. Every method also works on a stack of factorizations."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from . import _checks as check
from ._kernels.lapack import small_svd
from ._kernels.products import adjoint, dot
from ._kernels.sharding import coordinates
from ._kernels.triangular import solve_lower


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
        return jnp.sum(_significant(self.R, max(self.Q.shape[-2], self.R.shape[-1]), rtol), axis=-1)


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
        f, columns, vector = self._operands(x, "x", self.P.shape[-2])
        y = _apply(f, columns)
        return y[..., 0] if vector else y

    def truncate(self, k: int) -> "QLP":
        """The leading ``k`` columns of ``Q`` and ``P`` and the leading block of ``L``."""
        k, limit = check.count("k", k, 1), self.L.shape[-1]
        if k > limit:
            raise ValueError(f"k must be between 1 and the factorization's rank, {limit}, got {k}.")
        return QLP(self.Q[..., :k], self.L[..., :k, :k], self.P[..., :k])

    def svd(self) -> tuple[Array, Array, Array]:
        """``(U, S, Vh)`` of the approximation: ``(m, rank)``, ``(rank,)`` and ``(rank, n)``."""
        return _svd(self)

    def numerical_rank(self, rtol: ArrayLike | None = None) -> Array:
        """How many L-values exceed ``rtol`` times the first (default ``max(m, n)·eps``)."""
        return jnp.sum(self._significant(rtol), axis=-1)

    def solve(self, b: ArrayLike, rtol: ArrayLike | None = None) -> Array:
        """The minimum-norm least-squares solution at ``numerical_rank(rtol)``.

        ``b`` is ``(m,)`` or ``(..., m, p)``.
        """
        f, columns, vector = self._operands(b, "b", self.Q.shape[-2])
        x = _solve(f, columns, self._significant(rtol))
        return x[..., 0] if vector else x

    def _significant(self, rtol: ArrayLike | None) -> Array:
        return _significant(self.L, max(self.Q.shape[-2], self.P.shape[-2]), rtol)

    def _operands(self, x: Any, name: str, rows: int) -> tuple["QLP", Array, bool]:
        """The factors and ``x`` in one dtype, ``x`` as columns, and whether it was a vector."""
        x = check.array(x, name)
        columns = x[:, None] if x.ndim == 1 else x
        if x.ndim == 0 or columns.shape[-2] != rows:
            raise ValueError(
                f"{name} must have shape ({rows},) or (..., {rows}, p), got {x.shape}."
            )
        with jax.numpy_dtype_promotion("standard"):
            dtype = jnp.result_type(self.L, x)
        columns = columns[(None,) * (self.L.ndim - columns.ndim)]
        lead = (None,) * (columns.ndim - self.L.ndim)
        return QLP(*(f.astype(dtype)[lead] for f in self)), columns.astype(dtype), x.ndim == 1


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


for _type in (QRCP, QLP, AdaptiveInfo):
    jax.export.register_namedtuple_serialization(_type, serialized_name=f"jaxqlp.{_type.__name__}")


def _diagonal(triangle: Array) -> Array:
    return jnp.diagonal(triangle, axis1=-2, axis2=-1).real


def _significant(triangle: Array, size: int, rtol: ArrayLike | None) -> Array:
    values = _diagonal(triangle)
    limit = size * float(jnp.finfo(values.dtype).eps) if rtol is None else check.tolerance(rtol)
    return values > jnp.asarray(limit, values.dtype) * values[..., :1]


@jax.jit
def _apply(f: QLP, x: Array) -> Array:
    return dot(f.Q, dot(f.L, coordinates(f.P, x)))


@jax.jit
def _svd(f: QLP) -> tuple[Array, Array, Array]:
    u, s, vh = jnp.vectorize(small_svd, signature="(k,k)->(k,k),(k),(k,k)")(f.L)
    return dot(f.Q, u), s, dot(vh, adjoint(f.P))


@jax.jit
def _solve(f: QLP, b: Array, keep: Array) -> Array:
    solve = jnp.vectorize(solve_lower, signature="(k,k),(k,p),(k)->(k,p)")
    return dot(f.P, solve(f.L, coordinates(f.Q, b), keep.reshape(f.L.shape[:-1])))
