"""JAX's x64 mode, for functions that are traced only as a program is lowered.

By then a ``with jax.enable_x64():`` inside ``jit`` has been left. No other setting matters there:
the kernels pin their precision, promote nothing implicitly, and have their own random numbers.
"""

import importlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from .platforms import is_double


def x64_mode(enabled: bool) -> Any:
    """A context with JAX's x64 mode on or off. Before JAX 0.8 it was experimental."""
    home = jax if hasattr(jax, "enable_x64") else importlib.import_module("jax.experimental")
    return home.enable_x64(enabled)


def lowering_of(function: Callable[..., Any], multiple_results: bool = True) -> Callable[..., Any]:
    """``mlir.lower_fun``, with x64 on wherever an operand or a result has 64 bits."""
    rule = mlir.lower_fun(function, multiple_results)

    def lower(context: Any, *operands: Any, **params: Any) -> Any:
        dtypes = (x.dtype for x in (*context.avals_in, *context.avals_out))
        if not any(is_double(x) or x in (np.int64, np.uint64) for x in dtypes):
            return rule(context, *operands, **params)
        with x64_mode(True):
            return rule(context, *operands, **params)

    return lower


def without_x64(function: Callable[[Array], Any], a: Array) -> Any:
    """``function(a)``, at full precision and with no derivatives.

    For a TPU, JAX writes its SVD and its eigensolver in its own operations. With x64 on they hold
    64-bit integers, which that compiler refuses. So for 32-bit input they are lowered with it off.
    """
    return function(a) if is_double(a.dtype) else _without_x64.bind(a, function=function)


def _call(a: Any, *, function: Any) -> Any:
    with jax.default_matmul_precision("highest"):
        return function(a)


def _types(a: Any, *, function: Any) -> Any:
    return jax.make_jaxpr(function)(a).out_avals


def _lower(context: Any, a: Any, *, function: Any) -> Any:
    with x64_mode(False):
        return mlir.lower_fun(_call)(context, a, function=function)


def _vmap(operands: Any, axes: Any, *, function: Any) -> Any:
    results = without_x64(jax.vmap(function, axes[0]), operands[0])
    return results, [0] * len(results)


_without_x64 = Primitive("jaxqlp_without_x64")
_without_x64.multiple_results = True
_without_x64.def_impl(_call)
_without_x64.def_abstract_eval(_types)
mlir.register_lowering(_without_x64, _lower)
batching.primitive_batchers[_without_x64] = _vmap
