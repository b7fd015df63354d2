"""What input is accepted, and what bad input is told."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from helpers import python

import jaxqlp as jq
from jaxqlp import _checks as check

A = np.ones((6, 4), np.float32)
KEY = jax.random.key(0)


@pytest.mark.parametrize(
    ("call", "kind", "words"),
    [
        (lambda: jq.rqlp(KEY, A, 5), ValueError, r"min\(m, n\) = 4.*got 5"),
        (lambda: jq.qlp(A, 0), ValueError, "between 1 and.*got 0"),
        (lambda: jq.qrcp(A, -1), ValueError, "= 4.*got -1"),
        (lambda: jq.qrcp(A, 2.0), TypeError, "rank must be an integer"),
        (lambda: jq.qrcp(A, True), TypeError, "rank must be an integer"),
        (lambda: jax.jit(jq.qlp)(A, 2), TypeError, "rank is traced.*static"),
        (lambda: jq.qlp(A[0]), ValueError, r"shape \(..., m, n\)"),
        (lambda: jq.qlp(A[:0], 1), ValueError, "empty"),
        (lambda: jq.qlp(A.astype(str)), TypeError, "dtype"),
        (lambda: jq.qlp(None), TypeError, "numeric array"),
        (lambda: jq.qlp(np.ma.masked_equal(A, 1)), ValueError, "masked"),
        (lambda: jq.qlp(KEY, A), TypeError, "PRNG key"),
        (lambda: jq.qlp(jax.random.PRNGKey(0), A), TypeError, "PRNG key"),
        (lambda: jq.qlp(A, rtol=-1), ValueError, "rtol"),
        (lambda: jq.qlp(A, rtol=[1, 2]), TypeError, "rtol"),
        (lambda: jq.rqlp(A, KEY, 2), TypeError, "key comes first"),
        (lambda: jq.rqlp(0, A, 2), TypeError, r"jax.random.key\(seed\)"),
        (lambda: jq.rqlp(KEY, 2, A), ValueError, "shape"),
        (lambda: jq.rqlp(jax.random.split(KEY), A, 2), ValueError, "vmap"),
        (lambda: jq.rqlp(KEY, A, 2, oversample=-1), ValueError, "oversample"),
        (lambda: jq.rqlp(KEY, A, 2, power_iters=-1), ValueError, "power_iters"),
        (lambda: jq.rqlp(KEY, A, 2, precision="low"), ValueError, "precision"),
        (lambda: jq.sprqlp(KEY, A, 2, row_samples=3), ValueError, "row_samples.*4, got 3"),
        (lambda: jq.sprqlp(KEY, A, 2, test_matrix="srht"), ValueError, "'sparse'"),
        (lambda: jq.sorqlp(KEY, scipy.sparse.eye_array(3), 2), TypeError, "sprqlp"),
        (lambda: jq.sorqlp(KEY, jq.LinearOperator((3, 3), float, abs), 2), TypeError, "sprqlp"),
        (lambda: jq.rqlp(KEY, scipy.sparse.linalg.aslinearoperator(A), 2), TypeError, "jaxqlp.Lin"),
        (
            lambda: jq.rqlp(KEY, jq.LinearOperator((5, 3), float, abs), 2),
            ValueError,
            "matmat turned",
        ),
        (lambda: jq.rqlp(KEY, jq.LinearOperator((6, 4), float, A.dot), 2), TypeError, "NumPy"),
        (lambda: jq.adaptive_qlp(KEY, A, 0.1, max_rank=5), ValueError, "max_rank.*4"),
        (lambda: jq.QLP(A, A[:4], A).truncate(5), ValueError, "4, got 5"),
        (lambda: jq.QLP(A, A[:4], A).solve(A[0]), ValueError, r"\(6,\)"),
    ],
)
def test_error_names_its_cause(call, kind, words):
    with pytest.raises(kind, match=words):
        call()


def test_dtypes_and_legacy_keys():
    a = np.arange(30).reshape(6, 5) % 2
    expected = jq.rqlp(KEY, a.astype(np.float32), 5)
    for given in (
        a,
        a.astype(bool),
        a.astype(">f4"),
        a.astype(np.float16),
        jnp.asarray(a, jnp.bfloat16),
        a.tolist(),
    ):
        f = jq.rqlp(jax.random.PRNGKey(0), given, np.int64(5))
        assert f.L.dtype == np.float32
        np.testing.assert_array_equal(f.L, expected.L)


def test_dtypes_with_x64_on(x64):
    def result(dtype):
        calls = (lambda a: jq.sprqlp(KEY, a, 2), lambda a: jq.adaptive_qlp(KEY, a, 0.1, max_rank=2))
        return {x.dtype for call in calls for x in jax.eval_shape(call, A.astype(dtype))}

    for given, kept in [("i4", "f8"), ("?", "f8"), ("f2", "f4"), ("f4", "f4"), ("c8", "c8")]:
        assert result(given) == {np.dtype(kept)}


@pytest.mark.every_jax
def test_import_has_no_side_effects():
    python(
        "-c",
        "import sys, jax; before = dict(jax.config.values); import jaxqlp;"
        "assert jax.config.values == before; jax.config.update('jax_num_cpu_devices', 2);"
        "assert not {'matplotlib', 'h5py', 'zarr', 'scipy.io'} & set(sys.modules);"
        "assert not {'jaxqlp._files', 'jaxqlp._streams', 'sqlite3'} & set(sys.modules);"
        "from jaxqlp import *; assert {'stream_pca', 'plot'} < set(dir(jaxqlp)) and plot.study",
    )


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("unit", [1, 1j])
def test_data_that_vanish_in_single_precision_get_a_warning(unit):
    a = np.zeros((5000, 2)) * unit
    assert not check.array(a, "a").any()
    a[-1, -1] = 1e-60 * unit
    with pytest.raises(UserWarning, match="at most 1e-60, too small for .* x64"):
        jq.qrcp(a)
    a[-1, 0] = unit
    assert check.array(a, "a")[-1, 0] == unit


def test_missing_entries_are_refused_whatever_holds_them():
    import dask.array
    import xarray

    a = A.copy()
    a[2, 1] = -9999
    masked = np.ma.masked_equal(a, -9999)
    for given in (
        dask.array.ma.masked_equal(dask.array.from_array(a, 3), -9999),
        list(masked),
        xarray.DataArray(a, attrs={"_FillValue": -9999}),
    ):
        with pytest.raises(ValueError, match=r"missing entries, the first at \(2, 1\)"):
            jq.svd(KEY, given, 2)
        with pytest.raises(ValueError, match="row 2, column 1 .* missing"):
            jq.stream_qlp(KEY, given, 2)


def test_torch_bfloat16():
    torch = pytest.importorskip("torch", reason="torch is installed only for the benchmarks")
    tensor = torch.ones(6, 4, dtype=torch.bfloat16, requires_grad=True)
    for f in jq.rqlp(KEY, tensor, 1), jq.stream_qlp(KEY, tensor, 1).factors:
        assert f.values[0] == pytest.approx(24**0.5)


@pytest.mark.every_jax
@pytest.mark.parametrize("dtype", ["f8", "c16"])
def test_double_precision_is_refused_before_a_tpu_compiles_it(dtype, x64, monkeypatch):
    a = A.astype(dtype)
    for call in jq.qrcp, lambda a: jq.svd(KEY, a, 2), lambda a: jq.rqlp(KEY, a, 2):
        with pytest.raises(TypeError, match="on a TPU.*float32"):
            jax.export.export(jax.jit(call), platforms=["tpu"])(a)
    monkeypatch.setattr("jax.default_backend", lambda: "tpu")
    for call in jq.qrcp, lambda a: jq.stream_qlp(KEY, a, 2):
        with pytest.raises(TypeError, match="on a TPU.*CPU"):
            call(a)
