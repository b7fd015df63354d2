"""Gives results that were found without derivatives a rule for them.

This is ``jax.custom_jvp`` for values already in hand. It is a primitive of its own because JAX
0.10 drops a ``custom_jvp`` when it linearizes a ``scan``, which makes second derivatives silently
zero.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from .compiling import checked_when_compiled

# (values, inputs, tangents of the inputs, None where they are zero) -> tangents of the values
Rule = Callable[[Sequence[Array], Sequence[Array], Sequence[Any]], Sequence[Array]]
Adjust = Callable[[Sequence[Array]], Sequence[Array]]

_attach = Primitive("jaxqlp_with_rule")
_attach.multiple_results = True


def with_rule(
    rule: Rule, values: Sequence[Array], inputs: Sequence[Array], adjust: Adjust = list
) -> list[Array]:
    """``values``, as functions of ``inputs`` whose derivative is ``rule``.

    While they are being differentiated, ``adjust(values)`` takes their place.
    """
    operands = (*checked_when_compiled(*values), *inputs)  # Every factorization comes by here.
    return _attach.bind(*operands, rule=rule, adjust=adjust, count=len(values))


def with_derivative_of(formula: Callable[[], Array], value: Array) -> Array:
    """``value``, differentiated as the equal ``formula()``, which runs only for that purpose."""
    traced = jax.make_jaxpr(formula)()
    return with_rule(functools.partial(_by_formula, traced.jaxpr), [value], traced.consts)[0]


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
    return jvp_of(lambda now: jax.core.eval_jaxpr(jaxpr, now, *args), constants, tangents)[1]


def moving_only(tangents: Sequence[Any]) -> list[Any]:
    """A primitive's tangents, with None for those that are zero."""
    return [None if type(t) is ad.Zero or t.dtype == jax.dtypes.float0 else t for t in tangents]


def jvp_of(function: Callable[..., Any], inputs: Sequence[Array], tangents: Sequence[Any]) -> Any:
    """``jax.jvp`` of a function of a list, where a tangent may be None."""
    moving = {i: t for i, t in enumerate(tangents) if t is not None}

    def of_those(changed: dict[int, Array]) -> Any:
        return function([changed.get(i, x) for i, x in enumerate(inputs)])

    return jax.jvp(of_those, ({i: inputs[i] for i in moving},), (moving,))


def _values(*operands: Any, rule: Rule, adjust: Adjust, count: int) -> Any:
    return operands[:count]


def _jvp(primals: Any, tangents: Any, *, rule: Rule, adjust: Adjust, count: int) -> Any:
    moving = moving_only(tangents[count:])
    if all(t is None for t in moving):
        return _attach.bind(*primals, rule=rule, adjust=adjust, count=count), tangents[:count]
    values = with_rule(rule, adjust(primals[:count]), primals[count:])
    return values, rule(values, primals[count:], moving)


def _vmap(operands: Any, axes: Any, *, rule: Rule, adjust: Adjust, count: int) -> Any:
    size = next(x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)
    spread = jax.vmap(lambda *operands: operands[:count], tuple(axes), axis_size=size)

    def mapped(values: Any, inputs: Any, tangents: Any) -> Any:
        input_axes = list(axes[count:])
        return jax.vmap(rule, (0, input_axes, input_axes))(values, list(inputs), list(tangents))

    return with_rule(mapped, spread(*operands), operands[count:], jax.vmap(adjust)), [0] * count


_attach.def_impl(_values)
_attach.def_abstract_eval(_values)
mlir.register_lowering(_attach, lambda _, *operands, **params: _values(*operands, **params))
ad.primitive_jvps[_attach] = _jvp
batching.primitive_batchers[_attach] = _vmap
