"""The complete orthogonal decomposition: the one decision of the rank, and what follows from it.

    a P₀ = Q R                  pivoted, so that R is graded
    Rᴴ P₁ = Z Lᴴ                pivoted again: the diagonal of L is near the singular values
    rank = the number of those above the cutoff, and the later columns of L are dropped

It is written once for one matrix and for `Lanes`: rows and columns are the first two axes, and a
number for each matrix has length 1 along both. Nothing here has derivatives.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..arithmetic.products import abs2
from ..arithmetic.scaling import largest_entry
from ..stacks.lanes import Lanes, index_of, taken
from ..tracing.control import updated_if
from . import large, small
from .damping import Damping
from .plans import QRPlan
from .small import transposed


class Kernel(NamedTuple):
    """What differs between one matrix and a stack."""

    qrcp: Callable[..., Any]  # (a, b, rtol=): a pivoted QR, applied to b
    second_qrcp: Callable[..., Any]  # the same, for the adjoint of its triangle
    back_substitute: Callable[[Array, Array, Array], Array]
    fit: Callable[[Array, Array, Array, Damping | None], Array]  # see `large.fit`
    largest: Callable[[Array, bool], Array]  # entry of each column, or of the whole matrix
    squares: Callable[[Array], Array]  # of each column's length
    misfits: Callable[[Array, Array, Array], Array]  # the squared lengths of a x − b
    rarely: Callable[..., Array]

    def count_set(self, flags: Array) -> Array:
        """Of those that are set in each column."""
        return self.squares(flags.astype(np.float32)).astype(np.int32)


def one(plan: QRPlan) -> Kernel:
    return Kernel(
        functools.partial(large.blocked_qrcp, plan.windows, plan.fixed_loops),
        functools.partial(large.blocked_qrcp, plan.second_windows, plan.fixed_loops),
        large.back_substitute,
        functools.partial(large.fit, narrow=plan.narrow_fit),
        lambda a, whole: largest_entry(a, None if whole else 0).reshape(1, -1),
        lambda a: jnp.sum(abs2(a), 0, keepdims=True),
        large.misfits,
        updated_if,
    )


def many(lanes: Lanes) -> Kernel:
    def misfits(a: Array, x: Array, b: Array) -> Array:
        product = lanes.sum(lambda _, a, x: a * x, a.swapaxes(0, 1)[:, :, None], x[:, None])[0]
        return lanes.squares(product - b)

    return Kernel(
        functools.partial(small.stacked_qrcp, lanes),
        functools.partial(small.stacked_qrcp, lanes),
        functools.partial(small.back_substitute, lanes),
        functools.partial(small.fit, lanes),
        lambda a, whole: small.largest_entries(lanes, a, whole),
        lanes.squares,
        misfits,
        lanes.rarely,
    )


class Cutoff(NamedTuple):
    """Which directions count as zero."""

    cut: Array  # a relative tolerance, or else a whole number: the rank that was found before
    atol: Array | None

    @property
    def is_rank(self) -> bool:
        return self.cut.dtype.kind == "i"

    def level(self, largest: Array) -> Array:
        """The size that a direction must exceed, for a relative tolerance."""
        level = self.cut.astype(largest.dtype) * largest
        return level if self.atol is None else jnp.maximum(level, self.atol)


class Complete(NamedTuple):
    """The decomposition of one matrix or a stack."""

    kernel: Kernel
    qr_of_a: Any
    qr_of_rh: Any
    rank: Array

    @classmethod
    def of(
        cls, kernel: Kernel, a: Array, b: Array | None, cutoff: Cutoff, rtol: Array | None = None
    ) -> "Complete":
        """With ``rtol`` the first QR stops at so short a pivot, and the second past the cutoff."""
        qr_of_a = kernel.qrcp(a, b, rtol=rtol)
        enough = None if rtol is None else cutoff.cut[0, 0].astype(rtol.dtype) / 2
        qr_of_rh = kernel.second_qrcp(transposed(qr_of_a.r), rtol=enough)
        values = qr_of_rh.lengths
        if cutoff.is_rank:
            counts = (index_of(values) < cutoff.cut) & (values > 0)
        else:
            counts = values > cutoff.level(values[:1])
        return cls(kernel, qr_of_a, qr_of_rh, kernel.count_set(counts))

    def solve(self, damp: Damping | None) -> Array:
        """The solution of least norm for the ``b`` that was given, or else for the identity."""
        kernel, first, second, rank = self
        c = first.carried if first.carried.shape[1] else transposed(first.basis())
        k, n = first.r.shape[:2]
        keep, l = index_of(c) < rank, transposed(second.r)
        needs_fit = rank < k if damp is None else (rank < k) | (damp.size > 0)

        def fitted() -> Array:
            # Where pivoting was fooled, L's rows past the rank are not small. So they count too.
            kept = jnp.where(index_of(l, 1) < rank, l, 0)
            return kernel.fit(kept, taken(c, second.perm), keep, damp)

        def unless_full(other: Callable[[], Array], y: Array) -> Array:
            return kernel.rarely(needs_fit, lambda y: jnp.where(needs_fit, other(), y), y)

        if k == n:  # R alone serves at full rank, and keeps the digits of badly scaled columns.
            x = kernel.back_substitute(first.r, c, keep)
            x = unless_full(lambda: second.times(fitted()), x)
        else:
            y = kernel.back_substitute(l[::-1, ::-1], taken(c, second.perm)[::-1], keep[::-1])
            y = unless_full(fitted, y[::-1])
            x = second.times(jnp.pad(y, [(0, n - k)] + [(0, 0)] * (y.ndim - 1)))
        return taken(x, first.place)

    def null_vectors(self, size: int) -> Array:
        """The last ``size`` columns of Z that lie past the rank, then zeros."""
        r = self.qr_of_a.r
        n, wanted = r.shape[1], jnp.zeros((r.shape[1], size, *r.shape[2:]), r.dtype)
        chosen = index_of(wanted, 0) == index_of(wanted, 1) + jnp.maximum(self.rank, n - size)
        return taken(self.qr_of_rh.times(jnp.where(chosen, 1, wanted)), self.qr_of_a.place)
