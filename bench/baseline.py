"""An earlier commit of jaxqlp, from the history of the clone, as a peer on request."""

import functools
import importlib.util
import operator
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

from .harness import Timed

ROOT = Path(__file__).parent.parent
COMMIT: str | None = None  # set by --baseline


@functools.cache
def _checkout() -> tempfile.TemporaryDirectory[str]:
    files = subprocess.check_output(["git", "archive", str(COMMIT), "jaxqlp"], cwd=ROOT)
    kept = tempfile.TemporaryDirectory()
    subprocess.run(["tar", "x"], input=files, cwd=kept.name, check=True)
    return kept


def _folder() -> Path:
    """A process that starts here imports that commit."""
    return Path(_checkout().name)


@functools.cache
def _package() -> Any:
    """That commit in this process, under another name."""
    spec = importlib.util.spec_from_file_location("baseline", _folder() / "jaxqlp" / "__init__.py")
    sys.modules["baseline"] = module = importlib.util.module_from_spec(spec)
    with mock.patch("jax.export.register_namedtuple_serialization"):  # the names are taken
        spec.loader.exec_module(module)
    return module


def call(name: str, *arguments: Any, **options: Any) -> Callable[..., Any] | None:
    """That commit's function with these arguments, as a contestant."""
    if COMMIT is None:
        return None
    return functools.partial(operator.attrgetter(name)(_package()), *arguments, **options)


def in_fresh_processes(script: str, *arguments: Any) -> dict[str, list[float]]:
    """The numbers that ``script`` prints: ``ours`` with this commit, ``then`` with that."""
    places = {"ours": ROOT} | ({"then": _folder()} if COMMIT else {})
    command = [sys.executable, "-c", script, *map(str, arguments)]
    return {
        name: list(map(float, subprocess.check_output(command, cwd=place).split()))
        for name, place in places.items()
    }


def first_call(script: str, *arguments: Any) -> dict[str, Timed]:
    """For a script that prints its own time."""
    found = in_fresh_processes(script, *arguments)
    return {name: Timed(seconds) for name, (seconds,) in found.items()}
