"""Algorithm 3's solve with a ridge, whose size is chosen by generalized cross-validation.

With W an orthonormal basis of Ω₁, the product A W is known exactly. Of the rest of A only the
sketch R is known, and its rows are regressed on those of the core C:

    C = Y₂ W        R = Y₂ − C Wᴴ        X = (CᴴC + μ²)⁻¹ Cᴴ R        A ≈ (A W)(Wᴴ + X)

Each row of Y₂ is one independent sample, so the rows that a fit leaves out can judge μ
(Golub, Heath and Wahba, 1979). Ω₂ itself is never needed.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..arithmetic.products import abs2, adjoint, dot, inner
from ..arithmetic.reductions import sum_of
from ..arithmetic.scaling import frobenius, largest_entry, root_of, scale_for, times_real
from ..qr.bases import left_inverse, orthonormalized
from ..solvers.dense import dense_svd
from ..tracing.derivatives import with_lazy_derivative_of

STEPS, LARGEST = 4, 7  # μ is tried at so many sizes an octave, up to this power of two times ‖C‖
NULL = 2  # in eps of the first: the directions of C below this are rounding


def ridge_rows(s: Array, y2: Array, omega1: Array) -> Array:
    """``B`` with ``A ≈ V B``, from ``A Ω₁ = V S`` and ``Y₂``. Derivatives hold μ / ‖Y₂‖ still."""
    (w, inverse), real = orthonormalized(omega1), jnp.finfo(y2.dtype)
    y2 = times_real(y2, scale_for(largest_entry(y2)))
    core, known = dot(y2, w), dot(s, inverse)
    rest = y2 - dot(core, adjoint(w))
    u, c, vh, _ = dense_svd(core, len(s))
    unit = root_of(sum_of(abs2(y2)) * (len(s) / len(w)))  # what ‖C‖ is expected to be
    unit, seen = jnp.where(unit == 0, 1, unit), c > NULL * real.eps * c[0]
    c = jnp.where(seen, c, 0)
    mu = unit * _best_ridge(*lax.stop_gradient((u, c / unit, rest)))
    solver = dot(times_real(adjoint(vh), (c / (c**2 + mu**2))[None, :]), adjoint(u))
    solver = with_lazy_derivative_of(_solver, solver, core, mu, c, vh)
    # A direction of A that Ω₂ has lost must not pass for a result.
    lost = frobenius(lax.stop_gradient(jnp.where(seen[None, :], 0, dot(known, adjoint(vh)))))
    known = jnp.where(lost > real.eps**0.25 * frobenius(lax.stop_gradient(known)), np.nan, known)
    return dot(known, adjoint(w) + dot(solver, rest))


def _best_ridge(u: Array, c: Array, rest: Array) -> Array:
    """The μ with the least ``‖(I − H) R‖² / trace(I − H)²``, where H is the fit's hat matrix."""
    along = inner(u, rest)
    inside, outside = sum_of(abs2(along), 1), sum_of(abs2(rest - dot(u, along)))
    octaves = np.arange(-STEPS * jnp.finfo(c.dtype).nmant, STEPS * LARGEST + 1) / STEPS
    mus = jnp.asarray((2**octaves).astype(c.dtype))
    left = 1 / (1 + (c[None, :] / mus[:, None]) ** 2)
    trace = sum_of(left, 1) + (spare := len(u) - len(c))
    scores = sum_of((left / trace[:, None]) ** 2 * inside[None, :], 1)
    return mus[jnp.argmin(scores + outside / trace**2 if spare else scores)]


def _solver(core: Array, mu: Array, c: Array, vh: Array) -> Array:
    """``(CᴴC + μ²)⁻¹ Cᴴ`` within the directions that are seen, from a well conditioned system."""
    sizes = lax.stop_gradient(lax.rsqrt(c**2 + mu**2))
    basis = times_real(adjoint(vh), jnp.where(c > 0, sizes, 0)[None, :])
    system = jnp.vstack([dot(core, basis), jnp.diag(mu * sizes).astype(core.dtype)])
    return dot(basis, left_inverse(system)[0][:, : len(core)])
