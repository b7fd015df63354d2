"""Products that are computed in one way and transposed in another.

``jax.custom_vjp`` would forbid forward mode, and a ``custom_jvp`` cannot be applied to a tangent
that is then transposed, as happens in a derivative rule and in a user's ``linear_transpose``.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array

from ..._jax_compat import is_transposed, is_zero, primitive
from ..tracing.x64 import lowering_of


class Ways(NamedTuple):
    """Equal functions of two arrays and then the ``settings``, linear in each array."""

    plain: Callable[..., Array]  # the quickest to trace, for the result's type
    computed: Callable[..., Array]
    in_a_stack: Callable[..., Array]  # takes the place of `computed` under `vmap`
    transposed: Callable[..., Array]
    settings: tuple[Any, ...]
    mapped: tuple[tuple[int | None, ...], ...] = ()  # the in_axes of each `vmap`, innermost first

    def of_two(self, way: Callable[..., Array]) -> Callable[[Array, Array], Array]:
        def product(a: Array, b: Array) -> Array:
            return way(a, b, *self.settings)

        for axes in self.mapped:
            product = jax.vmap(product, axes)
        return product


def bilinear(a: Array, b: Array, ways: Ways) -> Array:
    return _product.bind(a, b, ways=ways)


def _computed(a: Array, b: Array, *, ways: Ways) -> Array:
    return ways.of_two(ways.in_a_stack if ways.mapped else ways.computed)(a, b)


def _type(a: Any, b: Any, *, ways: Ways) -> Any:
    return jax.make_jaxpr(ways.of_two(ways.plain))(a, b).out_avals[0]


def _jvp(primals: Any, tangents: Any, *, ways: Ways) -> tuple[Array, Array]:
    (a, b), (da, db) = primals, tangents
    product = bilinear(a, b, ways)
    terms = [bilinear(x, y, ways) for x, y in ((da, b), (a, db)) if not (is_zero(x) or is_zero(y))]
    return product, sum(terms[1:], terms[0])


def _transpose(cotangent: Any, a: Any, b: Any, *, ways: Ways) -> tuple[Any, Any]:
    product = ways.of_two(ways.transposed)
    if is_zero(cotangent):
        return None, None
    if is_transposed(a):
        return jax.linear_transpose(lambda a: product(a, b), a.aval)(cotangent)[0], None
    return None, jax.linear_transpose(lambda b: product(a, b), b.aval)(cotangent)[0]


def _vmap(operands: Any, axes: Any, *, ways: Ways) -> tuple[Array, int]:
    return _product.bind(*operands, ways=ways._replace(mapped=(*ways.mapped, tuple(axes)))), 0


_product = primitive(
    "bilinear",
    run=_computed,
    types=_type,
    lowering=lowering_of(_computed, multiple_results=False),
    vmap=_vmap,
    jvp=_jvp,
    transpose=_transpose,
    multiple_results=False,
)
