"""The leading singular triplets. Each method has a function here."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..arithmetic.indexing import diagonal_of
from ..arithmetic.products import adjoint, column_products, dot, inner
from ..arithmetic.random import NoiseSeed, noise
from ..arithmetic.reductions import running_minimum
from ..lapack import fault_of, newton_schulz, raw_svd
from ..matrices.operators import is_dense, to_array
from ..qr.gram_schmidt import gram_schmidt
from ..qr.plans import is_tall
from ..qr.svqb import svqb
from .bidiagonal import Bidiagonalization
from .gram import gram_subspace
from .lanczos import Goal, lanczos
from .plans import Method
from .tall import Tall

COPY_BYTES = 2**28  # a centered matrix up to this size is stored, which halves a product's time
DITHER = 2**-6  # of a unit vector: far above the rounding of a run's sum, and too small to add any


class Triplets(NamedTuple):
    """``a @ v ≈ u · s``."""

    u: Array
    s: Array
    v: Array
    error: Array  # relative, beyond rounding
    passes: Array  # products with the matrix


def leading_triplets(a: Tall, guess: Array | None, goal: Goal, noise_seed: NoiseSeed) -> Triplets:
    """``goal.plan.width`` of them, without derivatives."""
    if goal.plan.method is Method.WHOLE:
        return _by_lapack(a, goal.plan.width, noise_seed)
    if goal.plan.method is Method.GRAM:
        return _by_gram(a, goal, noise_seed)
    return _by_lanczos(a, guess, goal, noise_seed)


def exact_triplets(a: Array, k: int) -> Triplets:
    """Of a dense matrix with a short side, without derivatives."""
    noise_seed = NoiseSeed(np.zeros(1, np.uint32))
    found = _by_lapack(Tall.of(a, noise_seed), k, noise_seed)
    u, v = (jnp.where(jnp.isnan(found.error), np.nan, x) for x in (found.u, found.v))
    return found._replace(u=u, v=v)


def _by_lapack(a: Tall, width: int, noise_seed: NoiseSeed) -> Triplets:
    u, s, v, fault = _svd(a.dense(), width, noise_seed)
    return _triplets(a, u, s, v, fault, jnp.full_like(a.gain, 2, jnp.int32))


def _by_gram(a: Tall, goal: Goal, noise_seed: NoiseSeed) -> Triplets:
    """The Gram matrix gives a subspace, and the SVD of the product with it the best in that."""
    vh, error, passes = gram_subspace(a, goal)
    basis = newton_schulz(adjoint(vh))
    u, s, v, fault = _svd(a.times(basis), goal.plan.width, noise_seed)
    return _triplets(a, u, s, dot(basis, v), error + fault, passes + 2)


def _by_lanczos(a: Tall, guess: Array | None, goal: Goal, noise_seed: NoiseSeed) -> Triplets:
    """The iteration gives the right vectors, and one more product the rest."""
    if is_dense(a.a) and np.prod(a.shape) * a.a.dtype.itemsize <= COPY_BYTES:
        a = a._replace(a=to_array(a.a))
    on_the_left = guess is not None and a.flipped
    if guess is not None and on_the_left:
        guess = a.adjoint_times(guess)
    basis, check = lanczos(Bidiagonalization(a), guess, goal, noise_seed)
    v = newton_schulz(adjoint(basis.vh[: goal.plan.width]))
    y = _dithered_product(a, v, noise_seed) if is_dense(a.a) else a.times(v)
    u = gram_schmidt(y, noise_seed._replace(number=-1))
    passes = 2 * check.step + 2 + int(on_the_left)
    return _triplets(a, u, diagonal_of(inner(u, y)), v, check.error, passes)


def _dithered_product(a: Tall, v: Array, noise_seed: NoiseSeed) -> Array:
    """``a.times(v)``. A run of equal terms would round one way, and cost a value 300 eps."""
    z = noise(noise_seed.word(-2), v[:, :1]) * (DITHER / len(v) ** 0.5)
    y = a.times(jnp.concatenate([v + z, z], 1))
    return y[:, :-1] - y[:, -1:]


def _svd(y: Array, width: int, noise_seed: NoiseSeed) -> tuple[Array, Array, Array, Array]:
    """``u, s, v`` and the `fault_of` the library. The values are Rayleigh quotients."""
    q = svqb(y, noise_seed) if is_tall(*y.shape) else None
    small = y if q is None else inner(q, y)
    left, values, right = raw_svd(small)
    fault = fault_of(small, left, values, right)
    u, v = newton_schulz(left[:, :width]), newton_schulz(adjoint(right[:width]))
    return u if q is None else dot(q, u), column_products(u, dot(small, v)), v, fault


def _triplets(a: Tall, u: Array, s: Array, v: Array, error: Array, passes: Array) -> Triplets:
    """Of the matrix as it was given. Rounding may have upset the order of the values."""
    u, v, s = *((v, u) if a.flipped else (u, v)), abs(s.real)
    s, error = running_minimum(s * (1 / a.gain)), a.judged(error, s[0])
    return Triplets(u, jnp.where(jnp.isnan(error), np.nan, s), v, error, passes)
