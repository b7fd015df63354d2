"""A pivoted Cholesky factor."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .. import _checks as check
from .._kernels.cholesky import shifted
from .operands import on_columns, operand


class Cholesky(NamedTuple):
    """``a ≈ F @ Fᴴ``, from below: what is left over is positive semidefinite too.

    Attributes:
        F: ``(..., n, rank)``. Its rows at the pivots form a lower triangle, to rounding.
        pivots: ``(..., rank)``, the columns of ``a`` that were used; −1 for a zero column of ``F``.
        error: The trace of ``a − F Fᴴ`` over that of ``a``.
    """

    F: Array
    pivots: Array
    error: Array

    def solve(self, b: ArrayLike, shift: ArrayLike) -> Array:
        """``(F Fᴴ + shift·I)⁻¹ b``, in O(n·rank²). ``b`` is ``(n,)`` or ``(..., n, p)``.

        ``shift`` is positive: a scalar, or one for each matrix of a stack.
        """
        return _shifted_solve(self.F, operand(b, "b", self.F.shape[-2]), _shift(self, shift))

    def logdet(self, shift: ArrayLike) -> Array:
        """The logarithm of the determinant of ``F Fᴴ + shift·I``."""
        return _shifted_logdet(self.F, _shift(self, shift))


def _shift(c: Cholesky, value: Any) -> Array:
    shift = check.array(value, "shift")
    if shift.shape not in ((), c.F.shape[:-2]) or jnp.iscomplexobj(shift):
        raise ValueError(
            f"shift must be a real scalar, got shape {shift.shape} and dtype {shift.dtype}. For "
            "a noise that varies, scale the kernel by it first."
        )
    if not check.is_traced(value) and not (jax.device_get(value) > np.zeros(())).all():
        raise ValueError(f"shift must be positive, since F Fᴴ is singular; got {value}.")
    return shift


@jax.jit
def _shifted_solve(f: Array, b: Array, shift: Array) -> Array:
    def solve(f: Array, b: Array) -> Array:
        shifts = jnp.broadcast_to(shift.astype(f.real.dtype), f.shape[:-2])
        return jnp.vectorize(shifted.solve, signature="(n,k),(n,p),()->(n,p)")(f, b, shifts)

    return on_columns(solve, f, b)


@jax.jit
def _shifted_logdet(f: Array, shift: Array) -> Array:
    shifts = jnp.broadcast_to(shift.astype(f.real.dtype), f.shape[:-2])
    return jnp.vectorize(shifted.logdet, signature="(n,k),()->()")(f, shifts)
