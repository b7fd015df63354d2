"""The tracking step as a pytree of constant size."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from ... import _checks as check
from ..._checks.dtypes import supported
from ..._checks.matrices import converted, realized, scalar_factor
from ..._kernels.arithmetic.products import HIGHEST, adjoint
from ..._kernels.arithmetic.random import seed_of
from ..._kernels.arithmetic.signs import leading_phases
from ..._kernels.matrices.operators import Matrix, right_product, to_array
from ..._kernels.sketches.sketching import column_test
from ..._kernels.sketches.tracking import condensed, following, joined
from ..._kernels.solvers.rules import as_svd_of
from ..._kernels.solvers.singular import exact_triplets
from ..._kernels.tracing.sharding import on_any_mesh
from ..converged.solving import MAX_PASSES

_STATIC = {"static": True}


def tracking_sizes(l: int, width: int) -> tuple[int, int]:
    """The fixed columns of the test matrix, and all of them. Narrow rows are kept exactly."""
    return (l, 2 * l) if 2 * l < width else (width, width)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Tracker:
    """The leading right singular subspace of all rows so far. Start with `Tracker.empty`.

    It is an immutable pytree of O(width·l) numbers, for ``scan`` and ``vmap``: every method
    returns a new tracker. A row with NaN or Inf makes all later results NaN.

    First derivatives hold each step's basis fixed, and are as accurate as the values. Second
    derivatives leave out how that basis turns, and can be off by their whole size once rows have
    been dropped. For those, call `svd` on all the rows.

    Attributes:
        rank: The number of values that `svd` gives.
        oversample: l − rank.

    >>> t = jaxqlp.Tracker.empty(jax.random.key(0), 10, 1).add_rows(jnp.ones((40, 10)))
    >>> print(t.svd()[0])
    [20.]
    """

    _seed: Array
    _b: Array  # Vᴴ A, for an orthonormal V that is not kept
    rank: int = dataclasses.field(metadata=_STATIC)
    oversample: int = dataclasses.field(metadata=_STATIC)

    @classmethod
    def empty(
        cls,
        key: Array,
        width: int,
        rank: int,
        *,
        oversample: int = 10,
        dtype: DTypeLike = jnp.float32,
    ) -> "Tracker":
        """A tracker of rows of ``width`` entries that has seen none."""
        seed, n = jax.jit(seed_of)(check.key(key)), check.count("width", width, 1)
        k, p = check.rank(rank, (None, n)), check.count("oversample", oversample)
        dtype = supported(check.working_dtype(dtype, warn=True))
        return cls(seed, jnp.zeros((tracking_sizes(k + p, n)[1], n), dtype), k, p)

    @property
    def width(self) -> int:
        """The number of entries in a row."""
        return self._b.shape[-1]

    @property
    def dtype(self) -> np.dtype:
        """The dtype to which rows are converted."""
        return self._b.dtype

    def __repr__(self) -> str:
        return f"Tracker(width={self.width}, rank={self.rank}, oversample={self.oversample})"

    def add_rows(self, block: Any) -> "Tracker":
        """Append the rows of a ``(b, width)`` block, dense or sparse, or one ``(width,)`` row."""
        block = realized(block, "block")
        if len(size := np.shape(block)) not in (1, 2) or size[-1] != self.width:
            raise ValueError(
                f"a block must have shape (b, {self.width}), got {size}. Reshape it, as in "
                f"block.reshape(-1, {self.width})."
            )
        if 0 in size:
            return self
        block = check.matrix(block.reshape(1, -1) if len(size) == 1 else block, "add_rows")
        return _with_rows(self._single(), converted(block, self.dtype, "Tracker"))

    def scale(self, factor: ArrayLike) -> "Tracker":
        """Multiply all rows so far by a scalar. A little below 1 at each step, it forgets them."""
        factor = scalar_factor(factor, self.dtype, "Tracker")
        return dataclasses.replace(self, _b=self._b * factor)

    def merge(self, other: "Tracker") -> "Tracker":
        """The tracker of the rows of both. It is most accurate if they have the same key."""
        if not isinstance(other, Tracker):
            raise TypeError(
                f"merge takes a Tracker, got a {type(other).__name__}. Use add_rows for a matrix."
            )
        check.alike("trackers", self._settings(), other._settings())
        return _with_rows(self._single(), other._single()._b)

    def svd(self) -> tuple[Array, Array]:
        """``S`` ``(rank,)`` and ``Vh`` ``(rank, width)`` of all rows so far.

        The values are lower bounds. The largest entry of each row of ``Vh`` is real and positive.
        Derivatives at tied and zero values have the limits of `jaxqlp.svd`.
        """
        return _svd(self._single())

    def _settings(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("width", "rank", "oversample", "dtype")}

    def _single(self) -> "Tracker":
        if self._b.ndim != 2:
            raise ValueError("this is a stack of trackers. Call its methods under jax.vmap.")
        return self


@jax.jit
def _with_rows(t: Tracker, block: Matrix) -> Tracker:
    l, total = tracking_sizes(t.rank + t.oversample, t.width)

    def extended(x: Matrix, b: Array, seed: Array) -> Array:
        fixed = column_test(seed, l, t.width, t.dtype).first(t.width).T
        if x.shape[0] <= total:
            c = to_array(x)
            _, omega = following(b, c, fixed)
        else:
            y = right_product(x, fixed, HIGHEST)
            _, c, omega, _ = condensed(x, y, b, fixed, None)
        return joined(b, c, omega, (b[:, :0], c[:, :0]), None).b[0]

    return dataclasses.replace(t, _b=on_any_mesh(extended, block, t._b, t._seed, signature="(k,j)"))


@jax.jit
def _svd(t: Tracker) -> tuple[Array, Array]:
    found = exact_triplets(jax.lax.stop_gradient(t._b), t.rank)
    _, s, v, _ = as_svd_of(t._b, found.u, found.s, found.v, MAX_PASSES)
    return s, adjoint(v * leading_phases(v)[None, :])
