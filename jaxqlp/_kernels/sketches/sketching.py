"""The test matrices Ω₁ (on the right of A) and Ω₂ (on its left), drawn on demand from a seed."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..arithmetic.products import HIGHEST
from ..arithmetic.random import Use, bits, gaussian
from ..arithmetic.scaling import largest_entry, scale_for, times_real
from ..matrices.operators import Matrix, left_product
from ..tracing.control import constant_like
from ..tracing.sharding import by_device


@dataclasses.dataclass(frozen=True)
class Gaussian:
    """A Gaussian matrix of ``size`` rows and as many columns as are asked for."""

    seed: Array
    use: Use
    size: int
    dtype: Any
    least_margin = 4  # the sketch of a basis is singular if 1 / its condition is this many eps

    def columns(self, index: Array) -> Array:
        """The given columns, dense."""
        return gaussian(self.seed, self.use, jnp.arange(self.size), index, self.dtype)

    def first(self, count: int) -> Array:
        """The first ``count`` columns, dense."""
        return self.columns(jnp.arange(count))

    def apply(
        self,
        block: Matrix,
        start: Array | int = 0,
        scale: Array | int = 1,
        precision: lax.Precision = HIGHEST,
    ) -> Array:
        """``scale`` times the columns from ``start`` on, times ``block``."""
        columns = self.columns(start + jnp.arange(block.shape[0], dtype=jnp.int32))
        return left_product(columns * jnp.asarray(scale, self.dtype), block, precision)


class Identity(Gaussian):
    """Takes the place of a square test matrix, which could only add its condition number."""

    def columns(self, index: Array) -> Array:
        return jax.nn.one_hot(index, self.size, dtype=self.dtype).T


class SparseSign(Gaussian):
    """A few entries ±1 in each column, on random cyclic diagonals of each square group of columns.

    A group's product is then a sum of signed row gathers, which XLA runs twice as fast as the
    scatter that unstructured entries need. Each diagonal has its own share of the offsets.
    """

    least_margin = 512  # signs can be exactly dependent, which rounding must not hide

    @property
    def nonzeros(self) -> int:
        # With few rows, two columns of four entries would too often be equal up to sign.
        return 4 if self.size >= 256 else min(8, self.size)

    def _offsets(self, group: Array) -> Array:
        shares = jnp.arange(self.nonzeros + 1, dtype=jnp.uint32)
        edges = shares[:, None] * self.size // self.nonzeros
        word = bits(self.seed, self.use, jnp.arange(self.nonzeros), group)[1]
        return (edges[:-1] + word % (edges[1:] - edges[:-1])).astype(jnp.int32)

    def _signs(self, index: Array) -> Array:
        word = bits(self.seed, self.use, jnp.arange(self.nonzeros), index)[0]
        return (1 - 2 * (word >> 31).astype(jnp.int32)).astype(self.dtype)

    def columns(self, index: Array) -> Array:
        index = index.astype(jnp.int32)
        rows = (index[None, :] + self._offsets(index // self.size)) % self.size
        here = jnp.arange(self.size, dtype=jnp.int32)[:, None]
        signs = self._signs(index)
        layers = (jnp.where(here == rows[z, None], signs[z, None], 0) for z in range(self.nonzeros))
        return sum(layers, jnp.zeros((), self.dtype))

    def apply(
        self,
        block: Matrix,
        start: Array | int = 0,
        scale: Array | int = 1,
        precision: lax.Precision = HIGHEST,
    ) -> Array:
        if not isinstance(block, Array):
            return super().apply(block, start, scale, precision)
        parts = by_device(block)
        starts = start + parts.shape[1] * jnp.arange(len(parts), dtype=jnp.int32)
        factor = jnp.asarray(scale, self.dtype)
        return jnp.sum(jax.vmap(self._gather, (0, 0, None))(parts, starts, factor), axis=0)

    def _gather(self, block: Array, start: Array, scale: Array) -> Array:
        m, size = len(block), self.size
        groups = start // size + jnp.arange((m + size - 2) // size + 1, dtype=jnp.int32)
        places = jnp.arange(size, dtype=jnp.int32)[None, None]
        within = (places - self._offsets(groups)[..., None]) % size
        rows = groups[None, :, None] * size + within - start  # (nonzeros, groups, size)
        signs = self._signs(start + jnp.arange(m, dtype=jnp.int32)) * scale
        inside = jnp.clip(rows, 0, m - 1)
        weights = jnp.where(rows == inside, jax.vmap(lambda s, i: s[i])(signs, inside), 0)

        def add(total: Array, group: tuple[Array, Array]) -> tuple[Array, None]:
            for index, weight in zip(*group, strict=True):
                total += weight[:, None] * block.at[index].get(mode="promise_in_bounds")
            return total, None

        steps = (inside.swapaxes(0, 1), weights.swapaxes(0, 1))
        return lax.scan(add, constant_like(block, (size, block.shape[1])), steps)[0]


@dataclasses.dataclass(frozen=True)
class Drawn(Gaussian):
    """One that a user's function has drawn whole."""

    transposed: Array
    least_margin = SparseSign.least_margin

    def columns(self, index: Array) -> Array:
        return self.transposed[index].T


KINDS = {"gaussian": Gaussian, "sparse": SparseSign}


def column_test(seed: Array, l1: int, n: int | None, dtype: Any) -> Gaussian:
    """Ω₁ᵀ of every algorithm, for ``n`` columns; ``None`` stands for more than ``l1``."""
    return (Identity if l1 == n else Gaussian)(seed, Use.COLUMNS, l1, dtype)


def first_test(seed: Array, l: int, a: Matrix, drawn: Array | None = None) -> Array:
    """Ω₁ itself."""
    return (
        column_test(seed, l, a.shape[1], a.dtype).first(a.shape[1]).T
        if drawn is None
        else _moderate(drawn)
    )


def second_test(seed: Array, kind: str, l2: int, a: Matrix, drawn: Array | None) -> Gaussian:
    """Ω₂, whose transpose may have been ``drawn``."""
    if drawn is None:
        return row_test(seed, kind, l2, a.shape[0], a.dtype)
    return Drawn(seed, Use.ROWS, l2, a.dtype, _moderate(drawn))


def _moderate(x: Array) -> Array:
    return times_real(x, scale_for(largest_entry(x)))


def guided_test(
    seed: Array, l: int, guess: Array | None, a: Matrix, drawn: Array | None = None
) -> Array:
    """Ω₁ after the columns of ``guess``, unless that many would span everything anyway."""
    if guess is not None and l + guess.shape[1] >= min(a.shape):
        return first_test(seed, min(a.shape), a)
    omega = first_test(seed, l, a, drawn)
    return omega if guess is None else jnp.concatenate([usable_guess(guess), omega], axis=1)


def usable_guess(guess: Array) -> Array:
    """Columns with entries of about a Gaussian's size, or zero if they are not finite."""
    size = largest_entry(guess, axis=0)[None, :]
    return times_real(jnp.where(jnp.isfinite(size), guess, 0), scale_for(size, 1))


def row_test(seed: Array, kind: str, l2: int, m: int | None, dtype: Any) -> Gaussian:
    """Ω₂ for a matrix of ``m`` rows; ``None`` stands for more than ``l2``."""
    return (Identity if l2 == m else KINDS[kind])(seed, Use.ROWS, l2, dtype)


def error_test(seed: Array, dtype: Any) -> Gaussian:
    """Θ, which measures the error independently of the factors."""
    return Gaussian(seed, Use.ERROR, 16, dtype)
