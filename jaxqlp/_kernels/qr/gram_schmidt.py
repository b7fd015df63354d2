"""Gram–Schmidt on all columns at once, for columns that are nearly orthogonal already.

Each keeps its direction as far as the ones before it allow, so rounding in a short column cannot
disturb a long one. One round is usual. With `thin_qr` in its place, `svd` of 100,000 rows takes a
fifth longer, both at the first call and later.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..arithmetic.indexing import diagonal_of
from ..arithmetic.products import abs2, dot, gram_of
from ..arithmetic.random import NoiseSeed, noise
from ..arithmetic.reductions import max_of, sum_of
from ..arithmetic.scaling import over_real, times_real
from ..tracing.control import constant_like

LOST = 2  # in eps of the first column's length: a shorter one is rounding, and becomes random
RELIABLE = 1 / 2  # a column with more of its square in earlier ones is not taken out of later ones


def gram_schmidt(y: Array, noise_seed: NoiseSeed) -> Array:
    """The longest column comes first. The result is NaN if it fails, and has no derivatives."""
    (m, l), real = y.shape, jnp.finfo(y.dtype)

    def one_round(c: tuple[Array, Array]) -> tuple[Array, Array]:
        y, rounds_left = c
        gram = gram_of(y)
        squares = diagonal_of(gram).real
        lost = squares <= jnp.maximum((LOST * real.eps) ** 2 * squares[0], real.tiny)
        lengths = jnp.sqrt(jnp.where(lost, np.inf, squares))
        cosines = over_real(gram, lengths[:, None] * lengths[None, :])
        cosines = jnp.where(np.tri(l, k=-1, dtype=bool).T, cosines, 0)
        shared = sum_of(abs2(cosines), 0)
        elimination = np.eye(l, dtype=y.dtype) - jnp.where(shared[:, None] < RELIABLE, cosines, 0)
        # A round leaves the squares of the cosines.
        settled = max_of(jnp.where(lengths == np.inf, 1, shared)) <= real.eps
        rounds_left = jnp.where(settled | jnp.isnan(squares[0]), -1, rounds_left - 1)
        size = jnp.where(rounds_left == 0, np.nan, (lengths == np.inf).astype(real.dtype) * m**-0.5)
        fresh = times_real(noise(noise_seed.word(rounds_left), y), size[None, :])
        return dot(y, over_real(elimination, lengths[:, None])) + fresh, rounds_left

    # At the least, each few rounds finish one more column.
    start = y, constant_like(y, (), 4 * l + 8, jnp.int32)
    return lax.while_loop(lambda c: c[1] > 0, one_round, start)[0]
