"""The leading right singular vectors of a narrow matrix, from its Gram matrix.

    G = AᴴA, a chunk of rows at a time;  V = its eigenvectors
    if G's rounding could show in the k-th value, at most twice:
        the same for A V, whose columns differ in length but are nearly orthogonal

Scaled to a unit diagonal, that second Gram matrix rounds each column by itself, so it keeps the
small values that the first loses.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..arithmetic.indexing import diagonal_of
from ..arithmetic.products import abs2, adjoint, dot
from ..arithmetic.reductions import max_of, sum_of
from ..arithmetic.scaling import is_nonzero, reciprocal_above, times_real
from ..lapack import newton_schulz, raw_eigh, raw_svd
from .convergence import relative_error
from .lanczos import Goal
from .tall import Tall

GRAM_ROUNDING = 32  # in eps of its norm: what even a long run of equal rows leaves in a Gram matrix
REFINEMENTS = 2  # each resolves values down to about 30√eps of those that were resolved before
INDEPENDENT = 1 / 16  # the least eigenvalue of a scaled Gram matrix that resolves all its columns


class Subspace(NamedTuple):
    vh: Array
    error: Array  # of the values that it gives, relative and beyond rounding
    passes: Array


def gram_subspace(a: Tall, goal: Goal) -> Subspace:
    """``goal.plan.width`` columns, without derivatives."""
    width, gram = goal.plan.width, a.gram()
    squares, vh = (x[::-1] for x in raw_eigh(gram))
    error = _error(gram, vh[:width], squares, goal)

    def refine(c: tuple[Subspace, Array]) -> tuple[Subspace, Array]:
        (vh, error, passes), _ = c
        vh, resolved = _refined(a, newton_schulz(adjoint(vh)))
        return Subspace(vh, jnp.zeros_like(error), passes + 1), ~resolved & (passes < REFINEMENTS)

    first = Subspace(vh, error, jnp.ones_like(error, jnp.int32))
    found = lax.while_loop(lambda c: c[1], refine, (first, error > goal.rtol))[0]
    return found._replace(vh=found.vh[:width])


def _error(gram: Array, vh: Array, squares: Array, goal: Goal) -> Array:
    """A perturbation e turns a vector out of the span by e/gap, which costs its square e²/gap."""
    top, width = jnp.where(is_nonzero(squares[0]), squares[0], 1), len(vh)
    # The residuals add the error of eigh itself, which a GPU's Jacobi method makes large.
    residuals = times_real(dot(vh, gram) - times_real(vh, squares[:width, None]), 1 / top)
    e = GRAM_ROUNDING * jnp.finfo(top.dtype).eps + jnp.sqrt(max_of(sum_of(abs2(residuals), 1)))
    loss = e * e / ((squares[:width] - squares[width]) / top + e / 2)
    values = jnp.sqrt(jnp.maximum(squares[:width] / top - e, 0))
    errors = loss / (2 * values + jnp.sqrt(loss))
    return relative_error(errors, values, jnp.ones_like(top), goal.k, goal.rtol)


def _refined(a: Tall, v: Array) -> tuple[Array, Array]:
    """All the right singular vectors, from a guess at them, and whether that was good enough."""
    gram = a.gram(v)
    diagonal = diagonal_of(gram).real[None, :]
    lengths = jnp.sqrt(jnp.where(is_nonzero(diagonal), diagonal, 0))
    unit = reciprocal_above(lengths)
    scaled = times_real(times_real(gram, unit), unit.T)
    squares, vh = raw_eigh(jnp.where(np.eye(len(gram), dtype=bool), 1, scaled))
    root = times_real(vh, jnp.sqrt(abs(squares))[:, None] * lengths)
    return dot(raw_svd(root)[2], adjoint(v)), squares[0] > INDEPENDENT
