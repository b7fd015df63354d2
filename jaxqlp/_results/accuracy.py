"""Results that say how accurate a factorization is."""

from typing import Any, NamedTuple

from jax import Array

from .factors import QLP


class _StreamFields(NamedTuple):
    factors: QLP
    error: Array
    mean: Array | None


class StreamResult(_StreamFields):
    """What `stream_qlp` returns: a named tuple of the first three attributes.

    Attributes:
        factors: The QLP of the matrix, less ``mean`` in each row if it was centered.
        error: Its relative Frobenius error: exact for a single block, otherwise an estimate.
        mean: The ``(n,)`` column means, or ``None`` without ``center``.
        change: The largest relative move of a singular value in the last pass. ``None`` if one
            pass was asked for.
        value_error: An estimate, on the high side, of the largest relative error of a singular
            value. ``None`` for the methods of the paper, which cannot tell.
    """

    change: float | None = None
    value_error: float | None = None


def with_accuracy(
    fields: tuple[Any, ...], change: float | None = None, value_error: float | None = None
) -> StreamResult:
    """A `StreamResult` with the two attributes that are not among its fields."""
    result = StreamResult(*fields)
    result.change, result.value_error = change, value_error
    return result


class AdaptiveInfo(NamedTuple):
    """What `adaptive_qlp` found.

    Attributes:
        rank: The rank found; ``L`` is zero past it.
        error: An estimate of the relative Frobenius error, on the high side.
        converged: Whether that is within ``rtol``. If not, raise ``max_rank`` or ``rtol``.
    """

    rank: Array
    error: Array
    converged: Array


class ConvergenceInfo(NamedTuple):
    """How `svd` or `eigh` fared.

    Attributes:
        converged: Whether ``error`` is within ``rtol``.
        error: An estimate, on the high side, of the largest relative error of a value beyond
            rounding. Inf if a value may still be missing, or the solver failed. NaN for a matrix
            with NaN or Inf.
        passes: The number of products with the matrix.
    """

    converged: Array
    error: Array
    passes: Array
