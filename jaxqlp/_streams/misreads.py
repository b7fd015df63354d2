"""The signs of a misread file: one row or a few columns that hold most of the variance, and
what the source found to be unlike its neighbours.

The shares come from the factors, so they cost no pass, and are lower bounds.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._files.formats.numbers import axis_of
from .._files.sources import Doubt, Labels, Place, Source
from .._results import PCA, StreamResult

# A suspect holds over half, and this many times the average of the others. In iris one column has
# 68 %, but only 6 times the others'. Among a few rows, 20 times would happen by chance.
COLUMN_RATIO, ROW_RATIO = 20, 50
SEVERAL, THEIR_SHARE = 3, 0.95  # columns that can be suspects together, and what they must hold
NEIGHBOURS = 5


class Shares(NamedTuple):
    """NaN for what was dropped."""

    rows: np.ndarray
    columns: np.ndarray


def misreads(
    source: Source, result: PCA | StreamResult, centered: bool, scaled: bool | None
) -> list[str]:
    """One message for each suspect. ``scaled`` is None where there is no flag for that."""
    dominant = list(_dominance(source, _shares_of(result), centered, scaled))
    named = {flag for doubt in dominant for flag in doubt.flags}
    unlike = [doubt for doubt in source.doubts() if named.isdisjoint(doubt.flags)]
    return [doubt.message for doubt in dominant + unlike]


def _shares_of(result: PCA | StreamResult) -> Shares:
    if isinstance(result, PCA):
        values, roots = np.asarray(result.singular_values), np.sqrt(result.explained_variance_ratio)
        left = np.asarray(result.scores) * (roots / np.where(values > 0, values, 1))
        right = np.asarray(result.components).T * roots
    else:
        q, l, p = map(np.asarray, result.factors)
        l = l / (abs(l).max() or 1)
        l = l * max(1 - float(result.error) ** 2, 0) ** 0.5 / (np.linalg.norm(l) or 1)
        left, right = q @ l, p @ l.conj().T
    return Shares(*(np.einsum("ij,ij->i", x, x.conj()).real for x in (left, right)))


def _dominance(
    source: Source, shares: Shares, centered: bool, scaled: bool | None
) -> Iterator[Doubt]:
    total = "the variance" if centered else "the sum of squares"
    m, n = (int(np.isfinite(x).sum()) for x in shares)
    rows, columns = map(np.nan_to_num, shares)

    def place(index: int, is_row: bool) -> Place:
        return source.place(int(index), is_row != source.transposed)

    # Without a row the mean moves too, so more goes than the row's own part.
    share = min(float(rows.max()) * (m / max(m - 1, 1) if centered else 1), 1)
    if m >= 4 and share > 0.5 and share > ROW_RATIO * (1 - share) / (m - 2):
        row, j = place(int(rows.argmax()), True), int(columns.argmax())
        within = f", mostly in {place(j, False).name}" if n > 1 and columns[j] > 0.5 else ""
        yield Doubt(
            f"{row.name} holds {_per_cent(share)} of {total}{within}. If it is a header, a total "
            f"or an error, leave it out with {row.flag}.",
            [row.flag],
        )
        return
    order = np.argsort(-columns)
    if columns[order[0]] > 0.25 and _is_peak(source.labels()[not source.transposed], order[0]):
        return
    for count in range(1, min(SEVERAL, n - 2) + 1) if not scaled else ():
        share, least = float(columns[order[:count]].sum()), columns[order[count - 1]]
        others = (1 - share) / (n - count)
        if share > (0.5 if count == 1 else THEIR_SHARE) and least > COLUMN_RATIO * others:
            found = [place(j, False) for j in sorted(order[:count])]
            holds, it, its = (("holds", "it is", "its"), ("hold", "they are", "their"))[count > 1]
            yield Doubt(
                f"{' and '.join(x.name for x in found)} {holds} {_per_cent(share)} of {total}. If "
                f"{it} not data (an identifier, a date, a class, a target), add "
                f"{' '.join(x.flag for x in found)}."
                + f" If {its} units are just larger, add --scale."
                * (scaled is False),
                [x.flag for x in found],
            )
            return


def _is_peak(names: Labels, j: int) -> bool:
    """Whether a column lies inside a spectrum, by the names around it. A line may dominate."""
    around = names[j - NEIGHBOURS : j + NEIGHBOURS + 1] if names and j >= NEIGHBOURS else ()
    places = axis_of(around) or []
    return len(places) > 2 * NEIGHBOURS and places[NEIGHBOURS] not in (j, j + 1)


def _per_cent(share: float) -> str:
    return f"{min(100 * share, 99.9):.3g} %"
