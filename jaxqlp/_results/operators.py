"""What a `LinearOperator` does as a matrix. Its products are those that the algorithms take."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from .. import _checks as check
from .._kernels.arithmetic.products import HIGHEST
from .._kernels.matrices.operators import LinearOperator, left_product, right_product
from .operands import operand


def times(a: LinearOperator, x: Any) -> Array:
    checked = check.matrix(a, "a product", both_sides=False)
    return _times(checked, operand(x, "x", checked.shape[1]))


def times_from_left(a: LinearOperator, x: Any) -> Array:
    at = transposed(a)
    x = operand(x, "x", at.shape[1], axis=-1)
    return _times(at, x) if x.ndim == 1 else _times(at, x.mT).mT


def transposed(a: LinearOperator) -> LinearOperator:
    checked = check.matrix(a, "a transpose")
    products = Partial(_transpose_times, checked), Partial(_conjugate_times, checked)
    return LinearOperator((checked.shape[1], checked.shape[0]), checked.dtype, *products)


def _transpose_times(a: LinearOperator, x: Array) -> Array:
    return left_product(x.T, dataclasses.replace(a, dtype=x.dtype), HIGHEST).T


def _conjugate_times(a: LinearOperator, y: Array) -> Array:
    return jnp.conj(right_product(a, jnp.conj(y), HIGHEST))


@jax.jit
def _times(a: LinearOperator, x: Array) -> Array:
    """It is computed in the operator's precision, which is all that its function may know."""
    with jax.numpy_dtype_promotion("standard"):
        dtype = jnp.result_type(a.dtype, x)
    if jnp.iscomplexobj(x) and a.dtype.kind != "c":
        return lax.complex(_times(a, x.real), _times(a, x.imag))
    x = jnp.moveaxis(x.astype(a.dtype), axis := max(x.ndim - 2, 0), 0)
    y = right_product(a, x.reshape(len(x), x.size // len(x)), HIGHEST)
    return jnp.moveaxis(y.reshape(len(y), *x.shape[1:]), 0, axis).astype(dtype)
