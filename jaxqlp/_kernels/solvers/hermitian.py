"""The leading eigenpairs of a Hermitian matrix. Its Lanczos process is ``A V = V T + Z W``."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..arithmetic.indexing import columns_of, diagonal_of
from ..arithmetic.products import (
    abs2,
    adjoint,
    column_products,
    conjugate,
    dot,
    hermitian_part,
    inner,
)
from ..arithmetic.random import NoiseSeed
from ..arithmetic.reductions import max_of, running_minimum, sum_of
from ..arithmetic.scaling import largest_entry, times_real
from ..lapack import fault_of, newton_schulz, raw_eigh
from .convergence import Spectrum
from .lanczos import Goal, Ritz, Step, lanczos, with_padding_apart
from .missing import Ends
from .plans import Method
from .tall import Tall

DIRECTIONS = {"magnitude": 0, "largest": 1, "smallest": -1}  # toward the wanted end; 0 is outward


class Pairs(NamedTuple):
    """``a @ v ≈ v · w``."""

    w: Array
    v: Array
    norm: Array  # of the matrix, as far as it was seen
    error: Array  # relative, beyond rounding
    passes: Array  # products with the matrix


def leading_pairs(
    a: Tall, guess: Array | None, goal: Goal, direction: int, noise_seed: NoiseSeed
) -> Pairs:
    """``goal.plan.width`` of them, without derivatives."""
    process, width = Hermitian(a, direction), goal.plan.width
    if goal.plan.method is Method.WHOLE:
        return _by_lapack(process, width)
    basis, check = lanczos(process, guess, goal, noise_seed)
    v = newton_schulz(adjoint(basis.vh[:width]))
    return _pairs(process, diagonal_of(basis.t), v, check.norm, check.error, check.step + 1)


def exact_pairs(a: Array, k: int, direction: int) -> Pairs:
    """Of a dense matrix, without derivatives."""
    return _by_lapack(Hermitian(Tall.of(a, NoiseSeed(None), largest_entry(a)), direction), k)


def _by_lapack(process: "Hermitian", width: int) -> Pairs:
    x = process.a.dense()
    t = hermitian_part(x)
    ritz = process.ritz(t, np.int32(len(t)))
    v = newton_schulz(columns_of(ritz.left, ritz.order[:width]))
    error = process.inexactness(x - t, jnp.sqrt(sum_of(abs2(x))))
    error += fault_of(t, ritz.left, ritz.values, adjoint(ritz.left))
    passes = jnp.full_like(error, 2, jnp.int32)
    norm = max_of(abs(ritz.values))
    return _pairs(process, column_products(v, dot(t, v)), v, norm, error, passes)


def _pairs(
    process: "Hermitian", diagonal: Array, v: Array, norm: Array, error: Array, passes: Array
) -> Pairs:
    """The values are Rayleigh quotients, whose error is of second order in LAPACK's."""
    a, direction, quotients = process.a, process.direction, diagonal.real[: v.shape[1]]
    scores = running_minimum(process.scores(quotients) / a.gain)  # Rounding may have unsorted them.
    w = direction * scores if direction else jnp.where(quotients < 0, -scores, scores)
    error = a.judged(error, quotients[0])
    return Pairs(jnp.where(jnp.isnan(error), jnp.nan, w), v, norm / a.gain, error, passes)


class Hermitian:
    """A `lanczos.Process`. After a restart ``p = V Wᴴ``."""

    def __init__(self, a: Tall, direction: int) -> None:
        self.a, self.direction = a, direction
        self.ends = Ends((direction,) if direction else (1, -1))

    def step(self, v: Array, old: Array, new: Array, noise_seed: NoiseSeed) -> Step:
        y = self.a.times(v) - old - new
        alpha = hermitian_part(inner(v, y))
        return Step(alpha, y - dot(v, alpha), v, 0)

    def whole(self, t: Array) -> Array:
        return jnp.where(np.tri(len(t), k=-1, dtype=bool), adjoint(t), t)

    def ritz(self, t: Array, size: Any) -> Ritz:
        values, vh = raw_eigh(with_padding_apart(t, size))
        places: Any = np.arange(len(t), dtype=np.int32)
        rank = jnp.where(places < size, -self.scores(values), np.inf)
        return Ritz(values, adjoint(vh), vh, lax.sort((rank, places), num_keys=1)[1])

    def scores(self, values: Array) -> Array:
        return self.direction * values if self.direction else abs(values)

    def inexactness(self, overlap: Array, norm: Array) -> Array:
        """How far the matrix is from Hermitian; zero if rounding can explain it."""
        square = sum_of(abs2(overlap))
        return jnp.where(square > jnp.finfo(square.dtype).eps * norm**2, jnp.sqrt(square) / norm, 0)

    def unfit(self, s: Spectrum) -> Array:
        return jnp.zeros(len(s.values), bool)

    def rotated(self, t: Array, low: Array, left: Array, right: Array) -> tuple[Array, Array]:
        """The diagonal is the result, and would drift by an eps at each restart.

        So each value θ gets the correction xᴴ(T − θ)x, whose terms are small, in twice the digits.
        """
        eye, d = np.eye(len(t), dtype=bool), diagonal_of(t).real
        beside = dot(jnp.where(eye, 0, t), left)
        new = inner(left, beside + times_real(left, d[:, None]))
        rough = diagonal_of(new).real
        apart = (d[:, None] - rough[None, :]) + low[:, None]
        correction = sum_of((conjugate(left) * beside).real + apart * abs2(left), 0)
        values = rough + correction
        return jnp.where(eye, values.astype(t.dtype), new), correction - (values - rough)

    def weights(self, w: Array, t: Array) -> Array:
        return w
