"""Other people's matrices, from the folder that JAXQLP_TEST_DATA names."""

import json

import numpy as np
import pytest
import scipy.io
import scipy.linalg
from helpers import RANDOMIZED, assert_well_formed, distance, error
from test_files import read

import jaxqlp
from jaxqlp._cli.main import main

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.slow]


@pytest.mark.parametrize(("name", "rank"), [("Erdos971.mtx", 413), ("oscil_dcop_33.mat", 419)])
def test_ranks(data, name, rank):
    a = read(data / "matrices" / name)
    for f in (jaxqlp.qlp(a), jaxqlp.qrcp(a)):
        assert_well_formed(f, a.dtype)
        assert error(a, f) < 1e-14
    assert jaxqlp.qlp(a).numerical_rank() == rank
    pivots = abs(np.diagonal(scipy.linalg.qr(a, pivoting=True)[1]))  # which can overshoot the rank
    assert f.numerical_rank() == np.sum(pivots > len(a) * np.finfo(float).eps * pivots[0])


@pytest.mark.parametrize("name", RANDOMIZED)
def test_complex_solution_of_the_schrodinger_equation(data, key, name):
    a = read(data / "matrices/NLS.mat", dataset="uu")
    f, sigma = RANDOMIZED[name](key, a, 10), np.linalg.svd(a, compute_uv=False)
    assert_well_formed(f, np.complex128)
    assert error(a, f) < 1.5 * np.linalg.norm(sigma[10:]) / np.linalg.norm(sigma)


def test_power_iterations_approach_propack(data, key):
    a = scipy.io.mmread(data / "matrices/illc1850.mtx.gz", spmatrix=False)
    sigma = np.loadtxt(data / "matrices/illc1850_sigma.txt", usecols=1)[:10]
    found = (jaxqlp.rqlp(key, a, 10, power_iters=q).svd()[1] for q in (0, 8, 40))
    gaps = [abs(s / sigma - 1).max() for s in found]
    assert gaps[0] > 10 * gaps[1] > 100 * gaps[2]


def test_heat_is_matlabs(data):
    assert distance(read(data / "matrices/heat_100.mat"), jaxqlp.gallery.heat(100)) < 1e-15


@pytest.mark.parametrize(
    ("line", "sigma"),
    [
        ("NLS.mat --dataset uu --power-iters 3", (178.581, 0.0407025)),
        ("west0479.mtx --power-iters 3", (318952, 4244.12)),
        ("oscil_dcop_33.mat --power-iters 3", (2.001e6, 3.0e5)),
        ("train_spectra.csv --header", (601.718, 5.6972)),
    ],
)
def test_command_line_finds_the_published_values(data, line, sigma, capsys):
    name, *flags = line.split()
    assert main(["decompose", str(data / "matrices" / name), "--rank", "20", "--json", *flags]) == 0
    found = json.loads(capsys.readouterr().out)["singular_values"]
    np.testing.assert_allclose([found[0], found[9]], sigma, rtol=5e-3)


def test_numeric_header_is_not_read_as_data(data):
    with pytest.raises(ValueError, match="--header"):
        read(data / "matrices/train_spectra.csv")


def test_every_matrix_market_file(data):
    paths = sorted((data / "matrix-market").iterdir())
    assert len(paths) == 15
    for path in paths:
        expected = scipy.io.mmread(path, spmatrix=False)
        np.testing.assert_array_equal(
            read(path), expected.toarray() if hasattr(expected, "toarray") else expected
        )
