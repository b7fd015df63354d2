"""The state of a `Tracker`: rows gather in a buffer, so that one tracking step serves many.

With l columns of sketch, the buffer has 4l rows. A step of `tracking.py` brings them down to 2l.
New rows follow those as they are, each with a unit vector as its column of V.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..arithmetic.products import HIGHEST, adjoint, dot, inner
from ..arithmetic.scaling import Scaled, reciprocal_above, times_real
from ..lapack import raw_svd
from ..matrices.operators import Matrix, right_product, to_array
from ..qr.bases import tall_qr
from ..qr.plans import Kind
from ..tracing.control import alike, any_lane
from ..tracing.derivatives import with_lazy_derivative_of
from .sketching import column_test
from .tracking import condensed, following

FAINT = 64  # in eps of the largest: a direction of B below this does not turn in a derivative


class Gathered(NamedTuple):
    """``A ≈ V B``, with ``B = Vᴴ A``. V is orthonormal if A is taken to have more rows of zeros."""

    b: Array
    used: Array  # rows of b; the others are zero
    v: Array  # (capacity, len(b)); it has no rows if it is not kept
    length: Array  # rows of A, up to one more than the capacity


class Test(NamedTuple):
    """Ω has ``l`` columns, and Z has ``followed``."""

    seed: Array
    l: int
    followed: int

    def fixed(self, b: Array) -> Array:
        return column_test(self.seed, self.l, b.shape[1], b.dtype).first(b.shape[1]).T


def with_rows(g: Gathered, x: Matrix, test: Test) -> Gathered:
    """The rows of ``x`` after those of ``g``."""
    if (rows := x.shape[0]) > len(g.b) // 2:
        y = right_product(x, fixed := test.fixed(g.b), HIGHEST)
        q, c, omega, _ = condensed(x, y, g.b, fixed, None, test.followed)
        return _stepped(g, Gathered(c, g.used, _turning(q, x, c), jnp.int32(rows)), omega)
    g, place = _with_room(g, rows, test), jnp.arange(rows, dtype=jnp.int32)
    b = lax.dynamic_update_slice_in_dim(g.b, _unless_too_many(to_array(x), g, rows), g.used, 0)
    v = g.v.at[g.length + place, g.used + place].set(1, mode="drop") if len(g.v) else g.v
    return Gathered(b, g.used + rows, v, _length_after(g, rows))


def merged(upper: Gathered, lower: Gathered, test: Test) -> Gathered:
    omega = following(jnp.vstack([upper.b, lower.b]), test.fixed(upper.b), test.followed)[1]
    return _stepped(upper, lower, omega)


def _with_room(g: Gathered, rows: int, test: Test) -> Gathered:
    """Under ``vmap`` the step is taken only when some lane needs it, and kept only by those."""
    is_full = g.used + rows > len(g.b)

    def step() -> Gathered:
        new = merged(g, Gathered(g.b[:0], g.used, g.v[:0, :0], 0 * g.length), test)
        return jax.tree.map(lambda x, y: jnp.where(is_full, x, y), new, g)

    b, v, _ = alike(g.b, g.v, test.seed)
    g = g._replace(b=b, v=v if len(v) else g.v)
    return lax.cond(any_lane(is_full), step, lambda: g)


def _stepped(upper: Gathered, lower: Gathered, omega: Array) -> Gathered:
    """``B' = Wᴴ [B; C]`` for ``W = orth([B; C] [Ω Z])``, and V to match."""
    stack, size = (
        jnp.vstack([upper.b, _unless_too_many(lower.b, upper, lower.length)]),
        len(upper.b),
    )
    # The large old rows go last: a sum that began with them would round each of a run of equal rows
    # the same way.
    stack = stack[::-1]
    w = tall_qr(dot(stack, omega), Kind.SPAN).v
    b, v, spare = inner(w, stack), upper.v, (0, size - w.shape[1])
    if len(v):
        w = _turning(w, stack, b)[::-1]
        places = upper.length + jnp.arange(len(lower.v), dtype=jnp.int32)
        v = dot(v, w[:size]).at[places].add(dot(lower.v, w[size:]), mode="drop")
        v = jnp.pad(v, ((0, 0), spare))
    used = jnp.full_like(upper.used, len(b))
    return Gathered(jnp.pad(b, (spare, (0, 0))), used, v, _length_after(upper, lower.length))


def _turning(q: Array, x: Matrix, c: Array) -> Array:
    """``q``, with the derivative that keeps ``x ≈ q c`` as ``x`` moves out of its span."""

    def formula(q: Array, x: Matrix, c: Array) -> Array:
        u, s, vh = raw_svd((scaled := Scaled.of(c)).entries)
        inverse = reciprocal_above(s, FAINT * jnp.finfo(s.dtype).eps * s[0])[None, :]
        y = dot(
            times_real(right_product(x, adjoint(vh), HIGHEST), scaled.scale),
            adjoint(times_real(u, inverse)),
        )
        return y - dot(q, inner(q, y))

    return with_lazy_derivative_of(formula, q, lax.stop_gradient(q), x, lax.stop_gradient(c))


def _unless_too_many(x: Array, g: Gathered, rows: Array | int) -> Array:
    return jnp.where(rows > len(g.v) - g.length, np.nan, x) if len(g.v) else x


def _length_after(g: Gathered, rows: Array | int) -> Array:
    return g.length + jnp.minimum(rows, len(g.v) + 1 - g.length)
