"""The coordinates of a netCDF or xarray field, as labels of its rows and its flattened columns."""

import contextlib
import functools
import posixpath
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._checks.conventions import conventions_of
from ..sources import Field


def coordinates(nodes: Mapping[str, Any], name: str) -> dict[str, Field]:
    """Every other array of its group that lies along its first axis, or along only the others."""
    axes, shape = _axes(nodes[name]), getattr(nodes[name], "shape", ())
    found: dict[str, Field] = {}
    for other, node in nodes.items() if axes else ():
        own = _axes(node) if posixpath.dirname(other) == posixpath.dirname(name) else ()
        for side, along, sizes in (0, axes[:1], shape[:1]), (1, axes[1:], shape[1:]):
            if own and None not in own and len(set(own) & set(along)) == len(own) and other != name:
                read = functools.partial(_spread, node, own, along, sizes)
                found[posixpath.basename(other)] = side, read
    return found


def flattened_axes(nodes: Mapping[str, Any], name: str) -> dict[str, Any]:
    """All but its first, if they have names, each with its coordinate or else its size."""
    axes, found = _axes(nodes[name])[1:], {}
    for axis, size in zip(axes, nodes[name].shape[1:], strict=False) if all(axes) else ():
        node = nodes.get(posixpath.join(posixpath.dirname(name), axis).lstrip("/"))
        has_values = _axes(node) == (axis,) and node.shape == (size,)  # type: ignore[union-attr]
        found[posixpath.basename(axis)] = _values(node) if has_values else size
    return found if len(found) == len(axes) else {}


def as_text(value: Any) -> str:
    return value.decode("utf-8", "replace") if isinstance(value, bytes) else str(value)


def _axes(node: Any) -> tuple[Any, ...]:
    if not hasattr(node, "shape"):
        return ()
    if not hasattr(node, "is_scale"):
        named = getattr(getattr(node, "metadata", node), "dimension_names", None)
        return tuple(named or node.attrs.get("_ARRAY_DIMENSIONS", ()))
    if node.is_scale:  # netCDF stores a dimension without values as one too
        return (node.name,) * ("not a netCDF variable" not in as_text(node.attrs.get("NAME")))
    return tuple(axis[0].name if len(axis) else None for axis in node.dims)


def _values(node: Any) -> np.ndarray:
    return conventions_of(node).decode(np.asarray(node[:]))


def _spread(node: Any, own: tuple[Any, ...], along: tuple[Any, ...], sizes: Any) -> list[str]:
    values = _values(node)
    texts = np.array(_texts(values.ravel(), node.attrs), object).reshape(values.shape)
    texts = texts.transpose(np.argsort([along.index(axis) for axis in own]))
    shape = [size if axis in own else 1 for axis, size in zip(along, sizes, strict=True)]
    texts = texts.reshape(shape)
    return np.broadcast_to(texts, sizes).ravel().tolist()


def _texts(values: np.ndarray, attributes: Any) -> list[str]:
    """Times become dates if cftime is installed and knows their units."""
    units = as_text(attributes.get("units", ""))
    calendar = as_text(attributes.get("calendar", "standard"))
    if " since " in units:
        with contextlib.suppress(ImportError, ValueError, AttributeError, OverflowError):
            import cftime

            dates = [x.isoformat() for x in cftime.num2date(values, units, calendar)]
            return [x[:-9] for x in dates] if all(x.endswith("T00:00:00") for x in dates) else dates
    return ["" if x != x else as_text(x) for x in values]
