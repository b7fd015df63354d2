"""Runs the solvers behind `svd`, `eigh` and `pca`, as two programs.

The large one serves several ranks, and has no derivatives. The small one cuts its result to the
rank, fixes the signs, and gives it its derivatives. For small dense matrices and their stacks,
one program does both.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ... import _checks as check
from ..._blas import with_one_thread
from ..._kernels.arithmetic.products import adjoint, hermitian_part
from ..._kernels.arithmetic.random import NoiseSeed, data_of
from ..._kernels.arithmetic.signs import leading_phases, phases_or_nan
from ..._kernels.matrices.operators import Matrix, is_dense, is_matrix_free, rounding_of
from ..._kernels.qr.plans import ONE_THREAD_COLUMNS, is_tall
from ..._kernels.sketches.sketching import usable_guess
from ..._kernels.solvers.dense import dense_eigh, dense_svd
from ..._kernels.solvers.hermitian import DIRECTIONS, leading_pairs
from ..._kernels.solvers.lanczos import Goal
from ..._kernels.solvers.plans import Method, Plan, plan_for, suits_jacobi
from ..._kernels.solvers.rules import as_eigh_of, as_svd_of
from ..._kernels.solvers.singular import leading_triplets
from ..._kernels.solvers.tall import Tall
from ..._kernels.tracing.compiling import checked_when_compiled
from ..._kernels.tracing.derivatives import with_lazy_derivative_of
from ..._kernels.tracing.outermost import is_outermost
from ..._kernels.tracing.platforms import by_platform
from ..._results import ConvergenceInfo
from ..stacks import for_each_matrix

MAX_PASSES = 2000
INFO_AXES = ",(),(),()"
Solved = tuple[Any, ConvergenceInfo]


class Cut(NamedTuple):
    """The small program's static arguments."""

    k: int
    max_steps: int  # of the solve in a derivative
    values_only: bool


class Request(NamedTuple):
    """The checked arguments that the three functions share."""

    key: Array
    k: int
    rtol: Array
    start: Array | None
    max_passes: int
    values_only: bool = False

    def run(self, solve: Any, a: Matrix, plan: Plan, max_steps: int, own: dict[str, Any]) -> Any:
        """The large program. An explicit transfer is one that a guard allows."""
        counts = jax.device_put((np.int32(self.k), np.int32(min(max_steps, check.MAX_SIZE))))
        shared = {"key": self.key, "rtol": self.rtol, "counts": counts}
        own = own | {"start": self.start if plan.guessed else None}
        call = functools.partial(solve, a, shared, own, plan=plan)
        # An operator may call LAPACK itself, and gain from its threads.
        small = plan.has_small_factorizations(a) and not is_matrix_free(a)
        at_hand = small and is_outermost(a, shared, own)
        return with_one_thread(call, jax.tree.leaves(a)[0]) if at_hand else call()

    def plan(self, a: Matrix, hermitian: bool = False) -> Plan:
        return plan_for(a, self.k, 0 if self.start is None else self.start.shape[-1], hermitian)

    @property
    def cut(self) -> Cut:
        return Cut(self.k, max(self.max_passes, MAX_PASSES), self.values_only)


def request_for(
    key: Array, a: Matrix, rank: int | None, rtol: ArrayLike, start: Any, max_passes: int
) -> Request:
    if rank is None and not is_dense(a):
        raise TypeError(
            "a sparse matrix or an operator needs a rank, since all its vectors would take as much "
            "memory as a dense matrix. Pass rank, or make the matrix dense."
        )
    k = min(a.shape[-2:]) if rank is None else check.rank(rank, a.shape)
    max_passes = check.count("max_passes", max_passes, 1)
    return Request(key, k, check.tolerance(rtol), check.start(start, a), max_passes)


def singular_triplets(a: Matrix, request: Request) -> Solved:
    """``U, S, Vh``."""
    if not request.k:
        return _of_empty(a, request, (a.shape[-2], 0), (0,), (0, a.shape[-1]))
    if is_done_at_once(a, request):
        return run_at_once(_dense_triplets, a, {}, cut=request.cut)
    found, info = uncut_triplets(a, request)
    return _cut_triplets(a, {}, {"found": found, "info": info}, cut=request.cut)


def uncut_triplets(a: Matrix, request: Request, norm: Array | None = None) -> tuple[Any, Any]:
    """For `cut_triplets`. A known ``norm`` saves a product."""
    plan = request.plan(a)
    steps = (request.max_passes - 2 - bool(plan.guessed)) // 2
    return request.run(_solve_triplets, a, plan, steps, {"norm": norm})


def eigenpairs(a: Matrix, request: Request, which: str) -> Solved:
    """``w, V``."""
    if not request.k:
        return _of_empty(a, request, (0,), (0, 0))
    if is_done_at_once(a, request):
        return run_at_once(_dense_pairs, a, {}, direction=DIRECTIONS[which], cut=request.cut)
    plan = request.plan(a, hermitian=True)
    solve = functools.partial(_solve_pairs, direction=DIRECTIONS[which])
    found, info = request.run(solve, a, plan, request.max_passes - 1, {})
    own = {"found": found, "info": info}
    return _cut_pairs(a, {}, own, direction=DIRECTIONS[which], cut=request.cut)


@for_each_matrix("(m,k),(k),(n,k)" + INFO_AXES, data_of, quick=True)
def _solve_triplets(
    a: Matrix, seed: Array, start: Any, norm: Any, rtol: Array, counts: Any, plan: Plan
) -> Solved:
    goal = Goal(plan, counts[0], check.as_real(rtol, a.dtype), counts[1])
    tall = Tall.of(a, NoiseSeed(seed), norm)
    found = leading_triplets(tall, _guess(start), goal, NoiseSeed(seed))
    return found[:3], _info(a, found.error, found.passes, goal)


@for_each_matrix("(k),(m,k),()" + INFO_AXES, data_of, quick=True)
def _solve_pairs(
    a: Matrix, seed: Array, start: Any, rtol: Array, counts: Any, plan: Plan, direction: int
) -> Solved:
    goal = Goal(plan, counts[0], check.as_real(rtol, a.dtype), counts[1])
    tall = Tall.of(_hermitian_part(lax.stop_gradient(a)), NoiseSeed(seed))
    found = leading_pairs(tall, _guess(start), goal, direction, NoiseSeed(seed))
    return found[:3], _info(a, found.error, found.passes, goal)


def _guess(start: Array | None) -> Array | None:
    return None if start is None else usable_guess(lax.stop_gradient(start))


def _info(a: Matrix, error: Array, passes: Array, goal: Goal) -> ConvergenceInfo:
    if rounding_of(a, on_cpu=False):
        floors = (functools.partial(jnp.maximum, rounding_of(a, x)) for x in (True, False))
        error = by_platform(next(floors), next(floors), error)
    return ConvergenceInfo(error <= goal.rtol, checked_when_compiled(error)[0], passes)


def _hermitian_part(a: Matrix) -> Matrix:
    return hermitian_part(a) if isinstance(a, Array) else a


def _of_empty(a: Matrix, request: Request, *shapes: tuple[int, ...]) -> Solved:
    """For a matrix with no rows or no columns."""
    batch, real = a.shape[:-2], jnp.finfo(a.dtype).dtype
    result = tuple(jnp.zeros(batch + x, a.dtype if len(x) == 2 else real) for x in shapes)
    values, zero = jnp.zeros((*batch, 0), real), jnp.zeros(batch, real)
    return _finished(result, values, _direct_info(zero), zero, request.cut)


def _axes(of_result: str) -> Callable[..., str]:
    return lambda cut, **_: ("(k)" if cut.values_only else of_result) + INFO_AXES


def cut_triplets(a: Matrix, found: Any, info: ConvergenceInfo, cut: Cut) -> Solved:
    """``U, S, Vh`` of one matrix."""
    u, s, v = (x[..., : cut.k] for x in found)
    u, s, v, moved = as_svd_of(a, u, s, v, cut.max_steps, cut.values_only)
    phase = phases_or_nan(v, s)
    return _finished((u * phase, s, adjoint(v * phase)), s, info, moved, cut)


_cut_triplets = for_each_matrix(_axes("(m,k),(k),(k,n)"), quick=True)(cut_triplets)


@for_each_matrix(_axes("(k),(m,k)"), quick=True)
def _cut_pairs(a: Matrix, found: Any, info: ConvergenceInfo, direction: int, cut: Cut) -> Solved:
    (w, v, norm), k = found, cut.k
    w, v, moved = as_eigh_of(_hermitian_part(a), w[:k], v[:, :k], norm, direction, *cut[1:])
    return _finished((w, v * phases_or_nan(v, w)), w, info, moved, cut)


def _finished(result: Any, values: Array, info: ConvergenceInfo, moved: Array, cut: Cut) -> Solved:
    """The error counts a parting. The verdict is the solver's, and the same under `jax.grad`."""
    return values if cut.values_only else result, info._replace(error=info.error + moved)


def is_done_at_once(a: Matrix, request: Request) -> bool:
    """Whether one program does everything. Outside jit, near ranks share a solver instead."""
    if is_dense(a) and suits_jacobi(a):
        return True
    n, m = sorted(a.shape[-2:])
    whole = is_dense(a) and request.plan(a).method is Method.WHOLE and not is_tall(m, n)
    return whole and (len(a.shape) > 2 or not is_outermost(a))


def run_at_once(program: Any, a: Matrix, own: dict[str, Any], **static: Any) -> Any:
    """For a ``program`` of `dense_triplets` or `_dense_pairs`."""
    call = functools.partial(program, a, {}, own, **static)
    by_lapack = len(a.shape) > 2 and not suits_jacobi(a)
    if by_lapack and min(a.shape[-2:]) <= ONE_THREAD_COLUMNS and is_outermost(a, own):
        return with_one_thread(call, jax.tree.leaves(a)[0])
    return call()


def dense_triplets(a: Matrix, cut: Cut) -> Solved:
    """``U, S, Vh`` of one matrix."""
    u, s, vh, error = dense_svd(a, cut.k)
    u, s, v, moved = as_svd_of(a, u, s, adjoint(vh), cut.max_steps, cut.values_only)
    u, v = _with_phases_held(u, v)
    return _finished((u, s, adjoint(v)), s, _direct_info(error), moved, cut)


_dense_triplets = for_each_matrix(_axes("(m,k),(k),(k,n)"))(dense_triplets)


@for_each_matrix(_axes("(k),(m,k)"))
def _dense_pairs(a: Array, direction: int, cut: Cut) -> Solved:
    w, v, norm, error = dense_eigh(a, cut.k, direction)
    w, v, moved = as_eigh_of(_hermitian_part(a), w, v, norm, direction, *cut[1:])
    return _finished((w, *_with_phases_held(v)), w, _direct_info(error), moved, cut)


def _with_phases_held(*vectors: Array) -> Any:
    """They obey the sign rule, by the last of them. Now their derivatives do too."""

    def fixed(*vectors: Array) -> Any:
        return [x * leading_phases(vectors[-1])[None, :] for x in vectors]

    is_real = not jnp.iscomplexobj(vectors[0])
    return vectors if is_real else with_lazy_derivative_of(fixed, list(vectors), *vectors)


def _direct_info(error: Array) -> ConvergenceInfo:
    return ConvergenceInfo(error == 0, error, jnp.full_like(error, 2, jnp.int32))
