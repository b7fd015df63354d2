"""Lowers a function of a 32-bit matrix with JAX's x64 mode off.

For a TPU, JAX writes its SVD and its eigensolver in its own operations, and traces them only as the
program is lowered. With x64 on they then hold 64-bit integers, which that compiler refuses. Only a
primitive's own lowering can change the mode at that time.
"""

import importlib
from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from .platforms import is_double


def x64_mode(enabled: bool) -> Any:
    """A context with JAX's x64 mode on or off. Before JAX 0.8 it was experimental."""
    home = jax if hasattr(jax, "enable_x64") else importlib.import_module("jax.experimental")
    return home.enable_x64(enabled)


def without_x64(function: Callable[[Array], Any], a: Array) -> Any:
    """``function(a)``, at full precision and with no derivatives."""
    if is_double(a.dtype) or not jax.config.values["jax_enable_x64"]:
        return function(a)
    return _without_x64.bind(a, function=function)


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
