"""Runs the solvers behind `svd`, `eigh` and `pca`, as two programs.

The large one serves several ranks, and has no derivatives. The small one cuts its result to the
rank, fixes the signs, and gives it its derivatives.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ... import _checks as check
from ..._blas import with_one_thread
from ..._kernels.basic.derivatives import checked_when_compiled
from ..._kernels.basic.operators import Matrix, is_matrix_free, rounding_of
from ..._kernels.basic.platforms import by_platform
from ..._kernels.basic.products import adjoint
from ..._kernels.basic.random import Stream, data_of
from ..._kernels.basic.signs import leading_phases
from ..._kernels.sketches.sketching import usable_guess
from ..._kernels.solvers.hermitian import DIRECTIONS, leading_pairs
from ..._kernels.solvers.lanczos import Goal
from ..._kernels.solvers.plans import Plan, plan_for
from ..._kernels.solvers.rules import as_eigh_of, as_svd_of
from ..._kernels.solvers.singular import leading_triplets
from ..._kernels.solvers.tall import Tall
from ..._results import ConvergenceInfo
from ..stacks import for_each_matrix, is_outermost

MAX_PASSES = 2000
INFO_AXES = ConvergenceInfo("", "", "")  # type: ignore[arg-type]


class Request(NamedTuple):
    """The checked arguments that the three functions share."""

    key: Array
    k: int
    rtol: Array
    start: Array | None
    max_passes: int

    def traced(self, plan: Plan, max_steps: int) -> dict[str, Any]:
        """The large program's arguments. An explicit transfer is one that a guard allows."""
        counts = jax.device_put((np.int32(self.k), np.int32(min(max_steps, check.MAX_SIZE))))
        start = self.start if plan.guessed else None
        return {"key": self.key, "rtol": self.rtol, "start": start, "counts": counts}

    def plan(self, a: Matrix, hermitian: bool = False) -> Plan:
        return plan_for(a, self.k, 0 if self.start is None else self.start.shape[-1], hermitian)

    @property
    def static(self) -> dict[str, int]:
        """The small program's arguments."""
        return {"k": self.k, "max_steps": max(self.max_passes, MAX_PASSES)}


def request_for(
    key: Array, a: Matrix, rank: int, rtol: ArrayLike, start: Any, max_passes: int
) -> Request:
    k, max_passes = check.rank(rank, a.shape), check.count("max_passes", max_passes, 1)
    return Request(key, k, check.tolerance(rtol), check.start(start, a), max_passes)


def singular_triplets(a: Matrix, request: Request) -> tuple[Any, ConvergenceInfo]:
    """``U, S, Vh``."""
    found, info = uncut_triplets(a, request)
    return _cut_triplets(a, {"found": found}, **request.static), info


def uncut_triplets(a: Matrix, request: Request, norm: Array | None = None) -> tuple[Any, Any]:
    """For `cut_triplets`. A known ``norm`` saves a product."""
    plan = request.plan(a)
    traced = request.traced(plan, (request.max_passes - 2 - bool(plan.guessed)) // 2)
    return _run(_solve_triplets, a, traced | {"norm": norm}, plan)


def eigenpairs(a: Matrix, request: Request, which: str) -> tuple[Any, ConvergenceInfo]:
    """``w, V``."""
    plan = request.plan(a, hermitian=True)
    traced = request.traced(plan, request.max_passes - 1)
    found, info = _run(_solve_pairs, a, traced, plan, direction=DIRECTIONS[which])
    return _cut_pairs(a, {"found": found}, direction=DIRECTIONS[which], **request.static), info


def _run(solve: Any, a: Matrix, traced: dict[str, Any], plan: Plan, **static: Any) -> Any:
    call = functools.partial(solve, a, traced, plan=plan, **static)
    # An operator may call LAPACK itself, and gain from its threads.
    if is_matrix_free(a) or not plan.has_small_factorizations(a) or not is_outermost(a, traced):
        return call()
    return with_one_thread(call, jax.tree.leaves(a)[0])


@for_each_matrix((("mk", "k", "nk"), INFO_AXES), data_of, quick=True)
def _solve_triplets(
    a: Matrix, seed: Array, start: Any, norm: Any, rtol: Array, counts: Any, plan: Plan
) -> tuple[Any, ConvergenceInfo]:
    goal = Goal(plan, counts[0], check.as_real(rtol, a.dtype), counts[1])
    found = leading_triplets(Tall.of(a, Stream(seed), norm), _guess(start), goal, Stream(seed))
    return found[:3], _info(a, found.error, found.passes, goal)


@for_each_matrix((("k", "mk", ""), INFO_AXES), data_of, quick=True)
def _solve_pairs(
    a: Matrix, seed: Array, start: Any, rtol: Array, counts: Any, plan: Plan, direction: int
) -> tuple[Any, ConvergenceInfo]:
    goal = Goal(plan, counts[0], check.as_real(rtol, a.dtype), counts[1])
    tall = Tall.of(_hermitian_part(lax.stop_gradient(a)), Stream(seed))
    found = leading_pairs(tall, _guess(start), goal, direction, Stream(seed))
    return found[:3], _info(a, found.error, found.passes, goal)


def _guess(start: Array | None) -> Array | None:
    return None if start is None else usable_guess(lax.stop_gradient(start))


def _info(a: Matrix, error: Array, passes: Array, goal: Goal) -> ConvergenceInfo:
    if rounding_of(a, on_cpu=False):
        floors = (functools.partial(jnp.maximum, rounding_of(a, x)) for x in (True, False))
        error = by_platform(next(floors), next(floors), error)
    return ConvergenceInfo(error <= goal.rtol, checked_when_compiled(error), passes)


def _hermitian_part(a: Matrix) -> Matrix:
    return a / 2 + adjoint(a) / 2 if isinstance(a, Array) else a


def cut_triplets(a: Matrix, found: Any, k: int, max_steps: int) -> tuple[Array, Array, Array]:
    """``U, S, Vh`` of one matrix."""
    u, s, v = (x[..., :k] for x in found)
    u, s, v = as_svd_of(a, u, s, v, max_steps)
    phase = _phases(v, s)
    return u * phase, s, adjoint(v * phase)


_cut_triplets = for_each_matrix(("mk", "k", "kn"), quick=True)(cut_triplets)


@for_each_matrix(("k", "mk"), quick=True)
def _cut_pairs(
    a: Matrix, found: Any, direction: int, k: int, max_steps: int
) -> tuple[Array, Array]:
    w, v, norm = found
    w, v = as_eigh_of(_hermitian_part(a), w[:k], v[:, :k], norm, direction, max_steps)
    return w, v * _phases(v, w)


def _phases(v: Array, values: Array) -> Array:
    """A row that fixes the signs, and makes the vectors NaN where the values are."""
    return jnp.where(jnp.isnan(values[0]), np.nan, leading_phases(v))[None, :]
