import json

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from helpers import decaying, error, python, singular_values

import jaxqlp

slow = pytest.mark.slow


@pytest.fixture
def run(command):
    return lambda line: command(f"decompose {line}")


@pytest.fixture
def a(rng, tmp_path):
    np.save(tmp_path / "a.npy", a := decaying(rng, 60, 40))
    scipy.io.mmwrite(tmp_path / "a.mtx", scipy.sparse.coo_array(a))
    return a


@pytest.mark.parametrize(
    "line",
    [
        "a.npy --plot p.png",
        "a.mtx --center",
        *(
            pytest.param(x, marks=slow)
            for x in [
                "a.npy --center --method qlp",
                "a.npy --power-iters 2",
                "a.npy --method sprqlp --checkpoint c",
                "a.npy --method tracking --block-rows 31 --passes 2",
                "a.mtx --method sorqlp",
                "a.mtx --method sprqlp",
                "a.mtx --method qlp",
            ]
        ),
    ],
)
def test_json_and_files_agree_with_the_matrix(run, a, line, tmp_path):
    status, out, _ = run(f"{line} --rank 5 --json --out f.npz")
    report, stored = json.loads(out), np.load("f.npz", allow_pickle=False)
    assert status == 0 and report["shape"] == [60, 40] and report["rank"] == 5
    assert stored["L"].dtype == np.float64 and report["values"] == np.diagonal(stored["L"]).tolist()
    if "--center" in line:
        np.testing.assert_allclose(stored["mean"], a.mean(axis=0), atol=1e-15)
        a = a - stored["mean"]
    assert report["error"] == pytest.approx(error(a, jaxqlp.QLP(*(stored[x] for x in "QLP"))))
    if "--method" not in line and "--power" not in line:
        np.testing.assert_allclose(report["singular_values"], singular_values(a)[:5], 1e-5)
        assert report["method"] == "svd" and report["converged"]
    assert report["error"] < 0.2 and ("--plot" in line) == (tmp_path / "p.png").exists()


@slow
def test_error_of_a_sparse_file_does_not_cancel(run, rng):
    scipy.io.mmwrite("d.mtx", scipy.sparse.diags_array(np.r_[1, 1, np.full(98, 1e-11)]))
    assert 9e-12 * 7 < json.loads(run("d.mtx --rank 2 --json")[1])["error"] < 1e-10


@slow
def test_standard_input_and_the_text_report(a):
    table = "\n".join(";".join(f"{x:.17g}".replace(".", ",") for x in row) for row in a)
    done = python("-m", "jaxqlp", "decompose", "-", "--rank", "40", input=table + "\n")
    assert "60 x 40" in done.stdout and "singular values  1  0.353553" in done.stdout
    assert "decimal commas" in done.stderr and "e-1" in done.stdout


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("a.npy", "--rank"),
        ("a.npy --rank 41", "= 40 for a 60×40 matrix, got 41"),
        ("a.mtx --rank 0", "got 0"),
        ("b.npy --rank 2", "does not exist"),
        (". --rank 2", "folder"),
        ("gallery:hilbert --rank 2", "'kahan'"),
        ("gallery:heat:9999999 --rank 2", "memory limit"),
        ("a.npy --rank 2 --out ./a.npy", "overwrite the input"),
        ("a.npy --rank 2 --out f --checkpoint f", "overwrite --checkpoint"),
        ("a.npy --rank 2 --out no/f.npz", "cannot write --out"),
        ("a.npy --rank 2 --plot .", "cannot write --plot"),
        ("a.npy --rank 2 --plot p.doc", ".png"),
        ("a.npy --rank 2 --header", "only to text"),
        ("a.npy --rank 2 --seed -1", "--seed"),
        ("a.npy --rank 2 --method sprqlp --power-iters 1", "--method rqlp"),
    ],
)
def test_bad_input_gets_one_line_and_status_2(run, a, line, words, tmp_path):
    status, out, err = run(line)
    assert (status, out, err.count("\n")) == (2, "", 1) and words in err
    assert sorted(p.name for p in tmp_path.iterdir()) == ["a.mtx", "a.npy"]


def test_an_allocation_that_fails_gets_one_line(run, a, monkeypatch):
    monkeypatch.setattr("jaxqlp._cli.decompose.compute", lambda *_: jnp.zeros((2**28, 2**28)))
    status, out, err = run("a.npy --rank 2")
    assert (status, out, err.count("\n")) == (2, "", 1) and "out of memory. Lower" in err


def test_plot_shows_the_error_of_each_cut(a, key, x64):
    from matplotlib.figure import Figure

    f = jaxqlp.sorqlp(key, a, 5)
    figure = jaxqlp.plot.spectrum(f, error(a, f), figure=Figure())
    expected = [error(a, f.truncate(k)) for k in range(1, 6)]
    np.testing.assert_allclose(figure.axes[1].lines[0].get_ydata(), expected)
    figure.draw_without_rendering()
    assert not figure.axes[0].get_legend().get_window_extent().overlaps(figure.axes[0].bbox)
    assert [axes.get_yscale() for axes in figure.axes] == ["linear", "linear"]


@slow
def test_checkpoint_goes_on_with_the_method_that_began_it(run, a):
    line = "a.npy --rank 5 --block-rows 16 --checkpoint c --json"
    first, again = (json.loads(run(f"{line} {x}")[1]) for x in ("--method sorqlp", ""))
    assert again["method"] == "sorqlp" and again["values"] == first["values"]


def test_double_precision_runs_on_the_cpu_beside_a_tpu(run, a, monkeypatch):
    monkeypatch.setattr("jax.default_backend", lambda: "tpu")
    status, _, err = run("a.npy --rank 5")
    assert status == 0 and "runs on the CPU" in err
