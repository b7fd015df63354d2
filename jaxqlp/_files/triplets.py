"""Tables in which each line is one cell of a sparse matrix: a row, a column and a value."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from .arrays import Sliced
from .formats.columns import Table
from .formats.numbers import is_missing, is_number
from .memory import require_memory
from .sources import Say, Sides, Source
from .specs import Choice, described, word_for
from .subsets import digest
from .tally import pieces_of

SAMPLE = 20_000  # rows in which to look for the signs
WHOLE = re.compile(r"[-+]?\d{1,30}(?:\.0*)?", re.ASCII)
ENTRY_BYTES = 48  # while the matrix is built
Batch = tuple[Sequence[str], Sequence[str], np.ndarray]


def from_table(table: Source, choice: Choice, say: Say) -> Source:
    """It is read whole."""
    if not isinstance(table, Table) or not table.has_chosen:
        raise ValueError("--triplets (triplets=) needs a table: text, Parquet or a data frame.")
    places = choice.three_places(table.names)
    table.texts = {j: [] for j in places[:2]}

    def batches() -> Iterator[Batch]:
        for piece in pieces_of(table):
            yield table.taken_texts(places[0]), table.taken_texts(places[1]), piece[:, 0].copy()

    def fault(row: int) -> str:
        strays = [" ".join(x) for x in table.strays.values()]
        return strays[0] if strays else f"{table.entry(row, 0)} is missing or NaN."

    source = _built(batches(), [described(j, table.names) for j in places], fault, choice, say)
    source.choices = {**table.choices, "columns": digest(places), "selection": choice.codes}
    return source


def from_frame(frame: Any, choice: Choice, say: Say) -> Source:
    places = choice.three_places(names := list(map(str, frame.columns)))
    rows, columns, values = (frame.iloc[:, j] for j in places)
    about = [described(j, names) for j in places]
    if values.dtype.kind not in "biufc":
        raise TypeError(
            f"triplets: {about[2]} does not hold numbers. The order is ROW,COLUMN,VALUE."
        )
    first, second = (
        [str(x) for x in y.astype(object).where(y.notna(), "")] for y in (rows, columns)
    )
    values = values.to_numpy() if values.notna().all() else values.to_numpy(float, na_value=np.nan)

    def fault(row: int) -> str:
        return f"row {row + 1} of the data, {about[2]}, is missing or NaN."

    return _built(
        [(first, second, np.asarray(values.tolist() if values.dtype == object else values))],
        about,
        fault,
        choice,
        say,
    )


def _built(
    batches: Iterable[Batch],
    about: list[str],
    fault: Callable[[int], str],
    choice: Choice,
    say: Say,
) -> Source:
    import scipy.sparse

    numbers: list[dict[str, int]] = [{}, {}]
    parts, count = [], 0
    for *labels, values in batches:
        codes = (_numbered(x, known) for x, known in zip(labels, numbers, strict=True))
        parts.append((*codes, values))
        count += len(values)
        require_memory(ENTRY_BYTES * count, f"{count:,} triplets", "Give a part of them.")
    *sides, values = map(np.concatenate, zip(*parts, strict=True))
    gaps = [_are_gaps(list(x), choice.codes)[side] for x, side in zip(numbers, sides, strict=True)]
    gaps.append(np.isnan(values) | np.isin(values, choice.numbers))
    keep = ~np.any(gaps, axis=0)
    if not keep.any():
        raise ValueError("no line has a row, a column and a value. Check --triplets and --na.")
    if (dropped := count - int(keep.sum())) and choice.missing == "stop":
        row = int(keep.argmin())
        empty = [
            f"row {row + 1} of the data has no label in {about[j]}." for j in (0, 1) if gaps[j][row]
        ]
        raise ValueError(
            f"{empty[0] if empty else fault(row)} Fill it in, or leave out the {dropped:,} of "
            f"{count:,} lines that lack something with --missing drop-rows (missing=)."
        )
    (i, rows), (j, columns) = (
        _sorted(list(x), side[keep]) for x, side in zip(numbers, sides, strict=True)
    )
    values = values[keep] if values.dtype.kind in "fc" else values[keep].astype(float)
    matrix = scipy.sparse.csr_array((values, (i, j)), (len(rows), len(columns)))
    repeats = len(values) - matrix.nnz
    say(
        f"read {len(values):,} triplets, with {len(rows):,} rows from {about[0]}, {len(columns):,} "
        f"columns from {about[1]}, and values from {about[2]}. Absent cells are zero."
        + f" {repeats:,} repeated a cell, and were added to it." * bool(repeats)
        + f" {dropped:,} lines that lack something were left out." * bool(dropped)
    )
    return Sliced(matrix, sides=Sides(labels=lambda: (rows, columns)))


def _numbered(labels: Sequence[str], known: dict[str, int]) -> np.ndarray:
    return np.array([known.setdefault(x.strip(), len(known)) for x in labels], np.int32)


def _are_gaps(labels: list[str], codes: list[str]) -> np.ndarray:
    """Among words, "NA" and "None" are labels like any other."""
    of_numbers = all(is_number(x) or is_missing(x) for x in labels)
    return np.array(
        [not x or x in codes and not is_number(x) or of_numbers and is_missing(x) for x in labels]
    )


def _sorted(labels: list[str], codes: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Each code's place among the labels that occur, and those. Whole numbers go by their value."""
    used = np.flatnonzero(np.bincount(codes, minlength=len(labels))).tolist()
    used.sort(key=labels.__getitem__)
    if all(WHOLE.fullmatch(labels[i]) for i in used):
        used.sort(key=lambda i: int(labels[i].partition(".")[0]))
    places = np.zeros(len(labels), np.int32)
    places[used] = np.arange(len(used))
    return places[codes], [labels[i] for i in used]


def warn_of_triplets(table: Source, choice: Choice, say: Say) -> None:
    """If its first two columns are labels or whole numbers that repeat, and their pairs do not."""
    if not isinstance(table, Table) or len(table.names) not in (3, 4) or choice.columns is not None:
        return
    pairs = [(x.strip(), y.strip()) for x, y in table.first_pairs(SAMPLE)]
    sides = [set(side) for side in zip(*pairs, strict=True)]
    counts = sorted(map(len, sides))
    if (
        not pairs
        or len(set(pairs)) < len(pairs)
        or counts[1] == len(pairs)
        or 2 * counts[0] > len(pairs)
    ):
        return
    if all(WHOLE.fullmatch(x) or not is_number(x) for side in sides for x in side):
        value = min((j for j in table.data if j > 1), default=2)
        flag = ",".join(word_for(j, table.names) for j in (0, 1, value))
        say(
            "warning: the first two columns repeat, but their pairs do not, as in a list of "
            f"ratings. If each line is one cell of a matrix, add --triplets {flag} (triplets=). "
            "If the columns are variables, name them with --columns."
        )
