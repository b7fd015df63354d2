"""What text tables and Parquet share: columns of data and of labels, and saying which is which."""

import re
from collections.abc import Sequence
from typing import Any

from ..sources import Fields, Labels, Place, Say, Source
from ..specs import Choice, described, places, row_numbers, shown, word_for
from ..subsets import digest

_ROW_NAMES = re.compile(
    r"(?i:|#|no\.?|nr\.?|row|index|idx|identifier|unnamed: 0|(?:.*[ _.])?id|id[ _.]?(?:number|n[or]"
    r"\.?|code))|.*[a-z]I[dD]"
)
_TOTALS = {"total", "totals", "grand total", "sum"}
NAMED = 10**5  # rows whose labels are always kept, for messages


def is_named_as_identifier(name: str) -> bool:
    return bool(_ROW_NAMES.fullmatch(name.strip()))


def chosen_data(
    choice: Choice, names: Sequence[str], data: list[int], words: Sequence[int]
) -> list[int]:
    """A range may span columns of ``words``, but none may be asked for by itself."""
    if choice.triplets is not None:
        if (value := choice.three_places(names)[2]) in words:
            raise ValueError(
                f"--triplets: {described(value, names)} does not hold numbers. The order is "
                "ROW,COLUMN,VALUE."
            )
        return [value]
    chosen = choice.among(data, names)
    alone = places(choice.columns, names, "--columns", ranges=False)
    if wrong := [j for j in chosen if j in words and j in alone]:
        raise ValueError(
            f"--columns: {described(wrong[0], names)} does not hold numbers. Leave it out; "
            "--labels and --color-by can use it all the same."
        )
    return Choice().among(set(chosen) - set(words), names)


class Table(Source):
    """Columns count as in the file. The first of ``aside`` names the rows if it is a ``label``."""

    is_table = has_chosen = True

    def __init__(
        self, names: list[str], data: list[int], aside: list[int], label: int | None, say: Say
    ) -> None:
        super().__init__()
        self.names, self.data, self.aside, self.label, self.say = names, data, aside, label, say
        self.width = len(data)
        self.texts: dict[int, list[str]] = {}  # of every row, for the columns that are asked for
        self.early: list[str] = []
        self._restart(0)

    def set_up(self, choice: Choice, keep_labels: bool) -> None:
        self.excluded, self.lists_cells = (
            row_numbers(choice.exclude_rows),
            choice.triplets is not None,
        )
        if keep_labels and self.label is not None:
            self.texts[self.label] = []
        if choice.selects and self.has_chosen:
            self.choices = {"columns": digest(self.data)}

    def first_pairs(self, most: int) -> list[Sequence[str]]:
        """The first two cells of so many rows, before any row is read."""
        raise NotImplementedError

    def taken_texts(self, j: int) -> list[str]:
        """Those of a column in ``texts`` since the last call."""
        found, self.texts[j] = self._column(j), []
        return found

    def labels(self) -> tuple[Labels, Labels]:
        rows = self._column(self.label) if self.label in self.texts else None
        names = [self.names[j] for j in self.data] if self.has_chosen else []
        if not any(names):  # what is left of a choice keeps its numbers
            names = [str(j) for j in self.data] * ("columns" in self.choices)
        return rows, names or None

    def fields(self, spec: Any, flag: str) -> tuple[Fields, Fields]:
        found: Fields = {}
        for j in places(spec, self.names, flag):
            self.texts.setdefault(j, [])
            name = self.names[j].strip()
            found[name if name and name not in found else f"column {j + 1}"] = self._column(j)
            if flag == "--labels" and j in self.data:
                self.say(
                    f"{described(j, self.names)} labels the rows, and is data too. If it should "
                    f"not be, add --exclude {word_for(j, self.names)}."
                )
        return found, {}

    def place(self, index: int, is_row: bool) -> Place:
        if is_row:
            known = self.texts.get(self.label, self.early)  # type: ignore[arg-type]
            last = self.late[-1:] * (index == self.count - 1)
            name = "".join(f" ({shown(self._text(x))})" for x in known[index : index + 1] or last)
            return Place(f"row {index + 1} of the data{name}", f"--exclude-rows {index + 1}")
        if not self.has_chosen:
            return super().place(index, is_row)
        j = self.data[index]
        return Place(described(j, self.names), f"--exclude {word_for(j, self.names)}")

    def _text(self, cell: str) -> str:
        return cell

    def _column(self, j: Any) -> list[str]:
        return list(map(self._text, self.texts[j]))

    def _wanted(self) -> list[int]:
        return sorted({*self.texts, *([] if self.label is None else [self.label])})

    def _wants_every_row(self) -> bool:
        """Or else the texts of the last two will do."""
        return bool(self.texts) or self.count == len(self.early) < NAMED

    def _restart(self, count: int) -> None:
        self.count, self.texts = count, {j: [] for j in self.texts}
        self.early = self.early if count else []
        self.late: list[str] = []

    def _took(self, count: int, texts: dict[int, list[str]]) -> None:
        if self.label is not None:
            self.early += texts[self.label] * (self.count == len(self.early) < NAMED)
            self.late = (self.late + texts[self.label][-2:])[-2:]
        for j, column in self.texts.items():
            column += texts[j]
        self.count += count

    def _say_what_was_read(self, unlabelled: str = "") -> None:
        if self.lists_cells:
            return
        given = ((j, self.names[j]) for j in _ends(self.data))
        names = [shown(name) if name.strip() else str(j + 1) for j, name in given]
        has_all = len(self.early) == self.count <= 4
        labels = self.early if has_all else self.early[:2] + self.late
        texts = [shown(self._text(x)) for x in labels]
        rows = _listed(texts, self.count) if self.early else unlabelled
        columns = f"{self.width:,} columns{_listed(names, len(self.data))}"
        aside = ", ".join(described(j, self.names) for j in self.aside[:8])
        aside += f" and {len(self.aside) - 8} more" * (len(self.aside) > 8)
        self.say(
            f"read {self.count:,} rows{rows} and {columns}{', then transposed' * self.flipped}."
            + f" Set aside: {aside}." * bool(aside)
        )
        is_total = "".join(self.late[-1:]).strip().lower() in _TOTALS
        if is_total and not any(self.count - 1 in span for span in self.excluded):
            self.say(
                f"warning: the last row is labelled {self.late[-1]!r}. If it is a total, leave it "
                f"out with --exclude-rows {self.count}."
            )


def _ends(items: list[int]) -> list[int]:
    return items if len(items) <= 6 else items[:3] + items[-3:]


def _listed(ends: list[str], count: int) -> str:
    half = len(ends) // 2
    return f" ({', '.join(ends if count <= len(ends) else [*ends[:half], '…', *ends[half:]])})"
