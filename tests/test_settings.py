"""JAX's settings, where a ``with`` block sets them inside ``jit``."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from helpers import x64_mode
from jax.experimental.sparse import BCOO

import jaxqlp

slow = pytest.mark.slow


def usv(u, s, vh):
    return u * s[..., None, :] @ vh


def as_sparse(a):
    return BCOO((a.ravel(), np.argwhere(np.ones(a.shape)).astype("i4")), shape=a.shape)


def projected(a, key):
    w, v = jaxqlp.eigh(key, a.T @ a, 3)
    return a @ v @ v.T


# Each gives back its matrix, which has rank 3.
CALLS = {
    "lstsq": lambda a, key: a @ jaxqlp.lstsq(a, a).x,
    "qrcp": lambda a, key: (f := jaxqlp.qrcp(a)).Q @ f.R[:, jnp.argsort(f.perm)],
    "qlp of a stack": lambda a, key: jaxqlp.qlp(jnp.stack([a, a])).to_dense()[1],
    "polar": lambda a, key: jnp.matmul(*jaxqlp.polar(a)),
    "matrix_function": lambda a, key: jaxqlp.matrix_function(jax.nn.relu, a),
    "rqlp": lambda a, key: jaxqlp.rqlp(key, a, 3).to_dense(),
    "sprqlp": lambda a, key: jaxqlp.sprqlp(key, a, 3).to_dense(),
    "sorqlp": lambda a, key: jaxqlp.sorqlp(key, a, 3).to_dense(),
    "adaptive_qlp": lambda a, key: jaxqlp.adaptive_qlp(key, a, 1e-9, max_rank=4).to_dense(),
    "svd": lambda a, key: usv(*jaxqlp.svd(key, a, 3)),
    "svd of a BCOO": lambda a, key: usv(*jaxqlp.svd(key, as_sparse(a), 3)),
    "eigh": projected,
    "Tracker": lambda a, key: (
        a @ (vh := jaxqlp.Tracker.empty(key, 7, 3, dtype=a.dtype).add_rows(a).svd()[1]).T @ vh
    ),
}


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.every_jax] if name == "lstsq" else [slow])
        for name in CALLS
    ],
)
@pytest.mark.filterwarnings("error")
def test_float64_region_in_a_float32_program(rng, key, name):
    """The rows are many enough for the long sums to take part."""
    left, right = (rng.integers(-9, 9, shape).astype("f4") for shape in ((5000, 3), (3, 7)))

    @jax.jit
    def error(a):
        with x64_mode(True):
            a = a.astype("f8")
            return (jnp.linalg.norm(CALLS[name](a, key) - a) / jnp.linalg.norm(a)).astype("f4")

    assert error(left @ right) < 1e-12


@slow
@pytest.mark.filterwarnings("error")
def test_float64_region_with_a_scipy_matrix(key):
    a = scipy.sparse.diags_array(1 / np.arange(1.0, 2001)).tocsr()

    @jax.jit
    def error(key):
        with x64_mode(True):
            return abs(jaxqlp.svd(key, a, 3, rtol=1e-12)[1] - a.diagonal()[:3]).max().astype("f4")

    assert error(key) < 1e-11


def test_float32_region_keeps_64_bits_from_a_tpu(key, x64):
    @jax.jit
    def values(a):
        with x64_mode(False):
            return jaxqlp.svd(key, a, 4)

    text = jax.export.export(values, platforms=["tpu"])(np.ones((300, 60), "f4")).mlir_module()
    assert "60x60xf32" in text and "60x60xi64" not in text


@slow
@pytest.mark.parametrize(
    "setting",
    [
        lambda: jax.default_matmul_precision("bfloat16"),
        lambda: jax.numpy_dtype_promotion("standard"),
        lambda: jax.numpy_rank_promotion("allow"),
        lambda: jax.default_prng_impl("rbg"),
        lambda: jax.threefry_partitionable(False),
        lambda: jax.debug_nans(True),
    ],
)
def test_other_settings_give_one_program_inside_jit_and_around_it(key, setting):
    def call(a):
        return jaxqlp.qlp(a), jaxqlp.lstsq(a[0], a[1]), jaxqlp.rqlp(key, a[0], 2), jaxqlp.polar(a)

    def text(inside):
        def program(a):
            with setting() if inside else contextlib.nullcontext():
                return call(a)

        jax.clear_caches()
        with contextlib.nullcontext() if inside else setting():
            return jax.jit(program).lower(np.ones((2, 5000, 3), "f4")).as_text()

    assert text(inside=True) == text(inside=False)
