"""The paper's theorems on L-values, each of which hides a constant in O(·).

They speak of the sketch ``B`` and of its QLP without the second pivoting. Both are rebuilt from a
whole factorization, since ``L Pᴴ`` is ``B`` but for a unitary factor on the left.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .. import _checks as check
from .._kernels.arithmetic.products import adjoint, dot
from .._kernels.arithmetic.scaling import Scaled
from .._kernels.lapack import raw_r, singular_values
from .._kernels.qr.factorizations import pivoted_qr
from .._results import QLP
from ._paper import c_conditions, log_c, rho
from ._problem import Problem, problem, unmet


class OrderBound(NamedTuple):
    """``observed ≤ explicit + coefficient · O(argument)``, where the paper gives no constant.

    ``observed`` is the theorem's left side for the factorization given. ``probability`` and
    ``hypotheses`` are as in `Bound`.
    """

    observed: Array
    explicit: Array
    coefficient: Array
    argument: Array
    probability: Array
    hypotheses: dict[str, Array]

    @property
    def unmet(self) -> tuple[str, ...]:
        """The names of the hypotheses that fail. Not for use under tracing."""
        return unmet(self.hypotheses)


class _Split(NamedTuple):
    x: Problem
    b: Array  # the singular values of B
    l11: Array  # those of L₁₁
    l22: Array
    gap: Array  # (σ_{s+1}(B) / σ_s(B))²
    argument: Array
    hypotheses: Mapping[str, Any]

    def bound(
        self, observed: Array, explicit: Array, factor: Array, failure: Any, **more: Any
    ) -> OrderBound:
        lost, hypotheses = c_conditions(self.x)
        chance = self.x.chance(lost + failure, {**hypotheses, **self.hypotheses, **more})
        return OrderBound(observed, explicit, factor * self.gap, self.argument, *chance)


def first_l_value(
    method: str,
    singular_values: ArrayLike,
    f: QLP,
    rank: int,
    *,
    row_samples: int | None = None,
    failure: ArrayLike = 0.01,
) -> OrderBound:
    """The bound on ``1/|l₁₁| − 1/σ₁(A)``.

    Args:
        f: The whole factorization, as from ``method(key, a, rank + oversample, oversample=0)``.

    The other arguments are as in `frobenius_error`.

    >>> sigma = 1 / jnp.arange(1.0, 101)
    >>> f = jaxqlp.rqlp(jax.random.key(0), jnp.diag(sigma), 20, oversample=0)
    >>> bounds.first_l_value("rqlp", sigma, f, 10).unmet
    ()
    """
    t = _split(method, singular_values, f, rank, 1, row_samples, failure)
    explicit = (1 - 1 / (rho(t.x)[0] * (1 + jnp.exp(log_c(t.x)) / t.b[0]))) / t.b[0]
    return t.bound(1 / t.l11[0] - 1 / t.x.sigma[0], explicit, 1 / t.b[0], t.x.failure)


def leading_l_values(
    method: str,
    singular_values: ArrayLike,
    f: QLP,
    rank: int,
    split: int,
    *,
    row_samples: int | None = None,
    failure: ArrayLike = 0.01,
) -> OrderBound:
    """The bounds on ``σ_j(A)/σ_j(L₁₁) − 1``, where L₁₁ has ``split`` rows, as `first_l_value`.

    ``split < rank`` gives the theorem, for j ≤ split; any other its corollary, for j ≤ rank.

    >>> sigma = 1 / jnp.arange(1.0, 101)
    >>> f = jaxqlp.rqlp(jax.random.key(0), jnp.diag(sigma), 20, oversample=0)
    >>> bounds.leading_l_values("rqlp", sigma, f, 10, 4).observed.shape
    (4,)
    """
    t = _split(method, singular_values, f, rank, split, row_samples, failure)
    count = min(split, t.x.k)
    b = t.b[:count] if split < t.x.k else t.b[count - 1]
    factor = rho(t.x)[:count] * (1 + jnp.exp(log_c(t.x)) / b)
    return t.bound(t.x.sigma[:count] / t.l11[:count] - 1, factor - 1, factor, t.x.failure)


def trailing_l_values(
    method: str,
    singular_values: ArrayLike,
    f: QLP,
    rank: int,
    split: int,
    *,
    row_samples: int | None = None,
) -> OrderBound:
    """The bounds on ``σ_j(L₂₂)/σ_{split+j}(A) − 1`` for j ≤ rank − split, as `leading_l_values`.

    >>> sigma = 1 / jnp.arange(1.0, 101)
    >>> f = jaxqlp.rqlp(jax.random.key(0), jnp.diag(sigma), 20, oversample=0)
    >>> bounds.trailing_l_values("rqlp", sigma, f, 10, 4).observed.shape
    (6,)
    """
    t = _split(method, singular_values, f, rank, split, row_samples, 0.5)
    if split >= t.x.k:
        raise ValueError(f"split must be below rank = {t.x.k}, got {split}.")
    a, b, c = t.x.sigma[split : t.x.k], t.b[split : t.x.k], jnp.exp(log_c(t.x))
    observed = t.l22[: len(a)] / a - 1
    if not t.x.two_sketches:
        return t.bound(observed, b / a - 1, b / a, 0.0)
    explicit = jnp.where(b > c, c / (b - c), jnp.inf)  # the proof divides by b − c
    return t.bound(observed, explicit, 1 + explicit, 0.0, **{"sigma_k(B) > C": b[-1] > c})


def _split(
    method: str,
    values: ArrayLike,
    f: QLP,
    rank: int,
    s: int,
    row_samples: int | None,
    failure: ArrayLike,
) -> _Split:
    if not isinstance(f, QLP) or f.L.ndim != 2:
        raise TypeError(
            "f must be one QLP, of rank + oversample columns. Use jax.vmap for several."
        )
    l = len(f.L)
    if check.count("rank", rank, 1) > l or check.count("split", s, 1) >= l:
        raise ValueError(
            f"f has {l} columns, so rank must be at most {l} and split below it; got {rank} and "
            f"{s}."
        )
    x = problem(method, values, (len(f.Q), len(f.P)), rank, l - rank, row_samples, failure)
    scaled = Scaled.of(r0 := pivoted_qr(dot(f.L, adjoint(f.P)))[1])
    lower = scaled.restored(adjoint(raw_r(adjoint(scaled.entries))))
    blocks = lower, lower[:s, :s], lower[s:, s:], r0[:s, :s], r0[:s, s:], r0[s:, s:]
    b, l11, l22, r11, r12, r22 = (singular_values(block).astype(x.sigma.dtype) for block in blocks)
    rho1 = l22[0] / l11[-1]
    hypotheses = {
        "sigma_s(B) > sigma_s+1(B)": b[s - 1] > b[s],
        "|R22| <= sqrt((s+1)(l-s)) sigma_s+1(B)": r22[0] <= math.sqrt((s + 1) * (l - s)) * b[s],
        "|R22| < sigma_s(R11)": r22[0] < r11[-1],
        # Pivoting always meets this one at s = 1, where the first theorem does not ask for it.
        "sigma_s(R11) >= sigma_s(B) / sqrt(s(l-s+1))": (s == 1)
        | (r11[-1] >= b[s - 1] / math.sqrt(s * (l - s + 1))),
    }
    argument = min(x.m, x.n) ** 2.5 * (r12[0] / l11[-1]) ** 2 / (1 - rho1**2)
    return _Split(x, b, l11, l22, (b[s] / b[s - 1]) ** 2, argument, hypotheses)
