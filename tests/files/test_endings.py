"""Where a text table ends, and reading only some of a file's lines."""

import gzip
import re

import numpy as np
import pytest
from helpers import labels_of, read

A = np.array([[1.5, -2.25, 12], [4.125, 5, 6.5], [7, 8.75, -9.5], [0.25, 120, 3]])


def table(labels=None, header="", times=1):
    rows = [",".join(f"{x:g}" for x in row) for row in np.tile(A, (times, 1))]
    rows = [f"{labels.format(i)},{row}" if labels else row for i, row in enumerate(rows)]
    return "\n".join([header] * bool(header) + rows) + "\n"


TABLES = {
    "plain": table(),
    "labelled": table("p{}", "probe,a,b,c"),
    "numbered": table("{}", "id,a,b,c"),
    "pandas": table("{}", ",0,1,2"),
    "R": table("{}", "a,b,c"),
}
FOOTERS = [
    "!table_end\n",
    "!table_end",
    "END\n",
    "\nNotes",
    "# 4 rows\n",
    "(4 rows)\n",
    "Source: Bureau of Statistics, 2020\n",
    "Source: NOAA,,,\n,,,\n",
    '\n"Values are in mg, and rounded, to 1,5"\n1 Provisional figure\n\nCopyright 2024 by us\n',
    "Made by the institute, its staff, and their friends\n",
    "----------\n",
    "".join(
        f"Note {i}: these values were revised, as is usual; see the report\n" for i in range(60)
    ),
]


@pytest.fixture(params=[0, 10**9], ids=["pyarrow", "NumPy"], autouse=True)
def parser(request, monkeypatch):
    monkeypatch.setattr("jaxqlp._files.formats.parsers.LEAST_TEXT", request.param)


@pytest.mark.parametrize("separator", ",;\t ")
@pytest.mark.parametrize("name", TABLES)
def test_footer_is_left_out_with_a_note(saved, name, separator):
    if separator == " " and name == "pandas":
        name = "R"
    body = TABLES[name].replace(",", separator)
    for footer in FOOTERS:
        path = saved(body + footer.replace(",,,", separator * 3))
        np.testing.assert_array_equal(read(path, notes := []), A, err_msg=footer)
        assert re.search(r"lines? [5-7].* left out, as a footer", notes[-1]), footer


def test_footer_beyond_the_first_lines(saved):
    path = saved(gzip.compress((table("p{}", "probe,a,b,c", 300) + "\nSource: us\n").encode()))
    np.testing.assert_array_equal(read(path, notes := [], missing="mean"), np.tile(A, (300, 1)))
    assert "line 1203 left out" in " ".join(notes) and labels_of(path)[0][-1] == "p1199"


@pytest.mark.parametrize("name", ["plain", "labelled"])
def test_a_file_that_is_cut_off_stays_an_error(saved, name):
    text = TABLES[name].replace("0.25", "-0.25").replace("p3", "probe-x 3")
    for size in range(text.rindex("\n", 0, -1) + 2, text.rindex(",") + 2):
        with pytest.raises(ValueError, match=r"cut off|missing"):
            read(saved(text[:size]))
    for row in ["p4", "p4,1", "p4,ND,ND,ND", "p4,,,"] if name == "labelled" else ["4", "ND,ND,ND"]:
        with pytest.raises(ValueError, match=r"cut off|missing"):
            read(saved(f"{TABLES[name]}{row}\n"))


@pytest.mark.parametrize("times", [1, 100])
@pytest.mark.parametrize(
    "second",
    [
        "\nBy count\n" + table("p{}", "probe,a,b,c"),
        "By count, all of them,,\n" + table("p{}", "probe,a,b,c"),
        table("p{}", "probe,a,b,c"),
        "\nOthers\nx,y\n" + "1,2\n" * 30,
        "\nWider\nu,v,w,x,y,z\n" + "1,2,3,4,5,6.5\n" * 30,
        "\nStaff\nAda,Lovelace,London,36,F\nAlan,Turing,Wilmslow,41,M\n",
    ],
    ids=range(6),
)
def test_second_table_stops_with_the_range_that_reads_the_first(saved, second, times):
    path = saved("By value\n" + table("p{}", "probe,a,b,c", times) + second)
    with pytest.raises(ValueError, match=f"ends at line {2 + 4 * times}.*more numbers") as stop:
        read(path)
    lines = re.search(r"--lines (\S+)", str(stop.value))[1]
    np.testing.assert_array_equal(read(path, lines=lines), np.tile(A, (times, 1)))


def test_a_row_of_missing_cells_inside_a_table_is_still_a_row(saved):
    text = TABLES["labelled"].replace("p2", "Note: not measured,,,\np2")
    np.testing.assert_array_equal(read(saved(text), missing="drop-rows"), A)


def test_lines(saved, monkeypatch):
    monkeypatch.setattr("jaxqlp._files.formats.lines.CHUNK", 16)
    path = saved("{junk\n" + TABLES["plain"] + "\nTitle\n" + TABLES["labelled"] + "1,2")
    for lines in "2-5", (2, 6), "7-12", "8-12":
        np.testing.assert_array_equal(read(path, notes := [], lines=lines, missing="mean"), A)
        assert ("line 7 skipped as a title" in notes[0]) == (lines == "7-12")
    np.testing.assert_array_equal(read(saved(table()), lines="-2"), A[:2])
    np.testing.assert_array_equal(read(saved(table()), lines="3-"), A[2:])
    read(saved(table()), notes := [], lines="1-9")
    assert "ends at line 4, before the end of --lines" in notes[-1]
    for lines in "0-3", "3-2", "3", "a-b", (1, 2, 3):
        with pytest.raises(ValueError, match="takes FIRST-LAST"):
            read(path, lines=lines)
    with pytest.raises(ValueError, match="the file ends at line 4"):
        read(saved(table()), lines="9-")


def test_prose_with_one_number_is_no_table(saved):
    with pytest.raises(ValueError, match=r"only line 2 has numbers.*--lines 1-2"):
        read(
            saved("A licence\nCopyright 2020 us\n\nYou may use this as you like, if you name us.\n")
        )


@pytest.mark.parametrize("name", ["plain", "labelled"])
def test_footer_where_every_line_ends_in_a_separator(saved, name):
    for footer in FOOTERS:
        text = (TABLES[name] + footer).replace("\n", ",\n")
        np.testing.assert_array_equal(read(saved(text)), A, err_msg=footer)
