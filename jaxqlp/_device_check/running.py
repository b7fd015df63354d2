"""Runs the cases in waves. Those of a wave compile side by side, and are then timed alone."""

import functools
import os
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

from .._jax_compat import x64_mode
from .cases import PEERS, Case
from .matrices import Sizes, matrix

# A right result is within a few hundred eps. In float32, a product in TF32 would be 1e-3 off.
LIMIT = 1000  # eps
CASES_A_CORE, LONGEST_WAVE = 2, 16  # More would delay the first rows.


class Row(NamedTuple):
    name: str
    shape: tuple[int, ...]
    failure: str  # empty if the result is right
    error: float | None = None
    compiling: float | None = None  # seconds, with tracing; outside jit, the whole first call
    warm: float | None = None
    peer: str | None = None
    peers_time: float | str | None = None  # or what it raised


class _Program(NamedTuple):
    run: Callable[[], Any]
    compiling: float


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def rows_for(cases: Sequence[Case], sizes: Sizes) -> Iterator[Row]:
    """A row for each case, as soon as it is known. Each peer is timed once on each shape."""
    peers: dict[Any, Future[_Program]] = {}
    peers_time = functools.cache(lambda which: _time_or_failure(peers[which]))
    length = min(CASES_A_CORE * cores(), LONGEST_WAVE)
    for first in range(0, len(cases), length):
        wave = [(case, matrix(case.matrix, sizes)) for case in cases[first : first + length]]
        pool = ThreadPoolExecutor(cores())
        try:
            programs = [pool.submit(_compiled, case.call, a, case.outside) for case, a in wave]
            for case, a in wave:
                if case.peer and (which := (case.peer, a.shape, a.dtype)) not in peers:
                    peers[which] = pool.submit(_compiled, _as_a_call(PEERS[case.peer]), a, None)
            pool.shutdown()
        finally:
            pool.shutdown(wait=False, cancel_futures=True)  # on Ctrl-C
        for (case, a), program in zip(wave, programs, strict=True):
            theirs = peers_time((case.peer, a.shape, a.dtype)) if case.peer else None
            yield _judged(case, a, program)._replace(peer=case.peer, peers_time=theirs)


def _as_a_call(peer: Callable[[Any], Any]) -> Callable[[Any, Any], Any]:
    return lambda _, a: peer(a)


def _compiled(call: Callable[..., Any], a: np.ndarray, outside: Any) -> _Program:
    in_its_precision = functools.partial(x64_mode, np.finfo(a.dtype).bits == 64)
    with in_its_precision():
        arguments = jax.random.key(0), (outside or jax.device_put)(a)
        began = time.perf_counter()
        if outside:
            jax.block_until_ready(call(*arguments))
        else:
            call = jax.jit(call).lower(*arguments).compile()

    def run() -> Any:
        with in_its_precision():
            return jax.block_until_ready(call(*arguments))

    return _Program(run, time.perf_counter() - began)


def _timed(program: _Program) -> tuple[Any, float]:
    """The result, and the least time of two calls, or of up to five that are short."""
    times: list[float] = []
    while len(times) < 2 or len(times) < 5 and sum(times) < 0.2:
        began = time.perf_counter()
        result = program.run()
        times.append(time.perf_counter() - began)
    return result, min(times)


def _raised(error: Exception) -> str:
    return f"raised {type(error).__name__}: {error}"


def _time_or_failure(program: Future[_Program]) -> float | str:
    try:
        return _timed(program.result())[1]
    except Exception as error:  # A peer may have no way to run on this device.
        return _raised(error)


def on_the_host(x: Any) -> np.ndarray:
    x = np.asarray(x)
    return x.astype(np.result_type(x, float)) if x.dtype.kind in "fc" else x


def _judged(case: Case, a: np.ndarray, program: Future[_Program]) -> Row:
    try:
        result, warm = _timed(program.result())
    except Exception as error:  # One function that fails must not hide the others.
        return Row(case.name, a.shape, _raised(error))
    return Row(case.name, a.shape, *verdict(case, a, result), program.result().compiling, warm)


def verdict(case: Case, a: np.ndarray, result: Any) -> tuple[str, float]:
    """The promises that are broken, if any, and the worst error."""
    try:
        with np.errstate(all="ignore"):
            errors = case.measure(on_the_host(a), jax.tree.map(on_the_host, result))
    except (ValueError, IndexError) as error:  # as for NaN, or a pivot out of range
        return f"WRONG: it cannot be measured: {error}", np.nan
    broken = [name for name, x in errors.items() if not x <= LIMIT * np.finfo(a.dtype).eps]
    return f"WRONG: {', '.join(broken)}" if broken else "", float(np.max([*errors.values()]))
