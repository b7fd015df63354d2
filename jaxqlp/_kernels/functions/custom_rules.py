"""A function with a custom derivative, made again so that its body and its rule can be retyped.

JAX keeps such a rule as a Python function. Here it is traced, in the types that it expects, when a
derivative is asked for.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..._jax_compat import Custom, SymbolicZero, bound, zero_from_primal


def with_custom_rule(
    eqn: Any, custom: Custom, call: Callable[..., list[Array]]
) -> Callable[..., list[Array]]:
    """The operation ``eqn``, with each of its programs run by ``call(jaxpr, *args)``."""
    types, result_types = ([x.aval for x in xs] for xs in (eqn.invars, eqn.outvars))
    outputs = [i for i, x in enumerate(result_types) if jnp.issubdtype(x.dtype, jnp.inexact)]

    def body(*args: Any) -> list[Array]:
        return call(custom.body, *args)

    def derivative(transform: Any, args: Any, moving: list[int], vectors: Any, like: Any) -> Any:
        def as_traced(args: Any, vectors: Any) -> Any:
            def of_moving(xs: Any) -> Any:
                given = dict(enumerate(args)) | dict(zip(moving, xs, strict=True))
                return _picked(bound(eqn, list(given.values())), outputs)

            return transform(of_moving, _picked(args, moving), vectors)

        return call(jax.make_jaxpr(as_traced)(types, like), *args, *vectors)

    def push(args: Any, tangents: Any) -> Any:
        moving = [i for i, t in enumerate(tangents) if not isinstance(t, SymbolicZero)]
        vectors, like = _picked(tangents, moving), _picked(types, moving)
        found = derivative(lambda f, x, t: jax.jvp(f, (x,), (t,))[1], args, moving, vectors, like)
        results, pushed = function(*args), dict(zip(outputs, found, strict=True))
        zeros = zero_from_primal(results, symbolic_zeros=True)
        return results, [pushed.get(i, zero) for i, zero in enumerate(zeros)]

    def remember(*args: Any) -> Any:
        values = [x.value for x in args]
        return function(*values), (values, {i: None for i, x in enumerate(args) if x.perturbed})

    def pull(remembered: Any, cotangents: Any) -> Any:
        args, moving = remembered[0], list(remembered[1])
        vectors = [
            jnp.zeros(c.shape, c.dtype) if isinstance(c, SymbolicZero) else c
            for c in _picked(cotangents, outputs)
        ]
        like = _picked(result_types, outputs)
        found = derivative(lambda f, x, c: jax.vjp(f, x)[1](c), args, moving, vectors, like)
        return tuple(map(dict(zip(moving, found, strict=True)).get, range(len(args))))

    function: Any
    if custom.is_jvp:
        (function := jax.custom_jvp(body)).defjvp(push, symbolic_zeros=True)
    else:
        (function := jax.custom_vjp(body)).defvjp(remember, pull, symbolic_zeros=True)
    return function


def _picked(items: Sequence[Any], places: Sequence[int]) -> list[Any]:
    return [items[i] for i in places]
