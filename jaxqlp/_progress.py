"""A progress bar for terminals and notebooks, on standard error."""

import sys
import time
from collections.abc import Callable

Progress = Callable[[int, int | None], object]
QUIET_SECONDS = 2.0  # a shorter run shows no bar unless one was asked for


class Bar:
    """Called with the rows done and their total, if known."""

    def __init__(self, wanted: bool | None, unit: str) -> None:
        watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        self.enabled = watched if wanted is None else wanted
        self.began = time.monotonic()
        self.due = self.began + (0 if wanted else QUIET_SECONDS)
        self.unit, self.line, self.shown = unit, "", False

    def __call__(self, done: int, total: int | None) -> None:
        now = time.monotonic()
        count = f"{done:,} {self.unit}"
        if total:
            bar = "#" * (24 * done // total)
            count = f"[{bar:<24}] {done / total:4.0%}  {done:,} of {total:,} {self.unit}"
        self.line = f"\r{count}  {now - self.began:.0f} s"
        if self.enabled and now >= self.due:
            self.due, self.shown = now + 0.1, True
            print(self.line, end="", file=sys.stderr, flush=True)

    def close(self) -> None:
        if self.shown:
            print(self.line, file=sys.stderr, flush=True)
