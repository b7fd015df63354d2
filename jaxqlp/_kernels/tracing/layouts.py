"""Asks XLA to spread one array over the devices as it spreads another."""

import itertools
from typing import Any

import jax
from jax import Array, lax
from jax.extend.core import Primitive
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import sdy
from jax.interpreters import ad, batching, mlir

_groups = itertools.count(2**20)  # apart from those of JAX's own `shard_alike`, gone in 0.12


def sharded_like(x: Array, model: Array) -> Array:
    """``x``. The ``model`` has its shape, and is not computed for this."""
    return _like.bind(x, lax.stop_gradient(model), group=next(_groups))


def _lower(context: Any, x: Any, model: Any, *, group: int) -> Any:
    if getattr(jax.config, "jax_use_shardy_partitioner", True):
        in_no_direction = ir.IntegerAttr.get(ir.IntegerType.get_signless(32), 0)
        x = sdy.propagation_barrier(x, in_no_direction)
        sdy.sharding_group(x, group)
        sdy.sharding_group(model, group)
    return [x]


def _transposed(cotangent: Any, x: Any, model: Array, *, group: int) -> tuple[Any, None]:
    return sharded_like(ad.instantiate_zeros(cotangent), model), None


def _vmap(operands: Any, axes: Any, *, group: int) -> tuple[Array, int]:
    pairs = list(zip(operands, axes, strict=True))
    size = next(x.shape[axis] for x, axis in pairs if axis is not None)
    return sharded_like(*(batching.bdim_at_front(x, axis, size) for x, axis in pairs)), 0


_like = Primitive("jaxqlp_sharded_like")
_like.def_impl(lambda x, model, group: x)
_like.def_abstract_eval(lambda x, model, group: x)
mlir.register_lowering(_like, _lower)
batching.primitive_batchers[_like] = _vmap
ad.primitive_jvps[_like] = lambda operands, tangents, group: (sharded_like(*operands), tangents[0])
ad.primitive_transposes[_like] = _transposed
