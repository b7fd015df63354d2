"""The streaming driver: one pass over a source, with checkpoints and progress."""

import contextlib
import dataclasses
import functools
import os
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import _checks as check
from .._algorithms import blockwise
from .._algorithms.errors import exact_error
from .._algorithms.randomized import sorqlp, sprqlp
from .._kernels.random import seed_of
from .._results import QLP
from .checkpoint import Checkpoint
from .files import open_matrix
from .merge_tree import MergeTree
from .progress import Bar, Progress
from .reading import Reader, block_size, require_finite
from .sources import Blocks, Sliced, Source
from .system import PathLike, check_writable, require_memory


class StreamResult(NamedTuple):
    """What `stream_qlp` returns.

    Attributes:
        factors: The QLP of the matrix, less ``mean`` in each row if it was centered.
        error: Its relative Frobenius error: exact for a single block, otherwise an estimate.
        mean: The ``(n,)`` column means, or ``None`` without ``center``.
    """

    factors: QLP
    error: Array
    mean: Array | None


def finite(result: StreamResult) -> StreamResult:
    """``result``, unless finite data have overflowed on the way to it."""
    if not (np.isfinite(result.factors.L).all() and np.isfinite(result.error)):
        raise ValueError(
            f"the result is not finite in {result.factors.L.dtype}. Scale the data down; with a "
            "sparse test matrix, raise row_samples."
        )
    return result


def in_memory(matrix: np.ndarray, center: bool, factor: Callable[[Array], QLP]) -> StreamResult:
    """Center a whole matrix if asked, ``factor`` it, and measure the error exactly."""
    a = jnp.asarray(matrix)
    a, mean = blockwise.centered(a) if center else (a, None)
    f = factor(a)
    return StreamResult(f, exact_error(a, f), mean)


def stream_qlp(
    key: Array,
    source: Any,
    rank: int,
    *,
    method: str = "sorqlp",
    oversample: int = 10,
    center: bool = False,
    block_rows: int | None = None,
    checkpoint: PathLike | None = None,
    progress: bool | Progress | None = None,
    refine: int = 1,
    row_samples: int | None = None,
    test_matrix: str = "gaussian",
    **file_options: Any,
) -> StreamResult:
    """Factor a matrix that is read exactly once, in O((m + n)·l) memory. Not for use under ``jit``.

    Args:
        key: A PRNG key.
        source: A path; anything with ``shape`` and row slicing (a memory map, h5py, Zarr, dask,
            xarray); or an iterable of row blocks of any heights and unknown number.
        rank: The number of columns kept.
        method: ``"sorqlp"`` (Algorithm 4, the more accurate) or ``"sprqlp"`` (Algorithm 3).
        center: Subtract the column means, as for PCA, in the same pass.
        block_rows: Rows to read at once; columns, for a source stored by columns. The default
            is about 32 MB of them.
        checkpoint: A file that is updated after each block. If it exists, the pass resumes.
        progress: ``None`` shows a bar during long runs on a terminal or in a notebook; ``True``
            and ``False`` force it on and off; a function is called with rows done and total.
        file_options: For a path: ``dataset``, and for text ``header``, ``label_columns``,
            ``skip_rows``, ``delimiter``, ``decimal`` and ``encoding``. What was assumed about a
            text file comes as a warning.

    ``oversample``, ``refine``, ``row_samples`` and ``test_matrix`` are as in `sprqlp`.
    """
    key, refine = check.key(key), check.count("refine", refine)
    check.choice("method", method, ("sorqlp", "sprqlp"))
    if method == "sorqlp" and (row_samples is not None or test_matrix != "gaussian"):
        raise ValueError("row_samples and test_matrix belong to method='sprqlp'.")
    if check.is_traced(key) or check.is_traced(source):
        raise TypeError(
            "stream_qlp reads and writes, so it cannot be traced. Use a Sketch or sorqlp there."
        )
    if checkpoint is not None:
        check_writable(checkpoint, "the checkpoint", {"the source": source})

    with contextlib.ExitStack() as stack:
        rows = _open(source, file_options, stack)
        dtype = check.working_dtype(rows.dtype, warn=True)
        k = check.rank(rank, rows.shape)
        m, n = (size or check.MAX_SIZE for size in rows.shape)
        l1 = check.column_samples((m, n), k, oversample)
        l2 = check.row_samples(m, l1, row_samples, test_matrix) if method == "sprqlp" else l1
        plan = blockwise.Plan(method, l1, l2, test_matrix, bool(center), rows.transposed, dtype)
        if block_rows is not None:
            block_rows = rows.most = check.count("block_rows", block_rows, 1)
        size = block_size(rows, dtype, l2 + 1, block_rows)
        entries = 2 * size * rows.width + 4 * ((rows.length or 0) + rows.width) * l2
        require_memory(
            entries * dtype.itemsize,
            f"a pass over shape {rows.shape} at rank {k}",
            "Lower the rank, or check the shape.",
        )
        reader, seed = Reader(rows, size, dtype), jax.jit(seed_of)(key)

        store = None
        if checkpoint is not None:
            settings = dataclasses.asdict(plan) | {
                "key": seed.tolist(),
                "rank": k,
                "dtype": dtype.name,
                "block_rows": size,
                "source": [rows.shape, rows.identity],
            }
            store = stack.enter_context(contextlib.closing(Checkpoint(checkpoint, settings)))
        if not callable(progress):
            bar = Bar(progress, "columns" if rows.transposed else "rows")
            progress = stack.enter_context(contextlib.closing(bar))

        if store and store.mark:
            reader.resume(store)
        else:
            reader.advance()
            if store:
                store.commit({}, reader.mark())
        if reader.first == 0 and (reader.count < size or reader.count == rows.length):
            result = _single_block(key, reader, plan, k, refine)
            progress(reader.count, rows.length)
        else:
            result = _many_blocks(seed, reader, plan, k, refine, store, progress)
    return finite(result)


def _open(source: Any, options: dict[str, Any], stack: contextlib.ExitStack) -> Source:
    if isinstance(source, str | os.PathLike):
        source = open_matrix(
            source, stack, functools.partial(warnings.warn, stacklevel=2), **options
        )
    elif options:
        raise TypeError(
            f"stream_qlp got {', '.join(options)}: unknown, or only for a source that is a path."
        )
    if isinstance(source, Source):
        return source
    if hasattr(source, "matmat"):
        raise TypeError("an operator has no rows to stream. Use sprqlp or rqlp.")
    if hasattr(source, "shape") and (hasattr(source, "__getitem__") or hasattr(source, "tocsr")):
        return Sliced(source)
    if not hasattr(source, "__iter__") or hasattr(source, "keys") or hasattr(source, "read"):
        raise TypeError(
            "source must be a path, an array or an iterable of row blocks, got a "
            f"{type(source).__name__}."
        )
    return Blocks(source)


def _single_block(
    key: Array, reader: Reader, plan: blockwise.Plan, k: int, refine: int
) -> StreamResult:
    """The whole matrix is at hand, so the error is exact and the storage order does not matter."""
    rows = reader.block[: reader.count]
    require_finite(reader.source, rows, 0)
    options: dict[str, Any] = {"rank": k, "oversample": plan.l1 - k, "refine": refine}
    if plan.method == "sprqlp":
        options |= {"row_samples": plan.l2, "test_matrix": plan.test_matrix}
    method: Callable[..., QLP] = sprqlp if plan.method == "sprqlp" else sorqlp
    a = rows.T if plan.transposed else rows
    return in_memory(a, plan.center, lambda a: method(key, a, **options))


def _many_blocks(
    seed: Array,
    reader: Reader,
    plan: blockwise.Plan,
    k: int,
    refine: int,
    store: Checkpoint | None,
    progress: Progress,
) -> StreamResult:
    tree = MergeTree(store.load() if store else {})
    right, shift = jax.block_until_ready(blockwise.begin(plan, seed, reader.block))
    (shift,) = tree.parts.setdefault("shift", (shift,))
    while reader.count:
        block, first, count = reader.block, reader.first, reader.count
        running = blockwise.absorb(
            plan, seed, right, shift, block, np.int32(first), np.int32(count)
        )
        try:
            reader.advance()  # while JAX computes
        finally:
            tall, means, summary = jax.block_until_ready(running)
        if not np.isfinite(summary.probe).all():
            require_finite(reader.source, block[:count], first)
        tree.append(np.asarray(tall)[:count], np.asarray(means)[:count], summary)
        # The last block is never stored: reading it again is what checks the source.
        if store and reader.count:
            store.commit(tree.parts, reader.mark())
        progress(first + count, reader.source.length)
    whole, row_means, summary = tree.collect()
    f, error, rest = blockwise.finish(plan, k, refine, seed, right, whole, summary)
    mean = jnp.asarray(row_means) if plan.transposed else shift + rest
    return StreamResult(f, error, mean if plan.center else None)
