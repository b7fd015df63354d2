"""What both commands do first: open the source, and see whether it can be factored at once."""

import argparse
import contextlib
import dataclasses
from typing import Any

import jax
from jax import Array

from .. import _checks as check
from .. import gallery
from .._algorithms.converged.shares import FIRST_RANK
from .._checks.dtypes import default_platform
from .._files.arrays import Sliced
from .._files.formats.table import Options
from .._files.memory import require_memory
from .._files.opening import open_matrix
from .._files.sources import Say, Source
from .._files.specs import Choice
from .._files.subsets import selected
from .._kernels.tracing.platforms import is_double
from .._streams.loading import rows_if_it_fits
from .._streams.stream import read_once, recall_from


def opened(args: argparse.Namespace, stack: contextlib.ExitStack, say: Say) -> tuple[Array, Source]:
    """The key and the source. While ``stack`` lasts, 64-bit work is kept off a TPU."""
    if not 0 <= args.seed < 2**63:
        raise ValueError(f"--seed must be between 0 and 2**63 - 1, got {args.seed}.")
    check.count("--passes", args.passes, 1)
    source = None if args.source.startswith("gallery:") else _file(args, stack, say)
    if source is None and args.triplets is not None:
        raise ValueError("--triplets needs a table, and a gallery's matrix is none. Leave it out.")
    double = source is None or is_double(check.working_dtype(source.dtype))
    if double and default_platform() == "tpu":
        say("a TPU has no 64-bit arithmetic, so this runs on the CPU. float32 data would use it.")
        stack.enter_context(jax.default_device(jax.devices("cpu")[0]))
    key = jax.random.key(args.seed)
    if source is None:
        source = Sliced(_gallery(args.source, key))
        source.transposed = source.flipped = args.transpose
        source = selected(source, Choice.taken_from(dict(vars(args))), _fields(args))
    if args.passes > 1 and not source.rereadable:
        raise read_once(args.passes)
    _check_rank(args, source)
    return key, source


def rows_at_once(args: argparse.Namespace, source: Source) -> int | None:
    """All rows, if they fit in memory and the flags do not ask for a stream."""
    if args.block_rows is not None or args.checkpoint is not None:
        return None
    if (rows := rows_if_it_fits(source, args.rank or FIRST_RANK)) is not None:
        _check_rank(args, source)
    return rows


def _check_rank(args: argparse.Namespace, source: Source) -> None:
    """Beside --variance it is only a limit."""
    if getattr(args, "variance", None) is None and args.rank is not None:
        check.rank(args.rank, source.shape)
    elif args.rank is not None:
        check.count("--rank", args.rank, 1)


def _fields(args: argparse.Namespace) -> dict[str, Any]:
    asked = {"--labels": vars(args).get("labels"), "--color-by": vars(args).get("color_by")}
    return {flag: spec for flag, spec in asked.items() if spec is not None}


def _file(args: argparse.Namespace, stack: contextlib.ExitStack, say: Say) -> Source:
    names = [f.name for x in (Options, Choice) for f in dataclasses.fields(x)]
    labelled = any(getattr(args, flag, None) for flag in ("scores", "components"))
    plotted = args.command == "pca" and args.plot
    options = {name: getattr(args, name) for name in ("dataset", "transpose", *names)}
    options |= {"keep_labels": bool(labelled or plotted), "announce": True}
    options |= {"fields": _fields(args), "recall": recall_from(args.checkpoint)}
    return open_matrix(args.source, stack, say, **options)


def _gallery(source: str, key: Array) -> Array:
    _, name, size = (*source.split(":", 2), "1000")[:3]
    check.choice("the name after gallery:", name, ("pds", "eds", "heat", "deriv2", "kahan"))
    if not size.isdecimal():
        raise ValueError(
            f"the size in {source!r} must be a whole number, as in gallery:{name}:500."
        )
    require_memory(64 * int(size) ** 2, source, "Choose a smaller size.")
    make = getattr(gallery, name)
    return make(key, int(size)) if name in ("pds", "eds") else make(int(size))
