"""Test matrices from a user's function.

It is called outside the algorithm's program, so a new function compiles nothing, and it may close
over traced arrays.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._kernels.matrices.operators import Matrix
from .arguments import describe

Draw = Callable[[Array, tuple[int, int], Any], Any]
SALT = 0x6A617871  # The caller may have drawn the matrix itself with the same key.


def kind_of(test_matrix: Any, method: str) -> str:
    """The name whose default sizes apply."""
    names = ("gaussian", "sparse")[: 1 + (method == "sprqlp")]
    if callable(test_matrix):
        return "gaussian"
    if not isinstance(test_matrix, str) or test_matrix not in names:
        got = repr(test_matrix) if isinstance(test_matrix, str) else describe(test_matrix)
        raise ValueError(
            f"test_matrix must be one of {', '.join(map(repr, names))}, or a function "
            f"draw(key, shape, dtype) such as jax.random.rademacher, for {method}; got {got}."
        )
    return test_matrix


def drawn(draw: str | Draw, key: Array, a: Matrix, axis: int, size: int) -> Array | None:
    """For each matrix of ``a``, one with ``size`` columns and as many rows as that ``axis``.

    None stands for the algorithm's own, which for a square one is the identity.
    """
    batch, shape = a.shape[:-2], (a.shape[axis], size)
    if not callable(draw) or shape[0] == size:
        return None

    def one(key: Array) -> Array:
        x = draw(jax.random.fold_in(key, SALT + axis), shape, a.dtype)
        if getattr(x, "shape", None) != shape:
            raise ValueError(
                f"test_matrix(key, {shape}, dtype) must return an array of that shape, got "
                f"{describe(x)}."
            )
        if jnp.iscomplexobj(x) and a.dtype.kind != "c":
            raise TypeError(
                f"test_matrix returned {x.dtype}, but the matrix is real. Use its dtype."
            )
        return jnp.asarray(x, a.dtype)

    keys = jax.random.split(key, math.prod(batch)).reshape(batch) if batch else key
    return functools.reduce(lambda f, _: jax.vmap(f), batch, one)(keys)
