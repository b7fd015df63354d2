"""Other people's matrices, from the folder that JAXQLP_TEST_DATA names."""

import json

import numpy as np
import pytest
import scipy.io
import scipy.linalg
from helpers import (
    RANDOMIZED,
    assert_values,
    assert_well_formed,
    distance,
    error,
    left_over_lapacks,
    read,
    singular_values,
)

import jaxqlp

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


@pytest.mark.parametrize(
    ("name", "rank"), [("Erdos971.mtx", 413), ("oscil_dcop_33.mat", 419), ("illc1850.mtx.gz", 712)]
)
def test_least_squares(data, rng, name, rank):
    a = read(data / "matrices" / name)
    b, sigma = rng.standard_normal(len(a)), singular_values(a)
    rtol = len(a) * np.finfo(float).eps if "oscil" in name else None  # its values have no gap
    s, z = jaxqlp.lstsq(a, b, rtol=rtol), jaxqlp.null_space(a, rtol=rtol)
    assert s.rank == jaxqlp.matrix_rank(a, rtol=rtol) == rank == a.shape[1] - z.shape[1]
    condition = sigma[0] / sigma[rank - 1]
    truth = scipy.linalg.lstsq(a, b, cond=0.9 / condition)[0]
    assert distance(truth, s.x) < 64 * np.finfo(float).eps * condition
    assert np.linalg.norm(a @ z) < len(a) * 4 * np.finfo(float).eps * sigma[0]


@pytest.mark.parametrize(
    "name", ["Erdos971.mtx", "heat_100.mat", "illc1850.mtx.gz", "oscil_dcop_33.mat", "west0479.mtx"]
)
def test_pivots_from_a_sketch_leave_little_more_than_lapacks(data, key, name):
    assert left_over_lapacks(read(data / "matrices" / name), key) < 1.1


@pytest.mark.parametrize("stack", [False, True])
def test_nist_problems_within_a_digit_of_lapack(data, stack):
    problems = json.loads((data / "matrices/nist_least_squares.json").read_text())
    assert len(problems) == 11
    for name, problem in problems.items():
        a, b, x = (np.array(problem[part], float) for part in "abx")
        found = jaxqlp.lstsq(np.stack([a, a]) if stack else a, b, scale=name == "filip").x
        # LAPACK's own error is an accident of rounding, so take its worst over orders of the rows.
        orders = (np.roll(np.arange(len(a)), i) for i in range(len(a)))
        lapack = [scipy.linalg.lstsq(a[i], b[i], 1e-18, lapack_driver="gelsy")[0] for i in orders]
        worst = max(abs(np.array(lapack) / x - 1).max(), np.finfo(float).eps)
        assert abs(np.asarray(found) / x - 1).max() <= 10 * worst, name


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
        ("west0479.mtx", (318952, 4244.12)),
        ("oscil_dcop_33.mat --power-iters 3", (2.001e6, 3.0e5)),
        ("train_spectra.csv --header", (601.718, 5.6972)),
    ],
)
def test_command_line_finds_the_published_values(data, line, sigma, command):
    found = json.loads(command(f"decompose {data}/matrices/{line} --rank 20 --json")[1])[
        "singular_values"
    ]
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


def test_svd_reaches_propacks_values(data, key):
    a = scipy.io.mmread(data / "matrices/illc1850.mtx.gz", spmatrix=False)
    sigma = np.loadtxt(data / "matrices/illc1850_sigma.txt", usecols=1)
    for rtol in (1e-2, 1e-5, 1e-10):
        assert_values(jaxqlp.svd(key, a, 50, rtol=rtol)[1], sigma, rtol)


@pytest.mark.parametrize("name", ["Erdos971.mtx", "west0479.mtx", "illc1850.mtx.gz"])
def test_one_pass_is_within_three_per_cent(data, key, name):
    a = read(data / "matrices" / name)
    sigma = singular_values(a)
    for rows in (a, a[np.argsort(np.linalg.norm(a, axis=1))]):
        f = jaxqlp.stream_qlp(key, rows, 50, method="tracking", block_rows=1).factors
        assert error(rows, f) < 1.03 * np.linalg.norm(sigma[50:]) / np.linalg.norm(sigma)


FAULTS = {
    "sparse_x.h5ad": (30, 12, 21.83),
    **dict.fromkeys(
        ["cube_time_bnds.nc", "images_labels.npz", "classic.nc", "stack.npy"], (10, 20, 6.272)
    ),
    "quote_words.txt": (7, 3, 19.54),
    "r_rownames_subset.txt": (3, 3, 7.498),
    "numeric_header.csv": (3, 4, 1.539),
    "id_number.csv": (3, 2, 3.503),
    "count_line.vec": (3, 4, 1.5045),
    "unsigned16_packed.nc": (60, 40, 15924.8),
    "u1_255.nc": (60, 40, 6198.63),
    "intscale.h5": (60, 40, 2515856),
    "userblock.h5": (60, 40, 58.787),
}


@pytest.mark.parametrize("name", FAULTS)
def test_files_that_are_easily_misread(data, name):
    a = read(data / "faults" / name)
    assert (*a.shape, singular_values(a)[0]) == pytest.approx(FAULTS[name], rel=2e-4)


def test_ratings_are_read_as_a_matrix(data):
    a = read(path := data / "tables/triplets.tsv", triplets="1,2,3")
    assert a.shape == (40, 60)
    assert singular_values(a - a.mean(0))[0] == pytest.approx(16.6914, abs=5e-5)
    read(path, notes := [])
    assert "--triplets 1,2,3" in " ".join(notes)
