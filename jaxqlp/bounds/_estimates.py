"""What the error will be, from the spectrum; and what it was, from the matrix."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .. import _checks as check
from .._algorithms.errors import probed_norm
from .._algorithms.stacks import for_each_matrix
from .._kernels.arithmetic.products import adjoint, dot
from .._kernels.arithmetic.random import Use
from .._kernels.arithmetic.scaling import frobenius, largest_entry, scale_for, times_real
from .._kernels.matrices.operators import Matrix
from .._kernels.sketches.sketching import Gaussian
from .._results import QLP
from ._problem import fraction, problem, with_spectrum_checked

PROBE_ROUNDING = 16  # in eps of the factorization's norm: what the probes cannot tell from an error


class ErrorEstimate(NamedTuple):
    """An estimate of ``‖a − f‖_F``, and an interval that holds it with the chance asked for."""

    value: Array
    low: Array
    high: Array


jax.export.register_namedtuple_serialization(ErrorEstimate, serialized_name="jaxqlp.ErrorEstimate")


def predicted_error(
    method: str,
    singular_values: ArrayLike,
    shape: tuple[int, int],
    rank: int,
    *,
    oversample: int = 10,
    row_samples: int | None = None,
) -> Array:
    """About the root mean square of the Frobenius error before the cut. It is not a bound.

    The formula is that of Dereziński, Liang, Liao and Mahoney (2020). It is within a few per cent
    where the values fall like a power of i. It is lower the faster they fall near the sketch's
    size: by 22 % on 2⁻ⁱ, 36 % on 5⁻ⁱ and 42 % on 10⁻ⁱ, and without limit at a cliff there, where
    rare draws decide the mean. The arguments are `frobenius_error`'s.

    >>> sigma = 1 / jnp.arange(1.0, 101)
    >>> print(bounds.predicted_error("rqlp", sigma, (100, 100), 10))
    0.31
    """
    x = problem(method, singular_values, shape, rank, oversample, row_samples, 0.5)
    factor = 1.0
    if x.two_sketches and x.l2 < x.m:
        factor = math.sqrt(1 + x.l1 / (x.l2 - x.l1 - 1)) if x.l2 >= x.l1 + 2 else math.inf
    error = _projection_error(x.sigma[: x.l1], x.sigma[x.l1 :])
    return with_spectrum_checked(jnp.where(error == 0, 0, factor * error), x, singular_values)


@jax.jit
def _projection_error(head: Array, tail: Array) -> Array:
    """√(l/γ), where Σ σ²γ / (1 + σ²γ) = l. All is in logarithms, with t = log γ."""
    l, exact = len(head), tail[0] == 0
    logs = [2 * jnp.log(jnp.where(exact | (s == 0), 1, s)) for s in (head, tail)]

    def excess(t: Array) -> Array:
        """What the tail gains, over what the head lacks. Their difference would cancel."""
        gained = jax.nn.logsumexp(jax.nn.log_sigmoid(logs[1] + t), where=exact | (tail > 0))
        return gained - jax.nn.logsumexp(jax.nn.log_sigmoid(-logs[0] - t))

    def halved(_: Any, ends: Array) -> Array:
        middle = jnp.mean(ends)
        return ends.at[jnp.where(excess(middle) > 0, 1, 0)].set(middle)

    ends = jnp.stack([-math.log(l + len(tail)) - logs[0][0], math.log(l) - logs[1][0]])
    t = lax.stop_gradient(jnp.mean(lax.fori_loop(0, 40, halved, lax.stop_gradient(ends))))
    value, slope = jax.value_and_grad(excess)(t)
    t -= value / slope  # a Newton step, which also gives the derivative
    valid = jnp.all(head >= 0) & jnp.all(tail >= 0)
    return jnp.where(valid, jnp.where(exact, 0, l**0.5 * jnp.exp(-t / 2)), np.nan)


def estimate_error(
    key: Array, a: Any, f: QLP, *, probes: int = 32, failure: ArrayLike = 0.01
) -> ErrorEstimate:
    """The absolute error ``‖a − f‖_F``, from one product of ``a`` with Gaussian ``probes``.

    Args:
        key: A PRNG key. It may be the one that made ``f``.
        a: ``(..., m, n)``: an array, a SciPy sparse matrix, a ``BCOO`` or a `LinearOperator`.
        f: A factorization of it, from any method.
        probes: Static. The interval narrows as their square root.
        failure: The most probability that the truth lies outside it, whatever the matrix.

    >>> f = jaxqlp.qlp(a := jnp.eye(10), 1)
    >>> e = bounds.estimate_error(jax.random.key(0), a, f)
    >>> print(e.low < 3 < e.high)
    True
    """
    key, a = check.key(key), check.matrix(a, "estimate_error")
    if not isinstance(f, QLP):
        raise TypeError(f"f must be a QLP, got a {type(f).__name__}. From a stream, pass .factors.")
    if (shape := (*f.Q.shape[:-1], f.P.shape[-2])) != tuple(a.shape):
        raise ValueError(f"f is of a matrix of shape {shape}, but a has {a.shape}. Pass f's own.")
    traced = {"key": key, "failure": check.tolerance(fraction("failure", failure))}
    return _estimate_error(a, traced, {"f": f}, probes=check.count("probes", probes, 1))


@for_each_matrix("(),(),()")
def _estimate_error(a: Matrix, seed: Array, f: QLP, failure: Array, probes: int) -> Any:
    with jax.numpy_dtype_promotion("standard"):
        q, l, p = (x.astype(jnp.result_type(x, a.dtype)) for x in f)
        test, size = Gaussian(seed, Use.ESTIMATE, probes, a.dtype), largest_entry(l)
        scale = jnp.clip(scale_for(size), 2.0**-60, 1)
        probe, l = test.apply(a, scale=scale), times_real(l, scale)
        value = probed_norm(test, probe, q, dot(l, adjoint(p)))
    rounding = PROBE_ROUNDING * float(jnp.finfo(a.dtype).eps) * frobenius(l)
    below, above = jnp.exp(_log_ratios(failure.astype(value.dtype), probes) / 2)
    low, high = jnp.maximum(value - rounding, 0) / above, (value + rounding) / below
    return ErrorEstimate(value / scale, low / scale, high / scale)


def _log_ratios(failure: Array, probes: int) -> Array:
    """The two roots log x of (x·e^(1−x))^(probes/2) = failure/2.

    That bounds the chance that the estimate's square is beyond x times the true one (Tropp,
    Yurtsever, Udell and Cevher 2019). Newton's method approaches each root from its safe side.
    """
    c = 2 * jnp.log(2 / failure) / probes

    def step(_: Any, t: Array) -> Array:
        return t - (jnp.expm1(t) - t - c) / jnp.expm1(t)

    return lax.fori_loop(0, 20, step, jnp.stack([-1 - c, jnp.log(4 + 2 * c)]))
