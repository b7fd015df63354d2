"""A matrix with its columns centered and scaled, which is never stored."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..arithmetic.chunks import lines_at_once, mapped, summed
from ..arithmetic.products import dot
from ..arithmetic.scaling import times_real
from ..tracing.derivatives import with_lazy_derivative_of


class Columns(NamedTuple):
    """``(a − origin − rest) · weights``. Each is a row, ``(1, n)``, or None if it does nothing.

    The mean is in two parts, since a large one has more digits than one float holds.
    """

    origin: Array | None = None  # for a dense matrix alone
    rest: Array | None = None
    weights: Array | None = None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Standardized:
    """A dense matrix is changed a chunk at a time, and any other through its products."""

    a: Any
    columns: Columns

    @property
    def shape(self) -> tuple[int, ...]:
        return self.a.shape

    @property
    def dtype(self) -> np.dtype:
        return self.a.dtype

    def entries(self) -> Array:
        """Of a dense matrix or a chunk of it."""
        a, (origin, rest, weights) = self.a, self.columns
        if origin is not None and rest is not None:
            a = lax.optimization_barrier(a - origin) - rest
        return a if weights is None else times_real(a, weights)

    def product(self, multiply: Callable[[Any, Array], Array], x: Array, axis: int) -> Array:
        """``multiply(self, x)``, which sums over ``axis`` of the matrix and the rows of ``x``."""
        if isinstance(self.a, Array):
            return self._in_chunks(multiply, x, axis)
        _, rest, weights = self.columns
        if axis == 1:
            x = x if weights is None else times_real(x, weights.T)
            return multiply(self.a, x) if rest is None else multiply(self.a, x) - dot(rest, x)
        y = multiply(self.a, x)
        y = y if rest is None else y - rest.T * jnp.sum(x, 0, keepdims=True)
        return y if weights is None else times_real(y, weights.T)

    def _in_chunks(self, multiply: Callable[[Any, Array], Array], x: Array, axis: int) -> Array:
        def whole(a: Standardized, x: Array) -> Array:
            return multiply(a.entries(), x)

        def term(chunk: tuple[Standardized, Array], is_new: Array) -> Array:
            return whole(chunk[0], jnp.where(is_new[:, None], chunk[1], 0))

        long, lines = int(self.shape[0] < self.shape[1]), lines_at_once(min(self.shape))
        a, thin = lax.stop_gradient((self, x))
        if axis == long:
            value = summed(term, (a, thin), (long, 0), lines)
        else:
            value = mapped(lambda chunk: whole(chunk, thin), a, long, lines)
        return with_lazy_derivative_of(whole, value, self, x)
