"""``jaxqlp decompose``: check the outputs, factor, write and report."""

import argparse
import contextlib
import json
import os
import sys
import time
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from .. import plot
from .._checks.dtypes import x64_mode
from .._io.archive import save
from .._io.stream import StreamResult
from .._io.system import atomic, check_writable, optional
from .arguments import parser
from .decompose import decompose


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line. Bad input gives one line on standard error and status 2."""
    args = parser().parse_args(argv)
    try:
        with x64_mode(True):  # each file is computed in its own precision
            _run(args)
    except (ValueError, TypeError, OSError, ImportError, MemoryError) as error:
        _say(f"error: {str(error) or 'out of memory. Lower the rank.'}")
        return 2
    except jax.errors.JaxRuntimeError as error:
        if "out of memory" not in str(error).lower():
            raise
        _say("error: out of memory. Lower --rank or --block-rows.")
        return 2
    except KeyboardInterrupt:
        _say("interrupted." + (" Run the same command to resume." if args.checkpoint else ""))
        return 130
    return 0


def _say(message: str) -> None:
    line = "".join(c if c.isprintable() else " " for c in message)
    print(f"jaxqlp: {line}", file=sys.stderr)


def _run(args: argparse.Namespace) -> None:
    taken: dict[str, Any] = {"the input": "/dev/stdin" if args.source == "-" else args.source}
    for flag in ("checkpoint", "out", "plot"):
        if (path := getattr(args, flag)) is not None:
            check_writable(path, f"--{flag}", taken)
            taken[f"--{flag}"] = path
    if args.plot:
        figure = optional("matplotlib.figure", "plot", "--plot").Figure()
        kind = os.path.splitext(args.plot)[1][1:].lower() or "png"
        if kind not in figure.canvas.get_supported_filetypes():
            raise ValueError(f"--plot cannot write .{kind} files. Use .png, .svg or .pdf.")

    began = time.perf_counter()
    with contextlib.ExitStack() as stack:
        result, method = jax.block_until_ready(decompose(args, stack, _say))
    report = _report(result) | {"method": method, "seconds": time.perf_counter() - began}
    if args.out:
        save(args.out, result)
    if args.plot:
        plot.spectrum(
            result.factors, result.error, title=os.path.basename(args.source), figure=figure
        )
        with atomic(args.plot) as file:
            figure.savefig(file, format=kind, dpi=150)
    print(json.dumps(report) if args.json else _text(report))


def _report(result: StreamResult) -> dict[str, Any]:
    q, l, p = result.factors
    return {
        "shape": [len(q), len(p)],
        "dtype": l.dtype.name,
        "rank": len(l),
        "values": np.diagonal(l).real.tolist(),
        "singular_values": np.linalg.svd(l, compute_uv=False).tolist(),
        "error": float(result.error),
        "centered": result.mean is not None,
    }


def _text(report: dict[str, Any]) -> str:
    def leading(values: list[float]) -> str:
        return "  ".join([f"{value:.6g}" for value in values[:6]] + ["..."] * (len(values) > 6))

    m, n = report["shape"]
    lines = {
        "shape": f"{m} x {n}, {report['dtype']}" + ", centered" * report["centered"],
        "rank": f"{report['rank']}, by {report['method']}",
        "L-values": leading(report["values"]),
        "singular values": leading(report["singular_values"]),
        "relative error": f"{report['error']:.3g}",
        "time": f"{report['seconds']:.2f} s, with reading and compiling",
    }
    return "\n".join(f"{name:<17}{value}" for name, value in lines.items())
