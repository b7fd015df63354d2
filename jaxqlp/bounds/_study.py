"""What all Monte Carlo studies share: running the trials, their measures, and the checks."""

import collections
import contextlib
import functools
import os
from collections.abc import Callable, Generator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .. import _checks as check
from .._blas import with_one_thread
from .._checks.draws import Draw, kind_of
from .._jax_compat import SOONER
from .._kernels.arithmetic.products import HIGHEST
from .._kernels.lapack import singular_values
from .._kernels.solvers.spectral_norm import spectral_norm
from .._kernels.tracing.outermost import is_outermost
from .._kernels.tracing.platforms import platform_of
from .._progress import Bar, Progress
from ._errors import SPECTRAL_SOURCES, frobenius_error, spectral_error
from ._paper import singular_values_lower, singular_values_upper
from ._problem import Bound, fraction, iterations, sketch_of

MAX_THREADS = 4
Product = Callable[[Array], Array]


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
        frobenius: The paper's E_F: ``‖A − Â‖_F / ‖A‖_F`` with Â cut to ``rank``. It is relative
            and cut, so do not compare it with a bound, which is absolute and uncut.
        spectral: ``‖A − Â‖₂ / ‖A‖₂``.
        absolute: ``|σ_j(A) − l_jj|``, ``(trials, rank)``.
        relative: The same over ``σ_j(A)``; Inf or NaN where that is zero.
        whole_frobenius: The absolute error before the cut, of which the bounds speak.
        whole_spectral: The same in the spectral norm.
        singular_values: ``σ_j(L)`` before the cut, ``(trials, rank)``.
        checks: A `Check` of each bound, by name. With power iterations, only the sharp ones apply.
            With another test matrix, or the ridge, a bound is still checked at the probability
            that it has without them, and its ``unmet`` says what it assumed.
    """

    frobenius: np.ndarray
    spectral: np.ndarray
    absolute: np.ndarray
    relative: np.ndarray
    whole_frobenius: np.ndarray
    whole_spectral: np.ndarray
    singular_values: np.ndarray
    checks: dict[str, Check]

    def __repr__(self) -> str:
        trials, rank = self.singular_values.shape
        lines = [f"Study of {trials:,} trials at rank {rank}"]
        lines += [f"{'':24}{'median':>10}{'99 %':>10}{'worst':>10}"]
        for name in "frobenius", "spectral", "whole_frobenius", "whole_spectral":
            levels = np.quantile(getattr(self, name), [0.5, 0.99, 1], method="higher")
            lines.append(f"{name:24}" + "".join(f"{x:10.3g}" for x in levels))
        lines += [f"{'checks':24}{'failed':>10}{'allowed':>10}"]
        for name, (bound, rate, _, consistent) in self.checks.items():
            notes = ["too often"] * (not consistent) + [f"assumed {x}" for x in bound.unmet]
            allowed = 1 - float(bound.probability)
            lines.append(f"{name:24}{rate:10.2%}{allowed:10.2%}  {'; '.join(notes)}".rstrip())
        return "\n".join(lines)


def check_bound(
    observed: ArrayLike,
    bound: Bound | ArrayLike,
    *,
    lower: bool = False,
    slack: float = 0.0,
    confidence: float = 0.99,
) -> Check:
    """Count the trials (rows of ``observed``) with an entry beyond ``bound.value``, or a NaN.

    Args:
        bound: A `Bound`; or a plain number, or a row of them, that is claimed always to hold.
        lower: Whether the bound is from below.
        slack: An absolute allowance for rounding.
        confidence: Of the two-sided interval.

    >>> bounds.check_bound([1.0, 2.0, 3.0, 4.0], 3.5).rate
    0.25
    """
    from scipy.special import betaincinv

    values = np.asarray(observed)
    bound = bound if isinstance(bound, Bound) else _certain(bound, values.shape[1:])
    limit = np.asarray(bound.value)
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


def _certain(given: Any, shape: tuple[int, ...]) -> Bound:
    value: Any = np.asarray(given)
    if value.dtype.kind not in "iuf":
        raise TypeError(f"bound must be a Bound or a real number, got a {type(given).__name__}.")
    value = value if value.ndim else np.broadcast_to(value, shape)
    with np.errstate(divide="ignore"):
        return Bound(value, np.array(1.0), np.log(abs(value)), {})  # type: ignore[arg-type]


class Design(NamedTuple):
    """All that the program of a study depends on."""

    method: str
    shape: tuple[int, int]
    k: int
    l1: int
    l2: int
    refine: int
    power_iters: int
    ridge: bool = False
    test_matrix: str | Draw = "gaussian"

    @classmethod
    def of(
        cls,
        method: str,
        shape: Any,
        rank: int,
        oversample: int,
        row_samples: Any,
        refine: int,
        power_iters: int = 0,
        ridge: bool = False,
        test_matrix: str | Draw = "gaussian",
    ) -> "Design":
        m, n, k, l1, _ = sketch_of(method, shape, rank, oversample, row_samples)
        l2 = check.row_samples(m, l1, row_samples, kind_of(test_matrix, method))
        counts = check.count("refine", refine), iterations(method, power_iters)
        if ridge and method != "sprqlp":
            raise ValueError(f"ridge belongs to method='sprqlp', not {method!r}.")
        # A new wrapper keeps JAX from reusing the trace of a function whose globals have changed.
        draw = functools.partial(test_matrix) if callable(test_matrix) else test_matrix
        return cls(method, (m, n), k, l1, l2, *counts, bool(ridge), draw)

    def departures(self, bound: str) -> dict[str, Any]:
        """The hypotheses of that bound which these trials do not meet."""
        if bound == "singular values, upper" and self.method != "sprqlp":
            return {}  # It holds for any projection.
        met = {"a Gaussian test matrix": self.test_matrix == "gaussian", "no ridge": not self.ridge}
        return {name: np.False_ for name in met if not met[name]}

    @property
    def options(self) -> dict[str, int]:
        if self.power_iters:
            return {"power_iters": self.power_iters}
        return {"row_samples": self.l2} if self.method == "sprqlp" else {}

    @property
    def bound_names(self) -> list[str]:
        return [name for name in BOUNDS if "sharp" in name or not self.power_iters]


def refuse_tracing(function: str, *arguments: Any) -> None:
    if not is_outermost(*arguments):
        raise TypeError(
            f"{function} runs its own loop, and cannot be called under jit, vmap or grad. For one "
            "trial as a pure function, use bounds.error_curve."
        )


def measures(
    times: Product,
    adjoint_times: Product,
    q: Array,
    rows: Array,
    l: Array,
    frobenius: Array,
    k: int,
) -> tuple[Array, ...]:
    """Of one trial, whose result is ``qᵀ @ rows``, and whose cut keeps the first ``k`` of each.

    ``times`` and ``adjoint_times`` multiply a vector by A. Errors come after the cut, then before.
    """

    # These sums have random terms and do not drift. The careful product would double the time.
    dot = functools.partial(jnp.matmul, precision=HIGHEST)

    def spectral(kept: Array) -> Array:
        def gram(x: Array) -> Array:
            y = times(x) - dot(jnp.where(kept, dot(rows, x), 0), q)
            return adjoint_times(y) - dot(jnp.where(kept, dot(jnp.conj(q), y), 0), jnp.conj(rows))

        return spectral_norm(gram, rows[0])

    norms = jax.lax.map(spectral, kept_columns(k, len(l)))
    return frobenius, norms, abs(jnp.diagonal(l))[:k], singular_values(l)[:k]


def kept_columns(k: int, l: int) -> np.ndarray:
    """By the cut, and before it."""
    return np.arange(l) < np.array([[k], [l]])


def study(
    run: Callable[[Array, Array, Design], tuple[Array, ...]],
    unit: Array,
    sigma: np.ndarray,
    design: Design,
    key: Array,
    trials: int,
    chunk: int,
    failure: float,
    confidence: float,
    progress: bool | Progress | None,
) -> Study:
    """``run(keys, unit, design)`` gives the `measures` of A / σ₁ for each of a chunk of keys."""
    fraction("failure", failure), fraction("confidence", confidence)
    trials, k, done = check.count("trials", trials, 1), design.k, 0
    chunk = min(check.count("chunk", chunk, 1), trials)
    frobenius, spectral, values, whole = results = [np.empty((trials, j)) for j in (2, 2, k, k)]
    with contextlib.ExitStack() as stack:
        if not callable(progress):
            progress = stack.enter_context(contextlib.closing(Bar(progress, "trials")))
        parts = _in_chunks(jax.random.split(key, trials), chunk, unit, run, design)
        for part in stack.enter_context(contextlib.closing(parts)):
            for result, x in zip(results, part, strict=True):
                result[done : done + chunk] = x[: trials - done] * sigma[0]
            progress(done := min(done + chunk, trials), trials)

    norm = sigma[0] * np.linalg.norm(sigma / sigma[0])
    slack = 32 * float(jnp.finfo(unit.dtype).eps) * norm
    observed = {"frobenius": frobenius[:, 1], "spectral": spectral[:, 1], "singular values": whole}
    plain = design._replace(ridge=False, test_matrix="gaussian")
    limits = _bounds(check.array(sigma, "singular_values"), float(failure), plain)
    checked, checks = functools.partial(check_bound, slack=slack, confidence=confidence), {}
    for name, bound in zip(design.bound_names, limits, strict=True):
        bound = bound._replace(hypotheses=bound.hypotheses | design.departures(name))
        checks[name] = checked(observed[name.split(",")[0]], bound, lower="lower" in name)
    values -= sigma[:k]
    absolute = np.abs(values, out=values)
    with np.errstate(divide="ignore", invalid="ignore"):
        relative = absolute / sigma[:k]
    cut = frobenius[:, 0] / norm, spectral[:, 0] / sigma[0]
    return Study(*cut, absolute, relative, frobenius[:, 1], spectral[:, 1], whole, checks)


BOUNDS: dict[str, Callable[..., Bound]] = {
    **{f"frobenius, {s}": functools.partial(frobenius_error, source=s) for s in ("paper", "sharp")},
    **{f"spectral, {s}": functools.partial(spectral_error, source=s) for s in SPECTRAL_SOURCES},
    "singular values, upper": singular_values_upper,
    "singular values, lower": singular_values_lower,
}


@functools.partial(jax.jit, static_argnums=2, compiler_options=SOONER)
def _bounds(sigma: Array, failure: Array, d: Design) -> list[Bound]:
    options = {"oversample": d.l1 - d.k, "failure": failure, **d.options}
    return [BOUNDS[name](d.method, sigma, d.shape, d.k, **options) for name in d.bound_names]


@functools.partial(jax.jit, static_argnums=(2, 3, 4))
def _trials(words: Array, unit: Array, impl: Any, run: Any, design: Design) -> Any:
    return run(jax.random.wrap_key_data(words, impl=impl), unit, design)


def _in_chunks(keys: Array, chunk: int, unit: Array, *static: Any) -> Generator[Any, None, None]:
    """`_trials` for ``chunk`` keys at a time. The last chunk is filled up, so one program does."""
    words, impl = np.asarray(jax.random.key_data(keys)), jax.random.key_impl(keys)
    # Compiled here, because JAX's context managers do not reach other threads.
    program = _trials.lower(words[:chunk], unit, impl, *static).compile(SOONER)

    def run(first: int) -> Any:
        part = words[np.minimum(np.arange(first, first + chunk), len(words) - 1)]
        call = functools.partial(program, part, unit)
        return jax.device_get(with_one_thread(call, unit))

    # On a CPU most of a chunk's time is spent on one core, so several run side by side.
    threads = min(os.cpu_count() or 1, MAX_THREADS) if platform_of(unit) == "cpu" else 1
    with ThreadPoolExecutor(threads) as pool:
        running: collections.deque[Any] = collections.deque()  # few, so that Ctrl-C need not wait
        for first in range(0, len(words), chunk):
            running.append(pool.submit(run, first))
            if len(running) > threads:
                yield running.popleft().result()
        yield from (future.result() for future in running)
