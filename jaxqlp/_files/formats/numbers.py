"""Numbers as people write them: with a decimal point or comma, and with grouped digits."""

import itertools
import re
from collections.abc import Sequence

MISSING = {"", "na", "n/a", "#n/a", "nan", "-nan", "null", "none", "-", "--", "?", "."}
INFINITE = {"inf", "+inf", "-inf", "infinity", "-infinity"}
_SPACES = " \u00a0\u202f\u2009'’"


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:[1-9]\d{{0,2}}(?:[{group}{_SPACES}]\d{{3}})+|\d+)"
    fraction = r"(?:\.\d*)?" if decimal == "." else r"(?:,\d+)?"
    return re.compile(rf"[-+]?(?:{whole}{fraction}|[{decimal}]\d+)(?:[eEdD][-+]?\d+)?", re.ASCII)


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_PLAIN = {
    decimal: str.maketrans({decimal: ".", "d": "e", "D": "e"} | dict.fromkeys(group + _SPACES))
    for decimal, group in (".,", ",.")
}
# A number with a currency, a per cent sign, a unit or brackets: data, but not ours to convert.
_DECORATED = re.compile(
    r"[-+(<>~=\"']*\s*[$€£¥]?\s*[-+]?\d[\d.,]*(?:[eE][-+]?\d+)?(?:\s*[%$€£¥*)\"-]|\s+[^\d\s]{1,4}|[-+][\d.eE+-]+[ij]\)?)?"
)
_DATE = re.compile(r"\d{1,4}\.\d{1,2}\.\d{1,4}")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
ENOUGH = 4  # cells such as 1.467 that make grouped digits likelier than chance


def parse(cell: str, decimal: str) -> float | None:
    """The value of a cell under a decimal mark, or ``None``."""
    cell = cell.strip().replace("\u2212", "-")
    return float(cell.translate(_PLAIN[decimal])) if _NUMBER[decimal].fullmatch(cell) else None


def is_number(cell: str) -> bool:
    cell = cell.strip().replace("\u2212", "-")
    return bool(_NUMBER["."].fullmatch(cell) or _NUMBER[","].fullmatch(cell))


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in MISSING


def is_text(cell: str) -> bool:
    """Whether a cell is a word or a date, and no attempt at a number."""
    if is_number(cell := cell.strip()) or is_missing(cell) or cell.lower() in INFINITE:
        return False
    return not _DECORATED.fullmatch(cell) or bool(_DATE.fullmatch(cell))


def decimal_mark(rows: Sequence[Sequence[str]], delimiter: str) -> tuple[str | None, str | None]:
    """The mark that the cells show, or else a cell such as 1,234 that needs one to be named."""
    either = []
    marked = ((j, x.strip()) for row in rows for j, x in enumerate(row) if "," in x or "." in x)
    for j, cell in marked:
        point, comma = parse(cell, "."), parse(cell, ",")
        if (point is None) != (comma is None):
            return "." if comma is None else ",", None
        if point != comma:
            either.append((j, cell))
    if not either or delimiter == "," and all("." in cell for _, cell in either):
        return None, None
    # Fractions of three digits each do not stand among whole numbers of just three digits.
    columns = {j for j, _ in either}
    whole = (x.strip().lstrip("-+") for row in rows for j, x in enumerate(row) if j in columns)
    among_hundreds = max((len(cell) for cell in whole if cell.isdecimal()), default=0) == 3
    marks = {cell[-4] if _THOUSANDS.fullmatch(cell) else "" for _, cell in either}
    if among_hundreds and len(either) >= ENOUGH and marks in ({"."}, {","}):
        return "," if marks == {"."} else ".", None
    return None, either[0][1] if among_hundreds or marks != {"."} or delimiter == ";" else None


def axis_of(names: Sequence[str]) -> list[float] | None:
    """Names such as 428, X429 or "430 nm" as numbers, if all are so and they rise or fall."""
    found = [re.fullmatch(r"[Xx]?(-?\d+(?:[.,]\d+)?)\D*", name.strip()) for name in names]
    places = [float(x[1].replace(",", ".")) for x in found if x]
    steps = {(b > a) - (b < a) for a, b in itertools.pairwise(places)}
    return places if len(places) == len(names) and steps in ({1}, {-1}) else None
