"""Calls that have no ``jit`` or other transformation around them."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from ..._jax_compat import SOONER, is_traced
from .platforms import Site, devices_of, platform_of


def is_outermost(*arguments: Any) -> bool:
    """Only such a jit takes options. Inside another, even a constant's transfer is traced."""
    leaves = jax.tree.leaves(arguments)
    at_hand = next((x for x in leaves if isinstance(x, Array)), np.int32(0))  # so that none moves
    return not any(map(is_traced, [*leaves, jax.device_put(at_hand)]))


def outermost_jit(**options: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """``jax.jit`` for such a call."""
    return functools.partial(jax.jit, compiler_options=SOONER, **options)


def site_of(a: Array, *others: Any) -> Site:
    """Of a call with one matrix. The platform of a traced one is known only as it is lowered."""
    if not is_outermost(a, others):
        return Site(devices=devices_of(a))
    explicit = any(jax.typeof(x).sharding.mesh.explicit_axes for x in jax.tree.leaves((a, others)))
    return Site(platform_of(a), devices=devices_of(a), traced=False, explicit_axes=explicit)
