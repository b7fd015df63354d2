"""Checkpoints, and saved sketches and results."""

import contextlib
import os
import shutil
import signal
import sqlite3
import subprocess
import sys
import time

import jax
import numpy as np
import pytest
import scipy.sparse
from helpers import (
    ROOT,
    B,
    Counting,
    K,
    M,
    N,
    assert_values,
    decaying,
    distance,
    error,
    product,
    singular_values,
    wide,
)

import jaxqlp
from jaxqlp import stream_qlp

STORED = ROOT / "tests" / "data"


@pytest.fixture
def a(rng):
    return decaying(rng, M, N, np.float32)


def interrupted(key, source, path, after=3 * B, **options):
    def stop(done, total):
        if done >= after:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        stream_qlp(key, source, K, block_rows=B, checkpoint=path, progress=stop, **options)


def assert_same(r, expected):
    for got, wanted in zip(jax.tree.leaves(r), jax.tree.leaves(expected), strict=True):
        np.testing.assert_array_equal(got, wanted)


@pytest.mark.parametrize(
    "options", [{}, pytest.param({"method": "sprqlp", "center": True}, marks=pytest.mark.slow)]
)
def test_resumes_without_rereading(a, key, tmp_path, options):
    expected = stream_qlp(key, a, K, block_rows=B, **options)
    interrupted(key, Counting(a), tmp_path / "c", **options)
    for first in (3 * B, 5 * B):  # a finished run keeps all but its last block
        r = stream_qlp(
            key, source := Counting(a), K, block_rows=B, checkpoint=tmp_path / "c", **options
        )
        assert_same(r, expected)
        assert not source.reads[:first].any() and (source.reads[first:] == 1).all()


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_resumes_iterators_and_files(a, key, tmp_path):
    expected = stream_qlp(key, a, K, block_rows=B)
    np.savez_compressed(tmp_path / "a.npz", a)
    np.savetxt(tmp_path / "a.csv", a, delimiter=",", encoding="utf-16")
    for i, make in enumerate(
        [lambda: iter(a), lambda: tmp_path / "a.npz", lambda: tmp_path / "a.csv"]
    ):
        interrupted(key, make(), tmp_path / f"c{i}", after=4 * B)
        assert_same(
            stream_qlp(key, make(), K, block_rows=B, checkpoint=tmp_path / f"c{i}"), expected
        )


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"method": "tracking"}], ids=["default", "tracking"])
def test_survives_sigkill_at_any_moment(rng, key, tmp_path, options):
    np.save(path := tmp_path / "a.npy", decaying(rng, 20_000, N, np.float32))
    script = (
        "import sys, jax, jaxqlp; jaxqlp.stream_qlp(jax.random.key(0), sys.argv[1], 5,"
        f"**{options}, block_rows=64, checkpoint=sys.argv[2],"
        "progress=lambda n, _: print(n, flush=True))"
    )
    reached = 0
    for delay in rng.uniform(0, 0.05, 3):
        with subprocess.Popen(
            [sys.executable, "-c", script, path, tmp_path / "c"], stdout=subprocess.PIPE
        ) as run:
            done = [int(run.stdout.readline()) for _ in range(20)]
            time.sleep(delay)
            run.kill()
        assert run.returncode == -signal.SIGKILL and done[0] > reached
        reached = done[-1]
    r = stream_qlp(key, path, K, block_rows=B, checkpoint=tmp_path / "c", **options)
    assert_same(r, stream_qlp(key, path, K, block_rows=B, **options))


def test_refuses_another_run(a, key, tmp_path):
    changed = a.copy()
    changed[0, 0] += 1
    np.save(file := tmp_path / "a.npy", a)
    for name, source in {"array": a, "lazy": Counting(a), "file": file}.items():
        interrupted(key, source, tmp_path / name)
    np.save(file, changed)
    for name, arguments, words in [
        ("array", {"key": jax.random.key(1)}, "another key"),
        ("array", {"rank": K + 1}, "rank"),
        ("array", {"method": "sprqlp"}, "method"),
        ("array", {"center": True}, "center"),
        ("array", {"block_rows": 50}, "block_rows"),
        ("array", {"source": changed}, "another source"),
        ("lazy", {"source": Counting(2 * a)}, "another source"),
        ("file", {"source": file}, "another source"),
        ("a.npy", {"source": file}, "would overwrite the source"),
        ("a.npy", {}, "not a jaxqlp checkpoint"),
        ("missing/c", {}, "cannot write"),
    ]:
        before = {p: p.read_bytes() for p in tmp_path.iterdir()}
        with pytest.raises(ValueError, match=words):
            stream_qlp(
                **{"key": key, "source": a, "rank": K, "block_rows": B} | arguments,
                checkpoint=tmp_path / name,
            )
        assert before == {p: p.read_bytes() for p in tmp_path.iterdir()}
    db = sqlite3.connect(tmp_path / "array")
    db.execute("PRAGMA user_version = 2")
    db.close()
    with pytest.raises(ValueError, match="format version 2"):
        stream_qlp(key, a, K, block_rows=B, checkpoint=tmp_path / "array")


def test_save_and_load(a, key, tmp_path):
    r, path = stream_qlp(key, a, K, block_rows=B), tmp_path / "saved"
    sketch = jaxqlp.Sketch.empty(key, a.shape, K, test_matrix="sparse").add(a)
    for value in (
        sketch,
        r,
        r._replace(mean=r.factors.P[:, 0]),
        r.factors,
        jaxqlp.QRCP(*r.factors),
    ):
        jaxqlp.save(path, value)
        assert jax.tree.structure(jaxqlp.load(path)) == jax.tree.structure(value)
        assert_same(jaxqlp.load(path), value)
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(ValueError, match="damaged"):
        jaxqlp.load(path)
    np.savez(tmp_path / "later.npz", format_version=2)
    with pytest.raises(ValueError, match="version 2"):
        jaxqlp.load(tmp_path / "later.npz")


def test_failed_save_keeps_the_old_file(a, tmp_path, monkeypatch):
    (path := tmp_path / "f.npz").write_text("old")
    monkeypatch.setattr("os.fsync", lambda _: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        jaxqlp.save(path, jaxqlp.QLP(a, a, a))
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "old"


def stored_matrix():
    """The matrix of the files in tests/data: rank 5, and exact on any machine."""
    i, j = np.indices((M, N))
    return (
        sum((i * p % 7 - 3) * (j * p % 11 - 5) for p in range(1, 4)).astype("f4")
        + i % 2
        + (j % 3) * (i % 5).astype("f4")
    )


@pytest.mark.every_jax(only=["gaussian"])
@pytest.mark.parametrize("kind", ["gaussian", pytest.param("sparse", marks=pytest.mark.slow)])
def test_sketch_of_format_1_takes_its_second_half(kind):
    a, s = stored_matrix().astype("f4"), jaxqlp.load(STORED / f"sketch_{kind}_v1.npz")
    s = s.add_rows(150, a[150:])
    assert error(a, f := s.qlp()) < 1e-5 and s.error(f) < 1e-5
    assert error(a, s.qlp(ridge=True)) < 1e-5


@pytest.mark.every_jax
def test_checkpoint_of_format_1_resumes(key, tmp_path):
    a = stored_matrix().astype("f4")
    shutil.copy(STORED / "checkpoint_v1.sqlite", tmp_path / "c")
    r = stream_qlp(key, source := Counting(a), K, block_rows=B, checkpoint=tmp_path / "c")
    assert not source.reads[: 3 * B].any()
    assert distance(a, product(r.factors)) < 1e-5 and r.error < 1e-5


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", ["a.npy", "a.csv"])
def test_same_bytes_with_a_new_time_resume_and_changed_ones_do_not(a, key, tmp_path, name):
    def write(a):
        np.save(path, a) if name == "a.npy" else np.savetxt(path, abs(a))
        os.utime(path, (next(times),) * 2)

    path, times, options = tmp_path / name, iter(range(9)), {"block_rows": B}
    write(a)
    expected = stream_qlp(key, path, K, **options)
    interrupted(key, path, tmp_path / "c")
    for row in (0, M - 1):
        write(a * np.where(np.arange(M) == row, 2, 1).astype("f4")[:, None])
        with pytest.raises(ValueError, match="another source"):
            stream_qlp(key, path, K, checkpoint=tmp_path / "c", **options)
    write(a)
    done = []
    options |= {"checkpoint": tmp_path / "c", "progress": lambda n, _: done.append(n)}
    assert_same(stream_qlp(key, path, K, **options), expected)
    assert done[0] == 4 * B


@pytest.mark.slow
@pytest.mark.parametrize("sparse", [False, True])
def test_resumes_inside_every_pass(a, rng, key, tmp_path, sparse):
    a = (
        scipy.sparse.csr_array(a * (rng.random(a.shape) < np.linspace(0, 0.2, M)[:, None]))
        if sparse
        else a + 9
    )
    options = {"scale": True, "passes": 2, "block_rows": B}
    expected, reached = jaxqlp.stream_pca(key, a, K, **options), []

    def stop(done, total):
        if done not in reached:
            reached.append(done)
            raise KeyboardInterrupt

    for _ in range(3 * 6 + 1):
        with contextlib.suppress(KeyboardInterrupt):
            source, options["checkpoint"] = a if sparse else Counting(a), tmp_path / "c"
            p = jaxqlp.stream_pca(key, source, K, progress=stop, **options)
    assert_same(p, expected)
    assert reached[-1] == 3 * M and len(reached) == 3 * 6


def test_pca_of_format_1_opens_whole():
    a, p = stored_matrix(), jaxqlp.load(STORED / "pca_v1.npz")
    standard = (a - a.mean(axis=0)) / a.std(axis=0, ddof=1)
    assert_values(p.singular_values, singular_values(standard), 1e-5)
    assert p.converged and distance(p.scores, p.transform(a)) < 1e-5
    assert distance(a, p.inverse_transform(p.scores)) < 1e-5


def test_tracker_of_format_1_takes_its_second_half():
    a, t = stored_matrix(), jaxqlp.load(STORED / "tracker_v1.npz")
    assert_values(t.add_rows(a[150:]).svd()[0], singular_values(a), 1e-5)


@pytest.mark.every_jax
def test_checkpoint_of_format_1_resumes_in_its_second_pass(key, tmp_path):
    a = stored_matrix().astype("f4")
    path = shutil.copy(STORED / "checkpoint_two_passes_v1.sqlite", tmp_path / "c")
    p = jaxqlp.stream_pca(key, source := Counting(a), K, passes=2, block_rows=B, checkpoint=path)
    assert not source.reads[: 3 * B].any() and (source.reads[3 * B :] == 1).all()
    assert_values(p.singular_values, singular_values(a - wide(a).mean(axis=0)), 1e-5)
    assert distance(a, p.inverse_transform(p.scores)) < 1e-5


def stored_table(path):
    """The table of the files in tests/data: 30 of its columns are chosen, and have four gaps."""
    a = stored_matrix()[:, :32].astype(float)
    a[[5, 70, 200, 299], [3, 3, 9, 20]] = np.nan
    rows = (",".join([f"r{i}", *(f"{x:g}" for x in row)]) for i, row in enumerate(a))
    path.write_bytes(
        "\n".join([",".join(["name", *map("c{}".format, range(32))]), *rows, ""]).encode()
    )
    return a[:, 1:31]


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_checkpoint_of_a_table_with_gaps_and_chosen_columns_resumes(key, tmp_path):
    a, done = stored_table(table := tmp_path / "t.csv"), []
    path = shutil.copy(STORED / "checkpoint_table_v1.sqlite", tmp_path / "c")
    options = {"block_rows": B, "checkpoint": path, "missing": "mean", "columns": "c1-c30"}
    p = jaxqlp.stream_pca(key, table, K, progress=lambda n, _: done.append(n), **options)
    assert done[0] == 4 * B
    assert_values(p.singular_values, singular_values(np.nan_to_num(a - np.nanmean(a, 0))), 1e-4)


def test_pca_of_a_table_without_its_incomplete_rows_opens_whole(tmp_path, x64):
    a, p = stored_table(tmp_path / "t.csv"), jaxqlp.load(STORED / "pca_table_v1.npz")
    whole = ~np.isnan(a).any(axis=1)
    assert_values(p.singular_values, singular_values(a[whole] - a[whole].mean(axis=0)), 1e-5)
    assert np.isnan(p.scores[~whole]).all()
    assert distance(p.scores[whole], p.transform(a[whole])) < 1e-5


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_checkpoint_knows_its_lines(a, key, tmp_path):
    np.savetxt(path := tmp_path / "a.csv", a, footer="Other table\n1 2", comments="")
    interrupted(key, path, tmp_path / "c", lines=f"-{M}")
    options = {"block_rows": B, "checkpoint": tmp_path / "c"}
    with pytest.raises(ValueError, match="another choice of lines"):
        stream_qlp(key, path, K, lines=f"-{M - 1}", **options)
    resumed = stream_qlp(key, path, K, lines=f"-{M}", **options)
    assert_same(resumed, stream_qlp(key, path, K, block_rows=B, lines=(1, M)))
