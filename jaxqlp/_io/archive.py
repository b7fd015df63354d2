"""Saving and loading results and sketches: ``.npz`` files with a format version and no pickle."""

import os
import zipfile
import zlib
from typing import Any

import jax.numpy as jnp
import numpy as np

from .. import _checks as check
from .._algorithms.sketch import Sketch
from .._results import QLP, QRCP
from .stream import StreamResult
from .system import PathLike, atomic

VERSION = 1
Storable = QLP | QRCP | StreamResult | Sketch


def save(path: PathLike, value: Storable) -> None:
    """Write a `Sketch`, `QLP`, `QRCP` or `StreamResult` to exactly ``path``, atomically."""
    arrays: dict[str, Any]
    if isinstance(value, Sketch):
        arrays = {"seed": value._seed, "y1": value._y1, "y2": value._y2, "probe": value._probe}
        arrays |= {"rank": value.rank, "test_matrix": value.test_matrix}
    elif isinstance(value, StreamResult):
        arrays = value.factors._asdict() | {"error": value.error}
        arrays |= {} if value.mean is None else {"mean": value.mean}
    elif isinstance(value, QLP | QRCP):
        arrays = value._asdict()
    else:
        raise TypeError(
            "save(path, value) takes a Sketch, QLP, QRCP or StreamResult, got a "
            f"{type(value).__name__}."
        )
    with atomic(path) as file:
        np.savez(file, kind=type(value).__name__, format_version=VERSION, **arrays)


def load(path: PathLike) -> Storable:
    """Read back what `save` or ``jaxqlp decompose --out`` (a `StreamResult`) wrote."""
    name = repr(os.fspath(path))
    with open(path, "rb") as file:
        try:
            stored = dict(np.lib.npyio.NpzFile(file, allow_pickle=False))
            version = int(stored.pop("format_version"))
            if version == VERSION:
                return _build(str(stored.pop("kind")), stored)
        except (KeyError, ValueError, TypeError, EOFError, zipfile.BadZipFile, zlib.error) as error:
            raise ValueError(
                f"{name} was not written by jaxqlp.save, or is damaged ({error})."
            ) from error
    raise ValueError(
        f"{name} has format version {version}, but this release reads {VERSION}. Upgrade jaxqlp."
    )


def _build(kind: str, stored: dict[str, Any]) -> Storable:
    def take(*names: str) -> list[Any]:
        return [jnp.asarray(stored[name]) for name in names]

    check.working_dtype(stored["y1" if kind == "Sketch" else "Q"].dtype, warn=True)
    if kind == "Sketch":
        seed, y1, y2, probe = take("seed", "y1", "y2", "probe")
        shape = y1.shape[-2], y2.shape[-2]
        return Sketch(seed, y1, y2, probe, shape, int(stored["rank"]), str(stored["test_matrix"]))
    if kind == "StreamResult":
        mean = take("mean")[0] if "mean" in stored else None
        return StreamResult(QLP(*take(*QLP._fields)), take("error")[0], mean)
    result: Any = {"QLP": QLP, "QRCP": QRCP}[kind]
    return result(*take(*result._fields))
