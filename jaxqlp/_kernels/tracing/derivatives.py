"""Gives results that were found without derivatives a rule for them.

This is ``jax.custom_jvp`` for values already in hand. It is a primitive of its own because JAX
0.10 drops a ``custom_jvp`` when it linearizes a ``scan``, which makes second derivatives silently
zero.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._jax_compat import evaluated, is_zero, primitive, without_constants
from ..arithmetic import chunks
from .compiling import checked_when_compiled

# (values, inputs, tangents of the inputs, None where they are zero) -> tangents of the values
Rule = Callable[[Sequence[Array], Sequence[Array], Sequence[Any]], Sequence[Array]]
# (values, inputs) -> the values to use in their place
Adjust = Callable[[Sequence[Array], Sequence[Array]], Sequence[Array]]


@dataclasses.dataclass(frozen=True)
class InChunks:
    """A `Rule` that is too large to run for all the lanes of a ``vmap`` at once."""

    rule: Rule
    # From which inputs are mapped, the most lanes to take at a time; None for all.
    most: Callable[[Sequence[bool]], int | None]

    def __call__(self, values: Any, inputs: Any, tangents: Any) -> Sequence[Array]:
        return self.rule(values, inputs, tangents)


def with_rule(
    rule: Rule, values: Sequence[Array], inputs: Sequence[Array], *adjust: Adjust
) -> list[Array]:
    """``values``, as functions of ``inputs`` whose derivative is ``rule``.

    The first of ``adjust`` changes them while they are being differentiated, and the next again
    while that derivative is.
    """
    operands = (*checked_when_compiled(*values), *inputs)  # Every factorization comes by here.
    return _attach.bind(*operands, rule=rule, adjust=adjust, count=len(values))


def unchanged(values: Sequence[Array], inputs: Sequence[Array]) -> Sequence[Array]:
    """The `Adjust` for a derivative that needs none."""
    return values


def without_derivative_if(flag: Array, x: Array) -> Array:
    """``x``, whose derivative is NaN if the ``flag`` is set."""

    def rule(_: Any, inputs: Sequence[Array], tangents: Sequence[Any]) -> list[Array]:
        return [tangents[0] * jnp.where(inputs[1], jnp.nan, jnp.ones_like(inputs[0]))]

    return with_rule(rule, [x], (x, flag))[0]


def with_derivative_of(formula: Callable[[], Array], value: Array) -> Array:
    """``value``, differentiated as the equal ``formula()``, which runs only for that purpose."""
    traced = jax.make_jaxpr(formula)()
    return with_rule(
        functools.partial(_by_formula, without_constants(traced)), [value], traced.consts
    )[0]


def with_lazy_derivative_of(formula: Callable[..., Any], value: Any, *args: Any) -> Any:
    """`with_derivative_of` for pytrees and a formula that closes over no traced array.

    It is not even traced until it is differentiated.
    """
    (values, tree), (inputs, given) = jax.tree.flatten(value), jax.tree.flatten(args)

    def flat(now: Sequence[Array]) -> list[Array]:
        return jax.tree.leaves(formula(*jax.tree.unflatten(given, now)))

    def rule(_: Any, inputs: Sequence[Array], tangents: Sequence[Any]) -> Any:
        return jvp_of(flat, inputs, tangents)[1]

    return jax.tree.unflatten(tree, with_rule(rule, values, inputs))


def _by_formula(jaxpr: Any, values: Any, inputs: Sequence[Array], tangents: Sequence[Any]) -> Any:
    return tangent_of(jaxpr, inputs, tangents)


def tangent_of(jaxpr: Any, constants: Sequence[Array], tangents: Sequence[Any], *args: Any) -> Any:
    """The tangents of a traced function's results as its constants move and ``args`` stay."""
    return jvp_of(lambda now: evaluated(jaxpr, now, *args), constants, tangents)[1]


def moving_only(tangents: Sequence[Any]) -> list[Any]:
    """A primitive's tangents, with None for those that are zero."""
    return [None if is_zero(t) or t.dtype == jax.dtypes.float0 else t for t in tangents]


def jvp_of(function: Callable[..., Any], inputs: Sequence[Array], tangents: Sequence[Any]) -> Any:
    """``jax.jvp`` of a function of a list, where a tangent may be None."""
    moving = {i: t for i, t in enumerate(tangents) if t is not None}

    def of_those(changed: dict[int, Array]) -> Any:
        return function([changed.get(i, x) for i, x in enumerate(inputs)])

    return jax.jvp(of_those, ({i: inputs[i] for i in moving},), (moving,))


def _values(*operands: Any, rule: Rule, adjust: Sequence[Adjust], count: int) -> Any:
    return operands[:count]


def _jvp(primals: Any, tangents: Any, *, rule: Rule, adjust: Sequence[Adjust], count: int) -> Any:
    moving = moving_only(tangents[count:])
    if all(t is None for t in moving):
        return _attach.bind(*primals, rule=rule, adjust=adjust, count=count), tangents[:count]
    values, inputs = primals[:count], primals[count:]
    values = adjust[0](values, lax.stop_gradient(inputs)) if adjust else values
    values = with_rule(rule, values, inputs, *adjust[1:])
    return values, rule(values, inputs, moving)


def _vmap(operands: Any, axes: Any, *, rule: Rule, adjust: Sequence[Adjust], count: int) -> Any:
    size = next(x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)
    spread = jax.vmap(lambda *operands: operands[:count], tuple(axes), axis_size=size)

    own = list(axes[count:])

    def mapped(function: Callable[..., Any], axes: Sequence[Any] = own) -> Callable[..., Any]:
        def call(values: Any, *others: Any) -> Any:
            return jax.vmap(function, (0, *[list(axes)] * len(others)))(values, *map(list, others))

        return call

    whole: Rule = mapped(rule)
    is_known, flags = not jax.export.is_symbolic_dim(size), [axis is not None for axis in own]
    if is_known and isinstance(rule, InChunks) and (most := rule.most(flags)):
        if size > most:
            on_chunk = mapped(rule, [None if axis is None else 0 for axis in own])
            whole = functools.partial(_by_chunks, on_chunk, own, most)
        whole = InChunks(whole, lambda flags: (n := rule.most(flags)) and max(n // size, 1))
    results = with_rule(whole, spread(*operands), operands[count:], *map(mapped, adjust))
    return results, [0] * count


def _by_chunks(rule: Rule, axes: Any, most: int, values: Any, inputs: Any, tangents: Any) -> Any:
    """The inputs and tangents that are not mapped go in whole."""

    def leading(x: Any, axis: int | None) -> Any:
        return None if x is None or axis is None else jnp.moveaxis(x, axis, 0)

    def loop(tangents: Sequence[Any]) -> Any:
        def on_chunk(chunk: Any) -> Any:
            pairs = (zip(*both, strict=True) for both in zip(given, chunk[1], strict=True))
            return rule(chunk[0], *([x if y is None else y for x, y in each] for each in pairs))

        given = inputs, tangents
        parts = values, [list(map(leading, each, axes)) for each in given]
        return chunks.mapped(on_chunk, parts, 0, most)

    # The loop is linear, so it is its own derivative. JAX 0.7 can transpose only the latter.
    return jax.jvp(loop, (jax.tree.map(jnp.zeros_like, tangents),), (tangents,))[1]


_attach = primitive(
    "with_rule",
    run=_values,
    types=_values,
    lowering=lambda _, *operands, **params: _values(*operands, **params),
    vmap=_vmap,
    jvp=_jvp,
)
