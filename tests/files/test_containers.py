"""Files of several arrays: which one is taken, what its attributes mean, and what is lost."""

import contextlib
import gc
import io
import pickle
import zipfile

import h5py
import ml_dtypes
import netCDF4
import numpy as np
import pandas
import pytest
import safetensors.numpy
import scipy.io
import scipy.sparse
import zarr
from helpers import labels_of, read

import jaxqlp
from jaxqlp._files.opening import open_matrix

pytestmark = pytest.mark.every_jax

CUBE = np.arange(60.0).reshape(4, 3, 5) ** 2 % 17 + 1
A = CUBE.reshape(4, 15)
SPARSE = A * (A > 9)


def test_more_axes_are_flattened_in_every_format(tmp_path):
    np.save(tmp_path / "c.npy", CUBE)
    np.save(tmp_path / "f.npy", np.asfortranarray(CUBE))
    np.savez(tmp_path / "a.npz", images=CUBE, labels=A[:, :1])
    scipy.io.savemat(tmp_path / "a.mat", {"x": CUBE, "t": A[0]})
    zarr.save_array(tmp_path / "a.zarr", CUBE)
    safetensors.numpy.save_file({"w": CUBE.astype(ml_dtypes.bfloat16), "b": A[0]}, tmp_path / "w")
    with h5py.File(tmp_path / "73.mat", "w", userblock_size=512) as file:
        file.create_dataset("x", data=CUBE.T, chunks=(2, 2, 2))
    with (tmp_path / "73.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    with h5py.File(tmp_path / "block.h5", "w", userblock_size=8192) as file:
        file["x"] = CUBE
    for path in tmp_path.iterdir():
        np.testing.assert_array_equal(read(path), A, str(path))
        np.testing.assert_array_equal(read(path, transpose=True), A.T)


FORMATS = ["NETCDF4", "NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET"]


@pytest.mark.filterwarnings(
    "error::pytest.PytestUnraisableExceptionWarning", "error::ResourceWarning"
)
@pytest.mark.parametrize("format", FORMATS)
def test_field_is_taken_before_its_bounds_and_land_is_dropped(tmp_path, format):
    land, notes = np.arange(15).reshape(3, 5) % 4 == 0, []
    with netCDF4.Dataset(path := tmp_path / "a.nc", "w", format=format) as file:
        for name, size in {"t": None, "y": 3, "x": 5, "two": 2}.items():
            file.createDimension(name, size)
        file.createVariable("t", "f8", "t").bounds = "edges"
        file.createVariable("edges", "f8", ("t", "two"))[:] = A[:, :2]
        file.createVariable("lat", "f8", ("y", "x"))[:] = CUBE[0]
        field = file.createVariable("sst", "f4", ("t", "y", "x"))
        field[:], field.coordinates = np.ma.masked_array(CUBE, np.tile(land, (4, 1, 1))), "lat"
    np.testing.assert_array_equal(read(path, notes, drop_missing=True), A[:, ~land.ravel()])
    assert "taking 'sst' (4×3×5)" in notes[0] and "4 of the 15 columns" in notes[1]
    with pytest.raises(ValueError, match="row 0, column 0 .* missing.*--drop-missing"):
        read(path)
    path.write_bytes(path.read_bytes()[:-50])
    with pytest.raises(ValueError, match="cut off"):
        read(path)
    gc.collect()  # A file that was left open warns here.


@pytest.mark.parametrize("format", FORMATS[:2])
@pytest.mark.parametrize(
    ("dtype", "odd", "attributes"),
    [
        ("i2", -2, {"_Unsigned": "true", "scale_factor": 0.5}),
        ("i2", -1, {"_Unsigned": "true", "_FillValue": np.int16(-1)}),
        ("i1", -56, {"_Unsigned": "true"}),
        ("i2", 30000, {"scale_factor": np.float32(100), "add_offset": np.float32(7)}),
        ("i2", -32767, {}),
        ("f4", 9.969209968386869e36, {}),
        ("f4", -9999, {"valid_range": np.float32([0, 99])}),
        ("f8", 100, {"valid_max": 99.0}),
        ("i4", -1, {"valid_min": np.int32(0), "scale_factor": 2.0}),
        ("f4", -8, {"missing_value": np.float32([-9, -8])}),
        ("f4", 9.969209968386869e36, {"_FillValue": np.float32(-1)}),
    ],
    ids=range(11),
)
def test_conventions_are_those_of_the_netcdf4_library(tmp_path, format, dtype, odd, attributes):
    stored, attributes = A.astype(dtype), dict(attributes)
    stored[2, 3] = odd
    with netCDF4.Dataset(path := tmp_path / "a.nc", "w", format=format) as file:
        axes = file.createDimension("i", 4), file.createDimension("j", 15)
        v = file.createVariable("v", dtype, axes, fill_value=attributes.pop("_FillValue", None))
        v.set_auto_maskandscale(False)
        v[:] = stored
        v.setncatts(attributes)
    with netCDF4.Dataset(path) as file:
        expected = file["v"][:]
    if np.ma.is_masked(expected):
        with pytest.raises(ValueError, match="row 2, column 3 .* missing"):
            read(path)
    else:
        np.testing.assert_array_equal(read(path), expected)


def test_bytes_have_no_default_fill_and_packing_cannot_wrap(tmp_path):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.createVariable("v", "u1", [file.createDimension("i", 2)] * 2)[:] = 255
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("v", data=np.full((2, 2), 900, "i2")).attrs["scale_factor"] = np.int16(
            99
        )
    assert (read(tmp_path / "a.nc") == 255).all() and (read(tmp_path / "a.h5") == 89100).all()


def put_sparse(root, name, matrix, **attributes):
    group = root.require_group(name)
    for part in ("data", "indices", "indptr"):
        group[part] = getattr(matrix, part)
    group.attrs.update(attributes)
    return group


@pytest.mark.filterwarnings("ignore:.*specification")
@pytest.mark.parametrize("layout", ["csr", "csc"])
@pytest.mark.parametrize("kind", ["hdf5", "zarr"])
def test_anndata_stays_sparse_and_has_labels(tmp_path, kind, layout):
    path, notes = tmp_path / "a", []
    cells, genes = [f"célula{i}" for i in range(4)], [f"g{j}" for j in range(15)]
    root = h5py.File(path, "w") if kind == "hdf5" else zarr.open_group(path, mode="w")
    matrix = scipy.sparse.coo_array(SPARSE).asformat(layout)
    put_sparse(root, "X", matrix, **{"encoding-type": f"{layout}_matrix", "shape": [4, 15]})
    for table, names in {"obs": cells, "var": genes}.items():
        root.require_group(table).attrs["_index"] = "name"
        root[f"{table}/name"] = np.array(names, h5py.string_dtype() if kind == "hdf5" else "T")
    root.require_group("obsm")["X_umap"] = A[:, :2]
    getattr(root, "close", bool)()
    np.testing.assert_array_equal(read(path, notes), SPARSE)
    assert "taking 'X' (4×15, sparse)" in notes[0] and labels_of(path) == (cells, genes)
    with contextlib.ExitStack() as stack:
        assert scipy.sparse.issparse(open_matrix(path, stack, notes.append).read(2))


def test_10x_and_sparse_arrays_that_do_not_fit(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        group = put_sparse(file, "matrix", scipy.sparse.csc_array(SPARSE[:, :4]))
        group.update({"shape": [4, 4], "barcodes": list("abcd"), "features/name": list("wxyz")})
    np.testing.assert_array_equal(read(path, transpose=True), SPARSE[:, :4].T)
    assert labels_of(path, transpose=True) == (list("abcd"), list("wxyz"))
    with h5py.File(path, "r+") as file:
        file["matrix/indices"][0] = 4
    with pytest.raises(ValueError, match="indices"):
        read(path)


def test_side_array_is_never_taken_for_a_main_one_that_cannot_be_read(tmp_path):
    np.savez(tmp_path / "a.npz", x=scipy.sparse.csr_matrix(A), labels=A[:, :1])
    with h5py.File(tmp_path / "a.h5ad", "w") as file:
        file.update({"obs/n": [1], "var/n": [1], "obsm/X_umap": A[:, :2]})
    for name, words in {"a.npz": "'x' is a pickled", "a.h5ad": "only side.*X_umap"}.items():
        with pytest.raises(ValueError, match=words):
            read(tmp_path / name)


def test_links_are_followed_and_a_lost_source_is_an_error(tmp_path, key):
    with h5py.File(tmp_path / "part.h5", "w") as file:
        file["a"] = A
    layout = h5py.VirtualLayout(A.shape, float)
    layout[:] = h5py.VirtualSource("part.h5", "a", A.shape)
    with h5py.File(tmp_path / "link.h5", "w") as file, h5py.File(tmp_path / "view.h5", "w") as view:
        file["x"], file["loop"] = h5py.ExternalLink("part.h5", "a"), h5py.SoftLink("/")
        view.create_virtual_dataset("x", layout)
    for name in ("link.h5", "view.h5"):
        np.testing.assert_array_equal(read(tmp_path / name), A)
    (tmp_path / "part.h5").unlink()
    for name in ("link.h5", "view.h5"):
        with pytest.raises(ValueError, match="'part.h5', which is missing"):
            read(tmp_path / name)
    with h5py.File(tmp_path / "view.h5") as file:
        for function in (jaxqlp.stream_qlp, jaxqlp.svd):
            with pytest.raises(ValueError, match="'part.h5', which is missing"):
                function(key, file["x"], 2)


@pytest.mark.filterwarnings("error")
def test_lost_shards_are_reported_for_paths_and_open_arrays(tmp_path, key):
    layout = {"shape": A.shape, "dtype": "f4", "chunks": (1, 15), "shards": (2, 15)}
    array, notes = zarr.create_array(path := tmp_path / "a", **layout), []
    array[:3] = A[:3]
    for count in (1, 3):
        read(path, notes)
        assert f"{count} of its chunks are not stored" in notes.pop()
        with pytest.raises(UserWarning, match="not stored"):
            jaxqlp.stream_qlp(key, zarr.open(path), 2)
        (path / "c/0/0").unlink(missing_ok=True)
    (path / "c/1/0").write_bytes((path / "c/1/0").read_bytes()[:-9])
    with pytest.raises(ValueError, match="cut off"):
        read(path)


def test_parquet(tmp_path):
    frame = pandas.DataFrame(A, list("pqrs"), [f"c{j}" for j in range(15)]).astype({"c1": int})
    frame.assign(kind="x").to_parquet(path := tmp_path / "a", row_group_size=3)
    np.testing.assert_array_equal(read(path), A)
    assert labels_of(path) == (list("pqrs"), list(frame))
    np.testing.assert_array_equal(read(path, label_columns=[1]), A[:, 1:])
    pandas.DataFrame({"id": range(4), "x": A[:, 0], "y": A[:, 1], "v": list(A)}).to_parquet(path)
    with pytest.raises(ValueError, match="several.*'v'"):
        read(path)
    np.testing.assert_array_equal(read(path, dataset="v"), A)
    frame.iloc[2, 3] = None
    frame.to_parquet(path)
    with pytest.raises(ValueError, match="row 2, column 3"):
        read(path)


def zipped(**members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def test_zip_of_tables(saved):
    members = {"d/t.csv": "a,b\n1,2\n3,4\n", "__MACOSX/d/._t.csv": "x", "README.txt": "words"}
    assert read(saved(zipped(**members), "a.zip")).tolist() == [[1, 2], [3, 4]]
    path = saved(zipped(**members, other="5,6\n"), "a.zip")
    assert read(path, dataset="other").tolist() == [[5, 6]]
    with pytest.raises(ValueError, match="several.*t.csv"):
        read(path)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (pickle.dumps(A), "pickle.*numpy.save"),
        (zipped(**{"xl/workbook.xml": ""}), "Excel.*CSV"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1\0\0", "Excel.*CSV"),
        (zipped(**{"model/data.pkl": ""}), "PyTorch.*safetensors"),
        (b"ARROW1\0\0", "Feather"),
        (b"CDF\x05\0\0", "nccopy"),
        (b"2 15\nthe " + A.astype("f4").tobytes() + b"\x11", "binary word2vec"),
    ],
    ids=range(7),
)
def test_other_formats_are_refused_by_name(saved, content, words):
    with pytest.raises(ValueError, match=words):
        read(saved(content, "a"))
