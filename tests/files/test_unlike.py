"""Columns that are no measurements, and first rows that are no data."""

import contextlib

import numpy as np
import pytest
import sklearn.datasets

from jaxqlp._files.opening import open_matrix

M = 600


@pytest.fixture(params=["text", "rows", "columns"])
def doubts(request, tmp_path):
    """What reading a matrix twice raises, by flag. Its cells must come through unchanged."""

    def found(a, **options):
        if request.param == "text":
            np.savetxt(path := tmp_path / "a.csv", a, "%.17g", ",")
        else:
            order = "C" if request.param == "rows" else "F"
            np.save(path := tmp_path / "a.npy", np.array(a, float, order=order))
        with contextlib.ExitStack() as stack:
            source = open_matrix(path, stack, lambda note: None, **options)
            for _ in range(2):
                source.seek()
                cells = np.concatenate([x.copy() for x in iter_pieces(source)])
            if not options:
                np.testing.assert_array_equal(cells.T if source.transposed else cells, a)
            return {doubt.flags[0]: doubt.message for doubt in source.doubts()}

    return found


def iter_pieces(source):
    while (piece := source.read(3 if source.transposed else 70)) is not None:
        yield piece


@pytest.fixture
def measured(rng):
    return rng.normal(20, 3, (M, 5)).round(2)


@pytest.mark.parametrize(
    ("column", "said"),
    [
        (np.arange(M) % 3 + 1, "only 3 values"),
        (np.arange(M) // 300, "only 2 values"),  # constant in the first rows
        (np.arange(M) % 31 + 1, "only 31 values"),
        (1950 + np.arange(M) // 12, "steadily rising"),
        (45000 + np.arange(M) * 7 // 5, "steadily rising"),
        (M - np.arange(M), "steadily falling"),
    ],
    ids=range(6),
)
def test_column_is_named_with_a_flag_that_quiets_it(doubts, measured, column, said):
    a = np.insert(measured, 4, column, axis=1)
    assert list(found := doubts(a, exclude="1")) == ["--exclude 5"] == list(doubts(a))
    assert said in found["--exclude 5"] and not doubts(a, exclude="5")
    a[5, 0] = a[7, 4] = np.nan
    assert list(doubts(a, missing="mean")) == ["--exclude 5"]


def test_every_row_counts(doubts, measured):
    for column in np.r_[np.arange(M - 1), 0], np.r_[np.arange(M - 1) % 3, 0.3], np.ones(M):
        assert not doubts(np.c_[measured, column])


@pytest.mark.parametrize("first", [[1, 2, 2, 1, 3], [19, 18, 22, 20, 21], [1e3 + 0.1] * 5])
def test_first_row(doubts, measured, first):
    assert list(doubts(a := np.vstack([first, measured]))) == ["--exclude-rows 1"]
    assert not doubts(a, exclude_rows="1")


def test_quiet_on_data_of_one_nature(doubts, measured, rng):
    ratings = rng.integers(1, 11, (M, 8)) / 2
    ratings[:, 0] = rng.integers(1, 6, M)
    digits = sklearn.datasets.load_digits().data
    for name, a in {
        "counts": rng.poisson(np.geomspace(0.1, 100, 9), (M, 9)),
        "genotypes": rng.binomial(2, 0.3, (M, 10)),
        "pixels": digits,
        "scaled pixels": digits / 16,
        "ratings": ratings,
        "iris": sklearn.datasets.load_iris().data,
        "wines": sklearn.datasets.load_wine().data,
        "tumours": sklearn.datasets.load_breast_cancer().data,
        "ages": np.c_[measured, rng.integers(18, 90, M)],
        "walks": np.cumsum(np.vstack([np.zeros(5), measured - 20]), axis=0),
    }.items():
        assert not doubts(a), name


def test_class_of_the_wines(doubts):
    assert list(doubts(np.c_[*sklearn.datasets.load_wine(return_X_y=True)])) == ["--exclude 14"]


def test_resumed_run_does_not_take_a_later_row_for_the_first(measured, tmp_path):
    measured[300] = [1, 2, 3, 4, 5]
    np.save(tmp_path / "a.npy", np.c_[measured, np.arange(M) % 2])
    with contextlib.ExitStack() as stack:
        source = open_matrix(tmp_path / "a.npy", stack, print)
        assert source.seek(300) and sum(map(len, iter_pieces(source))) == M - 300
        assert [doubt.flags for doubt in source.doubts()] == [["--exclude 6"]]


@pytest.mark.parametrize("code", [-99.99, -9999, 999, -200, 1e30])
def test_code_for_missing_cells(doubts, measured, code):
    measured[400:420, 2], measured[0, 0] = code, 0.5
    flag = f"--na {code:g}"
    assert list(found := doubts(measured)) == [flag] and "20 cells" in found[flag]
    assert not doubts(measured, na=[code], missing="drop-rows")


def test_nines_need_not_lie_as_far_out(doubts, rng):
    returns = (8 * rng.standard_t(5, (M, 12))).clip(-60, 200).round(2)
    assert not doubts(returns)
    returns[:30, 3] = -99.99
    assert list(doubts(returns)) == ["--na -99.99"]


def test_zeros_saturation_and_constants_are_no_codes(doubts, measured, rng):
    dark, often = rng.integers(0, 30, (M, 40)), rng.random((M, 40)) < 0.05
    for name, a in {
        "saturated": np.where(often, 255, dark),
        "saturated, scaled": np.where(often, 1, dark / 255),
        "dropouts": np.where(often, 0, 1000 + dark),
        "sparse counts": rng.poisson(0.05, (M, 40)),
        "clipped": measured.clip(15, 25),
        "a constant": np.c_[measured, np.full(M, 2020)],
        "an outlier": np.vstack([measured, [1e4 + 0.1, 20.1, 20.1, 20.1, 20.1]]),
    }.items():
        assert not doubts(a), name


def test_class_is_named_also_among_whole_numbers(saved):
    def flags(name):
        with contextlib.ExitStack() as stack:
            text = f"a,b,{name}\n" + "".join(f"{i % 7},{i % 5},{i % 3}\n" for i in range(50))
            list(iter_pieces(source := open_matrix(saved(text), stack, print)))
            return [doubt.flags for doubt in source.doubts()]

    assert flags("class") == [["--exclude class"]]
    assert flags("Label") and flags("true_target") and flags("class_id")
    assert not (flags("classic") or flags("Pclass") or flags("target_speed"))
