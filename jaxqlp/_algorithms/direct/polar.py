"""The polar decomposition, and the nearest rotation."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ... import _checks as check
from ..._kernels.solvers.polar import polar_factors
from ..stacks import for_each_matrix


def polar(a: ArrayLike, *, proper: bool = False) -> tuple[Array, Array]:
    """The polar decomposition ``a = u @ h``, as ``scipy.linalg.polar`` gives it.

    ``u`` is the nearest matrix to ``a`` with orthonormal columns, or rows if it is wide. It has
    them at any rank. The derivatives are exact at tied singular values, and so at any rotation.

    Args:
        a: ``(..., m, n)``, dense, real or complex.
        proper: For a real square matrix, make ``u`` the nearest rotation. Its determinant is then
            +1, and ``h`` may have one negative eigenvalue. Static.

    Returns:
        ``u`` ``(..., m, n)``, and the Hermitian ``h`` ``(..., n, n)``, which is otherwise positive
        semidefinite.

    >>> u, h = jaxqlp.polar(jnp.array([[3.0, -4.0], [4.0, 3.0]]))
    >>> print(u[0], h.diagonal())
    [ 0.6 -0.8] [5. 5.]
    """
    a, proper = check.dense(a, "polar", may_be_empty=True), check.flag("proper", proper)
    if proper and (jnp.iscomplexobj(a) or a.shape[-2] != a.shape[-1]):
        raise ValueError(
            f"proper=True needs real square matrices, since only those have a nearest rotation, "
            f"got shape {a.shape} and dtype {a.dtype}. Leave proper out."
        )
    if 0 in a.shape[-2:]:
        return a, jnp.zeros((*a.shape[:-2], a.shape[-1], a.shape[-1]), a.dtype)
    return _polar(a, {}, proper=proper)


@for_each_matrix("(m,k),(k,k)")
def _polar(a: Array, proper: bool) -> tuple[Array, Array]:
    u, h = polar_factors(a, proper)
    return u, h
