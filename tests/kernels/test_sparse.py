"""Long sums of sparse entries."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from helpers import assert_values, distance, error, singular_values
from jax.experimental.sparse import BCOO

import jaxqlp
from jaxqlp import _checks as check


@pytest.fixture(scope="module")
def design():
    """A column of ones, and a factor of three levels."""
    return np.c_[np.ones(10**6), np.eye(3)[np.arange(10**6) % 3]].astype("f4")


def test_products_do_not_drift_by_rows_or_columns(design):
    stored, y = scipy.sparse.coo_array(design), jax.numpy.full((10**6, 1), 0.1, "f4")
    traced = BCOO((stored.data, np.c_[stored.row, stored.col]), shape=stored.shape)
    for product in (
        check.matrix(stored, "").transpose_times(y),
        check.matrix(stored.T, "").times(y),
        jax.jit(lambda a: check.matrix(a, "").transpose_times(y))(traced),
    ):
        assert distance(design.T.astype(float) @ np.asarray(y), product) < 2e-6


@pytest.mark.slow
def test_values_and_reported_error_are_those_of_dense_input(design, key):
    f, info = jaxqlp.adaptive_qlp(
        key, scipy.sparse.csr_array(design), 1e-4, max_rank=4, return_info=True
    )
    np.testing.assert_allclose(f.svd()[1][:3], singular_values(design)[:3], 1e-5)
    assert info.converged and error(design, f) <= info.error


@pytest.mark.slow
def test_repeated_booleans_count_once(key):
    a = scipy.sparse.coo_array((np.ones(3, bool), ([0, 0, 1], [0, 0, 1])), (40, 30))
    for f in (jaxqlp.rqlp(key, a, 2), jaxqlp.stream_qlp(key, a, 2).factors):
        assert error(a.toarray(), f) < 1e-6


@pytest.mark.parametrize("shared", ["data", "indices", "both"])
def test_batch_axis_of_one_broadcasts(rng, key, shared):
    data = rng.standard_normal((1 if shared != "indices" else 6, 3), "f4")
    indices = rng.integers(0, 5, (1 if shared != "data" else 6, 3, 1))
    a = BCOO((jnp.asarray(data), jnp.asarray(indices)), shape=(6, 5))
    truth = np.zeros((6, 5))
    np.add.at(truth, (np.arange(6)[:, None], indices[..., 0]), data)
    for f in jaxqlp.rqlp(key, a, 5), jaxqlp.stream_qlp(key, a, 5).factors:
        assert error(truth, f) < 1e-5
    assert_values(jax.jit(lambda a: jaxqlp.svd(key, a, 2)[1])(a), singular_values(truth), 1e-5)


@pytest.mark.parametrize("half", [jnp.bfloat16, jnp.float16])
def test_half_precision_in_a_stream(rng, key, half):
    a = rng.integers(0, 3, (6, 5)).astype("f4")
    stored = BCOO.from_scipy_sparse(scipy.sparse.coo_array(a)).astype(half)
    for source in stored, [stored]:
        assert error(a, jaxqlp.stream_qlp(key, source, 5).factors) < 1e-5


def test_more_entries_than_an_index_can_count(key, monkeypatch):
    monkeypatch.setattr("jaxqlp._checks.matrices.MAX_SIZE", 8)
    with pytest.raises(ValueError, match="9 stored entries.*stream_pca"):
        jaxqlp.svd(key, scipy.sparse.csr_array(np.ones((3, 3), "f4")), 1)
