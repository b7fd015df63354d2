"""A linear function of pytrees, as a product with columns.

What does not depend on the vector, such as a network's forward pass, is computed once, ahead of
all products. Every float is computed in the widest dtype of the leaves, and in float32 at least:
with rounding to bfloat16 inside, the function would be linear to two digits only.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Literal
from jax.tree_util import Partial

from ..basic.random import noise
from ..basic.scaling import largest_entry, times_real
from .layouts import Layout
from .programs import Program, on_device, parted
from .replay import Replay, all_eqns

ROOM = 2**28  # bytes: for what is computed ahead, and again for the columns taken at once
LARGE = 2**24  # bytes that one column makes; from here it keeps a device busy by itself
ONE_AT_A_TIME = {"pure_callback", "io_callback", "ffi_call"}  # may have no rule for vmap
CURVED = {"abs", "cos", "erf", "exp", "log", "log1p", "logistic", "sin", "sqrt", "square", "tanh"}
NOT_LINEAR = (
    "f is not linear: {}. For a Hessian pass lambda v: jax.jvp(jax.grad(loss), (params,), (v,))[1],"
    " and for a Jacobian the same with your function in place of jax.grad(loss)."
)


class Linear(NamedTuple):
    """Called as ``linear(arrays, ahead, x)``."""

    program: Program
    array_types: tuple[Any, ...]
    inputs: Layout
    outputs: Layout
    dtype: np.dtype

    def __call__(self, arrays: list[Array], ahead: tuple[list[Array], Array], x: Array) -> Array:
        stages, (kept, soundness) = _stages(self), ahead
        if jnp.iscomplexobj(x) and self.dtype.kind != "c":  # in a complex `Sketch`
            return lax.complex(self(arrays, ahead, x.real), self(arrays, ahead, x.imag))

        def one(column: Array) -> Array:
            given = zip([*stages.inputs, *stages.kept], [*arrays, column, *kept], strict=True)
            return Replay({}).run(stages.varying, stages.constants | dict(given), stages.result)[0]

        y = _by_groups(one, x.T.astype(self.dtype), stages.at_once).T
        return times_real(y, soundness)


def product_of(f: Callable[[Any], Any], like: Any) -> Partial:
    """A `Linear` with its arrays."""
    inputs = Layout.of(like, "like")
    try:
        with jax.default_matmul_precision("highest"):
            program, arrays, result = parted(f, inputs.example())
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            "JAX cannot trace f. Write it in JAX operations, with no `if` on the vector's values."
        ) from error
    except (TypeError, ValueError, LookupError, AttributeError) as error:
        raise ValueError(
            f"f failed on a pytree like `like`, which is {inputs}. Give `like` the structure, "
            f"shapes and dtypes of f's argument. The failure was: {error!r}"
        ) from error
    outputs, arrays = Layout.of(result, "f(like)"), on_device(arrays)
    types = tuple(map(jax.typeof, arrays))
    linear = Linear(program, types, inputs, outputs, _common(inputs.dtypes + outputs.dtypes))
    kept, soundness = _ahead(linear, arrays)
    if isinstance(soundness, jax.core.Tracer):
        if curved := CURVED & {eqn.primitive.name for eqn in _stages(linear).of_the_vector}:
            raise ValueError(NOT_LINEAR.format(f"it takes the {min(curved)} of its argument"))
    elif jax.device_get(soundness) != 1:
        factor = _factor(linear.dtype)
        raise ValueError(NOT_LINEAR.format(f"f({factor} * v) is not {factor} * f(v)"))
    return Partial(linear, arrays, (kept, soundness))


def _common(dtypes: Sequence[np.dtype]) -> np.dtype:
    if len({dtype.kind == "c" for dtype in dtypes}) > 1:
        raise TypeError(
            "like and f(like) mix real and complex leaves, which no one matrix maps. Make them all "
            "complex, or split the complex ones into their real and imaginary parts."
        )
    return max([np.dtype("f4"), *dtypes], key=lambda dtype: dtype.itemsize)


def _factor(dtype: np.dtype) -> complex:
    """It passes through a linear function with no rounding at all, and through few others."""
    return 2j if dtype.kind == "c" else -2


@functools.partial(jax.jit, static_argnums=0)
def _ahead(linear: Linear, arrays: list[Array]) -> tuple[list[Array], Array]:
    """What the products share, and a factor for them: 1, or NaN if the function is not linear."""
    stages, real, factor = _stages(linear), jnp.finfo(linear.dtype), _factor(linear.dtype)
    given = stages.constants | dict(zip(stages.inputs[:-1], arrays, strict=True))
    kept = Replay({}).run(stages.fixed, given, stages.kept)
    x = noise(jnp.uint32(0), jnp.zeros((linear.inputs.size, 1), linear.dtype))
    y = linear(
        *lax.stop_gradient((arrays, (kept, jnp.ones((), real.dtype)))), jnp.hstack([x, factor * x])
    )
    off, size = largest_entry(y[:, 1] - factor * y[:, 0]), largest_entry(y)
    return kept, jnp.where(off > float(real.eps) ** 0.5 * size, np.nan, jnp.ones_like(off))


class _Stages(NamedTuple):
    """Of the function from the arrays and one vector to one vector."""

    constants: dict[Any, Any]
    inputs: list[Any]
    fixed: list[Any]  # operations that are done ahead
    kept: list[Any]  # those of their results that the others need
    varying: list[Any]
    of_the_vector: list[Any]  # those of the others that depend on it
    result: list[Any]
    at_once: int  # columns


@functools.lru_cache(maxsize=32)
def _stages(linear: Linear) -> _Stages:
    def flat(arrays: list[Array], x: Array) -> Array:
        leaves = linear.program(arrays, *linear.inputs.split(x), least=linear.dtype)
        return jnp.concatenate([jnp.ravel(leaf).astype(linear.dtype) for leaf in leaves])

    vector = jax.ShapeDtypeStruct((linear.inputs.size,), linear.dtype)
    traced = jax.make_jaxpr(flat)(list(linear.array_types), vector)
    inputs, result = list(traced.jaxpr.invars), list(traced.jaxpr.outvars)
    eqns = _needed_for(result, traced.jaxpr.eqns)
    moving, of_arrays = _reached_from(inputs[-1:], eqns), _reached_from(inputs[:-1], eqns)
    # What depends on no array is left to XLA, which can often fold it away.
    varying = _needed_for(result, [e for e in eqns if id(e) in moving or id(e) not in of_arrays])
    made = {x for eqn in eqns if id(eqn) in of_arrays - moving for x in eqn.outvars}
    used = _variables([*(x for eqn in varying for x in eqn.invars), *result])
    kept = [x for x in dict.fromkeys(used) if x in made]
    if _bytes(kept) > ROOM:  # XLA may never store them, as with a kernel matrix
        varying, kept = eqns, []
    of_the_vector = [eqn for eqn in eqns if id(eqn) in moving]
    own = _bytes([x for eqn in of_the_vector for x in eqn.outvars])
    # Columns gain from going together only where they share most of what they read.
    alone = own > max(_bytes([*inputs, *kept]), LARGE)
    alone |= any(eqn.primitive.name in ONE_AT_A_TIME for eqn in all_eqns(of_the_vector))
    at_once = 1 if alone else max(ROOM // max(own, 1), 1)
    constants = dict(zip(traced.jaxpr.constvars, traced.consts, strict=True))
    fixed = _needed_for(kept, [eqn for eqn in eqns if id(eqn) not in moving])
    return _Stages(constants, inputs, fixed, kept, varying, of_the_vector, result, at_once)


def _variables(atoms: Sequence[Any]) -> list[Any]:
    return [x for x in atoms if not isinstance(x, Literal)]


def _bytes(variables: Sequence[Any]) -> int:
    return sum(math.prod(x.aval.shape) * x.aval.dtype.itemsize for x in variables)


def _needed_for(results: Sequence[Any], eqns: Sequence[Any]) -> list[Any]:
    live, needed = set(_variables(results)), []
    for eqn in reversed(eqns):
        if eqn.effects or live.intersection(eqn.outvars):
            live.update(_variables(eqn.invars))
            needed.append(eqn)
    return needed[::-1]


def _reached_from(sources: Sequence[Any], eqns: Sequence[Any]) -> set[int]:
    """The ids of the operations that depend on them. One with a side effect counts as such."""
    live, reached = set(sources), set()
    for eqn in eqns:
        if eqn.effects or live.intersection(_variables(eqn.invars)):
            live.update(eqn.outvars)
            reached.add(id(eqn))
    return reached


def _by_groups(f: Callable[[Array], Array], rows: Array, most: int) -> Array:
    """``vmap(f)(rows)``, for at ``most`` so many at once."""
    if most == 1:
        return lax.map(f, rows)
    if (groups := -(-len(rows) // most)) == 1:
        return jax.vmap(f)(rows)
    padded = jnp.pad(rows, ((0, -len(rows) % groups), (0, 0)))
    results = lax.map(jax.vmap(f), padded.reshape(groups, -1, rows.shape[1]))
    return results.reshape(len(padded), -1)[: len(rows)]
