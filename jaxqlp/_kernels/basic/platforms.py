"""What a TPU cannot do. It holds float64 as two float32s, and complex128 aborts its compiler."""

import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np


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
