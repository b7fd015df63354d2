"""Matrices known through their products: dense, sparse or matrix-free, behind one interface."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial
from jax.typing import ArrayLike

from ..._jax_compat import axes_of
from ..arithmetic.products import HIGHEST, adjoint, dot, inner
from ..arithmetic.scaling import rescue_scale, times_real
from ..functions.closures import AnyWidth, lifted
from ..functions.layouts import Layout
from ..functions.linear import Linear, product_of
from ..functions.rounding import coarsest_rounding
from ..tracing.control import updated_if, varying
from ..tracing.derivatives import with_derivative_of
from .compressed import Compressed
from .sparse import Sparse
from .standardized import Standardized

Product = Callable[[Array], Array]
# On a CPU, XLA's products are up to 40 % faster with the thin factor first and stored by rows.
# From this length of row on, that pays for transposing it; barriers keep XLA from folding that
# away. But a product on the right is up to twice as fast as it stands while the factor is narrow.
LONG_ROW, NARROW = 512, 112


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, eq=False)
class LinearOperator:
    """A matrix given by what it does.

    Args:
        shape: ``(m, n)``.
        dtype: The dtype of the products.
        matmat: Maps an ``(n, k)`` array ``x`` to ``a @ x``, in JAX operations.
        rmatmat: Maps an ``(m, k)`` array ``y`` to ``aᴴ @ y``. If absent, it is derived.

    The arrays that the functions close over are arguments of an algorithm's program, so as a rule
    another operator that differs only in their values compiles nothing. See also `from_function`.
    ``op @ x``, ``x @ op`` and ``op.mT`` are as for an array.

    >>> op = jaxqlp.LinearOperator((3, 3), jnp.float32, lambda x: jnp.cumsum(x, 0))
    >>> print(jaxqlp.svd(jax.random.key(0), op, 1)[1])
    [2.25]
    """

    shape: tuple[int, int]
    dtype: Any
    matmat: Product
    rmatmat: Product | None = None
    __array_ufunc__ = None  # NumPy then leaves `x @ op` to us.

    def __post_init__(self) -> None:
        for name in ("matmat", "rmatmat"):
            # The new wrapper keeps a new operator from reusing the trace of a function whose
            # global variables have changed since.
            if callable(f := getattr(self, name)) and not isinstance(f, Partial):
                object.__setattr__(self, name, Partial(lambda x, f=f: f(x)))
        if given_adjoint(self) is None:
            derived = Partial(_DerivedAdjoint(self.shape, self.dtype), self.matmat)
            object.__setattr__(self, "rmatmat", derived)

    @property
    def mT(self) -> "LinearOperator":
        """The transpose, which is not conjugated."""
        return _methods().transposed(self)

    def __matmul__(self, x: ArrayLike) -> Array:
        """For ``x`` of shape ``(n,)`` or ``(..., n, p)``."""
        return _methods().times(self, x)

    def __rmatmul__(self, x: ArrayLike) -> Array:
        """For ``x`` of shape ``(m,)`` or ``(..., p, m)``."""
        return _methods().times_from_left(self, x)

    @classmethod
    def from_function(cls, f: Callable[[Any], Any], like: Any) -> "LinearOperator":
        """The matrix of a linear function of pytrees, such as a Hessian's product with a vector.

        Args:
            f: Maps a pytree like ``like`` to a pytree. The arrays that it closes over now are the
                operator's leaves, and can be differentiated. Its adjoint is derived.
            like: Gives the structure, shapes and dtypes; its values are not used.

        Vectors are in the order of ``jax.flatten_util.ravel_pytree``, and in the widest dtype of
        the leaves, float32 at least. Narrower floats inside ``f`` are widened to it too.

        Raises:
            ValueError: If ``f`` is found not to be linear. Where tracing hides that, all
                products are NaN.
        """
        if not callable(f):
            raise TypeError("from_function(f, like) takes the function first, then the pytree.")
        product = product_of(f, like)
        linear: Any = product.func
        return cls((linear.outputs.size, linear.inputs.size), linear.dtype, product)

    def unravel(self, x: Array) -> Any:
        """A vector ``(n,)`` as a pytree like ``like``. Columns ``(n, j)`` give a leading axis."""
        return layouts_of(self)[0].unravel(x)

    def unravel_output(self, y: Array) -> Any:
        """`unravel` for ``(m,)`` or ``(m, j)``, like the function's result."""
        return layouts_of(self)[1].unravel(y)

    def tree_flatten(self) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        return (self.matmat, given_adjoint(self)), (tuple(self.shape), self.dtype)

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, ...], leaves: tuple[Any, ...]) -> "LinearOperator":
        return cls(*static, *leaves)


@dataclasses.dataclass(frozen=True)
class _DerivedAdjoint:
    shape: tuple[int, int]
    dtype: Any

    def __call__(self, matmat: Product, y: Array) -> Array:
        return jnp.conj(LinearOperator(self.shape, self.dtype, matmat).mT @ jnp.conj(y))


def given_adjoint(a: LinearOperator) -> Any:
    """Its ``rmatmat``, or None if that is derived."""
    return None if isinstance(getattr(a.rmatmat, "func", None), _DerivedAdjoint) else a.rmatmat


def _methods() -> Any:
    """They check their arguments, and the checks import this module."""
    from ..._results import operators

    return operators


def layouts_of(a: LinearOperator) -> tuple[Layout, Layout]:
    """Of its argument and its result."""
    if isinstance(linear := getattr(a.matmat, "func", None), Linear):
        return linear.inputs, linear.outputs
    m, n = (Layout.of(jax.ShapeDtypeStruct((size,), a.dtype), "a") for size in a.shape)
    return n, m


def with_arrays_as_leaves(a: LinearOperator) -> LinearOperator:
    """The operator as it is now, in a form that ``jit`` compiles once for all its values."""

    def lift(f: Any, rows: int) -> Any:
        if f is None or isinstance(f.func, Linear | AnyWidth):
            return f
        # A function that fails may not be needed. If it is, it fails again, with an explanation.
        with contextlib.suppress(Exception), jax.default_matmul_precision("highest"):
            return lifted(f, rows, a.dtype)
        return f

    m, n = a.shape
    return dataclasses.replace(a, matmat=lift(a.matmat, n), rmatmat=lift(given_adjoint(a), m))


def with_shared_work_done(a: Any) -> Any:
    """A matrix whose products no longer repeat what does not depend on the vector."""

    def prepared(x: Any) -> Any:
        if not isinstance(x, LinearOperator):
            return x
        f, g = with_shared_work_done((x.matmat, given_adjoint(x)))
        if isinstance(f.func, Linear):
            f = Partial(f.func, *f.args[:2], f.func.ahead(f.args[0]))
        return dataclasses.replace(x, matmat=f, rmatmat=g)

    return jax.tree.map(prepared, a, is_leaf=lambda x: isinstance(x, LinearOperator))


Matrix = Array | Sparse | Compressed | Standardized | LinearOperator


def is_dense(a: Matrix) -> bool:
    return isinstance(a.a if isinstance(a, Standardized) else a, Array)


def is_matrix_free(a: Matrix) -> bool:
    return isinstance(a.a if isinstance(a, Standardized) else a, LinearOperator)


def rounding_of(a: Matrix, on_cpu: bool) -> float:
    """The relative error of an operator's products, where it is known to exceed the dtype's."""
    x = a.a if isinstance(a, Standardized) else a
    products = (x.matmat, given_adjoint(x)) if isinstance(x, LinearOperator) else (None,)
    return max(coarsest_rounding(f, a.dtype, on_cpu) for f in products)


def right_product(a: Matrix, x: Array, precision: lax.Precision) -> Array:
    """``a @ x``."""
    if isinstance(a, LinearOperator):
        return _call(a, "matmat", x, a.shape[0], precision)
    if isinstance(a, Sparse | Compressed):
        return a.times(x)
    if isinstance(a, Standardized):
        return a.product(functools.partial(right_product, precision=precision), x, axis=1)
    if len(x) < LONG_ROW or x.shape[1] <= NARROW:
        return dot(a, x, precision)
    return lax.optimization_barrier(dot(lax.optimization_barrier(x.T), a.T, precision)).T


def products(a: Matrix, precision: lax.Precision) -> tuple[Product, Product]:
    """``x ↦ a @ x`` and ``y ↦ y @ a``."""
    return lambda x: right_product(a, x, precision), lambda y: left_product(y, a, precision)


def product_at_scale(
    product: Product, thin: Array, scale: Array, known: Array | None = None
) -> Array:
    """``scale · product(thin)``, unless it is ``known``, at any magnitude of the matrix inside.

    The value needs the scale before the product, and reverse mode needs it after.
    """
    value = product(times_real(thin, scale)) if known is None else known
    return with_derivative_of(lambda: times_real(product(thin), scale), value)


def first_sketch(a: Matrix, x: Array, precision: lax.Precision) -> tuple[Array, Array]:
    """``scale · a @ x`` and the ``scale`` that keeps it clear of the ends of the dtype's range."""
    a0, x0 = lax.stop_gradient((a, x))
    scale = rescue_scale(y := lax.stop_gradient(right_product(a0, x0, precision)))
    y = updated_if(scale != 1, lambda _: right_product(a0, times_real(x0, scale), precision), y)
    return product_at_scale(products(a, precision)[0], x, scale, y), scale


def left_product(y: Array, a: Matrix, precision: lax.Precision) -> Array:
    """``y @ a``."""
    if isinstance(a, Sparse | Compressed):
        return a.transpose_times(y.T).T
    if isinstance(a, Standardized):
        return a.product(lambda a, x: left_product(x.T, a, precision).T, y.T, axis=0).T
    if not isinstance(a, LinearOperator):
        if a.shape[-1] < LONG_ROW:
            return dot(y, a, precision)
        return lax.optimization_barrier(dot(lax.optimization_barrier(y), a, precision))
    if given_adjoint(a) is not None:
        return adjoint(_call(a, "rmatmat", adjoint(y), a.shape[1], precision))
    # The pullback at zero, since `linear_transpose` refuses loops and custom derivatives.
    product = functools.partial(right_product, a, precision=precision)
    zero = jnp.zeros((a.shape[1], len(y)), y.dtype)
    # Under `shard_map`, the pullback to a zero that all devices share would sum over them.
    if jax.sharding.get_abstract_mesh().manual_axes:
        zero, y = varying((zero, y), axes_of(y, jax.make_jaxpr(product)(zero).out_avals))
    with jax.default_matmul_precision(precision.name.lower()):  # for custom rules
        return jax.vjp(product, zero)[1](y.T)[0].T


def _call(a: LinearOperator, name: str, x: Array, rows: int, precision: lax.Precision) -> Array:
    with jax.default_matmul_precision(precision.name.lower()):
        try:
            y = jnp.asarray(getattr(a, name)(x))
        except jax.errors.TracerArrayConversionError as error:
            raise TypeError(
                f"the operator's {name} passed its argument to NumPy or SciPy. Write it in JAX "
                "operations, or wrap it in jax.pure_callback and give rmatmat too."
            ) from error
    if y.shape != (rows, x.shape[1]):
        raise ValueError(
            f"the operator's {name} turned shape {x.shape} into {y.shape}, but an operator of "
            f"shape {a.shape} must give {(rows, x.shape[1])}. Correct its shape or its {name}."
        )
    if jnp.iscomplexobj(y) and not jnp.iscomplexobj(x):
        raise TypeError(f"the operator's {name} returned {y.dtype}: give it a complex dtype.")
    return y.astype(x.dtype)


def adjoint_product(a: Matrix, y: Array) -> Array:
    """``aᴴ @ y``."""
    return adjoint(left_product(adjoint(y), a, HIGHEST))


def to_array(a: Matrix) -> Array:
    """The dense matrix, from products on its shorter side."""
    if isinstance(a, Array):
        return a
    if isinstance(a, Standardized) and is_dense(a):
        return a.entries()
    m, n = a.shape
    identity = jnp.eye(min(m, n), dtype=a.dtype)
    return right_product(a, identity, HIGHEST) if n <= m else left_product(identity, a, HIGHEST)


def product_of_factors(q: Array, l: Array, p: Array) -> LinearOperator:
    """``q l pᴴ``, without forming it."""
    products = Partial(_factors_times, q, l, p), Partial(_factors_times, p, adjoint(l), q)
    return LinearOperator((len(q), len(p)), q.dtype, *products)


def _factors_times(q: Array, l: Array, p: Array, x: Array) -> Array:
    q, l, p = (factor.astype(x.dtype) for factor in (q, l, p))
    return dot(q, dot(l, inner(p, x)))


def less_outer(a: Matrix, column: Array, row: Array) -> LinearOperator:
    """``a − outer(column, row)``, without forming it."""
    products = (Partial(f, a, column, row) for f in (_less_outer_times, _less_outer_adjoint_times))
    return LinearOperator((a.shape[0], a.shape[1]), a.dtype, *products)


def _less_outer_times(a: Matrix, column: Array, row: Array, x: Array) -> Array:
    return right_product(a, x, HIGHEST) - column[:, None] * dot(row[None, :], x)


def _less_outer_adjoint_times(a: Matrix, column: Array, row: Array, y: Array) -> Array:
    yh = adjoint(y)
    return adjoint(left_product(yh, a, HIGHEST) - dot(yh, column[:, None]) * row[None, :])
