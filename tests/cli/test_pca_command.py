import csv
import json

import numpy as np
import pytest
import sklearn.decomposition
from helpers import decaying, distance, python

import jaxqlp

slow = pytest.mark.slow
ROWS = ["=1+1", "$x$ $\\nope{$", "Zürich, 東京", 'a "b"', "-5", "@x", "_y", "007", *"abcdefghijkl"]
COLUMNS = ["größe", "+b", "c", "d"]


def table_in(path):
    with open(path, encoding="utf-8-sig", newline="") as file:
        head, *rows = csv.reader(file)
    return (
        head,
        [row[0] for row in rows],
        np.array([[x or "nan" for x in r[1:]] for r in rows], float),
    )


def write(rows, encoding="utf-8"):
    with open("t.csv", "w", encoding=encoding, newline="") as file:
        csv.writer(file).writerows(rows)


@pytest.fixture
def a(rng):
    return decaying(rng, len(ROWS), 4) + 7


@pytest.mark.every_jax(only=["utf-8-"])
@pytest.mark.parametrize(
    ("encoding", "flags"),
    [
        ("utf-8", ""),
        ("utf-16", ""),
        ("gb18030", "--encoding gb18030"),
        pytest.param("utf-8", "--transpose", marks=slow),
    ],
)
def test_from_a_table_to_labelled_components(command, a, encoding, flags):
    rows = [["name", *COLUMNS], *([label, *row] for label, row in zip(ROWS, a, strict=True))]
    write(zip(*rows, strict=True) if "transpose" in flags else rows, encoding)
    outputs = "--scores s.csv --components c.csv --out p.npz" + " --plot p.svg" * (
        encoding == "utf-16"
    )
    status, out, _ = command(f"pca t.csv --rank 2 --json {outputs} {flags}")
    report, truth = json.loads(out), sklearn.decomposition.PCA(2)
    assert status == 0 and report["shape"] == [20, 4] and report["converged"]
    head, labels, scores = table_in("s.csv")
    assert head[1:] == ["PC1", "PC2"] and labels == ["'" * (x[0] in "=@") + x for x in ROWS]
    assert distance(truth.fit_transform(a), scores) < 1e-12
    _, labels, components = table_in("c.csv")
    assert (
        labels == ["größe", "'+b", "c", "d"] and distance(truth.components_.T, components) < 1e-12
    )
    np.testing.assert_allclose(report["explained_variance_ratio"], truth.explained_variance_ratio_)
    np.testing.assert_array_equal(np.load("p.npz")["scores"], scores)


def test_dropped_columns_are_empty_and_the_report_has_a_table(command, a, x64):
    np.save("a.npy", wide := np.insert(a, [1, 4], np.nan, axis=1))
    status, out, err = command("pca a.npy --rank 2 --drop-missing --components c.csv --out p.npz")
    truth = sklearn.decomposition.PCA(2).fit(a)
    assert status == 0 and "2 of the 6 columns" in err and "accuracy         converged" in out
    assert f"{truth.explained_variance_ratio_.sum():.2%}" in out.splitlines()[-1]
    _, labels, components = table_in("c.csv")
    assert labels == list("012345") and np.isnan(components[[1, 5]]).all()
    assert distance(truth.components_.T, components[[0, 2, 3, 4]]) < 1e-12
    assert distance(truth.transform(a), jaxqlp.load("p.npz").transform(wide)) < 1e-12


@slow
def test_matrix_too_large_for_memory_is_tracked_with_its_labels(command, rng, monkeypatch):
    a = decaying(rng, 300, 40)
    write([f"r{i}", *row] for i, row in enumerate(a))
    monkeypatch.setattr("jaxqlp._streams.loading.memory_to_spare", lambda: 0)
    for module in ("loading", "reading"):
        monkeypatch.setattr(f"jaxqlp._streams.{module}.BLOCK_BYTES", 2**15)
    one, four = (
        json.loads(command(f"pca t.csv --rank 3 --json --scores s.csv --passes {n}")[1])
        for n in (1, 4)
    )
    assert one["method"] == "tracking" and not one["converged"] and four["converged"]
    _, labels, scores = table_in("s.csv")
    assert labels == [f"r{i}" for i in range(300)]
    assert distance(sklearn.decomposition.PCA(3).fit_transform(a), scores) < 1e-4


@slow
def test_pipe_is_scaled_in_memory_but_not_read_twice(a):
    table = "".join(",".join(map(str, row)) + "\n" for row in a)
    line = "-m", "jaxqlp", "pca", "-", "--rank", "4", "--json"
    report = json.loads(python(*line, "--scale", input=table).stdout)
    assert sum(report["explained_variance"]) == pytest.approx(4)
    assert "read again" in python(*line, "--passes", "2", input=table, check=False).stderr


@pytest.mark.parametrize("name", ["pca", "decompose"])
def test_help_starts_with_examples(command, name):
    assert command(f"{name} --help")[1].startswith(f"examples:\n  jaxqlp {name} ")


def test_plot_shows_labels_as_they_are(a, key, x64):
    from matplotlib.figure import Figure

    p = jaxqlp.pca(key, a, 2)
    figure = jaxqlp.plot.components(p, ["$\\nope{$", "_b"] * 10, figure=Figure())
    figure.draw_without_rendering()
    assert [x.get_text() for x in figure.axes[1].get_legend().get_texts()] == ["$\\nope{$", "_b"]
    np.testing.assert_array_equal(figure.axes[1].lines[1].get_xydata(), np.asarray(p.scores)[1::2])


@pytest.mark.parametrize("width, rank", [(3, 3), (12, 10)])
def test_without_a_rank_it_takes_up_to_ten_and_says_so(command, rng, width, rank):
    np.savetxt("a.csv", rng.standard_normal((30, width)), delimiter=",")
    status, out, err = command("pca a.csv")
    assert status == 0 and f"PC{rank} " in out and f"PC{rank + 1} " not in out
    assert f"taking {rank} components" in err and "--rank" in err
