"""A traced function without its arrays, so that ``jit`` takes those as arguments.

JAX does the tracing, and binds every operation again. This module only chooses their types.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._jax_compat import Literal, axes_of, bound, custom_of, is_jaxpr, opened, parts_of
from ..tracing.control import varying
from .custom_rules import with_custom_rule
from .keys import key_of

DTYPES = "dtype", "new_dtype", "out_dtype", "preferred_element_type"  # names of parameters
BITWISE = "bitcast_convert_type", "nextafter"  # mean something else in another dtype
# Prefixes of the operations whose inner programs are run in other types too.
RETYPED = "jit", "scan", "while", "cond", "remat", "custom_linear_solve", "scatter"
PRODUCTS = "dot_general", "conv_general_dilated"


class Program:
    """It equals another only if that computes the same, and has the same derivatives."""

    def __init__(self, jaxpr: Any) -> None:
        """Its first arguments are its constants, which are not kept: caches keep this."""
        self.eqns, self.results = jaxpr.eqns, jaxpr.outvars
        self.inputs = [*jaxpr.constvars, *jaxpr.invars]
        self.key = key_of(self.inputs, self.eqns, self.results)
        self._hash = hash(self.key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self.key == other.key

    def __call__(
        self, arrays: Any, *args: Any, least: np.dtype | None = None, known: Any = None
    ) -> list[Array]:
        """The leaves of the result. The operations whose results are ``known`` are skipped."""
        traced = axes_of(*(x.aval for x in self.inputs[len(arrays) :]))
        args = varying(args, traced)
        values = dict(zip(self.inputs, [*arrays, *args], strict=True)) | (known or {})
        eqns = [e for e in self.eqns if not (e.outvars and e.outvars[0] in values)]
        return Types(least, axes_of(*args) - traced).run(eqns, values, self.results)


def parted(
    f: Callable[..., Any], *args: Any, axes: frozenset[Any] = frozenset()
) -> tuple[Program, list[Any], Any]:
    """The program of ``f(*args)``, the arrays that it closes over, and its result's shapes.

    Under ``shard_map`` the arguments vary along ``axes``, and along those that the result does.
    """
    types = jax.make_jaxpr(lambda xs: varying(xs, axes))(args).out_avals
    try:  # through a new function, or JAX would recall a trace with the globals of its time
        traced, result = jax.make_jaxpr(lambda xs: f(*xs), return_shape=True)(
            jax.tree.unflatten(jax.tree.structure(args), types)
        )
    except TypeError:  # a loop's carry must vary from the start
        if axes >= (every := frozenset(jax.sharding.get_abstract_mesh().manual_axes)):
            raise
        return parted(f, *args, axes=every)
    if more := axes_of(*traced.out_avals) - axes:
        return parted(f, *args, axes=axes | more)
    flat = jax.make_jaxpr(functools.partial(Types(inline=True).call, traced))(*types)
    return Program(flat.jaxpr), list(flat.consts), result


def on_device(arrays: list[Any]) -> list[Array]:
    """NumPy's are copied. JAX may share their memory, and they can change."""
    return [x if isinstance(x, Array) else jax.device_put(np.array(x)) for x in arrays]


def all_eqns(eqns: Sequence[Any]) -> Iterator[Any]:
    for eqn in eqns:
        yield eqn
        for part in parts_of(eqn):
            yield from all_eqns(part.eqns)


class Types(NamedTuple):
    """Runs a jaxpr in other types. Products get JAX's current default precision at least."""

    least: np.dtype | None = None  # narrower floats are computed in this dtype
    axes: frozenset[Any] = frozenset()  # further ones along which all values vary
    inline: bool = False  # whether to open its `jit`s, whose arrays then become its own

    def call(self, jaxpr: Any, *args: Any) -> list[Array]:
        jaxpr, constants = opened(jaxpr)
        values = zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *args], strict=True)
        return self.run(jaxpr.eqns, dict(values), jaxpr.outvars)

    def run(self, eqns: Sequence[Any], values: dict[Any, Any], wanted: Sequence[Any]) -> list[Any]:
        """The ``wanted`` variables after these operations."""

        def read(x: Any) -> Any:
            return self._cast(x.val if isinstance(x, Literal) else values[x], x.aval)

        for eqn in eqns:
            results = self._results(eqn, list(map(read, eqn.invars)))
            values.update(zip(eqn.outvars, results, strict=True))
        return list(map(read, wanted))

    def _results(self, eqn: Any, args: list[Any]) -> list[Array]:
        name, p = eqn.primitive.name, eqn.params
        placed = (*p.get("in_shardings", ()), *p.get("out_shardings", ())) if name == "jit" else ()
        if name == "jit" and self.inline and not any(hasattr(x, "device_set") for x in placed):
            return self.call(p["jaxpr"], *args)
        if name == "pvary":
            return varying(args, frozenset(p["axes"]))
        if (custom := custom_of(eqn)) and not self.inline:
            retyping = self if custom.is_sealed else self._replace(axes=frozenset())
            if retyping._changes(eqn):
                return with_custom_rule(eqn, custom, self.call)(*args)
        if name in BITWISE or is_opaque(eqn):
            self = self._replace(least=None)
            args = [self._cast(x, v.aval) for x, v in zip(args, eqn.invars, strict=True)]
        changed = {key: self._wide(p[key]) for key in DTYPES if p.get(key) is not None}
        if is_unpinned(eqn):
            changed["precision"] = (lax.Precision(_default_precision()),) * 2
        if parts_of(eqn) and name.startswith((*RETYPED, "custom")) and self._changes(eqn):
            inner = self._replace(axes=frozenset()) if name.startswith("scatter") else self
            nested = {k: x for k, x in p.items() if any(map(is_jaxpr, jax.tree.leaves(x)))}
            changed |= jax.tree.map(inner._replace(inline=False)._retraced, nested)
        return bound(eqn, args, **changed)

    def _retraced(self, jaxpr: Any) -> Any:
        given = [x.aval for x in opened(jaxpr)[0].invars]
        types = jax.make_jaxpr(lambda xs: list(map(self._cast, xs, given)))(given).out_avals
        traced = jax.make_jaxpr(functools.partial(self.call, jaxpr))(*types)
        return traced if hasattr(jaxpr, "consts") else traced.jaxpr

    def _changes(self, eqn: Any) -> bool:
        return bool(self.axes) or any(
            is_unpinned(e) or any(self._wide(x.aval.dtype) != x.aval.dtype for x in e.invars)
            for e in all_eqns([eqn])
        )

    def _cast(self, x: Any, was: Any) -> Any:
        dtype = self._wide(was.dtype)
        x = x if jax.typeof(x).dtype == dtype else lax.convert_element_type(x, dtype)
        return varying(x, self.axes)

    def _wide(self, dtype: Any) -> Any:
        if self.least is None or not jnp.issubdtype(dtype, jnp.inexact):
            return dtype
        if jnp.finfo(dtype).bits >= jnp.finfo(self.least).bits:
            return dtype
        real = jnp.finfo(self.least).dtype
        return np.result_type(real, 1j) if jnp.issubdtype(dtype, jnp.complexfloating) else real


def _default_precision() -> Any:
    return jax.config.values["jax_default_matmul_precision"]


def is_unpinned(eqn: Any) -> bool:
    """Whether it is a product below JAX's current default precision.

    It may name its own, as attention does, or have been traced earlier, as by ``jax.linearize``.
    """
    if eqn.primitive.name not in PRODUCTS or _default_precision() not in ("highest", "high"):
        return False
    enough = lax.Precision.HIGHEST, lax.Precision(_default_precision())
    given = eqn.params["precision"]
    return not isinstance(given, tuple) or any(x not in enough for x in given)


def is_opaque(eqn: Any) -> bool:
    """Whether it runs in the types that it was traced in."""
    name = eqn.primitive.name
    if name == "ffi_call" or "callback" in eqn.params:
        return True
    return bool(parts_of(eqn)) and not (name.startswith(RETYPED) or custom_of(eqn))
