"""Pivoted QR against LAPACK."""

import jax
import numpy as np
import pytest
import scipy.linalg
from helpers import assert_well_formed, decaying, distance, eps, error, normal, wide, with_spectrum

import jaxqlp
from jaxqlp._kernels.qr.gram_pivots import _is_pivoted, gram_pivoted_qr
from jaxqlp._kernels.qr.plans import Job, Kind, plan_for
from jaxqlp._kernels.tracing.platforms import Site


@pytest.mark.parametrize("shape", [(300, 40), (45, 45), (40, 130)])
def test_matches_lapack(rng, dtype, shape):
    columns = np.logspace(0, -20, shape[1])[rng.permutation(shape[1])]
    for a in (
        normal(rng, shape, dtype),
        decaying(rng, *shape, dtype),
        (normal(rng, shape) * columns).astype(dtype),
    ):
        f = jaxqlp.qrcp(a)
        _, r, perm = scipy.linalg.qr(a, pivoting=True, mode="economic")
        np.testing.assert_array_equal(f.perm, perm)
        np.testing.assert_allclose(np.diagonal(f.R), abs(np.diagonal(r)), rtol=2000 * eps(dtype))


def test_pivots_stay_right_while_norms_cancel(rng, x64):
    a = with_spectrum(rng, 45, 45, np.logspace(0, -12, 45))
    np.testing.assert_array_equal(jaxqlp.qrcp(a).perm, scipy.linalg.qr(a, pivoting=True)[2])


@pytest.mark.slow
def test_large_matrix_in_stages(rng, x64):
    a = decaying(rng, 700, 760)
    f = jaxqlp.qrcp(a, rtol=0.0)
    assert_well_formed(f, a.dtype)
    assert error(a, f) < 32 * eps(a.dtype)
    _, r, perm = scipy.linalg.qr(a, pivoting=True)
    np.testing.assert_array_equal(f.perm, perm)
    for rank in (20, 300):  # a stop in the first stage, and in the second
        f = jaxqlp.qrcp(a, rtol=abs(r[rank, rank] / r[0, 0]) * (1 + 1e-9))
        assert_well_formed(f, a.dtype)
        assert f.numerical_rank(0) == rank
        assert error(a, f) == pytest.approx(np.linalg.norm(r[rank:]) / np.linalg.norm(a))


@pytest.mark.slow
def test_shortlist_changes_no_pivot(rng, x64):
    a = np.stack([decaying(rng, 1030, 1040), normal(rng, (1030, 1040)), np.eye(1030, 1040)])
    a[2, 9, 9] = np.nan
    stack = jaxqlp.qrcp(a, 90)
    assert np.isnan(stack.R[2]).all()
    for i in range(2):
        _, r, perm = scipy.linalg.qr(a[i], pivoting=True)
        expected = (r * np.sign(np.diagonal(r))[:, None])[:, np.argsort(perm)]
        whole = jaxqlp.qrcp(a[i])
        np.testing.assert_array_equal(whole.perm, perm)
        for f in (whole, jax.tree.map(lambda x, i=i: x[i], stack)):
            assert_well_formed(f, a.dtype)
            assert distance(expected[: len(f.R)], f.R[:, np.argsort(f.perm)]) < 64 * eps(a.dtype)
    cut = jaxqlp.qrcp(a[1], 90, rtol=abs(r[37, 37] / r[0, 0]) * (1 + 1e-9))  # inside a run
    assert cut.numerical_rank(0) == 37 and not cut.R[37:].any()
    assert error(a[1], cut) == pytest.approx(np.linalg.norm(r[37:]) / np.linalg.norm(a[1]))


def test_rank_gives_the_leading_steps(rng, x64):
    a = decaying(rng, 45, 45)
    f, (_, r, perm) = jaxqlp.qrcp(a, 7), scipy.linalg.qr(a, pivoting=True)
    assert f.Q.shape == (45, 7) and f.R.shape == (7, 45)
    np.testing.assert_array_equal(f.perm[:7], perm[:7])
    assert error(a, f) == pytest.approx(np.linalg.norm(r[7:]) / np.linalg.norm(a))


@pytest.mark.parametrize("function", [jaxqlp.qrcp, jaxqlp.qlp])
def test_traced_rtol_stops_each_lane_at_its_rank(rng, function):
    a = with_spectrum(rng, 30, 24, [1.0] * 4 + [1e-2] * 5 + [1e-4] * 6, np.float32)
    stack = jax.vmap(lambda rtol: function(a, rtol=rtol))(
        np.array([2, 0.1, 1e-3, 3e-6], np.float32)
    )
    for i, (rank, most) in enumerate([(0, 1), (4, 0.1), (9, 1e-3), (15, 3e-6)]):
        f = jax.tree.map(lambda x, i=i: x[i], stack)
        assert_well_formed(f, a.dtype)
        assert f.numerical_rank(0) == rank and not np.asarray(f[1])[rank:].any()
        assert error(a, f) <= most


def test_tall_kahan_needs_the_refined_product(rng, x64):
    triangle = np.asarray(jaxqlp.gallery.kahan(40, 0.9))
    a = np.linalg.qr(normal(rng, (300, 40)))[0] @ triangle
    f = jaxqlp.qrcp(a)
    assert distance(a[:, f.perm], f.Q @ f.R) < 16 * eps(a.dtype)


@pytest.mark.parametrize("shape", [(140, 130), pytest.param((260, 100), marks=pytest.mark.slow)])
def test_qlp_has_lapacks_pivots_by_either_route(rng, dtype, shape):
    n, plain = shape[1], normal(rng, shape, dtype)
    kahan = np.eye(*shape) @ np.asarray(jaxqlp.gallery.kahan(n, 1.45)) * 0.999 ** np.arange(n)
    graded = plain * np.logspace(0, -12, n)[rng.permutation(n)]
    steep = with_spectrum(rng, *shape, np.arange(1.0, n + 1) ** -2, dtype)
    flat = with_spectrum(rng, *shape, np.ones(n), dtype)
    info, traced = np.finfo(dtype), jax.jit(jaxqlp.qlp)
    others = [0 * plain, np.eye(*shape), plain * (info.max / 1e3), plain * 1e-30]
    for i, a in enumerate([plain, graded, kahan, steep, flat, *others]):
        a = a.astype(dtype)
        for f in jaxqlp.qlp(a), *([traced(a)] if dtype == np.float64 else []):
            assert_well_formed(f, dtype)
            assert error(a, f) < 32 * eps(dtype)
            if i < 4 and eps(dtype) < 1e-10:
                r = scipy.linalg.qr(a, pivoting=True, mode="economic")[1]
                values = abs(np.diagonal(scipy.linalg.qr(r.conj().T, pivoting=True)[1]))
                np.testing.assert_allclose(f.values, values, 1e-8, 64 * eps(dtype) * values[0])
    plain[3, 3] = np.nan
    assert all(np.isnan(x).all() for x in jaxqlp.qlp(plain))


@pytest.mark.parametrize("shape", [(140, 130), pytest.param((2100, 512), marks=pytest.mark.slow)])
@pytest.mark.optimized
def test_equal_rows_drift_no_more_than_a_product(shape):
    """A product keeps a sum of equal terms within 60 eps, and a reflection takes two in a row."""
    a = np.ones(shape, "f4")
    f = jaxqlp.qlp(a)
    assert error(a, f) < 120 * eps("f4")
    assert abs(wide(f.Q).T @ wide(f.Q) - np.eye(shape[1])).max() < 120 * eps("f4")


def test_gram_route_is_taken_only_where_its_pivots_are_true(rng):
    plan = plan_for(Job(Kind.QR_OF_A_WHOLE_QLP), a := normal(rng, (140, 130), "f4"), Site())
    attempt = jax.jit(lambda a: gram_pivoted_qr(a, plan))
    assert attempt(a)[1]
    a[:, :4] = a[:, :1] + 1e-4 * a[:, 4:8] * np.float32([1, 2, 3, 4])
    assert not attempt(a)[1]
    assert not _is_pivoted(np.float32([[1, 0, 0], [0, 0.5, 0.4], [0, 0, 0.4]]))
