"""The flags of ``jaxqlp``."""

import argparse
import codecs
from collections.abc import Callable, Sequence
from typing import NoReturn

from .._files.specs import POLICIES
from .._version import VERSION

SWITCH = argparse.BooleanOptionalAction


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


PCA_EXAMPLES = """\
examples:
  jaxqlp pca table.csv --rank 2 --scale --scores scores.csv --plot pca.png
  jaxqlp pca survey.csv --variance 0.9 --exclude id,class --missing drop-rows
  jaxqlp pca genes.tsv --rank 10 --transpose --components loadings.csv
  jaxqlp pca sea.nc --rank 5 --drop-missing --labels time --scores s.csv
  jaxqlp pca huge.npy --rank 50 --passes 2 --checkpoint run.sqlite

Finds the principal components of a file's rows. A matrix that fits in memory
gets converged values. A larger one is read once, or --passes times.
"""
DECOMPOSE_EXAMPLES = """\
examples:
  jaxqlp decompose gallery:heat --rank 20 --plot values.png
  jaxqlp decompose model.safetensors --dataset embed.weight --rank 64 --out f.npz
  jaxqlp decompose huge.npy --rank 50 --method tracking --checkpoint run.sqlite

Factors a matrix as Q L P^H. Without --method, a matrix that fits in memory gets
its converged truncated SVD. A larger one is read once, or --passes times.
"""
CHECK_EXAMPLES = """\
examples:
  jaxqlp check
  jaxqlp check --only rqlp stack gradient

Checks every function against float64 on the host, on the device that JAX finds,
and times it beside JAX's own. Exits with 1 if a result is wrong or a call raises.
"""


class _CommandParser(_Parser):
    examples = ""

    def format_help(self) -> str:
        return f"{self.examples}\n{super().format_help()}"


def parsed(words: Sequence[str]) -> argparse.Namespace:
    """A code such as -1e30 would be taken for a flag, so it is joined to its own."""
    joined: list[str] = []
    for word in words:
        if joined[-1:] == ["--na"]:
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    args = (top := parser()).parse_args(joined)
    if args.command == "pca":
        if args.variance is not None and not 0 < args.variance <= 1:
            top.error(
                f"--variance is a share above 0 and at most 1, such as 0.95; got {args.variance:g}"
            )
        if args.color_by and not args.plot:
            top.error("--color-by needs --plot")
    return args


def parser() -> argparse.ArgumentParser:
    top = _Parser(prog="jaxqlp", description="Low-rank decompositions.", allow_abbrev=False)
    top.add_argument("--version", action="version", version=VERSION)
    commands = top.add_subparsers(
        required=True, dest="command", metavar="COMMAND", parser_class=_CommandParser
    )

    def command(name: str, about: str, examples: str, rank: str) -> argparse.ArgumentParser:
        size = "[--rank K | --variance SHARE]" if name == "pca" else "--rank K"
        usage = f"%(prog)s SOURCE {size} [options]"
        new = commands.add_parser(name, help=about, usage=usage, allow_abbrev=False)
        new.examples = examples
        new.add_argument(
            "source",
            metavar="SOURCE",
            help="CSV or other text, .npy, .npz, HDF5, netCDF, AnnData, Zarr, .mat, Matrix Market, "
            "Parquet or safetensors; - for standard input; or gallery:NAME[:N] with pds, eds, "
            "heat, deriv2 or kahan (N = 1000)",
        )
        new.add_argument("--rank", type=int, required=name != "pca", metavar="K", help=rank)
        return new

    rank = "components to find (default: up to 10)"
    _pca_flags(command("pca", "find principal components", PCA_EXAMPLES, rank))
    rank = "columns to keep"
    _decompose_flags(command("decompose", "factor a matrix as Q L P^H", DECOMPOSE_EXAMPLES, rank))
    about = "check and time every function on this device"
    check = commands.add_parser("check", help=about, allow_abbrev=False)
    check.examples = CHECK_EXAMPLES
    about = "run only the cases with one of these in their name"
    check.add_argument("--only", action="extend", nargs="+", metavar="WORD", help=about)
    return top


def _pca_flags(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("method").add_argument
    add(
        "--variance",
        type=float,
        metavar="SHARE",
        help="take the fewest components that explain this share, such as 0.95; at most --rank",
    )
    add("--scale", action="store_true", help="divide each column by its standard deviation")
    add("--center", action=SWITCH, default=True, help="subtract the column means (default: yes)")
    _method_flags(add)
    add = command.add_argument_group("output").add_argument
    add("--scores", metavar="FILE.csv", help="write a labelled line for each row")
    add("--components", metavar="FILE.csv", help="write a labelled line for each column")
    add("--out", metavar="FILE.npz", help="write the whole result, for jaxqlp.load")
    add("--plot", metavar="FILE.png", help="draw the explained variance, scores and loadings")
    add("--labels", action="append", metavar="SPEC", help="write these columns or coordinates too")
    add("--color-by", metavar="COLUMN", help="color the scores in the plot by a class or a value")
    _output_flags(add)
    _file_flags(command)


def _decompose_flags(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("method").add_argument
    add(
        "--method",
        choices=["svd", "tracking", "sorqlp", "sprqlp", "rqlp", "qlp"],
        metavar="NAME",
        help="svd, rqlp and qlp load the matrix; tracking, sorqlp and sprqlp stream it. svd "
        "converges, and tracking is near the best error. The others are the paper's: faster, but "
        "less accurate, and on noisy data sprqlp can be worse than a zero matrix",
    )
    add("--center", action="store_true", help="subtract the column means, as for PCA")
    add("--power-iters", type=int, default=0, metavar="Q", help="use rqlp, with Q iterations")
    add("--ridge", action="store_true", help="use sprqlp, with a ridge against noise")
    _method_flags(add)
    add = command.add_argument_group("output").add_argument
    add("--out", metavar="FILE.npz", help="write Q, L, P, error and, with --center, mean")
    add("--plot", metavar="FILE.png", help="draw the values and the error against the rank")
    _output_flags(add)
    _file_flags(command)


def _method_flags(add: Callable[..., object]) -> None:
    add("--passes", type=int, default=1, metavar="N", help="reads of a streamed file (default: 1)")
    add("--block-rows", type=int, metavar="B", help="stream, reading so many rows at once")
    add("--checkpoint", metavar="FILE", help="stream, keep progress here, and resume from it")
    add("--oversample", type=int, default=10, metavar="P", help="extra columns (default: 10)")
    add("--seed", type=int, default=0, metavar="N", help="of the random key (default: 0)")


def _output_flags(add: Callable[..., object]) -> None:
    add("--json", action="store_true", help="print one JSON object instead of text")
    add("--progress", action=SWITCH, help="force the bar on or off")
    add(
        "--no-cache",
        dest="cache",
        action="store_false",
        help="keep no compiled programs in the user's cache folder (or set JAXQLP_NO_CACHE=1)",
    )


def _file_flags(command: argparse.ArgumentParser) -> None:
    def group(title: str) -> Callable[..., object]:
        return command.add_argument_group(title).add_argument

    add = group("files")
    add("--dataset", metavar="NAME", help="which matrix, in a file of several")
    add("--transpose", action="store_true", help="the file has its variables in rows")
    add = group("choosing (SPEC lists names, numbers from 1 and ranges, as in mass,3-10)")
    add("--columns", action="append", metavar="SPEC", help="take only these columns of the file")
    add("--exclude", action="append", metavar="SPEC", help="leave these columns out")
    add("--exclude-rows", action="append", metavar="SPEC", help="leave these rows out, by number")
    about = "each line is one cell of a sparse matrix, as in a list of ratings"
    add("--triplets", metavar="ROW,COLUMN,VALUE", help=about)
    add = group("missing cells")
    add("--missing", choices=POLICIES, default="stop", help="what to do about them (default: stop)")
    add("--na", action="append", metavar="VALUE", help="a further code for one, such as -200 or ND")
    add("--drop-missing", action="store_true", help="first leave out columns with no value at all")
    add = group("text tables (worked out from the file by default)")
    add("--header", action=SWITCH, help="whether the first row names the columns")
    add("--label-columns", type=columns, metavar="I,J", help="columns of labels, from 1, or none")
    add("--lines", metavar="FIRST-LAST", help="read only these lines, from 1: 2-80, 2- or -80")
    add("--skip-rows", type=int, metavar="N", help="lines of title above the table")
    add("--delimiter", type=delimiter, metavar="C", help="a character, tab or space")
    add("--decimal", choices=[".", ","], metavar="C", help="the decimal mark: . or ,")
    add("--encoding", type=encoding, metavar="NAME", help="such as cp1252")
