"""``jaxqlp check``: prints a table of every function's error and times on this device."""

import argparse
import platform
import time
from collections.abc import Sequence
from typing import Any

import jax
import jaxlib
import numpy as np
import scipy

from .._device_check.cases import Case, all_cases
from .._device_check.matrices import ON_A_CPU, ON_AN_ACCELERATOR
from .._device_check.running import Row, cores, rows_for
from .._version import VERSION

HEADS = "case", "matrix", "verdict", "error", "compiling", "warm", "JAX's own"
WIDTHS = 30, 10, 7, 5, 9, 9, 26


def run(args: argparse.Namespace) -> int:
    """The exit status: 1 if a case was wrong or raised."""
    device, began = jax.devices()[0], time.perf_counter()
    sizes = ON_A_CPU if device.platform == "cpu" else ON_AN_ACCELERATOR
    cases = _chosen(all_cases(sizes.rank), args.only)
    if device.platform == "tpu":  # It has no 64-bit arithmetic.
        cases = [case for case in cases if case.matrix != "double"]
    print(*_about(device), "", _line(HEADS), _line(["-" * x for x in WIDTHS]), sep="\n", flush=True)
    failed = []
    for row in rows_for(cases, sizes):
        print(_line(_cells(row)), flush=True)
        failed += [row.name] * bool(row.failure)
    right, seconds = len(cases) - len(failed), time.perf_counter() - began
    print(f"\n{right} of {len(cases)} cases are right. That took {seconds:.0f} s.")
    if failed:
        print(f"Not right: {'; '.join(failed)}. Please put all of this in a bug report.")
    return int(bool(failed))


def _chosen(cases: list[Case], only: list[str] | None) -> list[Case]:
    """Those whose name holds any of the words or phrases, as a whole."""

    def holds(case: Case, phrase: str) -> bool:
        return f" {phrase} ".lower() in f" {case.name} ".lower().replace(",", "").replace(".", " ")

    wanted = [part.strip().replace(".", " ") for text in only or () for part in text.split(",")]
    for phrase in wanted:
        if not any(holds(case, phrase) for case in cases):
            names = "; ".join(case.name for case in cases)
            raise ValueError(f"--only {phrase!r} is in no case's name. The cases are: {names}.")
    return [case for case in cases if not wanted or any(holds(case, x) for x in wanted)]


def _about(device: Any) -> list[str]:
    kind, client = device.device_kind, device.client
    modules = {"JAX": jax, "jaxlib": jaxlib, "NumPy": np, "SciPy": scipy}
    versions = ", ".join(f"{name} {module.__version__}" for name, module in modules.items())
    backend = " ".join(client.platform_version.split())
    return [
        f"Device: {kind}, the first of {jax.device_count()} ({backend})",
        f"Host: {cores()} cores, {platform.platform()}",
        f"jaxqlp {VERSION}, {versions}, Python {platform.python_version()}",
    ]


def _cells(row: Row) -> list[str]:
    theirs = row.peers_time
    return [
        row.name,
        "x".join(map(str, row.shape)),
        _one_line(row.failure) or "ok",
        "" if row.error is None else f"{row.error:.0e}",
        "" if row.compiling is None else f"{row.compiling:.1f} s",
        _duration(row.warm),
        f"{row.peer}: {_one_line(theirs) if isinstance(theirs, str) else _duration(theirs)}"
        if row.peer
        else "",
    ]


def _duration(seconds: float | None) -> str:
    if seconds is None:
        return ""
    return f"{seconds:.2f} s" if seconds >= 1 else f"{1e3 * seconds:.2f} ms"


def _one_line(text: str) -> str:
    return " ".join(text.replace("|", "/").split())[:200]


def _line(cells: Sequence[str]) -> str:
    return f"| {' | '.join(cell.ljust(width) for cell, width in zip(cells, WIDTHS, strict=True))} |"
