"""Least squares, the pseudo-inverse, the rank and the null space, from one QLP decomposition."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ... import _checks as check
from ..._kernels.basic.sharding import on_any_mesh
from ..._kernels.qr.pseudoinverse import null_vectors, pseudoinverse, rank_of, solution
from ..._results import LeastSquares
from ..._results.operands import operand
from ..stacks import for_each_matrix


def lstsq(
    a: ArrayLike, b: ArrayLike, *, rtol: ArrayLike | None = None, scale: bool = False
) -> LeastSquares:
    """The ``x`` of least norm among those that minimize ``‖a x − b‖₂``, at any rank and shape.

    Args:
        a: ``(..., m, n)``, dense.
        b: ``(m,)`` or ``(..., m, p)``. Leading axes broadcast against those of ``a``.
        rtol: Directions smaller than this times the largest count as zero. It may be traced. The
            default is ``12 + min(m, n)/4`` times eps, and at most 160 eps.
        scale: Scale the columns to unit length first, so that their units do not matter. ``x``
            is still in the original units. The norm that is least is that of the scaled solution.

    Returns:
        ``x``, ``residual`` and ``rank``.
    """
    a, rtol = _arguments("lstsq", a, rtol)
    b = operand(b, "b", a.shape[-2])
    try:
        np.broadcast_shapes(a.shape[:-2], b.shape[:-2])
    except ValueError:
        stack = ", ".join(map(str, a.shape[:-1]))
        raise ValueError(
            f"b must have shape ({stack}, p) for this stack, or leading axes that broadcast "
            f"against its, got {b.shape}."
        ) from None
    return _lstsq(a, b, rtol, check.flag("scale", scale))


def pinv(a: ArrayLike, *, rtol: ArrayLike | None = None) -> Array:
    """The pseudo-inverse ``(..., n, m)`` of ``(..., m, n)``, with ``rtol`` as in `lstsq`."""
    a, rtol = _arguments("pinv", a, rtol)
    return _pinv(a, {"rtol": rtol})


def matrix_rank(a: ArrayLike, *, rtol: ArrayLike | None = None) -> Array:
    """The rank that `lstsq` finds, for each matrix of ``(..., m, n)``. It is 0 if one has a NaN."""
    a, rtol = _arguments("matrix_rank", a, rtol)
    return _matrix_rank(a, {"rtol": rtol})


def null_space(a: ArrayLike, size: int | None = None, *, rtol: ArrayLike | None = None) -> Array:
    """Orthonormal columns that ``a`` maps to zero, with ``rtol`` as in `lstsq`.

    Args:
        a: ``(..., m, n)``, dense.
        size: The number of columns: as many null vectors as there are or fit, then zeros. It is
            static, and needed for stacks and under ``jit`` and ``vmap``.

    Returns:
        ``(..., n, size)``, or ``(n, n − rank)``.
    """
    a, rtol = _arguments("null_space", a, rtol)
    if size is not None:
        return _null_space(a, {"rtol": rtol}, size=check.count("size", size))[0]
    n = a.shape[-1]
    if a.ndim == 2:
        z, rank = _null_space(a, {"rtol": rtol}, size=n)
        if not check.is_traced(rank):
            return jax.lax.slice_in_dim(z, 0, n - int(jax.device_get(rank)), axis=1)
    raise (ValueError if a.ndim > 2 else TypeError)(
        "null_space needs a size for a stack, and under jit or vmap, because the rank would set "
        f"the result's shape. Pass the most null vectors that you want, such as size={n} for all."
    )


def _arguments(function: str, a: ArrayLike, rtol: ArrayLike | None) -> tuple[Array, Array]:
    a = check.dense(a, function)
    default = min(12 + min(a.shape[-2:]) / 4, 160) * float(jnp.finfo(a.dtype).eps)
    return a, check.tolerance(default if rtol is None else rtol)


@functools.partial(jax.jit, static_argnums=3)
def _lstsq(a: Array, b: Array, rtol: Array, scale: bool) -> LeastSquares:
    with jax.numpy_dtype_promotion("standard"):
        dtype = jnp.result_type(a, b)
    columns = b[:, None] if b.ndim == 1 else b
    a, columns = (x.astype(dtype)[(None,) * (max(a.ndim, b.ndim) - x.ndim)] for x in (a, columns))

    def each(a: Array, b: Array, rtol: Array) -> Any:
        one = functools.partial(solution, rtol=rtol, scale=scale)
        return jnp.vectorize(one, signature="(m,n),(m,p)->(n,p),(p),()")(a, b)

    x, residual, rank = on_any_mesh(each, a, columns, rtol, result=("np", "p", ""))
    return LeastSquares(*((x[..., 0], residual[..., 0]) if b.ndim == 1 else (x, residual)), rank)


@for_each_matrix("nm")
def _pinv(a: Array, rtol: Array) -> Array:
    return pseudoinverse(a, rtol)


@for_each_matrix("")
def _matrix_rank(a: Array, rtol: Array) -> Array:
    return rank_of(a, rtol)


@for_each_matrix(("nk", ""))
def _null_space(a: Array, rtol: Array, size: int) -> tuple[Array, Array]:
    return null_vectors(a, rtol, size)
