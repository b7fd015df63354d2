"""The bounds to plan with: that they hold where they are tightest, and how tight they are."""

import jax
import numpy as np
import pytest
import scipy.stats

from jaxqlp import bounds
from jaxqlp.bounds import _study

slow = pytest.mark.slow
I = np.arange(1.0, 121)
SPECTRA = {
    "root": I**-0.5,
    "square": I**-2,
    "slow": 2 ** (-I / 4),
    "fast": 2**-I,
    "step": np.where(I <= 10, 1, 1e-3),
    "flat": I**0,
}
METHODS = ["sorqlp", pytest.param("sprqlp", marks=slow)]


@pytest.fixture(autouse=True)
def optimized(monkeypatch):
    """These studies are long enough to repay XLA's optimizations, which the tests turn off."""
    monkeypatch.setattr(_study, "SOONER", {"xla_backend_optimization_level": 3})


def sharp(method, sigma, rank, norm=bounds.frobenius_error, **options):
    return norm(method, sigma, (len(sigma),) * 2, rank, source="sharp", **options)


def test_moment_bound_by_quadrature(x64):
    """One value beyond a head of six: the squared error is over a Beta variable, at most."""
    sigma = np.r_[np.full(6, 1e9), 1, np.zeros(33)]
    # With l = 8 the last split is q = 6, and 1/(1 + F) is Beta((l − q + 1)/2, q/2).
    beta = scipy.stats.beta(3 / 2, 3)
    orders = np.linspace(1, 1.4, 41)
    moments = np.array([beta.expect(lambda x, r=r: x**-r) for r in orders])
    found = sharp("rqlp", sigma, 6, oversample=2, failure=0.01).value
    assert found == pytest.approx(np.min((moments / 0.01) ** (0.5 / orders)), rel=2e-3)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("head", "shrunk"), [(1, 2), *(pytest.param(h, 3, marks=slow) for h in (6, 14))]
)
def test_holds_where_it_is_tightest_and_a_smaller_one_does_not(method, head, shrunk, key, x64):
    """With a flat tail far below the head, only Jensen's and Markov's inequalities lose."""
    sigma = np.where(head >= I, 1e6, 1)
    study = bounds.simulate(key, sigma, (120, 120), 10, method=method, trials=10_000)
    for failure in 0.3, 0.1, 1e-2, 1e-3:
        spectral = sharp(method, sigma, 10, bounds.spectral_error, failure=failure)
        bound = sharp(method, sigma, 10, failure=failure)
        assert bound.probability == spectral.probability == pytest.approx(1 - failure)
        assert bounds.check_bound(study.whole_spectral, spectral).rate <= failure
        assert bounds.check_bound(study.whole_frobenius, bound).rate <= failure
        smaller = bound._replace(value=bound.value / shrunk)
        assert not bounds.check_bound(study.whole_frobenius, smaller).consistent
    assert study.whole_frobenius.mean() < bounds.expected_error(method, sigma, (120, 120), 10)


@slow
@pytest.mark.optimized
@pytest.mark.parametrize(
    ("method", "promised"),
    [("sorqlp", [1.35, 3.0, 4.1, 7.0, 1.8, 1.1]), ("sprqlp", [1.8, 3.0, 4.0, 7.1, 1.8, 1.6])],
)
def test_distance_from_the_observed_quantile_and_the_prediction(method, promised, key, x64):
    for (name, sigma), ratio in zip(SPECTRA.items(), promised, strict=True):
        study = bounds.simulate(key, sigma, (120, 120), 10, method=method, trials=10_000)
        bound, seen = study.checks["frobenius, sharp"].bound, study.whole_frobenius
        assert 1 < bound.value / np.quantile(seen, 0.99) < 1.1 * ratio
        predicted = bounds.predicted_error(method, sigma, (120, 120), 10)
        assert (0.7 if name == "fast" else 0.9) < predicted / np.sqrt(np.mean(seen**2)) < 1.02


@pytest.mark.parametrize("method", METHODS)
def test_derivatives_in_the_spectrum(method, rng, x64):
    sigma = SPECTRA["square"][:40]
    step = 1e-6 * sigma * rng.standard_normal(40)

    def all_of(s):
        norms = (
            sharp(method, s, 6, n).value for n in (bounds.frobenius_error, bounds.spectral_error)
        )
        means = (f(method, s, (40, 40), 6) for f in (bounds.expected_error, bounds.predicted_error))
        return jax.numpy.stack([*norms, *means])

    jacobian, all_of = jax.jit(jax.jacrev(all_of)), jax.jit(all_of)
    difference = (all_of(sigma + step) - all_of(sigma - step)) / 2
    np.testing.assert_allclose(jacobian(sigma) @ step, difference, rtol=1e-5)
    for rank in 30, 10, 0:
        assert np.isfinite(jacobian(np.where(np.arange(40) < rank, sigma, 0))).all()


@pytest.mark.parametrize("failure", [None, 0.1])
@pytest.mark.parametrize(("method", "factor"), [("rqlp", 3.5), ("sorqlp", 3.0), ("sprqlp", 4.0)])
def test_sketch_sizes_are_just_enough(method, factor, failure, x64):
    # The worst case: a best error of 1, spread so thinly that a later split gains next to nothing.
    sigma, shape = np.r_[np.full(10, 1e6), np.full(10**5, 1e-5**0.5)], (200_000, 100_010)

    def bound(**sizes):
        if failure is None:
            return bounds.expected_error(method, sigma, shape, 10, **sizes)
        return bounds.frobenius_error(
            method, sigma, shape, 10, failure=failure, source="sharp", **sizes
        ).value

    sizes = bounds.sketch_sizes(method, 10, factor, failure=failure)._asdict()
    assert bound(**sizes) <= factor * (1 + 1e-12)
    name = "row_samples" if method == "sprqlp" else "oversample"
    assert bound(**sizes | {name: sizes[name] - 1}) > factor


@pytest.mark.parametrize("function", [bounds.expected_error, bounds.predicted_error])
def test_negative_singular_values_raise_or_give_nan(function):
    sigma = np.r_[np.ones(29), -1].astype("f4")
    with pytest.raises(ValueError, match="not negative"):
        function("rqlp", sigma, (30, 30), 5)
    assert np.isnan(jax.jit(lambda sigma: function("rqlp", sigma, (30, 30), 5))(sigma))
