"""Every reader gives the matrix that was saved, or says what is wrong and where."""

import bz2
import contextlib
import gzip
import io
import sys

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import xarray
import zarr
from helpers import read

A = np.array([[1.5, -2.25, 1234.5], [4.125, 5, 6.5], [7, 8.75, -9.5], [0.25, 12000, 3]])


def npy(a):
    np.save(buffer := io.BytesIO(), a)
    return buffer.getvalue()


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("dtype", ["<f8", ">f8", ">f4", ">c16", "<i2", "?"])
def test_npy_and_npz(saved, tmp_path, order, dtype):
    a = A.astype(dtype, order=order)
    np.savez_compressed(tmp_path / "a.npz", x=a, names=np.array(["p"]), vector=A[0])
    for path in (
        saved(npy(a), "a.npy"),
        saved(gzip.compress(npy(a)), "a.npy.gz"),
        tmp_path / "a.npz",
    ):
        np.testing.assert_array_equal(read(path), a)


def test_containers(tmp_path):
    both = {"x": A, "y": 2 * A}
    np.savez(tmp_path / "a.npz", **both)
    scipy.io.savemat(tmp_path / "a.mat", both)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update(both)
    zarr.save_group(tmp_path / "a.zarr", **both)
    for name in ("a.npz", "a.mat", "a.h5", "a.zarr"):
        np.testing.assert_array_equal(read(tmp_path / name, dataset="y"), 2 * A)
        for dataset in (None, "z"):
            with pytest.raises(ValueError, match=r"(?=.*--dataset).*'x' \(4×3\), 'y'"):
                read(tmp_path / name, dataset=dataset)
    scipy.io.savemat(
        tmp_path / "s.mat", {"s": {"A": scipy.sparse.csc_array(A), "b": A[0], "n": "x"}}
    )
    scipy.io.savemat(tmp_path / "v4.mat", {"A": A, "n": 3}, format="4")
    scipy.sparse.save_npz(tmp_path / "s.npz", scipy.sparse.csr_array(A))
    zarr.save_array(tmp_path / "one.zarr", A, zarr_format=2)
    for name in ("s.mat", "v4.mat", "s.npz", "one.zarr"):
        np.testing.assert_array_equal(read(tmp_path / name), A)


def test_matlab_7_3(tmp_path):
    sparse = scipy.sparse.csc_array(A)
    with h5py.File(path := tmp_path / "a.mat", "w", userblock_size=512) as file:
        file["s/A"] = A.T
        file["z"] = np.rec.fromarrays([A.T, -A.T], names="real,imag")
        file.update({"sp/data": sparse.data, "sp/ir": sparse.indices, "sp/jc": sparse.indptr})
        file["sp"].attrs["MATLAB_sparse"] = 4
        file["word"] = np.ones((3, 2), "u2")
        file["word"].attrs["MATLAB_class"] = np.bytes_("char")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    for name, expected in {"s.A": A, "s/A": A, "z": A - 1j * A, "sp": A}.items():
        np.testing.assert_array_equal(read(path, dataset=name), expected)
    with pytest.raises(ValueError, match="no matrix 'word'"):
        read(path, dataset="word")


@pytest.mark.filterwarnings("ignore:Consolidated")
def test_declared_fill_values_are_missing_and_packed_values_unpacked(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("stored", data=A, fillvalue=8.75)
        file.create_dataset("marked", data=A.astype("f4")).attrs["_FillValue"] = [8.75]
        file.create_dataset("packed", data=(8 * A).astype("i4")).attrs["scale_factor"] = 0.125
        file.create_dataset("zeros", data=0 * A, fillvalue=0)
    xarray.Dataset({"x": (("i", "j"), A)}).to_zarr(
        tmp_path / "a.zarr", encoding={"x": {"_FillValue": 8.75}}
    )
    for name, dataset in [("a.h5", "stored"), ("a.h5", "marked"), ("a.zarr", "x")]:
        with pytest.raises(ValueError, match="row 2, column 1 .* missing"):
            read(tmp_path / name, dataset=dataset)
    np.testing.assert_array_equal(read(tmp_path / "a.h5", dataset="packed"), A)
    assert not read(tmp_path / "a.h5", dataset="zeros").any()


def test_missing_extra_names_its_install_command(saved, monkeypatch):
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(ImportError, match=r"pip install h5py.*\[hdf5\]"):
        read(saved(b"\x89HDF\r\n\x1a\n", "a.h5"))


MTX = "%%MatrixMarket matrix coordinate real general\n% note\n2 2 2\n1 1 1.5\n2 2 -2e+1\n"


@pytest.mark.parametrize(
    "content",
    [
        MTX,
        "\ufeff" + MTX.replace("\n", "\r\n"),
        MTX.encode("utf-16"),
        bz2.compress(MTX.encode()),
        MTX.replace("e+", "D+").strip(),
    ],
)
def test_matrix_market(saved, content):
    np.testing.assert_array_equal(read(saved(content, "a")), [[1.5, 0], [0, -20]])


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (npy(A)[:-30], "cut off in row 2"),
        (npy(A).replace(b"(4, 3), }" + b" " * 11, b"(400000000000, 3), }"), "header claims"),
        (gzip.compress(npy(A))[:-20], "cut off"),
        (npy(A[0]), "two axes"),
        (npy(A.astype(object)), "numeric"),
        (b"PK\x03\x04 and no more", "cut off or damaged"),
        (b"\x89HDF\r\n\x1a\n", "cut off or damaged"),
        (b"", "empty"),
        (bytes(range(256)), "unknown binary"),
        (MTX.replace("1.5", "1,5"), "line 4 is '1 1 1,5'"),
        (MTX[:-8], "line 5"),
        (MTX.replace("2 2 2", "2 2 3"), "ends at line 5 with 2 entries, but its header claims 3"),
        (MTX.replace("2 2 2", "9 9 99999999999"), "header claims"),
    ],
    ids=range(13),
)
def test_damaged_files(saved, content, words):
    with pytest.raises(ValueError, match=words):
        read(saved(content, "a"))


def matrix_market(a, **options):
    return lambda file: scipy.io.mmwrite(file, a, **options)


WRITERS = {
    "a.npy": lambda file: np.save(file, A),
    "a.npz": lambda file: np.savez_compressed(file, a=A),
    "a.npy.gz": lambda file: file.write(gzip.compress(npy(A))),
    "5.mat": lambda file: scipy.io.savemat(file, {"a": A}),
    "4.mat": lambda file: scipy.io.savemat(file, {"a": A}, format="4"),
    "dense.mtx": matrix_market(A),
    "sparse.mtx": matrix_market(scipy.sparse.coo_array(A)),
    "symmetric.mtx": matrix_market(A.T @ A, symmetry="symmetric"),
    "skew.mtx": matrix_market(A[:3] - A[:3].T, symmetry="skew-symmetric"),
    "hermitian.mtx": matrix_market(A.T @ A + 1j * (A[:3] - A[:3].T), symmetry="hermitian"),
}


@pytest.mark.parametrize("name", WRITERS)
def test_no_cut_is_misread_in_silence(saved, name):
    WRITERS[name](buffer := io.BytesIO())
    content, notes = buffer.getvalue(), []
    read(saved(content, name), notes)
    assert not notes
    for size in range(len(content)):
        notes = []
        with contextlib.suppress(ValueError):
            read(saved(content[:size], name), notes)
            assert b"\n" not in content[size:-1] and "cut off" in notes[0], size


def test_matrix_market_that_contradicts_its_symmetry(saved):
    head, notes = "%%MatrixMarket matrix coordinate real symmetric\n", []
    a = read(saved(head + "2 2 2\n2 1 3\n1 2 3\n", "a.mtx"), notes)
    assert a.tolist() == [[0, 6], [6, 0]] and "added up. A symmetric file lists only" in notes[0]
    with pytest.raises(ValueError, match="symmetric matrix cannot be 3×2"):
        read(saved(head + "3 2 1\n3 1 3\n", "a.mtx"))


@pytest.mark.parametrize("rows", [2, 4])
@pytest.mark.parametrize("kind", ["hdf5", "zarr", "sharded zarr"])
def test_chunks_that_were_never_written_are_reported(tmp_path, kind, rows):
    layout, notes = {"shape": A.shape, "dtype": float, "chunks": (1, 2)}, []
    if kind == "hdf5":
        with h5py.File(tmp_path / "a", "w") as file:
            file.create_dataset("a", compression="gzip", **layout)[:rows] = A[:rows]
    else:
        shards = (2, 4) if kind == "sharded zarr" else None
        zarr.create_array(tmp_path / "a", shards=shards, **layout)[:rows] = A[:rows]
    np.testing.assert_array_equal(read(tmp_path / "a", notes), A * (np.arange(4) < rows)[:, None])
    assert ["4 of its chunks are not stored" in note for note in notes] == [True] * (rows == 2)
