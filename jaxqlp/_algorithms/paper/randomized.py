"""The randomized QLP and its two single-pass forms (Algorithms 2, 3 and 4).

Step numbers are the paper's. Each algorithm works on ``scale·A``, where ``scale`` is 1 unless
the entries are near an end of the dtype's range.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from ... import _checks as check
from ..._blas import with_one_thread
from ..._checks.draws import Draw, drawn, kind_of
from ..._kernels.arithmetic.products import adjoint, dot
from ..._kernels.arithmetic.scaling import largest_entry, over_real, scale_for, times_real
from ..._kernels.arithmetic.signs import with_signs_fixed
from ..._kernels.matrices.operators import Matrix, first_sketch, product_at_scale, products
from ..._kernels.qr.bases import as_basis_of, basis_of, left_inverse
from ..._kernels.qr.plans import Job, Kind, plan_for
from ..._kernels.sketches.ridge import ridge_rows
from ..._kernels.sketches.row_blocks import Projection, project_in_one_pass
from ..._kernels.sketches.sketching import Gaussian, Identity, first_test, guided_test, second_test
from ..._kernels.solvers.plans import ridge_wants_one_thread
from ..._kernels.stacks.stacked import Routes, stacked
from ..._kernels.tracing.outermost import is_outermost
from ..._results import QLP
from ..stacks import for_each_matrix
from .deterministic import qlp_of_projection, swept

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
    start: ArrayLike | None = None,
    test_matrix: str | Draw = "gaussian",
) -> QLP:
    """Randomized QLP (Algorithm 2). Reads ``a`` twice, and twice more for each power iteration.

    It is the fastest way to a low-rank approximation, but its trailing singular values can be
    tens of per cent low, and it does not know by how much. For those, use `svd`.
    `bounds.estimate_error` says how far the result is from ``a``.

    Args:
        key: A PRNG key. Over leading axes each matrix gets its own split of it.
        a: ``(..., m, n)``: an array, a SciPy sparse matrix, a ``BCOO`` or a `LinearOperator`.
        rank: The number of columns kept. Static, like all the counts.
        oversample: Extra columns in the sketch.
        power_iters: Subspace iterations. Use 1 to 4 where the spectrum decays slowly.
        refine: Extra QLP sweeps before the cut to ``rank``; 0 is the paper's algorithm.
        precision: Of the products with ``a`` only: ``"highest"``, ``"high"`` or ``"default"``.
        start: ``(..., n, j)``, a guess at the right subspace, such as an earlier ``P``. It widens
            the sketch by its ``j`` columns, so a bad guess costs time but no accuracy.
        test_matrix: A function ``draw(key, shape, dtype)``, such as ``jax.random.rademacher``,
            to take the Gaussian's place. It is asked for ``(n, l)``, unless that is square.

    Returns:
        ``Q`` ``(..., m, rank)``, ``L`` ``(..., rank, rank)`` and ``P`` ``(..., n, rank)``.

    >>> f = jaxqlp.rqlp(jax.random.key(0), jnp.ones((40, 10)), 2)
    >>> print(f.values)
    [20.  0.]
    """
    traced: dict[str, Any] = {"key": check.key(key)}
    a = check.matrix(a, "rqlp")
    static = _settings(a, rank, oversample, refine, precision)
    kind_of(test_matrix, "rqlp")
    own = {
        "start": check.start(start, a),
        "given": drawn(test_matrix, traced["key"], a, -1, static["l"]),
    }
    return _rqlp(a, traced, own, power_iters=check.count("power_iters", power_iters), **static)


def sprqlp(
    key: Array,
    a: Any,
    rank: int,
    *,
    oversample: int = 10,
    row_samples: int | None = None,
    refine: int = 1,
    test_matrix: str | Draw = "gaussian",
    precision: Precision = "highest",
    ridge: bool = False,
) -> QLP:
    """Single-pass randomized QLP (Algorithm 3), from two independent sketches of ``a``.

    It is the least accurate method. Where much of ``a`` is noise beyond the rank, its error can
    exceed that of a zero matrix. Then pass ``ridge=True``, or use `sorqlp`.

    Args:
        row_samples: The size of the row sketch, at least ``l = rank + oversample``. The default
            is ``2·l + 1``, or ``max(4·l, 256)`` for the sparse test matrix.
        test_matrix: The row sketch: ``"gaussian"``, or ``"sparse"``, which is faster on large
            dense input. A function as in `rqlp` draws both sketches, and is also asked for
            ``(m, row_samples)``, the transpose of Ω₂, with another key.
        ridge: Solve with a ridge, which about halves the excess error on noisy data, and is still
            exact at low rank. The values are then biased low.

    The other arguments and the result are as in `rqlp`.

    >>> f = jaxqlp.sprqlp(jax.random.key(0), jnp.ones((40, 10)), 2)
    >>> print(f.values)
    [20.  0.]
    """
    traced, a = {"key": check.key(key)}, check.matrix(a, "sprqlp")
    static = _settings(a, rank, oversample, refine, precision)
    static |= {"kind": kind_of(test_matrix, "sprqlp"), "ridge": check.flag("ridge", ridge)}
    l2 = check.row_samples(a.shape[-2], static["l"], row_samples, static["kind"])
    draw = functools.partial(drawn, test_matrix, traced["key"], a)
    own = {"given1": draw(-1, static["l"]), "given2": draw(-2, l2)}
    call = functools.partial(_sprqlp, a, traced, own, l2=l2, **static)
    one_thread = static["ridge"] and ridge_wants_one_thread(a, static["l"])
    if one_thread and is_outermost(a, traced, own):
        return with_one_thread(call, jax.tree.leaves(a)[0])
    return call()


def sorqlp(
    key: Array,
    a: ArrayLike,
    rank: int,
    *,
    oversample: int = 10,
    refine: int = 1,
    precision: Precision = "highest",
    test_matrix: str | Draw = "gaussian",
) -> QLP:
    """Subspace-orbit single-pass QLP (Algorithm 4): `rqlp`'s result from one pass over the rows.

    ``a`` must be dense. The other arguments and the result are as in `rqlp`.

    >>> f = jaxqlp.sorqlp(jax.random.key(0), jnp.ones((40, 10)), 2)
    >>> print(f.values)
    [20.  0.]
    """
    traced, a = {"key": check.key(key)}, check.dense(a, "sorqlp")
    static = _settings(a, rank, oversample, refine, precision)
    kind_of(test_matrix, "sorqlp")
    return _sorqlp(
        a, traced, {"given": drawn(test_matrix, traced["key"], a, -1, static["l"])}, **static
    )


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


def _in_chunks(algorithm: Callable[..., QLP]) -> Callable[..., QLP]:
    """Lets the plan take a stack of dense matrices, or of keys, a chunk at a time."""

    @functools.wraps(algorithm)
    def run(a: Matrix, **arguments: Any) -> QLP:
        if not isinstance(a, Array):
            return algorithm(a, **arguments)
        arrays = {name: x for name, x in arguments.items() if isinstance(x, Array)}
        static = {name: x for name, x in arguments.items() if name not in arrays}
        (m, n), k, names = a.shape, static["k"], list(arrays)
        sketch = jax.ShapeDtypeStruct((max(m, n), static["l"]), a.dtype)
        routes = Routes(
            functools.partial(plan_for, Job(Kind.RANDOMIZED), sketch),
            lambda _, a, *given: algorithm(a, **dict(zip(names, given, strict=True)), **static),
            None,
            tuple(((rows, k), a.dtype) for rows in (m, k, n)),
        )
        return QLP(*stacked(routes, a, *arrays.values()))

    return run


@for_each_matrix()
@_in_chunks
def _rqlp(
    a: Matrix,
    seed: Array,
    start: Array | None,
    given: Array | None,
    k: int,
    l: int,
    power_iters: int,
    refine: int,
    precision: lax.Precision,
) -> QLP:
    omega = guided_test(seed, l, start, a, given)  # 1.
    y, scale = first_sketch(a, omega, precision)  # 2. Y = A Ω
    right, left = products(a, precision)
    kept = k if power_iters else None

    def project(y: Array) -> tuple[Array, Array]:
        v, _ = basis_of(y, kept, in_range=True)  # 3.
        return v, product_at_scale(left, adjoint(v), scale)  # 4. B = Vᴴ A

    def iterate(y: Array, _: None) -> tuple[Array, None]:
        z, _s = basis_of(adjoint(project(y)[1]), kept, in_range=True)
        return product_at_scale(right, z, scale), None

    if power_iters:
        y, _ = lax.scan(iterate, y, length=power_iters)
    return qlp_of_product(*project(y), k, refine, scale, kept)  # 5, 6.


@for_each_matrix()
@_in_chunks
def _sprqlp(
    a: Matrix,
    seed: Array,
    given1: Array | None,
    given2: Array | None,
    k: int,
    l: int,
    l2: int,
    kind: str,
    ridge: bool,
    refine: int,
    precision: lax.Precision,
) -> QLP:
    omega1, omega2 = first_test(seed, l, a, given1), second_test(seed, kind, l2, a, given2)  # 1.
    y1, scale = first_sketch(a, omega1, precision)  # 2. Y₁ = A Ω₁, Y₂ = Ω₂ A
    y2 = omega2.apply(a, scale=scale, precision=precision)
    v, b = solve_sketches(y1, y2, omega1, omega2, ridge, in_range=True)  # 3, 4.
    return qlp_of_product(v, b, k, refine, scale)  # 5, 6.


def solve_sketches(
    y1: Array, y2: Array, omega1: Array, omega2: Gaussian, ridge: bool, in_range: bool = False
) -> tuple[Array, Array]:
    """Steps 3 and 4 of Algorithm 3: ``A ≈ V B`` from the two sketches."""
    v, s = basis_of(y1, in_range=in_range)  # 3.
    if ridge and not isinstance(omega2, Identity):  # With that, step 4 is the best there is.
        return v, ridge_rows(s, y2, omega1)
    inverse, margin = left_inverse(omega2.apply(v))
    # A singular Ω₂V has lost a direction of A, which must not pass for a result.
    inverse = jnp.where(margin > omega2.least_margin, inverse, jnp.nan)
    return v, dot(inverse, y2)  # 4. B = (Ω₂ V)⁺ Y₂


@for_each_matrix()
@_in_chunks
def _sorqlp(
    a: Array,
    seed: Array,
    given: Array | None,
    k: int,
    l: int,
    refine: int,
    precision: lax.Precision,
) -> QLP:
    omega = first_test(seed, l, a, given)  # 1.
    # 2 to 4. The paper's B = (Y₁ᴴ V)⁺ Y₁ᴴ A equals Vᴴ A but squares the condition number.
    v, b, scale = as_projection_of(a, omega, project_in_one_pass(a, omega, precision), precision)
    return qlp_of_product(v, b, k, refine, scale)  # 5, 6.


def as_projection_of(
    a: Matrix, omega: Array, found: Projection, precision: lax.Precision
) -> tuple[Array, Array, Array]:
    """``V, B, scale``, differentiated as steps 2 to 4 of Algorithm 2, however they were found."""
    (v, s, order, b, scale), (right, left) = found, products(a, precision)
    v, _ = as_basis_of(product_at_scale(right, omega, scale, dot(v, s)), v, s, order)
    return v, product_at_scale(left, adjoint(v), scale, b), scale


def qlp_of_product(
    v: Array, b: Array, k: int, refine: int, scale: Any = None, kept: int | None = None
) -> QLP:
    """The last two steps of every algorithm: the QLP of ``V B / scale``, for orthonormal ``V``.

    A ``scale`` is given if ``B`` is already at one where its squares are safe.
    """
    if scale is None:
        b = times_real(b, scale := scale_for(largest_entry(b)))
    if refine:
        # Pivoting on the wide B buys nothing once L is refined, so B = Sᴴ Zᴴ is reduced first.
        z, s = basis_of(adjoint(b), kept, in_range=True)
        q, l, p = swept(adjoint(s), refine, k, head_start=True)
        q, l, p = with_signs_fixed(q, l, dot(z, p)[:, :k])
    else:
        q, l, p = qlp_of_projection(b, k)  # 5. [Q̂, L, P] = QLP(B)
    return QLP(dot(v, q), over_real(l, jnp.asarray(scale, l.real.dtype)), p)  # 6. Q = V Q̂
