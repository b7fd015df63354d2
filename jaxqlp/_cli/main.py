"""Runs a command: check the outputs, open, factor, write and report."""

import argparse
import contextlib
import gc
import json
import os
import sys
import time
import warnings
from collections.abc import Sequence
from typing import Any

import jax

from .._files.system import atomic, check_writable, optional
from .._jax_compat import x64_mode
from . import decompose, pca
from .arguments import parsed
from .cache import compilation_cache, is_about_the_cache
from .inputs import opened


def script() -> int:
    """`main` as a process of its own."""
    # Searching JAX's modules for garbage, also at the exit, would be a third of a short run.
    gc.freeze()
    try:
        return main()
    finally:
        gc.freeze()


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line. Bad input gives one line on standard error and status 2."""
    args = parsed(sys.argv[1:] if argv is None else argv)
    try:
        if args.command == "check":
            from . import check  # It brings in SciPy's linear algebra.

            return check.run(args)
        # With x64 on, each file is computed in its own precision.
        with x64_mode(True), compilation_cache(args.cache), warnings.catch_warnings():
            warnings.showwarning = _show_warning
            _run(args)
    except (MemoryError, jax.errors.JaxRuntimeError) as error:
        if not isinstance(error, MemoryError) and "out of memory" not in str(error).lower():
            raise
        _say("error: out of memory. Lower the number of rows or columns, or allow more memory.")
        return 2
    except (ValueError, TypeError, OSError, ImportError) as error:
        _say(f"error: {error}")
        return 2
    except KeyboardInterrupt:
        resumes = getattr(args, "checkpoint", None)
        _say("interrupted." + (" Run the same command to resume." if resumes else ""))
        return 130
    return 0


def _say(message: str) -> None:
    line = "".join(c if c.isprintable() else " " for c in message)
    print(f"jaxqlp: {line}", file=sys.stderr)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    if not is_about_the_cache(str(message)):
        _say(f"warning: {message}")


def _run(args: argparse.Namespace) -> None:
    command: Any = pca if args.command == "pca" else decompose
    taken: dict[str, Any] = {"the input": "/dev/stdin" if args.source == "-" else args.source}
    for flag in ("checkpoint", "out", "scores", "components", "plot"):
        if (path := getattr(args, flag, None)) is not None:
            check_writable(path, f"--{flag}", taken)
            taken[f"--{flag}"] = path
    if args.plot:
        figure = optional("matplotlib.figure", "plot", "--plot").Figure()
        kind = os.path.splitext(args.plot)[1][1:].lower() or "png"
        if kind not in figure.canvas.get_supported_filetypes():
            raise ValueError(f"--plot cannot write .{kind} files. Use .png, .svg or .pdf.")

    began = time.perf_counter()
    with contextlib.ExitStack() as stack:
        key, source = opened(args, stack, _say)
        result, report = command.compute(args, key, source, _say)
        report["seconds"] = time.perf_counter() - began
        command.write(args, result, source)
        if args.plot:
            command.draw(args, result, source, os.path.basename(args.source), figure)
            with atomic(args.plot) as file, warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Glyph")  # a font may lack a label's script
                figure.savefig(file, format=kind, dpi=150)
    print(json.dumps(report) if args.json else command.text(report))
