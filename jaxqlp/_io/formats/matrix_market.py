"""Matrix Market files, through SciPy. They are read whole; coordinate files stay sparse."""

import io
import re
from collections.abc import Callable
from typing import Any

from ... import _checks as check
from ..system import require_memory
from .text import unfinished


def read(file: Any, encoding: str, size: int | None, say: Callable[[str], object]) -> Any:
    """A NumPy array or a SciPy sparse matrix, from a file of ``size`` bytes if that is known."""
    import scipy.io

    text = io.TextIOWrapper(file, encoding, errors="replace")
    # The banner and the sizes. Other lines become bare comments, which keeps the line numbers.
    lines: list[str] = []
    while (line := text.readline()) and (not lines or lines[-1][0] == "%"):
        line = line.strip("\ufeff \t\n")
        lines += [line or "%"] if line or lines else []
    head = "\n".join(lines) + "\n"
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

    body = line + text.read().rstrip("\x1a")
    cut = body[-1:].strip() != ""
    body = re.sub(r"(?<=[\d.])[dD](?=[-+]?\d)", "e", body).rstrip("\x1a \t\n") + "\n"
    _check_lines(body, len(lines), field, layout)
    # SciPy would fill up a short triangle with zeros.
    last = len(lines) + body.count("\n")
    if (found := last - len(lines) - len(re.findall(r"(?m)^[ \t]*\n", body))) != stored:
        raise ValueError(
            f"the file ends at line {last} with {found} entries, but its header claims {stored}. "
            "It is cut off or was edited."
        )
    if cut:
        say(unfinished(last))
    matrix = scipy.io.mmread(io.BytesIO((head + body.replace("+", "")).encode()), spmatrix=False)
    if layout == "coordinate":
        listed = matrix.nnz
        matrix.sum_duplicates()
        if matrix.nnz < listed:
            hint = f" A {symmetry} file lists only one triangle." * (symmetry != "general")
            say(f"some positions occur more than once, and their values are added up.{hint}")
    return matrix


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
