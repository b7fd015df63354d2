"""An orthonormal basis for a narrow block, in few kernels (Stathopoulos and Wu's SVQB, 2002).

    until the columns were nearly independent, and nearly outside the known ones:
        take the known ones out of y
        w Λ wᴴ = eigh(yᴴ y);  y = y w Λ^(−1/2)

Noise at the level of rounding, added between rounds, gives y full rank. So no column needs a guard,
and a zero column comes out random. Unlike `cholesky_qr` it keeps no order among the columns.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..arithmetic.indexing import diagonal_of
from ..arithmetic.products import adjoint, dot, gram_of
from ..arithmetic.random import NoiseSeed, noise
from ..arithmetic.reductions import sum_of
from ..arithmetic.scaling import over_real, times_real
from ..lapack import raw_eigh
from ..tracing.control import constant_like

MAX_ROUNDS = 10  # 1 or 2 are usual, and exactly singular input takes about 4
CONDITION = 16  # of the last round's Gram matrix, whose rounding grows by this much in the result
OVERLAP = 4 * CONDITION  # weighs a column's part in the known ones, so that a last round has little
FLOOR = 64  # in eps of the largest eigenvalue: above a Gram matrix's rounding


def svqb(y: Array, noise_seed: NoiseSeed, known: Array | None = None) -> Array:
    """Columns that span ``y``, less its part in the conjugates of the rows of ``known``.

    The squares of ``y`` must not overflow. The result is NaN if it fails, and has no derivatives.
    """
    return svqb_and_volume(y, noise_seed, known)[0]


def svqb_and_volume(
    y: Array, noise_seed: NoiseSeed, known: Array | None = None
) -> tuple[Array, Array]:
    """`svqb`, and ``log |det β|`` for ``y = v β``."""
    real = jnp.finfo(y.dtype)
    level = real.dtype.type(real.eps / 2 / len(y) ** 0.5)

    def one_round(c: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        y, log_volume, rounds_left = c
        y, overlap = (y, None) if known is None else confined(y, known)
        whitener, divisors, settled = _whitener(gram_of(y), overlap)
        rounds_left = jnp.where(settled, -1, rounds_left - 1)
        size = jnp.where(rounds_left > 0, level, jnp.where(rounds_left < 0, 0, level * np.nan))
        fresh = times_real(noise(noise_seed.word(rounds_left), y), size)
        return dot(y, whitener) + fresh, log_volume + sum_of(jnp.log(divisors)), rounds_left

    start = y, constant_like(y, (), 0, real.dtype), constant_like(y, (), MAX_ROUNDS, jnp.int32)
    return lax.while_loop(lambda c: c[2] > 0, one_round, start)[:2]


def confined(y: Array, known: Array) -> tuple[Array, Array]:
    """``y`` less its part in ``knownᴴ``, and the coordinates of that part."""
    # The barriers keep XLA from folding the transposes into the products, at twice their time.
    overlap = lax.optimization_barrier(dot(known, y))
    part = dot(lax.optimization_barrier(adjoint(overlap)), known)
    return y - adjoint(lax.optimization_barrier(part)), overlap


def _whitener(gram: Array, overlap: Array | None) -> tuple[Array, Array, Array]:
    """``w`` with ``wᴴ gram w`` nearer to the identity; numbers whose product is ``1 / |det w|``;
    and whether it is the identity to rounding."""
    real = jnp.finfo(gram.dtype)
    squares = diagonal_of(gram).real
    if overlap is not None:
        squares += OVERLAP * diagonal_of(gram_of(overlap)).real
    lengths = jnp.sqrt(jnp.maximum(squares, real.tiny / real.eps))[None, :]
    values, vh = raw_eigh(over_real(gram, lengths.T * lengths))
    roots = jnp.sqrt(jnp.maximum(values, FLOOR * real.eps * values[-1] + real.eps**4))
    wh = over_real(vh, roots[:, None] * lengths)
    # A Newton–Schulz step, so that the last digits of eigh do not matter.
    wh = 1.5 * wh - 0.5 * dot(dot(dot(wh, gram), adjoint(wh)), wh)
    return adjoint(wh), roots * lengths[0], CONDITION * values[0] > jnp.maximum(values[-1], 1)
