"""Input checks. Each error names the cause and the remedy."""

import operator
import sys
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ._kernels.operators import LinearOperator, Matrix, from_entries
from ._kernels.sketching import KINDS

MAX_SIZE = 2**31 - 1  # indices are 32-bit


def is_traced(x: Any) -> bool:
    return isinstance(x, jax.core.Tracer)


def _is_key(x: Any) -> bool:
    return isinstance(x, Array) and jnp.issubdtype(x.dtype, jax.dtypes.prng_key)


def _describe(x: Any) -> str:
    if hasattr(x, "shape") and hasattr(x, "dtype"):
        return f"an array of shape {tuple(x.shape)} and dtype {x.dtype}"
    return f"a value of type {type(x).__name__}"


def key(value: Any) -> Array:
    """One typed key, from a typed or a legacy one."""
    legacy = isinstance(value, Array | np.ndarray) and not _is_key(value)
    if legacy and value.dtype == np.uint32 and value.shape[-1:] in ((2,), (4,)):
        value = jax.random.wrap_key_data(jnp.asarray(value))
    if not _is_key(value):
        swapped = len(getattr(value, "shape", ())) >= 2
        remedy = (
            "The key comes first, then the matrix"
            if swapped
            else "Make one with jax.random.key(seed)"
        )
        raise TypeError(f"key must be a JAX PRNG key, got {_describe(value)}. {remedy}.")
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
    try:
        if isinstance(value, bool | np.bool_):
            raise TypeError
        number = operator.index(value)
    except TypeError:
        got = _describe(value) if getattr(value, "shape", ()) or _is_key(value) else repr(value)
        raise TypeError(f"{name} must be an integer, got {got}.") from None
    if number < least:
        raise ValueError(f"{name} must be at least {least}, got {number}.")
    return number


def rank(value: Any, shape: tuple[int | None, ...], name: str = "rank") -> int:
    """A rank that the last two axes of ``shape`` allow. ``None`` is a length not yet known."""
    number, (m, n) = count(name, value, -sys.maxsize), shape[-2:]
    limit = min(size for size in (m, n) if size is not None)
    if not 1 <= number <= limit:
        matrix = f"a matrix of {n} columns" if m is None else f"a {m}×{n} matrix"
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


def tolerance(value: Any) -> Array:
    """A scalar ``rtol``, which may be traced. A traced NaN or negative value counts as zero."""
    if value is None or isinstance(value, str) or np.ndim(value) or jnp.iscomplexobj(value):
        raise TypeError(
            f"rtol must be a real scalar, got {_describe(value)}. Use jax.vmap for several."
        )
    if not is_traced(value) and not float(value) >= 0:
        raise ValueError(f"rtol must be zero or more, got {value}.")
    return jnp.asarray(value, float)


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


def working_dtype(dtype: Any, *, warn: bool = False) -> np.dtype:
    """The dtype in which a matrix of ``dtype`` is factored."""
    if dtype is float or jnp.issubdtype(dtype, jnp.integer) or jnp.issubdtype(dtype, jnp.bool_):
        dtype, warn = float, False
    elif not jnp.issubdtype(dtype, jnp.inexact) or np.dtype(dtype).char in "gG":
        raise TypeError(
            f"the matrix has dtype {dtype}, which JAX cannot factor. "
            "Convert it to a float or complex dtype."
        )
    elif np.dtype(dtype).itemsize < 4:
        dtype = np.float32
    given = np.dtype(dtype).newbyteorder("=")
    working = np.dtype(jax.dtypes.canonicalize_dtype(given))
    if warn and working != given:
        warnings.warn(
            f"{given} data is computed in {working}, because JAX's x64 mode is off. To keep its "
            "precision, call jax.config.update('jax_enable_x64', True) first.",
            stacklevel=3,
        )
    return working


def is_sparse(a: Any) -> bool:
    """Whether ``a`` is a SciPy or JAX sparse matrix. Neither module is imported just to ask."""
    scipy, experimental = (sys.modules.get(m) for m in ("scipy.sparse", "jax.experimental.sparse"))
    return bool(scipy and scipy.issparse(a)) or bool(
        experimental and isinstance(a, experimental.JAXSparse)
    )


def array(x: Any, name: str) -> Array:
    """A JAX array of a working dtype."""
    if _is_key(x):
        raise TypeError(
            f"{name} is a PRNG key. Only randomized functions take one, as their first argument."
        )
    if isinstance(x, np.ma.MaskedArray) and np.ma.is_masked(x):
        raise ValueError(f"{name} has masked entries. Fill them first, as in {name}.filled(0).")
    if not isinstance(x, Array):
        given, x = x, np.asarray(x)
        if x.dtype == object:
            raise TypeError(
                f"{name} must be a numeric array, got {_describe(given)} (dtype object)."
            )
        return jnp.asarray(_narrowed(x, name))
    dtype = working_dtype(x.dtype)
    return x if x.dtype == dtype and not x.weak_type else x.astype(dtype)


def _narrowed(x: np.ndarray, name: str) -> np.ndarray:
    """``x`` in its working dtype. NumPy warns if that overflows, but not if it vanishes."""
    dtype = working_dtype(x.dtype)
    if x.size and x.dtype.kind in "fc" and dtype.itemsize < x.dtype.itemsize:
        least = np.finfo(dtype).tiny / np.finfo(dtype).eps
        # The first entries nearly always settle it.
        if abs(x.flat[:4096]).max() < least and 0 < (size := abs(x).max()) < least:
            warnings.warn(
                f"the entries of {name} are at most {size:.3g}, too small for {dtype}, in which "
                "they are computed because JAX's x64 mode is off. Scale them up, or call "
                "jax.config.update('jax_enable_x64', True) first.",
                stacklevel=3,
            )
    return x.astype(dtype, copy=False)


def dense(a: Any, function: str) -> Array:
    """A non-empty matrix, or a stack of them."""
    if is_sparse(a) or hasattr(a, "matmat"):
        raise TypeError(
            f"{function} needs a dense array, not a sparse matrix or an operator. Use sprqlp for "
            "a single pass, rqlp for the best accuracy, or adaptive_qlp for a tolerance."
        )
    if getattr(a, "dtype", None) == np.uint32 and a.shape == (2,):
        a = key(a)
    a = array(a, "a")
    if a.ndim < 2:
        raise ValueError(
            f"a must have shape (..., m, n), got {a.shape}. Use a[:, None] for one column."
        )
    shape(a.shape[-2:])
    return a


def matrix(a: Any, function: str) -> Matrix:
    """A dense matrix, or an operator for a sparse or matrix-free one."""
    if isinstance(a, LinearOperator):
        if not callable(a.matmat) or not (a.rmatmat is None or callable(a.rmatmat)):
            raise TypeError(
                "LinearOperator(shape, dtype, matmat, rmatmat) needs functions as its last two "
                "arguments."
            )
        return LinearOperator(shape(a.shape), working_dtype(a.dtype), a.matmat, a.rmatmat)
    if hasattr(a, "matmat"):
        raise TypeError(
            f"JAX cannot trace a {type(a).__name__}. Use jaxqlp.LinearOperator with JAX functions."
        )
    if not is_sparse(a):
        return dense(a, function)
    size = shape(a.shape)
    if hasattr(a, "tocoo"):
        a = a.tocoo()
        rows, columns = a.row, a.col
    else:
        a = a.to_bcoo() if hasattr(a, "to_bcoo") else a
        if not hasattr(a, "update_layout"):
            raise TypeError(f"{function} cannot take a {type(a).__name__}. Convert it to a BCOO.")
        a = a.update_layout(n_batch=0, n_dense=0)
        rows, columns = a.indices.T
    return from_entries(
        size, jnp.asarray(rows, jnp.int32), jnp.asarray(columns, jnp.int32), array(a.data, "a")
    )


def start(guess: Any, a: Matrix) -> Array | None:
    """A guess at the right subspace of each matrix in ``a``, in its dtype."""
    if guess is None:
        return None
    guess, (*batch, _, n) = array(guess, "start"), a.shape
    if guess.ndim < 2 or guess.shape[-2] != n or list(guess.shape[:-2]) not in ([], batch):
        wanted = f"({n}, j)" + f" or ({', '.join(map(str, batch))}, {n}, j)" * bool(batch)
        raise ValueError(
            f"start must have shape {wanted}, got {guess.shape}. Pass right vectors as columns, "
            "such as f.P or Vh.conj().T."
        )
    if jnp.iscomplexobj(guess) and a.dtype.kind != "c":
        raise TypeError("start is complex, but the matrix is real. Pass a real guess.")
    guess = jnp.broadcast_to(guess.astype(a.dtype), (*batch, *guess.shape[-2:]))
    return guess if guess.shape[-1] else None
