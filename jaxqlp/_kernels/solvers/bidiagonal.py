"""The Lanczos process for singular values: ``A V = U T`` and ``Aᴴ U = V Tᴴ + Z W``.

Only V, on the short side, is stored and kept orthonormal. The values of T are accurate all the same
(Simon and Zha 2000; Barlow 2013), and no square of A is formed, which would lose the small ones.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..arithmetic.indexing import diagonal_of
from ..arithmetic.products import adjoint, dot, inner
from ..arithmetic.random import NoiseSeed
from ..lapack import raw_svd
from ..qr.svqb import svqb_and_volume
from .convergence import Spectrum
from .lanczos import Ritz, Step, with_padding_apart
from .missing import Ends
from .tall import Tall

GROWTH = 16  # of rounding, in the left vectors that a restart stands for by A v / σ


class Bidiagonalization:
    """A `lanczos.Process`. After a restart the kept left vectors give ``U Wᴴ = A p``."""

    ends = Ends((1, -1), squared=True)

    def __init__(self, a: Tall) -> None:
        self.a = a

    def step(self, v: Array, old: Array, new: Array, noise_seed: NoiseSeed) -> Step:
        y = self.a.times(v - old) - new
        u, log_volume = svqb_and_volume(y, noise_seed)
        alpha = inner(u, y)
        return Step(alpha, self.a.adjoint_times(u) - dot(v, adjoint(alpha)), u, log_volume)

    def whole(self, t: Array) -> Array:
        return t

    def ritz(self, t: Array, size: Array) -> Ritz:
        u, s, vh = raw_svd(with_padding_apart(t, size))
        order = jnp.minimum(np.arange(len(t), dtype=np.int32) + (len(t) - size), len(t) - 1)
        return Ritz(s, u, vh, order)

    def scores(self, values: Array) -> Array:
        return values

    def inexactness(self, overlap: Array, norm: Array) -> None:
        return None

    def unfit(self, s: Spectrum) -> Array:
        return s.residuals > GROWTH * (s.values + s.rounding / 2)

    def rotated(self, t: Array, low: Array, left: Array, right: Array) -> tuple[Array, Array]:
        """The final values come from a new product, so T may drift."""
        return inner(left, dot(t, adjoint(right))), low

    def weights(self, w: Array, t: Array) -> Array:
        s = diagonal_of(t).real[None, :]
        return jnp.where(s > jnp.finfo(s.dtype).eps * s[0, 0], w / s.astype(w.dtype), 0)
