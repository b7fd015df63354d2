"""The netCDF conventions, by which an array's attributes say what its stored numbers mean.

They are read as the netCDF4 library reads them, except that bytes have no default fill value.
"""

import base64
import contextlib
from typing import Any, NamedTuple

import numpy as np

DEFAULT_FILLS = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}
# xarray takes these out of the attributes as it decodes the values, and leaves the limits in.
ENCODING = "_FillValue", "missing_value", "_Unsigned", "scale_factor", "add_offset"
LIMITS = "valid_range", "valid_min", "valid_max"
_NETCDF_MARKS = "_Netcdf4Dimid", "_Netcdf4Coordinates"


class Conventions(NamedTuple):
    """All but the packing are in terms of the stored numbers."""

    unsigned: bool = False
    missing: tuple[Any, ...] = ()
    least: Any = None
    most: Any = None
    scale: float = 1
    offset: float = 0

    def decode(self, stored: np.ndarray) -> np.ndarray:
        """The numbers that are meant, with NaN for the missing ones."""
        if self.unsigned:
            stored = stored.view(stored.dtype.str.replace("i", "u"))
        tests: list[Any] = [(np.equal, value) for value in self.missing]
        tests += [(np.less, self.least), (np.greater, self.most)]
        found = [test(stored, value) for test, value in tests if value is not None]
        values = stored
        if (self.scale, self.offset) != (1, 0):
            values = (stored if stored.dtype.kind in "fc" else stored.astype(float)) * self.scale
            values += self.offset
        if found and (absent := np.logical_or.reduce(found)).any():
            values = np.where(absent, np.nan, values)
        return values


def conventions_of(array: Any) -> Conventions:
    """Of an h5py, Zarr or xarray array, or of anything else with ``attrs``."""
    attributes, dtype = getattr(array, "attrs", None), getattr(array, "dtype", None)
    if attributes is None or not isinstance(dtype, np.dtype) or dtype.kind not in "iufc":
        return Conventions()
    attributes = {name: attributes[name] for name in (*ENCODING, *LIMITS) if name in attributes}
    if hasattr(array, "encoding") and not attributes.keys() & ENCODING:
        return Conventions()
    flag = [*np.ravel(attributes.get("_Unsigned", "")), ""][0]
    unsigned = dtype.kind == "i" and flag in ("true", "True", b"true", b"True")

    def as_stored(values: Any) -> list[Any]:
        """Those that the stored dtype can hold. No entry can be meant by the others."""
        given = np.array([x for x in map(_number, np.ravel(values)) if x is not None])
        with np.errstate(all="ignore"):
            cast = given.astype(dtype)
        meant = cast.view(cast.dtype.str.replace("i", "u")) if unsigned else cast
        fits = (cast == given) | (meant == given) | (dtype.kind in "fc")
        return list(meant[fits & (cast == cast)])

    missing = [x for n in ("_FillValue", "missing_value") for x in as_stored(attributes.get(n, []))]
    if not _is_netcdf(array):
        missing += as_stored(_storage_fill(array))
    elif "_FillValue" not in attributes and not unsigned and dtype.str[1:] in DEFAULT_FILLS:
        missing.append(dtype.type(DEFAULT_FILLS[dtype.str[1:]]))
    limits = as_stored(attributes.get("valid_range", []))
    if len(limits) != 2:
        limits = [[*as_stored(attributes.get(n, [])), None][0] for n in ("valid_min", "valid_max")]
    packing = [_number(attributes.get(*x)) for x in (("scale_factor", 1), ("add_offset", 0))]
    if None in packing:
        raise ValueError("the array's scale_factor or add_offset is not a number. Correct it.")
    return Conventions(unsigned, tuple(missing), *limits, *packing)


def _storage_fill(array: Any) -> list[Any]:
    """What HDF5 or Zarr gives for entries that were never written, if that means missing."""
    fill = getattr(array, "fillvalue", getattr(array, "fill_value", None))
    if fill is None or getattr(getattr(array, "metadata", None), "dimension_names", None):
        return []
    # In Zarr's version 2, xarray keeps _FillValue there. Elsewhere 0, 1 or 7 is just a number.
    is_code = "_ARRAY_DIMENSIONS" in array.attrs or complex(fill) not in range(99)
    return [fill] * is_code


def _is_netcdf(array: Any) -> bool:
    """Old netCDF-4 files mark only their dimensions."""
    if not hasattr(array, "is_scale"):
        return getattr(array, "is_netcdf", False)
    scales = (scale for axis in array.dims for scale in axis.values())
    return "_NCProperties" in array.file.attrs or any(
        name in x.attrs for x in (array, *scales) for name in _NETCDF_MARKS
    )


def _number(value: Any) -> Any:
    """None for a word, such as "NA", which no entry can equal."""
    value = [*np.ravel(value).tolist(), None][0]
    if not isinstance(value, str | bytes):
        return value if isinstance(value, int | float | complex) else None
    with contextlib.suppress(ValueError):
        return float(value)
    with contextlib.suppress(ValueError):  # xarray writes floats into Zarr's JSON in base 64
        return np.frombuffer(base64.b64decode(value, validate=True), "<f8").item()
    return None
