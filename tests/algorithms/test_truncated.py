"""`svd` and `eigh` against LAPACK. The cases share a few shapes, and so their programs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from helpers import (
    assert_orthonormal,
    assert_signs,
    assert_values,
    check_svd,
    distance,
    eps,
    error,
    normal,
    singular_values,
    wide,
    with_spectrum,
)
from hypothesis import given
from hypothesis import strategies as st

import jaxqlp

slow = pytest.mark.slow
M, N, K = 220, 160, 10  # iterated, in blocks of 8
INDEX = np.arange(N)
SPECTRA = {
    "decaying": 1 / (1 + INDEX),
    "flat": 1 - INDEX / 1000,
    "cluster at the cut": np.r_[3, 2, 1 + 1e-4 * np.arange(20, 0, -1), 0.9 * 0.98 ** INDEX[22:]],
    "more copies than a block": np.r_[np.ones(9), 0.99 - INDEX[9:] / 400],
    "copies past the rank": np.r_[2, np.ones(30), 0.9 - INDEX[31:] / 400],
    "identity": np.ones(N),
    "rank 3": np.array([3.0, 2, 1]),
    "zero": np.zeros(1),
    "graded": np.logspace(0, -300, N),
}


@pytest.mark.every_jax(only=["float32-(220, 160)"])
@pytest.mark.parametrize("shape", [(M, N), pytest.param((700, N), marks=slow), (40, 60)], ids=str)
def test_hard_spectra_at_any_scale(rng, key, dtype, shape):
    info = np.finfo(dtype)
    for name, sigma in SPECTRA.items():
        a = with_spectrum(rng, *shape, sigma[: min(shape)], dtype)
        for rtol, scale in (
            (1e-2, 1),
            (1e-5, 1),
            (1e-5, info.max / 1e3),
            (1e-3, info.tiny / info.eps**2),
        ):
            print(name, rtol, scale)
            scaled = a * float(scale)
            check_svd(scaled, jaxqlp.svd(key, scaled, K, rtol=rtol, return_info=True), rtol)


@given(
    steps=st.lists(st.sampled_from([0, 0, 1e-6, 1e-4, 1e-2, 0.3, 5]), min_size=30, max_size=30),
    tail=st.sampled_from([0, 1e-3, 0.1]),
    rtol=st.sampled_from([1e-2, 1e-3, 1e-5]),
    seed=st.integers(0, 1000),
)
def test_any_pattern_of_gaps(steps, tail, rtol, seed):
    sigma = np.exp(-np.cumsum(np.r_[steps, np.full(N - 30, tail)]))
    a = with_spectrum(np.random.default_rng(seed), M, N, sigma, "f4")
    check_svd(a, jaxqlp.svd(jax.random.key(seed), a, K, rtol=rtol, return_info=True), rtol)


@slow
def test_whole_rank_and_a_sketch_that_covers_the_matrix(rng, key):
    a = with_spectrum(rng, 400, 12, np.linspace(1, 0.4, 12), "f4")
    for rank in (3, 12):
        check_svd(a, result := jaxqlp.svd(key, a, rank, return_info=True), 1e-6)
        assert abs(wide(result[0][2])[2] @ np.linalg.svd(wide(a))[2][2]) > 1 - 1e-6


@slow
def test_says_when_it_has_not_converged(rng, key):
    a = with_spectrum(rng, M, N, SPECTRA["flat"], "f4")
    (_, s, _), info = jaxqlp.svd(key, a, K, max_passes=7, return_info=True)
    assert not info.converged and info.passes <= 7
    assert abs(wide(s) / SPECTRA["flat"][:K] - 1).max() <= info.error
    with pytest.warns(RuntimeWarning, match="did not converge.*max_passes"):
        jaxqlp.svd(key, a, K, max_passes=7)
    a[3, 3] = np.nan
    with pytest.warns(RuntimeWarning, match="NaN"):
        assert np.isnan(jaxqlp.svd(key, a, K)[1]).all()


@slow
def test_guesses_good_and_bad(rng, key):
    a = with_spectrum(rng, M, N, SPECTRA["decaying"] ** 0.3, "f4")
    right = np.linalg.svd(a)[2].T
    guesses = right[:, :K], right[:, 1 : K + 1], right[:, -K:], 0 * right[:, :K]
    results = [jaxqlp.svd(key, a, K, start=guess, return_info=True) for guess in guesses]
    for result in results:
        check_svd(a, result, 1e-5)
    assert results[0][1].passes < results[-1][1].passes
    errors = [error(a, jaxqlp.rqlp(key, a, K, start=guess)) for guess in guesses]
    best = np.linalg.norm(singular_values(a)[K:]) / np.linalg.norm(a)
    assert errors[0] < 1.005 * best and max(errors) < 1.01 * error(a, jaxqlp.rqlp(key, a, K))


@slow
def test_sparse_and_matrix_free(rng, key, x64):
    a = normal(rng, (M, N), complex) * (rng.random((M, N)) < 0.05)
    dense = jnp.asarray(a)
    for form in (
        scipy.sparse.csc_array(a),
        jaxqlp.LinearOperator(a.shape, a.dtype, dense.__matmul__),
    ):
        check_svd(a, jaxqlp.svd(key, form, K, rtol=1e-10, return_info=True), 1e-10)


@slow
def test_lanes_of_a_stack_in_a_scan_do_not_harm_each_other(rng, key):
    stack = np.stack([with_spectrum(rng, M, N, sigma, "f4") for sigma in SPECTRA.values()])
    stack[0, 0, 0] = np.inf

    def step(_, rtol):
        return None, jaxqlp.svd(key, stack, K, rtol=rtol, return_info=True)

    results = jax.lax.scan(step, None, jnp.array([1e-2, 1e-5]))[1]
    assert not results[1].converged[:, 0].any()
    for j, rtol in enumerate([1e-2, 1e-5]):
        for i in range(1, len(stack)):
            check_svd(stack[i], jax.tree.map(lambda x, at=(j, i): np.asarray(x)[at], results), rtol)


@pytest.mark.every_jax(only=["float32-30"])
@pytest.mark.parametrize("n", [pytest.param(N, marks=slow), 30])
def test_eigh_of_indefinite_matrices(rng, key, dtype, n):
    q = np.linalg.qr(wide(normal(rng, (n, n), dtype)))[0]
    skew = np.triu(normal(rng, (n, n), dtype))
    for sizes in (SPECTRA["decaying"], np.repeat(SPECTRA["flat"], 2), SPECTRA["identity"]):
        w = sizes[:n] * (-1) ** INDEX[:n]
        a = (q * w) @ q.conj().T
        given = (a + (skew - skew.conj().T) / 64).astype(dtype)
        (found, v), info = jaxqlp.eigh(key, given, K, return_info=True)
        assert info.converged
        assert_values(abs(found), abs(w), 1e-5), assert_orthonormal(v), assert_signs(v.T)
        assert distance(np.diag(wide(found)), wide(v).conj().T @ a @ wide(v)) < 64 * eps(dtype)


@slow
def test_eigh_of_a_sparse_matrix_that_is_not_hermitian_says_so(rng, key):
    a = scipy.sparse.random_array((N, N), density=0.05, rng=rng, dtype="f4")
    with pytest.warns(RuntimeWarning, match="Hermitian"):
        jaxqlp.eigh(key, a, 3)
