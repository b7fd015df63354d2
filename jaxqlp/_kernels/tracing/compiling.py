"""The checks that come just before a factorization is compiled, and never on a warm call.

Only a primitive's lowering runs at that time under every transformation, and knows the platform.
"""

from typing import Any

from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from ..._mappings import make_room
from .platforms import check_lowering


def checked_when_compiled(*arrays: Array) -> list[Array]:
    """The same arrays, without their derivatives."""
    return _checked.bind(*lax.stop_gradient(arrays))


def _lower(context: Any, *operands: Any) -> Any:
    check_lowering(context.module_context.platforms, (x.dtype for x in context.avals_out))
    make_room()
    return operands


_checked = Primitive("jaxqlp_checked_when_compiled")
_checked.multiple_results = True
_checked.def_impl(lambda *operands: operands)
_checked.def_abstract_eval(lambda *types: types)
mlir.register_lowering(_checked, _lower)
batching.primitive_batchers[_checked] = lambda operands, axes: (_checked.bind(*operands), axes)
ad.primitive_jvps[_checked] = lambda operands, zeros: (_checked.bind(*operands), zeros)
