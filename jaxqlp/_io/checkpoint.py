"""The state of a pass, in an SQLite file that one transaction for each block keeps whole.

A block adds its own rows and rewrites a few small ones, so the cost does not grow with the pass.
"""

import contextlib
import io
import json
import os
import sqlite3
import zipfile
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .system import PathLike

VERSION = 1
APPLICATION = 0x6A514C50  # "jQLP"
CHUNK = 2**28  # SQLite holds at most 1 GB in a value

Parts = dict[str, Sequence[Any]]


class Checkpoint:
    """Named groups of arrays and a JSON ``mark`` of how far the pass has come."""

    def __init__(self, path: PathLike, settings: dict[str, Any]) -> None:
        self.name = repr(os.fspath(path))
        self.saved: set[str] = set()
        with self._explained():
            self.db = sqlite3.connect(os.path.abspath(path), timeout=1)
        try:
            with self._explained():
                self._open(json.loads(json.dumps(settings)))
        except BaseException:
            self.close()
            raise

    def _open(self, settings: dict[str, Any]) -> None:
        def ask(query: str) -> Any:
            return self.db.execute(query).fetchone()[0]

        self.db.execute("PRAGMA locking_mode = EXCLUSIVE")  # one run at a time
        with self.db:
            self.db.execute("BEGIN EXCLUSIVE")
            if not ask("SELECT count(*) FROM sqlite_master"):
                self.db.execute(f"PRAGMA application_id = {APPLICATION}")
                self.db.execute(f"PRAGMA user_version = {VERSION}")
                self.db.execute("CREATE TABLE run (settings TEXT, mark TEXT)")
                self.db.execute(
                    "CREATE TABLE parts (name TEXT, chunk INTEGER, npz BLOB, PRIMARY KEY (name, "
                    "chunk))"
                )
                self.db.execute("INSERT INTO run VALUES (?, 'null')", [json.dumps(settings)])
        if ask("PRAGMA application_id") != APPLICATION:
            raise sqlite3.DatabaseError("another program's database")
        if (version := ask("PRAGMA user_version")) != VERSION:
            raise ValueError(
                f"checkpoint {self.name} has format version {version}, but this release reads "
                f"{VERSION}. Upgrade jaxqlp."
            )
        stored = json.loads(ask("SELECT settings FROM run"))
        if different := [name for name in settings if stored.get(name) != settings[name]]:
            raise self.refusal(", ".join(different))
        self.mark = json.loads(ask("SELECT mark FROM run"))

    def refusal(self, what: str) -> ValueError:
        return ValueError(
            f"checkpoint {self.name} belongs to a run with another {what}. Repeat that run's "
            "arguments to resume it, or choose another checkpoint path to start again."
        )

    def load(self) -> Parts:
        parts: Parts = {}
        with self._explained():
            for (name,) in self.db.execute("SELECT DISTINCT name FROM parts").fetchall():
                chunks = self.db.execute(
                    "SELECT npz FROM parts WHERE name = ? ORDER BY chunk", [name]
                )
                with np.load(
                    io.BytesIO(b"".join(row[0] for row in chunks)), allow_pickle=False
                ) as arrays:
                    parts[name] = [arrays[f"arr_{i}"] for i in range(len(arrays))]
        self.saved = set(parts)
        return parts

    def commit(self, parts: Parts, mark: dict[str, Any]) -> None:
        """Bring the file up to date. A part never changes once it has a name."""
        with self._explained(), self.db:
            self.db.executemany(
                "DELETE FROM parts WHERE name = ?", [[n] for n in self.saved - parts.keys()]
            )
            for name in parts.keys() - self.saved:
                np.savez(buffer := io.BytesIO(), *parts[name])
                data = buffer.getbuffer()
                rows = [(name, i, data[i : i + CHUNK]) for i in range(0, len(data), CHUNK)]
                self.db.executemany("INSERT INTO parts VALUES (?, ?, ?)", rows)
            self.db.execute("UPDATE run SET mark = ?", [json.dumps(mark)])
        self.saved = set(parts)

    def close(self) -> None:
        self.db.close()

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.OperationalError as error:
            raise OSError(
                f"cannot use checkpoint {self.name}: {error}. "
                "Check for a full disk or another run on it."
            ) from error
        except (sqlite3.DatabaseError, zipfile.BadZipFile) as error:
            raise ValueError(
                f"{self.name} is not a jaxqlp checkpoint, or is damaged ({error}). "
                "Choose another path."
            ) from error
