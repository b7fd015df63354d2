"""Many dampings of one matrix, from one SVD. With ``t = U S Vᴴ`` and ``G = V (S² + λ²)⁻¹ Vᴴ``:

    y = V S (S² + λ²)⁻¹ Uᴴ c
    y = y + G (tᴴ (c − t y) − λ² y)

The second line restores the digits that the SVD loses on columns of unlike lengths. It converges
while the damped condition number is below 1/√eps, so a slighter damping takes a QR of its own.
Nothing here has derivatives.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._jax_compat import custom_vmap
from ..arithmetic.products import dot, inner
from ..arithmetic.scaling import over_real, times_real
from ..lapack import raw_svd
from ..tracing.control import alike, either
from ..tracing.platforms import likely_platform
from .damping import Damping
from .plans import shares_an_svd

MARGIN = 16  # the square of that condition number stays this far below 1/eps
Fit = Callable[..., tuple[Array]]  # of t, c, keep and the parts of a `Damping`


def along_a_path(by_qr: Fit) -> Fit:
    """The same function. Under a ``vmap`` of the damping alone, it may share an SVD."""
    fit = custom_vmap(by_qr)

    @fit.def_vmap
    def _(count: int, batched: Sequence[bool], *given: Array) -> tuple[Any, Any]:
        t, c, keep, *damping = given
        if any(batched[:3]) or not shares_an_svd(t.shape[1], c.shape[1], count, likely_platform()):
            axes = [0 if flag else None for flag in batched]
            return jax.vmap(by_qr, axes)(*given), (True,)
        each = Damping(*(jnp.broadcast_to(x, (count, 1, 1)) for x in damping))
        return _from_one_svd(by_qr, t, c, keep, each), (True,)

    return lambda *given: fit(*alike(*given))


def _from_one_svd(by_qr: Fit, t: Array, c: Array, keep: Array, each: Damping) -> tuple[Array]:
    u, s, vh = raw_svd(t)
    s, eps = s[:, None], jnp.finfo(s.dtype).eps
    along, least = inner(u, c), jnp.min(jnp.where(keep, s, s[:1]), keepdims=True)

    def one(damp: Damping) -> tuple[Array]:
        values = damp.beside(s)
        squares = jnp.where(keep, values**2 + damp.size**2, jnp.inf)

        def by_svd() -> tuple[Array]:
            y = jnp.where(keep, inner(vh, times_real(along, values / squares)), 0)
            slope = damp.beside(inner(t, c - dot(t, damp.beside(y)))) - times_real(y, damp.size**2)
            return (jnp.where(keep, y + inner(vh, over_real(dot(vh, slope), squares)), 0),)

        is_mild = damp.beside(least) ** 2 + damp.size**2 > MARGIN * eps * values[:1] ** 2
        return either(is_mild[0, 0], by_svd, lambda: by_qr(t, c, keep, *damp))

    return lax.map(one, each)
