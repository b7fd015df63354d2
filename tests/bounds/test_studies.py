"""Monte Carlo studies: on a matrix, and from its spectrum alone."""

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.stats
from helpers import decaying, eps, error, product, with_spectrum

import jaxqlp
from jaxqlp import bounds
from jaxqlp.bounds import _simulation, _study

slow = pytest.mark.slow
SIGMA = (np.arange(1.0, 51) ** -1).astype("f4")


def columns(*studies):
    """Each number that a trial yields."""
    return np.vstack([np.column_stack(study[:-1]) for study in studies]).T


@pytest.mark.parametrize(
    ("method", "shape", "options"),
    [
        ("sorqlp", (60, 50), {}),
        pytest.param("rqlp", (12, 50), {"oversample": 2, "refine": 1}, marks=slow),
        pytest.param("sprqlp", (30, 70), {"oversample": 3, "row_samples": 14}, marks=slow),
    ],
)
def test_simulation_is_distributed_as_the_method(method, shape, options, rng, key):
    sigma, options = SIGMA[: min(shape)], {"method": method, **options}
    real = columns(
        *(
            bounds.monte_carlo(k, with_spectrum(rng, *shape, sigma, "f4"), 6, trials=1, **options)
            for k in jax.random.split(jax.random.key(1), 600)
        )
    )

    def least_p_value(sigma):
        simulated = columns(bounds.simulate(key, sigma, shape, 6, trials=4000, **options))
        return scipy.stats.ks_2samp(real, simulated, axis=1, method="asymp").pvalue.min()

    assert least_p_value(sigma) > 1e-4 / len(real) > least_p_value(sigma**1.05)


@slow
@pytest.mark.parametrize("method", ["sorqlp", "sprqlp"])
def test_a_simulated_trial_is_the_papers_on_the_same_draws(method, key, x64, monkeypatch, rng):
    sigma, (m, n), k, l, l2 = 0.8 ** np.arange(30.0), (30, 40), 4, 9, 19
    draws = {1: rng.standard_normal((l, m)), 2: rng.standard_normal((l2, m))}
    draws[7] = rng.standard_normal((l, n))
    monkeypatch.setattr(_simulation, "gaussian", lambda _, use, *rest: draws[use])
    design = _study.Design.of(method, (m, n), k, l - k, None, 0)
    found = jax.jit(lambda s: _simulation._trial(key, s, design))(sigma)

    a, v = np.diag(sigma), np.linalg.qr(sigma[:, None] * draws[1].T)[0]
    b = np.linalg.pinv(draws[2] @ v) @ draws[2] @ a if method == "sprqlp" else v.T @ a
    turn = np.linalg.qr(b.T)[0] @ np.linalg.qr(draws[7].T)[0].T  # the right singular vectors
    q0, r0, _ = scipy.linalg.qr(b @ turn, pivoting=True)
    _, lt, order = scipy.linalg.qr(r0.T, pivoting=True, mode="economic")
    rests = [a - v @ q @ q.T @ b for q in (q0[:, order[:k]], q0)]
    np.testing.assert_allclose(found[0], [np.linalg.norm(x) for x in rests], rtol=1e-12)
    np.testing.assert_allclose(found[1], [np.linalg.norm(x, 2) for x in rests], rtol=1e-3)
    np.testing.assert_allclose(found[2], abs(np.diag(lt))[:k], rtol=1e-12)
    np.testing.assert_allclose(found[3], scipy.linalg.svdvals(b)[:k], rtol=1e-12)


@pytest.mark.every_jax(only=["sorqlp"])
@pytest.mark.parametrize("method", ["sorqlp", pytest.param("sprqlp", marks=slow)])
def test_errors_of_a_few_eps_are_measured(method, key):
    """Far below the head, the error is proportional to the tail, draw by draw."""

    def study(tail, size=1.0):
        sigma = (size * np.r_[np.ones(6), np.full(44, tail)]).astype("f4")
        return bounds.simulate(key, sigma, (60, 50), 6, method=method, trials=64)

    tail = 4 * eps("f4")
    clear, faint, exact = study(1e-3), study(tail, 1e30), study(0)
    for name in "whole_frobenius", "whole_spectral":
        expected = getattr(clear, name) * tail / 1e-3
        np.testing.assert_allclose(getattr(faint, name) / 1e30, expected, atol=16 * eps("f4"))
        assert np.median(getattr(faint, name) / 1e30 / expected) == pytest.approx(1, abs=0.1)
        assert getattr(exact, name).max() < 32 * eps("f4")
    assert all(c.rate == 0 for c in exact.checks.values())


@slow
@pytest.mark.parametrize(("shape", "rank"), [((10**6, 3), 1), ((2, 200_000), 2), ((1, 1), 1)])
def test_a_sketch_of_everything_has_no_error(shape, rank, key):
    for method in "rqlp", "sprqlp":
        study = bounds.simulate(key, SIGMA[: min(shape)], shape, rank, method=method, trials=4)
        assert study.whole_frobenius.max() < 32 * eps("f4")
        np.testing.assert_allclose(study.singular_values[0], SIGMA[:rank], rtol=32 * eps("f4"))


@slow
def test_trials_together_equal_those_in_turn_and_lower_for_accelerators(key):
    keys, design = jax.random.split(key, 5), _study.Design.of("sprqlp", (60, 50), 6, 10, None, 0)
    together, in_turn = (
        jax.jit(run, static_argnums=2) for run in (_simulation._together, _simulation._in_turn)
    )
    for x, y in zip(together(keys, SIGMA, design), in_turn(keys, SIGMA, design), strict=True):
        np.testing.assert_allclose(x, y, rtol=1e-3)
    assert jax.export.export(together, platforms=["cuda", "tpu"])(keys, SIGMA, design)


@pytest.mark.parametrize(
    ("sigma", "message"),
    [
        (-SIGMA, "not negative, but the one at 0 is -1"),
        (np.r_[SIGMA[1:], np.nan], "the one at 49 is nan"),
        (np.r_[np.inf, SIGMA[1:]], "finite"),
        (SIGMA[:20], "all 50 real values.*Pad with zeros"),
        (SIGMA * 1j, "real values"),
        (0 * SIGMA, "all zero"),
    ],
)
def test_bad_spectra(sigma, message, key):
    with pytest.raises(ValueError, match=message):
        bounds.simulate(key, sigma, (60, 50), 6)


def test_progress_and_interruption(key, capsys):
    def study(sigma=SIGMA, trials=150, **options):
        return bounds.simulate(key, sigma, (60, 50), 6, trials=trials, **options)

    seen = []
    whole = study(progress=lambda *state: seen.append(state))
    assert seen == [(64, 150), (128, 150), (150, 150)]
    np.testing.assert_array_equal(study(SIGMA[::-1], progress=True).frobenius, whole.frobenius)
    assert "150 of 150 trials" in capsys.readouterr().err

    def interrupt(*_):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):  # the rest would outlast the test's timeout
        study(trials=10**7, progress=interrupt)


@pytest.mark.parametrize(
    "method", ["sorqlp", *(pytest.param(m, marks=slow) for m in ("rqlp", "sprqlp"))]
)
def test_bounds_hold_and_a_shrunken_one_is_rejected(method, rng, key):
    for a in (
        decaying(rng, 60, 50, "f4"),
        with_spectrum(rng, 60, 50, np.r_[[1] * 6, [0.01] * 44], "f4"),
    ):
        study = bounds.monte_carlo(key, a, 6, method=method, trials=1500, failure=0.05)
        sigma = np.linalg.svd(a, compute_uv=False)
        observed = {"frobenius": study.whole_frobenius, "spectral": study.whole_spectral}
        assert len(study.checks) == 7
        for name, check in study.checks.items():
            bound, lower = check.bound, "lower" in name
            values = observed.get(name.split(",")[0], study.singular_values)
            # The paper's bounds with c₁ or c₂ are vacuous: all of Algorithm 3's, and one more.
            if "sharp" not in name and (method == "sprqlp" or name == "spectral, paper"):
                assert bound.probability == 0 and check.consistent
                assert np.all(bound.log_value > np.log(1e6 * sigma[0]))
                assert np.all((np.asarray(bound.value) < 0) == lower)
                continue
            assert check.consistent and check.rate <= 0.05 and bound.probability >= 0.95 - 1e-6
            tighter = bound._replace(value=bound.value * (1000 if lower else 0.01))
            assert not bounds.check_bound(values, tighter, lower=lower).consistent
        mean = bounds.expected_error(method, sigma, a.shape, 6)
        assert mean / 3 < study.whole_frobenius.mean() < mean


@slow
def test_study_measures_what_a_loop_does(rng, key, x64):
    a = with_spectrum(rng, 60, 50, np.r_[np.ones(8), np.arange(2.0, 44) ** -0.5], complex) * 1e100
    study, sigma = (
        bounds.monte_carlo(key, a, 6, trials=10, chunk=4),
        np.linalg.svd(a, compute_uv=False),
    )
    for i, trial_key in enumerate(jax.random.split(key, 10)):
        f, whole = (jaxqlp.sorqlp(trial_key, a, k, oversample=16 - k, refine=0) for k in (6, 16))
        assert study.frobenius[i] == pytest.approx(error(a, f))
        assert study.whole_frobenius[i] == pytest.approx(np.linalg.norm(a - product(whole)))
        assert study.spectral[i] == pytest.approx(
            np.linalg.norm(a - product(f), 2) / sigma[0], 1e-3
        )
        assert study.whole_spectral[i] == pytest.approx(np.linalg.norm(a - product(whole), 2), 1e-3)
        np.testing.assert_allclose(study.relative[i], abs(f.values / sigma[:6] - 1), atol=1e-12)


def test_check_gives_the_exact_binomial_interval():
    bound = bounds.Bound(np.float32(92.5), np.float32(0.99), 0, {})
    check = bounds.check_bound(np.r_[np.arange(99.0), np.nan], bound)
    assert check.rate == 0.07 and not check.consistent
    assert check.interval == pytest.approx(tuple(scipy.stats.binomtest(7, 100).proportion_ci(0.99)))
