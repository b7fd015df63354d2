import io
import warnings

import jax
import numpy as np
import pytest
from helpers import (
    RANDOMIZED,
    B,
    Counting,
    K,
    M,
    N,
    assert_well_formed,
    compilations,
    decaying,
    distance,
    eps,
    error,
    normal,
    product,
    wide,
    with_spectrum,
)

import jaxqlp
from jaxqlp import stream_qlp

slow = pytest.mark.slow


@pytest.fixture
def a(rng):
    return decaying(rng, M, N, np.float32)


def ragged(a, rng):
    """Blocks of any height, all in one reused buffer."""
    buffer = np.empty_like(a)
    for piece in np.split(a, np.sort(np.r_[1, 2, 2, rng.integers(0, len(a), 20)])):
        buffer[: len(piece)] = piece
        yield buffer[: len(piece)]


@pytest.mark.parametrize("center", [False, pytest.param(True, marks=slow)])
@pytest.mark.parametrize("method", ["sorqlp", pytest.param("sprqlp", marks=slow)])
def test_one_pass_gives_the_result_in_memory(rng, key, dtype, method, center):
    a = decaying(rng, M, N, dtype) + center * normal(rng, N, dtype) / 10
    source, options = Counting(a), {"method": method, "center": center, "block_rows": B}
    r = stream_qlp(key, source, K, **options)
    assert (source.reads == 1).all()
    mean = wide(a).mean(axis=0) * center
    assert r.mean is None if not center else distance(mean, r.mean) < 8 * eps(dtype)
    assert_well_formed(r.factors, dtype)
    expected = RANDOMIZED[method](key, (a - mean).astype(dtype), K)
    assert distance(product(expected), product(r.factors)) < 500 * eps(dtype)
    assert r.error == pytest.approx(error(a - mean, r.factors), rel=0.25)
    with compilations() as seen:
        again = stream_qlp(key, ragged(a, rng), K, **options)
    assert not seen
    np.testing.assert_array_equal(again.factors.Q, r.factors.Q)


@slow
@pytest.mark.parametrize(
    "options",
    [
        {"method": "sorqlp"},
        {"method": "sorqlp", "center": True},
        {"method": "sprqlp", "center": True},
        {"method": "sprqlp", "test_matrix": "sparse", "row_samples": 35},
    ],
)
def test_source_stored_by_columns(rng, key, x64, options):
    a = decaying(rng, 90, 200, complex) + 3 * options.get("center", 0)
    source = Counting(a, chunks=(90, 1))
    r = stream_qlp(key, source, K, block_rows=40, **options)
    assert (source.reads == 1).all() and all(index[0] == slice(None) for index in source.requests)
    by_rows = stream_qlp(key, a, K, block_rows=40, **options)
    assert_well_formed(r.factors, a.dtype)
    if options.get("center"):
        assert distance(a.mean(axis=0), r.mean) < 1e-14
        a = a - a.mean(axis=0)
    if options["method"] == "sprqlp":
        assert distance(product(by_rows.factors), product(r.factors)) < 1e-11
    assert error(a, r.factors) == pytest.approx(error(a, by_rows.factors), rel=0.1)
    assert r.error == pytest.approx(error(a, r.factors), rel=0.25)


@slow
@pytest.mark.parametrize("method", ["sorqlp", "sprqlp", "tracking"])
def test_pca_of_millions_of_rows_far_from_the_origin(rng, key, method):
    a = normal(rng, (2_000_000, 3), "f4") * np.float32([3, 2, 1]) @ normal(rng, (3, 24), "f4") / 4
    a[:, 0] += np.linspace(-2, 2, len(a), dtype="f4")  # a drift, so the first block misleads
    a += np.float32(1e4)
    mean = wide(a).mean(axis=0)
    sigma = np.linalg.eigvalsh((a - mean).T @ (a - mean))[::-1][:4] ** 0.5
    r = stream_qlp(key, a, 4, method=method, center=True, block_rows=2000)
    assert abs(r.mean - mean).max() <= np.spacing(np.float32(1e4))
    np.testing.assert_allclose(r.factors.svd()[1], sigma, rtol=3e-3 if method == "sprqlp" else 1e-5)


@slow
@pytest.mark.parametrize("method", ["sorqlp", "sprqlp", "tracking"])
def test_accuracy_does_not_decay_with_the_number_of_blocks(rng, key, method):
    a = normal(rng, (200_000, K), "f4") @ normal(rng, (K, N), "f4")
    a[:1000] = 0
    r = stream_qlp(key, a, K, method=method, block_rows=64 if method == "tracking" else 32)
    assert_well_formed(r.factors, a.dtype)
    assert error(a, r.factors) < 64 * eps(a.dtype)


def test_short_stream_of_single_rows_has_an_exact_error(a, key):
    r = stream_qlp(key, iter(a[:8]), K, center=True)
    assert r.error == pytest.approx(error(a[:8] - a[:8].mean(axis=0), r.factors), rel=1e-4)
    with pytest.raises(ValueError, match="= 3 .*got 5"):
        stream_qlp(key, iter(a[:3]), K)


def test_array_libraries(a, key, tmp_path):
    import dask.array
    import h5py
    import pandas
    import scipy.sparse
    import xarray
    import zarr

    np.save(tmp_path / "a.npy", a)
    np.savetxt(tmp_path / "a.csv", a, delimiter=",")
    lazy = dask.array.from_array(a, chunks=(50, 20))
    expected = stream_qlp(key, a, K, block_rows=B).factors.L
    with h5py.File(tmp_path / "a.h5", "w") as file:
        for source in (
            tmp_path / "a.npy",
            np.load(tmp_path / "a.npy", mmap_mode="r"),
            file.create_dataset("a", data=a, chunks=(32, N)),
            zarr.array(a, chunks=(50, N)),
            lazy,
            xarray.DataArray(a),
            jax.numpy.asarray(a),
            scipy.sparse.coo_array(a),
            lazy[lazy[:, 0] < 9],  # of unknown length
            lazy.map_blocks(scipy.sparse.csr_matrix),
            pandas.DataFrame(a),
            pandas.read_csv(tmp_path / "a.csv", chunksize=50, header=None, dtype="f4"),
        ):
            np.testing.assert_array_equal(
                stream_qlp(key, source, K, block_rows=B).factors.L, expected
            )


def test_lost_precision_is_said_once(a, key):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        stream_qlp(key, np.split(a.astype(float), 7), K, block_rows=B)
    assert ["x64" in str(w.message) for w in caught] == [True]


@pytest.mark.parametrize(("row", "value"), [(0, np.nan), (200, np.inf), (M - 1, np.nan)])
def test_non_finite_entry_stops_the_pass_with_its_row(a, key, row, value):
    a[row, 7] = value
    with pytest.raises(ValueError, match=f"row {row}, column 7"):
        stream_qlp(key, source := Counting(a), K, block_rows=B)
    # Missing cells are counted, which takes the rest of the pass.
    assert (source.reads[row + 2 * B :] == np.isnan(value)).all()


def test_bad_sources(a, key):
    for source, words in [
        ([], "empty"),
        ([a, a[:, :3]], f"row {M} has shape"),
        ([a, a * 1j], "one dtype"),
        (a[0], "two axes"),
        (7, "must be a path"),
        ([(a, a[:, 0])], "array alone"),
        (np.broadcast_to(a[0, 0], (2**30, 2**30)), "memory limit"),
        (np.full_like(a, 3e38), "not finite"),
    ]:
        with pytest.raises((ValueError, TypeError), match=words):
            stream_qlp(key, source, K, block_rows=B)


def test_progress(a, key, monkeypatch):
    calls, screen = [], io.StringIO()
    stream_qlp(key, a, K, block_rows=B, progress=lambda *x: calls.append(x))
    assert calls == [(done, M) for done in (*range(B, M, B), M)]
    monkeypatch.setattr("sys.stderr", screen)
    monkeypatch.setattr("jaxqlp._progress.QUIET_SECONDS", 0)
    monkeypatch.delitem(jaxqlp._progress.sys.modules, "ipykernel", raising=False)
    stream_qlp(key, a, K, block_rows=B)
    assert not screen.getvalue()
    screen.isatty = lambda: True
    stream_qlp(key, a, K, block_rows=B)
    assert f"100%  {M} of {M} rows" in screen.getvalue()


@pytest.mark.slow
def test_error_worse_than_zeros_gets_a_warning(rng, key):
    a = with_spectrum(rng, 400, 200, [60] * 3, "f4") + normal(rng, (400, 200), "f4")
    with pytest.warns(UserWarning, match="no nearer to the matrix than zeros"):
        stream_qlp(key, a, 10, method="sprqlp")
    sketch = jaxqlp.Sketch.empty(key, a.shape, 10).add(a)
    with pytest.warns(UserWarning, match="no nearer to the matrix than zeros"):
        sketch.error(sketch.qlp())
