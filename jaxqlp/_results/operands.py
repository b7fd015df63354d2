"""The arguments of the results' methods."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .. import _checks as check


def operand(x: Any, name: str, size: int, axis: int = -2) -> Array:
    """A vector of ``size`` entries, or matrices with that many along ``axis``."""
    x = check.array(x, name)
    if x.ndim == 0 or x.shape[max(axis, -x.ndim)] != size:
        matrices = f"(..., {size}, p)" if axis == -2 else f"(..., p, {size})"
        vectors = axis == -2 and x.shape[-1:] == (size,)
        raise ValueError(
            f"{name} must have shape ({size},) or {matrices}, got {x.shape}."
            + f" For a stack of vectors, pass {name}[..., None]." * vectors
        )
    return x


def on_columns(action: Callable[[Any, Array], Array], f: Any, x: Array) -> Array:
    """``action`` with the factors and ``x`` in one dtype and of one rank, and ``x`` as columns."""
    first = jax.tree.leaves(f)[0]
    with jax.numpy_dtype_promotion("standard"):
        dtype = jnp.result_type(first, x)
    columns = x[:, None] if x.ndim == 1 else x
    columns = columns[(None,) * (first.ndim - columns.ndim)]
    lead = (None,) * (columns.ndim - first.ndim)
    y = action(jax.tree.map(lambda factor: factor.astype(dtype)[lead], f), columns.astype(dtype))
    return y[..., 0] if x.ndim == 1 else y
