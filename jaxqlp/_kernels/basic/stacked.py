"""Lets a function of one matrix see the whole stack that ``vmap`` maps it over, however nested.

``custom_vmap`` would trace the function for one matrix too, which doubles the first call's wait,
and does not know the platform. This is a primitive that only counts the axes, and leaves the
choice to its lowering.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from .chunks import mapped
from .control import constant_like
from .derivatives import checked_when_compiled, jvp_of, moving_only
from .lanes import Lanes

# Within these a chunk stays in a CPU's last cache, and its sums do not drift.
SIDE, ENTRIES = 256, 2**14
# Lanes in a chunk, and what their number is a multiple of. A power of two would crowd the cache.
FEWEST, MOST, VECTOR = 160, 992, 32
CHUNK = 2**15  # entries, between those limits
LARGE_CHUNK = 2**20  # entries, of matrices that are not small

Results = tuple[tuple[tuple[int, ...], Any], ...]  # the shape and dtype of each, for one matrix


class Routes(NamedTuple):
    """Equal functions of a matrix and further arrays, which give a tuple of arrays."""

    one: Callable[..., Sequence[Array]]
    # Takes `Lanes` first. Each array has a last axis for the stack, of length 1 if it is shared.
    many: Callable[..., Sequence[Array]] | None
    results: Results


def is_small(m: int, n: int) -> bool:
    """Whether a stack of such matrices is fastest in `Lanes`."""
    return max(m, n) <= SIDE and m * n <= ENTRIES


def stacked(routes: Routes, a: Array, *others: Array) -> list[Array]:
    """``routes.one(a, *others)``, with its derivatives. On a CPU a stack goes through in chunks."""
    routes = routes if is_small(*a.shape) else routes._replace(many=None)
    return _stacked.bind(a, *others, routes=routes, depth=0)


# The operands have `depth` leading axes. The matrix has their full lengths, and the others may
# have 1.
_stacked = Primitive("jaxqlp_stacked")
_stacked.multiple_results = True


def _one_by_one(*operands: Array, routes: Routes, depth: int) -> list[Array]:
    if not depth:
        return list(routes.one(*operands))
    axes = [0 if len(x) == len(operands[0]) else None for x in operands]
    inner = functools.partial(_one_by_one, routes=routes, depth=depth - 1)
    return jax.vmap(inner, tuple(axes))(
        *(x if axis == 0 else x[0] for x, axis in zip(operands, axes, strict=True))
    )


def _together(*operands: Array, routes: Routes, depth: int, on_cpu: bool) -> list[Array]:
    batch, size = operands[0].shape[:depth], math.prod(operands[0].shape[depth:])
    count = math.prod(batch)
    if not depth:
        return list(routes.one(*operands))
    if not count:
        return _placeholders(*operands, routes=routes, depth=depth)

    def flat(x: Array) -> Array:
        if math.prod(x.shape[:depth]) == 1:
            return x.reshape(1, *x.shape[depth:])
        return jnp.broadcast_to(x, batch + x.shape[depth:]).reshape(count, *x.shape[depth:])

    def on_chunk(chunk: list[Array]) -> list[Array]:
        if routes.many is None:
            return _one_by_one(*chunk, routes=routes, depth=1)
        results = routes.many(Lanes(on_cpu), *(jnp.moveaxis(x, 0, -1) for x in chunk))
        return [jnp.moveaxis(x, -1, 0) for x in results]

    arrays = [flat(x) for x in operands]
    if not on_cpu:
        results = on_chunk(arrays)
    elif routes.many is None:
        results = mapped(on_chunk, arrays, 0, max(LARGE_CHUNK // size, 1))
    else:
        lanes = min(max(CHUNK // size, FEWEST), MOST) // VECTOR * VECTOR
        results = mapped(on_chunk, arrays, 0, lanes, VECTOR)
    return [x.reshape(batch + shape) for x, (shape, _) in zip(results, routes.results, strict=True)]


def _placeholders(*operands: Array, routes: Routes, depth: int) -> list[Array]:
    """Of the results' types. Under ``shard_map`` they vary as any of the operands does."""
    like = sum(constant_like(x, (), 0, jnp.int32) for x in operands)
    batch = operands[0].shape[:depth]
    return [constant_like(like, batch + shape, 0, dtype) for shape, dtype in routes.results]  # type: ignore[arg-type]


def _types(*operands: Any, **params: Any) -> Any:
    return jax.make_jaxpr(functools.partial(_placeholders, **params))(*operands).out_avals


def _lowered(a: Array, *others: Array, **params: Any) -> list[Array]:
    return _together(checked_when_compiled(a), *others, **params)


def _jvp(primals: Any, tangents: Any, **params: Any) -> Any:
    return jvp_of(lambda now: _one_by_one(*now, **params), primals, moving_only(tangents))


def _vmap(operands: Any, axes: Any, *, routes: Routes, depth: int) -> Any:
    if axes[0] is None:  # one matrix for all, whose work is then shared
        function = functools.partial(_one_by_one, routes=routes, depth=depth)
        results = jax.vmap(function, tuple(axes))(*operands)
    else:
        leading = (
            x[None] if axis is None else jnp.moveaxis(x, axis, 0)
            for x, axis in zip(operands, axes, strict=True)
        )
        results = _stacked.bind(*leading, routes=routes, depth=depth + 1)
    return results, [0] * len(results)


_stacked.def_impl(_one_by_one)
_stacked.def_abstract_eval(_types)
for _platform in "cpu", None:
    _rule = mlir.lower_fun(functools.partial(_lowered, on_cpu=_platform == "cpu"))
    mlir.register_lowering(_stacked, _rule, _platform)
ad.primitive_jvps[_stacked] = _jvp
batching.primitive_batchers[_stacked] = _vmap
