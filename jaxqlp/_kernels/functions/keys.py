"""What a traced function is compared by: its operations, and all that they hold.

Numbers count by their value, and JAX's arrays and Python functions by their identity. Where in
doubt, two keys differ, and the second function is compiled too.
"""

import dataclasses
import hashlib
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._jax_compat import Custom, Literal, bound, custom_of, is_jaxpr, opened

ORDERS = 2  # of custom derivatives that are compared; a rule may call its own function for ever


@dataclasses.dataclass(frozen=True)
class _Same:
    number: int
    kept: Any = dataclasses.field(compare=False)  # so that its number stays its own


def key_of(inputs: Any, eqns: Any, results: Any, orders: int = ORDERS) -> Hashable:
    numbers = {x: i for i, x in enumerate([*inputs, *(x for e in eqns for x in e.outvars)])}

    def operands(atoms: Any) -> Hashable:
        return tuple(
            (x.aval, _key(x.val, 0) if isinstance(x, Literal) else numbers[x]) for x in atoms
        )

    def settings(eqn: Any) -> Hashable:
        if custom := custom_of(eqn):
            return _key((custom.body, _traced_rule(eqn, custom, orders)), orders - 1)
        return _key(list(eqn.params.items()), orders)

    steps = ((e.primitive, operands(e.invars), settings(e)) for e in eqns)
    return operands(inputs), tuple(steps), operands(results)


def _key(x: Any, orders: int) -> Hashable:
    if is_jaxpr(x):
        jaxpr, constants = opened(x)
        inputs = [*jaxpr.constvars, *jaxpr.invars]
        return key_of(inputs, jaxpr.eqns, jaxpr.outvars, orders), _key(constants, orders)
    if isinstance(x, tuple | list):
        return tuple(_key(part, orders) for part in x)
    on_host = hasattr(x, "__array__") and not isinstance(x, Array | type)
    if on_host or isinstance(x, float | complex):
        x = np.asarray(x)  # which can change in place
        return x.shape, x.dtype, hashlib.blake2b(x.tobytes()).digest()
    try:
        return hash(x), x
    except TypeError:
        return _Same(id(x), x)


def _traced_rule(eqn: Any, custom: Custom, orders: int) -> object:
    """A custom rule, such as ``relu``'s, is a new object in each trace, so its trace stands in."""

    def pulled_back(*args: Any) -> Any:
        def inexact(*xs: Any) -> list[Array]:
            found = bound(eqn, [*args[:fixed], *xs])
            return [y for y in found if jnp.issubdtype(y.dtype, jnp.inexact)]

        results, pull_back = jax.vjp(inexact, *args[fixed:])
        return results, [x for x in pull_back(results) if x.dtype != jax.dtypes.float0]

    fixed = custom.constants
    try:
        return orders > 0 and jax.make_jaxpr(pulled_back)(*(x.aval for x in eqn.invars))
    except Exception:  # a rule may refuse reverse mode, in any way that it likes
        return object()
