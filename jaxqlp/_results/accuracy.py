"""Results that say how accurate a factorization is."""

from typing import Any, NamedTuple

import jax
from jax import Array

from .._jax_compat import is_traced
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

    The last two pass through ``jax.device_get`` and ``jax.tree.map``, but not through ``jit``.
    """

    change: float | None = None
    value_error: float | None = None

    def _replace(self, **fields: Any) -> "StreamResult":
        return with_accuracy(super()._replace(**fields), self.change, self.value_error)


class _Accuracy(tuple[Any, ...]):
    """The two attributes, as they go through a pytree. They are no part of its structure."""

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Accuracy)

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __hash__(self) -> int:
        return 0


def _flattened(result: StreamResult) -> tuple[Any, _Accuracy]:
    keys = map(jax.tree_util.GetAttrKey, result._fields)
    return list(zip(keys, result, strict=True)), _Accuracy((result.change, result.value_error))


def _unflattened(accuracy: _Accuracy, fields: Any) -> StreamResult:
    """A traced result goes without them, or a compiled function would recall its first call's."""
    traced = any(map(is_traced, jax.tree.leaves(fields)))
    return StreamResult(*fields) if traced else with_accuracy(fields, *accuracy)


jax.tree_util.register_pytree_with_keys(StreamResult, _flattened, _unflattened)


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
        converged: Whether the solver met ``rtol``.
        error: An estimate, on the high side, of the largest relative error of a value beyond
            rounding. Inf if a value may still be missing, or the solver failed. NaN for a matrix
            with NaN or Inf. Under differentiation it also counts how far tied values were parted,
            which can exceed ``rtol``.
        passes: The number of products with the matrix.
    """

    converged: Array
    error: Array
    passes: Array
