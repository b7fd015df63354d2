"""The SVD and the eigenpairs of a stack in `Lanes`, without derivatives.

Each last result is an error: zero, Inf if the rotations did not settle, or NaN if the matrix is not
finite or its norm overflows.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..arithmetic.products import abs2
from ..arithmetic.scaling import over_real
from ..qr.small import at_working_size, leading_phases, stacked_qrcp, transposed
from ..stacks.lanes import Lanes, first_largest, index_of, materialize, taken, times_conjugate
from .sweeps import REFILL, jacobi_exponent, orthogonalized, vanishing

SHORT = 32  # rows that are rotated as they are, in a matrix of up to four columns
SHIFT = 1.125  # times a bound on the norm


def jacobi_svd(lanes: Lanes, a: Array, k: int) -> tuple[Array, Array, Array, Array]:
    """``u, s, v`` with the signs fixed, cut to ``k`` columns, and the error."""
    a = (scaled := at_working_size(lanes, a, jacobi_exponent(a.dtype))).entries
    if len(a) >= a.shape[1]:
        u, s, v, unsettled = _tall_svd(lanes, a, k)
    else:
        v, s, u, unsettled = _tall_svd(lanes, transposed(a), k)
    phases, s = scaled.guarded(leading_phases(lanes, v)), scaled.restored(s)
    return u * phases, s[0], v * phases, _error(unsettled, s[:, :1])


def jacobi_eigh(lanes: Lanes, a: Array, k: int, direction: int) -> tuple[Array, ...]:
    """``w, v`` of the Hermitian part, as `leading_pairs` orders them; its norm; and the error.

    Shifted to be positive definite, it has its eigenvectors as singular vectors. So they are the
    rotated columns themselves, none of which can vanish, and no rotations need be gathered.
    """
    a = (scaled := at_working_size(lanes, a, jacobi_exponent(a.dtype))).entries
    a = materialize((a + transposed(a)) / 8)
    frobenius = jnp.sqrt(lanes.along(1, abs, materialize(lanes.along(0, abs2, a))))
    largest_sum = first_largest(materialize(lanes.along(1, abs, a)))[0]
    shift = materialize(jnp.maximum(SHIFT * jnp.minimum(frobenius, largest_sum), 1)).astype(a.dtype)
    shifted = jnp.where(index_of(a, 0) == index_of(a, 1), a + shift, a)
    found = orthogonalized(lanes, shifted.swapaxes(0, 1), len(a), refill=False)
    v = over_real(found.columns, materialize(jnp.sqrt(found.squares)))
    # Rayleigh quotients, which the rounding of the shift does not reach.
    images = materialize(lanes.along(2, jnp.multiply, a[None], v[:, None])[:, :, 0])
    w = materialize(lanes.along(1, times_conjugate, v, images).real)
    order = _order(lanes, direction * w if direction else abs(w), k)
    norm, w = (scaled.restored(4 * x) for x in (first_largest(abs(w))[0], taken(w, order)))
    v = taken(v, order).swapaxes(0, 1)
    v *= scaled.guarded(leading_phases(lanes, v))
    return w[:, 0], v, norm[0, 0], _error(found.unsettled, norm)


def _tall_svd(lanes: Lanes, a: Array, k: int) -> tuple[Array, Array, Array, Array]:
    m, n = a.shape[:2]
    if m <= (SHORT if n <= 4 else 2 * n):
        return _by_rotations(lanes, a, k)
    # The rows of a pivoted QR's triangle are nearer to orthogonal too (Drmač and Veselić, 2008).
    f = stacked_qrcp(lanes, a)
    v, s, u, unsettled = _by_rotations(lanes, transposed(f.r), k)
    return f.times(jnp.pad(u, ((0, m - n), (0, 0), (0, 0)))), s, taken(v, f.place), unsettled


def _by_rotations(lanes: Lanes, a: Array, k: int) -> tuple[Array, Array, Array, Array]:
    m, n, count = a.shape
    identity = jnp.broadcast_to(np.eye(n, dtype=a.dtype)[..., None], (n, n, count))
    found = orthogonalized(lanes, jnp.concatenate([a.swapaxes(0, 1), identity], 1), m)
    # The rounding of each cosine has changed a column's length, and that of its vector alike.
    lengths = materialize(jnp.sqrt(found.squares))
    drift = materialize(jnp.sqrt(lanes.along(1, abs2, found.columns[:, m:])))
    s = jnp.where(lengths > 16 * REFILL * vanishing(a.dtype), lengths / drift, 0)
    order = _order(lanes, s := materialize(s), k)
    u, v = over_real(found.columns[:, :m], lengths), over_real(found.columns[:, m:], drift)
    u, s, v = (taken(x, order).swapaxes(0, 1) for x in (u, s, v))
    return u, s, v, found.unsettled


def _order(lanes: Lanes, scores: Array, k: int) -> Array:
    """The places of the ``k`` highest of ``(n, 1, lanes)``. Ties keep their order."""
    mine, dtype = index_of(scores), scores.dtype

    def is_ahead(other: Array, number: Array) -> Array:
        return ((other > scores) | ((other == scores) & (number < mine))).astype(dtype)

    def place(rank: Array, number: Array) -> Array:
        return jnp.where(rank == mine[:k].astype(dtype), number, 0).astype(dtype)

    ranks = materialize(lanes.along(1, is_ahead, scores.swapaxes(0, 1), mine.swapaxes(0, 1)))
    places = lanes.along(1, place, ranks.swapaxes(0, 1), mine.swapaxes(0, 1))
    return materialize(places).astype(np.int32)


def _error(unsettled: Array, norm: Array) -> Array:
    return jnp.where(jnp.isfinite(norm), jnp.where(unsettled, np.inf, 0 * norm), np.nan)[0, 0]
