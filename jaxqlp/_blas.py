"""Keeps OpenBLAS's threads asleep while a solver runs on a CPU.

JAX takes its LAPACK from SciPy. A factorization of some 50 rows or more wakes OpenBLAS's threads,
which then spin for a tenth of a second on the cores that XLA's products need. That can double a
solver's time, and at such sizes the threads gain nothing.
"""

import contextlib
import ctypes
import functools
import threading
from collections.abc import Callable
from typing import Any

import jax

from ._kernels.tracing.platforms import platform_of

_lock = threading.Lock()
_users: set[object] = set()
_threads_before: list[int] = []  # empty while the setting is the process's own


def with_one_thread(call: Callable[[], Any], a: jax.Array) -> Any:
    """``call()``, which works on the array ``a``. On a CPU it is waited for."""
    if platform_of(a) != "cpu" or (controls := _controls()) is None:
        return call()
    user = object()
    # Ctrl-C can arrive at any line, even in the first `_leave`. That does no harm if run twice.
    try:
        try:
            _enter(user, *controls)
            return jax.block_until_ready(call())
        finally:
            _leave(user, controls[1])
    finally:
        _leave(user, controls[1])


@functools.cache
def _controls() -> tuple[Any, Any] | None:
    """The functions that get and set the number of threads. None for another BLAS."""
    from scipy.linalg import cython_lapack

    for prefix in "scipy_", "":
        with contextlib.suppress(OSError, AttributeError):
            library = ctypes.CDLL(cython_lapack.__file__)
            get = getattr(library, f"{prefix}openblas_get_num_threads")
            return get, getattr(library, f"{prefix}openblas_set_num_threads")
    return None


def _enter(user: object, get: Any, put: Any) -> None:
    with _lock:
        _users.add(user)
        if not _threads_before:
            _threads_before.append(get())
        put(1)


def _leave(user: object, put: Any) -> None:
    """The setting is the process's, so the last solver to finish restores it."""
    with _lock:
        _users.discard(user)
        if _threads_before and not _users:
            put(_threads_before[0])
            _threads_before.clear()
