"""Keys, counts, shapes and other small arguments."""

import operator
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._jax_compat import is_traced
from .._kernels.sketches.sketching import KINDS

MAX_SIZE = 2**31 - 1  # indices are 32-bit


def is_readable(x: Array) -> bool:
    """Whether its values can be looked at here: it is not traced, nor partly in other processes."""
    return not is_traced(x) and (x.is_fully_addressable or x.is_fully_replicated)


def is_key(x: Any) -> bool:
    return isinstance(x, Array) and jnp.issubdtype(x.dtype, jax.dtypes.prng_key)


def describe(x: Any) -> str:
    if hasattr(x, "shape") and hasattr(x, "dtype"):
        return f"an array of shape {tuple(x.shape)} and dtype {x.dtype}"
    return f"a value of type {type(x).__name__}"


def key(value: Any) -> Array:
    """One typed key, from a typed or a legacy one."""
    legacy = isinstance(value, Array | np.ndarray) and not is_key(value)
    if legacy and value.dtype == np.uint32 and value.shape[-1:] in ((2,), (4,)):
        value = jax.random.wrap_key_data(jnp.asarray(value))
    if not is_key(value):
        swapped = len(getattr(value, "shape", ())) >= 2
        order, making = "The key comes first, then the matrix", "Make one with jax.random.key(seed)"
        remedy = order if swapped else making
        raise TypeError(f"key must be a JAX PRNG key, got {describe(value)}. {remedy}.")
    if value.shape:
        raise ValueError(
            f"key must be a single key, got keys of shape {value.shape}. "
            "Use jax.vmap to map over keys."
        )
    return value


def count(name: str, value: Any, least: int = 0) -> int:
    """A static integer of at least ``least``."""
    if is_traced(value):
        raise TypeError(
            f"{name} is traced, but it must be static because it sets shapes. Pass a Python int, "
            f"and under jax.jit close over it or list it in static_argnames."
        )
    if jax.export.is_symbolic_dim(value):
        raise TypeError(
            f"{name} has the symbolic size {value}, but the method is chosen by it. Only leading "
            "axes can be symbolic. Export once for each size of matrix, or pad it with zeros."
        )
    try:
        if isinstance(value, bool | np.bool_):
            raise TypeError
        number = operator.index(value)
    except TypeError:
        got = describe(value) if getattr(value, "shape", ()) or is_key(value) else repr(value)
        raise TypeError(f"{name} must be an integer, got {got}.") from None
    if number < least:
        raise ValueError(f"{name} must be at least {least}, got {number}.")
    return number


def rank(value: Any, shape: tuple[int | None, ...], name: str = "rank") -> int:
    """A rank that the last two axes of ``shape`` allow. ``None`` is a length not yet known."""
    number, (m, n) = count(name, value, -sys.maxsize), shape[-2:]
    limit = min(size for size in (m, n) if size is not None)
    if not 1 <= number <= limit:
        known = f"{n} columns" if m is None else f"{m} rows"
        matrix = f"a matrix of {known}" if None in (m, n) else f"a {m}×{n} matrix"
        raise ValueError(
            f"{name} must be between 1 and min(m, n) = {limit} for {matrix}, got {number}."
        )
    return number


def shape(value: Any) -> tuple[int, int]:
    """Two positive sizes."""
    if not isinstance(value, tuple | list) or len(value) != 2:
        raise ValueError(f"shape must be (rows, columns), got {value!r}.")
    m, n = (count("shape", size) for size in value)
    if min(m, n) == 0:
        raise ValueError(f"the matrix is empty (shape {(m, n)}): it needs a row and a column.")
    if max(m, n) > MAX_SIZE:
        raise ValueError(f"shape {(m, n)} is too large: the limit is {MAX_SIZE} rows or columns.")
    return m, n


def tolerance(value: Any, name: str = "rtol") -> Array:
    """A scalar, which may be traced. A traced NaN or negative value counts as zero."""
    if value is None or isinstance(value, str) or np.ndim(value) or np.iscomplexobj(value):
        raise TypeError(
            f"{name} must be a real scalar, got {describe(value)}. Use jax.vmap for several."
        )
    if is_traced(value):
        return jnp.where(value > 0, jnp.asarray(value, float), 0)
    # Explicit transfers, which jax.transfer_guard allows.
    number = float(jax.device_get(value))
    if not number >= 0:
        raise ValueError(f"{name} must be zero or more, got {number}.")
    return jax.device_put(np.asarray(number, jax.dtypes.canonicalize_dtype(float)))


def as_real(rtol: Array, dtype: Any) -> Array:
    """A `tolerance` for a matrix of ``dtype``, inside the compiled program."""
    return lax.stop_gradient(rtol).astype(jnp.finfo(dtype).dtype)


def flag(name: str, value: Any) -> bool:
    if is_traced(value):
        raise TypeError(f"{name} is traced, but it must be static. Pass True or False.")
    return bool(value)


def positions(name: str, value: Any, limit: int) -> Array:
    """Indices below ``limit``, as int32. A traced one out of range becomes −1."""
    leaves = jax.tree.leaves(value)
    index: Any = jnp.asarray(value) if any(map(is_traced, leaves)) else np.asarray(value)
    if index.size and not jnp.issubdtype(index.dtype, jnp.integer):
        raise TypeError(f"{name} must be of an integer dtype, got {index.dtype}.")
    if is_traced(index):
        index = index.astype(int)
        return jnp.where((index >= 0) & (index < limit), index, -1).astype(jnp.int32)
    if (outside := index[(index < 0) | (index >= limit)]).size:
        raise ValueError(f"{name} must be between 0 and {limit - 1}, got {outside[0]}.")
    return jnp.asarray(index.astype(np.int32))


def alike(things: str, mine: dict[str, Any], theirs: dict[str, Any]) -> None:
    """Two things can be merged if their settings are the same."""
    if differences := [f"{k} {mine[k]} and {theirs[k]}" for k in mine if mine[k] != theirs[k]]:
        raise ValueError(
            f"cannot merge {things} of {', '.join(differences)}. Make both with the same arguments."
        )


def choice(name: str, value: Any, options: Any) -> str:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, got {value!r}.")
    return value


def precision(value: Any) -> lax.Precision:
    if isinstance(value, lax.Precision):
        return value
    return lax.Precision(choice("precision", value, ("highest", "high", "default")))


def column_samples(size: tuple[int, ...], k: int, oversample: Any) -> int:
    """l₁ = rank + oversample, cut to the shape."""
    return min(k + count("oversample", oversample), *size[-2:])


def row_samples(m: int, l1: int, value: Any, test_matrix: Any = "gaussian") -> int:
    """l₂, cut to the number of rows."""
    kind = choice("test_matrix", test_matrix, KINDS)
    if value is None:
        # More rows cost a sparse sketch almost nothing, and it needs them on coherent input.
        return min(m, 2 * l1 + 1 if kind == "gaussian" else max(4 * l1, 256))
    if count("row_samples", value) < l1:
        raise ValueError(
            f"row_samples must be at least rank + oversample = {l1}, got {value}. "
            f"About twice that is accurate; leave it out for the default."
        )
    return min(m, int(value))
