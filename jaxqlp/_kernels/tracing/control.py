"""Control flow that stays cheap under ``vmap``."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._jax_compat import axes_of, cast_to_varying, custom_vmap, is_traced
from ..arithmetic.reductions import any_of

T = TypeVar("T")


@custom_vmap
def any_lane(flag: Array) -> Array:
    """Whether ``flag`` is set anywhere, in any lane of any enclosing ``vmap``.

    A loop on this condition keeps one counter for the whole batch, so its slices stay slices
    and its carry needs no per-lane select. The body must be harmless to lanes that are done.
    """
    return any_of(flag)


@any_lane.def_vmap
def _any_lane_vmap(size: int, batched: Any, flag: Array) -> tuple[Array, bool]:
    return any_lane(flag), False


def updated_if(flag: Array, update: Callable[[T], T], state: T) -> T:
    """``update(state)`` if any lane asks for it: a loop of zero or one trips, so in place."""
    return lax.while_loop(
        lambda c: c[0], lambda c: (c[0] & False, update(c[1])), (any_lane(flag), state)
    )[1]


def either(sure: Array, shortcut: Callable[[], T], fallback: Callable[[], T]) -> T:
    """``shortcut()`` if every lane is ``sure``, and else ``fallback()`` for all.

    Outside ``jit`` only the one that is taken is compiled.
    """
    if is_traced(sure):
        return lax.cond(any_lane(~sure), fallback, shortcut)
    return shortcut() if jax.device_get(sure) else fallback()


def constant_like(like: Array, shape: tuple[int, ...], value: Any = 0, dtype: Any = None) -> Array:
    """A constant to start a loop's carry from. Under ``shard_map`` it varies as ``like`` does."""
    return jnp.full_like(like, value, dtype=dtype, shape=shape)


def known_like(like: Array, value: np.ndarray) -> Array:
    """`constant_like`, for any array."""
    return value + constant_like(like, value.shape, 0, value.dtype)


def placeholder(like: Array, size: int, dtype: Any) -> Array:
    """A vector that a loop overwrites. XLA would compile a kernel for zeros, or for 0, 1, 2, …"""
    return known_like(like, np.arange(size, 0, -1, dtype=dtype))


def varying(tree: Any, axes: frozenset[Any]) -> Any:
    """The same values, as ones that vary along these axes too."""

    def one(x: Any) -> Any:
        return cast_to_varying(x, tuple(sorted(more))) if (more := axes - axes_of(x)) else x

    return jax.tree.map(one, tree) if axes else tree


def alike(*arrays: Any) -> Any:
    """The same arrays, each varying along every axis of ``shard_map`` that any of them does."""
    return varying(arrays, axes_of(*arrays))
