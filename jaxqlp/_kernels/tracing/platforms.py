"""The choice between code for a CPU and code for an accelerator, and what a TPU cannot do.

A TPU holds float64 as two float32s, and complex128 aborts its compiler.
"""

import contextlib
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax

T = TypeVar("T")
_accelerator_code_everywhere = False


def by_platform(on_cpu: Callable[..., T], on_accelerator: Callable[..., T], *args: Any) -> T:
    """One of two equal functions of ``args``, chosen as the program is lowered.

    On an accelerator each operation is a launch, and each trip of a loop of unknown length a wait
    for the host. On a CPU both are cheap, while a call to LAPACK stalls the products after it.
    """
    if not cpu_has_own_code():
        return on_accelerator(*args)
    return lax.platform_dependent(*args, cpu=on_cpu, default=on_accelerator)


def is_on_cpu(x: jax.Array) -> bool:
    """The same choice for an array that is at hand."""
    return cpu_has_own_code() and all(device.platform == "cpu" for device in x.devices())


def cpu_has_own_code() -> bool:
    return not _accelerator_code_everywhere


@contextlib.contextmanager
def accelerator_code() -> Iterator[None]:
    """Lets tests and benchmarks run on a CPU what an accelerator would. It clears JAX's caches."""
    global _accelerator_code_everywhere
    jax.clear_caches()
    _accelerator_code_everywhere = True
    try:
        yield
    finally:
        _accelerator_code_everywhere = False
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
