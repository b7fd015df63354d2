"""A kernel function and its points."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._kernels.cholesky.entries import Kernel
from .._kernels.functions.programs import on_device, parted
from .arguments import describe, shape
from .dtypes import USE_X64, working_dtype
from .matrices import array, realized

FAR = 256  # in eps of a coordinate's spread: rounding beyond this is due to its offset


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
    if isinstance(x, np.ndarray) and x.size and x.dtype.kind in "iuf":
        _check_narrowing(x)
    is_whole = isinstance(x, Array | np.ndarray) and x.dtype.kind in "biu"
    return jnp.asarray(x) if is_whole else array(x, "points")


def _check_narrowing(x: np.ndarray) -> None:
    """A kernel sees the differences of its points, which 32 bits lose far from zero."""
    dtype = jax.dtypes.canonicalize_dtype(x.dtype.newbyteorder("="))
    if dtype.itemsize == x.itemsize:
        return
    remedy = f"Subtract an offset from them, such as the first point, and rescale; or {USE_X64}."
    with np.errstate(all="ignore"):
        rounded = x.astype(dtype)
        if dtype.kind != "f":
            if (rounded != x).any():
                raise ValueError(f"points holds integers that do not fit in {dtype}. {remedy}")
            return
        off, spread = abs(rounded - x).max(0), np.ptp(x, axis=0)
    # From 1/2 on, not even whole numbers survive.
    if (lost := (spread > 0) & (off > np.minimum(FAR * np.finfo(dtype).eps * spread, 0.5))).any():
        warnings.warn(
            f"points lie so far from zero that {dtype} moves them by up to "
            f"{np.max(off * lost):.2g}. {remedy}",
            stacklevel=6,
        )
