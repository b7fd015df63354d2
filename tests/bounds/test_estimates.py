"""The error that is predicted from a spectrum, and the one that is estimated from a matrix."""

import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from helpers import decaying, eps, product, with_spectrum
from jax.experimental.sparse import BCOO

import jaxqlp
from jaxqlp import bounds

slow = pytest.mark.slow


def test_prediction_solves_its_equation_at_any_scale():
    i = np.arange(50.0)
    spectra = np.stack([1 / (1 + i), 0.3**i, i**0, i < 17])

    def solved(s):
        def excess(t):
            return np.sum(1 - 1 / (1 + s**2 * np.exp(t))) - 16

        return (16 / np.exp(scipy.optimize.brentq(excess, -10, 60))) ** 0.5

    predict = jax.jit(jax.vmap(lambda s: bounds.predicted_error("rqlp", s, (60, 50), 6)))
    for scale in 1, 1e30, 1e-20:
        found = predict((scale * spectra).astype("f4"))
        np.testing.assert_allclose(found, [scale * solved(s) for s in spectra], rtol=1e-4)
    exact = predict(np.stack([i < 16, i < 0, -i, i * np.nan]).astype("f4"))
    np.testing.assert_array_equal(exact, [0, 0, np.nan, np.nan])
    two = bounds.predicted_error("sprqlp", spectra[0].astype("f4"), (60, 50), 6, row_samples=25)
    assert two == pytest.approx(3**0.5 * solved(spectra[0]), rel=1e-4)
    with pytest.raises(ValueError, match="not negative"):
        bounds.predicted_error("rqlp", -i, (60, 50), 6)


def test_interval_covers_a_residual_of_rank_one(dtype, rng, key):
    """That is the widest distribution. The estimate's square is then a χ² variable."""
    a = with_spectrum(rng, 60, 50, np.r_[np.ones(6), 1e-2, np.zeros(43)], dtype)
    f, keys = jaxqlp.qlp(a, 6), jax.random.split(key, 4000)
    truth = np.linalg.norm(a - product(f))
    run = jax.jit(jax.vmap(lambda k, p: bounds.estimate_error(k, a, f, failure=p), (0, None)))
    for failure in 0.3, 0.01:
        value, low, high = map(np.asarray, run(keys, failure))
        assert np.mean((truth < low) | (high < truth)) <= failure
        assert np.all((low < value) & (value < high) & (high < 3 * low))
    assert np.mean(value**2) == pytest.approx(truth**2, rel=5 * (2 / 32 / 4000) ** 0.5)


@slow
@pytest.mark.parametrize("method", [jaxqlp.rqlp, jaxqlp.sprqlp])
def test_the_key_that_made_the_factors_may_be_used(method, rng, key):
    a = decaying(rng, 60, 50, "f4")

    def trial(key):
        f = method(key, a, 16, oversample=0)
        return f, bounds.estimate_error(key, a, f, probes=16)

    f, (value, low, high) = jax.jit(jax.vmap(trial))(jax.random.split(key, 1000))
    truth = np.linalg.norm(a - product(f), axis=(1, 2))
    assert np.mean((truth < low) | (high < truth)) <= 0.01
    assert np.mean((value / truth) ** 2) == pytest.approx(1, rel=5 * (2 / 16 / 1000) ** 0.5)


@pytest.mark.every_jax
def test_every_kind_of_matrix_gives_the_same_estimate(rng, key):
    a = decaying(rng, 60, 50, "f4")
    f = jaxqlp.qlp(a, 6)
    expected = bounds.estimate_error(key, a, f)
    operator = jaxqlp.LinearOperator.from_function(lambda x: a @ x, a[0])
    for given in scipy.sparse.csr_array(a), BCOO.fromdense(a), operator:
        np.testing.assert_allclose(bounds.estimate_error(key, given, f), expected, rtol=1e-4)
    for scale in np.float32(2.0**120), np.float32(2.0**-100):
        found = bounds.estimate_error(key, a * scale, f._replace(L=f.L * scale))
        np.testing.assert_allclose(np.array(found) / scale, expected, rtol=1e-4)
    with pytest.raises(ValueError, match=r"shape \(60, 50\), but a has \(50, 60\)"):
        bounds.estimate_error(key, a.T, f)
    with pytest.raises(TypeError, match="must be a QLP"):
        bounds.estimate_error(key, a, jaxqlp.qrcp(a, 6))


@slow
def test_stacks_and_errors_at_rounding(rng, key):
    exact = with_spectrum(rng, 60, 50, np.r_[np.ones(6), np.zeros(44)], "f4")
    a = np.stack([exact, decaying(rng, 60, 50, "f4"), 0 * exact, np.nan * exact])
    f = jaxqlp.qlp(a, 6)
    (value, low, high), truth = (
        bounds.estimate_error(key, a, f),
        np.linalg.norm(a - product(f), axis=(1, 2)),
    )
    assert np.all((low[:3] <= truth[:3]) & (truth[:3] <= high[:3]))
    assert high[0] < 100 * eps("f4") and high[2] == 0 and np.isnan(value[3])
