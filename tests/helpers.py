"""Matrices and measures, all in NumPy and double precision."""

import contextlib
import math
import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.linalg

import jaxqlp
from jaxqlp._files.opening import open_matrix
from jaxqlp._jax_compat import x64_mode as x64_mode
from jaxqlp._kernels.tracing.platforms import accelerator_code
from jaxqlp._streams.loading import loaded, matrix_in

ROOT = Path(__file__).parent.parent
M, N, K, B = 329, 40, 5, 64  # of streams: the last block has fewer rows than a sketch has columns
RANDOMIZED = {"rqlp": jaxqlp.rqlp, "sprqlp": jaxqlp.sprqlp, "sorqlp": jaxqlp.sorqlp}


def factor(name, a, rank, key=None, **options):
    """Any of the five, called alike."""
    if name in RANDOMIZED:
        return RANDOMIZED[name](jax.random.key(0) if key is None else key, a, rank, **options)
    return getattr(jaxqlp, name)(a, rank, **options)


def normal(rng, shape, dtype=float):
    x = rng.standard_normal(shape)
    return (x + 1j * rng.standard_normal(shape) if np.dtype(dtype).kind == "c" else x).astype(dtype)


def with_spectrum(rng, m, n, sigma, dtype=float):
    u, v = (np.linalg.qr(wide(normal(rng, (size, len(sigma)), dtype)))[0] for size in (m, n))
    return ((u * sigma) @ v.conj().T).astype(dtype)


def decaying(rng, m, n, dtype=float):
    return with_spectrum(rng, m, n, np.arange(1.0, min(m, n) + 1) ** -1.5, dtype)


def hard_matrices(rng, m, n, dtype):
    k, info = min(m, n), np.finfo(dtype)
    kahan, few = np.zeros((m, n)), np.zeros((m, n), dtype)
    kahan[:k, :k] = jaxqlp.gallery.kahan(k)
    few[-3:] = normal(rng, few[-3:].shape, dtype)
    signs = np.sign(normal(rng, (m, n))) * rng.uniform(1, 2, (m, n))
    cases = {
        "Gaussian": normal(rng, (m, n), dtype),
        "graded columns": normal(rng, (m, n), dtype) * np.logspace(0, -25, n),
        "graded rows": normal(rng, (m, n), dtype) * np.logspace(-25, 0, m)[:, None],
        "graded spectrum": with_spectrum(rng, m, n, np.logspace(0, -20, k), dtype),
        "Kahan": kahan,
        "rotated Kahan": np.linalg.qr(normal(rng, (m, m), dtype))[0] @ kahan,
        "low rank": normal(rng, (m, 4), dtype) @ normal(rng, (4, n), dtype),
        "repeated columns": np.tile(normal(rng, (m, 2), dtype), n)[:, :n],
        "zero columns": normal(rng, (m, n), dtype) * (np.arange(n) % 3 == 0),
        "three rows": few,
        "ones": np.ones((m, n)),
        "identity": np.eye(m, n),
        "zero": np.zeros((m, n)),
        "huge": signs * (float(info.max) / 200),
        "squares overflow": signs * float(info.max) ** 0.55,
        "squares vanish": signs * float(info.tiny) ** 0.55,
        "tiny": signs * (float(info.tiny) * 1e6),
    }
    return {name: a.astype(dtype) for name, a in cases.items()}


def hard_stack(rng, m, n, dtype):
    """LAPACK's kinds of test matrix at three scales, and then some Gaussian ones."""
    k, real = min(m, n), np.finfo(dtype)
    ramp, first = np.linspace(0, 1, k), np.arange(k) == 0
    spectra = [ramp**0, real.eps**ramp, 1 - ramp, 1 + 8 * real.eps * ramp, 1.0 + first, 1.0 * first]
    spectra += [np.where(first, 1, real.eps), 1 + real.eps**0.5 * ramp]
    kinds = [with_spectrum(rng, m, n, s, dtype) for s in spectra for _ in range(3)]
    x, row, column = normal(rng, (m, n), dtype), np.arange(m)[:, None], np.arange(n)
    kinds += [0 * x, 0 * x + 1, np.eye(m, n), np.eye(m, n) * x, np.eye(m, n, 1), np.eye(m, n)[::-1]]
    kinds += [x * (row > 0), x * (column > 0), x * (row == 0), x[:, column // 2], x[row[:, 0] // 2]]
    kinds += [x * 0.01**row, x * 0.01**column, 1 / (1 + row + column), np.triu(0 * x + 1)]
    scales = 1, float(real.tiny / real.eps**2), float(real.max) / 2**14
    scaled = [wide(kind) * scale for scale in scales for kind in kinds]
    return np.stack([*scaled, *normal(rng, (20, m, n), dtype)]).astype(dtype)


def wide(x):
    x = np.asarray(x)
    return x.astype(np.result_type(x.dtype, np.float64))


def product(f):
    if isinstance(f, jaxqlp.QRCP):
        return (wide(f.Q) @ wide(f.R))[:, np.argsort(np.asarray(f.perm))]
    return wide(f.Q) @ wide(f.L) @ wide(f.P).conj().mT


def distance(a, b):
    """The relative Frobenius distance of ``b`` from ``a``, at any magnitude."""
    unit = abs(wide(a)).max() or 1
    a, b = wide(a) / unit, wide(b) / unit
    return np.linalg.norm(a - b) / (np.linalg.norm(a) or 1)


def error(a, f):
    return distance(a, product(f))


def eps(dtype):
    return float(np.finfo(dtype).eps)


def assert_well_formed(f, dtype, in_order=True):
    pivoted = isinstance(f, jaxqlp.QRCP)
    for basis in [f.Q] if pivoted else [f.Q, f.P]:
        assert basis.dtype == dtype
        gram = wide(basis).conj().T @ wide(basis)
        assert abs(gram - np.eye(len(gram))).max() <= 64 * eps(dtype)
    upper = np.asarray(f.R) if pivoted else np.asarray(f.L).T
    diagonal = np.diagonal(upper)
    assert upper.dtype == dtype and not np.tril(upper, -1).any() and not diagonal.imag.any()
    assert (diagonal.real >= 0).all() and (not in_order or (np.diff(diagonal.real) <= 0).all())
    if pivoted:
        assert sorted(f.perm.tolist()) == list(range(upper.shape[1]))
    else:
        p = np.asarray(f.P)
        assert (p.real.max(axis=0) >= (1 - 300 * eps(dtype)) * abs(p).max(axis=0)).all()


_watchers = []


def _on_event(event, seconds, **_):
    if event.endswith("backend_compile_duration"):
        for seen in _watchers:
            seen.append(seconds)


jax.monitoring.register_event_duration_secs_listener(_on_event)


@contextlib.contextmanager
def compilations():
    """A list that grows by one for each compilation."""
    _watchers.append(seen := [])
    try:
        yield seen
    finally:
        _watchers.pop()


@contextlib.contextmanager
def as_on(platform):
    """Our code for that platform, on the CPU. For a TPU, JAX's and XLA's own algorithms too."""
    from jax._src.interpreters.mlir import _platform_specific_lowerings as rules
    from jax._src.lax import linalg
    from jax._src.tpu.linalg import eigh, svd  # noqa: F401  They register rules, and load no libtpu.

    with pytest.MonkeyPatch.context() as patch:
        if platform == "tpu":  # The generic rules remain, which a TPU gets.
            for name in "geqrf", "householder_product", "cholesky", "triangular_solve", "svd":
                patch.delitem(rules["cpu"], getattr(linalg, f"{name}_p"))
            patch.setitem(rules["cpu"], linalg.eigh_p, rules["tpu"][linalg.eigh_p])
        with accelerator_code(None if platform == "cpu" else platform):
            yield


def python(*arguments, env=None, check=True, **options):
    path = os.pathsep.join(filter(None, [os.environ.get("PYTHONPATH"), str(ROOT / "tests")]))
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        env=os.environ | {"PYTHONPATH": path} | (env or {}),
        capture_output=True,
        text=True,
        timeout=280,
        **options,
    )
    assert not check or done.returncode == 0, done.stderr[-4000:]
    return done


class Counting:
    def __init__(self, a, chunks=None):
        self.a, self.shape, self.dtype, self.chunks = a, a.shape, a.dtype, chunks
        self.reads, self.requests = np.zeros(a.shape, int), []

    def __getitem__(self, index):
        self.reads[index] += 1
        self.requests.append(index)
        return self.a[index]


def read(path, notes=None, **options):
    with contextlib.ExitStack() as stack, x64_mode(True):
        source = open_matrix(path, stack, ([] if notes is None else notes).append, **options)
        return np.asarray(matrix_in(loaded(source, False, 1, dense=True)))


def labels_of(path, **options):
    """Of the rows and the columns."""
    with contextlib.ExitStack() as stack:
        source = open_matrix(path, stack, lambda _: None, keep_labels=True, **options)
        while source.read(1000) is not None:
            pass
        return source.labels()[:: -1 if source.transposed else 1]


def left_over_lapacks(a, key):
    """The median, over the ranks, of what `qrcp` with a key leaves over what geqp3 does."""
    ours, theirs = (
        np.sqrt(np.cumsum(np.sum(abs(wide(r[: min(a.shape)])) ** 2, 1)[::-1])[::-1])
        for r in (jaxqlp.qrcp(a, key=key).R, scipy.linalg.qr(a, mode="r", pivoting=True)[0])
    )
    real = theirs > 1000 * eps(a.dtype) * theirs[0]
    return np.median(ours[real] / theirs[real])


def singular_values(a):
    return np.linalg.svd(wide(a), compute_uv=False)


def assert_values(found, true, rtol):
    """The promise of `svd`: within ``rtol``, plus a few eps of the largest."""
    true = true[: len(found)]
    np.testing.assert_allclose(wide(found), true, rtol, 16 * eps(found.dtype) * abs(true[0]))


def assert_signs(rows):
    rows = np.asarray(rows)
    assert (rows.real.max(axis=1) >= (1 - 300 * eps(rows.dtype)) * abs(rows).max(axis=1)).all()


def assert_orthonormal(columns):
    gram = wide(columns).conj().T @ wide(columns)
    assert abs(gram - np.eye(len(gram))).max() <= 64 * eps(columns.dtype)


def check_svd(a, result, rtol):
    (u, s, vh), info = result
    assert info.converged and info.error <= rtol
    assert_values(s, truth := singular_values(a), rtol)
    assert_orthonormal(u), assert_orthonormal(vh.conj().T), assert_signs(vh)
    unit = truth[0] or 1
    projected = wide(u).conj().T @ (wide(a) / unit) @ wide(vh).conj().T
    assert abs(projected - np.diag(wide(s) / unit)).max() < rtol + 64 * eps(s.dtype)


def tables(rng, m, n):
    """Equal rows, one-hot rows and random pixels."""
    yield np.tile(np.linspace(0.1, 0.7, n, dtype="f4"), (m, 1))
    yield np.eye(n, dtype="f4")[np.arange(m) % n]
    yield rng.integers(0, 256, (m, n), np.uint8).astype("f4")


def traffic(program):
    """The sizes of the arrays that a compiled program sends between devices."""
    names = "all-reduce|all-gather|all-to-all|collective-permute|reduce-scatter"
    results = " ".join(re.findall(rf"= (.*?) (?:{names})[\w-]*\(", program))
    shapes = re.findall(r"\[([\d,]*)\]", results)
    return [math.prod(int(x) for x in shape.split(",") if x) for shape in shapes]
