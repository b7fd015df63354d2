"""Losses through each kind of derivative rule, and their gradients in closed form."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxqlp

from .measures import Matrix, right_side, with_values_changed


class Gradient(NamedTuple):
    matrix: str
    loss: Callable[[Array, Array, int], Array]  # of a key, the matrix and a rank
    truth: Callable[[Matrix, int], Matrix]


def _weights(a: Any) -> Matrix:
    rows, columns = np.indices(a.shape, sparse=True)
    return np.cos(rows * columns).astype(a.dtype)


def _on_the_tangent_space(a: Matrix, k: int) -> Matrix:
    u, _, vh = np.linalg.svd(a, full_matrices=False)
    u, vh, w = u[:, :k], vh[:k], _weights(a)
    left = u @ (u.T @ w)
    return left + (w - left) @ vh.T @ vh


def _of_half_the_square(a: Matrix, _: int) -> Matrix:
    x = (inverse := np.linalg.pinv(a)) @ (b := right_side(a))
    z = inverse @ (inverse.mT @ x)
    return (b - a @ x) @ z.mT - a @ z @ x.mT


def _leading(k: int, change: Any) -> Callable[[Matrix], Matrix]:
    return lambda s: change(s) * (np.arange(s.shape[-1]) < k)


def _log_volume(a: Array) -> Array:
    return jnp.log(jnp.diagonal(jaxqlp.qrcp(a).R, axis1=-2, axis2=-1)).sum()


GRADIENTS = {
    "rqlp": Gradient(
        "low rank",
        lambda key, a, k: jnp.sum(jaxqlp.rqlp(key, a, k, power_iters=1).to_dense() * _weights(a)),
        _on_the_tangent_space,
    ),
    "svd": Gradient(
        "low rank",
        lambda key, a, k: jnp.sum(jaxqlp.svd(key, a, k)[1]),
        lambda a, k: with_values_changed(_leading(k, np.ones_like), a),
    ),
    "eigh": Gradient(
        "symmetric stack",
        lambda key, a, _: jnp.sum(jaxqlp.eigh(key, a)[0] ** 2),
        lambda a, _: 2 * a,
    ),
    "qrcp": Gradient("stack", lambda _, a, __: _log_volume(a), lambda a, _: np.linalg.pinv(a).mT),
    "lstsq": Gradient(
        "stack",
        lambda _, a, __: jnp.sum(jaxqlp.lstsq(a, right_side(a)).x ** 2) / 2,
        _of_half_the_square,
    ),
    "matrix_function": Gradient(
        "stack",
        lambda _, a, __: jnp.sum(jaxqlp.matrix_function(jnp.tanh, a) * a),
        lambda a, _: with_values_changed(lambda s: np.tanh(s) + s / np.cosh(s) ** 2, a),
    ),
}
