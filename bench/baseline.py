"""An earlier commit of jaxqlp, taken from the clone's history, as one more peer."""

import functools
import importlib.util
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any
from unittest import mock

ROOT = Path(__file__).parent.parent
COMMIT = "b1ab108"


@functools.cache
def _checkout() -> tempfile.TemporaryDirectory[str]:
    files = subprocess.check_output(["git", "archive", COMMIT, "jaxqlp"], cwd=ROOT)
    kept = tempfile.TemporaryDirectory()
    subprocess.run(["tar", "x"], input=files, cwd=kept.name, check=True)
    return kept


def folder() -> Path:
    """A process that starts here imports that commit."""
    return Path(_checkout().name)


@functools.cache
def package() -> Any:
    """That commit in this process, under another name."""
    spec = importlib.util.spec_from_file_location("baseline", folder() / "jaxqlp" / "__init__.py")
    sys.modules["baseline"] = module = importlib.util.module_from_spec(spec)
    with mock.patch("jax.export.register_namedtuple_serialization"):  # the names are taken
        spec.loader.exec_module(module)
    return module


def printed(script: str, *arguments: Any, place: Path = ROOT) -> list[float]:
    """The numbers that ``script`` prints in a fresh process."""
    command = [sys.executable, "-c", script, *map(str, arguments)]
    return list(map(float, subprocess.check_output(command, cwd=place).split()))


def in_fresh_processes(script: str, *arguments: Any, rounds: int = 3) -> list[list[float]]:
    """`printed` with this commit and with that one: each one's least."""
    both = ([printed(script, *arguments, place=x) for x in (ROOT, folder())] for _ in range(rounds))
    return [min(runs) for runs in zip(*both, strict=True)]
