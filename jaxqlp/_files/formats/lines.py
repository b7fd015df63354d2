"""The lines of a text file, in batches, within limits that stop a file which is no table."""

import codecs
import io
import math
import re
from collections.abc import Callable
from typing import Any

from ..sources import Say

CHUNK = 2**21  # characters read at once
LONGEST_LINE, MOST_CELLS, MOST_BLANK_LINES = 2**26, 2**21, 2**21
Share = Callable[[], float] | None
_STRAY_BYTES = re.compile("[\udc80-\udcff]+")


def encoding_of(head: bytes) -> str:
    """The encoding that the first bytes show. Digits are the same in every legacy code page."""
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) // 4 and min(even, odd) < len(head) // 16 + 1:
        return "utf-16-le" if odd > even else "utf-16-be"
    if b"\0" in head.rstrip(b"\0"):
        raise ValueError(
            "unknown binary format. Use .npy, .npz, HDF5, netCDF, Zarr, .mat, safetensors, "
            "Parquet, Matrix Market or CSV."
        )
    return "utf-8-sig"


class Lines:
    """Lines come without their breaks. ``number`` counts those that have been taken.

    ``share`` gives the part of the stored file, compressed or not, that has been read; or is None.
    """

    def __init__(self, file: Any, encoding: str, say: Say, share: Share = None) -> None:
        self.share = share
        self.last: int | None = None  # after which the file is taken to end
        errors = "surrogateescape" if encoding.startswith("utf-8") else "replace"
        self.text, self.say = io.TextIOWrapper(file, encoding, errors), say
        self._begin()

    def _begin(self) -> None:
        self._ahead: list[str] = []
        self.number = self._at = self._blank_lines = self._blank_characters = 0
        self._unfinished = ""  # a last line without a line break

    def expected(self) -> float:
        """An estimate of the number of lines that are not blank, or zero."""
        if self.share is None or self.peek(0) is None:
            return 0
        seen = self.number - self._at + len(self._ahead)
        total = min(seen / max(self.share(), 1e-9), (self.last or math.inf) - self.number)
        return total * (1 - self._ahead.count("") / len(self._ahead))

    def go_to(self, number: int) -> None:
        """Have taken exactly so many lines."""
        if number < self.number:
            self.text.seek(0)
            self._begin()
        while lines := self.batch(number - self.number):
            self.take(len(lines))

    def batch(self, most: int) -> list[str]:
        """Some of the next lines, without taking them. Only the end gives none."""
        self.peek(0)
        return self._ahead[self._at : self._at + most]

    def peek(self, offset: int) -> str | None:
        while self._at + offset >= len(self._ahead):
            if not self._load():
                return None
        return self._ahead[self._at + offset]

    def take(self, count: int) -> None:
        self._at, self.number = self._at + count, self.number + count

    def is_unfinished(self, offset: int) -> bool:
        """Whether this is the last line, and has no line break."""
        return self.peek(offset + 1) is None and bool(self._unfinished)

    def note_cut(self) -> None:
        """At the end. A missing line break is all that shows a cut inside the last number."""
        if self._unfinished[-1:].strip():
            self.say(
                f"line {self.number} has no line break. If it was cut off there, its last number "
                "is wrong."
            )

    def as_text(self, label: str) -> str:
        """``label``, with any bytes that are not UTF-8 read in Windows' Western code page."""
        if _STRAY_BYTES.search(label):
            self.say(
                "the labels are not UTF-8, and are read as cp1252. If they look wrong, name the "
                "encoding with --encoding (encoding=)."
            )
        return _STRAY_BYTES.sub(
            lambda run: run[0].encode(errors="surrogateescape").decode("cp1252", "replace"), label
        )

    def _load(self) -> bool:
        seen = self.number - self._at + len(self._ahead)
        if seen == self.last or not (chunk := self.text.read(CHUNK)):
            return False
        chunk += "" if chunk.endswith("\n") else self.text.readline(LONGEST_LINE)
        lines = (chunk if chunk.isascii() else chunk.replace("\ufeff", "")).split("\n")
        if last := lines.pop().rstrip("\x1a"):
            lines.append(last)
            self._unfinished = last
        if self.last is not None and seen + len(lines) > self.last:
            lines, self._unfinished = lines[: self.last - seen], ""
        del self._ahead[: self._at]
        self._ahead, self._at = self._ahead + lines, 0
        self._check(chunk, lines, self.number + len(self._ahead))
        return True

    def _check(self, chunk: str, lines: list[str], end: int) -> None:
        if len(line := lines[-1] if lines else "") > MOST_CELLS and (
            len(line) >= LONGEST_LINE
            or max(map(line.count, ",;|\t")) > MOST_CELLS
            or len(line.split(None, MOST_CELLS)) > MOST_CELLS
        ):
            raise ValueError(
                f"line {end} is too long: the limits for text are {LONGEST_LINE:,} characters and "
                f"{MOST_CELLS:,} cells in a line. Check its line breaks, or save it as .npy."
            )
        if chunk.strip(' \t\n,;|"\0'):
            self._blank_lines = self._blank_characters = 0
            return
        self._blank_lines += len(lines)
        self._blank_characters += len(chunk)
        if self._blank_lines > MOST_BLANK_LINES or self._blank_characters > LONGEST_LINE:
            raise ValueError(
                f"the {self._blank_lines:,} lines up to line {end} are blank. The limit is "
                f"{MOST_BLANK_LINES:,} lines or {LONGEST_LINE:,} characters in a row. Remove them."
            )
