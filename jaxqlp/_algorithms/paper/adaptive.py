"""Randomized QLP to a tolerance instead of a rank."""

import functools
import warnings
from typing import Any, Literal, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ... import _checks as check
from ..._kernels.arithmetic.products import abs2, adjoint, dot, inner
from ..._kernels.arithmetic.random import Use, gaussian
from ..._kernels.arithmetic.scaling import frobenius, reciprocal_above, times_real
from ..._kernels.arithmetic.signs import with_signs_fixed
from ..._kernels.matrices.operators import Matrix, products
from ..._kernels.qr.bases import as_basis_of
from ..._kernels.sketches.growing_basis import Basis, completed, grow_basis
from ..._kernels.sketches.sketching import column_test
from ..._kernels.solvers.factored import as_svd_of_product, core_svd
from ..._kernels.tracing.control import any_lane
from ..._kernels.tracing.derivatives import with_lazy_derivative_of
from ..._results import QLP, AdaptiveInfo
from ..stacks import QLP_AXES, for_each_matrix
from .randomized import Precision

# Shapes are static, so the work of the last step follows the rank through a few compiled sizes.
SIZES = 128, 384, 1152, 3456


@overload
def adaptive_qlp(
    key: Array,
    a: Any,
    rtol: ArrayLike,
    *,
    max_rank: int,
    oversample: int = ...,
    power_iters: int = ...,
    refine: int = ...,
    precision: Precision = ...,
    return_info: Literal[False] = ...,
) -> QLP: ...
@overload
def adaptive_qlp(
    key: Array,
    a: Any,
    rtol: ArrayLike,
    *,
    max_rank: int,
    oversample: int = ...,
    power_iters: int = ...,
    refine: int = ...,
    precision: Precision = ...,
    return_info: Literal[True],
) -> tuple[QLP, AdaptiveInfo]: ...
def adaptive_qlp(
    key: Array,
    a: Any,
    rtol: ArrayLike,
    *,
    max_rank: int,
    oversample: int = 10,
    power_iters: int = 0,
    refine: int = 1,
    precision: Precision = "highest",
    return_info: bool = False,
) -> QLP | tuple[QLP, AdaptiveInfo]:
    """A randomized QLP with ``‖a − QLPᴴ‖_F ≲ rtol·‖a‖_F``, at a rank that it finds itself.

    With ``power_iters=2`` that rank is within about a tenth of the least possible. Without
    iterations it can be three times the least where the singular values fall slowly.

    The factors have ``max_rank`` columns. ``L`` is diagonal, and zero past the rank found.

    Args:
        rtol: The relative Frobenius error wanted, down to about 20 eps. May be traced.
        max_rank: The most columns to keep. Static.
        oversample: How far the basis may grow past ``max_rank`` before the cut.
        refine: Has no effect. The cut is made by an SVD, which no sweep could improve.
        return_info: Also return an `AdaptiveInfo`. Without it, a call that misses the tolerance
            warns, unless it is being traced: **under jit or vmap, ask for it**.

    The other arguments are as in `rqlp`.

    >>> a = jnp.diag(0.1 ** jnp.arange(20))
    >>> print(jaxqlp.adaptive_qlp(jax.random.key(0), a, 0.005, max_rank=8).numerical_rank(0))
    3
    """
    traced = {"key": check.key(key), "rtol": check.tolerance(rtol)}
    a = check.matrix(a, "adaptive_qlp")
    k = check.rank(max_rank, a.shape, "max_rank")
    check.count("refine", refine)
    if not check.is_traced(rtol) and (given := float(jax.device_get(rtol))) >= 1:
        warnings.warn(
            f"rtol = {given:g} allows an error as large as the matrix, so the result is zero. The "
            "third argument is a relative error, such as 0.1. For a rank, use rqlp or max_rank.",
            stacklevel=2,
        )
    l, steps = check.column_samples(a.shape, k, oversample), check.count("power_iters", power_iters)
    precision = check.precision(precision)
    f, info = _adaptive_qlp(a, traced, k=k, l=l, power_iters=steps, precision=precision)
    if return_info:
        return f, info
    if check.is_readable(info.converged):
        _warn_unless_met(jax.device_get(lax.stop_gradient(info)), k, min(a.shape[-2:]))
    return f


def _warn_unless_met(info: AdaptiveInfo, k: int, most: int) -> None:
    if (missed := ~np.asarray(info.converged)).any():
        which = f" for {missed.sum()} of {missed.size} matrices" * (missed.size > 1)
        worst = np.asarray(info.error)[missed].max()
        cause = (
            f"its error may be {worst:.2g} at max_rank = {k}. Raise max_rank, power_iters or rtol"
        )
        if np.isnan(worst):
            cause = "the matrix holds NaN or Inf. Clean it"
        elif k == most or worst < 64 * np.finfo(worst.dtype).eps:
            cause = f"rounding leaves an error of {worst:.2g}. Raise rtol, or use float64"
        message = f"adaptive_qlp did not converge{which}: {cause}."
        warnings.warn(message, RuntimeWarning, stacklevel=3)


@for_each_matrix(QLP_AXES + ",(),(),()", quick=True)
def _adaptive_qlp(
    a: Matrix, seed: Array, rtol: Array, k: int, l: int, power_iters: int, precision: lax.Precision
) -> tuple[QLP, AdaptiveInfo]:
    rtol, test = check.as_real(rtol, a.dtype), column_test(seed, l, None, a.dtype)
    basis = grow_basis(lax.stop_gradient(a), test, rtol, power_iters, precision)
    norm = jnp.hypot(basis.captured, basis.residual)
    unit = reciprocal_above(norm)
    rounding = 4 * jnp.finfo(norm.dtype).eps * (norm > 0).astype(norm.dtype)
    residual = jnp.hypot(basis.residual * unit, rounding)

    def finish(size: int, basis: Basis) -> tuple[QLP, Array, Array]:
        """The SVD of the first ``size`` columns, cut to the tolerance; its rank; and its loss."""
        found = adjoint(basis.left.rows[-1, :size]), basis.b[:size]
        iterated = functools.partial(_as_iterated, size, precision)
        v, b = with_lazy_derivative_of(iterated, found, a, seed, basis)
        q, t, p = as_svd_of_product(v, b, *_svd_of_projection(basis, size), kept=0)
        tails = lax.cumsum(abs2(lax.stop_gradient(jnp.diagonal(t).real) * unit), reverse=True)
        kept = min(size, k)
        keep = ~(tails[:kept] <= jnp.maximum(rtol**2 - residual**2, 0))  # NaN is kept
        keep &= jnp.arange(kept, dtype=jnp.int32) < basis.used
        rank = jnp.sum(keep)
        t = jnp.pad(jnp.where(keep[:, None] & keep[None, :], t[:kept, :kept], 0), (0, k - kept))
        q, p = (completed(x[:, :kept], keep, k) for x in (q, p))
        return QLP(q, t, p), rank, jnp.pad(tails, (0, 1))[rank]

    sizes = [size for size in SIZES if 1.5 * size <= l] + [l]
    which = sum(any_lane(basis.used > size).astype(jnp.int32) for size in sizes)
    f, rank, loss = lax.switch(which, [functools.partial(finish, size) for size in sizes], basis)
    poison = jnp.where(jnp.isfinite(norm), jnp.ones_like(norm), jnp.nan)
    error = jnp.sqrt(residual**2 + loss) * poison
    factors = with_signs_fixed(f.Q, times_real(f.L, 1 / basis.scale), f.P)
    return QLP(*(times_real(x, poison) for x in factors)), AdaptiveInfo(rank, error, error <= rtol)


def _svd_of_projection(basis: Basis, size: int) -> tuple[Array, Array, Array]:
    """``u, s, v`` of ``V B``. The columns that are not in use come last, and are zero."""
    v, z = (adjoint(x.rows[-1, :size]) for x in (basis.left, basis.right))
    core, unused = dot(basis.b[:size], z), jnp.arange(size, dtype=jnp.int32) >= basis.used
    # Far above the others, the unused values cannot mix with those near zero.
    apart = jnp.where(basis.captured > 0, 2 * frobenius(core), 1)
    left, s, right = core_svd(core + jnp.diag(jnp.where(unused, apart, 0)).astype(core.dtype))
    left, s, right = (jnp.roll(x, basis.used, -1) for x in (left, s, right))
    return dot(v, left), jnp.where(unused, 0, s), dot(z, right)


def _as_iterated(
    size: int, precision: lax.Precision, a: Matrix, seed: Array, basis: Basis
) -> tuple[Array, Array]:
    """``V`` and ``B``, as the subspace iteration that they are, for their derivatives."""
    (right, left), place = products(a, precision), jnp.arange(size, dtype=jnp.int32)

    def as_basis(y: Array, rows: Array, order: Array) -> Array:
        y, v = times_real(y, basis.scale), adjoint(rows[:size])
        return as_basis_of(y, v, inner(v, y), order)[0]

    chosen = basis.left.order[0, :size]
    z = gaussian(seed, Use.COLUMNS, chosen, jnp.arange(a.shape[1]), a.dtype).T
    z = jnp.where(place[None, :] < basis.used, z, 0)
    for step, (rows, order) in enumerate(zip(*basis.left, strict=True)):
        v = as_basis(right(z), rows, order[:size] if step else place)
        b = left(adjoint(v))
        z = as_basis(adjoint(b), basis.right.rows[step], basis.right.order[step, :size])
    return v, times_real(b, basis.scale)
