"""A Monte Carlo study from the singular values alone.

A Gaussian matrix is still one after a rotation, so a trial on ``U Σ Vᵀ`` is distributed as one on
Σ. Only the pivots of the paper's last QLP see V, and only l of its directions: a random frame.

The factorizations are LAPACK's. The package's own are made for any input and for derivatives, and
compile more slowly: `pivoted_qr` in place of `_pivots` alone makes the first call a quarter later.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .. import _checks as check
from .._algorithms.paper.randomized import qlp_of_product
from .._kernels.arithmetic.indexing import columns_of
from .._kernels.arithmetic.products import dot
from .._kernels.arithmetic.random import Use, gaussian, seed_of
from .._kernels.lapack import raw_qr, raw_r, solve_upper
from .._kernels.qr.ordered import pivots_of
from .._kernels.sketches.ridge import ridge_rows
from .._kernels.tracing.platforms import platform_of
from .._progress import Progress
from ._curve import iterated_basis, uncaptured
from ._problem import known_spectrum
from ._study import Design, Study, kept_columns, measures, refuse_tracing, study

CHUNK_BYTES = 2**26  # of the sketches in a chunk


def simulate(
    key: Array,
    singular_values: ArrayLike,
    shape: tuple[int, int],
    rank: int,
    *,
    method: str = "sorqlp",
    trials: int = 1000,
    oversample: int = 10,
    row_samples: int | None = None,
    refine: int = 0,
    power_iters: int = 0,
    failure: float = 0.01,
    confidence: float = 0.99,
    chunk: int | None = None,
    progress: bool | Progress | None = None,
    ridge: bool = False,
) -> Study:
    """`monte_carlo` without a matrix, in O(n·l²) a trial.

    A trial is distributed as ``method`` on a real matrix with these singular values and fresh,
    uniformly random singular vectors. Its errors before the cut are distributed as on any matrix
    with these values.

    Args:
        singular_values: All ``min(m, n)``. The trials are computed in their dtype.
        shape: ``(m, n)``.

    The other arguments are those of `monte_carlo`, which alone can take another test matrix. For
    use under ``jit`` or ``vmap``, see `error_curve`.

    >>> study = bounds.simulate(jax.random.key(0), jnp.ones(20), (20, 20), 1, trials=8)
    >>> print(study.whole_frobenius.mean())
    3.0
    """
    key = check.key(key)
    design = Design.of(method, shape, rank, oversample, row_samples, refine, power_iters, ridge)
    refuse_tracing("simulate", key, singular_values)
    sigma = known_spectrum(singular_values, design.shape)
    if not sigma[0]:
        raise ValueError("singular_values are all zero, so there is no error to study.")
    dtype = check.working_dtype(np.asarray(singular_values).dtype)
    unit = jnp.asarray((sigma / sigma[0]).astype(dtype))
    if chunk is None:
        chunk = min(max(CHUNK_BYTES // (design.shape[1] * design.l1 * unit.itemsize), 1), 64)
    run = _in_turn if platform_of(unit) == "cpu" else _together
    return study(run, unit, sigma, design, key, trials, chunk, failure, confidence, progress)


def _in_turn(keys: Array, sigma: Array, d: Design) -> tuple[Array, ...]:
    """On a CPU this saves a third: each trial stays in the cache, and stops as soon as it can."""
    return lax.map(lambda key: _trial(key, sigma, d), keys)


def _together(keys: Array, sigma: Array, d: Design) -> tuple[Array, ...]:
    return jax.vmap(lambda key: _trial(key, sigma, d))(keys)


def _trial(key: Array, sigma: Array, d: Design) -> tuple[Array, ...]:
    """Bases are held as rows, so that all loops run along the long axis."""
    # The ridge also sees the rows of Ω₁ that a wide matrix sends to zero.
    sigma = jnp.pad(sigma, (0, d.shape[1] - len(sigma))) if d.ridge else sigma
    l, size = d.l1, len(sigma)

    def drawn(use: Use, rows: int, columns: int) -> Array:
        return gaussian(seed_of(key), use, jnp.arange(rows), jnp.arange(columns), sigma.dtype)

    v = iterated_basis(omega1 := drawn(Use.COLUMNS, l, size), sigma, d.power_iters, raw_qr)
    b = exact = v * sigma[None, :]
    if d.method == "sprqlp" and d.l2 < d.shape[0]:
        omega2 = drawn(Use.ROWS, d.l2, size)
        if d.ridge:
            b = ridge_rows(dot(exact, omega1.T), omega2 * sigma[None, :], omega1.T)
        else:
            q, r = raw_qr(dot(omega2, v.T))
            b = dot(solve_upper(r, q.T), omega2) * sigma[None, :]
    s = raw_r(b.T)
    if d.refine:
        rotation, middle, _ = qlp_of_product(jnp.eye(l, dtype=b.dtype), s.T, l, d.refine, 1.0)
    else:
        rotation, middle = _left_of_algorithm_1(s, drawn(Use.FRAME, l, d.shape[1]))
    q, rows = dot(rotation.T, v), dot(rotation.T, b)

    outside = uncaptured(v, sigma)
    lost = jnp.sum((q * sigma[None, :]) ** 2, axis=1)
    missed = 0 if b is exact else jnp.sum(dot(rotation.T, exact - b) ** 2, axis=1)[None, :]
    inside = jnp.sum(jnp.where(kept_columns(d.k, l), missed, lost[None, :]), axis=1)

    def times(x: Array) -> Array:
        return sigma * x

    return measures(times, times, q, rows, middle, jnp.sqrt(outside + inside), d.k)


def _left_of_algorithm_1(s: Array, draw: Array) -> tuple[Array, Array]:
    """Q and L of the QLP of ``sᵀ F``, where F is ``draw`` with its rows made orthonormal."""
    wide = dot(s.T, raw_qr(draw.T)[0].T)
    q0 = raw_qr(columns_of(wide, pivots_of(wide)))[0]
    r0t = dot(s, q0)  # but for the frame
    order = pivots_of(r0t)
    return columns_of(q0, order), raw_r(columns_of(r0t, order)).T
