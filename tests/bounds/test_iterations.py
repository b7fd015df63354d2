"""`error_curve`, and the studies and bounds with power iterations."""

import functools

import jax
import numpy as np
import pytest
import scipy.stats
from helpers import distance, eps, product, with_spectrum

import jaxqlp
from jaxqlp import bounds
from jaxqlp._kernels.arithmetic.random import Use, gaussian, seed_of

slow = pytest.mark.slow
INDEX = np.arange(1.0, 61)
SPECTRA = [INDEX**-0.5, INDEX**-2, 2 ** (-INDEX / 4), 0.5**INDEX, np.where(INDEX < 7, 1, 1e-3)]
SPECTRA += [INDEX**0, np.where(INDEX < 7, 1, 0.7)]


@functools.partial(jax.jit, static_argnums=(2, 3))
def curves(keys, sigma, columns=12, p=0):
    return jax.vmap(lambda key: bounds.error_curve(key, sigma, columns, power_iters=p))(keys)


@pytest.mark.parametrize("p", [0, 2])
def test_curve_is_the_subspace_iteration_at_every_size(p, key, x64):
    sigma = 1e200 * INDEX**-0.5
    omega = np.asarray(gaussian(seed_of(key), Use.COLUMNS, np.arange(12), np.arange(60), float)).T
    a = np.diag(INDEX**-0.5)
    bases = (np.linalg.qr(a ** (2 * p + 1) @ omega[:, :l])[0] for l in range(1, 13))
    truth = [1e200 * np.linalg.norm(a - v @ v.T @ a) for v in bases]
    np.testing.assert_allclose(
        bounds.error_curve(key, sigma[::-1], 12, power_iters=p), truth, 1e-10
    )


@slow
@pytest.mark.parametrize("p, l", [(0, 5), (1, 12)])
def test_curve_and_studies_are_distributed_as_rqlp(p, l, rng, key):
    a = with_spectrum(rng, 80, 60, sigma := SPECTRA[0].astype("f4"), "f4")
    keys, others = jax.random.split(key, (2, 1500))
    f = jax.vmap(lambda key: jaxqlp.rqlp(key, a, l, oversample=0, power_iters=p, refine=0))(others)
    real = np.linalg.norm(a - product(f), axis=(1, 2))
    options = {"method": "rqlp", "oversample": 2, "power_iters": p, "trials": 1500}
    for found in (
        curves(keys, sigma, 12, p)[:, l - 1],
        bounds.simulate(key, sigma, a.shape, l - 2, **options).whole_frobenius,
        (study := bounds.monte_carlo(key, a, l - 2, **options)).whole_frobenius,
    ):
        assert scipy.stats.ks_2samp(real, found).pvalue > 1e-4
    assert scipy.stats.ks_2samp(real, curves(keys, sigma, 12, p)[:, l - 2]).pvalue < 1e-4
    assert len(study.checks) == (2 if p else 7)


def test_curve_measures_a_few_eps_and_plain_spectra(key):
    def curve(tail):
        sigma = np.where(INDEX < 7, 1, tail).astype("f4")
        return np.asarray(curves(jax.random.split(key, 64), sigma))[:, 9:]

    tail = 4 * eps("f4")
    np.testing.assert_allclose(curve(tail), curve(1e-3) * tail / 1e-3, atol=16 * eps("f4"))
    assert curve(0).max() < 16 * eps("f4") and np.isnan(curve(-1)).all()
    assert distance(np.sqrt([50, 49, 48]), curve(1)[0]) < 16 * eps("f4")
    assert not np.any(curves(jax.random.split(key, 64), np.zeros(60, "f4")))


@slow
def test_curve_has_a_derivative_in_the_spectrum(key, x64):
    last = jax.jit(lambda s: bounds.error_curve(key, s, 5, power_iters=1)[-1])
    sigma, step = SPECTRA[0], 1e-6 * np.cos(INDEX)
    truth = float(last(sigma + step) - last(sigma - step)) / 2
    assert float(jax.grad(last)(sigma) @ step) == pytest.approx(truth, rel=1e-6)


@slow
@pytest.mark.parametrize("p", [1, 2])
@pytest.mark.parametrize("oversample", [2, 8])
def test_no_bound_fails_more_often_than_it_says(p, oversample, rng):
    """The trials are NumPy's."""
    l, trials = 6 + oversample, 1000
    for sigma in SPECTRA:
        v = rng.standard_normal((trials, 60, l))
        for _ in range(2 * p + 1):
            v = np.linalg.qr(sigma[:, None] * v)[0]
        rest = np.diag(sigma) - v @ (v.mT * sigma)
        squares = np.linalg.eigvalsh(rest.mT @ rest)
        errors = np.sqrt(abs(squares).sum(1)), np.sqrt(squares[:, -1])
        given, options = ("rqlp", sigma.astype("f4"), (60, 60), 6), {"oversample": oversample}
        mean = bounds.expected_error(*given, **options, power_iters=p)
        assert errors[0].mean() <= mean * (1 + 1e-5)
        assert mean <= bounds.expected_error(*given, **options) * (1 + 1e-5)
        for function, error in zip(
            (bounds.frobenius_error, bounds.spectral_error), errors, strict=True
        ):
            for failure in 0.5, 0.05:
                bound = function(*given, **options, power_iters=p, failure=failure, source="sharp")
                assert float(bound.probability) == pytest.approx(1 - failure)
                assert bounds.check_bound(error, bound, slack=1e-5 * error.max()).rate <= failure
                assert bound.value < 20 * np.quantile(error, 1 - failure)


@pytest.mark.parametrize("failure", [1e-37, 1e-60])
def test_no_bound_is_nan_at_a_tiny_failure(failure):
    sigma = np.float32([INDEX < 5, 0 * INDEX, 1 / INDEX])
    sharp = [{"source": "sharp"}, {"source": "sharp", "power_iters": 1}]
    for function, options in [
        *((bounds.frobenius_error, x) for x in [{}, *sharp]),
        *((bounds.spectral_error, x) for x in [{"source": "remark"}, *sharp]),
        (bounds.singular_values_lower, {}),
    ]:
        values = [
            function("rqlp", s, (60, 60), 10, failure=failure, **options).value for s in sigma
        ]
        assert not np.isnan(values).any() and (not options or values[0] == values[1] == 0)


def test_errors_point_to_what_works(key):
    sigma, keys = SPECTRA[0].astype("f4"), jax.random.split(key, 2)
    given = sigma, (60, 60), 6
    for call, words in [
        (lambda: jax.vmap(lambda k: bounds.simulate(k, *given))(keys), "error_curve"),
        (lambda: jax.jit(lambda: bounds.simulate(key, *given))(), "error_curve"),
        (lambda: jax.vmap(lambda k: bounds.monte_carlo(k, np.eye(9), 2))(keys), "error_curve"),
        (lambda: bounds.simulate(key, *given, power_iters=1), "method='rqlp'"),
        (lambda: bounds.frobenius_error("rqlp", *given, power_iters=1), "source='sharp'"),
        (lambda: bounds.error_curve(key, sigma, 61), "at most the number"),
        (lambda: bounds.error_curve(key, -sigma, 6), "not negative"),
    ]:
        with pytest.raises((TypeError, ValueError), match=words):
            call()
