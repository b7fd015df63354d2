"""``jaxqlp pca``."""

import argparse
import itertools
from typing import Any

import numpy as np
from jax import Array

from .. import plot
from .._algorithms.converged.shares import shortfall
from .._files.archive import save
from .._files.labelled_csv import write_labelled
from .._files.sources import Fields, Labels, Say, Source
from .._results import PCA
from .._streams.misreads import misreads
from .._streams.planning import Request
from .._streams.stream import principal_components
from .inputs import rows_at_once
from .reports import Report, about, accuracy, accuracy_in_words, aligned, opening_lines

DEFAULT_RANK = 10
STREAMED_RANK = 100  # the limit for --variance in a stream, which must know its rank beforehand


def compute(args: argparse.Namespace, key: Array, source: Source, say: Say) -> tuple[Any, Report]:
    if args.color_by:
        _colors(args, source)
    rank, passes, block_rows = args.rank, args.passes, args.block_rows
    if rows := rows_at_once(args, source):
        source.rereadable = True  # as one block it is read once, whatever is asked for
        passes, block_rows = 1, rows
    elif args.scale and source.moments is None:
        say("--scale takes one more pass, to find the standard deviations.")
    if args.variance is not None:
        rank = min(filter(None, [rank or (None if rows else STREAMED_RANK), *source.shape]))
    elif rank is None:
        rank = min(filter(None, [DEFAULT_RANK, *source.shape]))
        say(f"taking {rank} component{'s' * (rank > 1)}. Choose others with --rank or --variance.")
    request = Request(
        rank, "tracking", args.oversample, args.center, passes, block_rows, args.scale
    )
    p, _ = principal_components(
        key, source, request, args.checkpoint, args.progress, {}, args.variance
    )
    if args.variance is not None and shortfall(p, args.variance)[-1] > 0:
        say(
            f"warning: {rank} components explain only {np.sum(p.explained_variance_ratio):.1%}"
            f" of the variance, not {args.variance:.1%}. Allow more with a larger --rank."
        )
    if not args.source.startswith("gallery:"):
        for message in misreads(source, p, args.center, args.scale):
            say(f"warning: {message}")
    return p, about(source, len(p.scores), len(p.mean), p.mean.dtype) | {
        "rank": len(p.components),
        "singular_values": p.singular_values.tolist(),
        "explained_variance": p.explained_variance.tolist(),
        "explained_variance_ratio": p.explained_variance_ratio.tolist(),
        "centered": args.center,
        "scaled": args.scale,
        "method": "svd" if rows else "tracking",
        "passes": passes,
        **accuracy(float(p.error)),
    }


def write(args: argparse.Namespace, p: PCA, source: Source) -> None:
    if args.out:
        save(args.out, p)
    if args.scores or args.components:
        (rows, columns), (row_fields, column_fields) = _labels(p, source), _fields(args, source)
    if args.scores:
        write_labelled(args.scores, row_fields or {"row": rows}, np.asarray(p.scores))
    if args.components:
        table = np.asarray(p.components).T
        write_labelled(args.components, column_fields or {"column": columns}, table)


def draw(args: argparse.Namespace, p: PCA, source: Source, title: str, figure: Any) -> None:
    rows, columns = (
        list(map(" ".join, zip(*fields.values(), strict=True))) or labels
        for fields, labels in zip(_fields(args, source), _labels(p, source), strict=True)
    )
    name, colors = _colors(args, source) if args.color_by else (None, None)
    options: dict[str, Any] = {"columns": columns, "color_by": colors, "color_name": name}
    if grid := source.grid():
        options |= {"grid": grid.axes, "columns": None}
        p = p if grid.chosen is None else _on_all_cells(p, grid.chosen)
    plot.components(p, rows, title=title, figure=figure, **options)


def text(report: Report) -> str:
    ratios = report["explained_variance_ratio"]
    columns = report["singular_values"], report["explained_variance"], ratios
    table = [f"{'':<6}{'singular value':>16}{'variance':>14}{'explained':>12}{'cumulative':>12}"]
    for j, row in enumerate(zip(*columns, itertools.accumulate(ratios), strict=True), 1):
        table.append(f"{f'PC{j}':<6}" + "{:>16.6g}{:>14.6g}{:>12.2%}{:>12.2%}".format(*row))
    lines = opening_lines(report) | {"accuracy": accuracy_in_words(report)}
    return "\n".join([aligned(lines, report["seconds"]), "", *table])


def _labels(p: PCA, source: Source) -> tuple[Labels, Labels]:
    """Of the rows and the columns, where the file has one for each."""
    rows, columns = source.labels()[:: -1 if source.transposed else 1]
    rows = rows if rows and len(rows) == len(p.scores) else None
    return rows, columns if columns and len(columns) == len(p.mean) else None


def _fields(args: argparse.Namespace, source: Source) -> tuple[Fields, Fields]:
    found = source.fields(args.labels, "--labels") if args.labels else (Fields(), Fields())
    return found[::-1] if source.transposed else found


def _colors(args: argparse.Namespace, source: Source) -> tuple[str, Any]:
    found = source.fields(args.color_by, "--color-by")[:: -1 if source.transposed else 1]
    if len(found[0]) != 1 or found[1]:
        raise ValueError(
            "--color-by takes one column or coordinate, with a value for each row of the scores. "
            + "Under --transpose, a column of the file has one for each variable." * args.transpose
        )
    return found[0].popitem()


def _on_all_cells(p: PCA, chosen: np.ndarray) -> PCA:
    """With NaN for the components' other cells."""
    components = np.full((len(p.components), len(chosen)), np.nan, p.components.dtype)
    components[:, chosen] = p.components
    return p._replace(components=components)
