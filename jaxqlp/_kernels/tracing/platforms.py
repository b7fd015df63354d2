"""The choice between code for a CPU and code for an accelerator, and what a TPU cannot do.

A TPU holds float64 as two float32s, and complex128 aborts its compiler.
"""

import contextlib
import contextvars
import functools
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import lax

from ..._jax_compat import is_for_export

T = TypeVar("T")
_stand_in: str | None = None  # the accelerator whose code a CPU runs
_lowering = contextvars.ContextVar("lowering", default=("", False))  # its platform; if it exports


class Site(NamedTuple):
    """Where a call runs. A plan depends on this, on the job and on the matrix's type."""

    platform: str = "cpu"  # or "gpu", or "tpu"
    stack: int = 0  # the number of results; 0 if there is no stack
    matrices: int = 0  # from which those come; fewer if they are shared
    devices: int = 1  # over which the rows may be spread
    traced: bool = True
    explicit_axes: bool = False
    exported: bool = False

    @property
    def is_at_hand(self) -> bool:
        """Whether the call may run as several programs, and choose each by the last's result."""
        return not (self.traced or self.stack or self.explicit_axes)


def by_platform(on_cpu: Callable[..., T], on_accelerator: Callable[..., T], *args: Any) -> T:
    """One of two equal functions of ``args``, chosen as the program is lowered.

    On an accelerator each operation is a launch, and each trip of a loop of unknown length a wait
    for the host. On a CPU both are cheap, while a call to LAPACK stalls the products after it.
    """
    if _stand_in is not None:
        return on_accelerator(*args)
    return lax.platform_dependent(*args, cpu=on_cpu, default=on_accelerator)


def planned_as(platform: str) -> str:
    """The platform whose code this one runs."""
    return _stand_in or platform if platform == "cpu" else platform


def likely_platform() -> str:
    """`planned_as`, for code that is being traced. Outside `for_each_platform` it is a guess.

    So it may choose only between equal functions that every platform can run.
    """
    return planned_as(_lowering.get()[0] or jax.default_backend())


def is_exported() -> bool:
    """Whether `for_each_platform` is lowering for ``jax.export``."""
    return _lowering.get()[1]


def for_each_platform(rule: Callable[..., Any]) -> dict[str | None, Callable[..., Any]]:
    """A primitive's lowering, during which `likely_platform` is the true one."""

    def lower(platform: str, context: Any, /, *operands: Any, **params: Any) -> Any:
        token = _lowering.set((platform, is_for_export(context)))
        try:
            return rule(context, *operands, **params)
        finally:
            _lowering.reset(token)

    return {name: functools.partial(lower, name or "gpu") for name in ("cpu", "tpu", None)}


def platform_of(x: jax.Array) -> str:
    """`planned_as`, for an array that is at hand."""
    return planned_as(next(iter(x.devices())).platform)


def devices_of(x: jax.Array) -> int:
    """Under automatic axes the layout is not known while tracing, so every device counts."""
    mesh = jax.typeof(x).sharding.mesh
    return jax.device_count() if mesh.empty else mesh.size


@contextlib.contextmanager
def accelerator_code(platform: str | None = "tpu") -> Iterator[None]:
    """Lets tests and benchmarks run on a CPU what an accelerator would. It clears JAX's caches."""
    global _stand_in
    jax.clear_caches()
    _stand_in = platform
    try:
        yield
    finally:
        _stand_in = None
        jax.clear_caches()


def is_double(dtype: Any) -> bool:
    return dtype in (np.float64, np.complex128)


def tpu_refusal(dtype: Any) -> TypeError:
    return TypeError(
        f"jaxqlp cannot compute in {dtype} on a TPU, which has no true 64-bit arithmetic. Convert "
        "the data to float32 or complex64, or run on the CPU, inside "
        "`with jax.default_device(jax.devices('cpu')[0]):`."
    )


def check_lowering(platforms: Sequence[str], dtypes: Iterable[Any]) -> None:
    """Refuse 64-bit work for a TPU. An export for other platforms too is still of use on those."""
    double = next(filter(is_double, dtypes), None)
    if double is not None and "tpu" in platforms:
        if len(platforms) == 1:
            raise tpu_refusal(double)
        warnings.warn(str(tpu_refusal(double)), stacklevel=1)
