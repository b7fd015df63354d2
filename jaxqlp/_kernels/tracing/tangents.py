"""Gives a tangent that is already in hand a transpose and a derivative of its own.

`derivatives.with_rule` cannot serve inside a rule, because reverse mode could not transpose it.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._jax_compat import as_array, is_transposed, is_zero, primitive, zero_tangent
from .derivatives import jvp_of, moving_only

Map = Callable[[Sequence[Array], Sequence[Array]], Sequence[Array]]  # of coefficients and vectors


class _Maps(NamedTuple):
    transposed: Map
    differentiated: Map | None  # None stands for zero


def in_reverse_only(
    transposed: Map, coefficients: Sequence[Array], xs: Sequence[Array], like: Sequence[Array]
) -> list[Array]:
    """Zeros, whose cotangents give ``xs`` those of ``transposed``, which need not be linear."""
    return _bind([jnp.zeros_like(y) for y in like], xs, coefficients, _Maps(transposed, None))


def differentiated_as(
    full: Map, quick: Map, coefficients: Sequence[Array], xs: Sequence[Array]
) -> list[Array]:
    """``quick(coefficients, xs)``, which is linear in ``xs``, with the derivative of ``full``.

    The two must be equal. ``full`` is not even traced until that derivative is taken.
    """
    types = [jax.typeof(x) for x in xs]

    def transposed(linear: Map) -> Map:
        def apply(coefficients: Sequence[Array], ys: Sequence[Array]) -> Sequence[Array]:
            of_vectors = jax.linear_transpose(lambda *xs: list(linear(coefficients, xs)), *types)
            return of_vectors(list(ys))

        return apply

    def backward(coefficients: Sequence[Array], ys: Sequence[Array]) -> Sequence[Array]:
        return differentiated_as(transposed(full), transposed(quick), coefficients, ys)

    found = quick(lax.stop_gradient(coefficients), xs)
    return _bind(found, xs, coefficients, _Maps(backward, full))


def _bind(ys: Sequence[Any], xs: Sequence[Any], coefficients: Sequence[Any], maps: _Maps) -> Any:
    return _linear.bind(*ys, *xs, *coefficients, maps=maps, counts=(len(ys), len(xs)))


def _split(operands: Sequence[Any], counts: tuple[int, int]) -> tuple[list[Any], ...]:
    each = list(operands)
    return each[: counts[0]], each[counts[0] : sum(counts)], each[sum(counts) :]


def _results(*operands: Any, maps: _Maps, counts: tuple[int, int]) -> Any:
    return operands[: counts[0]]


def _jvp(primals: Any, tangents: Any, *, maps: _Maps, counts: tuple[int, int]) -> Any:
    (ys, xs, coefficients), moving = _split(primals, counts), moving_only(tangents[counts[0] :])
    full, found = maps.differentiated, _bind(ys, xs, coefficients, maps)
    if full is None or all(t is None for t in moving):
        return found, [zero_tangent(jax.typeof(y).to_tangent_aval()) for y in ys]

    def of_all(now: Sequence[Array]) -> list[Array]:
        return list(full(now[len(xs) :], now[: len(xs)]))

    return found, jvp_of(of_all, xs + coefficients, moving)[1]


def _transpose(cotangents: Any, *operands: Any, maps: _Maps, counts: tuple[int, int]) -> Any:
    ys, xs, coefficients = _split(operands, counts)
    if all(map(is_zero, cotangents)):
        return [None] * len(operands)
    found = maps.transposed(coefficients, list(map(as_array, cotangents)))
    wanted = [c if is_transposed(x) else None for x, c in zip(xs, found, strict=True)]
    return [None] * len(ys) + wanted + [None] * len(coefficients)


def _vmap(operands: Any, axes: Any, *, maps: _Maps, counts: tuple[int, int]) -> Any:
    size = next(x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)
    spread = jax.vmap(lambda *operands: operands[: sum(counts)], tuple(axes), axis_size=size)
    (ys, xs, _), own = _split(spread(*operands), counts), list(axes[sum(counts) :])

    def mapped(function: Any) -> Any:
        return function and (lambda cs, xs: jax.vmap(function, (own, 0))(list(cs), list(xs)))

    return _bind(ys, xs, operands[sum(counts) :], _Maps(*map(mapped, maps))), [0] * len(ys)


# Its operands are the results, the vectors that they are linear in, and the coefficients.
_linear = primitive(
    "linear",
    run=_results,
    types=_results,
    lowering=lambda _, *operands, **params: _results(*operands, **params),
    vmap=_vmap,
    jvp=_jvp,
    transpose=_transpose,
)
