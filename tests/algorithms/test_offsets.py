"""Data that lie far from zero, or have more digits than the working dtype."""

import numpy as np
import pytest
import scipy.sparse
from helpers import B, Counting, K, M, N, decaying, singular_values

import jaxqlp

slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("ignore:float64 data is computed", "error::RuntimeWarning")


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
    found = way(key, z, K).singular_values
    truth = singular_values(z - z.mean(axis=0))[:K]
    moved = way(key, np.roll(z, 9, axis=0), K).singular_values
    assert abs(found / truth - 1).max() < 1e-4 + 2 * abs(moved / truth - 1).max()
