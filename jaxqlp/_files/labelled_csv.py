"""Writes scores or components as a CSV file whose labels stay text in a spreadsheet."""

import csv
import io
import re
from collections.abc import Mapping

import numpy as np

from .sources import Labels
from .system import PathLike, atomic

_FORMULA = re.compile(r"[\t\r]|\s*[=+\-@＝＋－＠]")
_NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?", re.ASCII)


def write_labelled(path: PathLike, fields: Mapping[str, Labels], table: np.ndarray) -> None:
    """A line for each row of ``table``, after its labels or its number from 0. NaN stays empty."""
    columns = [
        map(str, range(len(table))) if x is None else map(_as_text, x) for x in fields.values()
    ]
    # Excel takes a file for UTF-8 only if it is marked.
    plain = all(all(map(str.isascii, texts or ())) for texts in (fields, *fields.values()))
    encoding = "utf-8" if plain else "utf-8-sig"
    digits = f"{{:.{9 if np.finfo(table.dtype).bits == 32 else 17}g}}".format
    with atomic(path) as file:
        text = io.TextIOWrapper(file, encoding, "replace", newline="")
        writer = csv.writer(text)
        writer.writerow([*map(_as_text, fields), *(f"PC{j + 1}" for j in range(table.shape[1]))])
        for *names, row in zip(*columns, table, strict=True):
            writer.writerow([*names, *(digits(x) if x == x else "" for x in row.tolist())])
        text.detach()


def _as_text(label: str) -> str:
    """Spreadsheets do not run what follows an apostrophe."""
    return f"'{label}" if _FORMULA.match(label) and not _NUMBER.fullmatch(label) else label
