"""The command's cache of compiled programs."""

import os

import numpy as np
import pytest
from helpers import python

from jaxqlp._cli import cache


@pytest.mark.slow
def test_second_run_compiles_nothing_and_no_cache_can_fail_a_run(tmp_path):
    np.save(tmp_path / "a.npy", np.diag([3.0, 2, 1]))

    def run(home, *flags, **env):
        line = "-m", "jaxqlp", "decompose", tmp_path / "a.npy", "--rank", 2, *flags
        done = python(*line, env={"XDG_CACHE_HOME": str(tmp_path / home)} | env)
        assert "singular values  3  2" in done.stdout and not done.stderr
        return {p: p.stat().st_mtime_ns for p in tmp_path.glob(f"{home}/jaxqlp/*/*")}

    assert not run("off", "--no-cache") and not run("a.npy")  # a file is no folder
    filled = run("home")
    assert filled and run("home") == filled
    for path in filled:
        path.write_bytes(b"cut off")
    assert all(path.stat().st_size > 7 for path in run("home"))

    ours, theirs = run("home"), tmp_path / "theirs"
    env = {
        "JAX_COMPILATION_CACHE_DIR": str(theirs),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    run("home", **env)
    damaged, *others = theirs.iterdir()
    damaged.write_bytes(b"cut off")
    times = [path.stat().st_mtime_ns for path in others]
    assert run("home", **env) == ours and damaged.stat().st_size > 7
    assert times == [path.stat().st_mtime_ns for path in others]


@pytest.mark.parametrize("mode", [0o775, 0o757])
def test_cache_that_others_can_write_to_is_not_used(tmp_path, monkeypatch, mode):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    (entry := (folder := cache._usable_folder()) / "x-cache").touch()
    places = [entry, folder, folder.parent]
    for path in places + [tmp_path] * (mode == 0o757):
        for place in *places, tmp_path:
            place.chmod(0o755)
        assert cache._usable_folder() == folder
        path.chmod(mode)
        assert cache._usable_folder() is None


def test_oldest_entries_go_first(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    (folder := tmp_path / "jaxqlp/cpu").mkdir(parents=True)
    for age in range(4):
        (folder / f"{age}-cache").write_bytes(bytes(100))
        os.utime(folder / f"{age}-cache", (1000 - age,) * 2)
    cache.trim(250)
    assert sorted(os.listdir(folder)) == ["0-cache", "1-cache"]


def test_entries_in_zstd_are_not_taken_for_damaged(tmp_path):
    script = """
import pathlib, jax
from jaxqlp._cli.cache import _unpacks
jax.jit(lambda x: x + 1)(1.0)
entry = next(pathlib.Path().glob("*-cache"))
assert entry.read_bytes()[:4] == bytes.fromhex("28b52ffd") and _unpacks(entry)
entry.write_bytes(entry.read_bytes()[:-9])
assert not _unpacks(entry)
"""
    env = {"JAX_COMPILATION_CACHE_DIR": ".", "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    python("-c", script, env=env, cwd=tmp_path)
