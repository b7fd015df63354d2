"""The methods of the result types, against NumPy."""

import jax
import numpy as np
import pytest
from helpers import distance, eps, normal, product, with_spectrum

import jaxqlp


@pytest.fixture
def a(rng, dtype):
    return with_spectrum(rng, 12, 9, [4, 3, 2, 1], dtype)


def test_methods(a, rng, dtype):
    f, near = jaxqlp.qlp(a), 200 * eps(dtype)
    assert f.numerical_rank() == 4 and f.numerical_rank(0.3) == 3
    assert f.values.dtype == np.finfo(dtype).dtype and distance(a, f.to_dense()) < near
    assert distance(a, product(f.truncate(4))) < near and f.truncate(2).L.shape == (2, 2)
    u, s, vh = map(np.asarray, f.svd())
    assert distance([4, 3, 2, 1, 0, 0, 0, 0, 0], s) < near and distance(a, u * s @ vh) < near
    assert distance(np.eye(9), u.conj().T @ u) < near
    for tail in [(), (3,)]:
        x, b = normal(rng, (9, *tail), dtype), normal(rng, (12, *tail), dtype)
        assert distance(a @ x, f @ x) < near
        assert distance(np.linalg.lstsq(a, b, rcond=1e-4)[0], f.solve(b)) < near
        assert distance(np.linalg.pinv(product(f.truncate(3)), 1e-4) @ b, f.solve(b, 0.3)) < near


def test_methods_on_a_stack(rng):
    a = normal(rng, (2, 3, 7, 5), np.float32)
    a[0, 0], a[1, 1, 0, 0] = 0, np.nan
    f, b = jaxqlp.qlp(a), normal(rng, (7, 2), np.complex64)
    assert f.numerical_rank().tolist() == [[0, 5, 5], [5, 0, 5]]
    assert not np.asarray(f.solve(b)[0, 0]).any() and np.isnan(f.solve(b)[1, 1]).all()
    assert np.isnan(f.svd()[1][1, 1]).all()
    assert distance(np.linalg.pinv(a[1, 2]) @ b, f.solve(b)[1, 2]) < 1e-5
    assert distance(a[0] @ b[:5, 0], (f @ b[:5, 0])[0]) < 1e-5
    assert distance(np.linalg.svd(a[0], compute_uv=False), f.svd()[1][0]) < 1e-5
    one = jax.tree.map(lambda x: x[0, 1], f)
    assert distance(a[0, 1] @ a[0].mT, one @ a[0].mT) < 1e-5


@pytest.mark.every_jax
def test_factorization_on_the_right_of_an_array(rng):
    a, x = normal(rng, (2, 5, 5), "f4")
    f = jaxqlp.qlp(a)
    for left in (x, x[0], jax.numpy.asarray(x)):
        assert distance(left @ a, left @ f) < 1e-5
    with pytest.raises(TypeError):
        a - f
    b = jax.numpy.asarray(x)
    with jax.transfer_guard("disallow"):
        solution, rank = f.solve(b), f.numerical_rank(1e-4)
    assert rank == 5 and distance(np.linalg.solve(a, x), solution) < 1e-4


@pytest.mark.slow
def test_singular_vectors_have_one_sign_for_all_keys(rng, key):
    a = with_spectrum(rng, 40, 30, np.r_[1, 0.9, 0.8, 0.01 / np.arange(1, 20)], "f4")
    vh = jax.vmap(lambda key: jaxqlp.rqlp(key, a, 3).svd()[2])(jax.random.split(key, 200))
    assert np.ptp(vh, axis=0).max() < 0.01


@pytest.mark.every_jax
def test_a_stream_keeps_its_accuracy_through_a_pytree_but_never_another_results(key, rng):
    a = rng.standard_normal((2, 300, 40), "f4")
    first, second = (jaxqlp.stream_qlp(key, x, 3, method="tracking", block_rows=100) for x in a)
    assert first.value_error is not None and first.value_error != second.value_error
    for moved in jax.device_get(first), jax.device_put(first), first._replace(mean=None):
        assert moved.value_error == first.value_error
    assert jax.tree.map(np.subtract, first, second).error == first.error - second.error
    same = jax.jit(lambda x: x)
    assert same(first).value_error is same(second).value_error is None
