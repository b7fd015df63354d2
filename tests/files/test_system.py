"""Memory limits, and file systems that cannot do everything."""

import contextlib
import errno
import os
import re
import types
import zipfile

import h5py
import numpy as np
import pytest
from helpers import B, K, M, N, decaying, python, read

import jaxqlp
from jaxqlp._files import identity, memory
from jaxqlp._files.opening import open_matrix
from jaxqlp._streams.loading import rows_if_it_fits


@pytest.mark.parametrize(
    ("line", "file"),
    [
        ("0::/job/step", "job/step/memory.max"),
        ("0::/job/step", "job/memory.max"),
        ("0::/job/step", "job/memory.high"),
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
    group, (used, prefix) = (
        (tmp_path / file).parent,
        ("current", "") if line[0] == "0" else ("usage_in_bytes", "total_"),
    )
    (group / f"memory.{used}").write_text("3000\n")
    (group / "memory.stat").write_text(f"{prefix}inactive_file 700\n{prefix}active_file 300\n")
    assert memory.memory_limit() == 10345
    (group / "memory.stat").write_text(
        f"{prefix}slab_reclaimable 50\nslab_unreclaimable 7\nslab 57"
    )
    assert memory.memory_limit() == 9395


def test_memory_of_an_accelerator(monkeypatch):
    device = types.SimpleNamespace(memory_stats=lambda: {"bytes_limit": 900, "bytes_in_use": 100})
    monkeypatch.setattr("jax.default_backend", lambda: "gpu")
    monkeypatch.setattr("jax.local_devices", lambda backend: [device])
    assert memory.memory_limit() == 800


def test_small_table_fits_where_no_limit_is_known(tmp_path, monkeypatch, saved):
    monkeypatch.setattr(memory, "PROC", tmp_path)
    monkeypatch.setattr(memory, "CGROUPS", tmp_path)
    monkeypatch.delattr("os.sysconf")
    assert memory.memory_limit() == float("inf")
    with contextlib.ExitStack() as stack:
        assert rows_if_it_fits(open_matrix(saved("1,2\n" * 150), stack, print), 2) == 150


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("width", [3, 200])
def test_long_table_is_refused_at_once_with_advice_that_works(tmp_path, key, monkeypatch, width):
    def begin(rows, rank, limit):
        with zipfile.ZipFile(path := tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("a.csv", (",".join("7" * width) + "\n") * rows)
        monkeypatch.setattr(memory, "memory_limit", lambda: limit)
        jaxqlp.stream_pca(key, path, rank, block_rows=500)

    monkeypatch.setattr("jaxqlp._streams.planning.COMPILING", 0)
    monkeypatch.setattr("jaxqlp._streams.stream.Passes", refusing(errno.EALREADY))
    rows, rank, limit = 10**7 // width, min(width - 1, 60), 7e7
    with pytest.raises(ValueError, match="a pass over shape .about") as refusal:
        begin(rows, rank, limit)
    found = re.search(
        r"Allow (\S+) GB more.*at most (\S+) rows(?:.*--rank (\d+))?", str(refusal.value)
    )
    assert bool(found[3]) == (width > 3)
    advice = [
        (rows, rank, limit + 1e9 * float(found[1])),
        (int(found[2].replace(",", "")), rank, limit),
    ]
    for arguments in advice + [(rows, int(found[3] or 0), limit)] * (width > 3):
        with pytest.raises(OSError, match="already"):
            begin(*arguments)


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
