"""Residual and orthogonality at rounding level, on input that is hard for each kernel."""

import jax
import numpy as np
import pytest
from helpers import assert_well_formed, eps, error, factor, hard_matrices, with_spectrum, x64_mode
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import jaxqlp

NAMES = ["qrcp", "qlp", "rqlp", "sprqlp", "sorqlp"]
slow = pytest.mark.slow


@pytest.mark.every_jax(
    only=["float32-qrcp", "float32-qlp", "float32-rqlp", "float32-sprqlp", "float32-sorqlp"]
)
@pytest.mark.parametrize("name", NAMES)
def test_tall_matrices(rng, dtype, name):
    check_whole_factorizations(rng, dtype, name, (300, 40))


@slow
@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("kind", ["f4", "f8", "c8", "c16"])
@pytest.mark.parametrize("shape", [(1, 9), (9, 1)], ids=str)
def test_one_row_or_column(rng, name, shape, kind):
    with x64_mode(np.finfo(kind).bits == 64):
        check_whole_factorizations(rng, np.dtype(kind), name, shape)


def check_whole_factorizations(rng, dtype, name, shape):
    for case, a in hard_matrices(rng, *shape, dtype).items():
        f = factor(name, a, min(shape))
        print(case)
        assert_well_formed(f, dtype)
        # XLA takes the subnormal entries of L as zero.
        flushed = float(np.finfo(dtype).tiny / abs(a).max()) if case == "tiny" else 0
        assert error(a, f) <= max(64 * eps(dtype), flushed)
    for bad in (np.nan, np.inf, -np.inf):
        a[-1, -1] = bad
        assert all(np.isnan(x).all() for x in factor(name, a, min(shape)) if x.dtype == dtype)


@slow
@pytest.mark.parametrize("name", ["qlp", "rqlp"])
def test_one_entry(name):
    q, l, p = factor(name, np.array([[-3]]), 1)
    np.testing.assert_allclose([q.item(), l.item(), p.item()], [-1, 3, 1], rtol=1e-6)


@pytest.mark.parametrize(
    "name", [*NAMES[:3], *(pytest.param(name, marks=slow) for name in NAMES[3:])]
)
@given(
    a=arrays(np.float32, (6, 5), elements=st.sampled_from([0, 1, -1, 2.0**-30, 3, 2.0**30])),
    exponent=st.integers(-60, 60),
)
def test_any_pattern_at_any_scale(name, a, exponent):
    a = np.ldexp(a, exponent)
    f = factor(name, a, 5)
    assert_well_formed(f, a.dtype)
    assert error(a, f) <= 64 * eps(a.dtype)


@slow
def test_power_iterations_only_help(rng, key):
    sigma = np.logspace(0, -5, 60)
    a = with_spectrum(rng, 90, 60, sigma, np.float32)
    best = np.linalg.norm(sigma[40:]) / np.linalg.norm(sigma)
    for scale in (1e-30, 1, 1e35):
        f = jaxqlp.rqlp(key, a * scale, 40, power_iters=60)
        assert error(a * scale, f) < 1.01 * best


def test_sorqlp_over_many_blocks(rng, key, small_blocks):
    m, n = 1003, 31  # blocks that do not divide the rows
    for case, a in hard_matrices(rng, m, n, np.dtype("float32")).items():
        a = a[::-1] if case == "identity" else a  # so that the first blocks are zero
        f = jaxqlp.sorqlp(key, a, n)
        assert_well_formed(f, a.dtype)
        assert error(a, f) <= 64 * eps(a.dtype), case


@slow
@pytest.mark.parametrize("m", [1500, 7900])
@pytest.mark.optimized
def test_equal_rows_do_not_add_up_their_rounding_over_blocks(key, small_blocks, m):
    a = np.ones((m, 31), np.float32)
    assert error(a, jaxqlp.sorqlp(key, a, 31)) <= 64 * eps(a.dtype)


@slow
def test_singular_sparse_sketch_gives_nan_and_never_a_wrong_result(key):
    a = np.eye(30, 20, dtype="f4") * (np.arange(20) < 6)
    options = {"oversample": 0, "row_samples": 6, "test_matrix": "sparse"}
    dense = jax.vmap(lambda k: jaxqlp.sprqlp(k, a, 6, **options).to_dense())(
        jax.random.split(key, 500)
    )
    errors = abs(np.asarray(dense) - a).max(axis=(1, 2))
    assert 0 < np.isnan(errors).sum() < 500 and np.nanmax(errors) < 1e-3
