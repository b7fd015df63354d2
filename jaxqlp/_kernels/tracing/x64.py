"""JAX's x64 mode, for functions that are traced only as a program is lowered.

By then a ``with jax.enable_x64():`` inside ``jit`` has been left. No other setting matters there:
the kernels pin their precision, promote nothing implicitly, and have their own random numbers.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from ..._jax_compat import dtypes_of, lower_fun, primitive, x64_mode
from .platforms import for_each_platform, is_double


def lowering_of(function: Callable[..., Any], multiple_results: bool = True) -> Callable[..., Any]:
    """``lower_fun``, with x64 on wherever an operand or a result has 64 bits."""
    rule = lower_fun(function, multiple_results)

    def lower(context: Any, *operands: Any, **params: Any) -> Any:
        if not any(is_double(x) or x in (np.int64, np.uint64) for x in dtypes_of(context)):
            return rule(context, *operands, **params)
        with x64_mode(True):
            return rule(context, *operands, **params)

    return lower


def library_call(function: Callable[[Array], Any], a: Array) -> Any:
    """``function(a)``, at full precision and with no derivatives. It is told its true platform.

    For a TPU, JAX writes its SVD and its eigensolver in its own operations. With x64 on they hold
    64-bit integers, which that compiler refuses. So for 32-bit input they are lowered with it off.
    """
    return function(a) if is_double(a.dtype) else _library.bind(a, function=function)


def _call(a: Any, *, function: Any) -> Any:
    with jax.default_matmul_precision("highest"):
        return function(a)


def _types(a: Any, *, function: Any) -> Any:
    return jax.make_jaxpr(function)(a).out_avals


def _lower(context: Any, a: Any, *, function: Any) -> Any:
    with x64_mode(False):
        return lower_fun(_call)(context, a, function=function)


def _vmap(operands: Any, axes: Any, *, function: Any) -> Any:
    results = library_call(jax.vmap(function, axes[0]), operands[0])
    return results, [0] * len(results)


_library = primitive(
    "library_call", run=_call, types=_types, lowering=for_each_platform(_lower), vmap=_vmap
)
