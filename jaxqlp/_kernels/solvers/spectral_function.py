"""A function of a matrix, ``V f(w) Vᴴ``, and its derivatives, which need no gaps between values.

In the basis V, and with the divided differences of f, they are those of Daleckii and Krein:

    Df[E]ᵢⱼ = f[wᵢ, wⱼ] Eᵢⱼ
    D²f[E, H]ᵢⱼ = Σₖ f[wᵢ, wₖ, wⱼ] (Eᵢₖ Hₖⱼ + Hᵢₖ Eₖⱼ)

``U f(S) Vᴴ`` is a corner of the same for the Hermitian ``[0 A; Aᴴ 0]``, if f is taken as odd. Its
eigenvalues are S and −S, and zero for all that lies outside the span of U.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..arithmetic.products import adjoint, dot, hermitian_part, short_dot
from ..arithmetic.scaling import over_real, times_real
from ..tracing.derivatives import jvp_of, unchanged, with_rule
from ..tracing.sharding import coordinates
from ..tracing.tangents import differentiated_as
from .differences import Function, Points, differences, second_differences

# Takes the arrays that f closes over, and gives it with values in the result's dtype.
Closure = Callable[[Sequence[Array]], Function]


def function_of(
    f: Closure, arrays: Sequence[Array], a: Array, u: Array, w: Array, v: Array, hermitian: bool
) -> Array:
    """``u f(w) vᴴ`` for ``a = u w vᴴ``, with derivatives in ``a`` and the ``arrays``."""
    if len(u) < len(v):
        return function_of(f, arrays, a.T, jnp.conj(v), w, jnp.conj(u), hermitian).T
    values = f(arrays)(w)
    u, v = u.astype(values.dtype), v.astype(values.dtype)
    value = _Expansion(f(arrays), u, w, v, hermitian).value()
    return with_rule(functools.partial(_rule, f, hermitian), [value], (a, u, w, v, *arrays))[0]


class _Direction(NamedTuple):
    """A change of the matrix, in the eigenvectors of the Hermitian one."""

    within: Array
    outside: Array | None  # the rows of eigenvalue zero, times √2


class _Expansion(NamedTuple):
    """The terms of Taylor's series, at a matrix that is not wide."""

    f: Function
    u: Array
    w: Array
    v: Array
    hermitian: bool

    def value(self) -> Array:
        return short_dot(self.u * self.f(self.w)[None, :], adjoint(self.v))

    def first(self, change: Array, again: bool = False) -> Array:
        e, points, k = self._direction(change), self._points(), len(self.w)
        slopes = differences(self._odd, points, Points(self.w, points.values[:k]), again).first
        outside = None if e.outside is None else slopes[-1:] * e.outside[:, :k]
        return self._matrix(slopes[: len(e.within)] * e.within[:, :k], outside)

    def second(self, change: Array, other: Array) -> Array:
        e, h, points = self._direction(change), self._direction(other), self._points()
        found = differences(self._odd, points, points, again=True)
        sums = _Sums.of(points.x, found.first, second_differences(self._odd, points, found))
        within, zero, k = slice(len(e.within)), slice(-1, None), len(self.w)

        def half(e: _Direction, h: _Direction) -> list[Any]:
            inside = sums(within, within, k, e.within, h.within[:, :k])
            if e.outside is None or h.outside is None:
                return [inside, None]
            inside += sums(within, zero, k, adjoint(e.outside), h.outside[:, :k]) / 2
            return [inside, sums(zero, within, k, e.outside, h.within[:, :k])]

        halves = zip(half(e, h), half(h, e), strict=True)
        return self._matrix(*(x if x is None else x + y for x, y in halves))  # type: ignore[arg-type]

    def _odd(self, x: Array) -> Array:
        """f, and for singular values its odd extension."""
        sign = jnp.where(x < 0, -1, jnp.ones_like(x))
        return self.f(x) if self.hermitian else times_real(self.f(sign * x), sign)

    def _points(self) -> Points:
        w, values, zeros = self.w, self.f(self.w), (0, int(len(self.u) > len(self.w)))
        if self.hermitian:
            return Points(w, values)
        return Points(*(jnp.pad(jnp.concatenate([x, -x]), zeros) for x in (w, values)))

    def _direction(self, change: Array) -> _Direction:
        d = coordinates(self.u, moved := dot(change.astype(self.u.dtype), self.v))
        even = hermitian_part(d)
        if self.hermitian:
            return _Direction(even, None)
        outside = moved - dot(self.u, d)
        outside = jnp.hstack([outside, -outside]) if len(self.u) > len(d) else None  # type: ignore[assignment]
        return _Direction(jnp.block([[even, even - d], [d - even, -even]]), outside)

    def _matrix(self, within: Array, outside: Array | None) -> Array:
        """From the columns of the values ``w``. Those of ``−w`` are their mirror image."""
        k = len(self.w)
        left = dot(self.u, within if self.hermitian else within[:k] + within[k:])
        return dot(left if outside is None else left + outside, adjoint(self.v))


class _Sums(NamedTuple):
    """``Σₖ f[xᵢ, xₖ, xⱼ] Eᵢₖ Hₖⱼ`` by products, with no array of three axes.

    That difference is ``(f[xᵢ, xₖ] − f[xₖ, xⱼ]) / (xᵢ − xⱼ)``. Where this would cancel, it is the
    mean of ``f[xᵢ, xᵢ, xₖ]`` and ``f[xⱼ, xⱼ, xₖ]``, but for the square of the gap.
    """

    gaps: Array
    close: Array
    first: Array
    second: Array

    @classmethod
    def of(cls, x: Array, first: Array, second: Array) -> "_Sums":
        gaps, eps = x[:, None] - x[None, :], jnp.finfo(x.dtype).eps
        slope, curvature = (jnp.max(abs(y), 1) for y in (first, second))
        slope, curvature = (y[:, None] + y[None, :] for y in (slope, curvature))
        return cls(gaps, (abs(gaps) * curvature < eps**0.4 * slope) | (gaps == 0), first, second)

    def __call__(self, rows: slice, middle: slice, k: int, e: Array, h: Array) -> Array:
        """For the first ``k`` columns. A slice of one point serves all the rows that it has."""
        close = self.close[rows, :k]
        second = jnp.where(jnp.any(close, 1, keepdims=True), self.second[rows, middle], 0)
        near = dot(second * e, h) + dot(e, self.second[:k, middle].T * h)
        far = dot(self.first[rows, middle] * e, h) - dot(e, self.first[middle, :k] * h)
        return jnp.where(close, near / 2, over_real(far, jnp.where(close, 1, self.gaps[rows, :k])))


def _rule(f: Closure, hermitian: bool, _: Any, inputs: Any, tangents: Any) -> list[Array]:
    (a, u, w, v, *arrays), tangents = inputs, [tangents[0], *tangents[4:]]
    is_moving = [t is not None for t in tangents]

    def tangent(
        nearby: bool, coefficients: Sequence[Array], moving: Sequence[Array]
    ) -> list[Array]:
        """At the matrix; or ``nearby``, to first order in a ``step`` from it."""
        (step, u, w, v, *arrays), given = coefficients, iter(moving)
        da, *others = (next(given) if flag else None for flag in is_moving)

        def value(arrays: Sequence[Array]) -> Array:
            at = _Expansion(f(arrays), u, w, v, hermitian)
            return at.value() + at.first(step, again=True) if nearby else at.value()

        terms = [jvp_of(value, arrays, others)[1]] if any(is_moving[1:]) else []
        if da is not None:
            at = _Expansion(f(arrays), u, w, v, hermitian)
            terms += [at.first(da, again=nearby), *([at.second(da, step)] if nearby else [])]
        return [functools.reduce(jnp.add, terms)]

    # The step is zero, and has the derivative and the sharding of the matrix.
    (step,) = with_rule(lambda _, __, da: da, [0 * a], [a], unchanged, _refuse_third)
    full, quick = (functools.partial(tangent, nearby) for nearby in (True, False))
    moving = [t for t in tangents if t is not None]
    return differentiated_as(full, quick, (step, u, w, v, *arrays), moving)


def _refuse_third(*_: Any) -> Any:
    raise NotImplementedError(
        "matrix_function has first and second derivatives, but no third. Where the values are "
        "apart, build the function from jaxqlp.svd or jaxqlp.eigh, which have any number."
    )
