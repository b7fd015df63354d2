"""One property for every public function, at tied values, zeros and low rank.

Being differentiated moves no value by more than the docstrings say, and two derivatives match
finite differences. The path keeps the rank, and the results do not depend on a choice of basis.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import eps, normal, x64_mode
from hypothesis import example, given
from hypothesis import strategies as st

import jaxqlp
from jaxqlp import QLP

M, N, K = 12, 9, 4
KEY, B = jax.random.key(0), np.linspace(-1, 2, M)
SKETCHED = {"rank": K, "oversample": 2}


def cubed(u, s, vh):
    return u * s[None, :] ** 3 @ vh


def of_qrcp(a):
    q, r, perm = jaxqlp.qrcp(a, K)
    return (q @ r)[:, jnp.argsort(perm)]


def of_svd(a):
    return cubed(*jaxqlp.svd(KEY, a, K)), jnp.sum(jaxqlp.svd(KEY, a, compute_uv=False) ** 4)


def of_eigh(a):
    w, v = jaxqlp.eigh(KEY, a.T @ a)
    return cubed(v, w, v.T), jnp.sum(jaxqlp.eigh(KEY, a.T @ a, K, eigvals_only=True) ** 2)


def of_pca(a):
    p = jaxqlp.pca(KEY, jnp.vstack([a, -a]), K)
    return p.scores @ p.components, p.explained_variance.sum()


def of_sums(a):
    f = QLP.from_factors(a[:, :2], a[:2]) + 0.5 * QLP.from_factors(a[:, 2:K], a[2:K])
    return f.to_dense(), jaxqlp.qlp(a, K).compress().to_dense()


def of_tracker(a):
    s, vh = jaxqlp.Tracker.empty(KEY, N, K, oversample=2, dtype=a.dtype).add_rows(a).svd()
    return vh.T * s[None, :] ** 2 @ vh


def of_sketch(a):
    return jaxqlp.Sketch.empty(KEY, (M, N), dtype=a.dtype, **SKETCHED).add(a).qlp().to_dense()


def gram(x):
    return x @ x.T


FUNCTIONS = {
    "qrcp": of_qrcp,
    "qlp": lambda a: ((f := jaxqlp.qlp(a, K)).to_dense(), cubed(*f.svd()), f.solve(B, 1e-8)),
    "rqlp": lambda a: jaxqlp.rqlp(KEY, a, power_iters=1, **SKETCHED).to_dense(),
    "sprqlp": lambda a: jaxqlp.sprqlp(KEY, a, **SKETCHED).to_dense(),
    "sorqlp": lambda a: jaxqlp.sorqlp(KEY, a, **SKETCHED).to_dense(),
    "adaptive_qlp": lambda a: jaxqlp.adaptive_qlp(KEY, a, 1e-8, max_rank=K).to_dense(),
    "svd": of_svd,
    "eigh": of_eigh,
    "pca": of_pca,
    "polar": lambda a: jaxqlp.polar(a)[1],
    "matrix_function": lambda a: jaxqlp.matrix_function(jnp.tanh, a),
    "lstsq": lambda a: (jaxqlp.lstsq(a, B).x, jaxqlp.lstsq(a, B, weights=B**2, damp=0.3).x),
    "pinv": jaxqlp.pinv,
    "null_space": lambda a: gram(jaxqlp.null_space(a, N)),
    "pivoted_cholesky": lambda a: gram(jaxqlp.pivoted_cholesky(KEY, gram(a), K).F),
    "map_by_shape": lambda a: jaxqlp.map_by_shape(
        lambda key, x: jaxqlp.qlp(x, K, key=key).to_dense(), [a, a[::-1]], key=KEY
    ),
    "QLP": of_sums,
    "Sketch": of_sketch,
    "Tracker": of_tracker,
}
NAN_BELOW_FULL_RANK = {"QLP"}  # in the second derivative


def test_no_function_is_left_out():
    results = {"PCA", "QRCP", "AdaptiveInfo", "Cholesky", "ConvergenceInfo", "LeastSquares"}
    on_the_host = {"StreamResult", "stream_pca", "stream_qlp", "load", "save", "plot"}
    others = {"LinearOperator", "matrix_rank", "bounds", "gallery"}
    assert set(jaxqlp.__all__) - results - on_the_host - others == set(FUNCTIONS)


@functools.cache
def programs(name):
    def path(t, a, left, right):
        found = FUNCTIONS[name]((jnp.eye(M) + t * left) @ a @ (jnp.eye(N) + t * right))
        return jnp.concatenate([x.ravel() for x in jax.tree.leaves(found)])

    def orders(t, weights, *given):
        at = functools.partial(jax.jvp, primals=(t,), tangents=(t + 1,))
        gradient = jax.grad(lambda t: path(t, *given) @ weights)
        return *at(lambda t: path(t, *given)), gradient(t), at(gradient)[1]

    return jax.jit(path), jax.jit(orders)


@pytest.mark.slow
@pytest.mark.parametrize("name", FUNCTIONS)
@given(
    spectrum=st.lists(st.sampled_from([0, 0.5, 1, 1, 1 + 1e-9, 1 + 1e-6]), min_size=K, max_size=K),
    diagonal=st.booleans(),
    seed=st.integers(0, 1000),
)
@example(spectrum=[0] * K, diagonal=True, seed=0)
@example(spectrum=[1] * K, diagonal=True, seed=0)
@example(spectrum=[1, 0, 0, 0], diagonal=True, seed=0)
def test_value_and_two_derivatives(name, spectrum, diagonal, seed):
    rng, h = np.random.default_rng(seed), 1e-3
    u, v = (np.eye(n, K) if diagonal else np.linalg.qr(normal(rng, (n, K)))[0] for n in (M, N))
    given = u * spectrum @ v.T, normal(rng, (M, M)) / M, normal(rng, (N, N)) / N
    with x64_mode(True):
        path, orders = programs(name)
        f = {i: np.asarray(path(np.float64(i * h), *given)) for i in range(-2, 3)}
        weights = normal(rng, len(f[0])) / len(f[0]) ** 0.5
        value, forward, reverse, second = jax.device_get(orders(np.float64(0), weights, *given))
    # Differences of fourth order are off by h⁴ times a high derivative, and by eps/h².
    slope = (8 * (f[1] - f[-1]) - f[2] + f[-2]) / (12 * h)
    curvature = (16 * (f[1] + f[-1]) - f[2] - f[-2] - 30 * f[0]) / (12 * h * h)
    size, root = max(abs(f[0]).max(), 1), eps("f8") ** 0.5
    assert abs(value - f[0]).max() <= root * size  # A parting of √eps/4, in a fourth power
    assert max(abs(forward - slope).max(), abs(reverse - slope @ weights)) <= 4 * K * root * size
    # A tracker holds its basis fixed, and its docstring says so.
    if name != "Tracker" and not (
        name in NAN_BELOW_FULL_RANK and 0 in spectrum and np.isnan(second)
    ):
        assert abs(second - curvature @ weights) <= 1e-3 * size
