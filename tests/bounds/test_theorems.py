"""The bounds against the printed formulas."""

import math

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.stats
from helpers import with_spectrum

import jaxqlp
from jaxqlp import bounds

slow = pytest.mark.slow
SIGMA = np.arange(1.0, 2001) ** -2
LARGE = (SIGMA, (3000, 2000), 400)  # a size at which the paper's probabilities are positive
OPTIONS = {"oversample": 600, "failure": 0.05}


def test_constants(x64):
    c = bounds.constants("sprqlp", *LARGE, oversample=400, row_samples=880)
    assert c.a1 == pytest.approx(15.68, abs=0.005) and c.mu**3 == pytest.approx(
        4 / (2 * np.pi) ** 0.5
    )
    assert c.c1 == pytest.approx([2.6e-12, 5e-72], rel=0.1, abs=0)  # δ = 1 and δ = 0.1
    assert c.c2[0] == pytest.approx(0.00259 - math.log(3) / 800, abs=1e-5)


def test_formulas_as_printed(x64):
    (m, n), k, p, l1, l2, delta, s = (3000, 2000), 400, 600, 1000, 2001, 0.05, SIGMA
    c = bounds.constants("sprqlp", *LARGE, **OPTIONS)
    cd = (
        np.e
        * l1**0.5
        / (p + 1)
        * (2 / delta) ** (1 / (p + 1))
        * ((n - k) ** 0.5 + l1**0.5 + (2 * np.log(2 / delta)) ** 0.5)
    )
    gu = k * s[0] ** 2 * s[k] ** 2 * cd**2 / (s[k] ** 2 * cd**2 + s[0] ** 2)
    columns = 2 * (c.a1**2 * n / (c.c1[0] ** 2 * l1) + 1) ** 0.5 * s[k]
    rho = (1 + cd**2 * (s[k] / s[:k]) ** 2) ** 0.5
    lost1, lost2 = np.exp(-n) + np.exp(-c.c2[0] * l1), np.exp(-m) + np.exp(-c.c2[1] * l2)
    for method, rows, lost in [
        ("sorqlp", 0, 0),
        ("sprqlp", c.a1 * m**0.5 / (c.c1[1] * l2**0.5), lost2),
    ]:
        both = (lost + lost1) * (method == "sprqlp")
        for function, more, value, failure in [
            (
                bounds.frobenius_error,
                {},
                (1 + rows) * (gu + np.sum(s[k:] ** 2)) ** 0.5,
                lost + delta,
            ),
            (bounds.spectral_error, {}, (1 + rows) * columns, lost + lost1),
            (
                bounds.spectral_error,
                {"source": "remark"},
                (1 + rows) * (gu + s[k] ** 2) ** 0.5,
                lost + delta,
            ),
            (bounds.singular_values_upper, {}, s[:k] + rows * columns, both),
            (bounds.singular_values_lower, {}, s[:k] / rho - rows * columns, both + delta),
        ]:
            b = function(method, *LARGE, **OPTIONS, **more)
            np.testing.assert_allclose(b.value, value, rtol=1e-12)
            np.testing.assert_allclose(b.log_value, np.log(abs(value)), rtol=1e-12, atol=1e-12)
            assert b.probability == pytest.approx(1 - failure) and not b.unmet


def test_vacuous_and_unmet_are_reported_under_jit_and_vmap():
    spectra = np.stack([SIGMA[:200], SIGMA[:200] * 1e-30, SIGMA[:200] * (np.arange(200) < 50)])

    def run(function, method, **options):
        return jax.jit(jax.vmap(lambda s: function(method, s, (200, 200), 50, **options)))(
            spectra.astype("f4")
        )

    b = run(bounds.spectral_error, "sprqlp", oversample=14)
    assert not b.unmet and b.probability.tolist() == [0, 0, 0]
    assert b.value[0] == np.inf and np.isfinite(b.log_value[0]) and b.value[2] == 0
    b = run(bounds.frobenius_error, "sorqlp", oversample=14)
    assert (
        b.value[1] == pytest.approx(float(b.value[0]) * 1e-30, rel=1e-5, abs=0) and b.value[2] == 0
    )
    assert b.probability.tolist() == pytest.approx([0.99] * 3)
    b = run(bounds.frobenius_error, "sorqlp", oversample=0)
    assert b.unmet == ("l1 > (1 + 1/ln k) k",) and not b.probability.any()
    assert run(bounds.frobenius_error, "rqlp", oversample=1, source="sharp").unmet == (
        "oversample >= 2",
    )
    with pytest.raises(ValueError, match="all 200"):
        bounds.frobenius_error("rqlp", SIGMA[:60], (200, 200), 50)


def test_l_value_theorems_against_numpy(rng, key, x64):
    sigma = 0.3 ** np.arange(12.0)
    a, (k, l, s) = with_spectrum(rng, 20, 12, sigma), (5, 8, 2)
    f = jaxqlp.sorqlp(key, a, l, oversample=0)
    r0 = scipy.linalg.qr(np.asarray(f.Q).T @ a, pivoting=True)[1]
    lower, svals = np.linalg.qr(r0.T)[1].T, scipy.linalg.svdvals
    b, rho = (
        svals(lower),
        np.asarray(bounds.constants("sorqlp", sigma, a.shape, k, oversample=3).rho),
    )

    def inside(s):
        l11 = svals(lower[:s, :s])[-1]
        return (
            12**2.5
            * svals(r0[:s, s:])[0] ** 2
            / ((1 - (svals(lower[s:, s:])[0] / l11) ** 2) * l11**2)
        )

    @jax.jit
    def theorems(*x):
        leading = [bounds.leading_l_values("sorqlp", *x, k, split) for split in (s, k + 1)]
        others = bounds.first_l_value("sorqlp", *x, k), bounds.trailing_l_values("sorqlp", *x, k, s)
        return *leading, *others, bounds.trailing_l_values("sprqlp", *x, k, s)

    *found, vacuous = theorems(sigma, f)
    gaps, ratio = (b[1:] / b[:-1]) ** 2, b[s:k] / sigma[s:k]
    expected = [
        (sigma[:s] / svals(lower[:s, :s]) - 1, rho[:s] - 1, rho[:s] * gaps[s - 1], inside(s), 0.99),
        (sigma[:k] / svals(lower[:6, :6])[:k] - 1, rho - 1, rho * gaps[k], inside(6), 0.99),
        (1 / abs(lower[0, 0]) - 1, (rho[0] - 1) / rho[0] / b[0], gaps[0] / b[0], inside(1), 0.99),
        (svals(lower[s:, s:])[:3] / sigma[s:k] - 1, ratio - 1, ratio * gaps[s - 1], inside(s), 1),
    ]
    for bound, terms in zip(found, expected, strict=True):
        for got, wanted in zip(bound, terms, strict=False):
            np.testing.assert_allclose(got, wanted, rtol=1e-7, atol=1e-12)
    assert "sigma_k(B) > C" in vacuous.unmet and vacuous.probability == 0
