"""Text tables, as people save them."""

import gzip
import re

import numpy as np
import pandas
import pytest
from helpers import labels_of, read
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from jaxqlp._files.formats.lines import Lines
from jaxqlp._files.formats.text import Text

A = np.array([[1.5, -2.25, 1234.5], [4.125, 5, 6.5], [7, 8.75, -9.5], [0.25, 12000, 3]])
PLAIN = "1.5,-2.25,1234.5\n4.125,5,6.5\n7,8.75,-9.5\n0.25,12000,3\n"
LINES = PLAIN.splitlines()
NAMED = "name,a,b,c\n" + "".join(f"Zürich {i},{line}\n" for i, line in enumerate(LINES))
GERMAN = NAMED.replace(",", ";").replace(".", ",")


TABLES = {
    "plain": (PLAIN, "no header.*4 rows .lines 1 to 4. and 3 columns .1, 2, 3..$"),
    "header": ("a,b,c\n" + PLAIN, "line 1 taken as the header"),
    "labels": (NAMED, "'Zürich 3'. and 3 columns .'a', 'b', 'c'.. Set aside: column 1 .'name'"),
    "label last": ("".join(f"{line},setosa\n" for line in LINES), "no header.*column 4"),
    "dates": (
        "".join(f"0{i + 1}.02.2024,{line}\n" for i, line in enumerate(LINES)),
        "Set aside: column 1",
    ),
    "title": ("Survey,2024\n\nby us\n" + NAMED, "lines 1 to 3 skipped.*line 4 taken"),
    "title alone": ("Survey of 2024\n" + PLAIN, "line 1 skipped as a title.*no header"),
    "blank rows": (NAMED.replace("\n", "\n,,,\n\n"), "line 1 taken"),
    "semicolons": (GERMAN, "decimal commas; split at semicolons"),
    "grouped": (GERMAN.replace("1234,5", "1.234,5").replace("12000", "12.000"), "decimal commas"),
    "quoted": (PLAIN.replace("1234.5", '"1,234.5"').replace("-2", "−2"), "commas"),
    "tabs": (NAMED.replace(",", "\t"), "tabs"),
    "spaces": ("# a b c\n " + PLAIN.replace(",", "   "), "spaces"),
    "trailing commas": (NAMED.replace("\n", ",\n"), "header"),
    "sep line": ("sep=;\n" + GERMAN, "semicolons"),
    "pandas": (",0,1,2\n" + "".join(f"{i},{line}\n" for i, line in enumerate(LINES)), "column 1"),
    "R": ("a,b,c\n" + "".join(f'"{i + 1}",{line}\n' for i, line in enumerate(LINES)), "column 1"),
    "id": ("id,a,b,c\n" + "".join(f"{7 * i},{line}\n" for i, line in enumerate(LINES)), "column 1"),
    "break in a label": (NAMED.replace("Zürich 1", '"Zü,\nrich"'), "column 1"),
    "BOM and CRLF": ("\ufeff" + PLAIN.replace("\n", "\r\n"), "no header"),
    "CR": (PLAIN.replace("\n", "\r"), "no header"),
    "UTF-16": (NAMED.encode("utf-16"), "header"),
    "UTF-16 unmarked": (NAMED.encode("utf-16-be"), "header"),
    "code page": (GERMAN.encode("cp1252"), "header"),
    "gzip": (gzip.compress(NAMED.encode()), "header"),
}


@pytest.mark.parametrize("name", TABLES)
def test_table_as_people_save_it(saved, name):
    (content, words), notes = TABLES[name], []
    np.testing.assert_array_equal(read(saved(content), notes), A)
    assert re.search(words, said := " ".join(notes))
    assert bool(re.search(r"[ (]--", said)) == name.startswith(("title", "sep", "code"))


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (PLAIN.replace("5,6.5", "5"), "line 2 has 2 cells"),
        (PLAIN.replace("5,6.5", "5,6,5"), "line 2 has 4 cells"),
        (PLAIN.replace("1.5,", "", 1), "line 1 has 2 cells"),
        (NAMED.replace(",1234.5", ""), "line 2 has 3 cells"),
        (PLAIN[:-5], "line 4 has 2 cells"),
        (PLAIN.replace("8.75", ""), "line 3, column 2 is missing"),
        (PLAIN.replace("1.5,", ",", 1), "line 1, column 1 is missing"),
        ("NA,NA,NA\n" + PLAIN, "line 1, column 1 is missing.* 3 missing cells"),
        (PLAIN.replace("8.75", "8_75"), "line 3, column 2"),
        (PLAIN.replace("1.5,", "oops,", 1), "cannot tell.*--header"),
        ("".join(f"{line},5%\n" for line in LINES), "line 1, column 4"),
        (PLAIN * 100 + "1,2,x\n", "line 401, column 3"),
        ("a,b,c\n1,2,\n3,4,\n", "line 2, column 3 .'c'. is missing.*--drop-missing"),
        ("400,402,404\n0.5,0.1,0.3\n0.2,0.7,0.4\n", "cannot tell.*--no-header"),
        ("1,234;5\n2,345;6\n", "line 1: '1,234'.*--decimal"),
        ("1;2\n" * 300 + "1.234;5\n", "line 301.*--decimal"),
        (GERMAN.replace("8,75", "8.75"), "line 4, column 3.*decimal mark"),
        ("a,b\n", "no rows"),
        (NAMED + "\nlast,,,\n", "line 7, column 2 .*3 missing cells"),
        (PLAIN.replace("8.75", "inf"), "line 3, column 2: 'inf' is not a finite"),
        ("5\t679\n" * 300 + "6\t1.234\n", "line 301.*--decimal"),
        ("s,a,b,c\np,ND,ND,ND\nq,1,ND,2\nr,3,4,5\n", "line 2, column 2 .*--na ND"),
    ],
    ids=range(22),
)
@pytest.mark.parametrize("least", [0, 10**9], ids=["pyarrow", "NumPy"])
def test_doubtful_table_is_refused_with_the_place(saved, content, words, least, monkeypatch):
    monkeypatch.setattr("jaxqlp._files.formats.parsers.LEAST_TEXT", least)
    with pytest.raises(ValueError, match=words):
        read(saved(content))


def test_flags_overrule(saved):
    for options, expected in [
        ({"header": True}, A[1:]),
        ({"skip_rows": 2}, A[2:]),
        ({"label_columns": [1, 3]}, A[:, 1:2]),
    ]:
        np.testing.assert_array_equal(read(saved(PLAIN), **options), expected)
    assert read(saved("400,402,404\n.5,.1,.3\n"), header=False).shape == (2, 3)
    assert read(saved("id,a\n1,2\n2,3\n"), label_columns=[]).shape == (2, 2)
    assert read(saved("1,234;5\n"), decimal=".").tolist() == [[1234, 5]]
    assert read(saved("1,5\n2,5\n"), delimiter=";").tolist() == [[1.5], [2.5]]
    with pytest.raises(ValueError, match="line 1, column 1"):
        read(saved("a,b,c\n" + PLAIN), header=False)


@given(
    a=arrays(
        float, st.tuples(st.integers(1, 6), st.integers(1, 5)), elements=st.floats(-1e30, 1e30)
    ),
    delimiter=st.sampled_from(",;\t |"),
    header=st.booleans(),
)
def test_any_saved_table_comes_back(tmp_path_factory, a, delimiter, header):
    names = delimiter.join("pqrst"[: a.shape[1]]) * header
    np.savetxt(path := tmp_path_factory.mktemp("t") / "a", a, delimiter=delimiter, header=names)
    np.testing.assert_array_equal(read(path, header=header), a)


def named(labels, separator=","):
    rows = zip(labels, LINES, strict=True)
    return "".join(f"{label},{line}\n" for label, line in rows).replace(",", separator)


WORDS = ["the", '"We', "of", '"I']
LABELLED = {
    "stray quotes": (named(WORDS, " "), WORDS, None),
    "stray quotes and commas": ("w,a,b,c\n" + named(WORDS), WORDS, list("abc")),
    "ditto marks": (named(["a", '"', '"', "b"], "\t"), ["a", '"', '"', "b"], None),
    "inches": (named(['3"x', "a", '5"y', "b"]), ['3"x', "a", '5"y', "b"], None),
    "word2vec": ("4 3\n" + named(["the", ",", "2010", "of"], " ").replace("  ", ", "), None, None),
    "R": ('"a" "b" "c"\n' + named(['"3"', '"17"', '"9"', '"250"'], " "), None, list("abc")),
    "node2vec": ("4 3\n" + named([7, 2, 9, 1], " "), ["7", "2", "9", "1"], None),
    "R, unquoted": ("a,b,c\n" + named([3, 17, 9, 250]), ["3", "17", "9", "250"], list("abc")),
    "R, years": ("2001,2005,2002\n" + named("pqrs"), list("pqrs"), ["2001", "2005", "2002"]),
    "numeric header": ("Gene,39,42,40\n" + named("pqrs"), list("pqrs"), ["39", "42", "40"]),
    "ID number": ("ID number,a,b,c\n" + named([842302, 7, 84300903, 9]), None, list("abc")),
    "featureCounts": (
        "# Program\nGeneid\tChr\tStart\tEnd\tStrand\tLength\ta\tb\tc\n"
        + named([f"g{i},2;2,1000001;1000002,1000003;1000004,+;+,150" for i in range(4)], "\t"),
        ["g0", "g1", "g2", "g3"],
        list("abc"),
    ),
    "ARFF": ("@relation x\n@attribute k {a,b,c}\n@data\n" + PLAIN, None, None),
    "PLINK": (
        "FID IID PAT MAT SEX PHENOTYPE a b c\n"
        + named([f"f{i} i{i} 0 0 1 -9" for i in range(4)], " "),
        ["f0", "f1", "f2", "f3"],
        list("abc"),
    ),
    "units": ("s,a,b,c\n,mm,g,degC\n" + named("pqrs"), list("pqrs"), list("abc")),
    "few units": ("s,a,b,c\nunit,mm,-,-\n" + named("pqrs"), list("pqrs"), list("abc")),
    "no units": ("s,a,b,c\n,-,,-\n" + named("pqrs"), list("pqrs"), list("abc")),
    "units at spaces": ("a b c\n[m] [s] [kg]\n" + PLAIN.replace(",", " "), None, list("abc")),
    "groups above": (",left,left,right\ns,a,b,c\n" + named("pqrs"), list("pqrs"), list("abc")),
    "calls": (
        "g,39,call,42,40,call\n"
        + "".join(f"g{i},{x.replace(',', ',A,', 1)},P\n" for i, x in enumerate(LINES)),
        None,
        ["39", "42", "40"],
    ),
    "rare words": (
        "a,b,c,alley\n"
        + "".join(f"{x},{w}\n" for x, w in zip(LINES, ["NA", "", "Grvl", "NA"], strict=True)),
        ["NA", "", "Grvl", "NA"],
        list("abc"),
    ),
    "cp1252": (NAMED.encode("cp1252"), [f"Zürich {i}" for i in range(4)], list("abc")),
    "marks in labels": (GERMAN.replace("ü", "."), [f"Z.rich {i}" for i in range(4)], list("abc")),
    "break in a last label": (PLAIN.replace("\n", ',"x\ny"\n'), ["x\ny"] * 4, None),
}


@pytest.mark.every_jax
@pytest.mark.parametrize("name", LABELLED)
def test_labels_are_told_from_data_and_kept(saved, name):
    content, rows, columns = LABELLED[name]
    np.testing.assert_array_equal(read(path := saved(content)), A)
    found = labels_of(path)
    assert found[1] == columns and rows in (None, found[0])


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("x,39,42,40\n" + named("pqrs"), "cannot tell.*--header"),
        ("x,2001,2005,2002\np,1,7,3\nq,2500,3,9\nr,4,4,1\n", "cannot tell.*--header"),
        ("My data\n" + PLAIN.replace(",", " "), "one cell short.*--label-columns"),
        ("5 3\n" + named("pqrs", " "), "declares 5 rows, but 4"),
        ("+1 1:0.5 2:1\n-1 2:0.25\n", "libsvm.*load_svmlight_file"),
        ("title\n  4  1  1  2\nRUA   3  3  4  0\n", "Rutherford-Boeing.*hb_read"),
        ('[{"a": 1}]', "JSON"),
    ],
    ids=range(7),
)
def test_what_cannot_be_told_is_asked_or_named(saved, content, words):
    with pytest.raises(ValueError, match=words):
        read(saved(content))


@pytest.mark.parametrize("levels", [None, ["network", "side"]])
@pytest.mark.parametrize(
    "index",
    [
        range(4),
        pandas.Index([7, 3, 9, 4], name="id"),
        pandas.Index(list("pqrs"), name="k"),
        list("pqrs"),
    ],
)
@pytest.mark.parametrize("upper", [[1, 1, 2], list("xxy")])
def test_header_of_several_levels_from_pandas(saved, levels, index, upper):
    columns = pandas.MultiIndex.from_arrays([upper, ["lh", "rh", "lh"]], names=levels)
    text = pandas.DataFrame(A, index, columns).to_csv()
    np.testing.assert_array_equal(read(saved("A title\n" + text)), A)
    np.testing.assert_array_equal(read(path := saved(text)), A)
    assert labels_of(path) == (list(map(str, index)), [f"{x} {y}" for x, y in columns])


def test_total_gets_a_warning_even_if_it_does_not_dominate(saved):
    read(path := saved(NAMED + "Total,1,1,1\n"), notes := [])
    assert "--exclude-rows 5" in notes[-1]
    np.testing.assert_array_equal(read(path, notes := [], exclude_rows=5), A)
    assert "warning:" not in notes[-1]


def test_second_axis_row_is_header_too(saved):
    path = saved("cm-1;14730;14403;14090\nnm;679;694;710\na;.1;.3;.2\nb;.2;.1;.3\nc;.1;.2;.1\n")
    assert read(path, header=True).shape == (3, 3) and labels_of(path, header=True)[1][0] == "14730"
    assert read(path, header=False, skip_rows=1).shape == (4, 3)


@pytest.mark.parametrize("mark", ".,")
def test_grouped_digits_between_tabs(saved, mark):
    counts = np.array([[679, 448, 873], [1467, 2515, 1621], [260, 211, 263], [3251, 3000, 6177]])
    text = "".join("\t".join(f"{x:,}" for x in row) + "\n" for row in counts).replace(",", mark)
    np.testing.assert_array_equal(read(saved(text)), counts)
    np.testing.assert_array_equal(read(saved(text), decimal=mark)[1], counts[1] / 1000)
    np.testing.assert_array_equal(read(saved("1.467\t2\n3\t2.515\n1.621\t6.177\n"))[0], [1.467, 2])


@pytest.mark.parametrize(
    "content",
    [content for content, *_ in [*TABLES.values(), *LABELLED.values()]],
    ids=range(len(TABLES) + len(LABELLED)),
)
def test_all_parsers_agree_wherever_a_batch_ends(saved, content, monkeypatch):
    expected = labels_of(path := saved(content))
    monkeypatch.setattr("jaxqlp._files.formats.lines.CHUNK", 1)
    batch = Lines.batch
    monkeypatch.setattr(Lines, "batch", lambda self, most: batch(self, min(most, 1)))
    for parser in ("NumPy", "pyarrow", "cell by cell"):
        if parser == "pyarrow":
            monkeypatch.setattr("jaxqlp._files.formats.parsers.LEAST_TEXT", 0)
        elif parser == "cell by cell":
            monkeypatch.setattr(Text, "_at_once", lambda *_: None)
        np.testing.assert_array_equal(read(path), A)
        assert labels_of(path) == expected


@pytest.mark.parametrize(
    "name", ["plain", "labels", "semicolons", "spaces", "trailing commas", "R"]
)
@pytest.mark.parametrize("arrow", [False, True])
def test_usual_tables_take_a_fast_parser(saved, name, arrow, monkeypatch):
    if arrow and name != "spaces":  # runs of spaces are for NumPy alone
        monkeypatch.setattr("jaxqlp._files.formats.parsers.LEAST_TEXT", 0)
        monkeypatch.delattr("jaxqlp._files.formats.parsers._by_numpy")
    monkeypatch.delattr(Text, "_cell_by_cell")
    np.testing.assert_array_equal(read(saved(TABLES[name][0])), A)


def test_columns_without_any_value(saved):
    notes, rows = [], (line.replace(",", ",NA,,", 1) for line in LINES)
    path = saved("a,p,q,b,c,r\n" + "".join(f"{row},\n" for row in rows))
    np.testing.assert_array_equal(read(path, notes, drop_missing=True), A)
    assert "3 of the 6 columns" in " ".join(notes)
    with pytest.raises(ValueError, match="--drop-missing"):
        read(path)
    with pytest.raises(ValueError, match="line 2, column 2 .*first of 3 missing.*1 of 4 rows"):
        read(saved(path.read_text().replace("7,NA", "7,1")), drop_missing=True)
    path = saved(NAMED + "empty,,,\n")
    np.testing.assert_array_equal(read(path, drop_missing=True, transpose=True), A.T)


@pytest.mark.parametrize(
    ("start", "filler", "words"),
    [
        (b"", b"1,", "line 1 is too long.*67,108,864 characters"),
        (b"", b"\n", "blank"),
        (PLAIN.encode() * 100, b"\n", "blank"),
        (b"%%MatrixMarket matrix coordinate real general\n2 2 1\n", b"1 1 1\n", "more than the 1"),
        (b"%%MatrixMarket matrix coordinate real general\n", b"%\n", "header is over the limit"),
    ],
    ids=range(5),
)
def test_endless_file_is_refused_early(saved, start, filler, words):
    """Each holds a gigabyte, and then damage that a reader who got there would report."""
    content = gzip.compress(start) + gzip.compress(filler * (2**20 // len(filler))) * 1024 + b"?"
    with pytest.raises(ValueError, match=words):
        read(saved(content))


@pytest.mark.slow
def test_two_hundred_thousand_columns(saved):
    a = np.random.default_rng(0).integers(0, 99, (3, 200_000)) / 4
    np.savetxt(path := saved(""), a, "%g", ",")
    np.testing.assert_array_equal(read(path), a)
