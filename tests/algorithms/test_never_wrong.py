"""Spectra that fool a test on residuals alone. A result that has converged must be right."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import eps

import jaxqlp
from jaxqlp._kernels.arithmetic.random import NoiseSeed, data_of
from jaxqlp._kernels.solvers.hermitian import Hermitian
from jaxqlp._kernels.solvers.lanczos import Goal, lanczos
from jaxqlp._kernels.solvers.plans import Method, Plan
from jaxqlp._kernels.solvers.tall import Tall

slow = pytest.mark.slow
RTOL = 1e-5


def bulk_with_near_outliers(rng, n):
    """The wanted end is the high one."""
    level = rng.choice([0, 0, 0.5, -0.5, 1])
    near = level + 10 ** rng.uniform(-4.5, -1, rng.integers(1, 4))
    far = np.linspace(-0.6, -1, rng.choice([1, 6, 60]))
    top = [1.2, 1.5][: rng.integers(3)]
    spread = rng.choice([0, 0, 1e-7, 1e-5])
    return np.r_[top, near, far, level - spread * rng.random(n)][:n]


def levels_within_levels(rng, n):
    w = np.ones(1)
    for step in np.sort(10 ** rng.uniform(-5, -1, 2)):
        w = np.add.outer(w, step * np.arange(rng.integers(1, 4))).ravel()
    w = np.repeat(w, rng.integers(1, 7)) - rng.choice([0, 0, 1])
    return np.r_[w, w.min() - rng.choice([0.1, 0.5]) - np.linspace(0, 0.5, n - len(w))]


def heavy_level_at_the_edge_of_a_bulk(rng, n):
    """The level has its value in a few steps, but shows what lies above it only in many."""
    level, spread = 1 + 10 ** rng.uniform(-4, -2), rng.choice([0, 0, 1e-6])
    near = level + 10 ** rng.uniform(-4.7, -3.5, rng.integers(1, 3))
    copies = level - spread * rng.random(rng.integers(2, n // 2))
    return np.r_[near, copies, rng.random(n) ** rng.choice([0.5, 1, 2])][:n]


def outcome(key, w, k, how, dense):
    """Whether it converged, and whether it is wrong. The matrix is not diagonal."""
    n, w = len(w), w * (-1 if how == "smallest" else 1)
    w = np.maximum(w, 0) if how == "svd" else w
    d = jnp.asarray(w)
    truth, rng = np.asarray(d, float), np.random.default_rng(jax.random.key_data(key).tolist())
    if dense:
        q = np.linalg.qr(rng.standard_normal((n, n)))[0]
        a = jnp.asarray((q * truth) @ q.T, d.dtype)
        a = (a + a.T) / 2
        truth = np.linalg.eigvalsh(np.asarray(a, float))
    else:
        # Pairs of rows are mixed by (1, 1; 1, −1), whose square is exactly twice the identity.
        def mixed(x):
            return jnp.concatenate([x[: n // 2] + x[n // 2 :], x[: n // 2] - x[n // 2 :]])

        a = jaxqlp.LinearOperator((n, n), d.dtype, lambda x: mixed(d[:, None] * mixed(x)) / 2)
    if how == "svd":
        (_, found, _), info = jaxqlp.svd(key, a, k, return_info=True)
    else:
        (found, _), info = jaxqlp.eigh(key, a, k, which=how, return_info=True)
    score = {"smallest": np.negative, "largest": np.positive}.get(how, abs)
    truth = np.sort(score(truth))[: -k - 1 : -1]
    allowed = RTOL * abs(truth) + 16 * eps(d.dtype) * abs(w).max()
    return bool(info.converged), (abs(score(np.asarray(found)) - truth) > allowed).any()


@pytest.mark.parametrize(
    ("n", "k", "how", "dense", "count"),
    [
        (300, 1, "smallest", False, 150),
        pytest.param(2000, 1, "largest", False, 150, marks=slow),
        pytest.param(2000, 3, "largest", False, 150, marks=slow),
        pytest.param(2000, 8, "magnitude", False, 150, marks=slow),
        pytest.param(200, 8, "largest", True, 150, marks=slow),
        pytest.param(2000, 3, "svd", False, 150, marks=slow),
        pytest.param(200, 12, "svd", True, 150, marks=slow),
        pytest.param(1_000_000, 1, "smallest", False, 3, marks=slow),
    ],
)
@pytest.mark.parametrize("bits", [32, pytest.param(64, marks=slow)])
def test_none_is_converged_and_wrong(request, rng, n, k, how, dense, count, bits):
    if bits == 64:
        request.getfixturevalue("x64")
    kinds = [bulk_with_near_outliers] * count + [levels_within_levels] * count * (n < 10**6)
    kinds += [heavy_level_at_the_edge_of_a_bulk] * (count // (5 * k))
    converged, wrong = np.transpose(
        [outcome(jax.random.key(i), kind(rng, n), k, how, dense) for i, kind in enumerate(kinds)]
    )
    known = {216} if (n, k, how) == (200, 8, "largest") else set()  # It is of the next test's kind.
    assert set(np.flatnonzero(converged & wrong).tolist()) <= known
    assert converged.mean() >= 0.9  # or giving up would pass


@slow
@pytest.mark.xfail(reason="a known miss, described in docs/algorithms.md", strict=True)
def test_cluster_of_one_more_value_than_a_block_holds(x64):
    """Nine values lie within three times the tolerance, and the blocks have eight columns."""
    w = np.r_[np.full(7, 1 + 2.8 * RTOL), 1 + 1.4 * RTOL, 1, np.linspace(0.9, 0.4, 191)]
    assert not any(all(outcome(jax.random.key(i), w, 8, "largest", True)) for i in range(100))


@slow
def test_repeated_zero_that_is_found_after_locking(x64):
    w = -np.r_[np.zeros(4), np.linspace(0.1, 1, 96)]
    for seed in range(4):
        assert outcome(jax.random.key(seed), w, 8, "smallest", False) == (True, False)


def test_shares_of_the_start_hold_across_restarts(key):
    """They tell an unresolved cluster from a simple eigenvector."""
    a = jnp.diag(jnp.linspace(0, 1, 400) ** 0.5)
    plan = Plan(Method.LANCZOS, 2, 0, 2, 8, 8, 16)

    @jax.jit
    def run(a, noise_seed):
        goal = Goal(plan, jnp.int32(2), jnp.float32(RTOL), jnp.int32(40))
        return lanczos(Hermitian(Tall.of(a, noise_seed), 1), None, goal, noise_seed)

    basis, check = run(a, NoiseSeed(data_of(key)))
    assert check.step * plan.block > 4 * plan.capacity
    np.testing.assert_allclose(basis.random.T @ basis.random, np.eye(2), atol=1e-5)
    np.testing.assert_allclose(basis.start, basis.vh @ basis.random, atol=1e-5)


@slow
@pytest.mark.parametrize("bits", [32, 64])
def test_outlier_beside_a_point_where_values_crowd(request, rng, bits):
    """It takes hundreds of restarts, in which the value creeps, and rounding could add up."""
    if bits == 64:
        request.getfixturevalue("x64")
    spectra = (np.r_[1 + 10 ** rng.uniform(-4.7, -3), 1 - rng.random(299) ** 8] for _ in range(40))
    converged, wrong = np.transpose(
        [outcome(jax.random.key(i), w, 1, "largest", True) for i, w in enumerate(spectra)]
    )
    assert not (converged & wrong).any() and converged.mean() >= 0.5
