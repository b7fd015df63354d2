"""A matrix that is in memory, dense or sparse: center it, factor it, and measure the error."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ... import _checks as check
from ..._kernels.arithmetic.products import adjoint
from ..._kernels.matrices.operators import Matrix, is_dense, to_array
from ..._results import QLP, StreamResult, with_accuracy
from ..errors import exact_error, probed_error, sparse_error
from .centering import standardized
from .solving import MAX_PASSES, request_for, singular_triplets
from .truncated import RTOL, warn_unless_converged


def measured(key: Array, matrix: Any, center: bool, factor: Callable[[Any], QLP]) -> StreamResult:
    """For a NumPy array, or a SciPy sparse matrix without repeats, which stays sparse."""
    a, mean = _centered(check.matrix(matrix, "the factorization"), center)
    a = _entries(a) if center and is_dense(a) else a
    return _with_error(key, matrix, a, mean, factor(a))


def converged(key: Array, matrix: Any, center: bool, rank: int) -> StreamResult:
    """`measured` for the answer of `svd`, with no copy of a dense matrix."""
    a, mean = _centered(matrix, True) if center else (check.compressed(matrix, "svd"), None)
    found, info = singular_triplets(a, request_for(key, a, rank, RTOL, None, MAX_PASSES))
    warn_unless_converged("svd", info.converged, info.error)
    result = _with_error(key, matrix, a, mean, _as_qlp(*found))
    return with_accuracy(result, value_error=float(info.error))


def _centered(a: Any, center: bool) -> tuple[Matrix, Array | None]:
    if not center:
        return a, None
    x, statistics, _ = standardized(a, "the factorization", True, False)
    return x, statistics.mean


_entries = jax.jit(to_array)


def _with_error(key: Array, matrix: Any, a: Matrix, mean: Array | None, f: QLP) -> StreamResult:
    if is_dense(a):
        return StreamResult(f, exact_error(a, f), mean)
    offset = np.zeros(matrix.shape[1]) if mean is None else np.asarray(mean)
    error = sparse_error(matrix.tocoo(), offset, f)
    return StreamResult(f, probed_error(key, a, f) if error is None else error, mean)


@jax.jit
def _as_qlp(u: Array, s: Array, vh: Array) -> QLP:
    return QLP(u, jnp.diag(s).astype(u.dtype), adjoint(vh))
