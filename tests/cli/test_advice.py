"""A misread table shows, and what a message advises works."""

import json
import re

import netCDF4
import numpy as np
import pandas
import pytest
import sklearn.datasets
import sklearn.decomposition
from helpers import distance

import jaxqlp

slow = pytest.mark.slow


@pytest.fixture
def iris():
    """All tables here have its shape once they are read right, so that few programs compile."""
    frame, classes = sklearn.datasets.load_iris(return_X_y=True, as_frame=True)
    return frame.set_axis(list("abcd"), axis=1), classes


@pytest.fixture
def figures(monkeypatch):
    """Those that the command draws."""
    drawn, draw = [], jaxqlp.plot.components
    monkeypatch.setattr(jaxqlp.plot, "components", lambda *x, **y: drawn.append(draw(*x, **y)))
    return drawn


def sigma(frame):
    return np.linalg.svd(frame - frame.mean(), compute_uv=False)[:2]


def report(command, flags):
    status, out, err = command(f"pca t.csv --rank 2 --json {flags}")
    assert status == 0, err
    return json.loads(out), err


def test_clean_tables_get_no_warning_and_no_advice(command, iris):
    iris[0].assign(species=iris[1].map("xyz".__getitem__)).to_csv("t.csv", index=False)
    for flags in "", "--scale":
        err = report(command, flags)[1]
        assert "warning" not in err and "--" not in err
        assert "150 rows ('x', 'x', …, 'z', 'z') and 4 columns ('a', 'b', 'c', 'd')" in err
        assert "Set aside: column 5 ('species')" in err


@pytest.mark.parametrize("flags", ["", pytest.param("--block-rows 40", marks=slow)])
@pytest.mark.parametrize("name", ["patient", "day of visit"])
def test_dominant_column_is_named_with_flags_that_work(command, iris, name, flags):
    iris[0].assign(**{name: 20200100 + np.arange(150) // 2}).to_csv("t.csv", index=False)
    err = report(command, flags)[1]
    assert f"warning: column 5 ({name!r}) holds 99" in err
    found, said = report(command, f"{flags} " + re.search(r"--exclude \w+", err)[0])
    np.testing.assert_allclose(found["singular_values"], sigma(iris[0]), 1e-5)
    assert "--scale" in err and err.count("warning") == 1 and "warning" not in said
    assert f"({name!r}) has steadily rising" in report(command, f"{flags} --scale")[1]


@pytest.mark.parametrize("flags", ["", "--scale", pytest.param("--transpose", marks=slow)])
def test_dominant_row_is_named_with_a_flag_that_works(command, iris, flags):
    frame = iris[0].rename(index="r{}".format)
    with_total = pandas.concat([frame, frame.sum().to_frame("Total").T])
    (with_total.T if "transpose" in flags else with_total).to_csv("t.csv")
    err = report(command, flags)[1]
    assert "('Total') holds 99" in err
    found, said = report(command, f"{flags} " + re.search(r"--exclude\S* \w+", err)[0])
    truth = sigma(frame / frame.std() if "scale" in flags else frame)
    np.testing.assert_allclose(found["singular_values"], truth, 1e-5)
    assert "warning" not in said


@slow
@pytest.mark.parametrize("empty", [False, True])
def test_each_choice_for_missing_cells_keeps_what_it_says(command, iris, empty):
    frame = iris[0].assign(
        late=np.r_[[np.nan] * 140, np.arange(10)], **{"none": np.nan} if empty else {}
    )
    frame.to_csv("t.csv", index=False)
    status, _, err = command("pca t.csv --rank 2")
    assert (
        status == 2
        and f"line 2, column 5 ('late') is missing or NaN, the first of {140 + 150 * empty}" in err
    )
    rows, columns, mean = re.findall(r"((?:--\S+ )+\S+) keeps\D+(\d+)", err)
    assert report(command, rows[0])[0]["shape"] == [int(rows[1]), 5] == [10, 5]
    assert report(command, columns[0])[0]["shape"] == [150, int(columns[1])] == [150, 4]
    found = report(command, mean[0])[0]
    assert found["shape"] == [150, int(mean[1])] and found["imputed"] == 140
    np.testing.assert_allclose(
        found["singular_values"], sigma(frame.fillna(frame.mean()).dropna(axis=1))
    )


@pytest.mark.parametrize(
    ("cells", "flags"),
    [
        (["ND"] * 149 + [1], ""),
        (["ND", "n.d."] * 74 + [1, 2], ""),
        (["5%"] * 149 + [1], ""),
        (np.arange(150), "--label-columns 6"),
    ],
)
def test_advice_about_a_column_works(command, iris, cells, flags):
    iris[0].rename(index="r{}".format).assign(Pb=cells).to_csv("t.csv")
    err = command(f"pca t.csv --rank 2 {flags}")[2]
    advice = re.findall(r"(?:--na \S+ )+--missing mean|--exclude \w+|--label-columns \d[\d,]*", err)
    assert advice and ("'Pb'" in err or "replaces the label columns" in err)
    for line in advice:
        assert report(command, line.replace("'", ""))[0]["shape"] == [150, 4 + ("--na" in line)]


def test_dropped_row_keeps_its_line_and_labels_keep_their_names(command, iris):
    frame = iris[0].assign(code=[f"{i:03}" for i in range(150)], kind=iris[1])
    gappy = pandas.concat([frame[:7], frame[:1].assign(b=-200, code="=1"), frame[7:]])
    gappy.to_csv("t.csv", index=False)
    flags = "--exclude code --exclude 6 --labels kind,code --color-by a --plot p.png --scores s.csv"
    found, err = report(command, f"--na -2e2 --missing drop-rows {flags}")
    assert found["dropped_rows"] == 1 and found["shape"] == [150, 4] and "1 of the 151 rows" in err
    scores = pandas.read_csv("s.csv", dtype={"code": str})
    assert list(scores) == ["kind", "code", "PC1", "PC2"] and scores.code[7] == "'=1"
    assert scores.dropna().code.tolist() == frame.code.tolist()
    assert (
        distance(sklearn.decomposition.PCA(2).fit_transform(iris[0]), scores.dropna().iloc[:, 2:])
        < 1e-9
    )
    status, _, err = command("pca t.csv --rank 2 --exclude knid")
    assert status == 2 and "Did you mean 'kind'?" in err


def test_column_of_an_array_can_be_a_label(command, iris):
    np.save("a.npy", np.c_[iris[1], iris[0]])
    assert (
        command("pca a.npy --rank 2 --exclude 1 --labels 1 --scores s.csv --components c.csv")[0]
        == 0
    )
    assert pandas.read_csv("s.csv")["column 1"].tolist() == iris[1].tolist()
    assert pandas.read_csv("c.csv")["column"].tolist() == [1, 2, 3, 4]


@pytest.mark.parametrize("format", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_coordinates_label_a_field(command, iris, format, figures):
    with netCDF4.Dataset("a.nc", "w", format=format) as file:
        for name, values in {"time": range(150), "lat": [10, 20], "lon": [0.5, 1.5, 2.5]}.items():
            file.createVariable(name, "f4", file.createDimension(name, len(values)))[:] = values
        file["time"].units = "days since 2000-02-28"
        field = np.ma.masked_invalid(np.insert(iris[0].to_numpy(), [1, 4], np.nan, axis=1))
        file.createVariable("sst", "f8", ("time", "lat", "lon"))[:] = field.reshape(150, 2, 3)
    line = "pca a.nc --rank 2 --drop-missing --scores s.csv --components c.csv --labels"
    assert command(f"{line} time,lat,lon --plot p.png")[0] == 0
    assert pandas.read_csv("s.csv").time[:3].tolist() == ["2000-02-28", "2000-02-29", "2000-03-01"]
    loadings = pandas.read_csv("c.csv").set_index(["lat", "lon"])
    assert list(loadings.index[loadings.PC1.isna()]) == [(10, 1.5), (20, 2.5)]
    axes = figures[0].axes[2]
    assert (axes.get_xlabel(), axes.get_xlim(), axes.get_ylim()) == ("lon", (0, 3), (5, 25))
    np.testing.assert_allclose(axes.collections[0].get_array().filled(np.nan).ravel(), loadings.PC1)
    assert "Did you mean 'lat'" in command(f"{line} latt")[2]


@pytest.mark.parametrize("order", "CF")
def test_stack_of_images_is_drawn_with_excluded_pixels_blank(command, iris, figures, order):
    pixels = np.insert(iris[0].to_numpy(), [1, 4], 7.5, axis=1)
    np.save("a.npy", np.array(pixels.reshape(150, 3, 2), order=order))
    assert command("pca a.npy --rank 2 --exclude 2,6 --plot p.png")[0] == 0
    shown = figures[0].axes[2].collections[0].get_array()
    assert shown.mask.tolist() == [[False, True], [False, False], [False, True]]
    truth = sklearn.decomposition.PCA(1).fit(iris[0]).components_[0]
    np.testing.assert_allclose(shown.compressed(), truth, atol=1e-5)


def test_variance_takes_the_least_rank(command, iris):
    iris[0].to_csv("t.csv", index=False)
    for share in 0.9, 0.95, 0.99, 1:
        found = json.loads(command(f"pca t.csv --variance {share} --json")[1])
        assert (
            found["rank"]
            == sklearn.decomposition.PCA(min(share, 1 - 1e-9)).fit(iris[0]).n_components_
        )
    found, err = report(command, "--variance 0.99")
    assert found["rank"] == 2 and "explain only 97.8%" in err
    assert command("pca t.csv --variance 95")[0] == 2


@slow
@pytest.mark.parametrize("flags", ["", "--block-rows 250 --passes 2"])
def test_variance_of_a_wide_matrix(command, rng, flags):
    np.save(
        "a.npy", a := rng.standard_normal((600, 150), "f4") / np.arange(1, 151, dtype="f4") ** 0.7
    )
    found = json.loads(command(f"pca a.npy --variance 0.95 --json {flags}")[1])
    assert found["rank"] == sklearn.decomposition.PCA(0.95).fit(a).n_components_ > 32


@slow
def test_sharp_line_in_a_spectrum_is_no_misread(command, rng):
    frame = pandas.DataFrame(rng.standard_normal((30, 60)), columns=np.arange(400, 520, 2))
    frame[440] *= 50
    frame.to_csv("t.csv")
    assert "warning" not in report(command, "")[1]
    frame.assign(target=999 * rng.random(30)).to_csv("t.csv")
    assert "('target') holds" in report(command, "")[1]


def test_class_is_named_whatever_its_share(command, iris):
    iris[0].assign(kind=iris[1]).to_csv("t.csv", index=False)
    err = report(command, "--scale")[1]
    assert "warning: column 5 ('kind') has only 3 values" in err
    found, said = report(command, "--scale " + re.search(r"--exclude \w+", err)[0])
    np.testing.assert_allclose(found["singular_values"], sigma(iris[0] / iris[0].std()), 1e-5)
    assert "warning" not in said


@pytest.mark.parametrize("flags", ["", pytest.param("--block-rows 40", marks=slow)])
def test_words_for_missing_cells_are_counted_for_each_choice(command, iris, flags):
    gappy = iris[0][:5].astype(object)
    gappy.iloc[:4, 1], gappy.iloc[3, 2], gappy.iloc[4, 0] = "ND", "<LOD", None
    whole = pandas.concat([iris[0][:90], gappy[:2], iris[0][90:], gappy[2:]])
    whole.to_csv("t.csv", index=False)
    status, _, err = command(f"pca t.csv --rank 2 {flags}")
    assert status == 2 and "line 92, column 2 ('b'): 'ND' is not a plain number" in err
    assert "keeps 150 of 155 rows, and drops 5" in err and "fills 6 cells" in err
    rows, _, mean = (x.replace("'", "") for x in re.findall(r"((?:--na \S+ )+\S+ \S+) keeps", err))
    np.testing.assert_allclose(report(command, rows)[0]["singular_values"], sigma(iris[0]), 1e-5)
    assert report(command, mean)[0]["imputed"] == 6
