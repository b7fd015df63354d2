"""The tables in the docs. Each stands between two comments, and the first names its section."""

import re
from pathlib import Path

from .harness import SKIPPED

DOCS = Path(__file__).parent.parent / "docs"
PAGES = DOCS / "performance.md", DOCS / "accelerators.md"
STAMP = "machine"  # the block that says where, and at which commit, a page's tables were made
_BLOCK = re.compile(r"<!-- bench ([\w-]+) -->\n(.*?)<!-- end -->", re.DOTALL)


def blocks(page: Path) -> dict[str, str]:
    return {name: text.strip() for name, text in _BLOCK.findall(page.read_text("utf-8"))}


def write(page: Path, name: str, text: str, stamp: str) -> None:
    """Tables with another stamp are emptied, so that a page never mixes machines or commits."""
    old = blocks(page)
    new = (old if old[STAMP] == stamp else dict.fromkeys(old, "")) | {STAMP: stamp, name: text}

    def block(found: re.Match[str]) -> str:
        return f"<!-- bench {found[1]} -->\n\n{new[found[1]]}\n\n<!-- end -->"

    page.write_text(_BLOCK.sub(block, page.read_text("utf-8")), "utf-8")


def tidy(text: str) -> str:
    """Without the columns of peers that did not run."""

    def table(found: re.Match[str]) -> str:
        names, _, *rows = (line.strip()[1:-1].split("|") for line in found[0].splitlines())
        columns = [[cell.strip() for cell in column] for column in zip(names, *rows, strict=True)]
        kept = [column for column in columns if set(column[1:]) - {SKIPPED, ""}]
        lines = [f"| {' | '.join(cells)} |" for cells in zip(*kept, strict=True)]
        return "\n".join([lines[0], "|---" * len(kept) + "|", *lines[1:]]) + "\n"

    return re.sub(r"(?m)(^\|.*\n)+", table, text).strip()
