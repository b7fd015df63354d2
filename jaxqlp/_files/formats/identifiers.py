"""Columns of whole numbers that name the rows, and would swamp the data if read as numbers."""

import re
from collections.abc import Iterator, Sequence

import numpy as np

_NAMES = re.compile(
    r"(?i:|#|no\.?|nr\.?|row|index|idx|identifier|unnamed: 0|(?:.*[ _.])?id|id[ _.]?(?:number|n[or]"
    r"\.?|code))|.*[a-z]I[dD]"
)
DWARFS = 20


def is_named_as_identifier(name: str) -> bool:
    return bool(_NAMES.fullmatch(name.strip()))


def likely_identifiers(
    sample: np.ndarray, places: Sequence[int], names: Sequence[str] | None
) -> Iterator[str]:
    """A warning for each column of distinct integers that dwarfs the others."""
    if len(sample) < 3 or sample.shape[1] < 2:
        return
    sizes = abs(np.nan_to_num(sample.astype(float), posinf=0, neginf=0))
    distinct = (np.diff(np.sort(sample.astype(float), axis=0), axis=0) > 0).all(axis=0)
    suspects = distinct & (sizes == np.round(sizes)).all(axis=0)
    typical = np.sqrt(np.mean((sizes / (sizes.max() or 1)) ** 2, axis=0))
    order = np.argsort(-typical)[:4]
    for count in range(len(order) - 1, 0, -1):
        leaders = order[:count]
        if suspects[leaders].all() and typical[leaders[-1]] > DWARFS * typical[order[count]]:
            for j in sorted(leaders):
                name = f" ({names[j][:40]!r})" if names else ""
                yield (
                    f"warning: column {places[j] + 1}{name} holds distinct integers that dwarf the "
                    "others: it is a likely identifier, but is read as data. To leave it out, list "
                    "it in --label-columns (label_columns=), with any other labels."
                )
            return
