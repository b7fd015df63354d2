"""The one matrix product. Its precision is pinned, and its sums do not drift with their length.

On a CPU, XLA adds the terms of a product in runs of a few hundred, and then the runs in turn. If
the result is tiny or a vector it makes no runs at all, and a million equal float32 terms come out
1 % off. So a long sum is taken in chunks, and a tiny or thin product in another way.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..tracing.platforms import likely_platform
from .bilinear import Ways, bilinear
from .chunks import device_groups, summed

HIGHEST = lax.Precision.HIGHEST
# Equal terms are the worst case. Each of these limits keeps their sum within about 60 eps.
RUN = 512  # terms that are added in turn
LANES = 8  # runs that a matrix times a vector has side by side
LONG, CHUNK = 2**18, 2**15  # terms that are added in runs: in one product, and in each of several
TINY, THIN = 16, 4  # XLA makes no runs for so few entries, or for fewer rows or columns than this
NARROW, SHORT = 16, 8
# On a GPU a float32 product of up to so many terms is an elementwise one and a sum, which XLA
# compiles in a quarter of the time.
FUSED = 2**24


def dot(a: Array, b: Array, precision: lax.Precision = HIGHEST) -> Array:
    """``a @ b``. Unpinned, float32 would run in bfloat16 on a TPU and in TF32 on a GPU."""
    if 1 in (a.ndim, b.ndim):
        lanes = LANES if a.ndim > b.ndim and a.shape[-2] > TINY else 1
        if b.shape[max(-2, -b.ndim)] <= RUN * lanes:
            return jnp.matmul(a, b, precision=precision)
        result = dot(a[None] if a.ndim == 1 else a, b[:, None] if b.ndim == 1 else b, precision)
        return result.squeeze([-2] * (a.ndim == 1) + [-1] * (b.ndim == 1))
    return _product(a, b, -1, precision)


def short_dot(a: Array, b: Array) -> Array:
    """`dot` of two matrices, which under ``vmap`` may be many. If they are tiny it is elementwise.

    On a CPU, XLA's own product takes 25 times as long for a stack of 6×6.
    """
    if len(b) > SHORT or max(*a.shape, *b.shape) > RUN // 2:
        return dot(a, b)
    return functools.reduce(jnp.add, (a[:, i, None] * b[None, i] for i in range(len(b))))


def inner(x: Array, y: Array) -> Array:
    """``xᴴ y``."""
    return _product(x, y, -2, HIGHEST)


def adjoint(a: Array) -> Array:
    """The conjugate transpose of the last two axes."""
    return conjugate(a).mT


def hermitian_part(a: Array) -> Array:
    """``(a + aᴴ) / 2``. Each term is halved first, so that the sum cannot overflow."""
    return a / 2 + adjoint(a) / 2


def conjugate(a: Array) -> Array:
    return lax.conj(a) if jnp.iscomplexobj(a) else a


def gram_of(y: Array) -> Array:
    """``yᴴ y``."""
    return inner(y, y)


def column_products(x: Array, y: Array) -> Array:
    """The diagonal of ``xᴴ y``. XLA adds these sums as a tree, so they do not drift."""
    return jnp.sum(lax.optimization_barrier(conjugate(x) * y), 0)


def abs2(a: Array) -> Array:
    """``|a|²``, without a square root."""
    return a.real**2 + a.imag**2 if jnp.iscomplexobj(a) else a * a


def _product(a: Array, b: Array, axis: int, precision: lax.Precision) -> Array:
    """``a @ b`` for the last ``axis``, and ``aᴴ b`` for the one before."""
    p, (length, q) = a.shape[-3 - axis], b.shape[-2:]
    # Along rows, the runs of a narrow product are some thousands of terms long.
    narrow = axis == -1 and max(p, q) <= NARROW and length > 2 * RUN
    forward = narrow or _drifts(p, length, q)
    # Reverse mode sums along the other two axes.
    backward = _drifts(length, p, q) or _drifts(p, q, length)
    if any(jax.typeof(x).sharding.mesh.explicit_axes for x in (a, b)):
        return _plain(a, b, axis, precision)
    if forward or backward:
        computed = _careful if forward else _plain
        return bilinear(a, b, Ways(_plain, computed, computed, _in_groups, (axis, precision)))
    small = a.ndim == b.ndim == 2 and a.dtype == b.dtype == "f4" and p * length * q <= FUSED
    if small and precision == HIGHEST and likely_platform() == "gpu":
        return bilinear(a, b, Ways(_plain, _elementwise, _plain, _plain, (axis, precision)))
    return _plain(a, b, axis, precision)


def _elementwise(a: Array, b: Array, axis: int, _: lax.Precision) -> Array:
    return jnp.sum((a if axis == -1 else adjoint(a))[:, :, None] * b[None], 1)


def _drifts(p: int, length: int, q: int) -> bool:
    return p * q > 0 and length > (RUN if p * q <= TINY or min(p, q) == 1 else LONG)


def _plain(a: Array, b: Array, axis: int, precision: lax.Precision) -> Array:
    a = a if axis == -1 else adjoint(a)
    multiply = lax.dot if a.ndim == b.ndim == 2 and a.dtype == b.dtype else jnp.matmul
    return multiply(a, b, precision=precision)


@functools.partial(jax.jit, static_argnums=(2, 3))
def _careful(a: Array, b: Array, axis: int, precision: lax.Precision) -> Array:
    p, (length, q) = a.shape[-3 - axis], b.shape[-2:]

    def term(pair: tuple[Array, Array], is_new: Array) -> Array:
        a, b = pair
        if p <= q:  # the smaller factor takes the mask
            a = jnp.where(_along(is_new, axis, a), a, 0)
        else:
            b = jnp.where(_along(is_new, -2, b), b, 0)
        if axis == -2 and p == q == THIN:
            return _two_rows_at_once(a, b, precision)
        if p * q <= TINY:
            a = a if axis == -1 else adjoint(a)
            return _tree_sum(a[..., None, :] * b.mT[..., None, :, :])
        if axis == -1 and max(p, q) <= NARROW:
            return _in_groups(a, b, axis, precision)
        a, b = _thickened(a, -3 - axis), _thickened(b, -1)
        return lax.optimization_barrier(_plain(a, b, axis, precision))[..., :p, :q]

    return summed(term, (a, b), (a.ndim + axis, b.ndim - 2), CHUNK if length > LONG else LONG)


def _tree_sum(terms: Array) -> Array:
    """Over the last axis. The halves are added first, or XLA would make this a product again."""
    terms = terms.reshape(*terms.shape[:-1], device_groups(terms, -1), -1)
    half = -(-terms.shape[-1] // 2)
    return jnp.sum(terms[..., :half] + _padded(terms[..., half:], -1, half), (-2, -1))


def _two_rows_at_once(a: Array, b: Array, precision: lax.Precision) -> Array:
    """``aᴴ b`` from a product that is not tiny. At four columns it is thrice as fast as a tree."""
    groups, p = device_groups(a, -2), a.shape[-1]
    a, b = (_in_runs(x, 2, groups).reshape(*x.shape[:-2], -1, 2 * p) for x in (a, b))
    both = lax.optimization_barrier(_plain(a, b, -2, precision))
    return both[..., :p, :p] + both[..., p:, p:]


def _along(vector: Array, axis: int, like: Array) -> Array:
    return lax.broadcast_in_dim(vector, like.shape, (like.ndim + axis,))


def _thickened(x: Array, axis: int) -> Array:
    return _padded(x, axis, THIN) if x.shape[axis] == 1 else x


def _padded(x: Array, axis: int, length: int) -> Array:
    widths = [(0, 0)] * x.ndim
    widths[axis] = (0, length - x.shape[axis])
    return jnp.pad(x, widths)


def _in_runs(x: Array, run: int, groups: int) -> Array:
    """As ``(..., runs, run, n)``. Each device pads its own rows, so that none has to move."""
    *batch, m, n = x.shape
    x = _padded(x.reshape(*batch, groups, -1, n), -2, -(-m // groups // run) * run)
    return x.reshape(*batch, -1, run, n)


def _in_groups(a: Array, b: Array, axis: int, precision: lax.Precision) -> Array:
    """The product with its longest axis cut into runs, so that its transposes do not drift either.

    It copies its factors, and so serves only for derivatives and for narrow chunks.
    """
    a = a if axis == -1 else adjoint(a)
    a, b = (x[(None,) * (max(a.ndim, b.ndim) - x.ndim)] for x in (a, b))
    p, (length, q) = a.shape[-2], b.shape[-2:]
    if q > max(p, length):
        return _in_groups(b.mT, a.mT, -1, precision).mT
    # Longer runs for larger sums, which would otherwise outgrow the factors.
    run = max(RUN // 2, 4 * min(p, length, q))
    groups = device_groups(a, -1 if length >= p else -2)
    if length >= p:
        a, b = _in_runs(a.mT, run, groups).mT, _in_runs(b, run, groups)
        return jnp.sum(jnp.matmul(a, b, precision=precision), -3)
    a = _in_runs(a, run, groups)
    b = jnp.broadcast_to(b[..., None, :, :], (*b.shape[:-2], a.shape[-3], length, q))
    result = jnp.matmul(a, b, precision=precision)
    batch = result.shape[:-3]
    return result.reshape(*batch, groups, -1, q)[..., : p // groups, :].reshape(*batch, p, q)
