"""The factorizations that are left to the platform's library, made safe in a batch."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._jax_compat import custom_vmap
from . import rolled
from .arithmetic.indexing import diagonal_of
from .arithmetic.products import abs2, adjoint, conjugate, dot, gram_of, inner
from .arithmetic.reductions import sum_of
from .arithmetic.scaling import Scaled, phase_of, times_real
from .qr.plans import carries_right_sides, rolled_block
from .tracing.control import alike, any_lane, placeholder
from .tracing.platforms import by_platform, likely_platform
from .tracing.x64 import library_call

TRIES = 5  # of an SVD; the second has always been enough


def safely(function: Callable[..., Any], columnwise: bool = False) -> Callable[..., Any]:
    """``function``, without derivatives, pinned to full precision, and safe under ``vmap``.

    If it is ``columnwise``, it takes first a matrix and right-hand sides, and its last result has a
    column for each of those, on which the other results do not depend.
    """

    @custom_vmap
    def pinned(*arrays: Array) -> Any:
        with jax.default_matmul_precision("highest"):  # on a TPU these are made of products
            return function(*arrays)

    @pinned.def_vmap
    def _(size: int, batched: Any, *arrays: Array) -> tuple[Any, Any]:
        is_shared = not any([batched[0], *batched[2:], jax.export.is_symbolic_dim(size)])
        if columnwise and is_shared:  # One factorization serves all.
            a, b, *rest = arrays
            *shared, x = pinned(a, b.swapaxes(0, 1).reshape(b.shape[1], size * b.shape[2]), *rest)
            x = x.reshape(len(x), size, b.shape[2]).swapaxes(0, 1)
            return (*shared, x), (*[False] * len(shared), True)

        def in_turn(*arrays: Array) -> Any:
            """Two batched LAPACK calls in one program can deadlock XLA's CPU thread pool."""
            own = [x if flag else None for x, flag in zip(arrays, batched, strict=True)]
            pairs = functools.partial(zip, arrays, strict=True)
            return lax.map(lambda own: pinned(*(x if y is None else y for x, y in pairs(own))), own)

        at_once = jax.vmap(function, [0 if flag else None for flag in batched])
        with jax.default_matmul_precision("highest"):
            result = by_platform(in_turn, at_once, *arrays)
        return result, jax.tree.map(lambda _: True, result)

    return lambda *arrays: pinned(*alike(*lax.stop_gradient(arrays)))


def _finite(a: Array) -> Array:
    """LAPACK can loop for ever on Inf."""
    return jnp.where(jnp.isfinite(a), a, 0)


def singular_values(a: Array) -> Array:
    """Largest first, at any magnitude, without derivatives."""
    return (scaled := Scaled.of(a)).restored(safely(_svdvals)(scaled.entries))


def _svd(a: Array) -> tuple[Array, Array, Array]:
    v, s, ut = library_call(_guarded_svd, _finite(a).T)
    return ut.T, s, v.T


def _guarded_svd(a: Array) -> Sequence[Array]:
    """JAX's SVD for a TPU takes XLA's QR twice, which fails where squares underflow (`rolled.py`).

    The first makes the matrix square. The second completes the left vectors below full rank.
    """
    if likely_platform() != "tpu":
        return lax.linalg.svd(a, full_matrices=False, compute_uv=True)
    if len(a) < a.shape[1]:
        v, s, ut = _guarded_svd(a.T)
        return ut.T, s, v.T
    q, r = _plain_qr(a) if len(a) > a.shape[1] else (None, a)
    u, s, vh = lax.linalg.svd(r, full_matrices=False)
    u, signs = _plain_qr(u)
    u = times_real(u, phase_of(diagonal_of(signs).real)[None, :])
    return u if q is None else dot(q, u), s, vh


def _svd_by_qr_iteration(a: Array) -> tuple[Array, Array, Array]:
    v, s, ut = lax.linalg.svd(_finite(a).T, algorithm=lax.linalg.SvdAlgorithm.QR)
    return ut.T, s, v.T


def _svd_with_retries(a: Array) -> tuple[Array, Array, Array]:
    """LAPACK's divide and conquer can fail on clustered values, by an accident of rounding.

    Each retry moves the entries by one more eps. Its QR iteration would not fail, but a program
    that holds it does not lower for a TPU.
    """

    def failed(c: tuple[Any, Any]) -> Array:
        return (c[0] == 0) | (c[0] < TRIES) & any_lane(jnp.isnan(c[1][1][0]))

    def attempt(c: tuple[Any, Any]) -> tuple[Any, Any]:
        factor = 1 - c[0].astype(real.dtype) * real.eps
        return c[0] + 1, tuple(x.ravel() for x in _svd(times_real(entries, factor).reshape(m, n)))

    # Vectors have no layout, which XLA would otherwise change at each end of the loop.
    (m, n), size, real, entries = a.shape, min(a.shape), jnp.finfo(a.dtype), a.ravel()
    unused = entries[: m * size], placeholder(a, size, real.dtype), entries[: size * n]
    u, s, vh = lax.while_loop(failed, attempt, (np.int32(0), unused))[1]
    return u.reshape(m, size), s, vh.reshape(size, n)


def _svdvals(a: Array) -> Array:
    def values(a: Array) -> list[Array]:
        if likely_platform() == "tpu" and len(a) != a.shape[1]:
            a = _plain_qr(a if len(a) > a.shape[1] else a.T, "r")
        return [jnp.linalg.svdvals(a)]

    return library_call(values, a)[0]


def _plain_qr(a: Array, mode: str = "reduced") -> Any:
    """``jnp.linalg.qr``, inside a `library_call`, where the platform is known."""
    if not (block := rolled_block(min(a.shape), likely_platform())):
        return jnp.linalg.qr(a, mode)
    q, r = rolled.qr(a, block, {"r": 0, "reduced": min(a.shape), "complete": len(a)}[mode])
    return r if mode == "r" else (q, r)


def _qr(a: Array, mode: str = "reduced") -> Any:
    found = library_call(lambda x: jax.tree.leaves(_plain_qr(x, mode)), a)
    return found[0] if mode == "r" else found


def _eigh(a: Array) -> tuple[Array, Array]:
    v, values = library_call(lambda x: lax.linalg.eigh(x, symmetrize_input=False), _finite(a).T)
    return values, v.T


# ``u, s, vh``, and ``values, vh`` in ascending order, of a matrix of moderate magnitude. Entries
# that are not finite count as zero. LAPACK stores by columns, so it is given the transpose.
raw_svd, raw_eigh = safely(_svd_with_retries), safely(_eigh)
# `raw_svd` of a square, for a CPU alone. On a small one it wakes none of OpenBLAS's threads.
raw_quiet_svd = safely(_svd_by_qr_iteration)
# The sign of a real matrix's determinant.
determinant_sign = safely(lambda a: jnp.linalg.slogdet(a)[0])
# The factors of an unpivoted QR factorization of a finite matrix.
raw_qr = safely(lambda a: tuple(_qr(a)))
complete_q = safely(lambda a: _qr(a, "complete")[0])
raw_r = safely(lambda a: _qr(a, "r"))
# The upper triangle ``r`` with ``rᴴ r = a``. It holds NaN unless ``a`` is positive definite.
raw_cholesky = safely(lambda a: lax.linalg.cholesky(a.T, symmetrize_input=False).T)
# The rows in the order of an LU factorization with partial pivoting.
lu_order = safely(lambda a: lax.linalg.lu(a)[2])


def _triangularize(a: Array, b: Array) -> tuple[Array, Array]:
    n, p = a.shape[1], b.shape[1]
    if not carries_right_sides(n, p):
        q, r = _qr(a)
        return r, inner(q, b)
    r = _qr(jnp.concatenate([a, b], 1), "r")
    return r[:n, :n], r[:n, n:]


# ``R, Qᴴ b`` for a finite ``a = Q R`` that is not wide, and a finite ``b``.
triangularize = safely(_triangularize, columnwise=True)


def solve_upper(r: Array, b: Array, *, adjoint: bool = False) -> Array:
    """``r⁻¹ b``, or ``r⁻ᴴ b``, for an upper triangle. It has no derivatives."""

    def solve(r: Array, b: Array) -> tuple[Array]:
        if block := rolled_block(len(r), likely_platform(), solving=True):
            return (rolled.solve_upper(r, b, block, adjoint),)
        # LAPACK stores by columns, so the transpose reaches it without a copy.
        options = {"left_side": True, "lower": True, "transpose_a": not adjoint}
        x = lax.linalg.triangular_solve(r.T, conjugate(b) if adjoint else b, **options)
        return (conjugate(x) if adjoint else x,)

    return safely(solve, columnwise=True)(r, b)[0]


def fault_of(a: Array, u: Array, s: Array, vh: Array) -> Array:
    """How far ``u s vh`` is from ``a``, or its vectors from orthonormal, as one probe sees it.

    Below √eps it is zero, since the Rayleigh quotients that follow are off by its square.
    """
    z: Any = np.cos(np.arange(a.shape[1])[:, None] ** 2 + 1.0).astype(a.dtype)
    p, total = dot(vh, z), sum_of(s * s)
    off = sum_of(abs2(dot(a, z) - dot(u, times_real(p, s[:, None]))))
    skew = sum_of(abs2(inner(u, dot(u, p)) - p) + abs2(dot(vh, dot(adjoint(vh), p)) - p))
    square = jnp.where(off > 0, off / total, 0) + skew / len(s)
    return jnp.where(square > jnp.finfo(a.dtype).eps, jnp.sqrt(square), 0)


def newton_schulz(q: Array) -> Array:
    """Nearer to orthonormal columns, by a Newton–Schulz step.

    LAPACK's rounding adds up over restarts, and a GPU's Jacobi method is hundreds of eps off.
    """
    return 1.5 * q - 0.5 * dot(q, gram_of(q))
