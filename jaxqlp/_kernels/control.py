"""Control flow and derivatives that stay cheap under ``vmap`` and ``grad``."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero

T = TypeVar("T")


@custom_vmap
def any_lane(flag: Array) -> Array:
    """Whether ``flag`` is set anywhere, in any lane of any enclosing ``vmap``.

    A loop on this condition keeps one counter for the whole batch, so its slices stay slices
    and its carry needs no per-lane select. The body must be harmless to lanes that are done.
    """
    return jnp.any(flag)


@any_lane.def_vmap
def _any_lane_vmap(size: int, batched: Any, flag: Array) -> tuple[Array, bool]:
    return any_lane(flag), False


def when(flag: Array, update: Callable[[T], T], state: T) -> T:
    """``update(state)`` if any lane asks for it: a loop of zero or one trips, so in place."""
    return lax.while_loop(
        lambda c: c[0], lambda c: (c[0] & False, update(c[1])), (any_lane(flag), state)
    )[1]


def filled(like: Array, shape: tuple[int, ...], value: Any = 0, dtype: Any = None) -> Array:
    """A constant to start a loop's carry from. Under ``shard_map`` it varies as ``like`` does."""
    return jnp.full_like(like, value, dtype=dtype, shape=shape)


def with_derivative_of(formula: Callable[[], Array], value: Array) -> Array:
    """``value``, differentiated as the equal ``formula()``, which runs only for that purpose."""
    traced = jax.make_jaxpr(formula)()
    return _attach(traced.jaxpr, value, *traced.consts)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _attach(jaxpr: Any, value: Array, *inputs: Any) -> Array:
    return value


def _attach_jvp(jaxpr: Any, primals: Any, tangents: Any) -> tuple[Array, Array]:
    inputs = dict(enumerate(primals[1:]))
    moving = {i: t for i, t in enumerate(tangents[1:]) if not isinstance(t, SymbolicZero)}

    def formula(changed: dict[int, Array]) -> Array:
        return jax.core.eval_jaxpr(jaxpr, list((inputs | changed).values()))[0]

    tangent = jax.jvp(formula, ({i: inputs[i] for i in moving},), (moving,))[1]
    return _attach(jaxpr, *primals), tangent


_attach.defjvp(_attach_jvp, symbolic_zeros=True)
