"""Long sums of sparse entries."""

import jax
import numpy as np
import pytest
import scipy.sparse
from helpers import distance, error, singular_values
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
