"""The flags of ``jaxqlp``."""

import argparse
import codecs
import importlib.metadata
from typing import NoReturn


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"jaxqlp: error: {message}. See `{self.prog} --help`.\n")


def columns(text: str) -> list[int]:
    return [] if text in ("0", "none") else [int(part) for part in text.split(",")]


def delimiter(text: str) -> str:
    return {"tab": "\t", "\\t": "\t", "space": " "}.get(text, text)


def encoding(text: str) -> str:
    try:
        return codecs.lookup(text).name
    except LookupError:
        raise ValueError(text) from None


def parser() -> argparse.ArgumentParser:
    top = _Parser(prog="jaxqlp", description="Low-rank QLP decompositions.", allow_abbrev=False)
    top.add_argument("--version", action="version", version=importlib.metadata.version("jaxqlp"))
    about = "factor a matrix as Q L P^H, reading it once"
    command = top.add_subparsers(required=True, metavar="decompose").add_parser(
        "decompose", help=about, description=about, allow_abbrev=False
    )
    add = command.add_argument
    add(
        "source",
        metavar="SOURCE",
        help=".npy, .npz, HDF5, Zarr, .mat, Matrix Market or CSV; - for standard input; or "
        "gallery:NAME[:N] with pds, eds, heat, deriv2 or kahan (N = 1000)",
    )
    add("--rank", type=int, required=True, metavar="K", help="columns to keep")
    add("--dataset", metavar="NAME", help="which matrix, in a file of several")

    add = command.add_argument_group("method").add_argument
    add(
        "--method",
        choices=["sorqlp", "sprqlp", "rqlp", "qlp"],
        help="sorqlp and sprqlp stream; rqlp and qlp load the matrix (default: sorqlp, or rqlp for "
        "a sparse file or with --power-iters)",
    )
    add("--center", action="store_true", help="subtract the column means, as for PCA")
    add("--seed", type=int, default=0, metavar="N", help="of the random key (default: 0)")
    add(
        "--oversample", type=int, default=10, metavar="P", help="extra sketch columns (default: 10)"
    )
    add(
        "--power-iters", type=int, default=0, metavar="Q", help="for slowly decaying spectra (rqlp)"
    )
    add("--block-rows", type=int, metavar="B", help="rows to read at once (default: 32 MB of them)")
    add("--checkpoint", metavar="FILE", help="keep progress here, and resume from it")

    add = command.add_argument_group("output").add_argument
    add("--out", metavar="FILE.npz", help="write Q, L, P, error and, with --center, mean")
    add("--plot", metavar="FILE.png", help="draw the values and the error against the rank")
    add("--json", action="store_true", help="print one JSON object instead of text")
    add("--progress", action=argparse.BooleanOptionalAction, help="force the bar on or off")

    add = command.add_argument_group(
        "text tables (worked out from the file by default)"
    ).add_argument
    add(
        "--header",
        action=argparse.BooleanOptionalAction,
        help="whether the first row names the columns",
    )
    add(
        "--label-columns", type=columns, metavar="I,J", help="columns to leave out, from 1, or none"
    )
    add("--skip-rows", type=int, metavar="N", help="lines of title above the table")
    add("--delimiter", type=delimiter, metavar="C", help="a character, tab or space")
    add("--decimal", choices=[".", ","], metavar="C", help="the decimal mark: . or ,")
    add("--encoding", type=encoding, metavar="NAME", help="such as cp1252")
    return top
