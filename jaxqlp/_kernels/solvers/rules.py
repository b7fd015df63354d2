"""The derivatives of a truncated SVD or eigendecomposition, found at the solution.

The vectors turn among themselves as those of a small matrix do. Their parts outside their own span
solve a linear system that is positive definite unless the cut splits a tie, and conjugate
gradients solve it with products alone.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._jax_compat import evaluated, without_constants
from ..arithmetic.products import HIGHEST, abs2, adjoint, dot, inner
from ..arithmetic.scaling import largest_entry, reciprocal_above, scale_for, times_real
from ..matrices.operators import Matrix, adjoint_product, right_product
from ..tracing.control import any_lane
from ..tracing.derivatives import Adjust, tangent_of, unchanged, with_rule
from . import ties
from .convergence import relative_error

Linear = Callable[[Array], Array]
OnParts = Callable[[Sequence[Array]], list[Array]]


def as_svd_of(
    a: Matrix, u: Array, s: Array, v: Array, max_steps: int, values_only: bool = False
) -> list[Array]:
    """``u, s, v``, differentiated as the leading singular triplets of ``a``.

    The last result is how far a parting has moved the values, relatively and beyond rounding. If
    the vectors are not used, say ``values_only``: then a first derivative needs no parting.
    """
    both = jax.make_jaxpr(lambda v, u: (right_product(a, v, HIGHEST), adjoint_product(a, u)))
    traced, norm = both(v, u), lax.stop_gradient(s[0])
    # A smooth function of the values is flat at zero, so null vectors may as well turn for it.
    level = 0 * norm if values_only and len(s) == min(a.shape) else ties.rounding_level(norm)
    rule = functools.partial(_svd_rule, without_constants(traced), max_steps)
    inputs, partings = (norm, level, *traced.consts), _partings(0, values_only)
    s, moved, u, v = with_rule(rule, (s, jnp.zeros_like(norm), u, v), inputs, *partings)
    return [u, s, v, lax.stop_gradient(moved)]


def as_eigh_of(
    a: Matrix, w: Array, v: Array, norm: Array, direction: int, max_steps: int, values_only: bool
) -> list[Array]:
    """``w, v``, differentiated as the eigenpairs of the Hermitian ``a`` in that ``direction``.

    The rest is as in `as_svd_of`.
    """
    traced = jax.make_jaxpr(lambda v: right_product(a, v, HIGHEST))(v)
    level = ties.rounding_level(norm := lax.stop_gradient(norm))
    level = jnp.where(norm == 0, 0, level) if values_only else level
    rule = functools.partial(_eigh_rule, without_constants(traced), direction, max_steps)
    inputs, partings = (norm, level, *traced.consts), _partings(direction, values_only)
    w, moved, v = with_rule(rule, (w, jnp.zeros_like(norm), v), inputs, *partings)
    return [w, v, lax.stop_gradient(moved)]


def _partings(direction: int, values_only: bool) -> tuple[Adjust, Adjust]:
    """For a first derivative, and for a second."""

    def part(order: int, values: Sequence[Array], inputs: Sequence[Array]) -> list[Array]:
        (w, moved, *vectors), norm = values, inputs[0]
        new = ties.parted(ties.lifted(w, norm, direction), norm, order, direction)
        more = relative_error(abs(new - w), w, norm, len(w), jnp.ones_like(norm))
        return [new, moved + jnp.where(norm > 0, more, 0), *vectors]

    return unchanged if values_only else functools.partial(part, 1), functools.partial(part, 2)


def _svd_rule(jaxpr: Any, max_steps: int, values: Any, inputs: Any, tangents: Any) -> list[Array]:
    (s, moved, u, v), (_, level, *inputs) = values, inputs
    dav, dahu = tangent_of(jaxpr, inputs, tangents[2:], v, u)
    d, inverse = inner(u, dav), reciprocal_above(s, level)[None, :]

    def forward(x: Array) -> Array:
        y = evaluated(jaxpr, inputs, _outside(v, x), u)[0]
        return times_real(_outside(u, y), inverse)

    def backward(y: Array) -> Array:
        x = evaluated(jaxpr, inputs, v, _outside(u, y))[1]
        return times_real(_outside(v, x), inverse)

    def eliminate(b: Sequence[Array]) -> list[Array]:
        x = _conjugate_gradients(lambda x: backward(forward(x)), b[1] + backward(b[0]), max_steps)
        return [b[0] + forward(x), x]

    outside = _outside(u, dav), _outside(v, dahu)
    du, dv = (times_real(x, inverse) for x in outside)
    if len(s) < min(len(u), len(v)):  # Otherwise one of the two is zero, and the other is right.
        du, dv = _hermitian_solve(
            lambda x: [x[0] - forward(x[1]), x[1] - backward(x[0])], eliminate, [du, dv]
        )
    together = times_real((d + adjoint(d)) / 2, ties.reciprocal_gaps(s, level))
    opposed = times_real((d - adjoint(d)) / 2, ties.reciprocal_gaps(s, level, 1))
    more_u, more_v = ties.turning_of_singular_vectors(u, s, v, level, d, outside)
    du, dv = du + dot(u, together + opposed) + more_u, dv + dot(v, together - opposed) + more_v
    return [jnp.diagonal(d).real, jnp.zeros_like(moved), du, dv]


def _eigh_rule(
    jaxpr: Any, direction: int, max_steps: int, values: Any, inputs: Any, tangents: Any
) -> list[Array]:
    (w, moved, v), (norm, level, *inputs) = values, inputs
    (dav,) = tangent_of(jaxpr, inputs, tangents[2:], v)
    # Outside v, unit · (w − a) is positive definite and of size 1.
    reach = jnp.full_like(w, direction) * norm if direction else w
    d, unit = inner(v, dav), reciprocal_above(reach, ties.rounding_level(norm))[None, :]

    def shrink(x: Array) -> Array:
        y = evaluated(jaxpr, inputs, x := _outside(v, x))[0]
        y = y + times_real(x, (reach - w)[None, :]) if direction else y
        return times_real(_outside(v, y), unit)

    dv = times_real(_outside(v, dav), unit)
    if len(w) < len(v):
        (dv,) = _hermitian_solve(
            lambda x: [x[0] - shrink(x[0])],
            lambda b: [_conjugate_gradients(shrink, b[0], max_steps)],
            [dv],
        )
    dv += dot(v, times_real((d + adjoint(d)) / 2, ties.reciprocal_gaps(w, level)))
    dv += ties.turning_of_eigenvectors(w, v, level, d)
    return [jnp.diagonal(d).real, jnp.zeros_like(moved), dv]


def _outside(basis: Array, x: Array) -> Array:
    if basis.shape[0] == basis.shape[1]:
        return jnp.zeros_like(x)
    return x - dot(basis, inner(basis, x))


def _hermitian_solve(multiply: OnParts, solve: OnParts, b: list[Array]) -> list[Array]:
    """On real and imaginary parts the system is symmetric, so JAX transposes none of its loops."""
    if not jnp.iscomplexobj(b[0]):
        return lax.custom_linear_solve(multiply, b, lambda _, b: solve(b), symmetric=True)

    def split(xs: Sequence[Array]) -> list[Array]:
        return [part for x in xs for part in (x.real, x.imag)]

    def joined(parts: Sequence[Array]) -> list[Array]:
        return list(map(lax.complex, parts[::2], parts[1::2]))

    real = lambda x: split(multiply(joined(x))), lambda b: split(solve(joined(b)))
    return joined(_hermitian_solve(*real, split(b)))


def _conjugate_gradients(shrink: Linear, b: Array, max_steps: int) -> Array:
    """Solve ``x − shrink(x) = b`` in each column. One that meets a tie stops where it is."""
    eps, scale = jnp.finfo(b.dtype).eps, scale_for(largest_entry(b, axis=0))[None, :]
    b = times_real(b, scale)

    def squares(x: Array) -> Array:
        return jnp.sum(abs2(x), axis=0, keepdims=True)

    def step(c: tuple[Array, ...]) -> tuple[Array, ...]:
        count, going, x, residual, direction = c
        image, before = direction - shrink(direction), squares(residual)
        curvature = jnp.sum(jnp.conj(direction) * image, axis=0, keepdims=True).real
        going &= curvature > 32 * eps * squares(direction)
        length = jnp.where(going, before / curvature, 0)
        x, residual = x + times_real(direction, length), residual - times_real(image, length)
        going &= squares(residual) > enough
        direction = residual + times_real(direction, squares(residual) / before)
        return count + 1, going, x, residual, jnp.where(going, direction, 0)

    enough = (16 * eps) ** 2 * squares(b)
    start: tuple[Array, ...] = (jnp.int32(0), enough > 0, 0 * b, b, b)
    x = lax.while_loop(lambda c: (c[0] < max_steps) & any_lane(c[1]), step, start)[2]
    return times_real(x, 1 / scale)
