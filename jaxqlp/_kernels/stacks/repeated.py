"""Calls one function on many sets of arrays of the same types, in a loop that is compiled once."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._jax_compat import as_array, evaluated, zero_tangent
from ..tracing.derivatives import with_rule
from ..tracing.layouts import sharded_like
from ..tracing.outermost import is_outermost
from ..tracing.platforms import devices_of

MOST_BRANCHES = 128  # The program of a switch grows with the square of their number.


def for_each(function: Callable[..., Any], calls: Sequence[Sequence[Array]]) -> list[Any]:
    """``[function(*arrays) for arrays in calls]``. It is traced once."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*calls[0])

    def run(arrays: Sequence[Array]) -> list[Array]:
        return evaluated(traced.jaxpr, traced.consts, *arrays)

    # Outside jit each of its operations is compiled once as it is.
    if len(calls) == 1 or not calls[0] or is_outermost():
        found = list(map(run, calls))
    else:
        spread = not traced.effects and any(map(_may_be_spread, calls[0]))
        given = [list(map(_with_gradient_in_place, x)) for x in calls] if spread else calls
        # XLA would run all such loops before it unstacks any results. A branch frees their stack.
        found = lax.cond(
            lax.optimization_barrier(True),
            lambda: _in_a_loop(run, given),
            lambda: [[as_array(zero_tangent(x)) for x in traced.out_avals]] * len(calls),
        )
        if spread:
            found = list(map(functools.partial(_sharded_as, jax.jit(run)), calls, found))
    return [jax.tree.unflatten(jax.tree.structure(shapes), x) for x in found]


def _in_a_loop(run: Callable[..., list[Array]], calls: Sequence[Sequence[Array]]) -> list[Any]:
    """Each step copies only its own arrays. Their stack is formed only of tangents."""
    stacks = [jnp.stack(each) for each in zip(*calls, strict=True)]
    branches: Any = [functools.partial(list, lax.stop_gradient(x)) for x in calls]

    def step(own: tuple[Array, list[Array]]) -> list[Array]:
        i, sliced = own
        if len(calls) > MOST_BRANCHES:
            return run(sliced)
        pairs = zip(lax.switch(i, branches), sliced, strict=True)
        return run([with_rule(lambda _, __, tangents: tangents, [x], [y])[0] for x, y in pairs])

    results = lax.map(step, (jnp.arange(len(calls), dtype=jnp.int32), stacks))
    return [list(x) for x in zip(*map(jnp.unstack, results), strict=True)] or [[] for _ in calls]


def _may_be_spread(x: Array) -> bool:
    """Along automatic mesh axes, which a type does not show."""
    mesh = jax.typeof(x).sharding.mesh
    return devices_of(x) > 1 and not (mesh.explicit_axes or mesh.manual_axes)


def _with_gradient_in_place(x: Array) -> Array:
    return with_rule(lambda own, _, tangents: list(map(sharded_like, tangents, own)), [x], [x])[0]


def _sharded_as(run: Callable[..., Any], arrays: Sequence[Array], found: list[Array]) -> Any:
    """The loop has one layout for all. A call that XLA later drops shows it each one's own."""
    return list(map(sharded_like, found, run(lax.stop_gradient(arrays))))
