"""The dtype in which data are computed, and what they lose on the way to it."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._kernels.tracing.platforms import is_double, tpu_refusal

USE_X64 = "call jax.config.update('jax_enable_x64', True) first"


def working_dtype(dtype: Any, *, warn: bool = False) -> np.dtype:
    """The dtype in which a matrix of ``dtype`` is factored."""
    if dtype is float or jnp.issubdtype(dtype, jnp.integer) or jnp.issubdtype(dtype, jnp.bool_):
        dtype, warn = float, False
    elif not jnp.issubdtype(dtype, jnp.inexact) or np.dtype(dtype).char in "gG":
        raise TypeError(
            f"the matrix has dtype {dtype}, which JAX cannot factor. "
            "Convert it to a float or complex dtype."
        )
    elif np.dtype(dtype).itemsize < 4:
        dtype = np.float32
    given = np.dtype(dtype).newbyteorder("=")
    working = np.dtype(jax.dtypes.canonicalize_dtype(given))
    if warn and working != given:
        warnings.warn(
            f"{given} data is computed in {working}, because JAX's x64 mode is off. To keep its "
            f"precision, {USE_X64}.",
            stacklevel=3,
        )
    return working


def default_platform() -> str:
    """Where new arrays go."""
    device = jax.config.values["jax_default_device"]
    return getattr(device, "platform", device) or jax.default_backend()


def supported(dtype: np.dtype, platform: str | None = None) -> np.dtype:
    """``dtype``, unless the platform, by default the present one, cannot compute in it."""
    if is_double(dtype) and (platform or default_platform()) == "tpu":
        raise tpu_refusal(dtype)
    return dtype


def loses_digits(given: np.dtype, working: np.dtype) -> bool:
    """Whether some numbers of the ``given`` dtype are rounded in the ``working`` one."""
    if given.kind in "iu":
        return 8 * given.itemsize > np.finfo(working).nmant + 1
    return given.kind in "fc" and np.finfo(given).nmant > np.finfo(working).nmant


def warn_if_rounded(x: np.ndarray, dtype: np.dtype, name: str) -> bool:
    """Warn if ``x`` holds whole numbers that ``dtype`` cannot, and say whether it does."""
    exact = 2 ** (np.finfo(dtype).nmant + 1)
    if not x.size or (size := max(int(x.max()), -int(x.min()))) <= exact:
        return False
    with np.errstate(invalid="ignore"):
        if np.array_equal(x.astype(np.finfo(dtype).dtype).astype(x.dtype), x):
            return False
    more = "" if is_double(dtype) else f", or {USE_X64}"
    warnings.warn(
        f"{name} holds integers up to {size:.3g}, which lose their last digits in {dtype}. "
        f"Subtract an offset from them (centering does){more}.",
        stacklevel=4,
    )
    return True


def narrowed(x: np.ndarray, name: str) -> np.ndarray:
    """``x`` in its working dtype. NumPy warns if that overflows, but not of other losses."""
    dtype = supported(working_dtype(x.dtype))
    if x.dtype.kind in "iu" and loses_digits(x.dtype, dtype):
        warn_if_rounded(x, dtype, name)
    elif x.size and loses_digits(x.dtype, dtype):
        least = np.finfo(dtype).tiny / np.finfo(dtype).eps
        # The first entries nearly always settle it.
        if abs(x.flat[:4096]).max() < least and 0 < (size := abs(x).max()) < least:
            warnings.warn(
                f"the entries of {name} are at most {size:.3g}, too small for {dtype}, in which "
                f"they are computed because JAX's x64 mode is off. Scale them up, or {USE_X64}.",
                stacklevel=3,
            )
    return x.astype(dtype, copy=False)


def difference(x: Any, origin: Any, dtype: Any) -> Any:
    """``x − origin`` in ``dtype``, rounded only after subtracting. For NumPy and JAX arrays."""
    if not (x.dtype.kind in "iu" and origin.dtype.kind in "iu"):
        return (x - origin).astype(dtype)
    if isinstance(x, np.ndarray) and max(x.itemsize, origin.itemsize) <= 4:
        return np.subtract(x, origin, dtype=float).astype(dtype, copy=False)
    # In halves, which are exact as floats and cannot wrap.
    bits = 4 * max(x.dtype.itemsize, origin.dtype.itemsize)

    def halves(y: Any) -> tuple[Any, Any]:
        y = y.astype(f"{y.dtype.kind}{bits // 4}")
        exact = float if isinstance(y, np.ndarray) else dtype
        return (y >> bits).astype(exact), (y & (2**bits - 1)).astype(exact)

    (high, low), (high0, low0) = halves(x), halves(origin)
    return ((high - high0) * 2.0**bits + (low - low0)).astype(dtype)
