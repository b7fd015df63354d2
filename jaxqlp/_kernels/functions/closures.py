"""A product with blocks of any width, whose closed-over arrays become arguments.

A jaxpr has one width. So the function is traced at one, which finds its arrays and identifies its
program, and again at each width that an algorithm asks for.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from .programs import fixed_key, on_device, parted

WIDTH = 2  # the narrowest block that no function takes for a vector


def lifted(f: Partial, rows: int, dtype: np.dtype) -> Partial:
    """The same function, as it is now, with all its arrays as leaves."""
    leaves, tree = jax.tree.flatten(f)
    product = AnyWidth(tree, f.func, leaves, jax.ShapeDtypeStruct((rows, WIDTH), dtype))
    return Partial(product, on_device(product.arrays), leaves)


class AnyWidth:
    def __init__(self, tree: Any, owner: Callable[..., Any], leaves: Any, probe: Any) -> None:
        self.tree, self.owner, self.shared = tree, owner, True
        self.program, self.arrays, _ = parted(self._original, leaves, probe)

    def __hash__(self) -> int:
        return hash(self.program)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, AnyWidth) or self.program.structure != other.program.structure:
            return False
        # One function may make new callbacks each time that it is traced.
        alike = self.owner is other.owner or self.program == other.program
        return alike and (self is other or self._agrees_with(other) and other._agrees_with(self))

    def _agrees_with(self, other: "AnyWidth") -> bool:
        """A program that kept an array serves only the function and arrays that it came from."""
        if self.shared:
            return True
        pairs = zip(self.arrays, other.arrays, strict=True)
        return self.owner is other.owner and all(fixed_key(x) == fixed_key(y) for x, y in pairs)

    def __call__(self, arrays: list[Array], leaves: list[Any], x: Array) -> Array:
        program, found, _ = parted(self._original, leaves, x)
        given = [self._argument_for(array, i, arrays) for i, array in enumerate(found)]
        return program(given, *leaves, x)[0]

    def _original(self, leaves: list[Any], x: Array) -> Array:
        return jnp.asarray(jax.tree.unflatten(self.tree, leaves)(x))

    def _argument_for(self, array: Any, place: int, arguments: list[Array]) -> Any:
        for known, argument in zip(self.arrays, arguments, strict=True):
            if known is array:
                return argument
        # NumPy's arrays are wrapped, or made, anew in each trace.
        if place < len(arguments) and _equal(array, self.arrays[place]):
            return arguments[place]
        self.shared = False
        return array


def _equal(x: Any, y: Any) -> bool:
    if isinstance(x, jax.core.Tracer) or isinstance(y, jax.core.Tracer):
        return False
    same_type = jax.typeof(x) == jax.typeof(y) and isinstance(x.dtype, np.dtype)
    return same_type and np.array_equal(jax.device_get(x), jax.device_get(y), equal_nan=True)
