"""Array stores, beside what xarray, netCDF4 and pandas make of them."""

import contextlib
import json

import h5py
import netCDF4
import numpy as np
import pandas
import pytest
import scipy.sparse
import xarray
import zarr
from helpers import B, K, M, N, decaying, labels_of, read

import jaxqlp
from jaxqlp._checks.matrices import realized
from jaxqlp._files.opening import open_matrix

A = np.arange(60.0).reshape(4, 15) ** 2 % 17 + 1
pytestmark = pytest.mark.filterwarnings("ignore:.*specification")


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("fill", [0, 1, -999, None])
@pytest.mark.parametrize("dtype", ["i2", "f4"])
def test_zarr_of_xarray_is_read_as_xarray_reads_it(tmp_path, version, fill, dtype):
    stored = np.c_[A + 1, np.zeros(4), np.ones(4), np.full(4, -999)].astype(dtype)
    data = xarray.Dataset({"v": (("t", "x"), stored)})
    data.to_zarr(path := tmp_path / "a", zarr_format=version, encoding={"v": {"_FillValue": fill}})
    expected = xarray.open_zarr(path)["v"].dropna("x")
    assert expected.shape[1] == 18 - (fill is not None)
    np.testing.assert_array_equal(read(path, drop_missing=True), expected)


def test_decoded_values_are_taken_as_they_are(tmp_path):
    with netCDF4.Dataset(path := tmp_path / "a.nc", "w") as file:
        v = file.createVariable("v", "i2", [*map(file.createDimension, "tx", A.shape)])
        v.setncatts({"scale_factor": 0.5, "add_offset": 300.0, "valid_range": np.int16([0, 99])})
        v[:] = A + 300
    with xarray.open_dataarray(path) as da, xarray.open_dataarray(path, decode_cf=False) as raw:
        anomaly = (da - da.mean("t")).assign_attrs(da.attrs)
        for given, meant in (da, A + 300), (raw, A + 300), (anomaly, A - A.mean(axis=0)):
            np.testing.assert_array_equal(realized(given, "a"), meant)


def test_valid_files_that_look_like_something_else(tmp_path):
    full = np.where(A > 9, 65535, A).astype("u2")
    with netCDF4.Dataset(tmp_path / "obs.nc", "w") as file:
        axes = [*map(file.createDimension, ("obs", "var"), A.shape)]
        file.createVariable("v", "f8", axes)[:] = full
        file["v"].setncattr_string("missing_value", "NA")
    with h5py.File(tmp_path / "scale.h5", "w") as file:
        file["v"], file["t"] = full, np.arange(4)
        file["t"].make_scale()
        file["v"].dims[0].attach_scale(file["t"])
    with h5py.File(tmp_path / "ones.h5", "w") as file:
        file.create_dataset("v", data=full, fillvalue=1)
    for version in 2, 3:
        zarr.ones(A.shape, store=tmp_path / f"ones{version}", zarr_format=version)[:] = full
    for path in tmp_path.iterdir():
        np.testing.assert_array_equal(read(path), full, str(path))
    zarr.full(A.shape, -999, store=tmp_path / "code")[:2] = A[:2]
    with pytest.raises(ValueError, match="row 2, column 0 .* missing"):
        read(tmp_path / "code")


@pytest.mark.parametrize("version", [2, 3])
def test_unreadable_array_blocks_no_other(tmp_path, version):
    root = zarr.open_group(path := tmp_path / "a", mode="w", zarr_format=version)
    root["good"], root["bad"] = A, A
    file = path / "bad" / (".zarray" if version == 2 else "zarr.json")
    codec = {"compressor": {"id": "none such"}} if version == 2 else {"codecs": [{"name": "?"}]}
    file.write_text(json.dumps(json.loads(file.read_text()) | codec))
    np.testing.assert_array_equal(read(path, dataset="good"), A)
    np.testing.assert_array_equal(read(path, notes := []), A)
    assert "'bad'" in notes[0]
    with pytest.raises(ValueError, match="cannot read 'bad'"):
        read(path, dataset="bad")


def test_categorical_index_of_anndata(tmp_path):
    with h5py.File(path := tmp_path / "a.h5ad", "w") as file:
        file.update({"X": A[:, :2], "obs/_index/codes": [1, 0, -1, 1], "var/_index": [1, 0]})
        file.update({"obs/_index/categories": ["p", "q"], "var/__categories/_index": ["x", "y"]})
    assert labels_of(path) == (["q", "p", "", "q"], ["y", "x"])


def test_square_sparse_arrays_without_a_format_get_a_note(tmp_path):
    a, notes = scipy.sparse.csc_array(A[:, :4]), []
    np.savez(
        path := tmp_path / "a.npz",
        **{x: getattr(a, x) for x in ("data", "indices", "indptr", "shape")},
    )
    np.testing.assert_array_equal(read(path, notes, transpose=True), A[:, :4])
    assert "read by rows (CSR)" in notes[0] and "--transpose" in notes[0]


def test_index_of_a_parquet_file_is_never_data(tmp_path):
    frame, path = pandas.DataFrame(A[:, :3], columns=list("abc")), tmp_path / "a"
    for rows in frame.iloc[[2, 0, 3, 1]], frame.iloc[1:], frame.iloc[::-1]:
        rows.to_parquet(path)
        np.testing.assert_array_equal(read(path, label_columns=[1]), rows[["b", "c"]])
        np.testing.assert_array_equal(read(path, label_columns=[]), rows)
        assert labels_of(path) == (list(map(str, rows.index)), list("abc"))


def test_folder_of_parquet_parts(tmp_path):
    frame = pandas.DataFrame(
        a := np.tile(A[:, :3], (3, 1)) * np.arange(12)[:, None], columns=list("abc")
    )
    (path := tmp_path / "parts").mkdir()
    (path / "_SUCCESS").touch()
    for i in range(12):
        part = frame[i : i + 1][list("abc" if i % 3 == 0 else "cab")]
        part.astype(float if i % 2 else int).to_parquet(path / f"part.{i}.parquet", index=False)
    np.testing.assert_array_equal(read(path), a)
    frame.assign(year=np.repeat([2001, 2002], 6)).to_parquet(
        tmp_path / "years", partition_cols="year"
    )
    np.testing.assert_array_equal(read(tmp_path / "years"), a)
    assert labels_of(tmp_path / "years")[0] == ["2001"] * 6 + ["2002"] * 6
    frame[["a"]].to_parquet(path / "other.parquet")
    with pytest.raises(ValueError, match="other columns"):
        read(path)


def test_parquet_is_read_in_blocks(tmp_path, rng, monkeypatch):
    import pyarrow

    monkeypatch.setattr("jaxqlp._files.formats.parquet.BATCH_ENTRIES", 2**14)
    pandas.DataFrame(rng.random((10**6, 4)), columns=list("abcd")).to_parquet(
        path := tmp_path / "a"
    )
    held, before = [], pyarrow.total_allocated_bytes()
    with contextlib.ExitStack() as stack:
        source = open_matrix(path, stack, lambda _: None)
        while source.read(10**4) is not None:
            held.append(pyarrow.total_allocated_bytes() - before)
    assert max(held) < path.stat().st_size / 2


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("kind", ["virtual", "link", "raw"])
def test_checkpoint_sees_a_change_in_another_file(tmp_path, rng, key, kind):
    def write(a):
        with h5py.File(tmp_path / "part.h5", "w") as file:
            file["a"] = a
        a.tofile(tmp_path / "raw")

    def stop(done, total):
        if done >= 3 * B:
            raise KeyboardInterrupt

    write(a := decaying(rng, M, N, "f4"))
    layout = h5py.VirtualLayout(a.shape, a.dtype)
    layout[:] = h5py.VirtualSource("part.h5", "a", a.shape)
    with h5py.File(path := tmp_path / "view.h5", "w") as view:
        if kind == "virtual":
            view.create_virtual_dataset("x", layout)
        elif kind == "link":
            view["x"] = h5py.ExternalLink("part.h5", "a")
        else:
            view.create_dataset("x", a.shape, a.dtype, external=str(tmp_path / "raw"))
    options = {"block_rows": B, "checkpoint": tmp_path / "c"}
    with pytest.raises(KeyboardInterrupt):
        jaxqlp.stream_qlp(key, path, K, progress=stop, **options)
    write(np.r_[2 * a[:1], a[1:]])
    with pytest.raises(ValueError, match="another source"):
        jaxqlp.stream_qlp(key, path, K, **options)
    write(a)
    np.testing.assert_array_equal(
        jaxqlp.stream_qlp(key, path, K, **options).factors.L,
        jaxqlp.stream_qlp(key, a, K, block_rows=B).factors.L,
    )
