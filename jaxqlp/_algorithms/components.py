"""Principal component analysis."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from .. import _checks as check
from .._kernels.basic.operators import Matrix
from .._kernels.basic.scaling import times_real
from .._kernels.solvers.convergence import relative_error
from .._results import PCA
from .centering import less_origin, standardized
from .stacks import for_each_matrix
from .truncated import MAX_PASSES, RTOL, SVD, truncated_svd, warn_unless_converged


def pca(
    key: Array,
    a: Any,
    rank: int,
    *,
    center: bool = True,
    scale: bool = False,
    rtol: ArrayLike = RTOL,
    max_passes: int = MAX_PASSES,
) -> PCA:
    """The ``rank`` leading principal components of the rows of ``a``.

    A sparse matrix or an operator is never made dense. Outside ``jit`` a call that has not
    converged warns; inside, look at the result's ``converged``.

    Args:
        a: ``(..., m, n)``, a row for each observation; anything that `svd` takes.
        center: Subtract the mean of each column.
        scale: Divide each column by its standard deviation. For an operator, finding those takes
            products with all n unit vectors.

    The other arguments are those of `svd`.
    """
    traced = {"key": check.key(key), "rtol": check.tolerance(rtol)}
    center, scale = check.flag("center", center), check.flag("scale", scale)
    a, origin = less_origin(a, "pca", center)
    k, max_passes = check.rank(rank, a.shape), check.count("max_passes", max_passes, 1)
    p = _pca(a, traced, k=k, center=center, scale=scale, max_passes=max_passes)
    warn_unless_converged("pca", p.converged, p.error)
    return p if origin is None else p._replace(mean=p.mean + origin)


@for_each_matrix(PCA("kn", "mk", "k", "k", "k", "n", "n", "", ""))  # type: ignore[arg-type]
def _pca(
    a: Matrix, seed: Array, rtol: Array, k: int, center: bool, scale: bool, max_passes: int
) -> PCA:
    x = standardized(a, center, scale)
    (u, s, vh), info = truncated_svd(x.matrix, seed, None, rtol, k, max_passes)
    error = lax.stop_gradient(jnp.maximum(info.error, relative_error(x.noise, s)))
    converged = error <= check.as_real(rtol, a.dtype)
    return components_of((u, s, vh), x.mean, x.scale, x.norm, converged, error)


def components_of(
    svd: SVD, mean: Array, scale: Array, norm: Array, converged: Array, error: Array
) -> PCA:
    """From the truncated SVD of the standardized matrix, and that matrix's Frobenius ``norm``."""
    u, s, vh = svd
    variance = (s / max(len(u) - 1, 1) ** 0.5) ** 2
    ratio = (s / jnp.where(norm == 0, 1, norm)) ** 2
    return PCA(vh, times_real(u, s[None, :]), s, variance, ratio, mean, scale, converged, error)
