"""``jaxqlp decompose``."""

import argparse
from typing import Any

import numpy as np
from jax import Array

from .. import plot
from .._algorithms.converged.whole import converged, measured
from .._algorithms.paper.deterministic import qlp
from .._algorithms.paper.randomized import rqlp
from .._files.archive import save
from .._files.sources import Say, Source
from .._results import QLP, StreamResult
from .._streams.checkpoint import stored_settings
from .._streams.loading import factored_whole, loaded
from .._streams.misreads import misreads
from .._streams.stream import completed, stream_qlp
from .inputs import rows_at_once
from .reports import Report, about, accuracy, accuracy_in_words, aligned, opening_lines

LOADING = "svd", "rqlp", "qlp"


def compute(args: argparse.Namespace, key: Array, source: Source, say: Say) -> tuple[Any, Report]:
    method = _method(args, source)
    if method in LOADING:
        if args.checkpoint:
            say("the matrix is read whole, so no checkpoint is written.")
        l, copies = args.rank + args.oversample, 1 if method == "svd" else 3
        reader = loaded(source, args.center, l, dense=method == "qlp", copies=copies)
        result = completed(factored_whole(reader, lambda a: _whole(key, a, method, args)), source)
    else:
        names = "oversample", "center", "passes", "block_rows", "checkpoint", "progress"
        options = {name: getattr(args, name) for name in (*names, "ridge")}
        result = stream_qlp(key, source, args.rank, method=method, **options)
    if source.is_table:
        for message in misreads(source, result, args.center, None):
            say(f"warning: {message}")
    q, l, p = map(np.asarray, result.factors)
    return result, about(source, len(q), len(p), l.dtype) | {
        "rank": len(l),
        "values": np.diagonal(l).real.tolist(),
        "singular_values": np.linalg.svd(l, compute_uv=False).tolist(),
        "error": float(result.error),
        "centered": result.mean is not None,
        "method": method,
        "passes": 1 if method in LOADING else args.passes,
        "change": None if result.change in (None, np.inf) else result.change,
        **accuracy(result.value_error),
    }


def write(args: argparse.Namespace, result: StreamResult, source: Source) -> None:
    if args.out:
        save(args.out, result)


def draw(
    args: argparse.Namespace, result: StreamResult, source: Source, title: str, figure: Any
) -> None:
    plot.spectrum(result.factors, result.error, title=title, figure=figure)


def text(report: Report) -> str:
    def leading(values: list[float]) -> str:
        return "  ".join([f"{value:.6g}" for value in values[:6]] + ["..."] * (len(values) > 6))

    lines = opening_lines(report)
    if (values := leading(report["values"])) != leading(report["singular_values"]):
        lines["L-values"] = values
    lines |= {
        "singular values": leading(report["singular_values"]),
        "relative error": f"{report['error']:.3g}",
        "accuracy": accuracy_in_words(report),
    }
    return aligned(lines, report["seconds"])


def _method(args: argparse.Namespace, source: Source) -> str:
    """The one that the flags ask for, or that began the checkpoint, or else the most accurate."""
    method = args.method or ("rqlp" if args.power_iters else "sprqlp" if args.ridge else None)
    if args.ridge and method != "sprqlp":
        raise ValueError(f"--ridge is not for {method}. Use --method sprqlp, or leave it out.")
    if args.power_iters and method != "rqlp":
        raise ValueError(
            f"--power-iters is not for {method}. Use --method rqlp, or --passes for a stream."
        )
    if args.passes > 1 and method in LOADING:
        raise ValueError(f"--passes is for a stream, but {method} loads the matrix. Leave one out.")
    if method is None and args.checkpoint:
        method = stored_settings(args.checkpoint).get("method")
    return method or ("svd" if rows_at_once(args, source) else "tracking")


def _whole(key: Array, a: Any, method: str, args: argparse.Namespace) -> StreamResult:
    def factor(a: Any) -> QLP:
        if method == "qlp":
            return qlp(a, args.rank)
        return rqlp(key, a, args.rank, oversample=args.oversample, power_iters=args.power_iters)

    if method == "svd":
        return converged(key, a, args.center, args.rank)
    return measured(key, a, args.center, factor)
