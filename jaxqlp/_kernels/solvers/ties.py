"""What lets singular vectors and eigenvectors have derivatives at tied and zero values.

At an exact tie no finite tangents are right for both ``U Uᴴ`` and ``U S Vᴴ``. With a gap g the
usual ones are right for every such function, to g + eps/g, and their own derivatives to g + eps/g².
So tied values are parted while they are being differentiated.

Values that are zero to rounding cannot be parted that far, or they would pass a test such as
``s > tolerance``. Their vectors are held still, which is right for a function of their span.
Reverse mode can see when the function is a product instead, and then lets them turn.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..arithmetic.products import abs2, adjoint, conjugate, dot, inner
from ..arithmetic.scaling import largest_entry, over_real, reciprocal_above, scale_for, times_real
from ..tracing.tangents import in_reverse_only

NULL = 16  # in eps of the norm: smaller values are rounding
CLOSE = 4  # in eps of the norm: so are smaller gaps
WIDEST = 1 / 32  # of a value: the largest gap that it is given
NOISE = 8  # in eps of two cotangents' lengths: the rounding of their skew part
ALIKE = 256  # in eps: how well a cotangent must match a product's for its vector to leave its span


def parted(w: Array, norm: Array, order: int, direction: int = 0) -> Array:
    """Values, sorted in that ``direction``, with the gaps that a derivative of this order needs.

    A pair needs √eps/2 of its size for the first, and ∛eps for the second. More values share the
    room of one such gap, or of two. Values that have their gaps stay, so partings do not add up.
    """
    eps, places, size = float(jnp.finfo(w.dtype).eps), jnp.arange(len(w)), abs(w)[:, None]
    least = eps**0.5 / 2 if order == 1 else eps ** (1 / 3)
    # Small values get more, as long as that is within the rounding of the norm.
    gap = jnp.clip(2 * eps * norm * reciprocal_above(abs(w)), least, WIDEST)
    room = order * gap
    same_sign = (w < 0)[:, None] == (w < 0)[None, :]
    later, rising = places[None, :] > places[:, None], (direction * w < 0)[:, None]
    nearer = same_sign & jnp.where(rising, later.T, later)  # whether j is nearer to zero than i
    neighbours = (
        jnp.sum(same_sign & (abs(size - size.T) <= 2 * room[:, None] * size), 1, w.dtype) - 1
    )
    steps = abs(w) * jnp.minimum(gap, room / jnp.maximum(neighbours, 1))
    # Less a ladder of those steps, the sizes must be in order. Half of each repair goes each way.
    rest = abs(w) - jnp.sum(jnp.where(nearer, steps[None, :], 0), 1) - steps / 2
    lacking = jnp.where(nearer, jnp.maximum(rest[None, :] - rest[:, None], 0), 0)
    return w + jnp.sign(w) * (jnp.max(lacking, 1) - jnp.max(lacking, 0)) / 2


def lifted(w: Array, norm: Array, direction: int = 0) -> Array:
    """Exact zeros become distinct numbers far below rounding, which a tangent can be divided by.

    Those of a zero matrix become negative, since they have no larger value to be small beside.
    """
    real, falling = jnp.finfo(w.dtype), np.linspace(2, 1, len(w), dtype=w.dtype)
    least = jnp.clip(real.eps**2 * norm, real.tiny / real.eps, real.eps * norm)
    above = least * (falling[::-1] if direction < 0 else falling)
    below = -(real.tiny**0.4) * (falling[::-1] if direction > 0 else falling)
    return jnp.where(norm == 0, below, jnp.where(abs(w) < above, above, w))


def rounding_level(norm: Array) -> Array:
    """Values up to this are null."""
    return jnp.where(norm == 0, np.inf, NULL * jnp.finfo(norm.dtype).eps * norm)


def reciprocal_gaps(w: Array, level: Array, sign: int = -1) -> Array:
    """``1 / (wⱼ − wᵢ)``, or of the sums, and zero for the pairs that are held still."""
    gaps, null = w[None, :] + sign * w[:, None], abs(w) <= level
    close = jnp.minimum(CLOSE / NULL * level, CLOSE * jnp.finfo(w.dtype).eps * jnp.max(abs(w)))
    return reciprocal_above(jnp.where(null[:, None] & null[None, :], 0, gaps), close)


def turning_of_eigenvectors(w: Array, v: Array, level: Array, d: Array) -> Array:
    """What reverse mode adds to the tangent of ``v``, for ``d = vᴴ da v``."""
    return in_reverse_only(_eigh_cotangents, (w, v, level), [d], [v])[0]


def turning_of_singular_vectors(
    u: Array, s: Array, v: Array, level: Array, d: Array, outside: Sequence[Array]
) -> list[Array]:
    """The same for ``u`` and ``v``. ``outside`` are ``da v`` and ``daᴴ u``, less their spans."""
    return in_reverse_only(_svd_cotangents, (u, s, v, level), [d, *outside], [u, v])


def _eigh_cotangents(coefficients: Any, cotangents: Any) -> list[Array]:
    (w, v, level), g = coefficients, conjugate(cotangents[0])
    c, null = inner(v, g), abs(w) <= level
    may_turn = ~(null[:, None] & null[None, :]) | _Product.of(c, c, w).pairs()
    return [conjugate(_of_held_pairs(c, _lengths(g), w, level, may_turn, -1))]


def _svd_cotangents(coefficients: Any, cotangents: Any) -> list[Array]:
    (u, s, v, level), (gu, gv) = coefficients, map(conjugate, cotangents)
    cu, cv, lengths = inner(u, gu), inner(v, gv), _lengths(gu) + _lengths(gv)
    product, null = _Product.of(cu, cv, s), abs(s) <= level
    columns = product.columns(lengths / abs(s), null)
    may_turn = ~(null[:, None] & null[None, :]) | product.pairs()
    may_turn = jnp.where(jnp.eye(len(s), dtype=bool), columns[None, :], may_turn)
    d = jnp.add(*(_of_held_pairs(cu - i * cv, lengths, s, level, may_turn, i) for i in (-1, 1)))
    inverse = jnp.where(columns, reciprocal_above(s), 0)[None, :]
    outside = (times_real(g - dot(x, c), inverse) for g, x, c in ((gu, u, cu), (gv, v, cv)))
    return [conjugate(x) for x in (d, *outside)]


class _Product(NamedTuple):
    """If the loss depends on ``U S Vᴴ``, the cotangents are ``W S`` and ``Wᴴ S`` in those bases.

    Each gives W. Where the two disagree, dividing by a null value would only magnify noise.
    """

    w: Array
    disagreement: Array  # in entry (i, j) or (j, i)

    @classmethod
    def of(cls, cu: Array, cv: Array, s: Array) -> "_Product":
        w = over_real(cu, s[None, :])
        off = abs(w - adjoint(over_real(cv, s[None, :])))
        return cls(w, jnp.maximum(off, off.T))

    def pairs(self) -> Array:
        """Which vectors may turn into each other."""
        sizes = abs(self.w) + abs(self.w).T
        return self.disagreement < jnp.finfo(sizes.dtype).eps ** 0.5 * sizes

    def columns(self, sizes: Array, null: Array) -> Array:
        """Which null vectors may leave their span, where nothing can be compared.

        ``sizes`` are those of W's rows and columns. Within the span they must agree, and either do
        so in a sizable entry, or be no larger than for the other vectors.
        """
        eps, in_use = jnp.finfo(sizes.dtype).eps, (null & (sizes > 0))[:, None]
        agree = self.disagreement < ALIKE * eps * (sizes[:, None] + sizes[None, :])
        # The sign rule makes the imaginary parts of the diagonals agree in any case.
        entries = jnp.where(jnp.eye(len(sizes), dtype=bool), abs(self.w.real), abs(self.w))
        shown = jnp.max(jnp.where(in_use, jnp.maximum(entries, entries.T), 0), 0)
        others = jnp.max(jnp.where(null, 0, sizes))
        credible = (shown > eps**0.25 * sizes) | (sizes <= 4 * others) | (others == 0)
        return null & jnp.all(agree | ~in_use, 0) & credible


def _of_held_pairs(
    c: Array, lengths: Array, w: Array, level: Array, may_turn: Array, sign: int
) -> Array:
    """The usual cotangent of ``d``, where `reciprocal_gaps` left it out and it is not noise."""
    skew, noise = (c - adjoint(c)) / 2, NOISE * jnp.finfo(w.dtype).eps * lengths
    turns = may_turn & (abs(skew) > noise[:, None] + noise[None, :])
    turns &= reciprocal_gaps(w, level, sign) == 0
    return times_real(skew, reciprocal_above(jnp.where(turns, w[None, :] + sign * w[:, None], 0)))


def _lengths(x: Array) -> Array:
    scale = scale_for(largest_entry(x, 0))
    return jnp.sqrt(jnp.sum(abs2(times_real(x, scale[None, :])), 0)) / scale
