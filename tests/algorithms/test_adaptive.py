import jax
import numpy as np
import pytest
from helpers import assert_well_formed, eps, error, normal, singular_values, with_spectrum

import jaxqlp


def least_rank(sigma, rtol):
    tails = np.sqrt(np.cumsum(sigma[::-1] ** 2))[::-1]
    return int(np.sum(tails > rtol * tails[0]))


@pytest.mark.every_jax(only=["float32"])
def test_meets_the_tolerance_near_the_least_rank(rng, key, dtype):
    sigma = 0.7 ** np.arange(150)
    a = with_spectrum(rng, 200, 150, sigma, dtype)
    for rtol in (0.3, 1e-3, 1e3 * eps(dtype), 20 * eps(dtype)):
        f, info = jaxqlp.adaptive_qlp(key, a, rtol, max_rank=140, return_info=True)
        assert_well_formed(f, dtype)
        assert error(a, f) <= 1.1 * rtol and info.converged
        assert info.rank == f.numerical_rank(0) <= least_rank(sigma, rtol) + 3
        assert not np.asarray(f.L)[int(info.rank) :].any()


def test_slow_decay_is_not_overshot(rng):
    sigma = 1 / np.arange(1.0, 151)
    a = with_spectrum(rng, 200, 150, sigma, np.float32)
    for seed in range(30):
        f = jaxqlp.adaptive_qlp(jax.random.key(seed), a, 0.2, max_rank=140)
        assert error(a, f) <= 0.2 and int(f.numerical_rank(0)) <= 1.3 * least_rank(sigma, 0.2)
    assert not jaxqlp.adaptive_qlp(jax.random.key(0), a, 1e-9, max_rank=140, return_info=True)[
        1
    ].converged


@pytest.mark.slow
@pytest.mark.parametrize("operator", [False, True])
def test_two_iterations_come_within_a_tenth_of_the_least_rank(rng, key, operator):
    slow_decay = with_spectrum(rng, 400, 300, np.arange(1.0, 301) ** -0.4, np.float32)
    for a in slow_decay, normal(rng, (400, 300), np.float32):
        given = jaxqlp.LinearOperator(a.shape, a.dtype, lambda x, a=a: a @ x) if operator else a
        for rtol in 0.9, 0.8, 0.5:
            f = jaxqlp.adaptive_qlp(key, given, rtol, max_rank=250, power_iters=2)
            assert_well_formed(f, a.dtype)
            # An operator's error is only estimated, with a margin of up to a tenth of its square.
            least = least_rank(singular_values(a), rtol * 0.9 ** (operator / 2))
            assert error(a, f) <= rtol and int(f.numerical_rank(0)) <= 1.1 * least + 1


def test_warnings_name_the_cause(rng, key):
    a = with_spectrum(rng, 200, 150, np.ones(150), np.float32)
    for given, rtol, words in [
        (a, 0.1, "Raise max_rank"),
        (a, 20, "third argument is a relative error"),
        (np.ones_like(a), 1e-9, "rounding"),
        (np.nan * a, 0.1, "NaN"),
    ]:
        with pytest.warns(Warning, match=words):
            jaxqlp.adaptive_qlp(key, given, rtol, max_rank=140)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [float, complex])
def test_gradient_through_iterations_and_several_blocks(rng, key, kind, x64):
    a = with_spectrum(rng, 70, 60, 0.9 ** np.arange(60), kind)
    da, weights = normal(rng, (2, 70, 60), kind)

    @jax.jit
    def loss(a):
        f = jaxqlp.adaptive_qlp(key, a, 0.1, max_rank=30, power_iters=1)
        return (f.to_dense() * weights).sum().real + f.Q[0, 0].real + f.values[3]

    truth = float(loss(a + 1e-6 * da) - loss(a - 1e-6 * da)) / 2e-6
    assert np.sum(np.asarray(jax.grad(loss)(a)) * da).real == pytest.approx(truth, rel=1e-6)


@pytest.mark.slow
def test_lanes_find_their_own_rank_and_say_when_it_was_not_enough(rng, key):
    m, n = 90, 70
    few = np.zeros((m, n))
    few[:17] = normal(rng, (17, n))
    low = normal(rng, (m, 5)) @ normal(rng, (5, n))
    a = np.stack(
        [low, low * 1e-32, low * 1e34, few, np.ones((m, n)), 0 * low, normal(rng, (m, n))]
    ).astype("f4")
    stack, info = jaxqlp.adaptive_qlp(key, a, 1e-5, max_rank=30, return_info=True)
    assert info.rank.tolist() == [5, 5, 5, 17, 1, 0, 30]
    assert info.converged.tolist() == [True] * 6 + [False]
    for i, matrix in enumerate(a):
        f = jax.tree.map(lambda x, i=i: x[i], stack)
        assert_well_formed(f, a.dtype)
        assert error(matrix, f) == pytest.approx(float(info.error[i]), rel=0.1, abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(21, 37), (37, 21), (1, 5)])
def test_can_use_the_whole_rank(rng, key, shape):
    a = normal(rng, shape, np.float32)
    f, info = jaxqlp.adaptive_qlp(key, a, 1e-4, max_rank=min(shape), return_info=True)
    assert info.converged and error(a, f) < 1e-5


@pytest.mark.slow
def test_products_follow_the_rank_found(rng, key):
    a, widths = jax.numpy.asarray(with_spectrum(rng, 200, 150, np.ones(5), np.float32)), []

    def matmat(x):
        jax.debug.callback(lambda: widths.append(x.shape[1]))
        return a @ x

    operator = jaxqlp.LinearOperator(a.shape, a.dtype, matmat, lambda y: a.T @ y)
    assert error(a, jaxqlp.adaptive_qlp(key, operator, 1e-4, max_rank=100)) < 1e-4
    assert 0 < sum(widths) < 40
