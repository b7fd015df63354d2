"""Loadings whose columns are a flattened grid, as maps."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ._panels import PLAIN, shown

MOST_MAPS, MOST_CHANNELS = 4, 4
Grid = Mapping[str, Any] | Sequence[int]
_ACROSS = re.compile(r"(?i)x|r?lon.*|easting")


class Axis(NamedTuple):
    name: str
    size: int
    places: np.ndarray | None  # rising or falling


def axes_of(grid: Grid, columns: int) -> list[Axis]:
    """Those that are longer than 1."""
    items = grid.items() if isinstance(grid, Mapping) else (("", size) for size in grid)
    axes = [
        Axis(str(name), np.size(x), _in_order(np.asarray(x))) if np.ndim(x) else Axis(name, x, None)
        for name, x in items
    ]
    if math.prod(sizes := [axis.size for axis in axes]) != columns:
        raise ValueError(f"a grid of {sizes} does not have {columns} cells, one for each column.")
    return [axis for axis in axes if axis.size > 1]


def maps(panels: Sequence[Any], v: np.ndarray, axes: list[Axis], titles: list[str]) -> None:
    """Of more than two axes, each map shows the layer that holds most of its component."""
    has_channels = len(axes) == 3 and not axes[2].name and axes[2].size <= MOST_CHANNELS
    plane = [0, 1] if has_channels else [len(axes) - 2, len(axes) - 1]
    plane = plane[::-1] if _ACROSS.fullmatch(axes[plane[0]].name) else plane
    (y, x), others = (axes[i] for i in plane), [a for i, a in enumerate(axes) if i not in plane]
    for panel, row, title in zip(panels, v, titles, strict=False):
        layers = np.moveaxis(row.reshape([a.size for a in axes]), plane, [-2, -1])
        best = np.unravel_index(np.nansum(layers**2, axis=(-2, -1)).argmax(), layers.shape[:-2])
        limit = np.nanmax(abs(row))
        places = (np.arange(a.size) if a.places is None else a.places for a in (x, y))
        colors = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
        mesh = panel.pcolormesh(*places, layers[best], rasterized=True, **colors)
        panel.set_facecolor("0.75")  # zero is white, so what was dropped must not be
        if x.places is None and y.places is None and not y.name:  # an image
            panel.invert_yaxis()
            panel.set_aspect("equal" if max(x.size, y.size) <= 3 * min(x.size, y.size) else "auto")
        for axis, along in (x, panel.xaxis), (y, panel.yaxis):
            along.set_label_text(shown(axis.name), **PLAIN)
            along.get_major_locator().set_params(nbins=5, integer=axis.places is None)
        at = (
            f"{shown(a.name) or 'layer'} {i + 1 if a.places is None else a.places[i]:g}"
            for a, i in zip(others, best, strict=True)
        )
        panel.set_title(", ".join([title, *at]), fontsize=10, **PLAIN)
        panel.figure.colorbar(mesh, cax=panel.inset_axes((1.03, 0, 0.04, 1)))


def _in_order(values: np.ndarray) -> np.ndarray | None:
    if values.ndim == 1 and values.dtype.kind in "iuf":
        longitudes = np.unwrap(values, period=360)  # which may wrap around
        for places in values.astype(float), longitudes - 360 * (longitudes.max() > 360):
            if (np.diff(places) > 0).all() or (np.diff(places) < 0).all():
                return places
    return None
