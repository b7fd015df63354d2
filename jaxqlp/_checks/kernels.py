"""A kernel function and its points."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._kernels.cholesky.entries import Kernel
from .._kernels.functions.programs import on_device, parted
from .arguments import describe, shape
from .dtypes import working_dtype
from .matrices import array, realized


def kernel(function: Any, points: Any) -> Kernel:
    if not callable(function):
        raise TypeError(
            f"with points, a must be a function of two points, got {describe(function)}. "
            "Leave points out for a matrix."
        )
    leaves, tree = jax.tree.flatten(points)
    leaves = [_leaf(x) for x in leaves]
    if len(lengths := {x.shape[:1] for x in leaves}) != 1 or () in lengths:
        raise ValueError(
            "points must be an array, or a pytree of arrays, with one leading axis of n; got "
            f"shapes {str([x.shape for x in leaves])[:200]}. Stack a list of points with jnp.stack."
        )
    shape((len(leaves[0]),) * 2)
    point = jax.tree.unflatten(tree, [jax.ShapeDtypeStruct(x.shape[1:], x.dtype) for x in leaves])
    try:
        with jax.default_matmul_precision("highest"):
            program, arrays, result = parted(function, point, point)
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            "JAX cannot trace the kernel. Write it in JAX operations, with jnp.where for `if`."
        ) from error
    if getattr(result, "shape", None) != ():
        raise ValueError(
            f"the kernel must map two single points to a scalar, but gave {describe(result)}. "
            "Sum over the coordinates of a point."
        )
    return Kernel(on_device(arrays), leaves, program, working_dtype(result.dtype))


def _leaf(x: Any) -> Array:
    """Integers stay, since they may be indices or classes."""
    x = realized(x, "points")
    is_whole = isinstance(x, Array | np.ndarray) and x.dtype.kind in "biu"
    return jnp.asarray(x) if is_whole else array(x, "points")
