"""The leading singular triplets or eigenpairs, to a tolerance."""

import warnings
from typing import Any, Literal, TypedDict, Unpack, overload

import jax
from jax import Array, lax
from jax.typing import ArrayLike

from ... import _checks as check
from ..._kernels.solvers.hermitian import DIRECTIONS
from ..._results import ConvergenceInfo
from .solving import MAX_PASSES, eigenpairs, request_for, singular_triplets

RTOL = 1e-5
NARROW_FLOATS = 2.0**-7, 2.0**-10, 2.0**-23  # the eps of bfloat16, float16 and float32
SVD = tuple[Array, Array, Array]
Eigh = tuple[Array, Array]


class _Options(TypedDict, total=False):
    rtol: ArrayLike
    start: ArrayLike | None
    max_passes: int


class _EighOptions(_Options, total=False):
    which: str


@overload
def svd(
    key: Array,
    a: Any,
    rank: int | None = ...,
    *,
    compute_uv: Literal[True] = ...,
    return_info: Literal[False] = ...,
    **options: Unpack[_Options],
) -> SVD: ...
@overload
def svd(
    key: Array,
    a: Any,
    rank: int | None = ...,
    *,
    compute_uv: Literal[True] = ...,
    return_info: Literal[True],
    **options: Unpack[_Options],
) -> tuple[SVD, ConvergenceInfo]: ...
@overload
def svd(
    key: Array,
    a: Any,
    rank: int | None = ...,
    *,
    compute_uv: Literal[False],
    return_info: Literal[False] = ...,
    **options: Unpack[_Options],
) -> Array: ...
@overload
def svd(
    key: Array,
    a: Any,
    rank: int | None = ...,
    *,
    compute_uv: Literal[False],
    return_info: Literal[True],
    **options: Unpack[_Options],
) -> tuple[Array, ConvergenceInfo]: ...
def svd(
    key: Array,
    a: Any,
    rank: int | None = None,
    *,
    rtol: ArrayLike = RTOL,
    start: ArrayLike | None = None,
    max_passes: int = MAX_PASSES,
    return_info: bool = False,
    compute_uv: bool = True,
) -> Any:
    """The ``rank`` largest singular values and their vectors, ``a ≈ U @ diag(S) @ Vh``.

    Args:
        key: A PRNG key. Over leading axes each matrix gets its own split of it.
        a: ``(..., m, n)``: an array, a SciPy sparse matrix, a ``BCOO`` or a `LinearOperator`.
        rank: The number of values; ``None`` means all those of a dense matrix. Static.
        rtol: Each value is within this of the true one, relatively, plus a few eps of the
            largest. Vectors can be off by √(rtol / their relative gap). May be traced.
        start: ``(..., n, j)``, a guess at the right vectors, such as an earlier ``Vh.conj().T``.
            A bad guess costs time but no accuracy.
        max_passes: The most products with ``a``, beyond the few that give a first answer. Static.
        return_info: Also return a `ConvergenceInfo`. Without it, a call that has not converged
            warns, unless it is being traced: **under jit or vmap, ask for it**.
        compute_uv: If false, return ``S`` alone. Static.

    Returns:
        ``U`` ``(..., m, rank)``, ``S`` ``(..., rank)`` and ``Vh`` ``(..., rank, n)``. The largest
        entry of each row of ``Vh`` is real and positive.

    Derivatives of vectors need gaps, so tied values are moved apart while they are being
    differentiated, by up to about √eps/4 of themselves: 1e-4 in float32. ``info.error`` counts
    that. The gradient at c tied values is then good to c·√eps. A second derivative moves them by
    up to ∛eps, and is good to 3 % in float32 and 1e-3 in float64 for a few tied values.
    Values that are zero to rounding stay so. Their vectors turn only in reverse mode, and only for
    a product such as ``(U * S) @ Vh``; otherwise derivatives are right only along directions that
    keep the rank. The exact ways are ``compute_uv=False``, whose gradient moves nothing, and
    `matrix_function`.

    >>> u, s, vh = jaxqlp.svd(jax.random.key(0), jnp.array([[3.0, 0], [4, 5]]))
    >>> print(s**2)
    [45.  5.]
    """
    key, a = check.key(key), check.compressed(a, "svd", may_be_empty=True)
    request = request_for(key, a, rank, rtol, start, max_passes)
    request = request._replace(values_only=not check.flag("compute_uv", compute_uv))
    result, info = singular_triplets(a, request)
    return _with_info_or_warning("svd", result, info, return_info)


@overload
def eigh(
    key: Array,
    a: Any,
    rank: int | None = ...,
    *,
    eigvals_only: Literal[False] = ...,
    return_info: Literal[False] = ...,
    **options: Unpack[_EighOptions],
) -> Eigh: ...
@overload
def eigh(
    key: Array,
    a: Any,
    rank: int | None = ...,
    *,
    eigvals_only: Literal[False] = ...,
    return_info: Literal[True],
    **options: Unpack[_EighOptions],
) -> tuple[Eigh, ConvergenceInfo]: ...
@overload
def eigh(
    key: Array,
    a: Any,
    rank: int | None = ...,
    *,
    eigvals_only: Literal[True],
    return_info: Literal[False] = ...,
    **options: Unpack[_EighOptions],
) -> Array: ...
@overload
def eigh(
    key: Array,
    a: Any,
    rank: int | None = ...,
    *,
    eigvals_only: Literal[True],
    return_info: Literal[True],
    **options: Unpack[_EighOptions],
) -> tuple[Array, ConvergenceInfo]: ...
def eigh(
    key: Array,
    a: Any,
    rank: int | None = None,
    *,
    which: str = "magnitude",
    rtol: ArrayLike = RTOL,
    start: ArrayLike | None = None,
    max_passes: int = MAX_PASSES,
    return_info: bool = False,
    eigvals_only: bool = False,
) -> Any:
    """The ``rank`` eigenvalues at one end of a Hermitian matrix's spectrum, and their vectors.

    A dense ``a`` is replaced by ``(a + aᴴ) / 2``. A sparse matrix or an operator must be Hermitian
    itself, and does not converge if it is found not to be.

    Args:
        which: ``"magnitude"`` for the largest in absolute value, or ``"largest"`` or
            ``"smallest"`` by value. Static.
        rtol: Each value is within this of the true one, relatively, plus a few eps of the
            matrix's norm.
        eigvals_only: Return ``w`` alone. Static.

    The other arguments are those of `svd`, and so are the limits of derivatives at tied and zero
    values. The exact ways are ``eigvals_only=True`` and `matrix_function`.

    Returns:
        ``w`` ``(..., rank)``, the most extreme first, and ``V`` ``(..., n, rank)``. The largest
        entry of each column of ``V`` is real and positive.

    >>> w, v = jaxqlp.eigh(jax.random.key(0), jnp.array([[2.0, 1], [1, 2]]), 1)
    >>> print(w, v[:, 0])
    [3.] [0.71 0.71]
    """
    key, a = check.key(key), check.compressed(a, "eigh", both_sides=False, may_be_empty=True)
    check.square(a, "eigh")
    which = check.choice("which", which, DIRECTIONS)
    request = request_for(key, a, rank, rtol, start, max_passes)
    request = request._replace(values_only=check.flag("eigvals_only", eigvals_only))
    result, info = eigenpairs(a, request, which)
    return _with_info_or_warning("eigh", result, info, return_info)


def _with_info_or_warning(name: str, result: Any, info: ConvergenceInfo, wanted: bool) -> Any:
    if wanted:
        return result, info
    warn_unless_converged(name, info.converged, info.error)
    return result


def warn_unless_converged(name: str, converged: Array, error: Array) -> None:
    """Unless the call is being traced, or other processes hold some of the flags."""
    if not check.is_readable(converged):
        return
    if (flags := jax.device_get(converged)).all():
        return
    worst = jax.device_get(lax.stop_gradient(error)).max()
    which = f" for {flags.size - flags.sum()} of {flags.size} matrices" * (flags.size > 1)
    cause = f"its values may be off by {worst:.2g}, relatively. Raise max_passes or rtol"
    if worst in NARROW_FLOATS:
        cause = (
            f"the operator rounds its products to {worst:.2g}, relatively. Compute them in the "
            "operator's own dtype, or raise rtol"
        )
    elif worst == float("inf"):
        cause = "a value may be missing, or the solver failed. Raise max_passes or try another key"
    elif worst != worst:
        cause = "the matrix holds NaN or Inf, or its norm overflows. Clean or rescale it"
    also = {
        "eigh": ", and check that a sparse matrix or an operator is Hermitian",
        "pca": "; for an operator with a large mean, compute in float64",
    }
    message = f"{name} did not converge{which}: {cause}{also.get(name, '')}."
    warnings.warn(message, RuntimeWarning, stacklevel=4)
