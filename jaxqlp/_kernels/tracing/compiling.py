"""The checks that come just before a factorization is compiled, and never on a warm call.

Only a primitive's lowering runs at that time under every transformation, and knows the platform.
"""

from typing import Any

from jax import Array, lax

from ..._jax_compat import dtypes_of, platforms_of, primitive
from ..._mappings import make_room
from .platforms import check_lowering


def checked_when_compiled(*arrays: Array) -> list[Array]:
    """The same arrays, without their derivatives."""
    return _checked.bind(*lax.stop_gradient(arrays))


def _lower(context: Any, *operands: Any) -> Any:
    check_lowering(platforms_of(context), dtypes_of(context))
    make_room()
    return operands


_checked: Any = primitive(
    "checked_when_compiled",
    run=lambda *operands: operands,
    types=lambda *types: types,
    lowering=_lower,
    vmap=lambda operands, axes: (_checked.bind(*operands), axes),
    jvp=lambda operands, zeros: (_checked.bind(*operands), zeros),
)
