"""A matrix that is in memory, dense or sparse: center it, factor it, and measure the error."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import _checks as check
from .._kernels.basic.operators import Matrix
from .._kernels.basic.products import adjoint
from .._results import QLP, StreamResult, with_accuracy
from .centering import standardized
from .errors import exact_error, probed_error, sparse_error
from .truncated import svd, warn_unless_converged


def measured(key: Array, matrix: Any, center: bool, factor: Callable[[Any], QLP]) -> StreamResult:
    """For a NumPy array, or a SciPy sparse matrix without repeats, which stays sparse."""
    a, mean = check.matrix(matrix, "the factorization"), None
    if center:
        a, mean = _centered(a)
    f = factor(a)
    if isinstance(a, Array):
        return StreamResult(f, exact_error(a, f), mean)
    offset = np.zeros(matrix.shape[1]) if mean is None else np.asarray(mean)
    error = sparse_error(matrix.tocoo(), offset, f)
    return StreamResult(f, probed_error(key, a, f) if error is None else error, mean)


def converged(key: Array, matrix: Any, center: bool, rank: int) -> StreamResult:
    """`measured` for the answer of `svd`."""
    infos = []

    def factor(a: Any) -> QLP:
        found, info = svd(key, a, rank, return_info=True)
        infos.append(info)
        return _as_qlp(*found)

    result = measured(key, matrix, center, factor)
    warn_unless_converged("svd", infos[0].converged, infos[0].error)
    return with_accuracy(result, value_error=float(infos[0].error))


@jax.jit
def _centered(a: Matrix) -> tuple[Matrix, Array]:
    x = standardized(a, True, False)
    return x.matrix, x.mean


@jax.jit
def _as_qlp(u: Array, s: Array, vh: Array) -> QLP:
    return QLP(u, jnp.diag(s).astype(u.dtype), adjoint(vh))
