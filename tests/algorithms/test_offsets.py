"""Data that lie far from zero, or have more digits than the working dtype."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from helpers import (
    B,
    Counting,
    K,
    M,
    N,
    assert_values,
    decaying,
    distance,
    eps,
    singular_values,
    wide,
    x64_mode,
)
from jax.experimental.sparse import BCOO

import jaxqlp

slow = pytest.mark.slow
pytestmark = [
    pytest.mark.filterwarnings("ignore:float64 data is computed", "error::RuntimeWarning"),
    pytest.mark.optimized,
]


def streamed(form, **options):
    return lambda key, a, k, **more: jaxqlp.stream_pca(key, form(a), k, **options, **more)


WAYS = {
    "dense": jaxqlp.pca,
    "sparse": lambda key, a, k, **more: jaxqlp.pca(key, scipy.sparse.csr_array(a), k, **more),
    "one block": streamed(np.asarray),
    "rows": streamed(list, block_rows=B, passes=4),
    "columns": streamed(lambda a: Counting(a, (M, 1)), block_rows=32, passes=4),
}
ways = pytest.mark.parametrize(
    "way",
    [pytest.param(x, id=n, marks=[slow] * (n in ("sparse", "columns"))) for n, x in WAYS.items()],
)


@pytest.fixture
def z(rng):
    return 100 * decaying(rng, M, N)


@ways
def test_outlier_in_the_first_row(z, key, way):
    z[0, 0] = 1e8
    p = way(key, z, K)
    assert_values(p.singular_values, singular_values(z - z.mean(axis=0)), 1e-5)
    # Taken from the outlier, the other rows would be rounded to eps·1e8, or M times eps·mean.
    apart = np.diff(wide(p.transform(z[1:])), axis=0)
    truth = np.diff(z[1:], axis=0) @ wide(p.components).T
    assert abs(apart - truth).max() < 16 * eps("f4") * z[:, 0].mean()


@ways
@pytest.mark.filterwarnings("error:the mean is so large")
@pytest.mark.parametrize("scale", [False, pytest.param(True, marks=slow)])
def test_transform_keeps_the_digits_of_a_large_mean(z, key, way, scale, tmp_path):
    times = z.copy()
    times[:, 3] += 1.7e9
    for a in z + 1e9, times, np.round(1e3 * z).astype(int) + 10**15:
        p = way(key, a, K, scale=scale)
        truth = (a - a[0] - (a - a[0]).mean(axis=0)) / wide(p.scale) @ wide(p.components).T
        jaxqlp.save(tmp_path / "p", p)
        for q in p, jaxqlp.load(tmp_path / "p"), p._replace(error=p.error):
            assert distance(truth, q.transform(a)) < 1e-4 and distance(truth, q.scores) < 1e-2
            assert distance(truth[0], q.transform(a[0])) < 1e-4
            assert distance(truth, q.transform(scipy.sparse.csr_array(a))) < 1e-4


def test_transform_warns_where_those_digits_are_lost(z, key, tmp_path):
    p = jaxqlp.pca(key, a := z + 1e9, K)
    for call in lambda: jax.jit(p.transform)(a), lambda: jax.tree.map(jnp.copy, p).transform(a):
        with pytest.warns(UserWarning, match="mean is so large"):
            call()
    whole = jnp.asarray(np.round(1e3 * z).astype("i4") + 10**9)
    p = jaxqlp.pca(key, whole, K)
    assert distance(p.scores, p.transform(whole)) < 1e-4
    with x64_mode(True):
        jaxqlp.save(tmp_path / "p", p := jaxqlp.pca(key, a, K))
    assert distance(p.scores, jaxqlp.load(tmp_path / "p").transform(a)) < 1e-4


@pytest.mark.parametrize(
    "way",
    [
        *ways.args[1],
        pytest.param(
            lambda key, a, k, scale: jax.jit(lambda a: jaxqlp.pca(key, a, k, scale=scale))(
                BCOO.fromdense(a.astype("f4"))
            ),
            marks=slow,
        ),
    ],
)
def test_column_that_is_constant_up_to_rounding(z, rng, key, way):
    shares, others = rng.dirichlet(np.ones(9), M), z[:, 2:]
    truth = singular_values((others - others.mean(axis=0)) / others.std(axis=0, ddof=1))[:K]
    for dtype in "f8", "f4":
        sums = (x.astype(dtype).sum(axis=1) for x in (shares, 1e12 * shares))
        assert np.ptp(a := np.column_stack([*sums, others.astype(dtype)]), axis=0).all()
        p = way(key, a, K, scale=True)
        assert (p.scale[:2] == 1).all() and abs(p.components[:, :2]).max() < 1e-5
        np.testing.assert_allclose(p.singular_values, truth, 1e-3)
        np.testing.assert_allclose(p.explained_variance_ratio, truth**2 / (M - 1) / (N - 2), 2e-3)
