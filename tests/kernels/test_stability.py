"""Residual and orthogonality at rounding level, on input that is hard for each kernel."""

import jax
import numpy as np
import pytest
from helpers import assert_well_formed, eps, error, factor, normal, with_spectrum, x64_mode
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import jaxqlp

NAMES = ["qrcp", "qlp", "rqlp", "sprqlp", "sorqlp"]
slow = pytest.mark.slow


def hard_matrices(rng, m, n, dtype):
    k, info = min(m, n), np.finfo(dtype)
    kahan, few = np.zeros((m, n)), np.zeros((m, n), dtype)
    kahan[:k, :k] = jaxqlp.gallery.kahan(k)
    few[-3:] = normal(rng, few[-3:].shape, dtype)
    signs = np.sign(normal(rng, (m, n))) * rng.uniform(1, 2, (m, n))
    cases = {
        "Gaussian": normal(rng, (m, n), dtype),
        "graded columns": normal(rng, (m, n), dtype) * np.logspace(0, -25, n),
        "graded rows": normal(rng, (m, n), dtype) * np.logspace(-25, 0, m)[:, None],
        "graded spectrum": with_spectrum(rng, m, n, np.logspace(0, -20, k), dtype),
        "Kahan": kahan,
        "rotated Kahan": np.linalg.qr(normal(rng, (m, m), dtype))[0] @ kahan,
        "low rank": normal(rng, (m, 4), dtype) @ normal(rng, (4, n), dtype),
        "repeated columns": np.tile(normal(rng, (m, 2), dtype), n)[:, :n],
        "zero columns": normal(rng, (m, n), dtype) * (np.arange(n) % 3 == 0),
        "three rows": few,
        "ones": np.ones((m, n)),
        "identity": np.eye(m, n),
        "zero": np.zeros((m, n)),
        "huge": signs * (float(info.max) / 200),
        "squares overflow": signs * float(info.max) ** 0.55,
        "squares vanish": signs * float(info.tiny) ** 0.55,
        "tiny": signs * (float(info.tiny) * 1e6),
    }
    return {name: a.astype(dtype) for name, a in cases.items()}


@pytest.mark.parametrize("name", NAMES)
def test_tall_matrices(rng, dtype, name):
    check_whole_factorizations(rng, dtype, name, (300, 40))


@slow
@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("kind", ["f4", "f8", "c8", "c16"])
@pytest.mark.parametrize("shape", [(45, 45), (36, 280), (1, 9), (9, 1)], ids=str)
def test_other_shapes(rng, name, shape, kind):
    with x64_mode(np.finfo(kind).bits == 64):
        check_whole_factorizations(rng, np.dtype(kind), name, shape)


@slow
def test_pivoting_on_a_shortlist(rng, dtype, monkeypatch):
    for name, value in {"CACHED": 0, "SMALL_WINDOW": 66, "SHORTLIST": 12}.items():
        monkeypatch.setattr(f"jaxqlp._kernels.qr.householder.{name}", value)
    check_whole_factorizations(rng, dtype, "qrcp", (83, 101))  # a shape that no other test has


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
