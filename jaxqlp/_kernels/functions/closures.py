"""A product with blocks of any width, whose closed-over arrays become arguments.

A jaxpr has one width. The function is traced at two columns, which finds its arrays and stands for
it in ``jit``'s cache: it is the same matrix at every width. Where an algorithm asks for another,
it is traced again, since a block is often faster than its columns.
"""

import dataclasses
import weakref
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from ..._jax_compat import axes_of, is_traced
from .programs import Program, on_device, parted

WIDTH = 2  # the narrowest block that no function takes for a vector


@dataclasses.dataclass(frozen=True)
class AnyWidth:
    """It holds its function weakly, or the cache would keep that function's arrays alive."""

    program: Program
    source: Callable[[], Any] = dataclasses.field(compare=False)

    def __call__(self, arrays: list[Array], leaves: list[Any], x: Array) -> Array:
        if (source := self.source()) is not None:
            program, places = source(x)
            if None not in places:
                return program([arrays[i] for i in places], *leaves, x)[0]
        # The function is gone, or at this width it has an array that is not among the arguments.
        pairs = jnp.pad(x, ((0, 0), (0, -x.shape[1] % WIDTH))).reshape(len(x), -1, WIDTH)
        y = jax.lax.map(lambda x: self.program(arrays, *leaves, x)[0], pairs.swapaxes(0, 1))
        return y.swapaxes(0, 1).reshape(y.shape[1], -1)[:, : x.shape[1]]


def lifted(f: Partial, rows: int, dtype: np.dtype) -> Partial:
    """The same function, as it is now, with all its arrays as leaves."""
    leaves, tree = jax.tree.flatten(f)

    def traced(x: Any) -> tuple[Program, list[Any], Any]:
        axes = axes_of(x, *leaves)
        return parted(
            lambda xs, x: jnp.asarray(jax.tree.unflatten(tree, xs)(x)), leaves, x, axes=axes
        )

    def at_width(x: Array) -> tuple[Program, list[int | None]]:
        program, found, _ = traced(x)
        places = {id(array): i for i, array in enumerate(arrays)}
        # NumPy's arrays are wrapped, or made, anew in each trace.
        same = (i < len(arrays) and _equal(y, arrays[i]) for i, y in enumerate(found))
        return program, [i if s else places.get(id(found[i])) for i, s in enumerate(same)]

    program, arrays, _ = traced(jax.ShapeDtypeStruct((rows, WIDTH), dtype))
    product = Partial(AnyWidth(program, weakref.ref(at_width)), on_device(arrays), leaves)
    product.source = at_width  # type: ignore[attr-defined]  # no leaf, so only the caller holds it
    return product


def _equal(x: Any, y: Any) -> bool:
    if x is y or is_traced(x) or is_traced(y):
        return x is y
    same_type = jax.typeof(x) == jax.typeof(y) and isinstance(x.dtype, np.dtype)
    return same_type and np.array_equal(jax.device_get(x), jax.device_get(y), equal_nan=True)
