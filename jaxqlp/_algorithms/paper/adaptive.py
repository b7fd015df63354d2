"""Randomized QLP to a tolerance instead of a rank."""

import functools
from typing import Any, Literal, overload

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from ... import _checks as check
from ..._kernels.basic.control import any_lane
from ..._kernels.basic.operators import Matrix
from ..._kernels.basic.products import abs2, adjoint, dot
from ..._kernels.basic.random import Use, gaussian
from ..._kernels.basic.scaling import times_real
from ..._kernels.sketches.growing_basis import Basis, completed, grow_basis
from ..._kernels.sketches.row_blocks import Projection
from ..._kernels.sketches.sketching import column_test
from ..._results import QLP, AdaptiveInfo
from ..stacks import QLP_AXES, for_each_matrix
from .deterministic import with_signs_fixed
from .randomized import Precision, as_projection_of, qlp_of_product


@overload
def adaptive_qlp(
    key: Array,
    a: Any,
    rtol: ArrayLike,
    *,
    max_rank: int,
    oversample: int = ...,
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
    refine: int = 1,
    precision: Precision = "highest",
    return_info: bool = False,
) -> QLP | tuple[QLP, AdaptiveInfo]:
    """Randomized QLP of about the least rank with ``‖a − QLPᴴ‖_F ≲ rtol·‖a‖_F``.

    The factors have ``max_rank`` columns, and ``L`` is zero past the rank found, which is
    ``f.numerical_rank(0)``. If that is below ``max_rank`` and ``rtol`` is above rounding, the
    tolerance was met; ``return_info`` tells in every case.

    Args:
        rtol: The relative Frobenius error wanted, down to about 20 eps. May be traced.
        max_rank: The most columns to keep. Static.
        oversample: How far the basis may grow past ``max_rank`` before the cut.
        return_info: Also return an `AdaptiveInfo`: ``rank``, ``error`` and ``converged``.

    The other arguments are as in `rqlp`.
    """
    traced = {"key": check.key(key), "rtol": check.tolerance(rtol)}
    a = check.matrix(a, "adaptive_qlp")
    k = check.rank(max_rank, a.shape, "max_rank")
    l, refine = check.column_samples(a.shape, k, oversample), check.count("refine", refine)
    f, info = _adaptive_qlp(
        a, traced, k=k, l=l, refine=refine, precision=check.precision(precision)
    )
    return (f, info) if return_info else f


@for_each_matrix((QLP_AXES, AdaptiveInfo("", "", "")))  # type: ignore[arg-type]
def _adaptive_qlp(
    a: Matrix, seed: Array, rtol: Array, k: int, l: int, refine: int, precision: lax.Precision
) -> tuple[QLP, AdaptiveInfo]:
    rtol = lax.stop_gradient(rtol).astype(jnp.finfo(a.dtype).dtype)
    basis = grow_basis(lax.stop_gradient(a), column_test(seed, l, None, a.dtype), rtol, precision)
    norm = jnp.hypot(basis.captured, basis.residual)
    unit = jnp.where(norm == 0, 1, 1 / norm)

    def finish(size: int, basis: Basis) -> tuple[QLP, Array]:
        """The QLP of the first ``size`` columns, and the squared error of cutting it at each."""
        order = jnp.arange(size, dtype=jnp.int32)
        omega = gaussian(seed, Use.COLUMNS, basis.order[:size], jnp.arange(a.shape[1]), a.dtype).T
        omega = jnp.where(order[None, :] < basis.used, omega, 0)
        v, b = adjoint(basis.vh[:size]), basis.b[:size]
        found = Projection(v, dot(b, omega), order, b, basis.scale)
        v, b, _ = as_projection_of(a, omega, found, precision)
        f = qlp_of_product(v, b, size, refine)
        tails = lax.cumsum(jnp.sum(abs2(times_real(f.L, unit)), axis=1), reverse=True)
        q, t, p = f.truncate(min(size, k))
        more = (0, k - len(t))
        padded = QLP(jnp.pad(q, ((0, 0), more)), jnp.pad(t, more), jnp.pad(p, ((0, 0), more)))
        return padded, jnp.pad(lax.stop_gradient(tails), (0, l + 1 - size))

    # Shapes are static, so the work follows the rank through a few compiled sizes.
    sizes = [size for size in (64, 256, 1024, 4096) if 2 * size <= l] + [l]
    which = sum(any_lane(basis.used > size).astype(jnp.int32) for size in sizes)
    f, tails = lax.switch(which, [functools.partial(finish, size) for size in sizes], basis)

    rounding = 4 * jnp.finfo(norm.dtype).eps * norm
    residual = jnp.hypot(basis.residual, rounding) * unit
    allowed = jnp.maximum(rtol**2 - residual**2, 0)
    keep = ~(tails[:k] <= allowed)  # NaN is kept
    rank = jnp.sum(keep)
    error = jnp.sqrt(residual**2 + tails[rank])
    t = jnp.where(keep[:, None], times_real(f.L, 1 / basis.scale), 0)
    f = with_signs_fixed(QLP(completed(f.Q, keep), t, completed(f.P, keep)))
    poison = jnp.where(jnp.isfinite(norm), jnp.ones_like(norm), jnp.nan)
    return QLP(*(times_real(x, poison) for x in f)), AdaptiveInfo(
        rank, error * poison, error <= rtol
    )
