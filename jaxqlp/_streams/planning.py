"""The sizes of a run's sketches and blocks, and whether they fit in memory."""

import dataclasses
from typing import Any

from .. import _checks as check
from .._algorithms.blocks.blockwise import PassPlan
from .._algorithms.blocks.tracker import tracking_sizes
from .._checks.dtypes import supported
from .._checks.origins import SAMPLE
from .._files.memory import COMPILING, require_memory
from .._files.sources import Source
from .loading import needs_origin, require_room_to_load
from .reading import Reader, block_size, is_sparse_enough, row_bytes

SKETCHES = 4  # copies of them, while the factors are formed
PROBES = 16  # columns of the test matrix that estimates the error
MARGIN = 0.9  # of the limit, in advice: the next run may find a little less


@dataclasses.dataclass(frozen=True)
class Request:
    """The arguments that shape the passes."""

    rank: int
    method: str
    oversample: int
    center: bool
    passes: int
    block_rows: int | None
    scale: bool = False
    row_samples: int | None = None
    test_matrix: str = "gaussian"


def plan_for(source: Source, request: Request) -> PassPlan:
    dtype = supported(check.working_dtype(source.dtype, warn=True))
    m, n = (size or check.MAX_SIZE for size in source.shape)
    k = check.rank(request.rank, source.shape)
    l1 = l2 = check.column_samples((m, n), k, request.oversample)
    if request.method == "sprqlp":
        l2 = check.row_samples(m, l1, request.row_samples, request.test_matrix)
    elif request.method == "tracking":
        l1, l2 = tracking_sizes(l1, source.width)
    kind = request.test_matrix
    return PassPlan(request.method, l1, l2, kind, request.center, source.transposed, dtype)


def reader_for(source: Source, plan: PassPlan, request: Request, begun: dict[str, Any]) -> Reader:
    """A checkpoint goes on as it has ``begun``. One without "sparse" had dense blocks as read."""
    plain, sample = bool(begun) and "sparse" not in begun, begun.get("origin_rows", 1)
    block_rows, sparse = request.block_rows, is_sparse_enough(source) and not plain
    if block_rows is not None:
        block_rows = source.most = check.count("block_rows", block_rows, 1)
    size = block_size(source, plan.dtype, sparse, plan.l2 + 1, block_rows)
    if size == source.length:
        remedy = "Lower the rank or --block-rows (block_rows=), or check the shape."
        require_room_to_load(source, sparse, int(request.rank), 1, remedy)
    else:
        _require_room(source, plan, request, 2 * size * row_bytes(source, plan.dtype, sparse))
    shifted = plan.center and not plain and (request.scale or needs_origin(source, sparse))
    return Reader(source, size, plan.dtype, sparse, shifted, sample if begun else SAMPLE)


def _pass_bytes(source: Source, plan: PassPlan, length: float) -> float:
    columns = SKETCHES * (plan.l2 + plan.shifts) + PROBES
    return (length + source.width) * columns * plan.dtype.itemsize


def require_room_to_finish(source: Source, plan: PassPlan, length: int) -> None:
    """For a source of unknown length, after so many rows, whose sketch is held already."""
    require_memory(
        _pass_bytes(source, plan, length) - length * plan.l1 * plan.dtype.itemsize,
        f"finishing the first {length:,} rows",
        f"Allow more memory, or give at most {int(0.6 * length):,} rows.",
    )


def _require_room(source: Source, plan: PassPlan, request: Request, blocks: float) -> None:
    # An estimate is on the low side. Erring there would refuse the run only near its end.
    likely = source.length or source.expected_length() / MARGIN
    length = source.length or likely / MARGIN
    whole = _pass_bytes(source, plan, length)

    def remedy(limit: float) -> str:
        room, rank = MARGIN * limit - blocks - COMPILING, int(request.rank)
        ways = [
            f"Allow {(blocks + whole + COMPILING) / MARGIN / 1e9 - limit / 1e9 + 0.05:.1f} GB more"
        ]
        if (fewer := int(likely * room / whole)) > 10 * source.width:
            ways.append(f"give at most {fewer:,} {'columns' if source.transposed else 'rows'}")
        while (rank := rank * 3 // 4) >= 1:
            smaller = plan_for(source, dataclasses.replace(request, rank=rank))
            if _pass_bytes(source, smaller, length) <= room:
                ways.append(f"use --rank {rank} (rank=)")
                break
        return ", or ".join(ways) + "."

    shape = source.shape if source.length else f"(about {likely:,.0f}, {source.width})"
    require_memory(blocks + whole, f"a pass over shape {shape} at rank {request.rank}", remedy)
