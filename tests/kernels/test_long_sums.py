"""Float32 sums of millions of terms do not drift. Equal terms are the worst case."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import distance, eps, error, singular_values, tables, wide

import jaxqlp
from jaxqlp._kernels.basic.products import dot, inner

slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("m", "n"),
    [(4096, 1), (10**6, 3), *(pytest.param(10**7 // n, n, marks=slow) for n in range(1, 17))],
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
