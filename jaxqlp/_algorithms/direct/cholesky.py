"""Pivoted Cholesky factorization: what pivoted QR is to a positive semidefinite matrix."""

import warnings
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ... import _checks as check
from ..._kernels.arithmetic.random import NoiseSeed, data_of
from ..._kernels.cholesky.entries import Kernel, Stored
from ..._kernels.cholesky.factor import cholesky_factor
from ..._results import Cholesky
from ..stacks import for_each_matrix


def pivoted_cholesky(
    key: Array, a: Any, rank: int, *, points: Any = None, rtol: ArrayLike | None = None
) -> Cholesky:
    """``a ≈ F @ Fᴴ`` from about ``rank`` columns of a positive semidefinite matrix.

    Each pivot is drawn in proportion to what is left of the diagonal. Derivatives hold the pivots.

    Args:
        key: A PRNG key. Over leading axes each matrix gets its own split of it.
        a: ``(..., n, n)``; or with ``points``, a function of two points that returns a scalar.
        rank: The most columns. Static. Those past the matrix's own rank are zero.
        points: An array or a pytree of arrays, with a leading axis of n.
        rtol: Stop once the result's ``error`` is at most this. May be traced.

    Raises:
        ValueError: If the matrix is found not to be positive semidefinite. Under ``jit`` or
            ``vmap``, ``F`` and ``error`` are NaN instead.

    >>> c = jaxqlp.pivoted_cholesky(jax.random.key(0), jnp.full((3, 3), 4.0), 1)
    >>> print(c.F.T)
    [[2. 2. 2.]]
    """
    key, matrix = check.key(key), _matrix(a, points)
    traced = {"key": key, "rtol": check.tolerance(0 if rtol is None else rtol)}
    result, indefinite = _factored(matrix, traced, rank=check.rank(rank, matrix.shape))
    if check.is_readable(indefinite):
        _report(jax.device_get(indefinite), result.error)
    return result


def _matrix(a: Any, points: Any) -> Any:
    if points is not None:
        return check.kernel(a, points)
    if callable(a) or hasattr(a, "matmat") or check.is_sparse(a):
        raise TypeError(
            "pivoted_cholesky needs entries: pass a dense array, or a function of two points "
            "together with points=. For a sparse matrix or an operator, use eigh."
        )
    check.square(a := check.dense(a, "pivoted_cholesky"), "pivoted_cholesky")
    return a


@for_each_matrix("(m,k),(k),(),()", data_of)
def _factored(a: Array | Kernel, seed: Array, rtol: Array, rank: int) -> tuple[Cholesky, Array]:
    entries = a if isinstance(a, Kernel) else Stored(a)
    found = cholesky_factor(entries, rank, check.as_real(rtol, a.dtype), NoiseSeed(seed))
    return Cholesky(*found[:3]), found.indefinite


def _report(indefinite: np.ndarray, error: Array) -> None:
    if indefinite.any():
        which = f" at {tuple(np.argwhere(indefinite)[0].tolist())}" * (indefinite.ndim > 0)
        raise ValueError(
            f"the matrix{which} is not positive semidefinite: a diagonal entry became negative "
            "beyond rounding. Check that it is symmetric and a kernel, not a distance. If its "
            "entries are merely inexact, add a little to its diagonal, or compute in float64."
        )
    if check.is_readable(failed := error != error) and jax.device_get(failed).any():
        warnings.warn(
            "pivoted_cholesky met NaN or Inf in the matrix, so its result is NaN. In a kernel, "
            "look for the square root of a distance that rounding has made negative.",
            RuntimeWarning,
            stacklevel=3,
        )
