"""A traced function without its arrays, which compares equal to any that computes the same.

So ``jit`` finds the program that it compiled for an earlier function, and takes the arrays as
arguments. Whatever cannot be taken out is part of the comparison: numbers by their value, and
arrays and Python functions by their identity.
"""

import hashlib
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Literal

from .replay import Replay, bound, can_open, is_array, is_jaxpr, opened

CUSTOM = "custom_jvp_call", "custom_vjp_call"
ORDERS = 2  # of custom derivatives that are compared; a rule may call its own function for ever


class Program:
    """``program(arrays, *args)`` gives the leaves of the traced function's result."""

    def __init__(self, traced: Any, survey: "_Survey") -> None:
        jaxpr = traced.jaxpr
        self.structure, self.callables = survey.of_jaxpr(traced, True), tuple(survey.callables)
        self._hash = hash(self.structure)
        # The outermost constants are not kept: they may be tracers, and jit's caches keep this.
        self._constants = [survey.places[id(x)] for x in traced.consts]
        self._inner = {key: i for key, i in survey.places.items() if key in survey.inner}
        self._variables = [*jaxpr.constvars, *jaxpr.invars]
        self.eqns, self._results = jaxpr.eqns, jaxpr.outvars

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Program)
            and self.structure == other.structure
            and self.callables == other.callables
        )

    def __call__(self, arrays: Any, *args: Any, least: np.dtype | None = None) -> list[Array]:
        given = [*(arrays[i] for i in self._constants), *args]
        replay = Replay({key: arrays[i] for key, i in self._inner.items()}, least)
        return replay.run(self.eqns, dict(zip(self._variables, given, strict=True)), self._results)


def parted(f: Callable[..., Any], *args: Any) -> tuple[Program, list[Any], Any]:
    """The program of ``f(*args)``, the arrays that it closes over, and its result's shapes."""
    # Through a new function, or JAX would recall a trace with the global variables of its time.
    traced, result = jax.make_jaxpr(lambda *args: f(*args), return_shape=True)(*args)
    survey = _Survey(traced)
    return Program(traced, survey), survey.arrays, result


def on_device(arrays: list[Any]) -> list[Array]:
    return [x if isinstance(x, Array) else jax.device_put(x) for x in arrays]


class _Same:
    """Compares by identity, and keeps its object alive so that the identity stays its own."""

    def __init__(self, x: Any) -> None:
        self.x = x

    def __hash__(self) -> int:
        return id(self.x)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and self.x is other.x


def fixed_key(x: Any) -> Hashable:
    """Of an array that stays in a program. NumPy's can change in place."""
    if isinstance(x, Array):
        return _Same(x)
    x = np.asarray(x)
    return x.shape, x.dtype, hashlib.blake2b(x.tobytes()).digest()


class _Survey:
    """Walks a jaxpr. Its arrays are ``reachable`` where a `Replay` can replace them."""

    def __init__(self, outermost: Any) -> None:
        self.outermost, self.orders = outermost, ORDERS
        self.arrays: list[Any] = []
        self.places: dict[int, int] = {}
        self.inner: set[int] = set()
        self.callables: list[Any] = []

    def of_jaxpr(self, closed: Any, reachable: bool) -> Hashable:
        jaxpr, constants = opened(closed)
        numbers = {x: i for i, x in enumerate([*jaxpr.constvars, *jaxpr.invars])}

        def operand(x: Any) -> Hashable:
            if is_array(x):
                return "array", x.aval, self._of_array(x.val, reachable, True)
            return (x.aval, np.asarray(x.val).tobytes()) if isinstance(x, Literal) else numbers[x]

        inner = closed is not self.outermost
        key: list[Hashable] = [tuple(x.aval for x in numbers)]
        key.append(tuple(self._of_array(x, reachable, inner) for x in constants))
        count = len(numbers)
        for eqn in jaxpr.eqns:
            operands = tuple(map(operand, eqn.invars))
            key.append((eqn.primitive, operands, self._of_parameters(eqn, reachable)))
            numbers.update((x, count + i) for i, x in enumerate(eqn.outvars))
            count += len(eqn.outvars)
        return *key, tuple(map(operand, jaxpr.outvars))

    def _of_array(self, x: Any, reachable: bool, inner: bool) -> Hashable:
        if not reachable:
            return fixed_key(x)
        if self.places.setdefault(id(x), len(self.arrays)) == len(self.arrays):
            self.arrays.append(x)
        if inner:
            self.inner.add(id(x))
        return self.places[id(x)]

    def _of_parameters(self, eqn: Any, reachable: bool) -> Hashable:
        if eqn.primitive.name in CUSTOM and (rule := self._of_rule(eqn)) is not None:
            return rule, self.of_jaxpr(eqn.params["call_jaxpr"], False)
        reachable = reachable and can_open(eqn)
        return tuple((name, self._of_value(x, reachable)) for name, x in eqn.params.items())

    def _of_value(self, x: Any, reachable: bool) -> Hashable:
        if is_jaxpr(x):
            return self.of_jaxpr(x, reachable)
        if isinstance(x, tuple | list):
            return tuple(self._of_value(part, reachable) for part in x)
        if isinstance(x, np.ndarray | Array):
            return fixed_key(x)
        try:
            hash(x)
        except TypeError:
            x = _Same(x)
        if isinstance(x, _Same) or callable(x) and not isinstance(x, type):
            self.callables.append(x)
            return None
        return x

    def _of_rule(self, eqn: Any) -> Hashable:
        """A custom derivative is a new Python object in each trace, so what it does is compared."""
        if not self.orders:
            return ()

        def pulled_back(*args: Any) -> Any:
            first = eqn.params["num_consts"]
            moving = {i: x for i, x in enumerate(args) if i >= first and _is_inexact(x)}

            def call(moved: dict[int, Any]) -> list[Array]:
                results = bound(eqn, [moved.get(i, x) for i, x in enumerate(args)])
                return list(filter(_is_inexact, results))

            results, pull_back = jax.vjp(call, moving)
            return results, pull_back(results)

        try:
            traced = jax.make_jaxpr(pulled_back)(*(x.aval for x in eqn.invars))
        except Exception:  # a rule may refuse reverse mode, in any way that it likes
            return None
        self.orders -= 1
        key = self.of_jaxpr(traced, False)
        self.orders += 1
        return key


def _is_inexact(x: Any) -> bool:
    return jnp.issubdtype(x.dtype, jnp.inexact)
