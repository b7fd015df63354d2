"""`pca` against scikit-learn's full solver."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import sklearn.decomposition
from helpers import assert_values, distance, normal, singular_values, wide

import jaxqlp

slow = pytest.mark.slow
K = 4


@pytest.fixture
def a(rng):
    a = normal(rng, (300, 6)) * [9, 7, 5, 4, 1, 1] @ normal(rng, (6, 130)) + normal(rng, (300, 130))
    a[:, 2:] *= rng.random((300, 128)) < 0.5
    a[:, 0], a[:, 1] = 0.1, a[:, 1] + 1e5  # constant, and 10⁴ spreads from the origin
    return a.astype("f4")


def check(p, a, scale):
    spread = np.where(np.ptp(a, axis=0) * scale > 0, wide(a).std(axis=0, ddof=1), 1)
    truth = sklearn.decomposition.PCA(K, svd_solver="full")
    assert p.converged and distance(truth.fit_transform(wide(a) / spread), p.scores) < 2e-3
    assert distance(truth.components_, p.components) < 2e-3
    for name in ("singular_values", "explained_variance", "explained_variance_ratio"):
        np.testing.assert_allclose(getattr(p, name), getattr(truth, f"{name}_"), 2e-5)
    np.testing.assert_allclose(p.scale, spread, 1e-5)
    np.testing.assert_allclose(p.mean, wide(a).mean(axis=0), 1e-6, 1e-5)
    return truth, spread


@pytest.mark.every_jax(only=["csr_array-True"])
@pytest.mark.parametrize("scale", [pytest.param(False, marks=slow), True])
@pytest.mark.parametrize("form", [np.asarray, pytest.param(scipy.sparse.csr_array, marks=slow)])
def test_agrees_with_scikit_learn(a, key, form, scale):
    p = jaxqlp.pca(key, form(a), K, scale=scale)
    truth, spread = check(p, a, scale)
    scores = truth.transform(wide(a[:5]) / spread)
    assert distance(scores, p.transform(form(a[:5]))) < 3e-3
    assert distance(truth.inverse_transform(scores) * spread, p.inverse_transform(scores)) < 1e-6
    white = truth.set_params(whiten=True).transform(wide(a[:5]) / spread)
    assert distance(white, p.transform(form(a[:5]), whiten=True)) < 3e-3
    assert distance(p.inverse_transform(scores), p.inverse_transform(white, whiten=True)) < 1e-6


@slow
def test_operator(a, key, x64):
    dense = jnp.asarray(wide(a))
    p = jaxqlp.pca(key, jaxqlp.LinearOperator(a.shape, float, dense.__matmul__), K, scale=True)
    assert np.isnan(p.explained_variance_ratio).all()
    check(p._replace(explained_variance_ratio=p.explained_variance / 129), a, True)


@slow
def test_without_centering(a, key):
    p = jaxqlp.pca(key, a[:, 2:], K, center=False)
    np.testing.assert_allclose(p.singular_values, singular_values(a[:, 2:])[:K], 1e-5)
    assert not p.mean.any() and (p.scale == 1).all()


@pytest.mark.filterwarnings("error")
def test_integers_are_centered_before_they_are_rounded(rng, key):
    a = 1_700_000_000 + rng.integers(0, 300, (300, 130))
    truth = singular_values((a - a.mean(axis=0)) / a.std(axis=0, ddof=1))[:K]
    np.testing.assert_allclose(jaxqlp.pca(key, a, K, scale=True).singular_values, truth, 1e-5)
    with pytest.raises(UserWarning, match="lose their last digits"):
        jaxqlp.svd(key, a, K)


@pytest.mark.slow
def test_long_narrow_sparse_matrix_is_not_made_dense(rng, key, monkeypatch):
    monkeypatch.setattr("jaxqlp._kernels.solvers.plans.HUGE", 10**5)
    monkeypatch.delattr("jaxqlp._kernels.solvers.tall.Tall.dense")
    for scales in np.arange(1.0, 40), np.r_[1e4, np.arange(1.0, 39)]:  # The second is refined.
        a = (rng.standard_normal((20_000, 39)) * (rng.random((20_000, 39)) < 0.05) * scales).astype(
            "f4"
        )
        p = jaxqlp.pca(key, scipy.sparse.csr_array(a), 3)
        assert p.converged
        assert_values(p.singular_values, singular_values(a - a.mean(0, dtype=float)), 1e-5)
