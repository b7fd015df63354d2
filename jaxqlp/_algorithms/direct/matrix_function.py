"""Functions of the singular values or the eigenvalues of a matrix."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec
from jax.typing import ArrayLike

from ... import _checks as check
from ..._jax_compat import axes_of
from ..._kernels.arithmetic.products import adjoint
from ..._kernels.functions.programs import Program, on_device, parted
from ..._kernels.solvers.dense import dense_eigh, dense_svd
from ..._kernels.solvers.spectral_function import function_of
from ..converged.solving import run_at_once
from ..stacks import for_each_matrix

# Prefixes of the operations that mix the entries of a vector.
MIXING = "reduce_m", "reduce_sum", "reduce_prod", "arg", "cum", "sort", "rev", "dot_general"
PROBE = 1009  # a length that none of a function's own arrays is likely to have


def matrix_function(f: Callable[[Array], Any], a: ArrayLike, *, hermitian: bool = False) -> Array:
    """``U f(S) Vᴴ`` for the SVD of ``a``, or ``V f(w) Vᴴ`` for its eigendecomposition.

    Its derivatives hold at any gap between values, at ties and at zeros, and taking them changes no
    value. The first are good to 1e-4 in float32 and 1e-9 in float64, and the second to 1 % and
    1e-6. There is no third. Where ``f`` has no derivative, they are finite or NaN as its own are.

    Args:
        f: An elementwise JAX function of real values. It may return complex ones. It may close over
            traced arrays, in which there are derivatives too. For a parameter that differs between
            the matrices of a stack, use ``jax.vmap``.
        a: ``(..., m, n)``, dense, real or complex. Without ``hermitian``, a matrix below full rank
            needs ``f(0) = 0``, since its null vectors are arbitrary.
        hermitian: Apply ``f`` to the eigenvalues of ``(a + aᴴ) / 2``. Static.

    >>> a = jnp.array([[5.0, 4.0], [4.0, 5.0]])
    >>> print(jaxqlp.matrix_function(jnp.sqrt, a, hermitian=True)[0])
    [2. 1.]
    """
    a = check.dense(a, "matrix_function", may_be_empty=True)
    if hermitian := check.flag("hermitian", hermitian):
        check.square(a, "matrix_function with hermitian=True", "Leave hermitian out")
    program, arrays, dtype = _traced(f, a)
    if 0 in a.shape[-2:]:
        return a.astype(dtype)
    # These are two programs, so that another function does not compile the large one again.
    factors = run_at_once(_decomposed, a, {}, hermitian=hermitian)
    return _applied(a, *factors, arrays, program, dtype, hermitian)


def _traced(f: Any, a: Array) -> tuple[Program, list[Array], np.dtype]:
    """Of one number; the arrays that it closes over; and the dtype of the resulting matrix."""
    if not callable(f):
        raise TypeError(
            f"f must be a function, got a {type(f).__name__}. It comes first, then the matrix."
        )
    dtype, real, mesh = a.dtype, jnp.finfo(a.dtype).dtype, jax.typeof(a).sharding.mesh
    everywhere = NamedSharding(mesh, PartitionSpec()) if mesh.explicit_axes else None
    number = jax.ShapeDtypeStruct((), real, sharding=everywhere)
    try:
        program, arrays, result = parted(lambda x: jnp.asarray(f(x)), number, axes=axes_of(a))
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise TypeError(
            "f must be written in JAX, so that it can be traced. Use jax.numpy in place of numpy "
            "or math, and jnp.where in place of if."
        ) from error
    if result.size != 1:
        raise ValueError(
            f"f must map each value to one number, but it gives shape {result.shape}. For a "
            "parameter that differs between matrices, use jax.vmap over matrix_function."
        )
    for eqn in parted(f, np.ones(PROBE, real))[0].eqns:
        if eqn.primitive.name.startswith(MIXING) and eqn.invars[0].aval.shape == (PROBE,):
            raise ValueError(
                f"f must be elementwise, but it applies {eqn.primitive.name} to the values. Find "
                "such a number first, as with jaxqlp.svd(..., compute_uv=False), and let f use it."
            )
    is_complex = jnp.issubdtype(result.dtype, jnp.complexfloating)
    return program, on_device(arrays), np.result_type(dtype, np.complex64) if is_complex else dtype


@for_each_matrix("(m,k),(k),(n,k)")
def _decomposed(a: Array, hermitian: bool) -> tuple[Array, Array, Array]:
    if hermitian:
        w, u, _, error = dense_eigh(a, len(a), -1)
        v = u
    else:
        u, w, vh, error = dense_svd(a, min(a.shape))
        v = adjoint(vh)
    return jnp.where(error == 0, u, np.nan), w, v


@functools.partial(jax.jit, static_argnums=(5, 6, 7))
def _applied(
    a: Array,
    u: Array,
    w: Array,
    v: Array,
    arrays: Any,
    program: Program,
    dtype: Any,
    hermitian: bool,
) -> Array:
    """Unlike `for_each_matrix`, this leaves the mesh as it was when the function was traced."""
    f = functools.partial(_closure, program, dtype)
    one: Any = functools.partial(function_of, f, arrays, hermitian=hermitian)
    return functools.reduce(lambda f, _: jax.vmap(f), a.shape[:-2], one)(a, u, w, v)


def _closure(program: Program, dtype: np.dtype, arrays: Sequence[Array]) -> Callable[..., Array]:
    def f(x: Array) -> Array:
        each = functools.reduce(lambda f, _: jax.vmap(f), x.shape, lambda x: program(arrays, x)[0])
        return each(x).reshape(x.shape).astype(dtype)

    return f
