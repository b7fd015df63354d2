import jax
import numpy as np
import pytest
from helpers import assert_well_formed, eps, error, normal, with_spectrum

import jaxqlp


def least_rank(sigma, rtol):
    tails = np.sqrt(np.cumsum(sigma[::-1] ** 2))[::-1]
    return int(np.sum(tails > rtol * tails[0]))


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
