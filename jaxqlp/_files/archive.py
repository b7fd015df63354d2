"""Saving and loading results and sketches: ``.npz`` files with a format version and no pickle."""

import os
import zipfile
import zlib
from typing import Any

import jax.numpy as jnp
import numpy as np

from .. import _checks as check
from .._algorithms.blocks.tracker import Tracker
from .._algorithms.paper.sketch import Sketch
from .._kernels.sketches.gathering import Gathered
from .._results import PCA, QLP, QRCP, Cholesky, Mean, StreamResult, with_accuracy, with_exact_mean
from .system import PathLike, atomic

VERSIONS = {"Tracker": 2}  # The other kinds have version 1.
Storable = QLP | QRCP | PCA | Cholesky | StreamResult | Sketch | Tracker
ACCURACY = "change", "value_error"


def save(path: PathLike, value: Storable) -> None:
    """Write a result, a `Sketch` or a `Tracker` to exactly ``path``, atomically.

    >>> jaxqlp.save("f.npz", jaxqlp.qlp(jnp.ones((4, 9)), 2))
    """
    arrays: dict[str, Any]
    if isinstance(value, Sketch):
        arrays = {"seed": value._seed, "y1": value._y1, "y2": value._y2, "probe": value._probe}
        arrays |= {"rank": value.rank, "test_matrix": value.test_matrix}
    elif isinstance(value, Tracker):
        arrays = {"seed": value._seed, **value._state._asdict()}
        arrays |= {"rank": value.rank, "oversample": value.oversample}
    elif isinstance(value, StreamResult):
        more = {name: getattr(value, name) for name in ("error", "mean", *ACCURACY)}
        arrays = value.factors._asdict() | {n: x for n, x in more.items() if x is not None}
    elif isinstance(value, QLP | QRCP | PCA | Cholesky):
        arrays = value._asdict()
        if exact := getattr(value, "_exact_mean", None):
            arrays |= exact._asdict()
    else:
        raise TypeError(
            "save(path, value) takes a QLP, QRCP, PCA, Cholesky, StreamResult, Sketch or Tracker, "
            f"got a {type(value).__name__}."
        )
    kind = type(value).__name__
    with atomic(path) as file:
        np.savez(file, kind=kind, format_version=VERSIONS.get(kind, 1), **arrays)


def load(path: PathLike) -> Storable:
    """Read back what `save` or the command's ``--out`` wrote.

    >>> jaxqlp.save("f.npz", jaxqlp.qlp(jnp.ones((4, 9)), 2))
    >>> jaxqlp.load("f.npz").Q.shape
    (4, 2)
    """
    name = repr(os.fspath(path))
    with open(path, "rb") as file:
        try:
            stored = dict(np.lib.npyio.NpzFile(file, allow_pickle=False))
            version = int(stored.pop("format_version"))
            if 1 <= version <= (newest := VERSIONS.get(str(stored.get("kind")), 1)):
                return _build(str(stored.pop("kind")), stored, version)
        except (KeyError, ValueError, TypeError, EOFError, zipfile.BadZipFile, zlib.error) as error:
            raise ValueError(
                f"{name} was not written by jaxqlp.save, or is damaged ({error})."
            ) from error
    raise ValueError(
        f"{name} has format version {version}, but this release reads {newest}. Upgrade jaxqlp."
    )


def _build(kind: str, stored: dict[str, Any], version: int) -> Storable:
    def take(*names: str) -> list[Any]:
        return [jnp.asarray(stored[name]) for name in names]

    main = {"Sketch": "y1", "Tracker": "b", "PCA": "components", "Cholesky": "F"}.get(kind, "Q")
    check.working_dtype(stored[main].dtype, warn=True)
    if kind == "Tracker":
        stored |= _with_a_buffer(stored["b"]) if version == 1 else {}
        seed, *state = take("seed", *Gathered._fields)
        return Tracker(seed, Gathered(*state), int(stored["rank"]), int(stored["oversample"]))
    if kind == "Sketch":
        seed, y1, y2, probe = take("seed", "y1", "y2", "probe")
        shape = y1.shape[-2], y2.shape[-2]
        return Sketch(seed, y1, y2, probe, shape, int(stored["rank"]), str(stored["test_matrix"]))
    if kind == "StreamResult":
        mean = take("mean")[0] if "mean" in stored else None
        accuracy = (float(stored[name]) if name in stored else None for name in ACCURACY)
        return with_accuracy((QLP(*take(*QLP._fields)), take("error")[0], mean), *accuracy)
    if kind == "PCA":
        p, exact = PCA(*take(*PCA._fields)), None
        if "origin" in stored:
            exact = Mean(stored["origin"], *take("rest"))
        elif (mean := stored["mean"]).dtype != p.mean.dtype:  # saved with x64 on
            exact = Mean(np.nan_to_num(mean), jnp.asarray(0 * mean))
        return with_exact_mean(p, exact)
    result: Any = {"QLP": QLP, "QRCP": QRCP, "Cholesky": Cholesky}[kind]
    return result(*take(*result._fields))


def _with_a_buffer(b: np.ndarray) -> dict[str, Any]:
    """A tracker of version 1 has no room for rows to gather in, and no left factor."""
    *stack, rows, _ = b.shape
    return {
        "b": np.concatenate([b, np.zeros_like(b)], axis=-2),
        "used": np.full(stack, rows, np.int32),
        "v": np.zeros((*stack, 0, 2 * rows), b.dtype),
        "length": np.zeros(stack, np.int32),
    }
