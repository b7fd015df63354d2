"""Principal component analysis."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from ... import _checks as check
from ..._kernels.arithmetic.scaling import times_real
from ..._kernels.matrices.operators import Matrix, is_matrix_free
from ..._kernels.solvers.convergence import relative_error
from ..._results import PCA, with_exact_mean
from ..stacks import for_each_matrix
from . import solving
from .centering import Shift, Statistics, standardized
from .solving import MAX_PASSES
from .truncated import RTOL, SVD, warn_unless_converged

PCA_AXES = "(k,n),(m,k),(k),(k),(k),(n),(n),(),()"


def pca(
    key: Array,
    a: Any,
    rank: int | None = None,
    *,
    center: bool = True,
    scale: bool = False,
    rtol: ArrayLike = RTOL,
    max_passes: int = MAX_PASSES,
) -> PCA:
    """The ``rank`` leading principal components of the rows of ``a``.

    A sparse matrix or an operator is made dense only if that takes at most 2²⁴ entries, or a few
    times as many as the result. Outside ``jit`` a call that has not converged warns;
    inside, look at the result's ``converged``.

    Args:
        a: ``(..., m, n)``, a row for each observation; anything that `svd` takes.
        center: Subtract the mean of each column.
        scale: Divide each column by its standard deviation. For an operator, finding those takes
            products with all n unit vectors.

    The other arguments are those of `svd`, and so are the limits of derivatives at tied and zero
    values.

    >>> p = jaxqlp.pca(jax.random.key(0), jnp.array([[0.0, 0], [3, 4], [6, 8]]), 1)
    >>> print(p.components, p.explained_variance)
    [[0.6 0.8]] [25.]
    """
    key, center, scale = check.key(key), check.flag("center", center), check.flag("scale", scale)
    return components_about(None, key, a, rank, center, scale, rtol, max_passes)


def components_about(
    earlier: Shift | None,
    key: Array,
    a: Any,
    rank: int | None,
    center: bool,
    scale: bool,
    rtol: ArrayLike = RTOL,
    max_passes: int = MAX_PASSES,
) -> PCA:
    """`pca` of data that may have been shifted and rounded ``earlier``."""
    x, statistics, exact = standardized(a, "pca", center, scale, earlier)
    request = solving.request_for(key, x, rank, rtol, None, max_passes)
    if solving.is_done_at_once(x, request):
        p = solving.run_at_once(_dense_components, x, {"statistics": statistics}, cut=request.cut)
    else:
        norm = None if is_matrix_free(x) else statistics.norm
        found, info = solving.uncut_triplets(x, request, norm)
        own = {"found": found, "info": info, "statistics": statistics}
        p = _cut_components(x, {"rtol": request.rtol}, own, cut=request.cut)
    warn_unless_converged("pca", p.converged, p.error)
    return with_exact_mean(p, exact)


@for_each_matrix(PCA_AXES)
def _dense_components(a: Matrix, statistics: Statistics, cut: solving.Cut) -> PCA:
    svd, info = solving.dense_triplets(a, cut)
    return components_of(svd, *statistics[:3], info.converged, info.error)


@for_each_matrix(PCA_AXES, quick=True)
def _cut_components(
    a: Matrix, found: Any, info: Any, statistics: Statistics, rtol: Array, cut: solving.Cut
) -> PCA:
    error, rtol = info.error, check.as_real(rtol, a.dtype)
    if is_matrix_free(a):
        s, noise = found[1], lax.stop_gradient(statistics.noise)
        error = jnp.maximum(error, relative_error(noise, s, s[0], cut.k, rtol))
    svd, info = solving.cut_triplets(a, found, info._replace(error=error), cut)
    return components_of(svd, *statistics[:3], error <= rtol, info.error)


def components_of(
    svd: SVD, mean: Array, scale: Array, norm: Array, converged: Array, error: Array
) -> PCA:
    """From the truncated SVD of the standardized matrix, and that matrix's Frobenius ``norm``."""
    u, s, vh = svd
    variance = (s / max(len(u) - 1, 1) ** 0.5) ** 2
    ratio = (s / jnp.where(norm == 0, 1, norm)) ** 2
    return PCA(vh, times_real(u, s[None, :]), s, variance, ratio, mean, scale, converged, error)
