"""Lists of ratings."""

import csv
import gzip

import numpy as np
import pandas
import pytest
from helpers import labels_of, read, singular_values

import jaxqlp

RNG = np.random.default_rng(0)
A = RNG.integers(1, 6, (12, 9)) * (RNG.random((12, 9)) < 0.7)
CELLS = [(i + 1, 10 * j + 5, A[i, j]) for i, j in RNG.permutation(np.argwhere(A))]


def lines(form, head=""):
    return head + "".join(
        form.format(*cell, 881250949 + 7 * n) + "\n" for n, cell in enumerate(CELLS)
    )


FORMS = {
    "u.data": (lines("{}\t{}\t{}\t{}"), "1,2,3"),
    "ratings.csv": (
        lines("{},{},{}.0,{}", "userId,movieId,rating,timestamp\n"),
        "userId,movieId,rating",
    ),
    "words": (lines('user {:02},"film, {:02}",{}', "who,what,stars\n"), "who,what,stars"),
    "bare words": (lines("u{:02} f{:02} {}"), "1,2,3"),
    "Excel": ("\ufeff" + lines("{};{};{},0\r", "a;b;c\r\n"), "a,b,c"),
}


@pytest.mark.parametrize("name", FORMS)
def test_the_warning_names_a_flag_that_gives_the_matrix(saved, name):
    text, flag = FORMS[name]
    read(path := saved(text), notes := [])
    assert f"--triplets {flag} " in " ".join(notes)
    for file in path, saved(gzip.compress(text.encode()), "t.gz"):
        assert np.array_equal(read(file, notes := [], triplets=flag), A)
        assert "warning:" not in " ".join(notes) and "12 rows" in notes[-1]
    assert np.array_equal(read(path, triplets=flag, transpose=True), A.T)


def test_any_order_of_columns_and_two_colons(saved):
    assert np.array_equal(read(saved(lines("{2},{1},{0}")), triplets=[3, 2, 1]), A)
    assert np.array_equal(read(saved(lines("{}::{}::{}::{}")), triplets="1,3,5", delimiter=":"), A)


def test_repeats_add_up_and_labels_stay_text(saved):
    path = saved("r,c,v\n007,NA,1\n7,US,2\n007,NA,4\n10,=1+1,8\n12345678901234567891,US,3\n")
    found = read(path, notes := [], triplets="r,c,v")
    assert (
        found.tolist() == [[0, 5, 0], [0, 0, 2], [8, 0, 0], [0, 0, 3]] and "1 repeated" in notes[-1]
    )
    assert labels_of(path, triplets="r,c,v") == (
        ["007", "7", "10", "12345678901234567891"],
        ["=1+1", "NA", "US"],
    )


@pytest.mark.parametrize("place", [5, len(CELLS) + 1])
@pytest.mark.parametrize("form", ["{},{},{}", "u{:02},f{:02},{}"])
@pytest.mark.parametrize(
    "cells, words",
    [((1, 5, ""), "line .*'v'.* missing"), ((1, 5, "NaN"), "missing"), ((1, 5, "good"), "'good'")],
)
def test_a_missing_value_is_an_error(saved, place, form, cells, words):
    text = lines(form, "r,c,v\n").splitlines(True)
    path = saved("".join([*text[:place], form.format(*cells) + "\n", *text[place:]]))
    with pytest.raises(ValueError, match=words):
        read(path, triplets="r,c,v")
    assert np.array_equal(read(path, triplets="r,c,v", missing="drop-rows", na="good"), A)


@pytest.mark.parametrize(
    "options, words",
    [
        (
            {"triplets": "who,wat,stars"},
            "--triplets: there is no column 'wat'. Did you mean 'what'",
        ),
        ({"triplets": "1,2,4"}, "from 1 to 3"),
        ({"triplets": "1,2"}, "three different columns"),
        ({"triplets": "1,1,3"}, "three different columns"),
        ({"triplets": "stars,who,what"}, "does not hold numbers"),
        ({"triplets": "1,2,3", "exclude": "1"}, "Leave out --columns"),
        ({"triplets": "1,2,3", "missing": "mean"}, "absent cells are zero"),
    ],
)
def test_misuse(saved, options, words):
    with pytest.raises(ValueError, match=words):
        read(saved(FORMS["words"][0]), **options)


def test_a_missing_label_and_a_file_that_is_no_table(saved, tmp_path):
    with pytest.raises(ValueError, match="row 1 of the data has no label in column 2"):
        read(saved(lines("{},{},{}", "r,c,v\n3,NA,1\n")), triplets="r,c,v")
    np.save(tmp_path / "a.npy", A)
    with pytest.raises(ValueError, match="needs a table"):
        read(tmp_path / "a.npy", triplets="1,2,3")


@pytest.mark.parametrize(
    "text",
    [lines("{}.5,{},{}"), lines("{},{},{}") * 2, lines("{3},{1},{2}"), lines("{},{},{},1,{}")],
)
def test_other_tables_get_no_warning(saved, text):
    read(saved(text), notes := [], header=False)
    assert "--triplets" not in " ".join(notes)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*triplets")
def test_parquet_frames_streams_and_the_command(key, command, tmp_path):
    frame = pandas.DataFrame(CELLS, columns=["user", "film", "stars"])
    frame.to_parquet(path := tmp_path / "t.parquet")
    assert "--triplets user,film,stars" in command("pca t.parquet --rank 9")[2]
    for source in path, frame, frame.convert_dtypes():
        p = jaxqlp.stream_pca(key, source, 3, triplets="user,film,stars")
        np.testing.assert_allclose(p.singular_values, singular_values(A - A.mean(0))[:3], 1e-5)
    assert command("pca t.parquet --rank 2 --triplets 1,2,3 --components c.csv")[0] == 0
    with open("c.csv") as file:
        assert [row[0] for row in csv.reader(file)][1:] == [str(10 * j + 5) for j in range(9)]
    line = "decompose t.parquet --rank 1 --oversample 1 --block-rows 5 --checkpoint run --triplets"
    assert command(f"{line} 1,2,3")[0] == command(f"{line} 1,2,3")[0] == 0
    assert command(f"{line} 2,1,3")[0] == 2


@pytest.mark.parametrize(
    ("first", "options"),
    [("u03,f05,about 4", {"triplets": "1,2,3"}), ("u03,f05,unrated", {}), ("x,y,#DIV/0!", {})],
)
def test_a_damaged_first_value_is_not_taken_for_a_line_of_units(saved, first, options):
    body = lines("u{:02},f{:02},{}")
    with pytest.raises(ValueError, match="line 2, column 3"):
        read(saved(f"who,what,stars\n{first}\n{body}"), **options)
    assert len(read(saved(f"who,what,stars\nid,id,points\n{body}"))) == len(CELLS)
