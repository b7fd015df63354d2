"""Missing cells and chosen columns in every format, beside pandas."""

import contextlib

import h5py
import numpy as np
import pandas
import pytest
import scipy.io
import scipy.sparse
import sklearn.decomposition
import zarr
from helpers import B, Counting, K, M, N, decaying, distance, labels_of, read
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import jaxqlp
from jaxqlp._files.opening import open_matrix, open_source
from jaxqlp._files.specs import places
from jaxqlp._files.tally import pieces_of

slow = pytest.mark.slow
POLICIES = ["drop-rows", "drop-columns", "mean"]


def by_pandas(a, missing, drop_missing=False):
    frame = pandas.DataFrame(a)
    frame = frame.dropna(axis=1, how="all") if drop_missing else frame
    if missing == "mean":
        return frame.fillna(frame.mean())
    return frame if missing == "stop" else frame.dropna(axis=int(missing == "drop-columns"))


@pytest.fixture
def coded(rng):
    a = rng.integers(0, 9, (12, 6)) / 4
    a[0, 1], a[5, 1], a[11, 4] = np.nan, -200, np.nan
    return a


WRITERS = {
    "csv": lambda path, a: pandas.DataFrame(a).add_prefix("c").to_csv(path, na_rep="ND"),
    "parquet": lambda path, a: pandas.DataFrame(a).add_prefix("c").to_parquet(path),
    "npy": np.save,
    "by_columns.npy": lambda path, a: np.save(path, np.asfortranarray(a, "f4")),
    "mat": lambda path, a: scipy.io.savemat(path, {"a": a}),
    "mtx": lambda path, a: scipy.io.mmwrite(path, scipy.sparse.coo_array(a)),
    "npz": lambda path, a: scipy.sparse.save_npz(path, scipy.sparse.csr_array(a)),
    "zarr": zarr.save_array,
    "h5": lambda path, a: h5py.File(path, "w").create_dataset("a", data=a).file.close(),
}


@pytest.mark.parametrize("kind", WRITERS)
@pytest.mark.parametrize("transpose", [False, True])
def test_every_format_and_policy(tmp_path, coded, kind, transpose, monkeypatch):
    monkeypatch.setattr("jaxqlp._files.formats.parsers.LEAST_TEXT", 0 if transpose else 10**9)
    WRITERS[kind](path := tmp_path / f"a.{kind}", coded)
    meant = np.where(coded == -200, np.nan, coded)[np.r_[0, 3:12]][:, [0, 1, 3, 4]]
    first = int(kind == "csv")  # after the index
    options = {"na": [-200, "ND"], "transpose": transpose, "exclude_rows": "2-3"}
    options |= {"columns": f"{1 + first}-{5 + first}", "exclude": [3 + first]}
    meant = meant.T if transpose else meant
    for missing in POLICIES:
        np.testing.assert_allclose(
            read(path, missing=missing, **options), by_pandas(meant, missing), 1e-6
        )
    rows, columns = (len(by_pandas(meant, x).axes[i]) for i, x in enumerate(POLICIES[:2]))
    with pytest.raises(
        ValueError, match=f"first of 3 missing.*keeps {rows} of.*keeps {columns} of"
    ):
        read(path, **options)
    names = labels_of(path, missing="mean", **options)[not transpose]
    assert [name[-1] for name in names] == list("0134")


@given(
    a=arrays(
        float,
        st.tuples(st.integers(1, 6), st.integers(1, 5)),
        elements=st.sampled_from([np.nan, 0, 1, 2.5, 7]),
    ),
    empty=st.booleans(),
    step=st.integers(1, 3),
)
def test_any_pattern_of_gaps(tmp_path_factory, a, empty, step):
    a = np.c_[a, np.full((len(a), int(empty)), np.nan)]
    np.save(by_rows := tmp_path_factory.mktemp("t") / "a.npy", a)
    np.save(by_columns := by_rows.with_name("t.npy"), a.T.copy())
    for missing in "stop", *POLICIES:
        for drop in False, True:
            expected = by_pandas(a, missing, drop)
            for path in by_rows, by_columns:
                options = {
                    "missing": missing,
                    "drop_missing": drop,
                    "transpose": path == by_columns,
                }
                if expected.empty or expected.isna().any(axis=None):
                    with pytest.raises(ValueError, match="is missing"):
                        read(path, **options)
                    continue
                with contextlib.ExitStack() as stack:
                    source = open_matrix(path, stack, lambda _: None, **options)
                    source.most = step
                    found = np.vstack([piece.copy() for piece in pieces_of(source)])
                np.testing.assert_allclose(found.T if source.transposed else found, expected)
                for kept, labels, size in zip(
                    (source.kept_rows, source.kept), expected.axes, a.shape, strict=True
                ):
                    assert list(range(size) if kept is None else np.flatnonzero(kept)) == list(
                        labels
                    )
                filled = np.isnan(a[:, expected.columns]).sum() * (missing == "mean")
                assert source.imputed == filled


@pytest.fixture
def gappy(rng):
    a = decaying(rng, M, N, "f4") + np.float32(3)
    a[rng.integers(0, M, 30), rng.integers(0, 4, 30)] = np.nan
    return a


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("missing", "reads"),
    [("mean", 5), *(pytest.param(x, 5, marks=slow) for x in POLICIES[:2])],
)
def test_stream_agrees_with_scikit_learn_and_shares_the_extra_pass(gappy, key, missing, reads):
    p = jaxqlp.stream_pca(
        key, source := Counting(gappy), K, missing=missing, scale=True, passes=4, block_rows=B
    )
    assert (source.reads == reads).all()
    frame, truth = by_pandas(gappy.astype(float), missing), sklearn.decomposition.PCA(K)
    scores = truth.fit_transform(frame / frame.std())
    assert distance(scores, np.asarray(p.scores)[frame.index]) < 1e-2
    np.testing.assert_allclose(p.explained_variance_ratio, truth.explained_variance_ratio_, 1e-3)
    assert np.isfinite(p.scores).sum() == scores.size and p.scores.shape == (M, K)
    assert np.isfinite(p.components).sum() == K * frame.shape[1] and p.components.shape == (K, N)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_rows_are_dropped_in_one_pass_and_means_need_two(gappy, key):
    f = jaxqlp.stream_qlp(key, iter(gappy), K, missing="drop-rows", block_rows=B).factors
    whole = ~np.isnan(gappy).any(axis=1)
    expected = jaxqlp.stream_qlp(key, gappy[whole], K, block_rows=B).factors
    np.testing.assert_array_equal(np.asarray(f.Q)[whole], expected.Q)
    with pytest.raises(ValueError, match="read again"):
        jaxqlp.stream_qlp(key, iter(gappy), K, missing="mean")
    gappy[: 2 * B] = 1
    with pytest.raises(ValueError, match=f"first of {np.isnan(gappy).sum()} missing.* of {M} rows"):
        jaxqlp.stream_qlp(key, iter(gappy), K, block_rows=B)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("missing", ["mean", "drop-rows"])
def test_checkpoint_resumes_and_refuses_other_choices(gappy, key, tmp_path, missing, monkeypatch):
    def stop(done, total):
        if done >= 3 * B:
            raise KeyboardInterrupt

    np.save(path := tmp_path / "a.npy", np.c_[gappy, gappy[:, -1]])
    options = {"missing": missing, "block_rows": B, "exclude": 5}
    expected, options["checkpoint"] = jaxqlp.stream_qlp(key, path, K, **options), tmp_path / "c"
    with pytest.raises(KeyboardInterrupt):
        jaxqlp.stream_qlp(key, path, K, progress=stop, **options)
    for other in {"missing": "drop-columns"}, {"na": -1}, {"exclude": 6}:
        with pytest.raises(ValueError, match="belongs to a run with another"):
            jaxqlp.stream_qlp(key, path, K, **options | other)
    monkeypatch.delattr("jaxqlp._files.missing._surveyed")
    np.testing.assert_array_equal(
        jaxqlp.stream_qlp(key, path, K, **options).factors.Q, expected.factors.Q
    )


def test_columns_of_a_data_frame_by_name():
    frame = pandas.DataFrame({"name": list("pq"), "a": [1, 2], "b": [3, 4]})
    with contextlib.ExitStack() as stack:
        assert np.vstack([*pieces_of(open_source(frame, stack, {"exclude": "name"}))]).tolist() == [
            [1, 3],
            [2, 4],
        ]


def test_names_numbers_and_ranges():
    names = ["id", "x-ray", "a, b", "2001", "2002", "2003", "2", "call", "call"]
    for spec, expected in {
        "id,3-4": [0, 2, 3],
        "x-ray, call": [1, 7, 8],
        "a, b": [2],
        '"a, b",id': [2, 0],
        "2001-2003": [3, 4, 5],
        "id-x-ray": [0, 1],
        "2,name:2": [1, 6],
    }.items():
        assert places(spec, names, "--columns") == expected
    for spec, words in {
        "xray": "Did you mean 'x-ray'",
        "0": "1 to 9",
        "4-2": "rising",
        "3-10": "1 to 9",
    }.items():
        with pytest.raises(ValueError, match=words):
            places(spec, names, "--columns")
