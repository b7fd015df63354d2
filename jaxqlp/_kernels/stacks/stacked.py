"""Lets a function of one matrix see the whole stack that ``vmap`` maps it over, however nested.

``custom_vmap`` would trace the function for one matrix too, which doubles the first call's wait,
and does not know the platform. This is a primitive that only counts the axes, and makes the
plan as it is lowered.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._jax_compat import primitive
from ..arithmetic.chunks import mapped
from ..tracing.compiling import checked_when_compiled
from ..tracing.control import constant_like
from ..tracing.derivatives import jvp_of, moving_only
from ..tracing.platforms import Site, devices_of, for_each_platform, is_exported, likely_platform
from ..tracing.x64 import lowering_of
from .lanes import Lanes

UNKNOWN_STACK = 1000  # the count that is planned for where an export leaves it open
Results = tuple[tuple[tuple[int, ...], Any], ...]  # the shape and dtype of each, for one matrix


class Routes(NamedTuple):
    """Equal functions of a matrix and further arrays, which give a tuple of arrays."""

    # Takes the site. Of its plan, `in_lanes`, `fixed_loops` and `chunk` are read here.
    plan_at: Callable[[Site], Any]
    one: Callable[..., Sequence[Array]]  # Takes the plan first.
    # Takes `Lanes` first. Each array has a last axis for the stack, of length 1 if it is shared.
    many: Callable[..., Sequence[Array]] | None
    results: Results
    # The places of the arrays that only use the matrix's factors. The last result is free of them.
    uses: tuple[int, ...] = ()


def stacked(routes: Routes, a: Array, *others: Array) -> list[Array]:
    """``routes.one``, with its derivatives."""
    return _stacked.bind(a, *others, routes=routes, depth=0)


def _batch_of(operands: Sequence[Array], depth: int) -> tuple[int, ...]:
    return lax.broadcast_shapes(*(x.shape[:depth] for x in operands))


def _one_by_one(one: Callable[..., Any], depth: int, *operands: Array) -> list[Array]:
    if not depth:
        return list(one(*operands))
    axes = [0 if x.shape[:1] == _batch_of(operands, 1) else None for x in operands]
    return jax.vmap(functools.partial(_one_by_one, one, depth - 1), tuple(axes))(
        *(x if axis == 0 else x[0] for x, axis in zip(operands, axes, strict=True))
    )


def _unstacked(*operands: Array, routes: Routes, depth: int) -> list[Array]:
    """Each matrix as if it were the only one: for derivatives, and without ``jit``."""
    plan = routes.plan_at(Site(likely_platform(), devices=devices_of(operands[0])))
    return _one_by_one(functools.partial(routes.one, plan), depth, *operands)


def _lowered(a: Array, *others: Array, routes: Routes, depth: int) -> list[Array]:
    operands = *checked_when_compiled(a), *others
    site = Site(likely_platform(), devices=devices_of(a), exported=is_exported())
    if not depth:
        return list(routes.one(routes.plan_at(site), *operands))
    batch = _batch_of(operands, depth)
    if jax.export.is_symbolic_dim(count := math.prod(batch)):  # It is taken whole.
        plan = routes.plan_at(site._replace(stack=UNKNOWN_STACK, matrices=UNKNOWN_STACK))
        return _on_chunk(routes, plan, depth, list(operands))
    if not count:
        return _placeholders(*operands, routes=routes, depth=depth)
    makers = [x for i, x in enumerate(operands) if i not in routes.uses and x.ndim > depth]
    plan = routes.plan_at(site._replace(stack=count, matrices=math.prod(_batch_of(makers, depth))))
    counts = [math.prod(x.shape[:depth]) for x in operands]
    if set(counts) <= {1, count}:
        arrays = [x.reshape(c, *x.shape[depth:]) for x, c in zip(operands, counts, strict=True)]
        axis, on_chunk = 0, functools.partial(_on_chunk, routes, plan, 1)
    else:  # They broadcast a chunk of the longest axis at a time.
        arrays, axis = list(operands), batch.index(max(batch))
        on_chunk = functools.partial(_on_chunk, routes, plan, depth)
    if plan.chunk is None:
        results = on_chunk(arrays)
    else:
        most, multiple = plan.chunk
        most = max(most * max(x.shape[axis] for x in arrays) // count, 1)
        results = mapped(on_chunk, arrays, axis, most, multiple if most >= multiple else 1, axis)
    return [x.reshape(batch + shape) for x, (shape, _) in zip(results, routes.results, strict=True)]


def _on_chunk(routes: Routes, plan: Any, depth: int, chunk: list[Array]) -> list[Array]:
    if routes.many is None or not plan.in_lanes:
        return _one_by_one(functools.partial(routes.one, plan), depth, *chunk)
    batch = _batch_of(chunk, depth)

    def in_lanes(x: Array) -> Array:
        each = x.shape[depth:]
        x = x if math.prod(x.shape[:depth]) == 1 else jnp.broadcast_to(x, batch + each)
        return jnp.moveaxis(x.reshape(math.prod(x.shape[:depth]), *each), 0, -1)

    matrix = jnp.broadcast_to(chunk[0], batch + chunk[0].shape[depth:])
    results = routes.many(Lanes(plan.fixed_loops), *map(in_lanes, [matrix, *chunk[1:]]))
    return [jnp.moveaxis(x, -1, 0).reshape(batch + x.shape[:-1]) for x in results]


def _placeholders(*operands: Array, routes: Routes, depth: int) -> list[Array]:
    """Of the results' types. Under ``shard_map`` they vary as any of the operands does."""
    like = sum(constant_like(x, (), 0, jnp.int32) for x in operands)
    batch = _batch_of(operands, depth)
    return [constant_like(like, batch + shape, 0, dtype) for shape, dtype in routes.results]  # type: ignore[arg-type]


def _types(*operands: Any, **params: Any) -> Any:
    return jax.make_jaxpr(functools.partial(_placeholders, **params))(*operands).out_avals


def _jvp(primals: Any, tangents: Any, **params: Any) -> Any:
    return jvp_of(lambda now: _unstacked(*now, **params), primals, moving_only(tangents))


def _vmap(operands: Any, axes: Any, *, routes: Routes, depth: int) -> Any:
    leading = (
        x[None] if axis is None else jnp.moveaxis(x, axis, 0)
        for x, axis in zip(operands, axes, strict=True)
    )
    results = _stacked.bind(*leading, routes=routes, depth=depth + 1)
    if results[-1].shape[0] != 0 and all(
        axis is None or i in routes.uses for i, axis in enumerate(axes)
    ):
        return [*results[:-1], results[-1][0]], [0] * (len(results) - 1) + [None]
    return results, [0] * len(results)


# The operands have `depth` leading axes, which broadcast against each other.
_stacked = primitive(
    "stacked",
    run=_unstacked,
    types=_types,
    lowering=for_each_platform(lowering_of(_lowered)),
    vmap=_vmap,
    jvp=_jvp,
)
