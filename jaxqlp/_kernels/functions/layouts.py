"""Pytrees as vectors, in the order of ``jax.flatten_util.ravel_pytree``."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


class Layout(NamedTuple):
    tree: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]

    @classmethod
    def of(cls, pytree: Any, name: str) -> "Layout":
        """The leaves may be arrays, numbers or ``jax.ShapeDtypeStruct``s."""
        pairs, tree = jax.tree.flatten_with_path(pytree)
        leaves = [np.asarray(x) if isinstance(x, float | complex) else x for _, x in pairs]
        for (path, _), x in zip(pairs, leaves, strict=True):
            if not jnp.issubdtype(getattr(x, "dtype", object), jnp.inexact):
                raise TypeError(
                    f"{name}{jax.tree_util.keystr(path)} is {getattr(x, 'dtype', type(x).__name__)}"
                    ", but a linear function maps floats. Convert that leaf, or set it to None."
                )
        dtypes = (np.dtype(jax.dtypes.canonicalize_dtype(x.dtype)) for x in leaves)
        layout = cls(tree, tuple(tuple(x.shape) for x in leaves), tuple(dtypes))
        if not layout.size:
            raise ValueError(f"{name} holds no numbers. It must be an array or a pytree of arrays.")
        return layout

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def example(self) -> Any:
        return jax.tree.unflatten(self.tree, map(jax.ShapeDtypeStruct, self.shapes, self.dtypes))

    def split(self, x: Array) -> list[Array]:
        """The leaves, still in the dtype of ``x``, from its last axis."""
        parts = jnp.split(x, np.cumsum(list(map(math.prod, self.shapes)))[:-1], -1)
        return [p.reshape(x.shape[:-1] + s) for p, s in zip(parts, self.shapes, strict=True)]

    def unravel(self, x: Any) -> Any:
        """From a vector, or from columns, which become the leading axis of each leaf."""
        if (shape := getattr(x, "shape", None)) is None or shape[:1] != (self.size,) or shape[2:]:
            raise ValueError(
                f"expected shape ({self.size},) or ({self.size}, j), got "
                f"{shape or type(x).__name__}. Pass vectors as columns, such as V or Vh.conj().T."
            )
        return _unraveled(self, x)

    def __str__(self) -> str:
        text = str(jax.tree.unflatten(self.tree, map(_Shape, self.shapes)))
        return text if len(text) < 300 else text[:300] + "…"


class _Shape:
    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape = shape

    def __repr__(self) -> str:
        return f"array{list(self.shape)}"


def _cast_and_built(layout: Layout, x: Array) -> Any:
    leaves = zip(layout.split(x.T), layout.dtypes, strict=True)
    return jax.tree.unflatten(layout.tree, (part.astype(dtype) for part, dtype in leaves))


_unraveled = jax.jit(_cast_and_built, static_argnums=0)
