"""The one decision of the rank, and the solutions and null vectors that follow from it.

    a P₀ = Q R                  pivoted, so that R is graded
    Rᴴ P₁ = Z Lᴴ                pivoted again: the diagonal of L is near the singular values
    rank = the number of those above the cutoff, and the later columns of L are dropped

It is written once for one matrix and for `Lanes`: rows and columns are the first two axes, and a
number for each matrix has length 1 along both. Nothing here has derivatives.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..basic.control import updated_if
from ..basic.lanes import Lanes, index_of, taken
from ..basic.products import abs2, dot
from ..basic.scaling import largest_entry, over_real, scale_for, times_ratio, times_real
from . import large, small
from .householder import working_exponent
from .small import transposed


class Kernel(NamedTuple):
    """What differs between one matrix and a stack."""

    first: Callable[..., Any]  # (a, b): a pivoted QR whose square Q is not needed
    second: Callable[..., Any]  # (a): one whose Q is
    third: Callable[..., Any]  # (a, b): a QR of columns that are in order already
    substituted: Callable[[Array, Array, Array], Array]
    largest: Callable[[Array, bool], Array]  # entry of each column, or of the whole matrix
    squares: Callable[[Array], Array]  # of each column's length
    product: Callable[[Array, Array], Array]
    rarely: Callable[..., Array]


ONE = Kernel(
    lambda a, b: large.factored(a, b, thin=True),
    large.factored,
    large.factored,
    large.substituted,
    lambda a, whole: largest_entry(a, None if whole else 0).reshape(1, -1),
    lambda a: jnp.sum(abs2(a), 0, keepdims=True),
    dot,
    updated_if,
)


def many(lanes: Lanes) -> Kernel:
    def product(a: Array, x: Array) -> Array:
        return lanes.sum(lambda _, a, x: a * x, a.swapaxes(0, 1)[:, :, None], x[:, None])[0]

    return Kernel(
        lambda a, b: small.factored(lanes, a, b),
        lambda a: small.factored(lanes, a),
        lambda a, b: small.factored(lanes, a, b, pivot=False),
        small.substituted,
        lambda a, whole: small.largest_entries(lanes, a, whole),
        lanes.squares,
        product,
        lanes.rarely,
    )


class _Scaled(NamedTuple):
    """A matrix at the kernels' working size, with zeros where it is not finite."""

    entries: Array
    scale: Array
    finite: Array

    @classmethod
    def of(cls, kernel: Kernel, a: Array, whole: bool) -> "_Scaled":
        size = kernel.largest(a, whole)
        scale, finite = scale_for(size, working_exponent(a.dtype)), size < np.inf
        return cls(jnp.where(finite, times_real(a, scale), 0), scale, finite)


class _Revealed(NamedTuple):
    first: Any
    second: Any
    rank: Array


def _revealed(kernel: Kernel, a: Array, cut: Array, b: Array | None = None) -> _Revealed:
    """``cut`` is a relative tolerance, or else a whole number: the rank that was found before."""
    first = kernel.first(a, b)
    second = kernel.second(transposed(first.r))
    values, cut = second.lengths, cut[None, None]
    if cut.dtype.kind == "i":
        counts = (index_of(values) < cut) & (values > 0)
    else:
        counts = values > cut.astype(values.dtype) * values[:1]
    return _Revealed(first, second, kernel.squares(counts.astype(np.float32)).astype(np.int32))


def _least_norm(kernel: Kernel, found: _Revealed, c: Array) -> Array:
    """The solution for ``c = Qᴴ b``."""
    first, second, rank = found
    k, n = first.r.shape[:2]
    keep, l = index_of(c) < rank, transposed(second.r)

    def at_lower_rank(y: Array) -> Array:
        # Where pivoting was fooled, L's rows past the rank are not small. So they are fitted too.
        third = kernel.third(jnp.where(index_of(l, 1) < rank, l, 0), taken(c, second.perm))
        return taken(kernel.substituted(third.r, third.carried, keep), third.place)

    def unless_full(other: Callable[[Array], Array], y: Array) -> Array:
        return kernel.rarely(rank < k, lambda y: jnp.where(rank < k, other(y), y), y)

    if k == n:  # R alone serves at full rank, and keeps the digits of badly scaled columns
        x = kernel.substituted(first.r, c, keep)
        x = unless_full(lambda y: second.times(at_lower_rank(y)), x)
    else:
        y = kernel.substituted(l[::-1, ::-1], taken(c, second.perm)[::-1], keep[::-1])[::-1]
        y = unless_full(at_lower_rank, y)
        x = second.times(jnp.pad(y, [(0, n - k)] + [(0, 0)] * (y.ndim - 1)))
    return taken(x, first.place)


def solution(kernel: Kernel, a: Array, cut: Array, b: Array, scale: bool) -> tuple[Array, ...]:
    """``x``, ``‖a x − b‖`` and the rank. With ``scale``, columns count as of equal length."""
    (a, a_scale, finite), (b, b_scale, b_finite) = (
        _Scaled.of(kernel, a, whole=not scale),
        _Scaled.of(kernel, b, whole=False),
    )
    if scale:
        finite = kernel.squares(transposed(~finite).astype(np.float32)) == 0
        lengths = jnp.sqrt(kernel.squares(a)) * 2.0 ** -working_exponent(a.dtype)
        lengths = jnp.where(lengths > 0, lengths, 1)
        a = jnp.where(finite, over_real(a, lengths), 0)
    found = _revealed(kernel, a, cut, b)
    x = _least_norm(kernel, found, found.first.carried)
    residual = jnp.sqrt(kernel.squares(kernel.product(a, x) - b)) / b_scale
    x = over_real(x, transposed(lengths)) if scale else x
    x, finite = times_ratio(x, transposed(a_scale), b_scale), finite & b_finite
    return jnp.where(finite, x, np.nan), jnp.where(finite, residual, np.nan)[0], found.rank[0, 0]


def inverse(kernel: Kernel, a: Array, cut: Array) -> tuple[Array, Array]:
    """The pseudo-inverse and the rank."""
    a, scale, finite = _Scaled.of(kernel, a, whole=True)
    found = _revealed(kernel, a, cut)
    x = _least_norm(kernel, found, transposed(found.first.basis()))
    return jnp.where(finite, times_real(x, scale), np.nan), found.rank[0, 0]


def rank_of(kernel: Kernel, a: Array, cut: Array) -> tuple[Array]:
    return (_revealed(kernel, _Scaled.of(kernel, a, whole=True).entries, cut).rank[0, 0],)


def null_vectors(kernel: Kernel, a: Array, cut: Array, size: int) -> tuple[Array, Array]:
    """The last ``size`` columns of Z that lie past the rank, then zeros; and the rank."""
    a, _, finite = _Scaled.of(kernel, a, whole=True)
    first, second, rank = _revealed(kernel, a, cut)
    n, wanted = a.shape[1], jnp.zeros((a.shape[1], size, *a.shape[2:]), a.dtype)
    chosen = index_of(wanted, 0) == index_of(wanted, 1) + jnp.maximum(rank, n - size)
    z = taken(second.times(jnp.where(chosen, 1, wanted)), first.place)
    return jnp.where(finite, z, np.nan), rank[0, 0]
