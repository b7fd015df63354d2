"""Chooses the method and its sizes, which are all that a solver's program depends on.

Ranks share a program: it finds ``width`` columns, and is told at run time how many must converge.
"""

import enum
import math
from typing import Any, NamedTuple

from ..matrices.operators import Matrix, is_dense, is_matrix_free
from ..qr.plans import ONE_THREAD_COLUMNS, Chunk, chunk_for, is_tall, suits_lanes
from ..tracing.platforms import Site

SMALL = 100  # LAPACK is faster than any iteration for a matrix with a side this short
TINY = 2**18  # entries up to which a sparse matrix or an operator may be made dense
HUGE = 2**24  # the same for one that is too narrow for an iteration
ROOM = 32  # columns beyond the rank that an iteration needs
FRESH = 8  # random columns beside a guess
CHECK_COST = 5000  # of an entry of the projected matrix, in entries of a dense one times columns
MAX_STRIDE = 8  # steps between two convergence checks
# Up to these sides, Jacobi's rotations are faster than LAPACK on a stack.
WIDEST, TALLEST = {"float32": 20, "float64": 12, "complex64": 8, "complex128": 8}, 256
# A GPU's library takes a stack of matrices with sides up to this in one call. With its refinement
# that is about 30 kernels, where the rotations launch 50 at 3×3 and 500 at 16×16. A TPU has no such
# library, and what JAX has in its place does not fit in its fast memory for 100,000 of 3×3.
BATCHED = 32
# A larger SVD is a call for each matrix, which the host makes and waits for. The rotations launch
# about 30 kernels a column for the whole stack, so they take a stack of at least so many. Their
# products of squares would overflow on more entries than these.
ROTATED_STACK, ROTATED_ENTRIES = 32, 2**13
UNREFINED = 200  # On equal rows, LAPACK's values drift by an eps for each 12 of them.
# LAPACK's usual SVD wakes OpenBLAS's threads (`_blas.py`) from about this side, or beyond so many
# entries. Its QR iteration on a square wakes them only beyond those entries, and is about as fast.
# JAX cannot export that.
WAKING_SIDE, QUIET_ENTRIES = 33, 2**13


class Method(enum.Enum):
    WHOLE = enum.auto()  # LAPACK, on the matrix or its triangle
    GRAM = enum.auto()  # eigenvectors of the Gram matrix, for a narrow one
    LANCZOS = enum.auto()


class Plan(NamedTuple):
    """Numbers of columns. All but ``width`` are for `Method.LANCZOS`."""

    method: Method
    width: int  # of the result
    guessed: int = 0  # in the first block, before the random ones
    block: int = 0
    first_check: int = 0  # of convergence
    keep: int = 0  # at a restart
    capacity: int = 0
    least_stride: int = 1  # steps between checks

    def has_small_factorizations(self, a: Matrix) -> bool:
        """Whether LAPACK's share of the work is too small for several threads."""
        side = self.capacity or min(a.shape[-2:])
        return side <= (SMALL if self.method is Method.WHOLE else ONE_THREAD_COLUMNS)


class DensePlan(NamedTuple):
    """For a decomposition with no iteration on a subspace."""

    in_lanes: bool  # by Jacobi's rotations, or else by the platform's library
    fixed_loops: bool
    chunk: Chunk | None
    # LAPACK is accurate while its sums are too short to drift. An accelerator's library is not.
    refined: bool
    quiet: bool = False  # by Cholesky QR and then LAPACK's QR iteration


def dense_plan_for(a: Any, hermitian: bool, site: Site, quiet: bool = False) -> DensePlan:
    """``quiet`` is a wish that no thread be woken, for the SVD of a matrix that is not wide."""
    (m, n), accelerator = a.shape, site.platform != "cpu"
    rotated = suits_jacobi(a)
    if site.platform == "gpu":
        spares_calls = not hermitian and site.stack >= ROTATED_STACK and m * n <= ROTATED_ENTRIES
        rotated = max(m, n) > BATCHED and (rotated or spares_calls)
    in_lanes = rotated and suits_lanes(m, n, site)
    wakes = not (accelerator or in_lanes) and (n >= WAKING_SIDE or m * n > QUIET_ENTRIES)
    quiet = quiet and wakes and n * n <= QUIET_ENTRIES and not site.exported
    refined = accelerator or max(m, n) > UNREFINED and not quiet
    return DensePlan(in_lanes, accelerator, chunk_for(m, n, site, in_lanes), refined, quiet)


def ridge_wants_one_thread(a: Matrix, l: int) -> bool:
    """Whether its SVD is too large to be quiet. An operator may gain from the threads itself."""
    return l * l > QUIET_ENTRIES and l <= ONE_THREAD_COLUMNS and not is_matrix_free(a)


def suits_jacobi(a: Any) -> bool:
    return min(a.shape[-2:]) <= WIDEST[a.dtype.name] and max(a.shape[-2:]) <= TALLEST


def plan_for(a: Matrix, k: int, guessed: int, hermitian: bool = False) -> Plan:
    """For ``k`` values of each matrix in ``a``, from a guess of so many columns."""
    n, m = sorted(a.shape[-2:])
    whole, plan = Plan(Method.WHOLE, min(_rounded(k), n)), _iteration(a, k, guessed, hermitian)
    fits = n >= plan.capacity + plan.block
    width = _rounded(k + min(max(k // 2, 3), 12))  # a gap after the rank hides rounding
    gram = Plan(Method.GRAM, width) if n >= 2 * width else whole
    if is_dense(a):
        # Up to here a Gram matrix and its eigenvectors cost less than the iteration does.
        if is_tall(m, n) and (n <= min(160 + 12 * k, 640) or not fits):
            return gram
        return plan if fits and n >= SMALL else whole
    if n < plan.width + ROOM and m * n > HUGE:
        return gram
    if n < plan.width + ROOM or m * n <= TINY and (n < SMALL or not fits):
        return whole
    if fits:
        return plan
    plan = _iteration(a, k, 0, hermitian)
    capacity = min(plan.capacity, n - plan.block)
    keep, first_check = (2 * plan.width + capacity) // 3, min(plan.first_check, capacity)
    return plan._replace(first_check=first_check, keep=keep, capacity=capacity)


def _rounded(k: int) -> int:
    """Up to a multiple of 8, and past 128 to one of eight steps in each octave."""
    step = max(8, 2 ** ((k - 1).bit_length() - 4))
    return step * math.ceil(k / step)


def _iteration(a: Matrix, k: int, guessed: int, hermitian: bool) -> Plan:
    matrix_free = is_matrix_free(a)
    # Spare columns would cost an operator, or a guess, more products than they save compiling.
    width = k if matrix_free or guessed else _rounded(k)
    if guessed:  # it enters as one block
        b = max(guessed, width) + FRESH
        return Plan(Method.LANCZOS, width, guessed, b, 2 * b, 2 * b, 5 * b)
    # Narrow blocks need the fewest columns in all, and an operator may cost as much for each.
    # A stored matrix is read once for all the columns of a block.
    if is_dense(a):
        b = 8 if width <= 8 else 16 if width <= 80 else 32
    elif matrix_free:
        b = 8 if k >= 40 else 2 if hermitian else 4
    else:  # a sparse product costs less than orthogonalizing its result does
        b = 4 if hermitian and width <= 16 else 8

    def blocks(columns: float) -> int:
        return b * math.ceil(columns / b)

    # A larger basis restarts less often, and costs more at each step and each check.
    capacity = blocks(max(2 * width + 6 * b, 2.5 * width, 48))
    # A check calls LAPACK, which on a CPU also stalls the products after it. On a small matrix it
    # is worth several steps, which are then better taken without it.
    worth = CHECK_COST * capacity**2 // (math.prod(a.shape[-2:]) * b) * is_dense(a)
    stride = min(1 + worth, MAX_STRIDE)
    first_check = min(blocks(max(1.5 * width, width + 3 * b)) + b * (stride - 1), capacity)
    keep = blocks((2 * width + capacity) / 3)
    return Plan(Method.LANCZOS, width, 0, b, first_check, keep, capacity, stride)
