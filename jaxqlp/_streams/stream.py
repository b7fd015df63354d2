"""The functions that factor a source which is read in blocks."""

import contextlib
import dataclasses
import functools
import os
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import _checks as check
from .._algorithms.blocks.blockwise import Ending, PassPlan
from .._algorithms.converged.centering import Shift
from .._algorithms.converged.components import components_about, components_of
from .._algorithms.converged.shares import cut_at, explaining
from .._algorithms.converged.truncated import RTOL
from .._algorithms.converged.whole import converged, measured
from .._algorithms.errors import warn_if_useless
from .._algorithms.paper.randomized import rqlp, sorqlp, sprqlp
from .._files.identity import fingerprint
from .._files.missing import Recall, needs_survey
from .._files.opening import open_source
from .._files.sources import Source
from .._files.specs import Choice
from .._files.system import PathLike, check_writable
from .._kernels.arithmetic.products import adjoint
from .._kernels.arithmetic.random import seed_of
from .._progress import Bar, Progress
from .._results import PCA, QLP, StreamResult, with_accuracy, with_exact_mean
from .checkpoint import CHOICES, Checkpoint, stored_settings, stored_survey
from .loading import factored_whole, matrix_in, rounded
from .misreads import misreads
from .passes import Passes
from .places import widened_components, widened_factors
from .planning import Request, plan_for, reader_for
from .reading import Reader


def stream_qlp(
    key: Array,
    source: Any,
    rank: int,
    *,
    method: str = "sorqlp",
    passes: int = 1,
    oversample: int = 10,
    center: bool = False,
    block_rows: int | None = None,
    checkpoint: PathLike | None = None,
    progress: bool | Progress | None = None,
    refine: int = 1,
    row_samples: int | None = None,
    test_matrix: str = "gaussian",
    ridge: bool = False,
    **file_options: Any,
) -> StreamResult:
    """Factor a matrix that is read exactly once, in O((m + n)·l) memory. Not for use under ``jit``.

    Args:
        key: A PRNG key.
        source: A path; anything with ``shape`` and row slicing (a memory map, a sparse matrix,
            h5py, Zarr, dask, xarray); or an iterable of row blocks of any heights and number.
        rank: The number of columns kept.
        method: ``"tracking"`` comes within a few per cent of the best error, and gives a diagonal
            ``L``. ``"sorqlp"`` (Algorithm 4) takes about half its time, with `rqlp`'s error.
            ``"sprqlp"`` (Algorithm 3) is the least accurate, and on noisy data can be worse than
            a zero matrix, unless it has ``ridge=True``.
        passes: Read the source this many times. Each later pass is a power iteration, and the
            result's ``change`` says how far the last one moved the values.
        center: Subtract the column means, as for PCA, in the same pass.
        block_rows: Rows to read at once; columns, for a source stored by columns. The default
            is about 32 MB of them. For tracking, or several passes, a matrix that fits in one
            block is read once and gets `svd`'s answer.
        checkpoint: A file that is updated after each block. If it exists, the run resumes.
        progress: ``None`` shows a bar during long runs on a terminal or in a notebook; ``True``
            and ``False`` force it on and off; a function is called with rows done and total.
        file_options: For any source: ``columns``, ``exclude``, ``exclude_rows``, ``missing``,
            ``na`` and ``drop_missing``. For a table ``triplets``, for a path also ``dataset`` and
            ``transpose``, and for text ``lines``, ``header``, ``label_columns``, ``skip_rows``,
            ``delimiter``, ``decimal`` and ``encoding``. They are the command's flags. What was read
            comes as a warning.

    ``oversample``, ``refine``, ``row_samples`` and ``ridge`` are as in `sprqlp`, and so is
    ``test_matrix``, which here must be a name.

    >>> blocks = (jnp.ones((10, 10)) for _ in range(4))
    >>> print(jaxqlp.stream_qlp(jax.random.key(0), blocks, 1).factors.values)
    [20.]
    """
    key, refine = check.key(key), check.count("refine", refine)
    check.choice("method", method, ("tracking", "sorqlp", "sprqlp"))
    if method != "sprqlp" and (row_samples is not None or test_matrix != "gaussian" or ridge):
        raise ValueError("ridge, row_samples and test_matrix belong to method='sprqlp'.")
    request = Request(
        rank, method, oversample, bool(center), passes, block_rows, False, row_samples, test_matrix
    )
    with _begun(key, source, request, checkpoint, progress, file_options) as (run, plan):
        ending = Ending(int(rank), refine, bool(ridge))
        if run.reader.holds_everything():
            result = factored_whole(run.reader, lambda a: _in_memory(key, a, plan, ending, passes))
            run.progress(run.reader.rows.count, run.reader.source.length)
        else:
            found = run.run(key, plan, ending, passes, scale=False)
            fields = *found.finished[:2], rounded(found.mean) if center else None
            result = with_accuracy(fields, found.change, found.value_error)
    result = completed(result, run.reader.source)
    _warn_of_a_misread(source, run.reader.source, result, bool(center), None)
    return result


def stream_pca(
    key: Array,
    source: Any,
    rank: int,
    *,
    center: bool = True,
    scale: bool = False,
    passes: int = 1,
    oversample: int = 10,
    block_rows: int | None = None,
    checkpoint: PathLike | None = None,
    progress: bool | Progress | None = None,
    **file_options: Any,
) -> PCA:
    """The leading principal components of a source that is read once, by the tracking method.

    A matrix that fits in one block gets `pca`'s answer. Otherwise the singular values are lower
    bounds, and the result's ``error`` says by how much they may be low. After one pass that is a
    loose limit, and after more it is an estimate. ``converged`` means that it is within 1e-5.

    Args:
        scale: Divide each column by its standard deviation. **Finding those takes one more pass**,
            so the source must be one that can be read again.

    The other arguments are those of `stream_qlp`.

    >>> blocks = (i * jnp.ones((10, 4)) for i in range(4))
    >>> print(jaxqlp.stream_pca(jax.random.key(0), blocks, 1).components)
    [[0.5 0.5 0.5 0.5]]
    """
    key, center, scale = check.key(key), bool(center), bool(scale)
    request = Request(rank, "tracking", oversample, center, passes, block_rows, scale)
    p, opened = principal_components(key, source, request, checkpoint, progress, file_options)
    _warn_of_a_misread(source, opened, p, center, scale)
    return p


def principal_components(
    key: Array,
    source: Any,
    request: Request,
    checkpoint: PathLike | None,
    progress: bool | Progress | None,
    file_options: dict[str, Any],
    share: float | None = None,
) -> tuple[PCA, Source]:
    """With a ``share`` of the variance to explain, the rank is only a limit."""
    rank, center, scale = request.rank, request.center, request.scale
    with _begun(key, source, request, checkpoint, progress, file_options) as (run, plan):
        if (reader := run.reader).holds_everything():
            shift = Shift(reader.rows.origin if reader.shifted else None, reader.source.dtype)
            a = matrix_in(reader)
            solve = functools.partial(components_about, shift, key, a, center=center, scale=scale)
            p = solve(rank) if share is None else explaining(share, rank, solve)
            run.progress(reader.rows.count, reader.source.length)
        else:
            found = run.run(key, plan, Ending(int(rank)), request.passes, scale)
            f, norm = found.finished.factors, found.finished.norm
            p = _as_pca(f, found.scale, norm, found.value_error)
            if center:
                exact = found.mean if found.mean.origin.any() else None
                p = with_exact_mean(p._replace(mean=rounded(found.mean)), exact)
            p = p if share is None else cut_at(share, p)
    _require_finite(p.singular_values)
    return widened_components(p, reader.source), reader.source


@jax.jit
def _as_pca(f: QLP, spread: Array | None, norm: Array, error: Array) -> PCA:
    n, error = len(f.P), jnp.asarray(error, norm.dtype)
    mean = jnp.zeros(n, f.P.dtype)
    spread = jnp.ones(n, norm.dtype) if spread is None else spread
    return components_of((f.Q, f.values, adjoint(f.P)), mean, spread, norm, error <= RTOL, error)


def _warn_of_a_misread(given: Any, source: Source, result: Any, center: bool, scale: Any) -> None:
    """Only a table that was given by its path has a layout that was guessed."""
    if source.is_table and given is not source:
        for message in misreads(source, result, center, scale):
            warnings.warn(message, stacklevel=3)


def completed(result: StreamResult, source: Source) -> StreamResult:
    """``result``, checked, with NaN for what was dropped from ``source``."""
    _require_finite(result.factors.L, result.error)
    warn_if_useless(result.error)
    return widened_factors(result, source)


def _require_finite(*results: Array) -> None:
    """Finite data can overflow on the way to a result."""
    if not all(np.isfinite(x).all() for x in results):
        raise ValueError(
            f"the result is not finite in {results[0].dtype}. Scale the data down; with a "
            "sparse test matrix, raise row_samples."
        )


def _in_memory(key: Array, a: Any, plan: PassPlan, ending: Ending, passes: int) -> StreamResult:
    """The whole matrix is at hand, so the error is exact and the storage order does not matter."""
    k, refine, ridge = ending
    if plan.method == "tracking" or passes > 1:
        result = converged(key, a, plan.center, k)
        result.change = result.value_error if passes > 1 else None
        return result
    options: dict[str, Any] = {"rank": k, "oversample": plan.l1 - k, "refine": refine}
    method: Any = rqlp if check.is_sparse(a) else sorqlp
    if plan.method == "sprqlp":
        method = sprqlp
        options |= {"row_samples": plan.l2, "test_matrix": plan.test_matrix, "ridge": ridge}
    return measured(key, a, plan.center, lambda a: method(key, a, **options))


@contextlib.contextmanager
def _begun(
    key: Array,
    given: Any,
    request: Request,
    checkpoint: PathLike | None,
    progress: bool | Progress | None,
    file_options: dict[str, Any],
) -> Iterator[tuple[Passes, PassPlan]]:
    """Check all that can be checked, open the source and the checkpoint, and read a block."""
    if check.is_traced(key) or check.is_traced(given):
        raise TypeError(
            "a stream reads and writes, so it cannot be traced. Use a Tracker, a Sketch or sorqlp."
        )
    passes = check.count("passes", request.passes, 1)
    if checkpoint is not None:
        check_writable(checkpoint, "the checkpoint", {"the source": given})
    with contextlib.ExitStack() as stack:
        surveys = needs_survey(Choice.taken_from(dict(file_options)), transposed=False)
        if passes + request.scale + surveys > 1 and isinstance(given, Iterator):
            raise read_once(passes, "scaling" if request.scale else "this choice of missing=")
        source = open_source(given, stack, file_options, recall_from(checkpoint))
        if passes + request.scale > 1 and not source.rereadable:
            raise read_once(passes)
        plan = plan_for(source, request)
        begun = {} if checkpoint is None else stored_settings(checkpoint)
        reader = reader_for(source, plan, request, begun)
        store = None
        if checkpoint is not None:
            settings = _settings(key, plan, request, reader)
            store = stack.enter_context(contextlib.closing(Checkpoint(checkpoint, settings)))
        if not callable(progress):
            bar = Bar(progress, "columns" if source.transposed else "rows")
            progress = stack.enter_context(contextlib.closing(bar))
        yield Passes(reader, store, progress), plan


def recall_from(checkpoint: PathLike | None) -> Recall | None:
    return None if checkpoint is None else functools.partial(stored_survey, checkpoint)


def read_once(passes: int, step: str = "scaling") -> ValueError:
    need = f"passes={passes} needs" if passes > 1 else f"{step} takes an extra pass, so it needs"
    return ValueError(
        f"{need} a source that can be read again, but a pipe, a generator or an iterator can be "
        "read only once. Give a file's path, an array, or a list of blocks."
    )


def _settings(key: Array, plan: PassPlan, request: Request, reader: Reader) -> dict[str, Any]:
    source = reader.source
    on_disk = source.path is not None and os.path.exists(source.path)
    return (
        dataclasses.asdict(plan)
        | CHOICES
        | {
            **source.choices,
            "key": jax.jit(seed_of)(key).tolist(),
            "rank": int(request.rank),
            "dtype": plan.dtype.name,
            "block_rows": reader.size,
            "source": [source.shape, source.identity],
            "fingerprint": fingerprint(source.path) if on_disk else None,  # type: ignore[arg-type]
            "passes": int(request.passes),
            "scale": request.scale,
            "sparse": reader.sparse,
            "origin_rows": reader.sample,
        }
    )
