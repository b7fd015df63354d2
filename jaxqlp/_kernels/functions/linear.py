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
from jax.tree_util import Partial

from ..._jax_compat import Literal, axes_of, is_traced
from ..arithmetic.random import noise
from ..arithmetic.scaling import largest_entry, times_real
from .layouts import Layout
from .programs import Program, Types, all_eqns, on_device, parted

ROOM = 2**28  # bytes: for what is computed ahead, and again for the columns taken at once
LARGE = 2**24  # bytes that one column makes; from here it keeps a device busy by itself
ONE_AT_A_TIME = {"pure_callback", "io_callback", "ffi_call"}  # may have no rule for vmap
NOT_LINEAR = (
    "f is not linear: {}. For a Hessian pass lambda v: jax.jvp(jax.grad(loss), (params,), (v,))[1],"
    " and for a Jacobian the same with your function in place of jax.grad(loss)."
)


class Linear(NamedTuple):
    """Called as ``linear(arrays, soundness, ahead, x)``. The two in between may be None."""

    program: Program
    inputs: Layout
    outputs: Layout
    dtype: np.dtype

    def __call__(self, arrays: list[Array], soundness: Any, ahead: Any, x: Array) -> Array:
        kept, at_once = _stages(self.program, len(arrays))[1:]
        ahead = self.ahead(arrays) if ahead is None else ahead
        if jnp.iscomplexobj(x) and self.dtype.kind != "c":  # in a complex `Sketch`
            return lax.complex(*(self(arrays, soundness, ahead, y) for y in (x.real, x.imag)))

        def one(column: Array) -> Array:
            known = dict(zip(kept, ahead, strict=True))
            leaves = self.program(arrays, *self.inputs.split(column), least=self.dtype, known=known)
            return jnp.concatenate([jnp.ravel(leaf).astype(self.dtype) for leaf in leaves])

        with jax.default_matmul_precision("highest"):
            y = _by_groups(one, x.T.astype(self.dtype), at_once).T
        return y if soundness is None else times_real(y, soundness)

    def ahead(self, arrays: list[Array]) -> list[Array]:
        """What all products share."""
        fixed, kept, _ = _stages(self.program, len(arrays))
        given = dict(zip(self.program.inputs, arrays, strict=False))
        with jax.default_matmul_precision("highest"):
            return Types(self.dtype).run(fixed, given, kept)


def product_of(f: Callable[[Any], Any], like: Any) -> Partial:
    """A `Linear` with its arrays."""
    inputs = Layout.of(like, "like")
    try:
        with jax.default_matmul_precision("highest"):
            program, arrays, result = parted(f, inputs.example(), axes=axes_of(like))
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
    linear = Linear(program, inputs, outputs, _common(inputs.dtypes + outputs.dtypes))
    if is_traced(soundness := _soundness(linear, lax.stop_gradient(arrays))):
        return Partial(linear, arrays, soundness, None)
    if jax.device_get(soundness) != 1:
        factor = _factor(linear.dtype)
        raise ValueError(NOT_LINEAR.format(f"f({factor} * v) is not {factor} * f(v)"))
    return Partial(linear, arrays, None, None)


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
def _soundness(linear: Linear, arrays: list[Array]) -> Array:
    """A factor for the products: 1, or NaN if the function is not linear."""
    factor = _factor(linear.dtype)
    x = noise(jnp.uint32(0), jnp.zeros((linear.inputs.size, 1), linear.dtype))
    y = linear(arrays, None, None, jnp.hstack([x, factor * x]))
    off, size = largest_entry(y[:, 1] - factor * y[:, 0]), largest_entry(y)
    return jnp.where(off > float(jnp.finfo(y.dtype).eps) ** 0.5 * size, np.nan, jnp.ones_like(off))


def _stages(program: Program, arrays: int) -> tuple[list[Any], list[Any], int]:
    """The operations that are done ahead, their results, and how many columns go at once."""
    moving = reached_from(program.inputs[arrays:], program.eqns)
    # What depends on no array is left to XLA, which can often fold it away.
    still = {id(e) for e in program.eqns} - set(map(id, moving))
    ahead = [e for e in reached_from(program.inputs[:arrays], program.eqns) if id(e) in still]
    kept, used = [x for e in ahead for x in e.outvars], _operands(moving)
    if (shared := _bytes(used.intersection(kept))) > ROOM:  # XLA may never store them
        kept, shared = [], 0
    # Columns gain from going together only where they share most of what they read.
    own = _bytes(x for e in moving for x in e.outvars)
    alone = own > max(shared + _bytes(program.inputs), LARGE)
    alone |= any(e.primitive.name in ONE_AT_A_TIME for e in all_eqns(moving))
    fixed = [e for e in program.eqns if id(e) in still and kept]
    return fixed, kept, 1 if alone else max(ROOM // max(own, 1), 1)


def _operands(eqns: Sequence[Any]) -> set[Any]:
    return {x for eqn in eqns for x in eqn.invars if not isinstance(x, Literal)}


def _bytes(variables: Any) -> int:
    return sum(math.prod(x.aval.shape) * x.aval.dtype.itemsize for x in variables)


def reached_from(sources: Sequence[Any], eqns: Sequence[Any]) -> list[Any]:
    """The operations that depend on them. One with a side effect counts as such."""
    live, reached = set(sources), []
    for eqn in eqns:
        if eqn.effects or live & _operands([eqn]):
            live.update(eqn.outvars)
            reached.append(eqn)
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
