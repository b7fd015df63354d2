"""Sums, multiples and cuts of factored matrices. They take and give the arrays ``Q, L, P``."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import _checks as check
from .._kernels.arithmetic.scaling import is_nonzero, over_real
from .._kernels.arithmetic.signs import with_signs_fixed
from .._kernels.solvers.factored import (
    Factors,
    cut_svd,
    losses,
    product_svd,
    sum_svd,
)
from .._kernels.tracing.sharding import on_any_mesh


def of_product(x: Any, y: Any) -> Factors:
    x, y = (check.array(z, name) for z, name in ((x, "x"), (y, "y")))
    if min(x.ndim, y.ndim) < 2 or x.shape[-1] != y.shape[-2] or 0 in x.shape[-2:] + y.shape[-2:]:
        raise ValueError(
            "from_factors(x, y) factors x @ y, so they must have shapes (..., m, k) and "
            f"(..., k, n) that are not empty, got {x.shape} and {y.shape}. Transpose one."
        )
    _check_stacks(x, y)
    return _of_product(x, y)


def added(f: Sequence[Array], g: Sequence[Array]) -> Factors:
    shapes = [(x[0].shape[-2], x[2].shape[-2]) for x in (f, g)]
    if shapes[0] != shapes[1]:
        raise ValueError(
            f"cannot add or subtract factorizations of a {'×'.join(map(str, shapes[0]))} and a "
            f"{'×'.join(map(str, shapes[1]))} matrix. Their ranks may differ, but not their shapes."
        )
    _check_stacks(f[0], g[0])
    return _added(tuple(f), tuple(g))


def scaled(f: Sequence[Array], c: Any, divide: bool = False) -> Factors:
    if not isinstance(c, Array | np.ndarray | np.number | int | float | complex):
        raise TypeError(
            f"a QLP can be multiplied or divided by a number, got a {type(c).__name__}. For a "
            "product of matrices, use f @ x, or QLP.from_factors(f @ (g.Q @ g.L), g.P.conj().T)."
        )
    batch, shape = f[0].shape[:-2], np.shape(c)
    lengths = zip(shape[::-1], batch[::-1], strict=False)
    if len(shape) > len(batch) or any(i not in (1, j) for i, j in lengths):
        raise ValueError(
            f"a factor must be a scalar, or have the stack's shape {batch}, got shape {shape}. "
            "Use f @ x for a product of matrices, or f.to_dense() * x for one of their entries."
        )
    return _scaled(tuple(f), c, divide)


def compressed(f: Sequence[Array], k: int, rtol: Any) -> Factors:
    return _compressed(tuple(f), None if rtol is None else check.tolerance(rtol), k)


def _check_stacks(x: Array, y: Array) -> None:
    try:
        jnp.broadcast_shapes(x.shape[:-2], y.shape[:-2])
    except ValueError:
        raise ValueError(
            f"stacks of shapes {x.shape[:-2]} and {y.shape[:-2]} do not broadcast. Give both the "
            "same leading axes."
        ) from None


def _for_each(function: Callable[..., Factors], *matrices: Array) -> Factors:
    """In one dtype, and over their leading axes."""
    with jax.numpy_dtype_promotion("standard"):
        dtype = jnp.result_type(*matrices)
    batch = jnp.broadcast_shapes(*(x.shape[:-2] for x in matrices))
    for _ in batch:
        function = jax.vmap(function)
    whole = (jnp.broadcast_to(x.astype(dtype), batch + x.shape[-2:]) for x in matrices)
    return on_any_mesh(function, *whole, signature="(m,k),(k,k),(j,k)")


@jax.jit
def _of_product(x: Array, y: Array) -> Factors:
    return _for_each(lambda x, y: with_signs_fixed(*product_svd(x, y)), x, y)


@jax.jit
def _added(f: Factors, g: Factors) -> Factors:
    def one(q1: Array, l1: Array, p1: Array, q2: Array, l2: Array, p2: Array) -> Factors:
        f, g = (q1, l1, p1), (q2, l2, p2)
        return with_signs_fixed(*sum_svd(f, g)) if len(l1) + len(l2) else f

    return _for_each(one, *f, *g)


@functools.partial(jax.jit, static_argnums=2)
def _scaled(f: Factors, c: Array, divide: bool) -> Factors:
    """L takes the factor's magnitude, and Q its phase."""
    with jax.numpy_dtype_promotion("standard"):
        dtype = jnp.result_type(f[0], c)
    q, l, p = (x.astype(dtype) for x in f)
    c = jnp.broadcast_to(jnp.asarray(c).astype(dtype), q.shape[:-2])[..., None, None]
    sized = is_nonzero(abs(c))
    size = abs(jnp.where(sized, c, 1))
    phase = jnp.where(sized, over_real(c, size), 1)
    if divide:
        return q * jnp.conj(phase), over_real(l, jnp.where(sized, size, abs(c))), p
    # At zero, the whole of the derivative is in L.
    return q * phase, l * jnp.where(sized, size.astype(dtype), c - jax.lax.stop_gradient(c)), p


@functools.partial(jax.jit, static_argnums=2)
def _compressed(f: Factors, rtol: Array | None, k: int) -> Factors:
    def one(q: Array, l: Array, p: Array) -> Factors:
        q, l, p = cut_svd(q, l, p, k)
        if rtol is not None:
            lost = losses(l)
            dropped = lost <= check.as_real(rtol, l.dtype) ** 2 * lost[0]
            l = jnp.where(dropped[:, None] | dropped[None, :], 0, l)
        return with_signs_fixed(q[:, :k], l[:k, :k], p[:, :k])

    return _for_each(one, *f) if k else f
