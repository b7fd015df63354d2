"""Least squares for one matrix or a stack, with derivatives.

With X = A⁺, N = I − X A and S = I − A X, those at constant rank are Golub and Pereyra's:

    dX = −X dA X + X Xᴴ dAᴴ S + N dAᴴ Xᴴ X

With a damping λ, X = G Aᴴ for G = (AᴴA + λ²)⁻¹. As G = X Xᴴ + N²/λ², the same terms come back:

    dX = −X dA X + X Xᴴ dAᴴ S + N² dAᴴ (Xᴴ X + S²/λ²) − 2λ dλ G X

That holds at any rank, and only its term in 1/λ² is large. Neither has singular vectors, so
repeated values are harmless. Each rule calls `pinv`, which gives the higher derivatives.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..arithmetic.products import abs2, adjoint, conjugate, dot, inner
from ..arithmetic.scaling import largest_entry, over_real, root_of, scale_for, times_real
from ..stacks.lanes import Lanes
from ..stacks.stacked import Routes, stacked
from ..tracing.control import alike, either
from ..tracing.derivatives import InChunks, with_rule
from .complete_orthogonal import Complete, many, one
from .plans import QRPlan, Route, plan_for
from .problems import Given, Problem, Task, weighted
from .unpivoted import attempt, with_pivots

CHUNK = 2**22  # entries of each array in a derivative, for many uses of one matrix


def solved(given: Given, task: Task) -> Sequence[Array]:
    """`Task.results`."""
    leaves, tree = jax.tree.flatten(lax.stop_gradient(given))

    def of_one(plan: QRPlan, *leaves: Array) -> Sequence[Array]:
        kernel, given = one(plan), jax.tree.unflatten(tree, alike(*leaves))
        if plan.route is Route.REFLECTIONS:
            problem = Problem.of(kernel, given, task.scale)
            return problem.results(kernel, with_pivots(plan, problem, None), task)
        problem, f, sure = attempt(plan, given, task)
        return either(
            sure,
            lambda: problem.results(kernel, f, task),
            lambda: problem.results(kernel, with_pivots(plan, problem, f), task),
        )

    def in_lanes(lanes: Lanes, *leaves: Array) -> Sequence[Array]:
        kernel = many(lanes)
        problem = Problem.of(kernel, jax.tree.unflatten(tree, alike(*leaves)), task.scale)
        f = Complete.of(kernel, problem.a.entries, problem.right_sides, problem.cutoff)
        return problem.results(kernel, f, task)

    places = jax.tree.unflatten(tree, range(len(leaves)))
    uses = tuple(i for i in (places.b, places.damp) if i is not None)
    plan_at = functools.partial(plan_for, task.job, jax.typeof(given.a))
    *found, rank = stacked(Routes(plan_at, of_one, in_lanes, task.results(given), uses), *leaves)
    inputs = [given.a, rank, *([] if given.damp is None else [given.damp])]
    if task.null_size is not None:
        found = with_rule(_null_rule, found, inputs)
    elif given.b is not None:
        inputs, layout = jax.tree.flatten(given._replace(cut=rank, atol=None))
        most = functools.partial(_uses_at_once, layout, given.a.shape, given.b.shape[1])
        rule = InChunks(functools.partial(_solution_rule, layout, task.scale), most)
        values = [*found, _least_residual(given)]
        found = with_rule(rule, values, inputs, _with_residual_above_zero)[:2]
    elif task.solve:
        found = with_rule(_inverse_rule, found, inputs)
    return *found, rank


def pinv(a: Array, rank: Array, damp: Array | None = None) -> Array:
    """At a rank that was found before."""
    return solved(Given(a, rank, damp=damp), Task(solve=True))[0]


class _Inverse:
    """The operators of the formulas above, for a matrix whose entries are of size 1 or less."""

    def __init__(self, a: Array, x: Array, rank: Array, rows: Any, damp: Array | None) -> None:
        self.a, self.x, self.damp = a, x, damp
        real = jnp.finfo(a.dtype)
        # At full rank N or S is zero, or of size λ²/σ². Rounding must not take its place.
        slight = True if damp is None else lax.stop_gradient(damp) ** 2 * self.norm < real.eps
        self.has_null, self.has_rest = (~((rank >= size) & slight) for size in (a.shape[1], rows))
        if damp is not None:
            damped = damp * damp > real.tiny / real.eps
            self.reciprocal = jnp.where(damped, 1 / jnp.where(damped, damp, 1), 0)

    @property
    def norm(self) -> Array:
        return largest_entry(self.x)

    def n(self, y: Array) -> Array:
        return jnp.where(self.has_null, y - dot(self.x, dot(self.a, y)), 0)

    def s(self, y: Array) -> Array:
        return jnp.where(self.has_rest, y - dot(self.a, dot(self.x, y)), 0)

    def over_square(self, y: Array) -> Array:
        """``y / λ²``, and zero without damping."""
        return times_real(times_real(y, self.reciprocal), self.reciprocal)

    def g(self, y: Array) -> Array:
        """``G y``. It tells rounding by its size, so ``y`` must not be a tangent."""
        within = dot(self.x, inner(self.x, y))
        return within if self.damp is None else within + self.over_square(self._null_part(y))

    def slope_in_damping(self, x: Array) -> Array:
        """``−2λ G x``, for columns in the range of X."""
        assert self.damp is not None
        within, rest = dot(self.x, inner(self.x, x)), self._null_part(x)
        return -2 * (times_real(within, self.damp) + times_real(rest, self.reciprocal))

    def residual_over_square(self, r: Array, x: Array, b: Array) -> Array:
        """``S r / λ²``, for the residual r of the solution x. At an exact fit it is of size λ²."""
        assert self.damp is not None
        rest = self.s(r)
        lost = _is_rounding(rest, largest_entry(b, 0) + largest_entry(x, 0)) & self.has_rest
        leading_term = times_real(inner(self.x, dot(self.x, inner(self.x, x))), self.damp**2)
        rest = self.over_square(_less_value(rest, lost))
        return rest + jnp.where(lost, lax.stop_gradient(leading_term), 0)

    def _null_part(self, y: Array) -> Array:
        """``N² y``. Where that is only the rounding of ``y``, 1/λ would magnify it."""
        rest = self.n(self.n(y))
        return _less_value(
            rest, _is_rounding(rest, jnp.maximum(self.norm, 1) * largest_entry(y, 0))
        )


def _is_rounding(y: Array, sizes: Array) -> Array:
    """For each column, as a row."""
    return (largest_entry(y, 0) <= 8 * jnp.finfo(y.dtype).eps * sizes)[None]


def _less_value(y: Array, where: Array) -> Array:
    """Zero in those places, but with the derivatives of ``y``, which are real."""
    return y - jnp.where(where, lax.stop_gradient(y), 0)


def _unit(a: Array, damp: Array | None) -> Array:
    size = largest_entry(a)
    return scale_for(size if damp is None else jnp.maximum(size, abs(lax.stop_gradient(damp))))


def _inverse_rule(values: Any, inputs: Any, tangents: Any) -> tuple[Array]:
    (x,), (a, rank), da = values, inputs[:2], tangents[0]
    damp, ddamp = (inputs[2], tangents[2]) if len(inputs) > 2 else (None, None)
    da = jnp.zeros_like(a) if da is None else da
    if a.shape[0] < a.shape[1]:  # so that no intermediate is larger than the matrix
        flipped = (adjoint(a), rank, damp), (adjoint(da), None, ddamp)
        return (adjoint(_inverse_rule([adjoint(x)], *flipped)[0]),)
    unit = _unit(a, damp)
    a, da, x = times_real(a, unit), times_real(da, unit), over_real(x, unit)
    f = _Inverse(a, x, rank, len(a), None if damp is None else damp * unit)
    moved, beside = dot(x, da), f.s(da)
    dx = dot(dot(x, adjoint(x)), adjoint(beside))
    if damp is None:
        return (times_real(dx + dot(f.n(adjoint(moved)) - moved, x), unit),)
    toward_null = dot(adjoint(moved), x) + f.over_square(adjoint(f.s(beside)))
    dx += f.n(f.n(toward_null)) - dot(moved, x)
    if ddamp is not None:
        dx += times_real(f.slope_in_damping(x), ddamp * unit)
    return (times_real(dx, unit),)


def _uses_at_once(layout: Any, shape: Any, columns: int, is_mapped: Sequence[bool]) -> int | None:
    """Of a shared matrix, in a derivative. Weights or a damping need an inverse each."""
    (m, n), mapped = shape, jax.tree.unflatten(layout, is_mapped)
    each = max(m, n) * (min(m, n) + columns if mapped.weights or mapped.damp else columns)
    return None if mapped.a else max(max(CHUNK, 4 * m * n * bool(mapped.b)) // each, 1)


def _least_residual(given: Given) -> Array:
    """Far below the rounding of each residual, but large enough to divide by."""
    assert given.b is not None
    real = jnp.finfo(given.b.dtype)
    size = largest_entry(weighted(given.b, lax.stop_gradient(given.weights)), 0)
    return jnp.where(size > 0, jnp.maximum(size * real.eps**2, real.tiny), real.tiny**0.5)


def _with_residual_above_zero(values: Sequence[Array], _: Any) -> list[Array]:
    """At zero a norm has no derivative, and the chain rule would lose those of its square."""
    x, residual, least = values
    return [x, jnp.where(residual == 0, least, residual), least]


def _solution_rule(
    layout: Any, scale: bool, values: Any, inputs: Any, tangents: Any
) -> list[Array]:
    x, residual, least = values
    (a, rank, _, b, w, damp), moving = (jax.tree.unflatten(layout, y) for y in (inputs, tangents))
    da, db = (jnp.zeros_like(y) if t is None else t for y, t in ((a, moving.a), (b, moving.b)))
    rows: Any = len(a)
    root = None
    if w is not None:
        w, dw = w[:, None], None if moving.weights is None else moving.weights[:, None]
        # The matrix is masked by itself, so that many right-hand sides can still share it.
        has_a, has_b = ((w != 0) | jnp.all(jnp.isfinite(y), 1, keepdims=True) for y in (a, b))
        a, da, usable = jnp.where(has_a, a, 0), jnp.where(has_a, da, 0), has_a & has_b
        b, db = jnp.where(usable, b, 0), jnp.where(usable, db, 0)
        rows, root = jnp.sum(w > 0, dtype=rank.dtype), root_of(w)

    def weigh(y: Array) -> Array:
        return y if root is None else times_real(y, root)

    def column_sums(y: Array) -> Array:
        return jnp.sum(y if w is None else y * w, 0, keepdims=True)

    # The matrix is scaled to size 1, but b is not: its tangents need not be small where it is.
    if scale:
        unit = scale_for(largest_entry(weigh(a), 0))[None, :]
        lengths = root_of(column_sums(abs2(times_real(a, unit))))
        unit, ddamp = unit / jnp.where(lengths > 0, lengths, 1), moving.damp
    else:
        unit = _unit(weigh(a), damp).reshape(1, 1)
        damp, ddamp = (None if y is None else y * unit[0, 0] for y in (damp, moving.damp))
    a, da, x = times_real(a, unit), times_real(da, unit), over_real(x, unit.T)
    f = _Inverse(weigh(a), pinv(weigh(a), rank, damp), rank, rows, damp)
    misfit, change = b - dot(a, x), db - dot(da, x)
    if w is None:
        misfit = jnp.where(f.has_rest, misfit, 0)
    else:  # A fit that must be exact is so only until an idle row gains weight.
        misfit, change = (jnp.where(usable, y, 0) for y in (misfit, change))
        misfit = _less_value(misfit, ~f.has_rest & (w != 0))
        misfit = jnp.where(f.has_rest | (rows < len(a)), misfit, 0)

    r, push, toward_null = weigh(misfit), weigh(change), inner(weigh(da), inner(f.x, x))
    if damp is not None:
        toward_null = f.n(toward_null + inner(weigh(da), f.residual_over_square(r, x, weigh(b))))
    if scale:  # The columns' lengths weigh the norm that is least, and change too.
        stretch = 2 * column_sums((conjugate(a) * da).real)
        if w is not None and dw is not None:
            stretch += jnp.sum(dw * abs2(a), 0, keepdims=True)
        toward_null -= times_real(x, stretch.T)
    dx = dot(f.x, push + inner(f.x, inner(weigh(da), r))) + f.n(toward_null)
    if ddamp is not None:
        dx += times_real(f.slope_in_damping(x), ddamp)
    if w is not None:
        pulls = f.g(adjoint(a))
        dx += 0 if dw is None else _through_weights(f, pulls, misfit, w, dw)
        dx += _through_idle_rows(f, pulls, da, misfit, change - dot(a, dx), w)

    # The divisor is the very residual that was returned, which its square's derivative cancels.
    gain = scale_for(lax.stop_gradient(residual))[None, :]
    slope = column_sums((conjugate(times_real(misfit, gain)) * change).real)
    if w is not None and dw is not None:
        slope += jnp.sum(dw * (conjugate(times_real(misfit, gain)) * misfit).real, 0)[None] / 2
    if damp is not None:  # The residual is not stationary, for Aᴴ r = λ² x.
        slope -= jnp.sum((conjugate(times_real(x, gain * damp * damp)) * dx).real, 0, keepdims=True)
    return [times_real(dx, unit.T), slope[0] / (residual * gain[0]), jnp.zeros_like(least)]


def _through_weights(f: _Inverse, pulls: Array, misfit: Array, w: Array, dw: Array) -> Array:
    """``pulls dw misfit``, for ``pulls = G aᴴ``. X holds that more exactly, but for light rows."""
    heavy = w > jnp.finfo(w.dtype).eps ** 0.5 * jnp.max(w)
    by_inverse = times_real(f.x, lax.rsqrt(jnp.where(heavy, w, 1)).T)
    return dot(jnp.where(heavy.T, by_inverse, pulls), times_real(misfit, dw))


def _through_idle_rows(
    f: _Inverse, pulls: Array, da: Array, misfit: Array, change: Array, w: Array
) -> Array:
    """What rows of weight zero add: nothing, but its derivative in their weights is not zero."""
    pull = times_real(misfit, idle := jnp.where(w == 0, w, 0))
    dx = dot(pulls, times_real(change, idle)) + dot(f.x, inner(f.x, inner(da, pull)))
    if f.damp is None:
        return dx
    moved = times_real(dot(f.a, dot(pulls, pull)), root_of(w))
    return dx + f.over_square(f.n(f.n(inner(da, pull - moved))))


def _null_rule(values: Any, inputs: Any, tangents: Any) -> tuple[Array]:
    """The vectors follow the null space, and do not turn within it."""
    (z,), (a, rank), (da, _) = values, inputs, tangents
    scale = scale_for(largest_entry(a))
    return (-dot(pinv(times_real(a, scale), rank), dot(times_real(da, scale), z)),)
