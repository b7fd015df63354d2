"""The tracking method, several passes, and `stream_pca`."""

import itertools

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import sklearn.decomposition
from helpers import (
    B,
    Counting,
    K,
    M,
    N,
    assert_values,
    assert_well_formed,
    compilations,
    decaying,
    distance,
    eps,
    error,
    normal,
    singular_values,
    wide,
    with_spectrum,
)

import jaxqlp
from jaxqlp import stream_pca, stream_qlp

slow = pytest.mark.slow


def track(key, source, **options):
    return stream_qlp(key, source, K, **{"method": "tracking", "block_rows": B} | options)


def excess(a, f):
    return (
        error(a, f) * np.linalg.norm(wide(a)) / np.linalg.norm(singular_values(a)[len(f.L) :]) - 1
    )


def orders(rng, dtype):
    a, noise = with_spectrum(rng, M, N, np.arange(1, N + 1) ** -0.5, dtype), normal(rng, (M, N))
    angle = np.linspace(0, 1, M)[:, None]
    early = np.r_[a[:B] * 30, noise[B:] / 100]
    cases = {
        "random": a,
        "by norm": a[np.argsort(np.linalg.norm(a, axis=1))],
        "drifting": np.exp(-((angle * N - np.arange(N)) ** 2) / 50) * noise,
        "block diagonal": scipy.linalg.block_diag(*(a[i::4, :10] * (1 + i) for i in range(4))),
        "signal first": early,
        "signal last": early[::-1],
        "adding up slowly": np.r_[np.eye(N - 1, N), np.eye(N)[[-1] * (M - N + 1)] / 9],
    }
    return {name: x.astype(dtype) for name, x in cases.items()}


def test_any_order_of_rows_is_near_the_best_and_never_behind_sorqlp(rng, key, dtype):
    for name, a in orders(rng, dtype).items():
        r = track(key, source := Counting(a))
        assert (source.reads == 1).all()
        assert_well_formed(r.factors, dtype)
        assert excess(a, r.factors) < 0.03, name
        assert error(a, r.factors) <= error(a, stream_qlp(key, a, K, block_rows=B).factors) + 1e-6
        assert r.error == pytest.approx(error(a, r.factors), rel=1e-3)
        shares = wide(r.factors.values) / singular_values(a)[:K]
        assert shares.min() > 0.9 and shares.max() < 1 + 64 * eps(dtype), name
        assert 1 / shares.min() - 1 <= r.value_error + 64 * eps(dtype), name
        with compilations() as seen:
            np.testing.assert_array_equal(track(key, iter(a)).factors.Q, r.factors.Q)
        assert not seen


def test_low_rank_zero_and_extreme_scales(rng, key):
    a = with_spectrum(rng, M, N, [3, 2, 1], "f4")
    for scale in (0, 1e-25, 1, 1e25):
        r = track(key, a * scale)
        assert_well_formed(r.factors, a.dtype)
        assert max(error(a * scale, r.factors), r.error) < 64 * eps(a.dtype) and r.value_error == 0
    a = decaying(rng, M, N, "f4") + np.float32(30)  # σ₁ is 5·10⁴ times σ₆
    assert excess(a, track(key, a).factors) < 0.03


@slow
def test_single_block_gets_the_answer_of_svd(rng, key):
    a = decaying(rng, B, N, "f4")
    for source in (a, iter(a)):
        np.testing.assert_array_equal(track(key, source).factors.values, jaxqlp.svd(key, a, K)[1])


def test_passes_converge_and_say_how_far(rng, key):
    a, values = orders(rng, np.dtype("f4"))["drifting"], []
    for passes in (1, 2, 3):
        r = track(key, source := Counting(a), passes=passes)
        assert (source.reads == passes).all()
        assert_values(r.factors.values, singular_values(a), r.value_error)
        values.append(wide(r.factors.values))
    assert r.change == pytest.approx(abs(values[1] / values[2] - 1).max(), abs=2e-6)
    assert r.value_error < 0.01 and len(r) == 3


def test_a_small_move_is_no_proof(rng, key):
    for top, second, floor in itertools.product((3, 1000), (1.002, 1.02, 1.3), (1, 0.9, 0.3)):
        sigma = np.r_[top, second, np.linspace(1, floor, N - 2)]
        a = with_spectrum(rng, M, N, sigma, "f4")
        for passes in 2, 4:
            r = track(key, a, passes=passes)
            assert_values(r.factors.values, sigma, min(r.value_error, 1))


@slow
def test_value_just_above_a_flat_tail_has_not_converged(rng, key):
    u = np.linalg.qr(np.c_[np.ones(4000), normal(rng, (4000, 120))])[0][:, 1:]
    a = u * np.r_[1000, 1.02, np.ones(118)] @ np.linalg.qr(normal(rng, (120, 120)))[0]
    p = stream_pca(key, a.astype("f4"), 4, block_rows=500, passes=2)
    assert not p.converged and p.error > 1.02 / p.singular_values[1] - 1


@slow
@pytest.mark.parametrize("method", ["sorqlp", "sprqlp"])
def test_later_passes_are_power_iterations(rng, key, method):
    a = decaying(rng, M, N, "f4")
    r = stream_qlp(key, np.array_split(a, 9), K, method=method, passes=3, block_rows=B)
    assert error(a, r.factors) == pytest.approx(
        error(a, jaxqlp.rqlp(key, a, K, power_iters=2)), 1e-4
    )
    assert r.change < 1e-3


def test_passes_need_a_source_that_gives_the_same_rows_again(rng, key):
    a = decaying(rng, M, N, "f4")
    for call in (lambda x: track(key, x, passes=2), lambda x: stream_pca(key, x, K, scale=True)):
        with pytest.raises(ValueError, match="read again"):
            call(rows := iter(a))
        assert len(list(rows)) == M

    class Shrinking:
        def __iter__(self, sizes=iter([M, M - 1])):  # noqa: B008
            return iter(a[: next(sizes)])

    with pytest.raises(ValueError, match=f"{M - 1} rows in pass 2"):
        track(key, Shrinking(), passes=2)


@pytest.fixture
def table(rng):
    """Sparse, with a constant column and one that is 10⁴ spreads from the origin."""
    a = (
        normal(rng, (M, 8))
        * 0.7 ** np.arange(8)
        @ normal(rng, (8, 90))
        * (rng.random((M, 1)) < 0.08)
    )
    a[:, 0], a[:, 1] = 0.1, normal(rng, M) + 1e4
    return a.astype("f4")


@pytest.mark.every_jax(only=["dense-True"])
@pytest.mark.parametrize(
    ("form", "scale"),
    [("dense", True)]
    + [
        pytest.param(f, s, marks=slow)
        for f in ("sparse", "columns", "sparse columns")
        for s in (0, 1)
    ],
)
def test_pca_agrees_with_scikit_learn(table, key, form, scale, monkeypatch, tmp_path):
    source = Counting(table, chunks=(M, 1) if form == "columns" else None)
    options = {"scale": scale, "block_rows": 40}
    if "sparse" in form:
        source = scipy.sparse.csr_array(table.T if "columns" in form else table)
        scipy.sparse.save_npz(tmp_path / "a.npz", source)
        source, options["transpose"] = tmp_path / "a.npz", "columns" in form
        monkeypatch.delattr("jaxqlp._streams.reading.Reader._read_dense")
    p = stream_pca(key, source, K, **options)
    assert "sparse" in form or (source.reads == 1 + scale).all()
    spread = np.where(np.ptp(table, axis=0) * scale > 0, wide(table).std(axis=0, ddof=1), 1)
    truth = sklearn.decomposition.PCA(K, svd_solver="full")
    assert p.converged and distance(truth.fit_transform(wide(table) / spread), p.scores) < 1e-4
    assert distance(truth.components_, p.components) < 1e-4
    for name in ("singular_values", "explained_variance", "explained_variance_ratio"):
        np.testing.assert_allclose(getattr(p, name), getattr(truth, f"{name}_"), 2e-5)
    np.testing.assert_allclose(p.scale, spread, 1e-5)
    np.testing.assert_allclose(p.mean, wide(table).mean(axis=0), 1e-6, 1e-6)
    jaxqlp.save(tmp_path / "p", p)
    assert all(jax.tree.map(np.array_equal, jaxqlp.load(tmp_path / "p"), p))


@slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("chunks", [None, (M, 1)])
@pytest.mark.parametrize("block_rows", [20, None])
def test_integers_are_centered_before_they_are_rounded(rng, key, chunks, block_rows):
    a = 1_700_000_000 + rng.integers(0, 20, (M, 3)) @ rng.integers(0, 9, (3, N))
    r = stream_qlp(key, Counting(a, chunks), K, center=True, block_rows=block_rows)
    assert error(a - a.mean(axis=0), r.factors) < 1e-5 and distance(a.mean(axis=0), r.mean) < 1e-7
    with pytest.raises(UserWarning, match="lose their last digits"):
        stream_qlp(key, Counting(a, chunks), K, block_rows=block_rows)
