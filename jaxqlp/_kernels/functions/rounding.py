"""How coarsely an operator rounds its products, where that could not be mended."""

from typing import Any

import jax
import jax.numpy as jnp

from .closures import AnyWidth
from .linear import Linear, reached_from
from .programs import all_eqns, is_opaque, is_unpinned

BFLOAT16 = 2.0**-7  # its eps, which an accelerator's products have by default


def coarsest_rounding(product: Any, dtype: Any, on_cpu: bool) -> float:
    """The eps of the narrowest float below ``dtype`` that the vector passes through, or zero."""
    function = getattr(product, "func", None)
    if not isinstance(function, Linear | AnyWidth):
        return 0.0
    program, widened = function.program, isinstance(function, Linear)
    first = len(product.args[0]) if widened else -1
    moving = list(all_eqns(reached_from(program.inputs[first:], program.eqns)))
    opaque = list(all_eqns(list(filter(is_opaque, moving))))
    types = {x.aval.dtype for e in opaque for x in e.outvars}
    types |= {x.aval.dtype for e in opaque if "jaxpr" not in e.params for x in e.invars}
    types |= {e.params["new_dtype"] for e in moving if not widened and "new_dtype" in e.params}
    found = [float(jnp.finfo(x).eps) for x in types if jnp.issubdtype(x, jnp.inexact)]
    with jax.default_matmul_precision("highest"):
        found += [BFLOAT16] * (not on_cpu and any(map(is_unpinned, opaque)))
    return max((eps for eps in found if eps > jnp.finfo(dtype).eps), default=0.0)
