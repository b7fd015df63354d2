"""Runs a traced function again, with other arrays in place of its own, and perhaps more digits.

A jitted function keeps the arrays that it closes over inside its own jaxpr, at any depth. To reach
them, the operations around it are opened and built again with JAX's public functions.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Literal

DTYPES = "dtype", "new_dtype", "out_dtype", "preferred_element_type"  # names of parameters
BITWISE = "bitcast_convert_type", "nextafter", "ffi_call"  # mean something else in another dtype
Part = Callable[..., list[Array]]


def is_jaxpr(x: Any) -> bool:
    return hasattr(x, "eqns")


def opened(jaxpr: Any) -> tuple[Any, Sequence[Any]]:
    """A jaxpr and its constants, whether or not it was closed over them."""
    return getattr(jaxpr, "jaxpr", jaxpr), getattr(jaxpr, "consts", ())


def is_array(atom: Any) -> bool:
    """Whether an operand is an array written into the jaxpr, and not a variable or a number."""
    return isinstance(atom, Literal) and (isinstance(atom.val, Array) or np.ndim(atom.val) > 0)


def parts_of(eqn: Any) -> list[Any]:
    """The jaxprs inside an operation."""
    nested = (x if isinstance(x, tuple) else (x,) for x in eqn.params.values())
    return [x for values in nested for x in values if is_jaxpr(x)]


def all_eqns(eqns: Sequence[Any]) -> Iterator[Any]:
    for eqn in eqns:
        yield eqn
        for part in parts_of(eqn):
            yield from all_eqns(part.eqns)


def can_open(eqn: Any) -> bool:
    name, p = eqn.primitive.name, eqn.params
    if name == "jit":
        shardings = *p["in_shardings"], *p["out_shardings"]
        return not any(isinstance(x, jax.sharding.Sharding) for x in shardings)
    if name == "while":  # vmap can give each lane its own condition
        return p["cond_jaxpr"].out_avals[0].shape == ()
    return name in BUILDERS and "branches_platforms" not in p


def bound(eqn: Any, args: Sequence[Any], **changed: Any) -> list[Array]:
    """The results of one operation."""
    params = eqn.primitive.get_bind_params(eqn.params | changed)
    functions, params = params if isinstance(params, tuple) else ((), params)  # by JAX's version
    with eqn.ctx.manager:
        results = eqn.primitive.bind(*functions, *args, **params)
    return results if eqn.primitive.multiple_results else [results]


class Replay(NamedTuple):
    stand_ins: dict[int, Any]  # by the id of the array that each replaces
    least: np.dtype | None = None  # narrower floats are computed in this dtype

    def __call__(self, jaxpr: Any, *args: Any) -> list[Array]:
        jaxpr, constants = opened(jaxpr)
        given = [*(self.stand_ins.get(id(x), x) for x in constants), *args]
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))
        return self.run(jaxpr.eqns, values, jaxpr.outvars)

    def run(self, eqns: Sequence[Any], values: dict[Any, Any], wanted: Sequence[Any]) -> list[Any]:
        """The ``wanted`` variables after these operations."""

        def read(x: Any) -> Any:
            value = self.stand_ins.get(id(x.val), x.val) if isinstance(x, Literal) else values[x]
            return _as(value, self._wide(x.aval.dtype))

        for eqn in eqns:
            results = self._results(eqn, list(map(read, eqn.invars)))
            values.update(zip(eqn.outvars, results, strict=True))
        return list(map(read, wanted))

    def _results(self, eqn: Any, args: list[Any]) -> list[Array]:
        name, p = eqn.primitive.name, eqn.params
        if can_open(eqn) and (name == "jit" or self._changes(eqn)):
            with eqn.ctx.manager:
                return BUILDERS[name](lambda jaxpr: lambda *xs: self(jaxpr, *xs), eqn, args)
        if self.least is None:
            return bound(eqn, args)
        changed = {key: self._wide(p[key]) for key in DTYPES if p.get(key) is not None}
        if p.get("update_jaxpr") is not None:  # of a scatter
            scalar = jax.ShapeDtypeStruct((), args[0].dtype)
            update = jax.make_jaxpr(lambda *xs: self(p["update_jaxpr"], *xs))(scalar, scalar)
            changed["update_jaxpr"] = update.jaxpr
        elif name in BITWISE or parts_of(eqn) or "callback" in p:
            return bound(eqn, [_as(x, v.aval.dtype) for x, v in zip(args, eqn.invars, strict=True)])
        return bound(eqn, args, **changed)

    def _changes(self, eqn: Any) -> bool:
        """Whether there is an array to replace, or a dtype to widen, anywhere inside."""
        return any(
            any(opened(part)[1] for part in parts_of(inner))
            or any(is_array(x) or self._wide(x.aval.dtype) != x.aval.dtype for x in inner.invars)
            for inner in all_eqns([eqn])
        )

    def _wide(self, dtype: Any) -> Any:
        if self.least is None or not jnp.issubdtype(dtype, jnp.inexact):
            return dtype
        if jnp.finfo(dtype).bits >= jnp.finfo(self.least).bits:
            return dtype
        real = jnp.finfo(self.least).dtype
        return np.result_type(real, 1j) if jnp.issubdtype(dtype, jnp.complexfloating) else real


def _as(x: Any, dtype: Any) -> Any:
    return x if jax.typeof(x).dtype == dtype else lax.convert_element_type(x, dtype)


def _scan(part: Callable[[Any], Part], eqn: Any, args: list[Any]) -> list[Array]:
    """The shapes tell its operands apart; its parameters for that differ between versions."""
    p, inner = eqn.params, opened(eqn.params["jaxpr"])[0]

    def unsliced(outside: Any, inside: Any) -> int:
        return sum(x.aval.shape == y.aval.shape for x, y in zip(outside, inside, strict=True))

    carried, end = unsliced(eqn.outvars, inner.outvars), unsliced(eqn.invars, inner.invars)

    def step(carry: list[Array], xs: list[Array]) -> tuple[list[Array], list[Array]]:
        results = part(p["jaxpr"])(*args[: end - carried], *carry, *xs)
        return results[:carried], results[carried:]

    start, xs = args[end - carried : end], args[end:]
    carry, ys = lax.scan(step, start, xs, p["length"], p["reverse"], p["unroll"])
    return carry + ys


def _while(part: Callable[[Any], Part], eqn: Any, args: list[Any]) -> list[Array]:
    p = eqn.params
    i, j = p["cond_nconsts"], p["cond_nconsts"] + p["body_nconsts"]
    return lax.while_loop(
        lambda c: part(p["cond_jaxpr"])(*args[:i], *c)[0],
        lambda c: part(p["body_jaxpr"])(*args[i:j], *c),
        args[j:],
    )


def _linear_solve(part: Callable[[Any], Part], eqn: Any, args: list[Any]) -> list[Array]:
    ends, jaxprs = np.cumsum([0, *eqn.params["const_lengths"]]), eqn.params["jaxprs"]
    b = args[ends[-1] :]

    def call(i: int, x: list[Array]) -> list[Array]:
        return part(jaxprs[i])(*args[ends[i] : ends[i + 1]], *x)

    def solver(i: int) -> Any:
        def solve(_: Any, x: list[Array]) -> tuple[list[Array], list[Array]]:
            results = call(i, x)
            return results[: len(b)], results[len(b) :]

        return None if jaxprs[i] is None else solve

    x, more = lax.custom_linear_solve(lambda x: call(0, x), b, solver(2), solver(3), has_aux=True)
    return x + more


BUILDERS: dict[str, Callable[[Callable[[Any], Part], Any, list[Any]], list[Array]]] = {
    "jit": lambda part, eqn, args: part(eqn.params["jaxpr"])(*args),
    "remat2": lambda part, eqn, args: jax.checkpoint(
        part(eqn.params["jaxpr"]), policy=eqn.params["policy"]
    )(*args),
    "cond": lambda part, eqn, args: lax.switch(
        args[0], list(map(part, eqn.params["branches"])), *args[1:]
    ),
    "scan": _scan,
    "while": _while,
    "custom_linear_solve": _linear_solve,
}
