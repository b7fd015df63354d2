"""Memory limits, and file systems that cannot do everything."""

import errno
import os

import h5py
import numpy as np
import pytest
from helpers import B, K, M, N, decaying, python, read

import jaxqlp
from jaxqlp._files import identity, memory


@pytest.mark.parametrize(
    ("line", "file"),
    [
        ("0::/job/step", "job/step/memory.max"),
        ("0::/job/step", "job/memory.max"),
        ("7:cpu,memory:/job", "memory/job/memory.limit_in_bytes"),
        ("7:memory:/outside", "memory/memory.limit_in_bytes"),
    ],
)
def test_limit_of_the_own_cgroup(tmp_path, monkeypatch, line, file):
    for name, text in {"self/cgroup": line, "memory.max": "max", file: "12345\n"}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(memory, "PROC", tmp_path)
    monkeypatch.setattr(memory, "CGROUPS", tmp_path)
    assert memory.memory_limit() == 12345


@pytest.mark.slow
def test_ulimit():
    script = """
import resource
from jaxqlp._files.memory import memory_limit
for kind, limit in (resource.RLIMIT_AS, 6 * 10**9), (resource.RLIMIT_DATA, 10**9):
    resource.setrlimit(kind, (limit, limit))
    assert 0 < memory_limit() < limit
"""
    python("-c", script)


def refusing(number):
    def refuse(*_, **__):
        raise OSError(number, os.strerror(number))

    return refuse


def test_drive_without_modes_syncing_or_locks(rng, key, tmp_path, monkeypatch):
    for name in ("os.chmod", "pathlib.Path.chmod", "os.fsync", "fcntl.lockf"):
        monkeypatch.setattr(name, refusing(errno.ENOTSUP))
    a, out = decaying(rng, M, N, "f4"), tmp_path / "f.npz"
    out.write_text("old")
    jaxqlp.save(out, r := jaxqlp.stream_qlp(key, a, K, block_rows=B, checkpoint=tmp_path / "c?#"))
    np.testing.assert_array_equal(jaxqlp.load(out).factors.Q, r.factors.Q)
    assert sorted(os.listdir(tmp_path)) == ["c?#", "f.npz"]

    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["a"] = a
    opener, no_locks = h5py.File, refusing(errno.ENOLCK)
    monkeypatch.setattr("h5py.File", lambda *x, **k: (opener if k else no_locks)(*x, **k))
    np.testing.assert_array_equal(read(tmp_path / "a.h5"), a)


def test_fingerprint_of_a_large_folder_samples_all_of_it(tmp_path, monkeypatch):
    monkeypatch.setattr(identity, "SAMPLED_BYTES", 64)
    monkeypatch.setattr(identity, "PIECE", 4)
    seen = set()
    for changed in (None, None, "a", "c"):
        for name in "abc":
            (tmp_path / name).write_bytes(bytes([name == changed]) * 100)
        seen.add(identity.fingerprint(tmp_path))
    assert len(seen) == 3
