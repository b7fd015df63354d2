"""Classic netCDF, through SciPy's memory map."""

import contextlib
import functools
import traceback
from typing import Any

import numpy as np

from ..._checks.conventions import ENCODING, LIMITS
from ..arrays import Sliced
from ..entries import Entries, array_entry, as_sides, is_matrix
from ..sources import Sides, Source
from .coordinates import coordinates, flattened_axes
from .groups import side_arrays

_ATTRIBUTES = *ENCODING, *LIMITS, "bounds", "climatology", "coordinates", "units", "calendar"


class _Variable:
    """Holds no view of the map, which would keep the file from closing."""

    is_netcdf = True

    def __init__(self, file: Any, name: str) -> None:
        variable, self.file, self.name = file.variables[name], file, name
        self.shape, self.dtype = variable.shape, variable.data.dtype
        self.dimension_names = variable.dimensions
        self.attrs = {key: getattr(variable, key) for key in _ATTRIBUTES if hasattr(variable, key)}

    def __getitem__(self, rows: slice) -> np.ndarray:
        return self.file.variables[self.name].data[rows].copy()


def _opened(path: str, stack: contextlib.ExitStack) -> Any:
    """SciPy leaves a damaged file open, with views of its map in the frames of the error."""
    from scipy.io import netcdf_file

    stack.callback((file := netcdf_file.__new__(netcdf_file)).close)
    try:
        netcdf_file.__init__(file, path, mmap=True)
    except Exception as error:
        traceback.clear_frames(error.__traceback__)
        if isinstance(error, ValueError):
            raise OSError(error) from None  # and so is reported as damage
        raise
    return file


def entries(path: str, stack: contextlib.ExitStack) -> Entries:
    file = _opened(path, stack)
    variables = {name: _Variable(file, name) for name in file.variables}
    sides = set(side_arrays({name: variable.attrs for name, variable in variables.items()}))

    def opener(name: str) -> Source:
        fields = functools.partial(coordinates, variables, name)
        axes = functools.partial(flattened_axes, variables, name)
        return Sliced(variables[name], sides=Sides(fields=fields, axes=axes))

    found = {
        name: array_entry(variable.shape, functools.partial(opener, name))
        for name, variable in variables.items()
        if is_matrix(variable.shape, variable.dtype)
    }
    return as_sides(found, sides)
