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

from ..arithmetic.products import abs2, adjoint, dot, gram_of, inner
from ..arithmetic.reductions import sum_of
from ..arithmetic.scaling import frobenius, largest_entry, root_of, scale_for, times_real
from ..lapack import raw_cholesky
from ..qr.bases import left_inverse
from ..qr.triangular import invert_upper
from ..solvers.dense import dense_svd
from ..tracing.derivatives import with_lazy_derivative_of

STEPS, LARGEST = 4, 7  # μ is tried at so many sizes an octave, up to this power of two times ‖C‖
NULL = 2  # in eps of the first: the directions of C below this are rounding
SHIFT = 16  # in eps of its trace, on Ω₁'s Gram matrix


def ridge_rows(s: Array, y2: Array, omega1: Array) -> Array:
    """``B`` with ``A ≈ V B``, from ``A Ω₁ = V S`` and ``Y₂``. Derivatives hold μ / ‖Y₂‖ still.

    Neither W nor R is formed. The result is exact at low rank for any W = Ω₁ T, so one round of
    Cholesky QR will do. LAPACK's triangular solve would wake OpenBLAS's threads.
    """
    given = s, times_real(y2, scale_for(largest_entry(y2))), omega1
    (s, y2, omega1), eps = lax.stop_gradient(given), jnp.finfo(s.dtype).eps
    t = invert_upper(raw_cholesky(_shifted_gram(omega1)), jnp.ones(len(s), bool))
    u, c, vh, _ = dense_svd(dot(dot(y2, omega1), t), len(s), quiet=True)
    along, seen = inner(u, y2), c > NULL * eps * c[0]
    rows, outside = sum_of(abs2(along), 1), sum_of(abs2(y2 - dot(u, along)))
    unit, c = _unit(sum_of(rows) + outside, omega1), jnp.where(seen, c, 0)
    ratio = _best_ridge(c / unit, jnp.maximum(rows - c**2, 0), outside, len(y2) - len(s))
    known, inverse = dot(dot(s, t), adjoint(vh)), 1 / (c**2 + (ratio * unit) ** 2)
    # A direction of A that Ω₂ has lost must not pass for a result.
    is_lost = frobenius(jnp.where(seen[None, :], 0, known)) > eps**0.25 * frobenius(known)
    known = jnp.where(is_lost, np.nan, known)
    fitted = times_real(known, (c * inverse)[None, :])
    left = times_real(known, ((ratio * unit) ** 2 * inverse)[None, :])
    b = dot(fitted, along) + dot(dot(dot(left, vh), adjoint(t)), adjoint(omega1))
    return with_lazy_derivative_of(_formula, b, *given, ratio, c, vh)


def _shifted_gram(omega: Array) -> Array:
    """Positive definite, even if a user's test matrix is singular or zero."""
    gram, real = gram_of(omega), jnp.finfo(omega.dtype)
    shift = SHIFT * real.eps * jnp.trace(gram).real + real.eps**2
    return gram + times_real(jnp.eye(len(gram), dtype=gram.dtype), shift)


def _unit(square: Array, omega: Array) -> Array:
    """What ‖C‖ is expected to be, from ‖Y₂‖²."""
    return root_of(jnp.where(square == 0, 1, square) * (omega.shape[1] / len(omega)))


def _best_ridge(c: Array, inside: Array, outside: Array, spare: int) -> Array:
    """The μ with the least ``‖(I − H) R‖² / trace(I − H)²``, where H is the fit's hat matrix.

    R has the squares ``inside`` along C's left vectors, and ``outside`` in the ``spare`` others.
    """
    octaves = np.arange(-STEPS * jnp.finfo(c.dtype).nmant, STEPS * LARGEST + 1) / STEPS
    mus = jnp.asarray((2**octaves).astype(c.dtype))
    left = 1 / (1 + (c[None, :] / mus[:, None]) ** 2)
    trace = sum_of(left, 1) + spare
    scores = sum_of((left / trace[:, None]) ** 2 * inside[None, :], 1)
    return mus[jnp.argmin(scores + outside / trace**2 if spare else scores)]


def _formula(s: Array, y2: Array, omega: Array, ratio: Array, c: Array, vh: Array) -> Array:
    """The same, within the directions of C that are seen, from a well conditioned system."""
    lower = lax.linalg.cholesky(_shifted_gram(omega))
    t = adjoint(lax.linalg.triangular_solve(lower, jnp.eye(len(s), dtype=s.dtype), lower=True))
    w, mu = dot(omega, t), ratio * _unit(jnp.sum(abs2(y2)), omega)
    core, sizes = dot(y2, w), lax.stop_gradient(lax.rsqrt(c**2 + mu**2))
    basis = times_real(adjoint(vh), jnp.where(c > 0, sizes, 0)[None, :])
    system = jnp.vstack([dot(core, basis), jnp.diag(mu * sizes).astype(core.dtype)])
    solver = dot(basis, left_inverse(system)[0][:, : len(core)])
    return dot(dot(s, t), adjoint(w) + dot(solver, y2 - dot(core, adjoint(w))))
