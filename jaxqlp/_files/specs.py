"""What a user chooses of a file's cells, and the lists of names and numbers that say so."""

import csv
import dataclasses
import difflib
import re
import shlex
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from .. import _checks as check
from .formats.numbers import parse

Spec = Any  # names, numbers from 1 and ranges: in a string with commas, or in a list
POLICIES = "stop", "drop-rows", "drop-columns", "mean"


@dataclasses.dataclass(frozen=True)
class Choice:
    """The lists speak of the file as it is stored, and the policies of the matrix."""

    columns: Spec = None
    exclude: Spec = None
    exclude_rows: Spec = None
    na: Any = None
    missing: str = "stop"
    drop_missing: bool = False
    triplets: Spec = None

    def __post_init__(self) -> None:
        check.choice("missing", self.missing, POLICIES)
        if self.triplets is not None and (self.selects or self.exclude_rows is not None):
            raise ValueError(
                "--triplets (triplets=) names its own columns and takes every line. Leave out "
                "--columns, --exclude and --exclude-rows; --lines reads a part of a text file."
            )
        if self.triplets is not None and (self.missing not in POLICIES[:2] or self.drop_missing):
            raise ValueError(
                "with --triplets (triplets=) absent cells are zero, so none can be filled or "
                "dropped. --missing drop-rows leaves out the lines that lack something."
            )

    def three_places(self, names: Sequence[str]) -> list[int]:
        """Of the row, the column and the value of each triplet."""
        if len(found := places(self.triplets, names, "--triplets")) != 3:
            raise ValueError(
                "--triplets (triplets=) takes three different columns, ROW,COLUMN,VALUE, by name "
                f"or number, as in 1,2,3; got {self.triplets!r}."
            )
        return found

    @classmethod
    def taken_from(cls, options: dict[str, Any]) -> "Choice":
        names = (field.name for field in dataclasses.fields(cls))
        return cls(**{name: options.pop(name) for name in names if name in options})

    @property
    def codes(self) -> list[str]:
        return sorted({str(code).strip() for code in _items(self.na)})

    @property
    def numbers(self) -> list[float]:
        """The codes that are numbers, which then match however a cell writes them."""
        values = ([parse(code, mark) for mark in ".,"] for code in self.codes)
        return sorted({x for both in values for x in [x for x in both if x is not None][:1]})

    @property
    def selects(self) -> bool:
        return self.columns is not None or self.exclude is not None

    def among(self, default: Iterable[int], names: Sequence[str]) -> list[int]:
        """The columns that are chosen, in the file's order."""
        chosen = default if self.columns is None else places(self.columns, names, "--columns")
        if not (left := set(chosen) - set(places(self.exclude, names, "--exclude"))):
            raise ValueError("no column of numbers is left. Check --columns and --exclude.")
        return sorted(left)


def _items(given: Any) -> list[Any]:
    return [] if given is None else [given] if np.isscalar(given) else list(given)


def words_of(spec: Spec, names: Sequence[str]) -> Iterator[str]:
    """A name with a comma stands alone, or in double quotes."""
    for item in map(str, _items(spec)):
        words = [item] if item in names else next(csv.reader([item], skipinitialspace=True), [])
        yield from filter(None, map(str.strip, words))


def places(
    spec: Spec, names: Sequence[str], flag: str, *, ranges: bool = True, also: Iterable[str] = ()
) -> list[int]:
    """Counted from 0. ``names`` has one for each column, perhaps empty.

    A number is a position if there is such a one, and ``name:2020`` is always a name. ``also``
    holds other words that the flag takes.
    """
    named: dict[str, list[int]] = {}
    for j, name in enumerate(names if spec is not None else ()):
        named.setdefault(name.strip(), []).append(j)
    named.pop("", None)

    def position(word: str) -> list[int]:
        return [int(word) - 1] if word.isdecimal() and 1 <= int(word) <= len(names) else []

    def name_of(word: str) -> list[int]:
        return named.get(word) or named.get(word.removeprefix("name:"), [])

    def range_of(word: str) -> range | None:
        dashes = (i for i, letter in enumerate(word) if letter == "-")
        cuts = [(word[:i].strip(), word[i + 1 :].strip()) for i in dashes]
        for one in position, name_of:
            for first, last in (map(one, ends) for ends in cuts):
                if first and last and first[0] <= last[-1]:
                    return range(first[0], last[-1] + 1)
        return None

    found: list[int] = []
    for word in words_of(spec, names):
        if single := position(word) or name_of(word):
            found += single
        elif (span := range_of(word)) is not None:
            found += span if ranges else ()
        else:
            raise ValueError(f"{flag}: {_unknown(word, len(names), [*named, *also])}")
    return list(dict.fromkeys(found))


def _unknown(word: str, width: int, names: list[str]) -> str:
    lower = {name.lower(): name for name in names}
    near = [lower[x] for x in difflib.get_close_matches(word.lower(), lower)]
    if near and not re.fullmatch(r"[\d-]+", word):
        return f"there is no column {word!r}. Did you mean {' or '.join(map(repr, near))}?"
    some = f", or a name such as {', '.join(map(repr, names[:5]))}" * bool(names)
    return f"there is no column {word!r}. Give a number or a rising range from 1 to {width}{some}."


def row_numbers(spec: Spec) -> list[range]:
    """Counted from 0."""
    found = []
    for word in words_of(spec, ()):
        ends = re.fullmatch(r"([1-9]\d*)(?:-(\d+))?", word)
        if not (span := ends and range(int(ends[1]) - 1, int(ends[2] or ends[1]))):
            raise ValueError(f"--exclude-rows takes numbers from 1 and ranges, got {word!r}.")
        found.append(span)
    return found


def line_range(spec: Any) -> tuple[int | None, int | None]:
    """From ``"FIRST-LAST"`` or a pair. Either end may be left out."""
    if isinstance(spec, tuple | list):
        spec = "-".join("" if end is None else str(end) for end in spec)
    ends = re.fullmatch(r"\s*([1-9]\d*)?\s*-\s*([1-9]\d*)?\s*", "-" if spec is None else str(spec))
    first, last = (int(end) if end else None for end in ends.groups()) if ends else (1, 0)
    if first and last is not None and first > last:
        raise ValueError(
            f"--lines (lines=) takes FIRST-LAST, from 1, as in 2-80, 2- or -80; got {spec!r}."
        )
    return first, last


def word_for(j: int, names: Sequence[str]) -> str:
    """What to type for a column: its name if that is plain, or else its number."""
    name = names[j].strip()
    plain = name.isidentifier() and shlex.quote(name) == name
    return name if plain and sum(x.strip() == name for x in names) == 1 else str(j + 1)


def shown(name: str) -> str:
    return repr(name if len(name) <= 30 else name[:29] + "…")


def described(j: int, names: Sequence[str]) -> str:
    return f"column {j + 1}" + (f" ({shown(names[j])})" if names[j].strip() else "")
