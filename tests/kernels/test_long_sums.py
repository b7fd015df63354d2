"""Float32 sums of millions of terms do not drift. Equal terms are the worst case."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import distance, eps, error, singular_values, tables, wide

import jaxqlp
from jaxqlp._kernels.arithmetic.products import dot, inner

pytestmark = pytest.mark.optimized

slow = pytest.mark.slow


@pytest.mark.every_jax(only=["4096-1", "200001-4", "1000000-3"])
@pytest.mark.parametrize(
    ("m", "n"),
    [
        (4096, 1),
        (4096, 5),
        (200_001, 4),
        (10**6, 3),
        *(pytest.param(10**7 // n, n, marks=slow) for n in range(1, 17)),
    ],
)
def test_products_and_their_transposes(rng, m, n):
    @jax.jit
    def four_ways(a):
        pull = jax.vjp(lambda x: dot(a, x), jnp.eye(n))[1]
        return inner(a, a), dot(a.T, a), pull(a)[0], dot(a.T, a[:, 0])[:, None]

    for a in tables(rng, m, n):
        truth = wide(a).T @ wide(a)
        for found in four_ways(a):
            assert distance(truth[:, : found.shape[1]], found) < 100 * eps("f4")


@pytest.mark.every_jax
def test_rqlp_of_a_design_matrix(key):
    a = np.c_[np.ones(500_000), np.arange(500_000) % 2].astype("f4")
    f = jaxqlp.rqlp(key, a, 2)
    np.testing.assert_allclose(f.svd()[1], singular_values(a), 1e-5)
    assert error(a, f) < 1e-5


@slow
def test_qrcp_and_tracker_of_three_columns(rng, key):
    for a in tables(rng, 3_000_000, 3):
        truth, f = singular_values(a), jaxqlp.qrcp(a)
        tracked = jaxqlp.Tracker.empty(key, 3, 3).add_rows(a).svd()[0]
        assert error(a, f) < 1e-5
        assert distance(truth, singular_values(f.R)) < 1e-5 and distance(truth, tracked) < 1e-5


@pytest.mark.every_jax
def test_long_products_are_linear_to_jax(rng, key):
    """They stand on tangents in every derivative rule, and in a user's `linear_transpose`."""
    a, y = rng.standard_normal((5000, 3), "f4"), rng.standard_normal(5000, "f4")
    f = jaxqlp.rqlp(key, a, 3)
    (found,) = jax.linear_transpose(lambda x: f @ x, y[:3])(y)
    assert distance(wide(a).T @ y, found) < 1e-5


@pytest.mark.every_jax(only=["1"])
@pytest.mark.parametrize("rank", [1, pytest.param(3, marks=slow)])
def test_gradients_of_a_few_long_vectors(rng, key, rank):
    n = 1100
    d = np.r_[9, 7, 5, np.linspace(1, 0, n - 3)].astype("f4")
    u = rng.standard_normal(n, "f4") / n**0.5

    def ours(t):
        op = jaxqlp.LinearOperator.from_function(lambda x: d * x + t * u * (u @ x), d)
        w, v = jaxqlp.eigh(key, op, rank, which="largest")
        return w.sum() + jnp.sum((u @ v) ** 2)

    def truth(t):
        w, v = np.linalg.eigh(np.diag(wide(d)) + t * np.outer(wide(u), u))
        return w[-rank:].sum() + np.sum((u @ v[:, -rank:]) ** 2)

    ts = np.float32([1, 3])
    slopes = [(truth(t + 1e-4) - truth(t - 1e-4)) / 2e-4 for t in wide(ts)]
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(ours)))(ts), slopes, 2e-3)


def test_chunks_with_x64_on(x64):
    a = jnp.ones((2**18 + 7, 2), "f4")
    np.testing.assert_array_equal(jax.jit(inner)(a, a), len(a))
