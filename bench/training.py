"""The example that fine-tunes DistilGPT2 with projected gradients, as a table."""

import re
import subprocess
import sys

from .harness import Unavailable, head, peer, row
from .pages import DOCS

NAMES = {
    "by_rqlp": "`rqlp`",
    "by_warm_rqlp": "`rqlp`, started from the last",
    "by_svd": "`jnp.linalg.svd`",
}


def table() -> None:
    if not peer("tokenizers"):
        raise Unavailable("It needs tokenizers.")
    script = DOCS / "examples" / "low_rank_training.py"
    head(
        "projector", "loss", "squared gradient missed", "compiling", "step", "with a new projector"
    )
    for line in subprocess.check_output([sys.executable, script], text=True).splitlines():
        first, last, missed, *seconds = re.findall(r"\d[\d.]*", line)
        name = NAMES[line.partition(":")[0]]
        row(name, f"{first} → {last}", f"{missed} %", *(f"{x} s" for x in seconds))
