"""Asks XLA to spread one array over the devices as it spreads another."""

import itertools
from typing import Any

from jax import Array, lax

from ..._jax_compat import as_array, at_front, lowered_as_sharded_alike, primitive

_groups = itertools.count(2**20)  # apart from those of JAX's own `shard_alike`


def sharded_like(x: Array, model: Array) -> Array:
    """``x``. The ``model`` has its shape, and is not computed for this."""
    return _like.bind(x, lax.stop_gradient(model), group=next(_groups))


def _transposed(cotangent: Any, x: Any, model: Array, *, group: int) -> tuple[Any, None]:
    return sharded_like(as_array(cotangent), model), None


def _vmap(operands: Any, axes: Any, *, group: int) -> tuple[Array, int]:
    pairs = list(zip(operands, axes, strict=True))
    size = next(x.shape[axis] for x, axis in pairs if axis is not None)
    return sharded_like(*(at_front(x, axis, size) for x, axis in pairs)), 0


_like = primitive(
    "sharded_like",
    run=lambda x, model, group: x,
    types=lambda x, model, group: x,
    lowering=lambda _, x, model, group: [lowered_as_sharded_alike(x, model, group)],
    vmap=_vmap,
    jvp=lambda operands, tangents, group: (sharded_like(*operands), tangents[0]),
    transpose=_transposed,
    multiple_results=False,
)
