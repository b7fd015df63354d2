"""The tracking step as a pytree of constant size."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from ... import _checks as check
from ..._checks.dtypes import supported
from ..._checks.matrices import converted, realized, scalar_factor
from ..._kernels.arithmetic.products import adjoint, dot
from ..._kernels.arithmetic.random import seed_of
from ..._kernels.arithmetic.scaling import phase_of
from ..._kernels.arithmetic.signs import leading_phases
from ..._kernels.lapack import raw_qr
from ..._kernels.matrices.operators import Matrix
from ..._kernels.sketches.gathering import Gathered, Test, merged, with_rows
from ..._kernels.solvers.rules import as_svd_of
from ..._kernels.solvers.singular import exact_triplets
from ..._kernels.tracing.sharding import on_any_mesh
from ..._results import QLP
from ..converged.solving import MAX_PASSES

_STATIC = {"static": True}


def tracking_sizes(l: int, width: int) -> tuple[int, int]:
    """The fixed columns of the test matrix, and all of them. Narrow rows are kept exactly."""
    return (l, 2 * l) if 2 * l < width else (width, width)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Tracker:
    """The leading right singular subspace of all rows so far. Start with `Tracker.empty`.

    It is an immutable pytree of O((width + capacity)·l) numbers, for ``scan`` and ``vmap``: every
    method returns a new tracker. Rows gather in it, so one at a time is nearly as fast as blocks.
    A row with NaN or Inf makes all later results NaN.

    First derivatives are those of the truncated SVD within the span that each step keeps. Second
    derivatives leave out how that span turns, and can be off by their whole size once rows have
    been dropped. For those, call `svd` on all the rows.

    Attributes:
        rank: The number of values that `svd` gives.
        oversample: l − rank.

    >>> t = jaxqlp.Tracker.empty(jax.random.key(0), 10, 1).add_rows(jnp.ones((40, 10)))
    >>> print(t.svd()[0])
    [20.]
    """

    _seed: Array
    _state: Gathered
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
        capacity: int | None = None,
    ) -> "Tracker":
        """A tracker of rows of ``width`` entries that has seen none.

        With a ``capacity`` it keeps the left factor of so many rows too, for `qlp`. More rows are
        an error, or make every result NaN where tracing hides their count.
        """
        seed, n = jax.jit(seed_of)(check.key(key)), check.count("width", width, 1)
        k, p = check.rank(rank, (None, n)), check.count("oversample", oversample)
        dtype = supported(check.working_dtype(dtype, warn=True))
        m = 0 if capacity is None else check.count("capacity", capacity, k)
        size, none = 2 * tracking_sizes(k + p, n)[1], np.int32(0)
        b, v = jnp.zeros((size, n), dtype), jnp.zeros((m, size), dtype)
        return cls(seed, Gathered(b, jnp.asarray(none), v, jnp.asarray(none)), k, p)

    @property
    def capacity(self) -> int | None:
        """The most rows that it takes, if it keeps the left factor."""
        return self._state.v.shape[-2] or None

    @property
    def width(self) -> int:
        """The number of entries in a row."""
        return self._state.b.shape[-1]

    @property
    def dtype(self) -> np.dtype:
        """The dtype to which rows are converted."""
        return self._state.b.dtype

    def __repr__(self) -> str:
        more = f", capacity={self.capacity}" if self.capacity else ""
        return f"Tracker(width={self.width}, rank={self.rank}, oversample={self.oversample}{more})"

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
        self._single()._require_room(block.shape[0])
        return _with_rows(self, converted(block, self.dtype, "Tracker"))

    def scale(self, factor: ArrayLike) -> "Tracker":
        """Multiply all rows so far by a scalar. A little below 1 at each step, it forgets them."""
        factor = scalar_factor(factor, self.dtype, "Tracker")
        return self._with(self._state._replace(b=self._state.b * factor))

    def merge(self, other: "Tracker") -> "Tracker":
        """The tracker of its own rows and then the other's, with its own capacity.

        It is most accurate if they have the same key.
        """
        if not isinstance(other, Tracker):
            raise TypeError(
                f"merge takes a Tracker, got a {type(other).__name__}. Use add_rows for a matrix."
            )
        check.alike("trackers", self._settings(), other._settings())
        if self.capacity and not other.capacity:
            raise ValueError(
                "the other tracker has not kept its left factor. Give both a capacity, or neither."
            )
        self._single()._require_room(other._single()._state.length)
        return _merged(self, other)

    def svd(self) -> tuple[Array, Array]:
        """``S`` ``(rank,)`` and ``Vh`` ``(rank, width)`` of all rows so far.

        The values are lower bounds. The largest entry of each row of ``Vh`` is real and positive.
        Derivatives at tied and zero values have the limits of `jaxqlp.svd`.
        """
        return _svd(self._single())

    def qlp(self) -> QLP:
        """The ``(capacity, width)`` matrix of all rows so far, and of zeros for those to come.

        ``L`` is diagonal and holds `svd`'s values. ``Q @ L`` has each row's coefficients.

        >>> t = jaxqlp.Tracker.empty(jax.random.key(0), 4, 1, capacity=3).add_rows(jnp.ones(4))
        >>> print(t.qlp().to_dense()[:, 0])
        [1. 0. 0.]
        """
        if not self.capacity:
            raise ValueError(
                "this tracker keeps no left factor. Give Tracker.empty a capacity, the most rows "
                "that it will take, or call svd() for the values and right vectors."
            )
        return _qlp(self._single())

    def _with(self, state: Gathered) -> "Tracker":
        return dataclasses.replace(self, _state=state)

    def _test(self) -> Test:
        l, total = tracking_sizes(self.rank + self.oversample, self.width)
        return Test(self._seed, l, total - l)

    def _require_room(self, more: Any) -> None:
        if not self.capacity:
            return
        counts = [
            x for x in (self._state.length, more) if isinstance(x, int) or check.is_readable(x)
        ]
        if (total := sum(map(int, jax.device_get(counts)))) > self.capacity:
            raise ValueError(
                f"that would make {total} rows, but the capacity is {self.capacity}. Merge this "
                "tracker into an empty one of a larger capacity, and go on with that."
            )

    def _settings(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("width", "rank", "oversample", "dtype")}

    def _single(self) -> "Tracker":
        if self._state.b.ndim != 2:
            raise ValueError("this is a stack of trackers. Call its methods under jax.vmap.")
        return self


@jax.jit
def _with_rows(t: Tracker, block: Matrix) -> Tracker:
    def extended(x: Matrix, t: Tracker) -> Gathered:
        return with_rows(t._state, x, t._test())

    return t._with(on_any_mesh(extended, block, t, signature="(k,j),(),(i,k),()"))


@jax.jit
def _merged(upper: Tracker, lower: Tracker) -> Tracker:
    return upper._with(merged(upper._state, lower._state, upper._test()))


def _triplets(t: Tracker) -> tuple[Array, Array, Array]:
    found = exact_triplets(lax.stop_gradient(b := t._state.b), t.rank)
    u, s, v, _ = as_svd_of(b, found.u, found.s, found.v, MAX_PASSES)
    phases = leading_phases(v)[None, :]
    return u * phases, s, v * phases


@jax.jit
def _svd(t: Tracker) -> tuple[Array, Array]:
    _, s, v = _triplets(t)
    return s, adjoint(v)


@jax.jit
def _qlp(t: Tracker) -> QLP:
    u, s, v = _triplets(t)
    # Vectors of value zero may lie in rows that do not exist. Householder's QR replaces those.
    q, r = raw_qr(left := dot(t._state.v, u))
    q = q * phase_of(jnp.diagonal(r))[None, :] + (left - lax.stop_gradient(left))
    return QLP(q, jnp.diag(s).astype(v.dtype), v)
