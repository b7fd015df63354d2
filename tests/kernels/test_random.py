"""The test matrices: their distribution, and that any part of one can be drawn alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from helpers import normal

from jaxqlp._kernels.arithmetic.random import Use, gaussian, seed_of, threefry
from jaxqlp._kernels.sketches.sketching import row_test


def test_threefry_gives_the_known_answer():
    # From the Random123 library's known-answer tests.
    seed = jnp.array([0x13198A2E, 0x03707344], jnp.uint32)
    words = threefry(seed, np.uint32(0x243F6A88), np.uint32(0x85A308D3))
    assert [int(w) for w in words] == [0xC4923A9C, 0x483DF7A0]


def test_entries_are_independent_standard_normals(key, dtype):
    index = jnp.arange(400)
    x, y = (
        np.asarray(gaussian(seed_of(key), use, index, index, dtype))
        for use in (Use.COLUMNS, Use.ROWS)
    )
    part = x.imag * 2**0.5 if dtype.kind == "c" else x
    assert scipy.stats.kstest(part.ravel(), "norm").pvalue > 1e-3
    assert np.linalg.norm(np.hstack([x, y]), 2) == pytest.approx(400**0.5 + 800**0.5, rel=0.03)


def test_key_implementations_give_distinct_seeds():
    keys = [jax.random.key(i, impl=impl) for i in (0, 1) for impl in ("threefry2x32", "rbg")]
    assert len({tuple(seed_of(k).tolist()) for k in keys}) == 4


@pytest.mark.parametrize(("size", "nonzeros"), [(5, 5), (37, 8), (256, 4)])
def test_sparse_product_is_that_of_its_dense_columns(key, rng, size, nonzeros):
    test = row_test(seed_of(key), "sparse", size, None, np.dtype("float32"))
    dense, block = np.asarray(test.first(900)), normal(rng, (300, 3), np.float32)
    assert (abs(dense).sum(axis=0) == nonzeros).all() and set(np.unique(dense)) <= {-1, 0, 1}
    for start in (0, 1, 255, 600):
        np.testing.assert_allclose(
            test.apply(block, start), dense[:, start : start + 300] @ block, atol=1e-4
        )
