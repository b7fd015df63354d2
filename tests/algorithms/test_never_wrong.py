"""Spectra that fool a test on residuals alone. A result that has converged must be right."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import eps

import jaxqlp
from bench import clusters
from jaxqlp import _checks as check
from jaxqlp._kernels.solvers.plans import plan_for

slow = pytest.mark.slow
long = [slow, pytest.mark.optimized]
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
        pytest.param(2000, 1, "largest", False, 150, marks=long),
        pytest.param(2000, 3, "largest", False, 150, marks=long),
        pytest.param(2000, 8, "magnitude", False, 150, marks=long),
        pytest.param(200, 8, "largest", True, 150, marks=slow),
        pytest.param(2000, 3, "svd", False, 150, marks=long),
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
    assert not np.flatnonzero(converged & wrong).tolist()
    assert converged.mean() >= 0.9  # or giving up would pass


@pytest.mark.every_jax(only=["eigh-operator"])
@pytest.mark.parametrize(
    ("function", "form"),
    [pytest.param(*x, marks=[slow] * (x != ("eigh", "operator"))) for x in clusters.CASES],
)
def test_clusters_that_a_block_cannot_hold(function, form):
    """A sample of `python -m bench clusters`. Narrow blocks miss the most, and cost the least."""
    rank, block = clusters.CASES[function, form]
    a = check.matrix(clusters.matrix(function, form, jnp.ones(clusters.N)), function)
    assert plan_for(a, rank, 0, function == "eigh").block == block
    for extra, place in itertools.product(range(3), clusters.PLACES):
        converged, errors = clusters.outcomes(function, form, extra, place, 400 // block**2 + 10)
        assert converged.all() and errors.max() <= 1


@slow
@pytest.mark.optimized
@pytest.mark.parametrize("form", ["sparse", "operator"])
def test_outlier_just_above_a_crowd_at_the_cut(rng, form):
    """Its vector comes out behind the copies. Without a margin, 1 key in 400 misses it."""
    rank, block = clusters.CASES["svd", form]

    def spectrum():
        copies = np.ones(block + rng.integers(3))
        above = np.linspace(1.5, 1.1, rng.integers(rank - len(copies), rank))
        rest = rng.choice([0.99, 0.9, 0.8]), *np.linspace(rng.choice([0.3, 0.78]), 0, clusters.N)
        return np.r_[above, 1 + RTOL * rng.uniform(1.3, 2.2), copies, rest][: clusters.N]

    spectra = jnp.asarray(np.stack([spectrum() for _ in range(2000)]))
    converged, errors = clusters.outcomes_on("svd", form, spectra, rng)
    assert converged.all() and errors.max() <= 1


@slow
@pytest.mark.parametrize(
    ("top", "k", "form", "count"),
    [
        ([1.0003, 1.0003, 1, 0.8], 3, "operator", 1000),
        ([-1.0003, -1, -1, 1.0002, 0.8], 1, "operator", 1000),  # at the other end
        ([*[1.0004] * 8, 1, 0.99], 8, "dense", 150),
        ([*[1 + 2.8 * RTOL] * 7, 1 + 1.4 * RTOL, 1, 0.9], 8, "dense", 100),
        ([*[1.0003] * 8, 1, 0.8], 9, "guess", 100),  # as many as there are columns beside a guess
    ],
)
def test_cluster_of_one_more_value_than_a_block_holds(top, k, form, count):
    d = jnp.asarray(np.r_[top, np.linspace(0.3, 0, 200)], "f4")
    operator = jaxqlp.LinearOperator((len(d),) * 2, d.dtype, lambda x: d[:, None] * x)
    a, start = jnp.diag(d) if form == "dense" else operator, None
    if form == "guess":  # These are eigenvectors too, but of the wrong values.
        start = jnp.eye(len(d), k, -k)

    def solve(i):
        return jaxqlp.eigh(jax.random.key(i), a, k, start=start, return_info=True)

    (w, _), info = jax.lax.map(solve, jnp.arange(count))
    truth = sorted(d.tolist(), key=abs, reverse=True)[:k]
    assert info.converged.all() and abs(np.asarray(w) - truth).max() <= RTOL + 16 * eps("f4")


@slow
def test_repeated_zero_that_is_found_after_locking(x64):
    w = -np.r_[np.zeros(4), np.linspace(0.1, 1, 96)]
    for seed in range(4):
        assert outcome(jax.random.key(seed), w, 8, "smallest", False) == (True, False)


@slow
@pytest.mark.optimized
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
