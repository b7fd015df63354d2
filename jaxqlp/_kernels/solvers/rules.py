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

from ..arithmetic.products import HIGHEST, abs2, adjoint, dot, inner
from ..arithmetic.scaling import largest_entry, reciprocal_above, scale_for, times_real
from ..matrices.operators import Matrix, adjoint_product, right_product
from ..tracing.control import any_lane
from ..tracing.derivatives import tangent_of, with_rule

Linear = Callable[[Array], Array]
OnParts = Callable[[Sequence[Array]], list[Array]]
NULL = 16  # in eps of the norm: smaller values are rounding


def as_svd_of(a: Matrix, u: Array, s: Array, v: Array, max_steps: int) -> list[Array]:
    """``u, s, v``, differentiated as the leading singular triplets of ``a``."""
    both = jax.make_jaxpr(lambda v, u: (right_product(a, v, HIGHEST), adjoint_product(a, u)))
    traced = both(v, u)
    rule = functools.partial(_svd_rule, traced.jaxpr, max_steps)
    return with_rule(rule, (u, s, v), traced.consts, _with_ties_parted)


def as_eigh_of(
    a: Matrix, w: Array, v: Array, norm: Array, direction: int, max_steps: int
) -> list[Array]:
    """``w, v``, differentiated as the eigenpairs of the Hermitian ``a`` in that ``direction``."""
    traced = jax.make_jaxpr(lambda v: right_product(a, v, HIGHEST))(v)
    rule = functools.partial(_eigh_rule, traced.jaxpr, direction, max_steps)
    parted = functools.partial(_with_ties_parted, direction=direction)
    return with_rule(rule, (w, v), [lax.stop_gradient(norm), *traced.consts], parted)


def _svd_rule(jaxpr: Any, max_steps: int, values: Any, inputs: Any, tangents: Any) -> list[Array]:
    u, s, v = values
    dav, dahu = tangent_of(jaxpr, inputs, tangents, v, u)
    d, inverse = inner(u, dav), _reciprocal(s)[None, :]

    def forward(x: Array) -> Array:
        y = jax.core.eval_jaxpr(jaxpr, inputs, _outside(v, x), u)[0]
        return times_real(_outside(u, y), inverse)

    def backward(y: Array) -> Array:
        x = jax.core.eval_jaxpr(jaxpr, inputs, v, _outside(u, y))[1]
        return times_real(_outside(v, x), inverse)

    def eliminate(b: Sequence[Array]) -> list[Array]:
        x = _conjugate_gradients(lambda x: backward(forward(x)), b[1] + backward(b[0]), max_steps)
        return [b[0] + forward(x), x]

    du, dv = times_real(_outside(u, dav), inverse), times_real(_outside(v, dahu), inverse)
    if len(s) < min(len(u), len(v)):  # Otherwise one of the two is zero, and the other is right.
        du, dv = _hermitian_solve(
            lambda x: [x[0] - forward(x[1]), x[1] - backward(x[0])], eliminate, [du, dv]
        )
    rotation_of_u, rotation_of_v = svd_rotations(d, s)
    return [du + dot(u, rotation_of_u), jnp.diagonal(d).real, dv + dot(v, rotation_of_v)]


def _eigh_rule(
    jaxpr: Any, direction: int, max_steps: int, values: Any, inputs: Any, tangents: Any
) -> list[Array]:
    (w, v), (norm, *inputs) = values, inputs
    (dav,) = tangent_of(jaxpr, inputs, tangents[1:], v)
    # Outside v, unit · (w − a) is positive definite and of size 1.
    reach = jnp.full_like(w, direction) * norm if direction else w
    d, unit = inner(v, dav), _reciprocal(reach)[None, :]

    def shrink(x: Array) -> Array:
        y = jax.core.eval_jaxpr(jaxpr, inputs, x := _outside(v, x))[0]
        y = y + times_real(x, (reach - w)[None, :]) if direction else y
        return times_real(_outside(v, y), unit)

    dv = times_real(_outside(v, dav), unit)
    if len(w) < len(v):
        (dv,) = _hermitian_solve(
            lambda x: [x[0] - shrink(x[0])],
            lambda b: [_conjugate_gradients(shrink, b[0], max_steps)],
            [dv],
        )
    null = abs(w) <= NULL * jnp.finfo(w.dtype).eps * norm
    gaps = jnp.where(null[None, :] & null[:, None], 0, w[None, :] - w[:, None])
    rotation = over_gaps((d + adjoint(d)) / 2, gaps, jnp.max(abs(w)))
    return [jnp.diagonal(d).real, dv + dot(v, rotation)]


def _with_ties_parted(values: Sequence[Array], direction: int = 0) -> list[Array]:
    """The results as they are returned while being differentiated: tied values are moved apart.

    At an exact tie no finite tangents are right for both ``U Uᴴ`` and ``U S Vᴴ``. With a gap g the
    usual ones are right for every such function, to eps/g. So each run of values within √eps of
    each other is spread by half that, which moves none by more than √eps/4 of itself.
    """

    def parted(s: Array) -> Array:
        gap = float(jnp.finfo(s.dtype).eps) ** 0.5
        order = jnp.argsort(-s)
        ranked = s[order]
        apart = ranked[:-1] - ranked[1:] > gap * abs(ranked[1:])
        run = jnp.pad(jnp.cumsum(apart), (1, 0))[jnp.argsort(order)]
        place = jnp.arange(len(s))
        together = run[:, None] == run[None, :]
        balance = jnp.sum(jnp.where(together, jnp.sign(place[None, :] - place[:, None]), 0), axis=1)
        others = jnp.maximum(jnp.sum(together, axis=1) - 1, 1)
        outward = direction * abs(s) if direction else s
        return s + outward * (gap / 4) * balance.astype(s.dtype) / others.astype(s.dtype)

    return [parted(x) if x.ndim == 1 else x for x in values]


def _outside(basis: Array, x: Array) -> Array:
    if basis.shape[0] == basis.shape[1]:
        return jnp.zeros_like(x)
    return x - dot(basis, inner(basis, x))


def _reciprocal(s: Array) -> Array:
    """Zero for values at the level of rounding, whose vectors are held still."""
    return reciprocal_above(s, NULL * jnp.finfo(s.dtype).eps * abs(s[0]))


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


def svd_rotations(d: Array, s: Array) -> tuple[Array, Array]:
    """``uᴴ du`` and ``vᴴ dv``, for ``d = uᴴ da v``."""
    together = over_gaps((d + adjoint(d)) / 2, s[None, :] - s[:, None], s[0])
    opposed = over_gaps((d - adjoint(d)) / 2, s[None, :] + s[:, None], s[0])
    return together + opposed, together - opposed


def over_gaps(x: Array, gaps: Array, largest: Array) -> Array:
    """``x / gaps``, but zero for gaps below rounding: such vectors are held still."""
    return times_real(x, reciprocal_above(gaps, 4 * jnp.finfo(gaps.dtype).eps * largest))
