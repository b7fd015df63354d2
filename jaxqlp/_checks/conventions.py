"""The netCDF conventions, by which an array's attributes say what its stored numbers mean.

They are read as the netCDF4 library reads them, except that bytes have no default fill value.
"""

import base64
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
_NETCDF_MARKS = ("_Netcdf4Dimid", "_Netcdf4Coordinates", "DIMENSION_LIST")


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
    attributes = {name: attributes[name] for name in attributes if name not in _NETCDF_MARKS}
    flag = np.ravel(attributes.get("_Unsigned", ""))[0]
    unsigned = dtype.kind == "i" and flag in ("true", "True", b"true", b"True")

    def as_stored(values: Any) -> list[Any]:
        """Those that the stored dtype can hold. No entry can be meant by the others."""
        given = np.array([_number(x) for x in np.ravel(values)])
        with np.errstate(all="ignore"):
            cast = given.astype(dtype)
        meant = cast.view(cast.dtype.str.replace("i", "u")) if unsigned else cast
        fits = (cast == given) | (meant == given) | (dtype.kind in "fc")
        return list(meant[fits & (cast == cast)])

    missing = [x for n in ("_FillValue", "missing_value") for x in as_stored(attributes.get(n, []))]
    if not _is_netcdf(array):
        # A storage default of zero is just zero.
        default = getattr(array, "fillvalue", getattr(array, "fill_value", None))
        missing += as_stored([default] if default else [])
    elif "_FillValue" not in attributes and not unsigned and dtype.str[1:] in DEFAULT_FILLS:
        missing.append(dtype.type(DEFAULT_FILLS[dtype.str[1:]]))
    limits = as_stored(attributes.get("valid_range", []))
    if len(limits) != 2:
        limits = [[*as_stored(attributes.get(n, [])), None][0] for n in ("valid_min", "valid_max")]
    packing = (_number(attributes.get(*x)) for x in (("scale_factor", 1), ("add_offset", 0)))
    return Conventions(unsigned, tuple(missing), *limits, *packing)


def _is_netcdf(array: Any) -> bool:
    in_file = getattr(getattr(array, "file", None), "attrs", {})
    marked = "_NCProperties" in in_file or any(name in array.attrs for name in _NETCDF_MARKS)
    return marked or getattr(array, "is_netcdf", False)


def _number(value: Any) -> Any:
    value = np.ravel(value)[0].item()
    if not isinstance(value, str | bytes):
        return value
    try:
        return float(value)
    except ValueError:  # xarray writes floats into Zarr's JSON in base 64
        return np.frombuffer(base64.b64decode(value), "<f8")[0].item()
