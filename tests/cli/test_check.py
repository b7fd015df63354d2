"""`jaxqlp check` passes right results, and fails each kind of wrong one.

The right ones come from LAPACK. The notebook that calls the whole command is run with the others.
"""

import inspect
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from helpers import ROOT, normal, python

import jaxqlp
from jaxqlp import QLP, QRCP, ConvergenceInfo, LeastSquares
from jaxqlp._device_check import cases
from jaxqlp._device_check.matrices import Sizes, matrix
from jaxqlp._device_check.running import verdict

SIZES = Sizes(60, 30, 5, 50)
CASES = {case.name: case for case in cases.all_cases(SIZES.rank)}


def signs(v):
    return np.sign(np.take_along_axis(v, abs(v).argmax(-2, keepdims=True), -2))


def info(converged=True):
    return ConvergenceInfo._make([0] * len(ConvergenceInfo._fields))._replace(converged=converged)


def svd(a, picked=slice(5), converged=True):
    u, s, vh = np.linalg.svd(a, full_matrices=False)
    u, s, v = u[..., picked], s[..., picked], vh.mT[..., picked]
    return (u * signs(v), s, (v * signs(v)).mT), info(converged)


def eigh(a, picked=slice(5)):
    w, v = np.linalg.eigh(a)
    order = np.argsort(-abs(w))[picked]
    return (w[order], v[:, order] * signs(v[:, order])), info()


def qr(a, pivoting=True):
    perm = scipy.linalg.qr(a, pivoting=True)[2] if pivoting else np.arange(a.shape[1])
    q, r = np.linalg.qr(a[:, perm])
    return QRCP(q * np.sign(np.diag(r)), r * np.sign(np.diag(r))[:, None], perm)


def qlp(a, picked=slice(5)):
    (u, s, vh), _ = svd(a, picked)
    return QLP(u, s[..., None] * np.eye(s.shape[-1]), vh.mT)


def lstsq(a):
    x = np.linalg.pinv(a, 1e-3) @ (b := cases.right_side(a))
    return LeastSquares(x, np.linalg.norm(a @ x - b, axis=0), np.linalg.matrix_rank(a, rtol=1e-3))


def changed(right, i, change):
    """``right``, with a change to one leaf of its result."""

    def wrong(a):
        leaves, tree = jax.tree.flatten(right(a))
        return tree.unflatten([change(x) if j == i else x for j, x in enumerate(leaves)])

    return wrong


def random_basis(x):
    return np.linalg.qr(normal(np.random.default_rng(0), x.shape))[0]


def one_matrix_off(x):
    return np.concatenate([x[:17], 1.01 * x[17:18], x[18:]])


def in_tf32(x):
    return (x.astype("f4").view("u4") & 0xFFFFE000).view("f4")


def whole_qlp(a):
    return qlp(a, slice(None))


def doubled(a):
    return 2 * a


WRONG = {
    "random left vectors": ("svd", svd, changed(svd, 0, random_basis), "vectors"),
    "random eigenvectors": ("eigh", eigh, changed(eigh, 1, random_basis), "vectors"),
    "a missed value": ("svd", svd, lambda a: svd(a, [0, 1, 2, 3, 5]), "values"),
    "a missed eigenvalue": ("eigh", eigh, lambda a: eigh(a, [0, 2, 3, 4, 5]), "values"),
    "values out of order": ("svd", svd, lambda a: svd(a, [1, 0, 2, 3, 4]), "values"),
    "not converged": ("svd", svd, lambda a: svd(a, converged=False), "converged"),
    "NaN": ("svd", svd, changed(svd, 1, lambda s: s * np.nan), "values"),
    "no pivots": ("qrcp", qr, lambda a: qr(a, False), "pivots"),
    "no pivots with a key": ("qrcp with a key", qr, lambda a: qr(a, False), "pivots"),
    "a repeated pivot": ("qrcp", qr, changed(qr, 2, lambda p: p // 2), "permutation"),
    "a pivot out of range": ("qrcp", qr, changed(qr, 2, lambda p: p + 1), "cannot be measured"),
    "a diagonal out of order": ("rqlp", qlp, lambda a: qlp(a, [0, 2, 1, 3, 4]), "order"),
    "signs": ("rqlp", qlp, changed(changed(qlp, 0, np.negative), 2, np.negative), "signs"),
    "TF32": ("rqlp", qlp, changed(qlp, 0, in_tf32), "product"),
    "one QLP": ("qlp of a stack", whole_qlp, changed(whole_qlp, 1, one_matrix_off), "product"),
    "one SVD": ("svd of a stack", svd, changed(svd, 1, one_matrix_off), "values"),
    "a rank": ("lstsq below full rank", lstsq, changed(lstsq, 2, lambda r: r + 1), "rank"),
    "a residual": ("lstsq below full rank", lstsq, changed(lstsq, 1, doubled), "residual"),
    "one gradient": ("gradient of eigh", doubled, changed(doubled, 0, one_matrix_off), "gradient"),
}


@pytest.mark.parametrize("kind", WRONG)
def test_a_wrong_result_fails_and_names_the_promise(kind):
    name, right, wrong, promise = WRONG[kind]
    a = matrix((case := CASES[name]).matrix, SIZES)
    assert verdict(case, a, right(a.astype(float)))[0] == ""
    assert promise in verdict(case, a, wrong(a.astype(float)))[0]


def test_every_public_function_has_a_case():
    source = inspect.getsource(cases)
    results = {"PCA", "QLP", "QRCP", "AdaptiveInfo", "Cholesky", "ConvergenceInfo", "LeastSquares"}
    for name in set(jaxqlp.__all__) - results - {"StreamResult", "plot"}:
        assert any(name in case for case in CASES) and name in source, name


def rows_of(out):
    rows = [[cell.strip() for cell in line.split("|")[1:-1]] for line in out.splitlines()]
    return {row[0]: row[2:] for row in rows[6:] if row}


def test_a_case_or_a_peer_that_raises_is_reported_and_the_rest_go_on(command, monkeypatch):
    def fails(*_):
        raise RuntimeError("out of\nmemory")

    pinv = CASES["pinv of a stack"]._replace(call=lambda _, a: jnp.linalg.pinv(a), peer=None)
    listed = [
        pinv._replace(name="raises", call=fails),
        pinv._replace(name="wrong", call=lambda _, a: a.mT),
        pinv._replace(name="right", peer="qr"),
    ]
    monkeypatch.setattr("jaxqlp._cli.check.all_cases", lambda _: listed)
    monkeypatch.setitem(cases.PEERS, "qr", fails)
    status, out, _ = command("check")
    rows = rows_of(out)
    assert status == 1 and "1 of 3 cases are right" in out and f"JAX {jax.__version__}" in out
    assert rows["raises"][0] == "raised RuntimeError: out of memory"
    assert rows["wrong"][0] == "WRONG: inverse"
    assert rows["right"][::4] == ["ok", "qr: raised RuntimeError: out of memory"]
    assert command("check --only right")[0] == 0 and command("check --only right,wrong")[0] == 1


def test_a_word_that_is_in_no_name_is_refused(command):
    status, out, err = command("check --only sdv")
    assert (status, out) == (2, "") and "'sdv'" in err and "svd of a stack" in err


@pytest.mark.slow
def test_it_runs_from_a_plain_copy_with_no_optional_package(tmp_path):
    shutil.copytree(ROOT / "jaxqlp", tmp_path / "jaxqlp")
    program = """
import importlib.metadata as metadata, runpy, sys
found = metadata.distribution
metadata.distribution = lambda name: found(name.replace("jaxqlp", "not installed"))
sys.modules |= dict.fromkeys(["matplotlib", "h5py", "zarr", "pyarrow", "pandas", "threadpoolctl"])
runpy.run_module("jaxqlp", run_name="__main__")
"""
    out = python("-c", program, "check", "--only", "stream_qlp", cwd=tmp_path).stdout
    assert [row[0] for row in rows_of(out).values()] == ["ok"]
