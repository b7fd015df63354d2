"""What the reports of both commands share."""

import math
from typing import Any

import numpy as np

from .._algorithms.converged.truncated import RTOL
from .._files.sources import Source

Report = dict[str, Any]


def about(source: Source, rows: int, columns: int, dtype: np.dtype) -> Report:
    """``rows`` and ``columns`` count those that were dropped, and the reported shape does not."""
    m, n = (0 if kept is None else int((~kept).sum()) for kept in (source.kept_rows, source.kept))
    return {
        "shape": [rows - m, columns - n],
        "dtype": dtype.name,
        "dataset": source.name,
        "dropped_rows": m,
        "dropped_columns": n,
        "imputed": source.imputed,
    }


def accuracy(value_error: float | None) -> Report:
    """JSON has no Inf."""
    known = value_error is not None and math.isfinite(value_error)
    error = value_error if known else None
    return {"converged": error is not None and error <= RTOL, "value_error": error}


def opening_lines(report: Report) -> dict[str, str]:
    m, n = report["shape"]
    traits = [word for word in ("centered", "scaled") if report.get(word)]
    lines = {"array": repr(report["dataset"])} if report["dataset"] else {}
    passes = f", {report['passes']} passes" * (report["passes"] > 1)
    lines["shape"] = ", ".join([f"{m} x {n}", report["dtype"], *traits])
    what = {
        "dropped_rows": "rows dropped",
        "dropped_columns": "columns dropped",
        "imputed": "cells filled",
    }
    if missing := [f"{report[key]} {words}" for key, words in what.items() if report[key]]:
        lines["missing"] = ", ".join(missing)
    return lines | {"rank": f"{report['rank']}, by {report['method']}{passes}"}


def accuracy_in_words(report: Report) -> str:
    error, change = report["value_error"], report.get("change")
    if report["converged"]:
        return f"converged: each singular value is within {RTOL:g} of the true one, relatively"
    moved = f"the last pass moved them by {change:.2g}; " if change is not None else ""
    if report["method"] not in ("svd", "tracking"):
        return f"the singular values are estimates; {moved}leave out --method for right ones"
    if error is not None and error < 0.1:
        return f"not converged: a value may be {error:.2g} too low, relatively. Raise --passes"
    return "not converged: the values are lower bounds, and the last may be some per cent low. " + (
        "Raise --passes" if report["passes"] > 1 else "--passes 2 measures and improves that"
    )


def aligned(lines: dict[str, str], seconds: float) -> str:
    lines = lines | {"time": f"{seconds:.2f} s, with reading and compiling"}
    return "\n".join(f"{name:<17}{value}" for name, value in lines.items())
