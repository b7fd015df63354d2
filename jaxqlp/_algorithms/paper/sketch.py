"""Algorithm 3 as a linear sketch that takes its matrix in pieces."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from ... import _checks as check
from ..._checks.dtypes import supported
from ..._checks.matrices import converted, realized, scalar_factor
from ..._kernels.arithmetic.products import HIGHEST
from ..._kernels.arithmetic.random import seed_of
from ..._kernels.matrices.operators import Matrix, right_product
from ..._kernels.matrices.sparse import add_up, plan_sums
from ..._kernels.sketches.sketching import Gaussian, column_test, error_test, row_test
from ..._results import QLP
from ..errors import estimated_error, warn_if_useless
from .randomized import qlp_of_product, solve_sketches

_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Sketch:
    """What Algorithm 3 needs of a matrix, in O((m + n)·l) memory. Start with `Sketch.empty`.

    It is an immutable pytree: every method returns a new sketch. Updates add up, in any order.
    An update outside the shape is an error, or makes every result NaN if its position is traced.

    Attributes:
        shape: ``(m, n)``.
        rank: The rank of `qlp`'s result.
        test_matrix: ``"gaussian"`` or ``"sparse"``.

    >>> s = jaxqlp.Sketch.empty(jax.random.key(0), (40, 10), 1).add_entries([7, 7], [2, 2], 1.5)
    >>> print(s.qlp().values)
    [3.]
    """

    _seed: Array
    _y1: Array  # A Ω₁, (m, l₁)
    _y2: Array  # (Ω₂ A)ᵀ, (n, l₂)
    _probe: Array  # (Θ A)ᵀ
    shape: tuple[int, int] = dataclasses.field(metadata=_STATIC)
    rank: int = dataclasses.field(metadata=_STATIC)
    test_matrix: str = dataclasses.field(metadata=_STATIC)

    @classmethod
    def empty(
        cls,
        key: Array,
        shape: tuple[int, int],
        rank: int,
        *,
        oversample: int = 10,
        row_samples: int | None = None,
        dtype: DTypeLike = jnp.float32,
        test_matrix: str = "gaussian",
    ) -> "Sketch":
        """The sketch of a zero matrix. The arguments are those of `sprqlp`."""
        seed, (m, n) = jax.jit(seed_of)(check.key(key)), check.shape(shape)
        k, dtype = check.rank(rank, (m, n)), supported(check.working_dtype(dtype, warn=True))
        l1 = check.column_samples((m, n), k, oversample)
        l2 = check.row_samples(m, l1, row_samples, test_matrix)
        shapes = (m, l1), (n, l2), (n, error_test(seed, dtype).size)
        y1, y2, probe = (jnp.zeros(size, dtype) for size in shapes)
        return cls(seed, y1, y2, probe, (m, n), k, test_matrix)

    @property
    def dtype(self) -> np.dtype:
        """The dtype to which updates are converted."""
        return self._y1.dtype

    def __repr__(self) -> str:
        return f"Sketch(shape={self.shape}, rank={self.rank}, test_matrix={self.test_matrix!r})"

    def add_rows(self, start: ArrayLike, block: Any) -> "Sketch":
        """Add a ``(b, n)`` block, or one ``(n,)`` row, at row ``start``, which may be traced."""
        return self._add_along(0, start, block)

    def add_columns(self, start: ArrayLike, block: Any) -> "Sketch":
        """`add_rows` for an ``(m, b)`` block, or one ``(m,)`` column."""
        return self._add_along(1, start, block)

    def add(self, delta: Any) -> "Sketch":
        """Add a whole ``(m, n)`` matrix: dense, sparse, a `QLP` or a `LinearOperator`."""
        if np.shape(delta := realized(delta, "delta")) != self.shape:
            raise ValueError(
                f"delta must have the sketch's shape {self.shape}, got {np.shape(delta)}. "
                "Use add_rows or add_columns for a part."
            )
        return self.add_rows(0, delta)

    def add_entries(self, rows: ArrayLike, columns: ArrayLike, values: ArrayLike) -> "Sketch":
        """Add ``values`` at ``(rows, columns)``. The three broadcast, and repeats add up."""
        i = check.positions("rows", rows, self.shape[0])
        j = check.positions("columns", columns, self.shape[1])
        values = self._converted(check.array(values, "values"))
        shape = np.broadcast_shapes(i.shape, j.shape, values.shape)
        return _add_entries(self, *(jnp.broadcast_to(x, shape).ravel() for x in (i, j, values)))

    def scale(self, factor: ArrayLike) -> "Sketch":
        """Multiply the matrix by a scalar, as in forgetting old data."""
        factor = scalar_factor(factor, self.dtype, "Sketch")
        return self._with(*(y * factor for y in self._data()))

    def merge(self, other: "Sketch") -> "Sketch":
        """The sketch of the sum of two matrices, sketched with the same key and settings."""
        if not isinstance(other, Sketch):
            raise TypeError(
                f"merge takes a Sketch, got a {type(other).__name__}. Use add for a matrix."
            )
        check.alike("sketches", self._settings(), other._settings())
        traced = check.is_traced(self._seed) or check.is_traced(other._seed)
        if not traced and not np.array_equal(self._seed, other._seed):
            raise ValueError(
                "cannot merge sketches of different keys. Make both with the same key."
            )
        same = jnp.all(self._seed == other._seed)
        pairs = zip(self._data(), other._data(), strict=True)
        return self._with(*(jnp.where(same, x + y, jnp.nan) for x, y in pairs))

    def qlp(self, refine: int = 1, *, ridge: bool = False) -> QLP:
        """What `sprqlp` gives, with the same key, for the sum of the updates."""
        return _qlp(self, check.count("refine", refine), check.flag("ridge", ridge))

    def error(self, f: QLP) -> Array:
        """An estimate of ``‖a − f‖_F / ‖a‖_F``, from 16 rows of sketch that `qlp` does not use."""
        if not isinstance(f, QLP):
            raise TypeError(f"error takes a QLP, such as sketch.qlp(), got a {type(f).__name__}.")
        if f.shape != self.shape:
            raise ValueError(
                f"f approximates a matrix of shape {f.shape}, not the sketch's {self.shape}."
            )
        error = estimated_error(self._seed, self._data()[2].T, QLP(*map(self._converted, f)))
        warn_if_useless(error)
        return error

    def _data(self) -> tuple[Array, Array, Array]:
        if self._y1.ndim != 2:
            raise ValueError("this is a stack of sketches. Call its methods under jax.vmap.")
        return self._y1, self._y2, self._probe

    def _with(self, y1: Array, y2: Array, probe: Array) -> "Sketch":
        return dataclasses.replace(self, _y1=y1, _y2=y2, _probe=probe)

    def _tests(self) -> tuple[Gaussian, Gaussian, Gaussian]:
        l1, l2, _ = (y.shape[1] for y in self._data())
        omega1 = column_test(self._seed, l1, self.shape[1], self.dtype)
        omega2 = row_test(self._seed, self.test_matrix, l2, self.shape[0], self.dtype)
        return omega1, omega2, error_test(self._seed, self.dtype)

    def _settings(self) -> dict[str, Any]:
        sizes = {"rank + oversample": self._y1.shape[-1], "row_samples": self._y2.shape[-1]}
        names = "shape", "rank", "dtype", "test_matrix"
        return {name: getattr(self, name) for name in names} | sizes

    def _converted(self, x: Any) -> Any:
        return converted(x, self.dtype, "Sketch")

    def _add_along(self, axis: int, start: ArrayLike, block: Any) -> "Sketch":
        block = realized(block, "block")
        name, across = ("rows", "columns")[axis], 1 - axis
        if np.shape(block) == (self.shape[across],):
            block = block.reshape(((1, -1), (-1, 1))[axis])
        size = np.shape(block)
        if len(size) != 2 or size[across] != self.shape[across] or size[axis] > self.shape[axis]:
            wanted = (f"(b, {self.shape[1]})", f"({self.shape[0]}, b)")[axis]
            raise ValueError(
                f"a block of {name} must have shape {wanted} with b ≤ {self.shape[axis]}, got "
                f"{size}."
            )
        what = f"start, for a block of {size[axis]} {name} in shape {self.shape},"
        first = check.positions(what, start, self.shape[axis] - size[axis] + 1)
        if first.shape:
            raise ValueError(f"start must be a scalar, got shape {first.shape}.")
        if size[axis] == 0:
            return self
        block = self._converted(check.matrix(block, f"add_{name}"))
        return _add_block(self, block, *((first, 0), (0, first))[axis])


@jax.jit
def _add_block(s: Sketch, block: Matrix, row: Array, column: Array) -> Sketch:
    """Add ``block`` at ``(row, column)``. A negative position stands for one out of range."""
    omega1, omega2, theta = s._tests()
    row, column = jnp.asarray(row, jnp.int32), jnp.asarray(column, jnp.int32)
    valid = (row >= 0) & (column >= 0)
    right = omega1.columns(column + jnp.arange(block.shape[1], dtype=jnp.int32)).T
    left = (test.apply(block, row).T for test in (omega2, theta))
    changes = right_product(block, right, HIGHEST), *left

    def add(y: Array, change: Array, first: Array) -> Array:
        old = lax.dynamic_slice_in_dim(y, first, len(change))
        return lax.dynamic_update_slice_in_dim(y, jnp.where(valid, old + change, jnp.nan), first, 0)

    return s._with(*map(add, s._data(), changes, (row, column, column)))


@jax.jit
def _add_entries(s: Sketch, rows: Array, columns: Array, values: Array) -> Sketch:
    values = jnp.where((rows >= 0) & (columns >= 0), values, jnp.nan)
    rows, columns = jnp.maximum(rows, 0), jnp.maximum(columns, 0)

    def add(y: Array, test: Gaussian, targets: Array, sources: Array) -> Array:
        plan = plan_sums(targets, len(y))
        return y + add_up(plan, len(y), sources, values, lambda index: test.columns(index).T)

    targets, sources = (rows, columns, columns), (columns, rows, rows)
    return s._with(*map(add, s._data(), s._tests(), targets, sources))


@functools.partial(jax.jit, static_argnums=(1, 2))
def _qlp(s: Sketch, refine: int, ridge: bool) -> QLP:
    omega1, omega2, _ = s._tests()
    v, b = solve_sketches(s._y1, s._y2.T, omega1.first(s.shape[1]).T, omega2, ridge)
    return qlp_of_product(v, b, s.rank, refine)
