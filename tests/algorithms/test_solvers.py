"""The methods behind `svd`, `eigh` and `pca` at their edges: height, rank, rounding and memory."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from helpers import (
    assert_orthonormal,
    assert_values,
    check_svd,
    compilations,
    distance,
    normal,
    singular_values,
    tables,
    wide,
    with_spectrum,
)
from jax import lax
from jax.experimental.sparse import BCOO

import jaxqlp
from jaxqlp._kernels import lapack

slow = pytest.mark.slow


@pytest.mark.every_jax(only=["shape0-3-asarray"])
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("shape", "rank", "form"),
    [
        ((10**6, 3), 3, np.asarray),
        pytest.param((5 * 10**6, 3), 3, np.asarray, marks=slow),
        pytest.param((10**7, 1), 1, np.asarray, marks=slow),
        pytest.param((10**6, 16), 4, np.asarray, marks=slow),
        pytest.param((10**6, 3), 3, np.transpose, marks=slow),
        pytest.param((10**6, 3), 3, scipy.sparse.csr_array, marks=slow),
    ],
)
@pytest.mark.optimized
def test_millions_of_rows(rng, key, shape, rank, form):
    for a in map(form, tables(rng, *shape)):
        x = wide(a.toarray() if scipy.sparse.issparse(a) else a)
        assert_values(jaxqlp.svd(key, a, rank)[1], singular_values(x), 1e-5)
        p, x = jaxqlp.pca(key, a, rank), x - x.mean(axis=0)
        truth = singular_values(x) * (abs(x).max() > 1e-9)
        assert_values(p.singular_values, truth, 1e-5)
        shares = truth**2 / (np.sum(truth**2) or 1)
        np.testing.assert_allclose(p.explained_variance_ratio, shares[:rank], 3e-5, 1e-9)


@pytest.mark.every_jax
def test_vectors_past_the_rank_of_a_sparse_matrix_are_orthonormal(key):
    a = scipy.sparse.diags_array((np.arange(400) < 5).astype("f4"))
    check_svd(a.toarray(), jaxqlp.svd(key, a, 8, return_info=True), 1e-5)
    check_svd(0 * a.toarray(), jaxqlp.svd(key, 0 * a, 8, return_info=True), 1e-5)


@slow
def test_no_tolerance_gives_the_vectors_to_rounding(rng, key, x64):
    a = normal(rng, (400, 400))
    u, s, vh = map(wide, jaxqlp.svd(key, a, 10, rtol=0))
    assert np.linalg.norm(a.T @ u - vh.T * s, axis=0).max() < 3e-14 * s[0]
    true = np.linalg.svd(a)[2][:10]
    assert np.linalg.norm(vh - true * np.sign(np.sum(vh * true, 1))[:, None], axis=1).max() < 1e-12


@pytest.mark.parametrize("shape", [(700, 40), pytest.param((40, 700), marks=slow)], ids=str)
def test_narrow_matrix_keeps_values_that_its_gram_matrix_loses(rng, key, shape):
    for decades in 1, 3, 5, 30:
        a = with_spectrum(rng, *shape, np.r_[1, np.logspace(-decades, -decades - 1, 39)], "f4")
        check_svd(a, jaxqlp.svd(key, a, 5, return_info=True), 1e-5)


@slow
@pytest.mark.parametrize("shape", [(220, 160), (700, 40), (30, 30)], ids=str)
def test_last_digits_of_a_jacobi_method_do_not_matter(rng, key, shape, monkeypatch):
    def blurred(factor):
        def blur(x):
            return x * (
                1 + 300 * np.finfo("f4").eps * (0.5 + np.cos(np.indices(x.shape).sum(0) ** 2))
            )

        return lambda *args, **options: tuple(map(blur, factor(*args, **options)))

    monkeypatch.setattr(lax.linalg, "svd", blurred(lax.linalg.svd))
    monkeypatch.setattr(lax.linalg, "eigh", blurred(lax.linalg.eigh))
    m, n = shape[0] + 1, shape[1] + 1  # shapes that no other test compiles
    a = with_spectrum(rng, m, n, 1 / np.arange(1, n + 1) ** 0.5, "f4")
    (u, s, vh), info = jaxqlp.svd(key, a, 5, rtol=1e-6, return_info=True)
    w, v = jaxqlp.eigh(key, a.T @ a, 5, rtol=1e-6)
    assert info.converged
    assert_values(s, singular_values(a), 1e-6), assert_values(w, singular_values(a) ** 2, 1e-6)
    assert_orthonormal(u), assert_orthonormal(vh.T), assert_orthonormal(v)


def failing(times):
    """LAPACK's SVD, which gives NaN for its first few different inputs, told by one entry."""
    svd = lax.linalg.svd

    def attempt(a, **options):
        works = (1 - a[0, 0]) / np.finfo("f4").eps > times - 0.5
        return tuple(jnp.where(works, x, np.nan) for x in svd(a, **options))

    return attempt


@pytest.mark.parametrize("times", [0, 2, lapack.TRIES])
def test_svd_that_fails_is_tried_again(rng, monkeypatch, times):
    monkeypatch.setattr(lax.linalg, "svd", failing(times))
    a = normal(rng, (7, 5), "f4")
    a[0, 0] = 1
    u, s, vh = jax.jit(lambda a: lapack._svd_with_retries(a))(a)
    if times < lapack.TRIES:
        assert distance(a, (wide(u) * wide(s)) @ wide(vh)) < 2e-6
    else:
        assert np.isnan(s).all()


def test_batch_with_a_failure_is_tried_again(rng, monkeypatch):
    monkeypatch.setattr(lax.linalg, "svd", failing(1))
    a = normal(rng, (2, 7, 5), "f4")
    a[0, 0, 0] = 1
    u, s, vh = map(wide, jax.jit(jax.vmap(lambda a: lapack._svd_with_retries(a)))(a))
    assert distance(a, u * s[:, None] @ vh) < 2e-6


def test_failure_of_the_solver_is_not_blamed_on_the_data(rng, key, monkeypatch):
    monkeypatch.setattr(lax.linalg, "svd", failing(np.inf))
    with pytest.warns(RuntimeWarning, match="solver failed") as caught:
        jaxqlp.svd(key, normal(rng, (13, 11), "f4"), 2)
    assert "NaN" not in str(caught[0].message)


@slow
def test_neighbouring_ranks_share_the_large_program(rng, key):
    a = with_spectrum(rng, 220, 160, 1 / np.arange(1, 161), "f4")
    jaxqlp.svd(key, a, 10)
    for rank in 9, 16:
        with compilations() as seen:
            result = jaxqlp.svd(key, a, rank, return_info=True)
        check_svd(a, result, 1e-5)
        assert len(seen) == 1


@slow
@pytest.mark.parametrize("function", [jaxqlp.svd, jaxqlp.pca])
@pytest.mark.parametrize("shape", [(2_000_000, 170), (170, 2_000_000), (100_000, 4000)], ids=str)
def test_working_memory_is_a_small_part_of_the_matrix(key, function, shape):
    program = jax.jit(lambda a: function(key, a, 5)).lower(jax.ShapeDtypeStruct(shape, "f4"))
    used = program.compile().memory_analysis()
    assert used.temp_size_in_bytes + used.output_size_in_bytes < used.argument_size_in_bytes / 4


@slow
def test_narrow_sparse_matrix_is_never_dense(rng, key):
    a = scipy.sparse.random_array((20_000, 150), density=0.02, rng=rng, dtype="f4")
    for function in jaxqlp.svd, jaxqlp.pca:
        assert "20000,150]" not in str(jax.make_jaxpr(lambda f=function: f(key, a, 50))())
    check_svd(a.toarray(), jaxqlp.svd(key, a, 50, return_info=True), 1e-5)


@slow
def test_large_matrix_of_equal_entries(key):
    a = jnp.full((4096, 4096), 0.3, "f4")
    assert_values(jaxqlp.svd(key, a, 3)[1], np.array([4096 * float(a[0, 0]), 0, 0]), 1e-5)


@pytest.mark.every_jax
@slow
def test_sparse_matrix_with_long_rows_under_vmap_jit_and_export(rng, key):
    a = normal(rng, (150, 900), "f4") * (rng.random((150, 900)) < np.linspace(0, 1, 150)[:, None])
    stored, keys, truth = scipy.sparse.coo_array(a), jax.random.split(key), singular_values(a)
    values = jax.jit(lambda key: jaxqlp.svd(key, stored, 3)[1])
    padded = BCOO(
        (np.r_[stored.data, 7].astype("f4"), np.r_[np.c_[stored.coords], [a.shape]]), shape=a.shape
    )
    for s in (
        *jax.vmap(values)(keys),
        jax.export.export(values)(key).call(key),
        jaxqlp.svd(key, padded, 3)[1],
        jax.jit(lambda a: jaxqlp.svd(key, a, 3)[1])(padded),
    ):
        assert_values(s, truth, 1e-5)
    centered = singular_values(a - wide(a).mean(axis=0))
    assert_values(jax.jit(lambda a: jaxqlp.pca(key, a, 3))(padded).singular_values, centered, 1e-5)


@slow
@pytest.mark.parametrize("shape", [(3001, 400), (400, 3001)], ids=str)
def test_matrix_too_large_to_copy_is_centered_in_chunks(rng, key, shape, monkeypatch):
    monkeypatch.setattr("jaxqlp._kernels.solvers.singular.COPY_BYTES", 0)
    a = with_spectrum(rng, *shape, 1e3 / np.arange(1, 401), "f4") + np.float32(1e4)
    x = wide(a) - wide(a).mean(axis=0)
    p = jaxqlp.pca(key, a, 3, scale=True)
    assert_values(p.singular_values, singular_values(x / x.std(axis=0, ddof=1)), 1e-5)
