"""Derivatives of `svd`, `eigh` and `pca` against differences of LAPACK's decompositions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import distance, normal, with_spectrum

import jaxqlp

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("x64")]
N, K = 120, 4
TAIL = 0.5 / np.arange(1, N - K + 1)


def invariants(u, s, vh):
    """What does not depend on the choice of vectors at a tie."""
    return (u * s[None, :].astype(u.dtype)) @ vh, u @ u.conj().T, s.sum()


def by_lapack(a):
    u, s, vh = np.linalg.svd(a)
    return invariants(u[:, :K], s[:K], vh[:K])


def linearized(function):
    @jax.jit
    def run(a, da):
        y, push = jax.linearize(function, a)
        return push(da), jax.linear_transpose(push, a)(y)[0], y

    return run


def check(run, truth, a, da, parts=slice(None)):
    forward, reverse, y = run(a, da)
    up, down = truth(a + 1e-6 * da), truth(a - 1e-6 * da)
    for got, x1, x0 in list(zip(forward, up, down, strict=True))[parts]:
        assert distance((x1 - x0) / 2e-6, got) < 1e-5
    paired = sum(
        np.sum(np.asarray(w) * np.asarray(t)).real for w, t in zip(y, forward, strict=True)
    )
    assert np.sum(np.asarray(reverse) * da).real == pytest.approx(paired, rel=1e-6)


@pytest.mark.every_jax(only=["float-True"])
@pytest.mark.parametrize(("dtype", "matrix_free"), [(complex, False), (float, True)])
def test_svd(rng, key, dtype, matrix_free):
    def function(a):
        a = jaxqlp.LinearOperator(a.shape, a.dtype, lambda x, a=a: a @ x) if matrix_free else a
        return invariants(*jaxqlp.svd(key, a, K, rtol=1e-14))

    run, da = linearized(function), normal(rng, (N + 9, N), dtype) / N
    for sigma in np.r_[4, 3, 2, 1, TAIL], np.r_[2, 2, 2, 1, TAIL], [4, 3, 2, 1]:
        check(run, by_lapack, with_spectrum(rng, N + 9, N, sigma, dtype), da)
    for sigma in [0], [2, 1], np.ones(N):
        results = run(with_spectrum(rng, N + 9, N, sigma, dtype), da)
        assert all(np.isfinite(x).all() for x in jax.tree.leaves(results))


def test_eigh(rng, key):
    def function(a):
        w, v = jaxqlp.eigh(key, a, K, rtol=1e-14)
        return invariants(v, w, v.conj().T)

    def truth(a):
        w, v = np.linalg.eigh((a + a.conj().T) / 2)
        top = np.argsort(-abs(w))[:K]
        return invariants(v[:, top], w[top], v[:, top].conj().T)

    run, q = linearized(function), np.linalg.qr(normal(rng, (N, N), complex))[0]
    for w in np.r_[4, -3, 2, -1, TAIL], np.r_[2, 2, -2, 1, -TAIL]:
        check(run, truth, (q * w) @ q.conj().T, normal(rng, (N, N), complex) / N)


def test_pca_and_its_second_derivative(rng, key):
    def function(a):
        p = jaxqlp.pca(key, a, K, scale=True)
        return p.scores @ p.components, p.explained_variance_ratio

    def truth(a):
        x = (a - a.mean(axis=0)) / a.std(axis=0, ddof=1)
        return by_lapack(x)[0], np.linalg.svd(x)[1][:K] ** 2 / np.sum(x**2)

    a, da = normal(rng, (2, 30, 9))
    check(linearized(function), truth, a, da)
    gradient = jax.grad(lambda a: jnp.sum(function(a)[0] ** 3))
    both = jax.jit(lambda a: jax.jvp(gradient, (a,), (da,)))
    assert distance((both(a + 1e-6 * da)[0] - both(a - 1e-6 * da)[0]) / 2e-6, both(a)[1]) < 1e-6
