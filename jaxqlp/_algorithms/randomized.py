"""The randomized QLP and its two single-pass forms (Algorithms 2, 3 and 4).

Step numbers are the paper's. Each algorithm works on ``scale·A``, where ``scale`` is 1 unless
the entries are near an end of the dtype's range.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from .. import _checks as check
from .._kernels.operators import Matrix, products, rescaled, scaled_product
from .._kernels.products import adjoint, dot
from .._kernels.qr import as_basis_of, orthonormalize, pseudo_inverse
from .._kernels.row_blocks import project_in_one_pass
from .._kernels.scaling import times
from .._kernels.sketching import Gaussian, column_test, row_test
from .._results import QLP
from .deterministic import algorithm_1
from .stacks import for_each_matrix

Precision = str | lax.Precision


def rqlp(
    key: Array,
    a: Any,
    rank: int,
    *,
    oversample: int = 10,
    power_iters: int = 0,
    refine: int = 1,
    precision: Precision = "highest",
) -> QLP:
    """Randomized QLP (Algorithm 2). Reads ``a`` twice, and twice more for each power iteration.

    Args:
        key: A PRNG key. Over leading axes each matrix gets its own split of it.
        a: ``(..., m, n)``: an array, a SciPy sparse matrix, a ``BCOO`` or a `LinearOperator`.
        rank: The number of columns kept. Static, like all the counts.
        oversample: Extra columns in the sketch.
        power_iters: Subspace iterations. Use 1 to 4 where the spectrum decays slowly.
        refine: Extra QLP sweeps before the cut to ``rank``; 0 is the paper's algorithm.
            Each power iteration adds as many again.
        precision: Of the products with ``a`` only: ``"highest"``, ``"high"`` or ``"default"``.

    Returns:
        ``Q`` ``(..., m, rank)``, ``L`` ``(..., rank, rank)`` and ``P`` ``(..., n, rank)``.
    """
    traced, a = {"key": check.key(key)}, check.matrix(a, "rqlp")
    static = _settings(a, rank, oversample, refine, precision)
    return _rqlp(a, traced, power_iters=check.count("power_iters", power_iters), **static)


def sprqlp(
    key: Array,
    a: Any,
    rank: int,
    *,
    oversample: int = 10,
    row_samples: int | None = None,
    refine: int = 1,
    test_matrix: str = "gaussian",
    precision: Precision = "highest",
) -> QLP:
    """Single-pass randomized QLP (Algorithm 3), from two independent sketches of ``a``.

    Args:
        row_samples: The size of the row sketch, at least ``l = rank + oversample``. The default
            is ``2·l + 1``, or ``max(4·l, 256)`` for the sparse test matrix.
        test_matrix: The row sketch: ``"gaussian"``, or ``"sparse"``, which is faster on large
            dense input.

    The other arguments and the result are as in `rqlp`.
    """
    traced, a = {"key": check.key(key)}, check.matrix(a, "sprqlp")
    static = _settings(a, rank, oversample, refine, precision)
    l2 = check.row_samples(a.shape[-2], static["l"], row_samples, test_matrix)
    return _sprqlp(a, traced, l2=l2, kind=test_matrix, **static)


def sorqlp(
    key: Array,
    a: ArrayLike,
    rank: int,
    *,
    oversample: int = 10,
    refine: int = 1,
    precision: Precision = "highest",
) -> QLP:
    """Subspace-orbit single-pass QLP (Algorithm 4): `rqlp`'s result from one pass over the rows.

    ``a`` must be dense. The other arguments and the result are as in `rqlp`.
    """
    traced, a = {"key": check.key(key)}, check.dense(a, "sorqlp")
    return _sorqlp(a, traced, **_settings(a, rank, oversample, refine, precision))


def _settings(
    a: Matrix, rank: int, oversample: int, refine: int, precision: Precision
) -> dict[str, Any]:
    k = check.rank(rank, a.shape)
    return {
        "k": k,
        "l": check.column_samples(a.shape, k, oversample),
        "refine": check.count("refine", refine),
        "precision": check.precision(precision),
    }


@for_each_matrix()
def _rqlp(
    a: Matrix, seed: Array, k: int, l: int, power_iters: int, refine: int, precision: lax.Precision
) -> QLP:
    omega = column_test(seed, l, a.shape[1], a.dtype).first(a.shape[1]).T  # 1.
    y, scale = scaled_product(a, omega, precision)  # 2. Y = A Ω
    right, left = products(a, precision)

    def project(y: Array) -> tuple[Array, Array]:
        v, _ = orthonormalize(y)  # 3.
        return v, rescaled(left, adjoint(v), scale)  # 4. B = Vᴴ A

    def iterate(y: Array, _: None) -> tuple[Array, None]:
        z, _s = orthonormalize(adjoint(project(y)[1]))
        return rescaled(right, z, scale), None

    if power_iters:
        y, _ = lax.scan(iterate, y, length=power_iters)
    # The cut to k must converge along with the basis, or a flat spectrum would gain nothing.
    return qlp_of_product(*project(y), k, refine * (1 + power_iters), scale)  # 5, 6.


@for_each_matrix()
def _sprqlp(
    a: Matrix,
    seed: Array,
    k: int,
    l: int,
    l2: int,
    kind: str,
    refine: int,
    precision: lax.Precision,
) -> QLP:
    omega1 = column_test(seed, l, a.shape[1], a.dtype).first(a.shape[1]).T  # 1.
    omega2 = row_test(seed, kind, l2, a.shape[0], a.dtype)
    y1, scale = scaled_product(a, omega1, precision)  # 2. Y₁ = A Ω₁, Y₂ = Ω₂ A
    y2 = omega2.apply(a, scale=scale, precision=precision)
    return qlp_of_product(*solve_sketches(y1, y2, omega2), k, refine, scale)  # 3 to 6.


def solve_sketches(y1: Array, y2: Array, omega2: Gaussian) -> tuple[Array, Array]:
    """Steps 3 and 4 of Algorithm 3: ``A ≈ V B`` from the two sketches."""
    v, _ = orthonormalize(y1)  # 3.
    inverse, pivot = pseudo_inverse(omega2.apply(v))
    # A singular Ω₂V has lost a direction of A, which must not pass for a result.
    inverse = jnp.where(pivot > omega2.least_pivot, inverse, jnp.nan)
    return v, dot(inverse, y2)  # 4. B = (Ω₂ V)⁺ Y₂


@for_each_matrix()
def _sorqlp(a: Array, seed: Array, k: int, l: int, refine: int, precision: lax.Precision) -> QLP:
    omega = column_test(seed, l, a.shape[1], a.dtype).first(a.shape[1]).T  # 1.
    # 2 to 4. The paper's B = (Y₁ᴴ V)⁺ Y₁ᴴ A equals Vᴴ A but squares the condition number.
    v, s, b, scale = project_in_one_pass(a, omega, precision)
    v, b = as_projection_of(a, omega, v, s, b, scale, precision)
    return qlp_of_product(v, b, k, refine, scale)  # 5, 6.


def as_projection_of(
    a: Matrix, omega: Array, v: Array, s: Array, b: Array, scale: Array, precision: lax.Precision
) -> tuple[Array, Array]:
    """Differentiate ``V`` and ``B`` as steps 2 to 4 of Algorithm 2, however they were found."""
    right, left = products(a, precision)
    v, _ = as_basis_of(rescaled(right, omega, scale, dot(v, s)), v, s)
    return v, rescaled(left, adjoint(v), scale, b)


def qlp_of_product(v: Array, b: Array, k: int, refine: int, scale: Array | float = 1.0) -> QLP:
    """The last two steps of every algorithm: the QLP of ``V B / scale``, for orthonormal ``V``."""
    q, l, p = algorithm_1(b, k, refine)  # 5. [Q̂, L, P] = QLP(B)
    return QLP(dot(v, q), times(l, jnp.asarray(1 / scale)), p)  # 6. Q = V Q̂
