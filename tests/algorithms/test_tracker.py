import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from helpers import assert_signs, decaying, distance, eps, normal, singular_values, wide

import jaxqlp
from jaxqlp import Tracker

slow = pytest.mark.slow
N, K = 60, 5


@jax.jit
def tracked(t, blocks, factor=1.0):
    return jax.lax.scan(lambda t, x: (t.scale(factor).add_rows(x), None), t, blocks)[0]


def check(t, a):
    s, vh = t.svd()
    sigma = singular_values(a)
    assert_signs(vh)
    assert (wide(s) <= sigma[:K] * (1 + 64 * eps(s.dtype))).all()
    np.testing.assert_allclose(s, sigma[:K], 0.01)
    rest = a - a @ wide(vh).conj().T @ wide(vh)
    assert np.linalg.norm(rest) < 1.01 * np.linalg.norm(sigma[K:])


@pytest.mark.every_jax(only=["float32-40"])
@pytest.mark.parametrize("rows", [pytest.param(1, marks=slow), 40])
def test_scan_with_and_without_forgetting(rng, key, dtype, rows):
    a, empty = decaying(rng, 400, N, dtype), Tracker.empty(key, N, K, dtype=dtype)
    for factor in (1.0, 0.9):
        weights = np.repeat(factor ** np.arange(400 // rows)[::-1], rows)
        check(tracked(empty, a.reshape(-1, rows, N), factor), a * weights[:, None])


@slow
def test_direction_that_only_adds_up_over_many_rows_is_found(key):
    a = np.zeros((2000, N), "f4")
    a[:40, :40], a[40:, -1] = np.eye(40), 0.1
    s, vh = tracked(Tracker.empty(key, N, K), a[:, None]).svd()
    assert s[0] == pytest.approx(0.1 * 1960**0.5, rel=0.01) and vh[0, -1] > 0.99


@slow
def test_merge_under_vmap_with_sparse_rows_and_a_saved_tracker(rng, key, tmp_path):
    a, empty = decaying(rng, 400, N, "f4"), Tracker.empty(key, N, K)
    stack = jax.vmap(tracked, (None, 0))(empty, a[:320].reshape(2, 4, 40, N))
    upper, lower = (jax.tree.map(lambda x, i=i: x[i], stack) for i in range(2))
    jaxqlp.save(tmp_path / "t", upper)
    check(jaxqlp.load(tmp_path / "t").merge(lower).add_rows(scipy.sparse.csr_array(a[320:])), a)
    with pytest.raises(ValueError, match="vmap"):
        stack.svd()


@slow
def test_long_run_does_not_drift(rng, key):
    a = normal(rng, (200_000, K), "f4") @ normal(rng, (K, N), "f4")
    s, _ = tracked(Tracker.empty(key, N, K), a.reshape(-1, 40, N)).svd()
    np.testing.assert_allclose(s, singular_values(a)[:K], 5000**0.5 * 4 * eps("f4"))


@slow
def test_gradient_of_the_values(rng, key, x64):
    a = normal(rng, (80, 8)) @ normal(rng, (8, N))
    empty = Tracker.empty(key, N, K, dtype=float)
    gradient = jax.grad(lambda a: tracked(empty, a.reshape(2, 40, N)).svd()[0].sum())(a)
    u, _, vh = np.linalg.svd(a)
    assert distance(u[:, :K] @ vh[:K], gradient) < 1e-10


def test_misuse(key):
    t = Tracker.empty(key, N, K)
    for call, words in [
        (lambda: t.add_rows(np.ones((3, N + 1))), rf"\(b, {N}\)"),
        (lambda: t.add_rows(np.ones((3, N), "c8")), "complex dtype"),
        (lambda: t.merge(Tracker.empty(key, N, K + 1)), "rank 5 and 6"),
        (lambda: t.scale(jnp.ones(2)), "scalar"),
        (lambda: Tracker.empty(key, 3, K), "between 1 and"),
    ]:
        with pytest.raises((ValueError, TypeError), match=words):
            call()
