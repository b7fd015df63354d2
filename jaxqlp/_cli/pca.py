"""``jaxqlp pca``."""

import argparse
import itertools
from typing import Any

import numpy as np
from jax import Array

from .. import plot
from .._files.archive import save
from .._files.labelled_csv import write_labelled
from .._files.sources import Labels, Say, Source
from .._results import PCA
from .._streams.stream import stream_pca
from .inputs import rows_at_once
from .reports import Report, about, accuracy, accuracy_in_words, aligned, opening_lines


def compute(args: argparse.Namespace, key: Array, source: Source, say: Say) -> tuple[Any, Report]:
    names = "center", "scale", "passes", "oversample", "block_rows", "checkpoint", "progress"
    options = {name: getattr(args, name) for name in names}
    if rows := rows_at_once(args, source):
        source.rereadable = True  # as one block it is read once, whatever is asked for
        options |= {"block_rows": rows, "passes": 1}
    elif args.scale:
        say("--scale takes one more pass, to find the standard deviations.")
    p = stream_pca(key, source, args.rank, **options)
    return p, about(source, len(p.scores), len(p.mean), p.mean.dtype) | {
        "rank": args.rank,
        "singular_values": p.singular_values.tolist(),
        "explained_variance": p.explained_variance.tolist(),
        "explained_variance_ratio": p.explained_variance_ratio.tolist(),
        "centered": args.center,
        "scaled": args.scale,
        "method": "svd" if rows else "tracking",
        "passes": options["passes"],
        **accuracy(float(p.error)),
    }


def write(args: argparse.Namespace, p: PCA, source: Source) -> None:
    if args.out:
        save(args.out, p)
    if args.scores or args.components:
        rows, columns = _labels(p, source)
    if args.scores:
        write_labelled(args.scores, "row", rows, np.asarray(p.scores))
    if args.components:
        write_labelled(args.components, "column", columns, np.asarray(p.components).T)


def draw(p: PCA, source: Source, title: str, figure: Any) -> None:
    plot.components(p, _labels(p, source)[0], title=title, figure=figure)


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
    return (
        rows if rows and len(rows) == len(p.scores) else None,
        columns if columns and len(columns) == len(p.mean) else None,
    )
