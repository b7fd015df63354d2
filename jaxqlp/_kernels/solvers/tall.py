"""A matrix as the solvers see it: no wider than it is tall, and scaled so that squares are safe."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..arithmetic.chunks import lines_at_once, summed
from ..arithmetic.products import HIGHEST, adjoint, dot, gram_of, inner
from ..arithmetic.random import NoiseSeed, noise
from ..arithmetic.scaling import largest_entry, scale_for, times_real
from ..matrices.compressed import Compressed
from ..matrices.operators import Matrix, adjoint_product, is_dense, right_product, to_array
from ..matrices.sparse import Sparse
from ..tracing.control import constant_like

BLOCK = 8  # columns of a sparse matrix or an operator that are formed at once


class Tall(NamedTuple):
    """``gain · a``, or its adjoint if ``a`` is wide. Nothing here has derivatives."""

    a: Matrix
    gain: Array  # a power of two
    finite: Array  # whether the matrix was seen to be

    @classmethod
    def of(cls, a: Matrix, noise_seed: NoiseSeed, norm: Array | None = None) -> "Tall":
        """Its size comes from one product, unless a ``norm`` or the largest entry is known."""
        a, info = lax.stop_gradient(a), jnp.finfo(a.dtype)
        if isinstance(a, Compressed | Sparse):
            norm = a.largest
        if norm is None:
            x = noise(noise_seed.word(-1), jnp.zeros((a.shape[1], 1), a.dtype))
            norm = largest_entry(right_product(a, x, HIGHEST))
        # The gain multiplies unit vectors, whose small entries must not vanish.
        norm = lax.stop_gradient(norm)
        size = jnp.clip(norm, info.tiny / info.eps, info.max ** (2 / 3))
        return cls(a, jnp.where(norm > 0, scale_for(size), 1), jnp.isfinite(norm))

    @property
    def flipped(self) -> bool:
        return self.a.shape[0] < self.a.shape[1]

    @property
    def shape(self) -> tuple[int, int]:
        return max(self.a.shape), min(self.a.shape)

    def zeros(self, *shape: int) -> Array:
        return constant_like(self.gain, shape, 0, self.a.dtype)

    def times(self, x: Array) -> Array:
        return self._product(x, self.flipped)

    def adjoint_times(self, y: Array) -> Array:
        return self._product(y, not self.flipped)

    def _product(self, x: Array, by_adjoint: bool) -> Array:
        x = times_real(x, self.gain)
        y = adjoint_product(self.a, x) if by_adjoint else right_product(self.a, x, HIGHEST)
        return lax.stop_gradient(y)

    def dense(self) -> Array:
        x = times_real(lax.stop_gradient(to_array(self.a)), self.gain)
        return adjoint(x) if self.flipped else x

    def gram(self, rotation: Array | None = None) -> Array:
        """The Gram matrix, or that of the product with a ``rotation``, which is not kept."""
        if not is_dense(self.a):
            return self._gram_by_products(rotation)

        def term(chunk: Matrix, is_new: Array) -> Array:
            x = adjoint(to_array(chunk)) if self.flipped else to_array(chunk)
            x = times_real(x, jnp.where(is_new[:, None], self.gain, 0))
            return gram_of(x if rotation is None else dot(x, rotation))

        return summed(term, self.a, int(self.flipped), lines_at_once(self.shape[1]))

    def _gram_by_products(self, rotation: Array | None) -> Array:
        n = self.shape[1]
        x = jnp.eye(n, dtype=self.a.dtype) + self.zeros() if rotation is None else rotation
        blocks = jnp.pad(x, ((0, 0), (0, -n % BLOCK))).reshape(n, -1, BLOCK).swapaxes(0, 1)

        def rows(left: Array) -> Array:
            y = self.times(left)
            return lax.map(lambda right: inner(y, self.times(right)), blocks).swapaxes(0, 1)

        return lax.map(rows, blocks).reshape(len(blocks) * BLOCK, -1)[:n, :n]

    def judged(self, error: Array, value: Array) -> Array:
        """The error of a result with this first ``value``, before the gain is taken out.

        It is NaN if the matrix is not finite or its norm overflows, and Inf if the solver failed.
        """
        failed = self.finite & ~jnp.isfinite(value)
        fault = jnp.where(failed, jnp.inf, jnp.nan)
        return jnp.where(jnp.isfinite(value / self.gain), error, fault)
