"""Chooses the program that a pivoted QR, a QLP or a least-squares problem runs.

Every threshold of that choice stands here. The times were taken on two cores of an AMD EPYC, in
float32. The sizes count entries, and are the same for every dtype.
"""

import enum
import math
from typing import Any, NamedTuple

from ..tracing.platforms import Site

# A stack of matrices up to this size goes into lanes. A chunk of them then stays in a CPU's last
# cache, and its plain sums do not drift.
LANES_SIDE, LANES_ENTRIES = 256, 2**14
# Lanes factor a shared matrix again for each use of it, which pays only for so few.
FEW_USES = 8
# A chunk of lanes has about so many entries, between the fewest and the most lanes. Their number is
# a multiple of the vectors' width, and no power of two, which would crowd the cache.
LANES_CHUNK, FEWEST_LANES, MOST_LANES, VECTOR = 2**15, 160, 992, 32
# A chunk of other matrices has so many entries. It factors a shared matrix anew, and so takes at
# least this many uses for each of its columns.
CHUNK, USES_PER_COLUMN = 2**20, 16
# A chunk on an accelerator has at most so many entries and matrices. cuSOLVER's batched eigensolver
# takes about 4 KB of workspace for each, however small, and counts it in 32 bits.
DEVICE_CHUNK, DEVICE_MATRICES = 2**26, 2**17

# A matrix is tall with more rows than this, and at least four times as many as columns.
TALL_ROWS = 256
# To reduce it to a square costs m n², but in products, which run eight times as fast as the steps
# of a pivoted QR. One that stops at a tolerance is expected to take this many steps.
PRODUCTS_GAIN, EXPECTED_STEPS = 8, 32
# The library's QR reduces it faster than Cholesky QR from so many columns, or at any width where
# no Q is formed. On longer columns it is slower and drifts, and it would gather sharded rows.
LIBRARY_COLUMNS, LIBRARY_ROWS = 512, 2**15
# Up to so many rows its sums drift by less than the default cutoff, even if all terms are equal.
UNDITHERED_ROWS = 48

# A GPU's library gives a basis in a quarter of Cholesky QR's time to compile, but takes a stack
# with more rows than these one matrix at a time. A CPU's wakes OpenBLAS's threads, whose spinning
# halves the speed of the products that follow.
BATCHED_ROWS = 128
# A CPU takes a stack of randomized factorizations in chunks whose sketches have so many entries,
# which then stay in its cache, if that is at least so many of them.
SKETCH_CHUNK, FEWEST_SKETCHES = 2**18, 8

# Pivots from the Gram matrix halve the time of a QLP of 1000×500 or 6000×1000 whose values fall
# slowly. On a matrix of fewer columns or entries than these they gain nothing. Their loop does not
# shrink its window, so it loses on a larger square than this.
GRAM_COLUMNS, GRAM_ENTRIES, GRAM_SQUARE = 96, 2**14, 1400

# Householder's reflections are applied in blocks of at most so many.
BLOCK = 64
# Shapes are static, so the part that is left shrinks through a few windows, each compiled apart.
# One with a side this short is the last.
LAST_WINDOW, MOST_WINDOWS = 640, 4
# In a window too large for the cache, most steps read only a shortlist of the longest columns. That
# is 2.5 times as fast at 4000×4000 and rank 200, 1.2 times for all of 2000×2000, and level below.
CACHED, SHORTLIST = 2**20, 128

# From so many columns, the pivoted QR of a least-squares problem stops where only rounding is left;
# and from these, a fit at up to a quarter of the rank is worth compiling at that size.
WORTH_STOPPING, WORTH_A_NARROW_FIT = 128, 1024
# On a CPU, one SVD serves at least so many dampings of a triangle of at least so many columns. It
# costs as much as the QRs of four to eight of them, and makes fifty up to five times as fast.
PATH_DAMPINGS, PATH_COLUMNS = 12, 64
# Up to these sizes OpenBLAS's threads gain nothing, and their spinning slows XLA's (`_blas.py`).
ONE_THREAD_COLUMNS, ONE_THREAD_ENTRIES = 640, 2**17
# A triangular solve with more rows and right-hand sides than these is mostly products, by blocks.
SUBSTITUTED_ROWS, SUBSTITUTED_COLUMNS = 256, 16
# Power iteration on more columns of a sketch than these would slow pivots from it by a third.
SHARPENED = 256
# On a TPU a QR is a loop over blocks of at most so many columns, and so is a triangular solve with
# more than two of them.
ROLLED = 128


class Kind(enum.Enum):
    """What is asked for."""

    QR = enum.auto()
    QR_OF_A_WHOLE_QLP = enum.auto()
    ROUGH_QR = enum.auto()  # whose pivots need not be the best
    BASIS = enum.auto()  # of a sketch, or of the triangle in a sweep, in the order of its pivots
    SPAN = enum.auto()  # the same in any order
    RANDOMIZED = enum.auto()  # a whole randomized QLP; the matrix is its longer sketch
    QLP = enum.auto()
    REFINED_QLP = enum.auto()
    LEAST_SQUARES = enum.auto()  # or the pseudo-inverse, or the rank
    NULL_SPACE = enum.auto()


class Job(NamedTuple):
    kind: Kind
    steps: int | None = None  # of the first pivoted QR; None for all
    may_stop: bool = False  # sooner, at a tolerance


class Route(enum.Enum):
    LANES = enum.auto()  # all the matrices of a chunk side by side: `small.py`
    REFLECTIONS = enum.auto()  # `householder.py`
    # These two try `gram_pivots.py`, and take the reflections if its pivots prove wrong.
    GRAM_THEN_LIBRARY = enum.auto()
    GRAM_THEN_DIVISION = enum.auto()
    CHOLESKY = enum.auto()  # `cholesky_qr.py`
    LIBRARY = enum.auto()  # `ordered.py`
    ROUGH = enum.auto()  # `rough.py`
    REDUCED_THEN_ROUGH = enum.auto()
    # A QLP's two QRs have plans of their own, as `Kind.QR` or as `Kind.QR_OF_A_WHOLE_QLP`.
    TWO_QRS = enum.auto()
    TWO_WHOLE_QRS = enum.auto()
    UNPIVOTED_FIRST = enum.auto()  # `unpivoted.py`, and the reflections unless the rank is full


class Reduction(enum.Enum):
    """How the matrix is made square first. In a QLP, that matrix is the second QR's."""

    NONE = enum.auto()
    CHOLESKY = enum.auto()
    LIBRARY = enum.auto()
    DITHERED_LIBRARY = enum.auto()


class Window(NamedTuple):
    """A part of Householder's loop that is compiled at one size."""

    steps: int
    block: int
    shortlist: int  # or 0, for none


class Chunk(NamedTuple):
    """How many matrices of a stack a device takes at a time."""

    most: int
    multiple: int


class QRPlan(NamedTuple):
    route: Route
    # On an accelerator a loop of unknown length waits for the host at each trip.
    fixed_loops: bool
    chunk: Chunk | None
    reduction: Reduction = Reduction.NONE
    windows: tuple[Window, ...] = ()
    # The next three are for least squares, which has a second pivoted QR.
    second_windows: tuple[Window, ...] = ()
    stops_early: bool = False
    narrow_fit: bool = False
    # Outside jit each stage can be a program of its own, so that a fallback is compiled only once
    # it is needed. A first `qlp` or `lstsq` then answers two to six times as soon.
    in_stages: bool = False
    one_thread: bool = False  # for OpenBLAS, in the first stage

    @property
    def in_lanes(self) -> bool:
        return self.route is Route.LANES


def plan_for(job: Job, a: Any, site: Site) -> QRPlan:
    """For each matrix of the shape and dtype of ``a``."""
    m, n = a.shape[-2:]
    steps = min(m, n) if job.steps is None else job.steps
    if job.kind in (Kind.BASIS, Kind.SPAN, Kind.RANDOMIZED):
        return _for_a_basis(job, m, n, site)
    if job.kind is Kind.ROUGH_QR:
        return _for_rough_pivots(m, n, steps, site)
    in_lanes = job.kind is not Kind.REFINED_QLP and suits_lanes(m, n, site)
    plan = QRPlan(Route.LANES, site.platform != "cpu", chunk_for(m, n, site, in_lanes))
    if in_lanes:
        return plan
    whole = steps == n and not job.may_stop
    if job.kind in (Kind.QLP, Kind.REFINED_QLP):
        return plan._replace(
            route=Route.TWO_WHOLE_QRS if whole else Route.TWO_QRS,
            reduction=Reduction.CHOLESKY if is_tall(n, steps) else Reduction.NONE,
            in_stages=whole and site.is_at_hand and not _is_small(m, n),
        )
    if job.kind in (Kind.LEAST_SQUARES, Kind.NULL_SPACE):
        return _for_least_squares(plan, job, m, n, site)

    route, reduction, by_library = Route.REFLECTIONS, Reduction.NONE, _suits_library(m, n, site)
    if job.kind is Kind.QR_OF_A_WHOLE_QLP and by_library and _suits_gram(m, n):
        # From there on, dividing by the Cholesky factor takes half the time of the library's QR.
        route = Route.GRAM_THEN_DIVISION if m >= 2 * n else Route.GRAM_THEN_LIBRARY
    expected = min(steps, EXPECTED_STEPS) if job.may_stop else steps
    if is_tall(m, n) and n <= PRODUCTS_GAIN * expected:
        reduction, m = _reduction(m, by_library and n >= LIBRARY_COLUMNS), n
    return plan._replace(
        route=route,
        reduction=reduction,
        windows=_windows(m, n, steps, site),
        one_thread=site.is_at_hand and n <= ONE_THREAD_COLUMNS,
    )


def _for_least_squares(plan: QRPlan, job: Job, m: int, n: int, site: Site) -> QRPlan:
    k, long = sorted((m, n))
    plan = plan._replace(
        route=Route.REFLECTIONS,
        windows=_windows(k, n, k, site),
        second_windows=_windows(n, k, k, site),
        stops_early=k >= WORTH_STOPPING,
        narrow_fit=k >= WORTH_A_NARROW_FIT,
    )
    if job.kind is Kind.NULL_SPACE and m < n:  # It is not in the thin Q of the adjoint.
        return plan
    return plan._replace(
        route=Route.UNPIVOTED_FIRST,
        reduction=_reduction(long, _suits_library(long, k, site)),
        in_stages=site.is_at_hand,
        one_thread=site.is_at_hand and m * n <= ONE_THREAD_ENTRIES,
    )


def is_tall(m: int, n: int) -> bool:
    """Whether a matrix is better reduced to a square first. Its pivots and values stay the same."""
    return m >= 4 * n and m > TALL_ROWS


def suits_lanes(m: int, n: int, site: Site) -> bool:
    return site.stack > 0 and _is_small(m, n) and not _is_shared(site)


def chunk_for(m: int, n: int, site: Site, in_lanes: bool) -> Chunk | None:
    if not site.stack:
        return None
    least = USES_PER_COLUMN * min(m, n) if _is_shared(site) else 1
    if site.platform != "cpu":
        return Chunk(min(max(DEVICE_CHUNK // (m * n), least), DEVICE_MATRICES), 1)
    if in_lanes:
        lanes = min(max(LANES_CHUNK // (m * n), FEWEST_LANES), MOST_LANES)
        return Chunk(lanes // VECTOR * VECTOR, VECTOR)
    return Chunk(max(CHUNK // (m * n), least), 1)


# The kernels ask these themselves, because `vmap` and transposition change their right-hand sides
# after a plan is made, and because the solvers call the library too.


def carries_right_sides(columns: int, right_sides: int) -> bool:
    """Whether the QR of ``[a, b]`` costs less than Q does. It goes on to factor ``b`` too."""
    return right_sides <= max(columns // 2, 4)


def shares_an_svd(columns: int, right_sides: int, dampings: Any, platform: str) -> bool:
    """For `ridge_path.py`. On many right-hand sides its products would cost more than the QRs."""
    are_many = isinstance(dampings, int) and dampings >= PATH_DAMPINGS
    return platform == "cpu" and are_many and columns >= max(PATH_COLUMNS, 8 * right_sides)


def rolled_block(columns: int, platform: str, *, solving: bool = False) -> int:
    """For `rolled.py`, or 0 for the platform's own QR or solve."""
    if platform != "tpu" or not columns or solving and columns <= 2 * ROLLED:
        return 0
    return math.ceil(columns / math.ceil(columns / ROLLED))


def substitution_block(rows: int, right_sides: int) -> int:
    """The rows that a triangular solve takes together."""
    is_large = rows > SUBSTITUTED_ROWS and right_sides > SUBSTITUTED_COLUMNS
    return SUBSTITUTED_ROWS // 2 if is_large else 1


def _is_one_gpu(site: Site) -> bool:
    return site.platform == "gpu" and site.devices == 1


def _is_small(m: int, n: int) -> bool:
    return max(m, n) <= LANES_SIDE and m * n <= LANES_ENTRIES


def _is_shared(site: Site) -> bool:
    return site.matrices == 1 < site.stack or site.stack > FEW_USES * site.matrices


def _suits_library(m: int, n: int, site: Site) -> bool:
    return not is_tall(m, n) or m <= LIBRARY_ROWS and math.gcd(m, site.devices) == 1


def _for_a_basis(job: Job, m: int, n: int, site: Site) -> QRPlan:
    """The library would gather sharded rows, and a TPU has none."""
    by_library = _is_one_gpu(site) and (not site.stack or m <= BATCHED_ROWS)
    route = Route.LIBRARY if by_library else Route.CHOLESKY
    most = SKETCH_CHUNK // (m * n)
    in_chunks = job.kind is Kind.RANDOMIZED and site.platform == "cpu" and most >= FEWEST_SKETCHES
    return QRPlan(route, site.platform != "cpu", Chunk(most, 1) if in_chunks else None)


def _for_rough_pivots(m: int, n: int, steps: int, site: Site) -> QRPlan:
    """Without a reduction to a triangle, it factors ``steps`` whole columns twice."""
    route = Route.REDUCED_THEN_ROUGH if is_tall(m, n) and n <= 2 * steps else Route.ROUGH
    reduction = _reduction(m, _suits_library(m, steps, site) or _is_one_gpu(site))
    return QRPlan(route, site.platform != "cpu", chunk_for(m, n, site, False), reduction)


def _suits_gram(m: int, n: int) -> bool:
    return GRAM_COLUMNS <= n <= m and m * n > GRAM_ENTRIES and (n <= GRAM_SQUARE or m >= 2 * n)


def _reduction(rows: int, by_library: bool) -> Reduction:
    if not by_library:
        return Reduction.CHOLESKY
    return Reduction.LIBRARY if rows <= UNDITHERED_ROWS else Reduction.DITHERED_LIBRARY


def _windows(m: int, n: int, steps: int, site: Site) -> tuple[Window, ...]:
    """An accelerator's time goes into its launches and not into reading, so it has one window."""
    windows: list[Window] = []
    while steps:
        shrinks = site.platform == "cpu" and min(m, n) > LAST_WINDOW
        now = BLOCK * math.ceil(min(m, n) / (4 * BLOCK))
        if not shrinks or steps < 2 * now or len(windows) == MOST_WINDOWS - 1:
            now = steps
        listed = shrinks and m * n > CACHED and now > BLOCK
        windows.append(Window(now, math.ceil(now / math.ceil(now / BLOCK)), SHORTLIST * listed))
        m, n, steps = m - now, n - now, steps - now
    return tuple(windows)
