import numpy as np
import pytest
import scipy.special

import jaxqlp
from jaxqlp import gallery


def test_spectra(key, x64):
    tail = np.arange(2.0, 37)
    for a, rest in [
        (gallery.pds(key, 40, 5), tail**-2),
        (gallery.eds(key, 40, 5), 2 ** (-(tail - 1) / 4)),
    ]:
        np.testing.assert_allclose(
            np.linalg.svd(a, compute_uv=False), np.r_[np.ones(5), rest], atol=1e-14
        )


def test_with_spectrum_takes_a_shape_and_a_dtype(key):
    a = gallery.with_spectrum(key, [3, 2], (5, 4), dtype=np.complex64)
    assert a.shape == (5, 4) and a.dtype == np.complex64
    np.testing.assert_allclose(np.linalg.svd(a, compute_uv=False), [3, 2, 0, 0], atol=1e-5)


def test_deriv2_follows_hansens_formulas(x64):
    np.testing.assert_allclose(gallery.deriv2(4)[0], -np.array([13, 15, 9, 3]) / 768, rtol=1e-14)
    a, h = np.asarray(gallery.deriv2(9)), 1 / 9
    i, j = np.indices(a.shape) + 1
    lower = np.where(j < i, h**2 * (j - 0.5) * ((i - 0.5) * h - 1), 0)
    diagonal = np.where(j == i, h**2 * ((i**2 - i + 0.25) * h - (i - 2 / 3)), 0)
    np.testing.assert_allclose(a, lower + lower.T + diagonal, rtol=1e-13)


def test_heat_integrates_its_kernel(x64):
    a = np.asarray(gallery.heat(400, kappa=2.0))
    assert not np.triu(a, 1).any() and (a[1:, 1:] == a[:-1, :-1]).all()
    assert a[:, 0].sum() == pytest.approx(scipy.special.erfc(1 / 4), rel=1e-5)


def test_kahan_hides_its_rank_from_qrcp_but_not_from_qlp(x64):
    a = gallery.kahan(90)
    smallest = np.linalg.svd(a, compute_uv=False)[-1]
    f = jaxqlp.qrcp(a)
    assert f.perm.tolist() == list(range(90)) and f.R[-1, -1] > 1e10 * smallest
    assert jaxqlp.qlp(a).values[-1] < 10 * smallest
