"""A Monte Carlo study of the real method on a real matrix."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .. import _checks as check
from .._algorithms.paper import randomized
from .._checks.draws import Draw
from .._kernels.arithmetic.products import abs2, adjoint, dot
from .._kernels.arithmetic.scaling import times_real
from .._progress import Progress
from ._study import Design, Study, kept_columns, measures, refuse_tracing, study

CHUNK_BYTES = 2**24  # of the residuals in a chunk; twice that is a quarter slower, in page faults


def monte_carlo(
    key: Array,
    a: ArrayLike,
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
    test_matrix: str | Draw = "gaussian",
) -> Study:
    """Run ``method`` on one dense matrix with each key of ``jax.random.split(key, trials)``.

    Trials are vmapped ``chunk`` at a time, by default 16 MB of residuals, so memory does not grow
    with their number; on a CPU up to four chunks run at once. ``refine`` is 0 by default, as in
    the paper, while the methods themselves default to 1. ``power_iters`` needs ``method="rqlp"``.
    ``ridge`` and ``test_matrix`` are as in the method, and ``progress`` as in `stream_qlp`. Not for
    use under ``jit``. For Gaussian sketches `simulate` is far faster, and needs only the spectrum.

    >>> study = bounds.monte_carlo(jax.random.key(0), jnp.eye(20), 1, trials=8)
    >>> print(study.whole_frobenius.mean())
    3.0
    """
    refuse_tracing("monte_carlo", key, a)
    key, a = check.key(key), check.dense(a, "monte_carlo")
    if a.ndim != 2 or not np.isfinite(a).all() or not np.any(a):
        raise ValueError(
            f"monte_carlo needs one finite matrix that is not zero, got shape {a.shape}."
        )
    options = oversample, row_samples, refine, power_iters, ridge, test_matrix
    design = Design.of(method, a.shape, rank, *options)
    sigma = np.linalg.svd(np.asarray(a, np.result_type(a.dtype, np.float64)), compute_uv=False)
    chunk = min(max(CHUNK_BYTES // a.nbytes, 1), 256) if chunk is None else chunk
    unit = times_real(a, 1 / check.array(sigma[0], "a"))
    return study(_trials, unit, sigma, design, key, trials, chunk, failure, confidence, progress)


def _trials(keys: Array, a: Array, d: Design) -> tuple[Array, ...]:
    """Under ``vmap`` the products with ``a`` become one for all trials."""
    return jax.vmap(lambda key: _trial(key, a, d))(keys)


def _trial(key: Array, a: Array, d: Design) -> tuple[Array, ...]:
    options = d.options | {"test_matrix": d.test_matrix} | ({"ridge": True} if d.ridge else {})
    f = getattr(randomized, d.method)(key, a, d.l1, oversample=0, refine=d.refine, **options)
    inside, left = dot(a, f.P), dot(f.Q, f.L)
    # What lies outside the span of P is common to both errors.
    outside = jnp.sum(abs2(dot(inside, adjoint(f.P)) - a))
    cut = dot(f.Q, jnp.where(kept_columns(d.k, d.l1)[0, :, None], f.L, 0))
    frobenius = jnp.sqrt(outside + jnp.stack([jnp.sum(abs2(inside - x)) for x in (cut, left)]))
    products = lambda x: dot(a, x), lambda y: dot(y, jnp.conj(a))
    return measures(*products, f.Q.T, dot(f.L, adjoint(f.P)), f.L, frobenius, d.k)
