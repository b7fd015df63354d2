"""Sparse and matrix-free input gives what the dense matrix gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from helpers import compilations, distance, normal, product
from jax.experimental import sparse

import jaxqlp

slow = pytest.mark.slow


@slow
@pytest.mark.parametrize(
    "call",
    [
        lambda key, a: jaxqlp.rqlp(key, a, 5),
        lambda key, a: jaxqlp.rqlp(key, a, 5, power_iters=1),
        lambda key, a: jaxqlp.sprqlp(key, a, 5, test_matrix="sparse"),
        lambda key, a: jaxqlp.adaptive_qlp(key, a, 0.9, max_rank=9),
    ],
)
def test_every_form_of_a_matrix(call, rng, key, x64):
    a = normal(rng, (300, 40), complex) * (rng.random((300, 40)) < 0.2)
    dense, coo = jnp.asarray(a), scipy.sparse.coo_array(a)
    halves = scipy.sparse.coo_array((np.tile(coo.data / 2, 2), np.tile(coo.coords, 2)), a.shape)
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        padded = sparse.BCOO.fromdense(dense, nse=halves.nnz)
    derived = jaxqlp.LinearOperator(a.shape, a.dtype, lambda x: dense @ x)
    expected = product(call(key, a))
    for form in (halves, padded, derived):
        assert distance(expected, product(call(key, form))) < 1e-11


def test_large_sparse_matrix_is_never_dense_and_compiles_once(key):
    n = 200_000
    a = scipy.sparse.diags_array(np.r_[5, 4, 3, np.full(n - 3, 1e-7)]).tocsr()
    np.testing.assert_allclose(jaxqlp.rqlp(key, a, 3, oversample=2).svd()[1], [5, 4, 3], rtol=1e-4)
    with compilations() as seen:
        jaxqlp.rqlp(key, 2 * a, 3, oversample=2)
    assert not seen


@slow
def test_new_operator_sees_new_data_and_an_old_one_does_not_compile(key):
    def matmat(x):
        return weight * x

    for weight in (2.0, 3.0):
        operator = jaxqlp.LinearOperator((4, 4), jnp.float32, matmat)
        np.testing.assert_allclose(jaxqlp.rqlp(key, operator, 2, refine=0).values, weight, 1e-6)
    with compilations() as seen:
        jaxqlp.rqlp(key, operator, 2, refine=0)
    assert not seen


@slow
def test_sparse_matrix_without_entries(key):
    assert not np.asarray(jaxqlp.rqlp(key, scipy.sparse.csr_array((5, 4)), 2).L).any()
