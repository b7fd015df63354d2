"""Matrix Market files, through SciPy. They are read whole; coordinate files stay sparse."""

import io
import re
from typing import Any

from ... import _checks as check
from ..system import require_memory


def read(file: Any, encoding: str, size: int | None) -> Any:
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
    entries = entries if layout == "coordinate" else m * n
    stored = entries if layout == "coordinate" or symmetry == "general" else (entries - n) // 2
    if size is not None and 2 * stored > size:
        raise ValueError(
            f"the header claims {stored} entries, more than its {size} bytes can hold. "
            "It is cut off or damaged."
        )
    require_memory(
        128 * entries,
        f"the {entries} entries that the header claims",
        "Save a dense matrix as .npy to stream it.",
    )

    body = re.sub(r"(?<=[\d.])[dD](?=[-+]?\d)", "e", line + text.read()).rstrip("\x1a \t\n") + "\n"
    # SciPy stops at the first character it does not expect, and would read 1,5 as 1.
    number = (
        r"\d+" if field == "integer" else r"(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|nan|inf(?:inity)?"
    )
    count = 2 * (layout == "coordinate") + {"pattern": 0, "complex": 2}.get(field, 1)
    valid = rf"(?:[ \t]*+(?:(?:[-+]?(?:{number})(?:[ \t]++|(?=\n))){{{count}}})?\n)*+"
    end = re.compile(valid, re.IGNORECASE).match(body).end()  # type: ignore[union-attr]
    if end < len(body):
        where, wrong = len(lines) + body.count("\n", 0, end) + 1, body[end : body.index("\n", end)]
        raise ValueError(
            f"line {where} is {wrong[:60]!r}, but each line of a {field} {layout} file holds "
            f"{count} "
            "plain numbers. It is cut off or was edited."
        )
    return scipy.io.mmread(io.BytesIO((head + body.replace("+", "")).encode()), spmatrix=False)
