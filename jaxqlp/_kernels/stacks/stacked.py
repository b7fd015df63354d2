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
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from ..arithmetic.chunks import mapped
from ..tracing.compiling import checked_when_compiled
from ..tracing.control import constant_like
from ..tracing.derivatives import jvp_of, moving_only
from ..tracing.platforms import cpu_has_own_code
from .lanes import Lanes

# Within these a chunk stays in a CPU's last cache, and its sums do not drift.
SIDE, ENTRIES = 256, 2**14
# Lanes in a chunk, and what their number is a multiple of. A power of two would crowd the cache.
FEWEST, MOST, VECTOR = 160, 992, 32
CHUNK = 2**15  # entries, between those limits
LARGE_CHUNK = 2**20  # entries, of matrices that are not small
FEW_USES = 8
SHARING = 16  # the fewest uses of a shared matrix in a chunk, for each of its columns

Results = tuple[tuple[tuple[int, ...], Any], ...]  # the shape and dtype of each, for one matrix


class Routes(NamedTuple):
    """Equal functions of a matrix and further arrays, which give a tuple of arrays."""

    one: Callable[..., Sequence[Array]]  # Takes first whether it is for a CPU.
    # Takes `Lanes` first. Each array has a last axis for the stack, of length 1 if it is shared.
    many: Callable[..., Sequence[Array]] | None
    results: Results
    many_on_gpus: bool = True
    # The places of the arrays that only use the matrix's factors. The last result is free of them.
    uses: tuple[int, ...] = ()


def is_small(m: int, n: int) -> bool:
    """Whether a stack of such matrices is fastest in `Lanes`."""
    return max(m, n) <= SIDE and m * n <= ENTRIES


def stacked(routes: Routes, a: Array, *others: Array) -> list[Array]:
    """``routes.one``, with its derivatives. On a CPU a stack goes through in chunks."""
    routes = routes if is_small(*a.shape) else routes._replace(many=None)
    return _stacked.bind(a, *others, routes=routes, depth=0)


# The operands have `depth` leading axes, which broadcast against each other.
_stacked = Primitive("jaxqlp_stacked")
_stacked.multiple_results = True


def _batch_of(operands: Sequence[Array], depth: int) -> tuple[int, ...]:
    return np.broadcast_shapes(*(x.shape[:depth] for x in operands))


def _one_by_one(*operands: Array, routes: Routes, depth: int, on_cpu: bool = True) -> list[Array]:
    if not depth:
        return list(routes.one(on_cpu, *operands))
    axes = [0 if x.shape[:1] == _batch_of(operands, 1) else None for x in operands]
    inner = functools.partial(_one_by_one, routes=routes, depth=depth - 1, on_cpu=on_cpu)
    return jax.vmap(inner, tuple(axes))(
        *(x if axis == 0 else x[0] for x, axis in zip(operands, axes, strict=True))
    )


def _together(*operands: Array, routes: Routes, depth: int, on_cpu: bool) -> list[Array]:
    if not depth:
        return list(routes.one(on_cpu, *operands))
    batch, size = _batch_of(operands, depth), math.prod(operands[0].shape[depth:])
    if not (count := math.prod(batch)):
        return _placeholders(*operands, routes=routes, depth=depth)
    counts = [math.prod(x.shape[:depth]) for x in operands]
    # Lanes would factor a matrix again for each use of it. That pays only for a few.
    makers = [x for i, x in enumerate(operands) if i not in routes.uses and x.ndim > depth]
    matrices = math.prod(_batch_of(makers, depth))
    if shared := matrices == 1 < count or count > FEW_USES * matrices:
        routes = routes._replace(many=None)
    if set(counts) <= {1, count}:
        arrays = [x.reshape(c, *x.shape[depth:]) for x, c in zip(operands, counts, strict=True)]
        axis, on_chunk = 0, functools.partial(_on_chunk, routes, 1, on_cpu)
    else:  # They broadcast a chunk of the longest axis at a time.
        arrays, axis = list(operands), batch.index(max(batch))
        on_chunk = functools.partial(_on_chunk, routes, depth, on_cpu)
    if routes.many is not None:
        most, multiple = min(max(CHUNK // size, FEWEST), MOST) // VECTOR * VECTOR, VECTOR
    elif shared:  # Each chunk may factor the matrix again, so it must be worth that.
        most, multiple = max(LARGE_CHUNK // size, SHARING * min(operands[0].shape[-2:])), 1
    else:
        most, multiple = max(LARGE_CHUNK // size, 1), 1
    most = max(most * max(x.shape[axis] for x in arrays) // count, 1)
    if on_cpu:
        results = mapped(on_chunk, arrays, axis, most, multiple if most >= multiple else 1, axis)
    else:
        results = on_chunk(arrays)
    return [x.reshape(batch + shape) for x, (shape, _) in zip(results, routes.results, strict=True)]


def _on_chunk(routes: Routes, depth: int, on_cpu: bool, chunk: list[Array]) -> list[Array]:
    if routes.many is None:
        return _one_by_one(*chunk, routes=routes, depth=depth, on_cpu=on_cpu)
    batch = _batch_of(chunk, depth)

    def in_lanes(x: Array) -> Array:
        each = x.shape[depth:]
        x = x if math.prod(x.shape[:depth]) == 1 else jnp.broadcast_to(x, batch + each)
        return jnp.moveaxis(x.reshape(math.prod(x.shape[:depth]), *each), 0, -1)

    matrix = jnp.broadcast_to(chunk[0], batch + chunk[0].shape[depth:])
    results = routes.many(Lanes(on_cpu), *map(in_lanes, [matrix, *chunk[1:]]))
    return [jnp.moveaxis(x, -1, 0).reshape(batch + x.shape[:-1]) for x in results]


def _placeholders(*operands: Array, routes: Routes, depth: int) -> list[Array]:
    """Of the results' types. Under ``shard_map`` they vary as any of the operands does."""
    like = sum(constant_like(x, (), 0, jnp.int32) for x in operands)
    batch = _batch_of(operands, depth)
    return [constant_like(like, batch + shape, 0, dtype) for shape, dtype in routes.results]  # type: ignore[arg-type]


def _types(*operands: Any, **params: Any) -> Any:
    return jax.make_jaxpr(functools.partial(_placeholders, **params))(*operands).out_avals


def _lowered(platform: str | None, a: Array, *others: Array, routes: Routes, depth: int) -> Any:
    on_cpu, (a,) = platform == "cpu" and cpu_has_own_code(), checked_when_compiled(a)
    if not (on_cpu or platform == "tpu" or routes.many_on_gpus):
        routes = routes._replace(many=None)
    return _together(a, *others, routes=routes, depth=depth, on_cpu=on_cpu)


def _jvp(primals: Any, tangents: Any, **params: Any) -> Any:
    return jvp_of(lambda now: _one_by_one(*now, **params), primals, moving_only(tangents))


def _vmap(operands: Any, axes: Any, *, routes: Routes, depth: int) -> Any:
    leading = (
        x[None] if axis is None else jnp.moveaxis(x, axis, 0)
        for x, axis in zip(operands, axes, strict=True)
    )
    results = _stacked.bind(*leading, routes=routes, depth=depth + 1)
    if len(results[-1]) and all(axis is None or i in routes.uses for i, axis in enumerate(axes)):
        return [*results[:-1], results[-1][0]], [0] * (len(results) - 1) + [None]
    return results, [0] * len(results)


_stacked.def_impl(_one_by_one)
_stacked.def_abstract_eval(_types)
for _platform in "cpu", "tpu", None:
    _rule = mlir.lower_fun(functools.partial(_lowered, _platform))
    mlir.register_lowering(_stacked, _rule, _platform)
ad.primitive_jvps[_stacked] = _jvp
batching.primitive_batchers[_stacked] = _vmap
