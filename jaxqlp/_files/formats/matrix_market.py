"""Matrix Market files, through SciPy. They are read whole; coordinate files stay sparse."""

import io
import re
from typing import Any

from ... import _checks as check
from ..memory import require_memory
from ..sources import Say
from .lines import Lines

LONGEST_HEADER, LONGEST_ENTRY = 100_000, 1024  # in lines, and in characters on average


def read(lines: Lines, size: int | None, say: Say) -> Any:
    """A NumPy array or a SciPy sparse matrix, from a file of ``size`` bytes if that is known."""
    import scipy.io

    head = _header(lines)
    m, n, entries, layout, field, symmetry = scipy.io.mminfo(io.BytesIO(head.encode()))
    check.shape((m, n))
    if symmetry != "general" and m != n:
        raise ValueError(f"a {symmetry} matrix cannot be {m}×{n}. Correct the header.")
    stored = entries
    if layout == "array":
        entries = m * n
        triangle = (entries + (-n if symmetry == "skew-symmetric" else n)) // 2
        stored = entries if symmetry == "general" else triangle
    if size is not None and 2 * stored > size:
        raise ValueError(
            f"the header claims {stored} entries, more than its {size} bytes can hold. "
            "It is cut off or damaged."
        )
    remedy = "Save a dense matrix as .npy to stream it."
    require_memory(128 * entries, f"the {entries} entries that the header claims", remedy)

    body = _body(lines, stored, field, layout)
    lines.note_cut()
    matrix = scipy.io.mmread(io.BytesIO((head + body.replace("+", "")).encode()), spmatrix=False)
    if layout == "coordinate":
        listed = matrix.nnz
        matrix.sum_duplicates()
        if matrix.nnz < listed:
            hint = f" A {symmetry} file lists only one triangle." * (symmetry != "general")
            say(f"some positions occur more than once, and their values are added up.{hint}")
    return matrix


def _header(lines: Lines) -> str:
    """The banner and the sizes."""
    kept: list[str] = []
    while len(kept) < 2 and (line := lines.peek(0)) is not None:
        lines.take(1)
        if (line := line.strip()) and not (kept and line.startswith("%")):
            kept.append(line.encode(errors="replace").decode())
        if lines.number > LONGEST_HEADER:
            raise ValueError(f"the header is over the limit of {LONGEST_HEADER:,} lines. Cut it.")
    # Bare comments keep the line numbers in SciPy's messages.
    return "\n".join([*kept[:1], *["%"] * (lines.number - len(kept)), *kept[1:]]) + "\n"


def _body(lines: Lines, stored: int, field: str, layout: str) -> str:
    """Exactly ``stored`` entries. SciPy would fill up a short triangle with zeros."""
    parts, found, room = [], 0, 2**24 + LONGEST_ENTRY * stored
    while batch := lines.batch(2**20):
        part = re.sub(r"(?<=[\d.])[dD](?=[-+]?\d)", "e", "\n".join(batch)) + "\n"
        _check_lines(part, lines.number, field, layout)
        lines.take(len(batch))
        parts.append(part)
        found, room = found + sum(map(bool, map(str.strip, batch))), room - len(part)
        if found > stored or room < 0:
            raise ValueError(
                f"by line {lines.number} the file holds more than the {stored} entries that its "
                "header claims. It was edited, or is several files in one."
            )
    if found < stored:
        raise ValueError(
            f"the file ends at line {lines.number} with {found} entries, but its header claims "
            f"{stored}. It is cut off or was edited."
        )
    return "".join(parts).rstrip() + "\n"


def _check_lines(body: str, above: int, field: str, layout: str) -> None:
    """SciPy stops at the first character it does not expect, and would read 1,5 as 1."""
    real = r"(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|nan|inf(?:inity)?"
    number = r"\d+" if field == "integer" else real
    count = 2 * (layout == "coordinate") + {"pattern": 0, "complex": 2}.get(field, 1)
    valid = rf"(?:[ \t]*+(?:(?:[-+]?(?:{number})(?:[ \t]++|(?=\n))){{{count}}})?\n)*+"
    end = re.compile(valid, re.IGNORECASE).match(body).end()  # type: ignore[union-attr]
    if end < len(body):
        where, wrong = above + body.count("\n", 0, end) + 1, body[end : body.index("\n", end)]
        raise ValueError(
            f"line {where} is {wrong[:60]!r}, but each line of a {field} {layout} file holds "
            f"{count} plain numbers. It is cut off or was edited."
        )
