"""Pivoted QR against LAPACK."""

import jax
import numpy as np
import pytest
import scipy.linalg
from helpers import assert_well_formed, decaying, distance, eps, error, normal, with_spectrum

import jaxqlp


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
