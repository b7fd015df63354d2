"""Monte Carlo studies: a method over many keys, and how often each bound fails."""

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .. import _checks as check
from .._algorithms.paper import randomized
from .._kernels.basic.lapack import singular_values
from .._kernels.basic.products import abs2, adjoint, dot
from .._kernels.basic.scaling import times_real
from .._kernels.solvers.spectral_norm import spectral_norm
from ._errors import frobenius_error, spectral_error
from ._paper import singular_values_lower, singular_values_upper
from ._problem import Bound, fraction, problem

CHUNK_BYTES = 2**24  # of the residuals in a chunk; twice that is a quarter slower, in page faults
MAX_THREADS = 4


class Check(NamedTuple):
    """How a bound fared.

    Attributes:
        bound: The bound.
        rate: The share of trials in which it failed.
        interval: The Clopper–Pearson confidence interval of that rate.
        consistent: False if the whole interval is above ``1 − bound.probability``.
    """

    bound: Bound
    rate: float
    interval: tuple[float, float]
    consistent: bool


class Study(NamedTuple):
    """NumPy arrays with a row for each trial, and the checks.

    Attributes:
        frobenius: The paper's E_F: ``‖A − Â‖_F / ‖A‖_F`` with Â cut to ``rank``.
        spectral: ``‖A − Â‖₂ / ‖A‖₂``.
        absolute: ``|σ_j(A) − l_jj|``, ``(trials, rank)``.
        relative: The same over ``σ_j(A)``; Inf or NaN where that is zero.
        whole_frobenius: The absolute error before the cut, of which the bounds speak.
        whole_spectral: The same in the spectral norm.
        singular_values: ``σ_j(L)`` before the cut, ``(trials, rank)``.
        checks: A `Check` of each bound, by name.
    """

    frobenius: np.ndarray
    spectral: np.ndarray
    absolute: np.ndarray
    relative: np.ndarray
    whole_frobenius: np.ndarray
    whole_spectral: np.ndarray
    singular_values: np.ndarray
    checks: dict[str, Check]


def check_bound(
    observed: ArrayLike,
    bound: Bound,
    *,
    lower: bool = False,
    slack: float = 0.0,
    confidence: float = 0.99,
) -> Check:
    """Count the trials (rows of ``observed``) with an entry beyond ``bound.value``, or a NaN.

    Args:
        lower: Whether the bound is from below.
        slack: An absolute allowance for rounding.
        confidence: Of the two-sided interval.
    """
    from scipy.special import betaincinv

    values, limit = np.asarray(observed), np.asarray(bound.value)
    if values.ndim == 0 or not len(values) or values.shape[1:] != limit.shape:
        raise ValueError(
            f"observed must have a row of shape {limit.shape} for each trial, got shape "
            f"{values.shape}."
        )
    held = values >= limit - slack if lower else values <= limit + slack
    n, tail = len(held), (1 - fraction("confidence", confidence)) / 2
    failed = n - int(held.reshape(n, -1).all(axis=1).sum())
    low = float(betaincinv(failed, n - failed + 1, tail)) if failed else 0.0
    high = float(betaincinv(failed + 1, n - failed, 1 - tail)) if failed < n else 1.0
    return Check(bound, failed / n, (low, high), low <= 1 - float(bound.probability))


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
    failure: float = 0.01,
    confidence: float = 0.99,
    chunk: int | None = None,
) -> Study:
    """Run ``method`` on one dense matrix with each key of ``jax.random.split(key, trials)``.

    Trials are vmapped ``chunk`` at a time, by default 16 MB of residuals, so memory does not grow
    with their number; on a CPU up to four chunks run at once. ``refine`` is 0 by default, as in
    the paper. Not for use under ``jit``.
    """
    key, a = check.key(key), check.dense(a, "monte_carlo")
    if a.ndim != 2 or not np.isfinite(a).all() or not np.any(a):
        raise ValueError(
            f"monte_carlo needs one finite matrix that is not zero, got shape {a.shape}."
        )
    shape, trials = (a.shape[0], a.shape[1]), check.count("trials", trials, 1)
    sigma = np.linalg.svd(np.asarray(a, np.result_type(a.dtype, np.float64)), compute_uv=False)
    x = problem(method, sigma, shape, rank, oversample, row_samples, failure)
    fraction("confidence", confidence)

    if chunk is None:
        chunk = min(max(CHUNK_BYTES // a.nbytes, 1), 256)
    chunk = min(check.count("chunk", chunk, 1), trials)
    unit, sizes = times_real(a, 1 / x.sigma[0]), (x.k, x.l1, x.l2, check.count("refine", refine))
    measures = _in_chunks(jax.random.split(key, trials), chunk, unit, method, *sizes)
    frobenius, spectral, values, whole = (measure * sigma[0] for measure in measures)

    norm = sigma[0] * np.linalg.norm(sigma / sigma[0])
    slack = 32 * float(jnp.finfo(a.dtype).eps) * norm

    def checked(observed: np.ndarray, function: Callable[..., Bound], **more: Any) -> Check:
        bound = function(
            method,
            sigma,
            shape,
            rank,
            oversample=oversample,
            row_samples=row_samples,
            failure=failure,
            **more,
        )
        lower = function is singular_values_lower
        return check_bound(observed, bound, lower=lower, slack=slack, confidence=confidence)

    checks = {
        **{
            f"frobenius, {s}": checked(frobenius[:, 1], frobenius_error, source=s)
            for s in ("paper", "sharp")
        },
        **{
            f"spectral, {s}": checked(spectral[:, 1], spectral_error, source=s)
            for s in ("paper", "remark", "sharp")
        },
        "singular values, upper": checked(whole, singular_values_upper),
        "singular values, lower": checked(whole, singular_values_lower),
    }
    absolute = abs(values - sigma[: x.k])
    with np.errstate(divide="ignore", invalid="ignore"):
        relative = absolute / sigma[: x.k]
    cut = frobenius[:, 0] / norm, spectral[:, 0] / sigma[0]
    return Study(*cut, absolute, relative, frobenius[:, 1], spectral[:, 1], whole, checks)


def _in_chunks(keys: Array, chunk: int, a: Array, *static: Any) -> list[np.ndarray]:
    """`_trials` for ``chunk`` keys at a time. The last chunk is filled up, so one program does."""
    words, impl = np.asarray(jax.random.key_data(keys)), jax.random.key_impl(keys)
    filled = np.pad(words, ((0, -len(keys) % chunk), (0, 0)), mode="edge")
    chunks = [
        jax.random.wrap_key_data(jnp.asarray(part), impl=impl)
        for part in filled.reshape(-1, chunk, words.shape[1])
    ]
    # Compiled here, because JAX's context managers do not reach other threads.
    program = _trials.lower(chunks[0], a, *static).compile()
    # On a CPU most of a chunk's time is spent on one core, so several run side by side.
    on_one_cpu = [device.platform for device in a.devices()] == ["cpu"]
    with ThreadPoolExecutor(min(os.cpu_count() or 1, MAX_THREADS) if on_one_cpu else 1) as pool:
        parts = list(pool.map(lambda keys: jax.device_get(program(keys, a)), chunks))
    return [np.concatenate(part)[: len(keys)] for part in zip(*parts, strict=True)]


@functools.partial(jax.jit, static_argnums=(2, 3, 4, 5, 6))
def _trials(
    keys: Array, a: Array, method: str, k: int, l1: int, l2: int, refine: int
) -> tuple[Array, ...]:
    """For each key: both norms of the error after and before the cut, the L-values, and σ(L)."""
    options = {"row_samples": l2} if method == "sprqlp" else {}

    def spectral(left: Array, p: Array) -> Array:
        """‖A − left Pᴴ‖₂. Under ``vmap`` the products with A become one for all trials."""

        def gram(x: Array) -> Array:
            y = dot(a, x) - dot(left, dot(x, jnp.conj(p)))
            return dot(y, jnp.conj(a)) - dot(p, dot(y, jnp.conj(left)))

        return spectral_norm(gram, p[:, 0])

    def trial(key: Array) -> tuple[Array, ...]:
        f = getattr(randomized, method)(key, a, l1, oversample=0, refine=refine, **options)
        cut = f.truncate(k)
        lefts, inside = (dot(cut.Q, cut.L), dot(f.Q, f.L)), dot(a, f.P)
        # What lies outside the span of P is common to both errors.
        outside = jnp.sum(abs2(dot(inside, adjoint(f.P)) - a))
        padded = jnp.stack([jnp.pad(lefts[0], ((0, 0), (0, l1 - k))), lefts[1]])
        frobenius = jnp.sqrt(outside + jnp.sum(abs2(inside[None] - padded), axis=(1, 2)))
        norms = jnp.stack([spectral(lefts[0], cut.P), spectral(lefts[1], f.P)])
        return frobenius, norms, f.values[:k], singular_values(f.L)[:k]

    return jax.vmap(trial)(keys)
