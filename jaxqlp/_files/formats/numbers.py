"""Numbers as people write them: with a decimal point or comma, and with grouped digits."""

import itertools
import re
from collections.abc import Iterable, Sequence

MISSING = {"", "na", "n/a", "#n/a", "nan", "-nan", "null", "none", "-", "--", "?", "."}
MISSING |= {"inf", "+inf", "-inf", "infinity", "-infinity"}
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
    cell = cell.strip()
    return not (
        is_number(cell)
        or is_missing(cell)
        or (_DECORATED.fullmatch(cell) and not _DATE.fullmatch(cell))
    )


def decimal_mark(cells: Iterable[str], delimiter: str) -> tuple[str | None, str | None]:
    """The mark that some cell proves, or else a cell such as 1,234 that needs one to be named."""
    doubtful = None
    for cell in cells:
        point, comma = parse(cell, "."), parse(cell, ",")
        if (point is None) != (comma is None):
            return "." if comma is None else ",", None
        # Points group digits only where commas are decimal, and such files use semicolons.
        if point != comma and ("," in cell or delimiter == ";"):
            doubtful = doubtful or cell
    return None, doubtful


def axis_of(names: Sequence[str]) -> list[float] | None:
    """Names such as 428, X429 or "430 nm" as numbers, if all are so and they rise or fall."""
    found = [re.fullmatch(r"[Xx]?(-?\d+(?:[.,]\d+)?)\D*", name.strip()) for name in names]
    places = [float(x[1].replace(",", ".")) for x in found if x]
    steps = {(b > a) - (b < a) for a, b in itertools.pairwise(places)}
    return places if len(places) == len(names) and steps in ({1}, {-1}) else None
