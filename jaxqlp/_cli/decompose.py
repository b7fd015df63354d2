"""Opens the command's source and runs the method that suits it."""

import argparse
import contextlib
import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import _checks as check
from .. import gallery
from .._algorithms.deterministic import qlp
from .._algorithms.errors import estimated_error, sparse_error
from .._algorithms.randomized import rqlp, sprqlp
from .._io.files import Say, open_matrix
from .._io.formats.table import Options
from .._io.reading import read_whole
from .._io.sources import Sliced
from .._io.stream import StreamResult, finite, in_memory, stream_qlp
from .._io.system import require_memory
from .._kernels.operators import less_outer
from .._kernels.random import seed_of
from .._kernels.sketching import error_test
from .._results import QLP


def decompose(
    args: argparse.Namespace, stack: contextlib.ExitStack, say: Say
) -> tuple[StreamResult, str]:
    """The result, and the name of the method that gave it."""
    if not 0 <= args.seed < 2**63:
        raise ValueError(f"--seed must be between 0 and 2**63 - 1, got {args.seed}.")
    key = jax.random.key(args.seed)
    if args.source.startswith("gallery:"):
        source = Sliced(_gallery(args.source, key))
    else:
        table = {field.name: getattr(args, field.name) for field in dataclasses.fields(Options)}
        source = open_matrix(args.source, stack, say, args.dataset, **table)

    sparse = check.is_sparse(source)
    method = args.method or ("rqlp" if sparse or args.power_iters else "sorqlp")
    if args.power_iters and method != "rqlp":
        raise ValueError(
            f"--power-iters reads the matrix again, which {method} does not. Use --method rqlp."
        )
    if sparse and method == "sorqlp":
        say("the matrix is sparse and in memory, so rqlp is used: it gives sorqlp's result.")
        method = "rqlp"
    if method in ("sorqlp", "sprqlp") and not sparse:
        names = "oversample", "center", "block_rows", "checkpoint", "progress"
        options = {name: getattr(args, name) for name in names}
        return stream_qlp(key, source, args.rank, method=method, **options), method
    if args.checkpoint:
        say("the matrix is read whole, so no checkpoint is written.")
    check.rank(args.rank, source.shape)
    if sparse and method != "qlp":
        return _sparse(key, source, method, args), method
    rows = Sliced(source) if sparse else source
    a = read_whole(rows, check.working_dtype(rows.dtype))
    return finite(in_memory(a, args.center, lambda a: _factor(key, a, method, args))), method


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


def _factor(key: Array, a: Any, method: str, args: argparse.Namespace) -> QLP:
    if method == "qlp":
        return qlp(a, args.rank)
    if method == "sprqlp":
        return sprqlp(key, a, args.rank, oversample=args.oversample)
    return rqlp(key, a, args.rank, oversample=args.oversample, power_iters=args.power_iters)


def _sparse(key: Array, source: Any, method: str, args: argparse.Namespace) -> StreamResult:
    """Factor a sparse matrix, centered or not, and measure the error, with nothing made dense."""
    m, n = check.shape(source.shape)
    l = check.column_samples((m, n), args.rank, args.oversample)
    require_memory(
        48 * (m + n) * (l + 8),
        f"factoring shape {(m, n)} at rank {args.rank}",
        "Lower the rank, or check the shape.",
    )
    # A copy would forget that its reader has sorted it, and be sorted again.
    entries = source.astype(check.working_dtype(source.dtype), copy=False).tocoo()
    entries.sum_duplicates()
    if (bad := np.flatnonzero(~np.isfinite(entries.data))).size:
        i, j, value = entries.row[bad[0]], entries.col[bad[0]], entries.data[bad[0]]
        raise ValueError(
            f"row {i}, column {j} (counted from 0) is {value}. Fill in or drop NaN and Inf entries."
        )
    mean = np.asarray(entries.sum(axis=0)).ravel() / m * args.center
    a = check.matrix(entries, method)
    a = less_outer(a, jnp.ones(m, a.dtype), jnp.asarray(mean, a.dtype)) if args.center else a
    f = _factor(key, a, method, args)
    error = sparse_error(entries, mean, f)
    if error is None:
        seed = seed_of(key)
        error = estimated_error(seed, error_test(seed, a.dtype).apply(a), f)
    return finite(StreamResult(f, error, jnp.asarray(mean) if args.center else None))
