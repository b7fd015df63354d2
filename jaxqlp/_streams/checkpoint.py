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
from pathlib import Path
from typing import Any

import numpy as np

from .._files.sources import Source
from .._files.system import PathLike, can_lock

VERSION = 1
APPLICATION = 0x6A514C50  # "jQLP"
CHUNK = 2**28  # SQLite holds at most 1 GB in a value

# The settings that a checkpoint may lack, and what they then were.
UNSTATED = {"passes": 1, "scale": False, "sparse": False, "origin_rows": 1}
CHOICES: dict[str, Any] = {
    "missing": "stop",
    "na": [],
    "columns": None,
    "selection": None,
    "survey": None,
    "lines": None,
}
_SAID = {
    "selection": "choice of rows or columns",
    "columns": "choice of columns",
    "survey": "source",
    "lines": "choice of lines",
}

Parts = dict[str, Sequence[Any]]


def stored_settings(path: PathLike) -> dict[str, Any]:
    """Those of the run in a checkpoint; none if there is no such checkpoint."""
    if not os.path.isfile(path):
        return {}
    with contextlib.suppress(sqlite3.Error), contextlib.closing(_connect(path)) as db:
        return json.loads(db.execute("SELECT settings FROM run").fetchone()[0])
    return {}


def stored_survey(path: PathLike, source: Source) -> Sequence[Any] | None:
    """The survey of missing cells in a checkpoint, if it is of this very source."""
    stored = stored_settings(path)
    present = json.loads(json.dumps([source.identity, source.choices]))
    if not stored.get("survey") or source.identity is None:
        return None
    if present != [stored["source"][1], {name: stored.get(name) for name in source.choices}]:
        return None
    damage = sqlite3.Error, EOFError, zipfile.BadZipFile  # which opening the checkpoint reports
    with contextlib.suppress(*damage), contextlib.closing(_connect(path)) as db:
        return _part(db, "survey")
    return None


def _part(db: sqlite3.Connection, name: str) -> list[np.ndarray]:
    chunks = db.execute("SELECT npz FROM parts WHERE name = ? ORDER BY chunk", [name])
    with np.load(io.BytesIO(b"".join(row[0] for row in chunks)), allow_pickle=False) as arrays:
        return [arrays[f"arr_{i}"] for i in range(len(arrays))]


def _connect(path: PathLike) -> sqlite3.Connection:
    """Where the file system has no locks, nothing keeps two runs off one checkpoint."""
    options = "" if can_lock(path) else "?nolock=1"
    return sqlite3.connect(Path(path).absolute().as_uri() + options, timeout=1, uri=True)


class Checkpoint:
    """Named groups of arrays and a JSON ``mark`` of how far the run has come.

    ``knows_source`` is false for a file with a new time of change, whose finished rows must then
    be read and checked.
    """

    def __init__(self, path: PathLike, settings: dict[str, Any]) -> None:
        self.name = repr(os.fspath(path))
        self.saved: set[str] = set()
        with self._explained():
            self.db = _connect(path)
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
        stored = UNSTATED | CHOICES | json.loads(ask("SELECT settings FROM run"))
        self.settings, self.knows_source = settings, stored["source"] == settings["source"]
        exact = settings.keys() - {"source", "fingerprint"}
        different = [name for name in exact if stored.get(name) != settings[name]]
        if not _may_be_same(stored, settings):
            different.append("source")
        if different:
            raise self.refusal(", ".join(sorted({_SAID.get(name, name) for name in different})))
        self.mark = json.loads(ask("SELECT mark FROM run"))

    def adopt_source(self) -> None:
        """Record a source whose finished rows have been checked, so that they need not be again."""
        if not self.knows_source:
            with self._explained(), self.db:
                stored = json.loads(self.db.execute("SELECT settings FROM run").fetchone()[0])
                stored |= {name: self.settings[name] for name in ("source", "fingerprint")}
                self.db.execute("UPDATE run SET settings = ?", [json.dumps(stored)])

    def refusal(self, what: str) -> ValueError:
        return ValueError(
            f"checkpoint {self.name} belongs to a run with another {what}. Repeat that run's "
            "arguments to resume it, or choose another checkpoint path to start again."
        )

    def load(self) -> Parts:
        parts: Parts = {}
        with self._explained():
            for (name,) in self.db.execute("SELECT DISTINCT name FROM parts").fetchall():
                parts[name] = _part(self.db, name)
        self.saved = set(parts)
        return parts

    def commit(self, parts: Parts, mark: dict[str, Any], renewed: bool) -> None:
        """Bring the file up to date. Unless all are ``renewed``, a part never changes."""
        unchanged = set() if renewed else self.saved & parts.keys()
        with self._explained(), self.db:
            gone = [[name] for name in self.saved - unchanged]
            self.db.executemany("DELETE FROM parts WHERE name = ?", gone)
            for name in parts.keys() - unchanged:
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


def _may_be_same(stored: dict[str, Any], present: dict[str, Any]) -> bool:
    """Whether the sources of two runs agree in all that both know, the time of change aside."""
    hashes = stored.get("fingerprint"), present["fingerprint"]
    if all(hashes) and hashes[0] != hashes[1]:
        return False
    (old_shape, old), (shape, new) = stored["source"], present["source"]
    if old is None or new is None:
        return old_shape == shape
    # A file's identity begins with [size, time] and the name of the matrix in it.
    return (old_shape, old[0][0], old[1]) == (shape, new[0][0], new[1])
