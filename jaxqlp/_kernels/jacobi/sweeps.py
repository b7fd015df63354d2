"""One-sided Jacobi rotations (Hestenes, 1958), for a stack in `Lanes`:

    until all columns are orthogonal:
        for each round of a tournament among the columns:
            rotate each of its pairs in their plane, so that the two become orthogonal

Here the columns are the first axis, ``(n, rows, lanes)``, and all pairs of a round turn at once.
Only the first ``m`` rows set the angles. An identity below them gathers the rotations.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..arithmetic.products import abs2, conjugate
from ..arithmetic.random import GOLDEN, noise
from ..arithmetic.scaling import over_real, times_real
from ..stacks.lanes import Lanes, index_of, materialize, times_conjugate
from ..tracing.control import constant_like

MAX_SWEEPS = 40  # 4 to 8 are usual, and exactly dependent columns take about 4 more
ORTHOGONAL = 4  # in eps: the largest cosine that is accepted
REFILL = 2**6  # times `vanishing`: the entries of the noise that replaces so short a column


def jacobi_exponent(dtype: Any) -> int:
    """Entries are scaled this high, where the product of two columns' squares is still finite."""
    return jnp.finfo(dtype).maxexp // 4 - 8


def vanishing(dtype: Any) -> float:
    """At that scale, the cosines of a shorter column underflow. It is 1e-13 of the largest."""
    real = jnp.finfo(dtype)
    return float(real.tiny) ** 0.25 / float(real.eps) ** 0.5


class Rotated(NamedTuple):
    columns: Array
    squares: Array  # (n, 1, lanes), of their first m rows
    unsettled: Array  # (1, 1, lanes)


def orthogonalized(lanes: Lanes, columns: Array, m: int, refill: bool = True) -> Rotated:
    """With ``refill``, columns that vanish become faint noise, and so end up orthogonal too."""
    n, real = len(columns), jnp.finfo(columns.dtype)
    least = real.dtype.type(vanishing(real.dtype) ** 2)
    # All but special matrices need so many sweeps.
    unchecked = 1 if n < 3 else 2 + math.ceil(math.log2(n))

    def refilled(sweeps: Array, lost: Array, w: Array) -> Array:
        word = sweeps.astype(np.uint32) * GOLDEN
        fresh = noise(word, w[..., 0])[..., None] * (REFILL * vanishing(real.dtype))
        return jnp.where(lost & (index_of(w, 1) < m), fresh, w)

    def sweep_and_check(carry: tuple[Array, Rotated]) -> tuple[Array, Rotated]:
        sweeps, (w, squares, _) = carry
        if refill:
            lost = squares < least
            w = lanes.rarely(lost, lambda w: refilled(sweeps, lost, w), w)
        count = jnp.where(sweeps == 0, np.int32(unchecked), np.int32(1))
        w = _swept(lanes, w, m, count) if n > 1 else w
        return sweeps + count, _checked(lanes, w, m, least)

    def unfinished(carry: tuple[Array, Rotated]) -> Array:
        return (carry[0] < MAX_SWEEPS) & jnp.any(carry[1].unsettled)

    like = columns[:, :1].real
    start = Rotated(columns, jnp.ones_like(like), constant_like(like, like[:1].shape, True, bool))
    return lax.while_loop(unfinished, sweep_and_check, (jnp.int32(0), start))[1]


def _checked(lanes: Lanes, w: Array, m: int, least: Any) -> Rotated:
    top = w[:, :m]
    squares = materialize(lanes.along(1, abs2, top))
    products = materialize(abs2(lanes.along(2, times_conjugate, top[:, None], top[None])))[:, :, 0]
    allowed = (ORTHOGONAL * jnp.finfo(w.dtype).eps) ** 2 * squares * squares.swapaxes(0, 1)
    same = index_of(products, 0) == index_of(products, 1)
    faults = jnp.where(same, squares < least, products > allowed).astype(squares.dtype)
    return Rotated(w, squares, lanes.along(0, abs, materialize(lanes.along(1, abs, faults))) > 0)


def _swept(lanes: Lanes, w: Array, m: int, sweeps: Array) -> Array:
    """The columns move round a ring, past one that stays. For an odd n, one sits each round out."""
    n, half = len(w), len(w) // 2

    def one_round(seats: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, y, idle = *_rotated(lanes, *seats[:2], m), seats[2]
        if n == 2:
            return x, y, idle
        entering = [idle, x[:-1]] if n % 2 else [x[:1], y[:1], x[1:-1]]
        return jnp.concatenate(entering), jnp.concatenate([y[1:], x[-1:]]), y[: n % 2]

    # With two rounds in a trip, XLA need not copy the columns between them. With three rounds,
    # three columns only change their names.
    together = 1 if n == 2 else 3 if n == 3 else 2

    def trip(_: Array, seats: Any) -> Any:
        for _round in range(together):
            seats = one_round(seats)
        return seats

    def sweep(_: Array, seats: Any) -> Any:
        return lax.fori_loop(0, math.ceil((n - 1 + n % 2) / together), trip, seats)

    seats = w[:half], w[half : 2 * half], w[2 * half :]
    return jnp.concatenate(lax.fori_loop(np.int32(0), sweeps, sweep, seats))


def _rotated(lanes: Lanes, x: Array, y: Array, m: int) -> tuple[Array, Array]:
    p, q, real = x[:, :m], y[:, :m], jnp.finfo(x.dtype)
    xx, yy = lanes.along(1, abs2, p), lanes.along(1, abs2, q)
    xy = lanes.along(1, times_conjugate, p, q)
    gap, square = (yy - xx) / 2, abs2(xy)
    root = jnp.sqrt(gap * gap + square)
    turns = square > jnp.maximum(real.eps**2 * xx * yy, real.tiny)
    tangent = over_real(xy, jnp.where(turns, gap + jnp.where(gap < 0, -root, root), np.inf))
    cosine = 1 / jnp.sqrt(1 + abs2(tangent))
    return times_real(x - conjugate(tangent) * y, cosine), times_real(y + tangent * x, cosine)
