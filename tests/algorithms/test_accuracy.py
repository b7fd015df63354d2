"""Errors beside the paper's algorithms in NumPy, scikit-learn and the SVD."""

import jax
import numpy as np
import paper
import pytest
from helpers import RANDOMIZED, decaying, distance, error, product
from sklearn.utils.extmath import randomized_svd

import jaxqlp
from jaxqlp import gallery
from jaxqlp._kernels.arithmetic.random import seed_of
from jaxqlp._kernels.sketches.sketching import column_test, row_test

N, K = 300, 40


@pytest.fixture(params=["pds", "eds", "heat", "deriv2"])
def a(request, x64):
    random = (jax.random.key(1),) if request.param.endswith("ds") else ()
    return np.asarray(getattr(gallery, request.param)(*random, N))


def draws(key, a, l1, l2):
    seed, (m, n) = seed_of(key), a.shape
    omega2 = row_test(seed, "gaussian", l2, m, a.dtype).first(m)
    return np.asarray(column_test(seed, l1, n, a.dtype).first(n).T), np.asarray(omega2)


def test_refine_0_is_the_paper_step_for_step(a, key):
    omega1, omega2 = draws(key, a, K + 5, 2 * K)
    options = {"oversample": 5, "refine": 0}
    for f, truth in [
        (jaxqlp.rqlp(key, a, K, **options), paper.algorithm_2(a, omega1)),
        (
            jaxqlp.sprqlp(key, a, K, row_samples=2 * K, **options),
            paper.algorithm_3(a, omega1, omega2),
        ),
        (jaxqlp.sorqlp(key, a, K, **options), paper.algorithm_4(a, omega1)),
    ]:
        assert distance(paper.cut(truth, K), product(f)) < 1e-8
        np.testing.assert_allclose(f.values, abs(np.diagonal(truth[1]))[:K], rtol=1e-6)


def test_qlp_is_algorithm_1(a):
    expected = distance(a, paper.cut(paper.algorithm_1(a), K))
    # deriv2 has tied pivots, whose order LAPACK and we may settle differently.
    assert error(a, jaxqlp.qlp(a, K)) == pytest.approx(expected, rel=0.01)


@pytest.mark.slow
def test_complex_input_follows_the_paper(rng, key, x64):
    a = decaying(rng, 50, 40, complex)
    omega1, omega2 = draws(key, a, 16, 33)
    truth = paper.algorithm_3(a, omega1, omega2)
    assert distance(paper.cut(truth, 6), product(jaxqlp.sprqlp(key, a, 6, refine=0))) < 1e-12


@pytest.mark.parametrize("name", ["rqlp", "sorqlp"])
def test_defaults_are_within_a_tenth_of_scikit_learn(a, name):
    ours = [error(a, RANDOMIZED[name](jax.random.key(i), a, K)) for i in range(15)]
    svds = (randomized_svd(a, K, n_oversamples=10, n_iter=0, random_state=i) for i in range(15))
    assert np.median(ours) <= 1.1 * np.median([distance(a, u * s @ vh) for u, s, vh in svds])


def test_sorqlp_is_stable_where_the_printed_form_is_not(key, x64, monkeypatch):
    monkeypatch.setattr("jaxqlp._kernels.sketches.row_blocks.ROWS_PER_COLUMN", 0)
    monkeypatch.setattr("jaxqlp._kernels.sketches.row_blocks.BLOCK_BYTES", 8 * 640 * 210)
    a = np.asarray(gallery.eds(key, 640))
    assert error(a, jaxqlp.sorqlp(key, a, 200)) < 5e-13
    assert distance(a, paper.cut(paper.algorithm_4(a, draws(key, a, 210, 211)[0]), 200)) > 1e-9


@pytest.mark.slow
def test_sparse_sketch_is_as_good_on_coherent_input(rng, x64):
    decay = np.arange(1.0, 1201) ** -1.5
    rows = np.zeros((1200, N))
    rows[rng.choice(1200, 40, replace=False)] = decaying(rng, 40, N)
    heat = np.asarray(gallery.heat(1200))[:, :N]
    keys = jax.random.split(jax.random.key(0), 24)
    for a in (np.eye(1200, N) * decay[:N], rows, heat):
        errors = {
            kind: [error(a, jaxqlp.sprqlp(k, a, 10, test_matrix=kind)) for k in keys]
            for kind in ("gaussian", "sparse")
        }
        assert np.median(errors["sparse"]) <= np.median(errors["gaussian"])
        assert max(errors["sparse"]) <= 1.1 * max(errors["gaussian"])
