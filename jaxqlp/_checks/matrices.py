"""Arrays and matrices as the algorithms take them."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._jax_compat import is_traced
from .._kernels.functions.linear import Linear
from .._kernels.matrices.compressed import Compressed
from .._kernels.matrices.operators import (
    LinearOperator,
    Matrix,
    given_adjoint,
    layouts_of,
    product_of_factors,
    with_arrays_as_leaves,
)
from .._kernels.matrices.sparse import Sparse
from .._kernels.matrices.standardized import Standardized
from .adjoints import with_sound_adjoint
from .arguments import MAX_SIZE, describe, is_key, key, shape
from .dtypes import loses_digits, narrowed, supported, warn_if_rounded, working_dtype
from .host import is_sparse, meant_values


def is_factored(x: Any) -> bool:
    """Whether it is a `QLP`."""
    return hasattr(x, "to_dense") and hasattr(x, "L")


def entries_needed(x: Any, name: str) -> Any:
    """`realized`, where an operator will not do."""
    if is_factored(x):
        raise TypeError(f"{name} is a factorization. Pass {name}.to_dense() for its matrix.")
    return realized(x, name)


def realized(x: Any, name: str) -> Any:
    """``x`` as a JAX, NumPy or sparse array or an operator, still in its own dtype."""
    if is_key(x):
        raise TypeError(
            f"{name} is a PRNG key. Only randomized functions take one, as their first argument."
        )
    if isinstance(x, Array | Sparse | Standardized) or hasattr(x, "matmat"):
        return x
    if is_factored(x):
        if len(x.shape) > 2:
            raise ValueError(
                f"{name} is a stack of factorizations, of shape {x.shape}. Use jax.vmap over it."
            )
        return product_of_factors(*(array(factor, name) for factor in x))
    values = meant_values(x)
    if is_sparse(values):
        return values
    if np.ma.is_masked(values):
        first = tuple(np.argwhere(np.ma.getmaskarray(values))[0].tolist())
        raise ValueError(
            f"{name} has masked or missing entries, the first at {first}. Fill them in or drop "
            f"them first, as in {name}.filled(0) for a masked array."
        )
    if values.dtype == object:
        raise TypeError(f"{name} must be a numeric array, got {describe(x)} (dtype object).")
    return np.asarray(values)


def array(x: Any, name: str) -> Array:
    """A JAX array of a working dtype."""
    x = entries_needed(x, name)
    if isinstance(x, np.ndarray):
        return jnp.asarray(narrowed(x, name))
    if not isinstance(x, Array):
        raise TypeError(f"{name} must be a dense numeric array, got a {type(x).__name__}.")
    dtype = working_dtype(x.dtype)
    if not is_traced(x):
        supported(dtype, next(iter(x.devices())).platform)
        if x.dtype.kind in "iu" and loses_digits(x.dtype, dtype):
            any(warn_if_rounded(jax.device_get(s.data), dtype, name) for s in x.addressable_shards)
    return x if x.dtype == dtype and not x.weak_type else x.astype(dtype)


def dense(a: Any, function: str, *, may_be_empty: bool = False) -> Array:
    """A matrix, or a stack of them."""
    a = entries_needed(a, "a")
    if not isinstance(a, Array | np.ndarray):
        raise TypeError(
            f"{function} needs a dense array, not a sparse matrix or an operator. Use sprqlp for "
            "a single pass, rqlp for a rank, or svd or adaptive_qlp for a tolerance."
        )
    if a.dtype == np.uint32 and a.shape == (2,):
        a = key(a)
    a = array(a, "a")
    if a.ndim < 2:
        raise ValueError(
            f"a must have shape (..., m, n), got {a.shape}. Use a[:, None] for one column."
        )
    if not may_be_empty or 0 not in a.shape[-2:]:
        shape(a.shape[-2:])
    return a


def matrix(a: Any, function: str, *, both_sides: bool = True, may_be_empty: bool = False) -> Matrix:
    """A dense, sparse or matrix-free matrix, whose adjoint is needed if ``both_sides``."""
    a = realized(a, "a")
    if isinstance(a, LinearOperator):
        if not callable(a.matmat) or not callable(a.rmatmat):
            raise TypeError(
                "LinearOperator(shape, dtype, matmat, rmatmat) needs functions as its last two "
                "arguments."
            )
        a = LinearOperator(shape(a.shape), working_dtype(a.dtype), a.matmat, a.rmatmat)
        a = with_arrays_as_leaves(a)
        return with_sound_adjoint(a) if both_sides and given_adjoint(a) is None else a
    if hasattr(a, "matmat"):
        raise TypeError(
            f"JAX cannot trace a {type(a).__name__}. Use jaxqlp.LinearOperator with JAX functions."
        )
    if isinstance(a, Sparse | Standardized):
        return a
    if not is_sparse(a):
        return dense(a, function, may_be_empty=may_be_empty)
    # Integers wrap and booleans saturate as they add up, so that must come before converting.
    rows, columns, values = entries(a, function, distinct=a.dtype.kind in "biu")
    return Sparse.of(shape(a.shape), rows, columns, array(values, "a"))


def compressed(
    a: Any, function: str, *, both_sides: bool = True, may_be_empty: bool = False
) -> Matrix:
    """`matrix` for a solver, which multiplies by it many times."""
    a = realized(a, "a")
    if (host := on_host(a, function)) is None:
        return matrix(a, function, both_sides=both_sides, may_be_empty=may_be_empty)
    if host.nnz > MAX_SIZE:
        raise ValueError(
            f"the matrix has {host.nnz} stored entries, and {function} takes at most {MAX_SIZE}. "
            "Read it in blocks with stream_pca or stream_qlp."
        )
    return Compressed.of(with_data(host, narrowed(host.data, "a")), both_sides)


def square(a: Matrix, function: str, remedy: str = "Use svd") -> None:
    """An operator on pytrees must give back the structure that it takes, or a plain vector."""
    if isinstance(a, LinearOperator):
        given, back = layouts_of(a)
        flat = given.size == back.size and ((given.size,),) in (given.shapes, back.shapes)
        if given[:2] != back[:2] and not flat and isinstance(a.matmat.func, Linear):  # type: ignore[attr-defined]
            raise ValueError(
                f"{function} needs a square operator, whose result is like its argument, but f "
                f"maps {given} to {back}. Correct f, or use svd."
            )
    if a.shape[-2] != a.shape[-1]:
        raise ValueError(
            f"{function} needs a square matrix, got shape {a.shape}. {remedy} for others."
        )


def on_host(a: Any, function: str) -> Any:
    """A sparse matrix as SciPy's CSR or CSC, without repeats. None if it is traced or dense."""
    if not is_sparse(a):
        return None
    m, n = shape(a.shape)
    if not hasattr(a, "tocoo"):
        if any(is_traced(x) or not x.is_fully_addressable for x in jax.tree.leaves(a)):
            return None
        import scipy.sparse

        i, j, values = jax.device_get(entries(a, function, distinct=False))
        values = values if values.dtype.kind in "biuc" else values.astype(working_dtype(a.dtype))
        inside = (i < m) & (j < n)  # padding is not
        a = scipy.sparse.coo_array((values[inside], (i[inside] % m, j[inside] % n)), (m, n))
    a = a if a.format == "csc" else a.tocsr()
    if not a.has_canonical_format:
        a = a.copy()
        a.sum_duplicates()
    return a


def with_data(a: Any, data: np.ndarray) -> Any:
    """A CSR or CSC matrix with other values."""
    return type(a)((data, a.indices, a.indptr), a.shape)


def entries(a: Any, function: str, *, distinct: bool) -> tuple[Any, Any, Any]:
    """Rows, columns and values of a sparse matrix; if ``distinct``, with repeats added up."""
    shape(a.shape)
    if hasattr(a, "tocoo"):
        if distinct and not getattr(a, "has_canonical_format", True):
            a = a.tocsr(copy=True)
            a.sum_duplicates()
        a = a.tocoo(copy=False)
        return a.row, a.col, a.data
    a = a.to_bcoo() if hasattr(a, "to_bcoo") else a
    if not hasattr(a, "update_layout"):
        raise TypeError(f"{function} cannot take a {type(a).__name__}. Convert it to a BCOO.")
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        a = _in_full(a).update_layout(n_batch=0, n_dense=0)
        a = a.sum_duplicates(a.nse, False) if distinct and not a.unique_indices else a
    return a.indices[:, 0], a.indices[:, 1], a.data


def _in_full(a: Any) -> Any:
    """A ``BCOO`` whose arrays have the whole length of each batch axis. One of 1 broadcasts."""
    batch, arrays = a.shape[: a.n_batch], (a.data, a.indices)
    if all(x.shape[: a.n_batch] == batch for x in arrays):
        return a
    full = tuple(jnp.broadcast_to(x, batch + x.shape[a.n_batch :]) for x in arrays)
    return type(a)(full, shape=a.shape, unique_indices=a.unique_indices)


def start(guess: Any, a: Matrix) -> Array | None:
    """A guess at the right subspace of each matrix in ``a``, in its dtype."""
    if guess is None:
        return None
    guess, (*batch, _, n) = array(_as_columns(guess, a), "start"), a.shape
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


def _as_columns(guess: Any, a: Matrix) -> Any:
    """A pytree as `LinearOperator.unravel` gives it, of one vector or of several, as a matrix."""
    leaves, tree = jax.tree.flatten(guess)
    shapes = [np.shape(x) for x in leaves]
    if isinstance(a, LinearOperator) and isinstance(getattr(a.matmat, "func", None), Linear):
        layout = layouts_of(a)[0]
        flat = leaves[:1] and leaves[0] is guess and shapes[0][:-1] == (layout.size,)
        for count in (), shapes[0][:1] if shapes else ():
            if tree == layout.tree and not flat and shapes == [count + x for x in layout.shapes]:
                rows = (
                    array(x, "start").reshape(*count or (1,), math.prod(s))
                    for x, s in zip(leaves, layout.shapes, strict=True)
                )
                return jnp.hstack([x if x.dtype.kind == "c" else x.astype(a.dtype) for x in rows]).T
    nested_numbers = isinstance(guess, list | tuple) and len(set(shapes)) == 1
    if not (leaves and leaves[0] is guess or nested_numbers):
        raise TypeError(
            f"start must be an array of shape ({a.shape[-1]}, j), or for an operator from a "
            f"function a pytree as its unravel gives it, got a {type(guess).__name__} with leaves "
            f"of shapes {shapes[:4]}."
        )
    return guess


def converted(x: Any, dtype: np.dtype, holder: str) -> Any:
    """An array or matrix in the ``dtype`` of the `Sketch` or `Tracker` that takes it."""
    if x.dtype.kind == "c" and dtype.kind != "c":
        raise TypeError(
            f"a {dtype} {holder.lower()} cannot take {x.dtype} data. "
            f"Give {holder}.empty a complex dtype."
        )
    return dataclasses.replace(x, dtype=dtype) if isinstance(x, LinearOperator) else x.astype(dtype)


def scalar_factor(factor: Any, dtype: np.dtype, holder: str) -> Array:
    """The argument of a `Sketch`'s or `Tracker`'s ``scale``."""
    factor = converted(array(factor, "factor"), dtype, holder)
    if factor.shape:
        raise ValueError(f"factor must be a scalar, got shape {factor.shape}.")
    return factor
