"""Least squares, the pseudo-inverse, the rank and the null space, from one decision of the rank."""

import functools
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ... import _checks as check
from ..._blas import with_one_thread
from ..._kernels.arithmetic.scaling import frobenius
from ..._kernels.qr import unpivoted
from ..._kernels.qr.complete_orthogonal import one as kernel_for_one
from ..._kernels.qr.pinv import solved
from ..._kernels.qr.plans import QRPlan, plan_for
from ..._kernels.qr.problems import Given, Problem, Task, weighted
from ..._kernels.tracing.compiling import checked_when_compiled
from ..._kernels.tracing.control import either
from ..._kernels.tracing.outermost import outermost_jit, site_of
from ..._kernels.tracing.sharding import on_any_mesh
from ..._results import LeastSquares
from ..._results.operands import operand

AXES = Given("m,n", "", "", "m,p", "m", "")  # type: ignore[arg-type]


def lstsq(
    a: ArrayLike,
    b: ArrayLike,
    *,
    rtol: ArrayLike | None = None,
    atol: ArrayLike | None = None,
    scale: bool = False,
    weights: ArrayLike | None = None,
    damp: ArrayLike | None = None,
) -> LeastSquares:
    """The ``x`` of least norm among those that minimize ``‖a x − b‖₂``, at any rank and shape.

    Args:
        a: ``(..., m, n)``, dense.
        b: ``(m,)`` or ``(..., m, p)``. Leading axes broadcast against those of ``a``. A ``b`` with
            two axes is one matrix; for a stack of vectors, pass ``b[..., None]``.
        rtol: Directions of at most this times the largest count as zero. The default is
            ``12 + min(m, n)/4`` times eps, and at most 160 eps. At a large one, the result differs
            from a truncated SVD's.
        atol: Directions of at most this size count as zero too.
        scale: Scale the columns to unit length first, so that their units do not matter. ``x``
            is still in the original units. The norm that is least, or damped, is that of the
            scaled solution.
        weights: ``(..., m)``, not negative. The fit minimizes ``Σ wᵢ·|aᵢ x − bᵢ|²``. A row of
            weight zero is left out, even if it holds NaN.
        damp: A number, or one for each matrix. ``damp²·‖x‖²`` is added to what is minimized.

    All but ``scale`` may be traced. Below full rank, a gradient with a slight ``damp`` takes a
    residual within rounding of zero as zero, and is good to a few √eps. With ``damp=None`` it is
    exact at constant rank.

    Returns:
        ``x``, ``residual`` and ``rank``. The last two are those of the weighted problem, and the
        residual leaves the damping out.

    >>> fit = jaxqlp.lstsq(jnp.ones((3, 2)), jnp.array([1.0, 2.0, 3.0]))
    >>> print(fit.x, fit.rank)
    [1. 1.] 1
    """
    given = _arguments("lstsq", a, rtol, atol)
    given = given._replace(b=operand(b, "b", given.a.shape[-2]))
    if weights is not None:
        given = given._replace(weights=_weights(weights, given.a.shape[-2]))
    if damp is not None:
        given = given._replace(damp=_real(damp, "damp"))
    _check_broadcasting(given)
    task = Task(solve=True, scale=check.flag("scale", scale))
    (x, residual, rank), may_be_units = _run(given, task)
    if may_be_units is not None and not task.scale and rtol is None and atol is None:
        _warn_of_units(given, rank, may_be_units)
    return LeastSquares(x, residual, rank)


def pinv(a: ArrayLike, *, rtol: ArrayLike | None = None, atol: ArrayLike | None = None) -> Array:
    """The pseudo-inverse ``(..., n, m)`` of ``(..., m, n)``, with the tolerances of `lstsq`.

    >>> print(jaxqlp.pinv(jnp.ones((2, 2)))[0])
    [0.25 0.25]
    """
    return _run(_arguments("pinv", a, rtol, atol), Task(solve=True))[0][0]


def matrix_rank(
    a: ArrayLike, *, rtol: ArrayLike | None = None, atol: ArrayLike | None = None
) -> Array:
    """The rank that `lstsq` finds, for each matrix of ``(..., m, n)``. It is 0 if one has a NaN.

    It goes by estimates of the singular values. One within a factor of two or so of the cutoff can
    fall on either side. Among noise that reaches the cutoff, that factor grows to about ⁴√n. To cut
    at the level of noise, count the values of ``svd(..., compute_uv=False)``.

    >>> print(jaxqlp.matrix_rank(jnp.ones((2, 2))))
    1
    """
    return _run(_arguments("matrix_rank", a, rtol, atol), Task())[0][0]


def null_space(
    a: ArrayLike,
    size: int | None = None,
    *,
    rtol: ArrayLike | None = None,
    atol: ArrayLike | None = None,
) -> Array:
    """Orthonormal columns that ``a`` maps to zero, with the tolerances of `lstsq`.

    Args:
        a: ``(..., m, n)``, dense.
        size: The number of columns: as many null vectors as there are or fit, then zeros. It is
            static, and needed for stacks and under ``jit`` and ``vmap``.

    Returns:
        ``(..., n, size)``, or ``(n, n − rank)``.

    >>> print(abs(jaxqlp.null_space(jnp.array([[3.0, 4.0]]))).T)
    [[0.8 0.6]]
    """
    given = _arguments("null_space", a, rtol, atol)
    if size is not None:
        return _run(given, Task(null_size=check.count("size", size)))[0][0]
    n = given.a.shape[-1]
    if given.a.ndim == 2:
        z, rank = _run(given, Task(null_size=n))[0]
        if not check.is_traced(rank):
            return jax.lax.slice_in_dim(z, 0, n - int(jax.device_get(rank)), axis=1)
    raise (ValueError if given.a.ndim > 2 else TypeError)(
        "null_space needs a size for a stack, and under jit or vmap, because the rank would set "
        f"the result's shape. Pass the most null vectors that you want, such as size={n} for all."
    )


def _arguments(
    function: str, a: ArrayLike, rtol: ArrayLike | None, atol: ArrayLike | None
) -> Given:
    a = check.dense(a, function, may_be_empty=True)
    named = ("rtol", rtol), ("atol", atol)
    return Given(a, *(x if x is None else check.tolerance(x, name) for name, x in named))  # type: ignore[arg-type]


def _real(x: Any, name: str) -> Array:
    x = check.array(x, name)
    if jnp.iscomplexobj(x):
        raise TypeError(f"{name} must be real, got {x.dtype}. Pass abs({name}).")
    return x


def _weights(weights: Any, m: int) -> Array:
    w = _real(weights, "weights")
    if w.shape[-1:] != (m,):
        raise ValueError(
            f"weights must have shape ({m},) or (..., {m}), one for each row, got {w.shape}."
            + " Pass weights[..., 0]." * (w.shape[-2:] == (m, 1))
        )
    # Under jit, converting makes a tracer even of weights that are known.
    known = weights if isinstance(weights, np.ndarray) else w
    if isinstance(known, np.ndarray) or check.is_readable(known):
        values = np.asarray(jax.device_get(known))
        if (negative := np.argwhere(values < 0)).size:
            place = negative[0].tolist()
            raise ValueError(
                f"weights must not be negative, but weights{place} is {values[tuple(place)]:g}. "
                "To leave a row out, give it the weight zero."
            )
    return w


def _leading_axes(given: Given) -> dict[str, tuple[int, ...]]:
    own = {"a": 2, "b": 2, "weights": 1, "damp": 0}
    arrays = {name: x for name in own if (x := getattr(given, name)) is not None}
    return {name: x.shape[: max(x.ndim - own[name], 0)] for name, x in arrays.items()}


def _check_broadcasting(given: Given) -> None:
    batch: tuple[int, ...] = ()
    m = given.a.shape[-2]
    for name, axes in _leading_axes(given).items():
        try:
            batch = jnp.broadcast_shapes(batch, axes)
        except ValueError:
            ends = {"b": (m, "p"), "weights": (m,), "damp": ()}[name]
            wanted = str((*batch, *ends)).replace("'", "")
            raise ValueError(
                f"{name} must have shape {wanted} for this stack, or leading axes that broadcast "
                f"against its, got {getattr(given, name).shape}."
            ) from None


def _default_rtol(a: Array) -> float:
    return min(12 + min(a.shape[-2:]) / 4, 160) * float(jnp.finfo(a.dtype).eps)


def _warn_of_units(given: Given, rank: Array, may_be_units: Array) -> None:
    def scaled_rank(strictness: int) -> int:
        cut = check.tolerance(strictness * _default_rtol(given.a))
        scaled = Given(given.a, cut, weights=given.weights)
        return int(jax.device_get(_run(scaled, Task(scale=True))[0][0]))

    if not jax.device_get(may_be_units):
        return
    found, more = int(jax.device_get(rank)), scaled_rank(1)
    # Where the values slide past the cutoff without a gap, any scaling moves the rank a little.
    if more > found and (more == min(given.a.shape) or more == scaled_rank(4)):
        warnings.warn(
            f"the rank is {found}, but it would be {more} if the columns were of equal length. "
            "If they only have different units, pass scale=True.",
            stacklevel=3,
        )


def _run(given: Given, task: Task) -> tuple[Sequence[Array], Array | None]:
    """`Task.results`; and `unpivoted.may_be_units`, where pivots were needed outside ``jit``."""
    if any(_leading_axes(given).values()) or not given.a.size or _columns(given) == 0:
        return _over_stack(given, task), None
    if not (plan := plan_for(task.job, given.a, site_of(*given))).in_stages:
        return _over_stack(given, task), None
    attempt = functools.partial(_attempt, given, task, plan)
    problem, f, sure = with_one_thread(attempt, given.a) if plan.one_thread else attempt()
    vector = given.b is not None and given.b.ndim == 1
    return either(
        sure,
        lambda: (_at_full_rank(problem, f, task, vector, plan), None),
        lambda: _with_pivots(problem, f, task, vector, plan),
    )


def _columns(given: Given) -> int | None:
    return None if given.b is None or given.b.ndim == 1 else given.b.shape[-1]


def _promoted(given: Given) -> Given:
    """In one dtype, with ``b`` as columns, and with the default tolerance."""
    a, cut, atol, b, weights, damp = given
    if b is not None:
        with jax.numpy_dtype_promotion("standard"):
            dtype = jnp.result_type(a, b)
        a, b = a.astype(dtype), (b[:, None] if b.ndim == 1 else b).astype(dtype)
    real = jnp.finfo(a.dtype).dtype
    cut = jnp.asarray(_default_rtol(given.a), real) if cut is None else cut
    return Given(a, cut, atol, b, *jax.tree.map(lambda x: x.astype(real), (weights, damp)))


def _as_given(results: Sequence[Array], vector: bool) -> Sequence[Array]:
    return (results[0][..., 0], results[1][..., 0], results[2]) if vector else results


@outermost_jit(static_argnums=(1, 2))
def _attempt(given: Given, task: Task, plan: QRPlan) -> tuple[Problem, unpivoted.Unpivoted, Array]:
    given = _promoted(given)
    given = given._replace(a=checked_when_compiled(given.a)[0])
    return unpivoted.attempt(plan, given, task)


@outermost_jit(static_argnums=(2, 3, 4))
def _at_full_rank(problem: Problem, f: Any, task: Task, vector: bool, plan: QRPlan) -> Any:
    return _as_given(problem.results(kernel_for_one(plan), f, task), vector)


@outermost_jit(static_argnums=(2, 3, 4))
def _with_pivots(problem: Problem, f: Any, task: Task, vector: bool, plan: QRPlan) -> Any:
    complete = unpivoted.with_pivots(plan, problem, f)
    results = _as_given(problem.results(complete.kernel, complete, task), vector)
    return results, unpivoted.may_be_units(plan, problem, complete)


@functools.partial(jax.jit, static_argnums=1)
def _over_stack(given: Given, task: Task) -> Sequence[Array]:
    vector = given.b is not None and given.b.ndim == 1
    depth = max(map(len, _leading_axes(given).values()))
    given = _promoted(given)
    outputs = ("n,p", "p") if given.b is not None else ("n,k",) * (task != Task())

    def each(a: Array, given: Given) -> Sequence[Array]:
        leaves, tree = jax.tree.flatten(given._replace(a=a))
        names = [axes for axes, x in zip(AXES, given._replace(a=a), strict=True) if x is not None]

        def one(*leaves: Array) -> Any:
            given = jax.tree.unflatten(tree, leaves)
            empty = not given.a.size or _columns(given) == 0
            results = _of_empty(given, task) if empty else solved(given, task)
            return tuple(results) if outputs else results[0]

        signature = _signature(*names) + "->" + _signature(*outputs, "")
        with jax.numpy_rank_promotion("allow"):
            results = jnp.vectorize(one, signature=signature)(*leaves)
        return results if outputs else (results,)

    a = given.a[(None,) * (depth + 2 - given.a.ndim)]
    others = given._replace(a=None)  # type: ignore[arg-type]
    return _as_given(on_any_mesh(each, a, others, signature=_signature(*outputs, "")), vector)


def _signature(*axes: Any) -> str:
    return ",".join(f"({x})" for x in axes)


def _of_empty(given: Given, task: Task) -> Sequence[Array]:
    """For a matrix with no rows or no columns, or for no right-hand sides."""
    results = [jnp.zeros(*x) for x in task.results(given)]
    if task.null_size is not None:
        results[0] = jnp.eye(given.a.shape[1], task.null_size, dtype=given.a.dtype)
    elif given.a.size:
        results[-1] = solved(given._replace(b=None), Task(scale=task.scale))[0]
    elif given.b is not None and given.b.size:
        results[1] = jax.vmap(frobenius, 1)(weighted(given.b, given.weights))
    return results
