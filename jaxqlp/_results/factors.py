"""Pivoted QR, QLP and least squares."""

import functools
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .. import _checks as check
from .._kernels.arithmetic.products import adjoint, dot
from .._kernels.arithmetic.signs import phases_on_any_mesh
from .._kernels.qr.triangular import solve_lower
from .._kernels.solvers.dense import dense_svd
from .._kernels.solvers.factored import is_stand_in
from .._kernels.solvers.rules import as_svd_of
from .._kernels.tracing.sharding import coordinates
from . import arithmetic
from .operands import on_columns, operand

LEAST_REAL = 512  # in eps of the first value: a larger one is taken to be real


class QRCP(NamedTuple):
    """``a[:, perm] ≈ Q @ R``.

    Attributes:
        Q: ``(..., m, rank)``, orthonormal columns.
        R: ``(..., rank, n)``, upper triangular; its diagonal is real, non-negative, and
            non-increasing unless the pivots came from a ``key``.
        perm: ``(..., n)``, a permutation of the columns.
    """

    Q: Array
    R: Array
    perm: Array

    def numerical_rank(self, rtol: ArrayLike | None = None) -> Array:
        """How many diagonal entries exceed ``rtol`` times the largest; see `QLP.numerical_rank`."""
        return _rank(self.R, _cutoff(self, rtol))


class QLP(NamedTuple):
    """``a ≈ Q @ L @ Pᴴ``. The largest entry of each column of ``P`` is real and positive.

    It can stand for its matrix: ``f + g``, ``f - g``, ``-f``, ``c * f`` and ``f / c`` are exact,
    and are QLPs again. A sum has the columns of both, up to ``min(m, n)``; `compress` cuts it back.
    ``c`` is a number, or an array of the stack's shape. None of them forms the matrix. It is also
    taken wherever a `LinearOperator` is.

    The first derivatives of that matrix are exact, also at tied and zero values. For that, the
    zeros on the diagonal of ``L`` are minute and negative while they are being differentiated;
    ``values`` still has zeros. A second derivative parts tied values as `svd` does, and is good to
    3 % in float32 and 1e-3 in float64 there. Below full rank it is NaN.

    Attributes:
        Q: ``(..., m, rank)``, orthonormal columns.
        L: ``(..., rank, rank)``, lower triangular; its diagonal is as ``QRCP.R``'s.
        P: ``(..., n, rank)``, orthonormal columns.

    >>> f = jaxqlp.QLP.from_factors(jnp.ones((4, 1)), jnp.ones((1, 9)))
    >>> print((f + 2 * f).compress(1).values)
    [18.]
    """

    Q: Array
    L: Array
    P: Array

    @classmethod
    def from_factors(cls, x: ArrayLike, y: ArrayLike) -> "QLP":
        """The QLP of ``x @ y``, for ``(..., m, k)`` and ``(..., k, n)``, in O((m + n)·k²).

        It has ``min(m, n, k)`` columns, and a diagonal ``L``.
        """
        return cls(*arithmetic.of_product(x, y))

    @property
    def values(self) -> Array:
        """The L-values, ``(..., rank)``: estimates of the singular values. See also `svd`."""
        return _diagonal(self.L)

    @property
    def shape(self) -> tuple[int, ...]:
        """That of its matrix, ``(..., m, n)``."""
        return (*self.Q.shape[:-1], self.P.shape[-2])

    @property
    def mT(self) -> "QLP":
        """The QLP of the transpose, which is not conjugated. Its ``L`` is diagonal."""
        return QLP(jnp.conj(self.P), self.L.mT, jnp.conj(self.Q)).compress()

    def to_dense(self) -> Array:
        """The product ``Q @ L @ Pᴴ``."""
        return dot(dot(self.Q, self.L), adjoint(self.P))

    def __matmul__(self, x: ArrayLike) -> Array:
        """``to_dense() @ x`` without forming the product; ``x`` is ``(n,)`` or ``(..., n, p)``."""
        return _apply(self, operand(x, "x", self.P.shape[-2]))

    def __rmatmul__(self, x: ArrayLike) -> Array:
        """``x @ to_dense()`` without forming the product; ``x`` is ``(m,)`` or ``(..., p, m)``."""
        return _apply_from_left(self, operand(x, "x", self.Q.shape[-2], axis=-1))

    def __add__(self, other: Any) -> Any:
        if isinstance(other, tuple) and not isinstance(other, QLP | QRCP):
            return tuple(self) + tuple(other)
        return QLP(*arithmetic.added(self, _term(other)))

    def __radd__(self, other: Any) -> Any:
        if isinstance(other, tuple):
            return tuple(other) + tuple(self)
        return self if type(other) is int and other == 0 else self + other  # `sum` starts from 0

    def __sub__(self, other: Any) -> "QLP":
        return self + -_term(other)

    def __rsub__(self, other: Any) -> "QLP":
        return _term(other) - self

    def __neg__(self) -> "QLP":
        return QLP(-self.Q, self.L, self.P)

    def __mul__(self, c: Any) -> "QLP":
        return QLP(*arithmetic.scaled(self, c))

    def __rmul__(self, c: Any) -> "QLP":
        return self * c

    def __truediv__(self, c: Any) -> "QLP":
        return QLP(*arithmetic.scaled(self, c, divide=True))

    def compress(self, rank: int | None = None, *, rtol: ArrayLike | None = None) -> "QLP":
        """The best approximation at that rank. Its ``L`` is diagonal, and holds singular values.

        Args:
            rank: The number of columns; ``None`` keeps all. Static.
            rtol: Keep the fewest values whose loss is within ``rtol·‖f‖_F``, and no more than
                ``rank``. The others are zero. May be traced.

        A cut within the zero values has no derivative along directions that would take the rank
        past ``rank``. It has the right one for a term that starts from zero, if there are as many
        spare columns as that term has.
        """
        k = self.L.shape[-1] if rank is None else _columns("rank", rank, self)
        return QLP(*arithmetic.compressed(self, k, rtol))

    def truncate(self, k: int) -> "QLP":
        """The leading ``k`` columns of ``Q`` and ``P`` and the leading block of ``L``."""
        return _truncate(self, _columns("k", k, self))

    def svd(self) -> tuple[Array, Array, Array]:
        """``(U, S, Vh)`` of the approximation: ``(m, rank)``, ``(rank,)`` and ``(rank, n)``.

        The largest entry of each row of ``Vh`` is real and positive. Derivatives at tied and zero
        values have the limits of `jaxqlp.svd`.
        """
        return _svd(self)

    def numerical_rank(self, rtol: ArrayLike | None = None) -> Array:
        """How many L-values exceed ``rtol`` times the largest.

        The default, ``max(m, n)·eps``, can drop real directions of a large matrix. Outside ``jit``
        that gives a warning. `matrix_rank` and `lstsq` have a default that does not.
        """
        return _rank(self.L, _cutoff(self, rtol))

    def solve(self, b: ArrayLike, rtol: ArrayLike | None = None) -> Array:
        """The minimum-norm least-squares solution at ``numerical_rank(rtol)``.

        ``b`` is ``(m,)`` or ``(..., m, p)``.
        """
        return _solve(self, operand(b, "b", self.Q.shape[-2]), _cutoff(self, rtol))


class LeastSquares(NamedTuple):
    """What `lstsq` found.

    Attributes:
        x: ``(..., n)`` or ``(..., n, p)``, the solution of least norm.
        residual: ``(...)`` or ``(..., p)``, the norm ``‖a x − b‖₂``, not its square.
        rank: ``(...)``.
    """

    x: Array
    residual: Array
    rank: Array


# NumPy would take square factors for a stack of three. Now it leaves `x @ f` and `c * f` to us.
QRCP.__array_ufunc__ = QLP.__array_ufunc__ = None  # type: ignore[attr-defined]


def _term(other: Any) -> QLP:
    if not isinstance(other, QLP):
        raise TypeError(
            f"only a QLP can be added to or subtracted from a QLP, got a {type(other).__name__}. "
            "Use f.to_dense() for a dense result, or factor the other term first, with "
            "QLP.from_factors(x, y) or jaxqlp.rqlp."
        )
    return other


def _columns(name: str, value: Any, f: QLP) -> int:
    k, limit = check.count(name, value, 1), f.L.shape[-1]
    if k > limit:
        raise ValueError(
            f"{name} must be between 1 and the factorization's rank, {limit}, got {k}."
        )
    return k


@jax.jit
def _diagonal(triangle: Array) -> Array:
    d = jnp.diagonal(triangle, axis1=-2, axis2=-1).real
    return d - jnp.where(is_stand_in(triangle), jax.lax.stop_gradient(d), 0)


def _cutoff(f: QLP | QRCP, rtol: ArrayLike | None) -> Array:
    if rtol is None:
        size = max(f.Q.shape[-2], f.P.shape[-2] if isinstance(f, QLP) else f.R.shape[-1])
        rtol = size * float(jnp.finfo(f.Q.dtype).eps)
        if size > LEAST_REAL:
            _warn_of_real_directions(f[1], rtol)
    return check.tolerance(rtol)


def _warn_of_real_directions(triangle: Array, rtol: float) -> None:
    if isinstance(triangle, Array) and not check.is_readable(triangle):
        return
    values = np.diagonal(jax.device_get(triangle), axis1=-2, axis2=-1).real
    largest = values.max(-1, keepdims=True, initial=0)
    relative = values / np.where(largest > 0, largest, 1)
    dropped = relative[(relative <= rtol) & (relative > LEAST_REAL * np.finfo(values.dtype).eps)]
    if dropped.size:
        warnings.warn(
            f"the default cutoff, rtol = max(m, n)·eps = {rtol:.2g}, drops a direction of "
            f"{dropped.max():.2g} times the largest, which is far above rounding. Pass a smaller "
            "rtol, or use jaxqlp.lstsq or jaxqlp.matrix_rank, whose default keeps it.",
            stacklevel=4,
        )


def _significant(triangle: Array, rtol: Array) -> Array:
    values = _diagonal(triangle)
    return values > rtol.astype(values.dtype) * jnp.max(values, -1, keepdims=True, initial=0)


@jax.jit
def _rank(triangle: Array, rtol: Array) -> Array:
    return jnp.sum(_significant(triangle, rtol), axis=-1)


@jax.jit
def _apply(f: QLP, x: Array) -> Array:
    return on_columns(lambda f, x: dot(f.Q, dot(f.L, coordinates(f.P, x))), f, x)


@jax.jit
def _apply_from_left(f: QLP, x: Array) -> Array:
    transposed = QLP(jnp.conj(f.P), f.L.mT, jnp.conj(f.Q))
    return _apply(transposed, x) if x.ndim == 1 else _apply(transposed, x.mT).mT


@functools.partial(jax.jit, static_argnums=1)
def _truncate(f: QLP, k: int) -> QLP:
    return QLP(f.Q[..., :k], f.L[..., :k, :k], f.P[..., :k])


@jax.jit
def _svd(f: QLP) -> tuple[Array, Array, Array]:
    if not f.L.shape[-1]:
        return f.Q, _diagonal(f.L), adjoint(f.P)
    u, s, v = jnp.vectorize(_whole_svd, signature="(k,k)->(k,k),(k),(k,k)")(f.L)
    v = dot(f.P, v)
    phase = phases_on_any_mesh(v)[..., None, :]
    return dot(f.Q, u * phase), s, adjoint(v * phase)


def _whole_svd(square: Array) -> tuple[Array, ...]:
    u, s, vh, _ = dense_svd(square, len(square))
    return tuple(as_svd_of(square, u, s, adjoint(vh), max_steps=0)[:3])


@jax.jit
def _solve(f: QLP, b: Array, rtol: Array) -> Array:
    def solve(f: QLP, b: Array) -> Array:
        lower = jnp.vectorize(solve_lower, signature="(k,k),(k,p),(k)->(k,p)")
        return dot(f.P, lower(f.L, coordinates(f.Q, b), _significant(f.L, rtol)))

    return on_columns(solve, f, b)
