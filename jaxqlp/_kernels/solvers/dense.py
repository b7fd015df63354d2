"""The SVD and the eigenpairs of a dense matrix, with no iteration on a subspace.

One matrix goes to the platform's library, and a stack of small ones to Jacobi's rotations. Nothing
here has derivatives. Each last result is an error, as in `singular.Triplets`.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .. import lapack
from ..arithmetic.indexing import entries_of
from ..arithmetic.products import adjoint, dot, hermitian_part
from ..arithmetic.signs import leading_phases, phases_or_nan
from ..jacobi.decompositions import jacobi_eigh, jacobi_svd
from ..matrices.operators import Matrix, to_array
from ..qr.cholesky_qr import cholesky_qr
from ..qr.small import transposed
from ..stacks.lanes import Lanes
from ..stacks.stacked import Routes, stacked
from .hermitian import exact_pairs
from .plans import DensePlan, dense_plan_for
from .singular import exact_triplets


def dense_svd(a: Matrix, k: int, *, quiet: bool = False) -> Sequence[Array]:
    """``u, s, vh`` at rank ``k``, with the signs fixed, and the error.

    ``quiet`` leaves OpenBLAS's threads asleep where it can, since large products take up to twice
    as long while they spin. It is for a tall matrix whose squares do not overflow.
    """
    (m, n), real = a.shape, jnp.finfo(a.dtype).dtype

    def many(lanes: Lanes, a: Array) -> Sequence[Array]:
        u, s, v, error = jacobi_svd(lanes, a, k)
        return u, s, transposed(v), error

    results = ((m, k), a.dtype), ((k,), real), ((k, n), a.dtype), ((), real)
    return by_shape(a, functools.partial(library_svd, k=k), many, results, quiet=quiet)


def dense_eigh(a: Matrix, k: int, direction: int) -> Sequence[Array]:
    """``w, v`` of the Hermitian part, with the signs fixed; its norm; and the error."""
    real = jnp.finfo(a.dtype).dtype
    one = functools.partial(_library_eigh, k=k, direction=direction)
    results = ((k,), real), ((a.shape[0], k), a.dtype), ((), real), ((), real)
    many = functools.partial(jacobi_eigh, k=k, direction=direction)
    return by_shape(a, one, many, results, hermitian=True)


def by_shape(
    a: Matrix,
    one: Callable[..., Any],
    many: Callable[..., Any],
    results: Any,
    hermitian: bool = False,
    quiet: bool = False,
) -> Any:
    """``one`` or ``many`` of the entries of ``a``, which is centered only a chunk at a time."""
    leaves, tree = jax.tree.flatten(lax.stop_gradient(a))

    def of_entries(function: Callable[..., Any]) -> Callable[..., Any]:
        return lambda how, *leaves: function(how, to_array(jax.tree.unflatten(tree, leaves)))

    like = jax.ShapeDtypeStruct(a.shape, a.dtype)
    plan_at = functools.partial(dense_plan_for, like, hermitian, quiet=quiet)
    return stacked(Routes(plan_at, of_entries(one), of_entries(many), results), *leaves)


def library_svd(plan: DensePlan, a: Array, k: int) -> Sequence[Array]:
    """`dense_svd` of one matrix."""
    if plan.refined:
        u, s, v, error, _ = exact_triplets(a, k)
        phases = phases_or_nan(v, s)
        return u * phases, s, adjoint(v * phases), error
    u, s, vh = _quiet_svd(a) if plan.quiet else lapack.raw_svd(a)
    error, poison = _judged(a, s[0])
    phases = leading_phases(vh[:k].T) * poison.astype(a.dtype)
    return u[:, :k] * jnp.conj(phases)[None, :], s[:k] * poison, vh[:k] * phases[:, None], error


def _quiet_svd(a: Array) -> tuple[Array, Array, Array]:
    v, square, _ = cholesky_qr(a, in_range=True)
    u, s, vh = lapack.raw_quiet_svd(square)
    return dot(v, u), s, vh


def _library_eigh(plan: DensePlan, a: Array, k: int, direction: int) -> Sequence[Array]:
    a = hermitian_part(a)
    if plan.refined:
        w, v, norm, error, _ = exact_pairs(a, k, direction)
        return w, v * phases_or_nan(v, w), norm, error
    w, vh = lapack.raw_eigh(a)
    error, poison = _judged(a, norm := jnp.maximum(-w[0], w[-1]))
    if direction:
        w, vh = (x[::-direction][:k] for x in (w, vh))
    else:
        order = lax.top_k(abs(w), k)[1]
        w, vh = entries_of(w, order), entries_of(vh, order)
    phases = leading_phases(vh.T) * poison.astype(a.dtype)
    return w * poison, adjoint(vh * phases[:, None]), norm, error


def _judged(a: Array, norm: Array) -> tuple[Array, Array]:
    """The error; and 1, or NaN if the matrix is not finite. LAPACK reports a failure as NaN."""
    poison = jnp.where(jnp.all(jnp.isfinite(a)), jnp.ones_like(norm), np.nan)
    return jnp.where(jnp.isnan(norm), np.inf, 0 * norm) * poison, poison
