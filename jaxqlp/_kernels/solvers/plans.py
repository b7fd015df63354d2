"""Chooses the method and its sizes, which are all that a solver's program depends on.

Ranks share a program: it finds ``width`` columns, and is told at run time how many must converge.
"""

import enum
import math
from typing import NamedTuple

from ..matrices.operators import Matrix, is_dense, is_matrix_free
from ..qr.shapes import is_tall

SMALL = 100  # LAPACK is faster than any iteration for a matrix with a side this short
TINY = 2**18  # entries up to which a sparse matrix or an operator may be made dense
HUGE = 2**24  # the same for one that is too narrow for an iteration
ROOM = 32  # columns beyond the rank that an iteration needs
FRESH = 8  # random columns beside a guess
CHECK_COST = 5000  # of an entry of the projected matrix, in entries of a dense one times columns
MAX_STRIDE = 8  # steps between two convergence checks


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
        return side <= (SMALL if self.method is Method.WHOLE else 640)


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
