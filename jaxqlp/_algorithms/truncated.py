"""The leading singular triplets or eigenpairs, to a tolerance."""

import warnings
from typing import Any, Literal, overload

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from .. import _checks as check
from .._kernels.basic.lapack import plain_eigh
from .._kernels.basic.operators import Matrix, right_product, to_array
from .._kernels.basic.products import HIGHEST, adjoint, dot
from .._kernels.basic.scaling import frobenius
from .._kernels.basic.signs import leading_phases
from .._kernels.qr.cholesky_qr import cholesky_qr
from .._kernels.solvers.convergence import Triplets
from .._kernels.solvers.direct import direct_triplets
from .._kernels.solvers.krylov import leading_triplets, sizes_for
from .._kernels.solvers.rules import as_eigh_of, as_svd_of
from .._results import ConvergenceInfo
from .stacks import for_each_matrix

RTOL, MAX_PASSES = 1e-5, 2000
SMALL = 100  # a matrix with a side this short is factored whole
INFO_AXES = ConvergenceInfo("", "", "")  # type: ignore[arg-type]
SVD = tuple[Array, Array, Array]
Eigh = tuple[Array, Array]


@overload
def svd(
    key: Array,
    a: Any,
    rank: int,
    *,
    rtol: ArrayLike = ...,
    start: ArrayLike | None = ...,
    max_passes: int = ...,
    return_info: Literal[False] = ...,
) -> SVD: ...
@overload
def svd(
    key: Array,
    a: Any,
    rank: int,
    *,
    rtol: ArrayLike = ...,
    start: ArrayLike | None = ...,
    max_passes: int = ...,
    return_info: Literal[True],
) -> tuple[SVD, ConvergenceInfo]: ...
def svd(
    key: Array,
    a: Any,
    rank: int,
    *,
    rtol: ArrayLike = RTOL,
    start: ArrayLike | None = None,
    max_passes: int = MAX_PASSES,
    return_info: bool = False,
) -> SVD | tuple[SVD, ConvergenceInfo]:
    """The ``rank`` largest singular values and their vectors, ``a ≈ U @ diag(S) @ Vh``.

    Args:
        key: A PRNG key. Over leading axes each matrix gets its own split of it.
        a: ``(..., m, n)``: an array, a SciPy sparse matrix, a ``BCOO`` or a `LinearOperator`.
        rank: The number of values. Static.
        rtol: Each value is within this of the true one, relatively, plus a few eps of the
            largest. Vectors can be off by √(rtol / their relative gap). May be traced.
        start: ``(..., n, j)``, a guess at the right vectors, such as an earlier ``Vh.conj().T``.
            A bad guess costs time but no accuracy.
        max_passes: The most products with ``a``, beyond the few that give a first answer. Static.
        return_info: Also return a `ConvergenceInfo`. Without it, a call that has not converged
            warns, unless it is being traced: **under jit or vmap, ask for it**.

    Returns:
        ``U`` ``(..., m, rank)``, ``S`` ``(..., rank)`` and ``Vh`` ``(..., rank, n)``. The largest
        entry of each row of ``Vh`` is real and positive.
    """
    key, a = check.key(key), check.matrix(a, "svd")
    result, info = _svd(a, _traced(key, a, rtol, start), **_counts(a, rank, max_passes))
    return _with_info_or_warning("svd", result, info, return_info)


@overload
def eigh(
    key: Array,
    a: Any,
    rank: int,
    *,
    rtol: ArrayLike = ...,
    start: ArrayLike | None = ...,
    max_passes: int = ...,
    return_info: Literal[False] = ...,
) -> Eigh: ...
@overload
def eigh(
    key: Array,
    a: Any,
    rank: int,
    *,
    rtol: ArrayLike = ...,
    start: ArrayLike | None = ...,
    max_passes: int = ...,
    return_info: Literal[True],
) -> tuple[Eigh, ConvergenceInfo]: ...
def eigh(
    key: Array,
    a: Any,
    rank: int,
    *,
    rtol: ArrayLike = RTOL,
    start: ArrayLike | None = None,
    max_passes: int = MAX_PASSES,
    return_info: bool = False,
) -> Eigh | tuple[Eigh, ConvergenceInfo]:
    """The ``rank`` eigenvalues of largest magnitude of a Hermitian matrix, and their vectors.

    A dense ``a`` is replaced by ``(a + aᴴ) / 2``. A sparse matrix or an operator must be Hermitian
    itself, and does not converge if it is found not to be. The arguments are those of `svd`.

    Returns:
        ``w`` ``(..., rank)``, largest magnitude first, and ``V`` ``(..., n, rank)``. The largest
        entry of each column of ``V`` is real and positive.
    """
    key, a = check.key(key), check.matrix(a, "eigh")
    if a.shape[-2] != a.shape[-1]:
        raise ValueError(f"eigh needs a square matrix, got shape {a.shape}. Use svd for others.")
    result, info = _eigh(a, _traced(key, a, rtol, start), **_counts(a, rank, max_passes))
    return _with_info_or_warning("eigh", result, info, return_info)


def _traced(key: Array, a: Matrix, rtol: ArrayLike, start: Any) -> dict[str, Any]:
    return {"key": key, "rtol": check.tolerance(rtol), "start": check.start(start, a)}


def _counts(a: Matrix, rank: int, max_passes: int) -> dict[str, int]:
    return {"k": check.rank(rank, a.shape), "max_passes": check.count("max_passes", max_passes, 1)}


def _with_info_or_warning(name: str, result: Any, info: ConvergenceInfo, wanted: bool) -> Any:
    if wanted:
        return result, info
    warn_unless_converged(name, info.converged, info.error)
    return result


def warn_unless_converged(name: str, converged: Array, error: Array) -> None:
    """Unless the call is being traced, or other processes hold some of the flags."""
    if check.is_traced(converged) or not (
        converged.is_fully_addressable or converged.is_fully_replicated
    ):
        return
    if (flags := jax.device_get(converged)).all():
        return
    worst = jax.device_get(lax.stop_gradient(error)).max()
    which = f" for {flags.size - flags.sum()} of {flags.size} matrices" * (flags.size > 1)
    cause = f"its values may be off by {worst:.2g}, relatively. Raise max_passes or rtol"
    if worst != worst:
        cause = "the matrix holds NaN or Inf, or its norm overflows. Clean or rescale it"
    also = {
        "eigh": ", and check that a sparse matrix or an operator is Hermitian",
        "pca": "; for an operator with a large mean, compute in float64",
    }
    warnings.warn(
        f"{name} did not converge{which}: {cause}{also.get(name, '')}.",
        RuntimeWarning,
        stacklevel=4,
    )


def found_triplets(
    a: Matrix, seed: Array, start: Array | None, rtol: Array, k: int, max_passes: int
) -> Triplets:
    """The one engine of `svd`, `eigh` and `pca`, without derivatives."""
    start, short, long = lax.stop_gradient(start), min(a.shape), max(a.shape)
    sizes = sizes_for(a, k, start)
    # Up to here a Gram matrix and its eigenvalues cost less than the iteration does.
    thin = isinstance(a, Array) and long >= 4 * short and short <= min(160 + 12 * k, 640)
    if thin or _is_small(a, k, start):
        return direct_triplets(to_array(a), k, rtol)
    return leading_triplets(a, seed, start, sizes, rtol, max_passes)


def _is_small(a: Matrix, k: int, start: Array | None) -> bool:
    """Whether the matrix takes hardly more room than the iteration's basis would."""
    sizes = sizes_for(a, k, start)
    cheap = isinstance(a, Array) or max(a.shape) <= 20 * SMALL
    return min(a.shape) < max(sizes.capacity + sizes.block, SMALL * cheap)


def truncated_svd(
    a: Matrix, seed: Array, start: Array | None, rtol: Array, k: int, max_passes: int
) -> tuple[SVD, ConvergenceInfo]:
    """`svd` of one matrix."""
    rtol = check.as_real(rtol, a.dtype)
    found = found_triplets(a, seed, start, rtol, k, max_passes)
    u, s, v = as_svd_of(a, found.u, found.s, found.v, max(max_passes, MAX_PASSES))
    phase = leading_phases(v)[None, :]
    return (u * phase, s, adjoint(v * phase)), _info(found.s, found.error, found.passes, rtol)


_svd = for_each_matrix((("mk", "k", "kn"), INFO_AXES))(truncated_svd)


@for_each_matrix((("k", "mk"), INFO_AXES))
def _eigh(
    a: Matrix, seed: Array, start: Array | None, rtol: Array, k: int, max_passes: int
) -> tuple[Eigh, ConvergenceInfo]:
    rtol = check.as_real(rtol, a.dtype)
    a = a / 2 + adjoint(a) / 2 if isinstance(a, Array) else a
    if _is_small(a, k, start):
        basis, small, error, passes = None, to_array(a), 0 * rtol, jnp.int32(0)
    else:
        # Singular vectors may mix the eigenvectors of λ and −λ, but U and V together span both.
        found = found_triplets(a, seed, start, rtol, k, max(max_passes - 1, 1))
        basis = cholesky_qr(jnp.concatenate([found.v, found.u], axis=1)).v
        small = dot(adjoint(basis), right_product(a, basis, HIGHEST))
        error, passes = found.error, found.passes
    small = lax.stop_gradient(small)
    w, v = plain_eigh(small)
    leading = jnp.argsort(-abs(w))[:k]
    w, v = w[leading], v[:, leading] if basis is None else dot(basis, v[:, leading])
    info = _info(w, jnp.maximum(error, _asymmetry(small)), passes + 1, rtol)
    w, v = as_eigh_of(a, w, v, max(max_passes, MAX_PASSES))
    return (w, v * leading_phases(v)[None, :]), info


def _asymmetry(small: Array) -> Array:
    """Relative to the norm; zero if rounding can explain it."""
    size = frobenius(small / 2 - adjoint(small) / 2) / frobenius(small)
    return jnp.where(size > jnp.finfo(size.dtype).eps ** 0.5, size, 0)


def _info(values: Array, error: Array, passes: Array, rtol: Array) -> ConvergenceInfo:
    error = jnp.where(jnp.isfinite(values[0]), error, jnp.nan)
    return lax.stop_gradient(ConvergenceInfo(error <= rtol, error, passes))
