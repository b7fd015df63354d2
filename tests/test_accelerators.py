"""What a GPU or TPU gets: its branches run on the CPU, its exports, and an A100's compiler."""

import functools
import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from helpers import (
    assert_well_formed,
    distance,
    eps,
    error,
    normal,
    wide,
    with_spectrum,
)
from jax.interpreters import mlir

import jaxqlp
from bench import accelerators
from jaxqlp._kernels.tracing.platforms import accelerator_code

slow = pytest.mark.slow
single = pytest.mark.parametrize("kind", ["f4", "c8"])


@pytest.fixture(scope="class")
def as_on_an_accelerator():
    with accelerator_code():
        yield


@slow
@pytest.mark.usefixtures("as_on_an_accelerator")
class TestBranchesOnTheCpu:
    @single
    def test_pivoted_qr_in_blocks_of_fixed_length(self, kind, rng):
        """Blocks that run full, that end early for stale norms, and that stop at a tolerance."""
        gaussian = normal(rng, (270, 150), kind) * rng.permutation(1.01 ** np.arange(150))
        steep = with_spectrum(rng, 270, 150, 0.7 ** np.arange(150), kind)
        for a, sure in (gaussian.astype(kind), 20), (steep, 10):
            assert_well_formed(f := jaxqlp.qrcp(a, rtol=0), np.dtype(kind))
            assert error(a, f) <= 64 * eps(kind)
            _, r, perm = scipy.linalg.qr(wide(a), pivoting=True)
            assert f.perm[:sure].tolist() == perm[:sure].tolist()
        kept = np.sum(abs(np.diag(r)) > 1e-2 * abs(r[0, 0]))
        assert jaxqlp.qrcp(steep, rtol=1e-2).numerical_rank(0) == kept
        both = jaxqlp.qrcp(np.stack([gaussian.astype(kind), steep]))
        for i, a in enumerate([gaussian, steep]):
            assert error(a, jax.tree.map(lambda x, i=i: x[i], both)) <= 64 * eps(kind)

    @single
    @pytest.mark.parametrize("shape", [(7, 5, 14), (270, 140)])
    def test_damped_least_squares(self, shape, kind, rng):
        a, b = normal(rng, shape, kind), normal(rng, (*shape[:-1], 2), kind)
        a[..., 0], a[..., 0, :] = a[..., 1], a[..., 1, :]
        u, s, vh = np.linalg.svd(wide(a), full_matrices=False)
        for damp in 0.0, 0.5:
            gain = np.where(s > 1e-5 * s[..., :1], s / (s * s + damp**2), 0)
            truth = vh.conj().mT @ (gain[..., None] * (u.conj().mT @ b))
            found = jaxqlp.lstsq(a, b, damp=damp)
            condition = np.max(s[..., 0] / s[..., -2])
            assert distance(truth, found.x) <= 16 * eps(kind) * condition**2
            assert (np.asarray(found.rank) == min(shape[-2:]) - 1).all()

    @single
    @pytest.mark.parametrize("shape", [(9, 3, 3), (9, 40, 5)])
    def test_polar(self, shape, kind, rng):
        u, s, vh = np.linalg.svd(wide(a := normal(rng, shape, kind)), full_matrices=False)
        assert distance(u @ vh, jaxqlp.polar(a)[0]) <= 64 * eps(kind) * s.max() / s.min()


def with_subnormals_kept(function, a):
    """A CPU flushes them to zero. StableHLO's reference interpreter keeps them, as a GPU does."""
    from jaxlib.mlir import ir
    from jaxlib.mlir.dialects import stablehlo

    def in_parts(x, y):
        z = function(jax.lax.complex(x, y))
        return z.real, z.imag

    parts = np.ascontiguousarray(a.real), np.ascontiguousarray(a.imag)
    text = jax.export.export(jax.jit(in_parts), platforms=["cuda"])(*parts).mlir_module()
    with mlir.make_ir_context(), ir.Location.unknown():
        given = [ir.DenseElementsAttr.get(x) for x in parts]
        x, y = (
            np.array(ir.DenseElementsAttr(z))
            for z in stablehlo.eval_module(ir.Module.parse(text), given)
        )
    return x + 1j * y


@slow
def test_subnormal_numbers_do_no_harm(rng):
    a = np.complex64([[1e-23, 0], [1e30, 1]])
    assert distance([1e30, 1], with_subnormals_kept(lambda a: jaxqlp.qrcp(a).R[0], a)) < 1e-6
    points = np.array([0, 1, 9.9, 11.3, 11.6])  # far ones give kernel entries down to 1e-44
    kernel = np.exp(-((points[:, None] - points) ** 2) + 1j * rng.random((2, 5, 5)))
    a = np.roll(kernel, 2, 1).astype("c8")
    x = with_subnormals_kept(lambda a: jaxqlp.lstsq(a, jnp.ones(5)).x, a)
    truth = np.linalg.solve(wide(a), np.ones(5))
    assert distance(truth, x) <= 16 * eps("f4") * np.linalg.cond(wide(a)).max()


LEAST_SQUARES = {
    "lstsq": lambda a: jaxqlp.lstsq(a, a[..., :1], weights=a[..., 1] ** 2, damp=0.1)[:2],
    "pinv": jaxqlp.pinv,
    "null_space": functools.partial(jaxqlp.null_space, size=2),
}


@slow
@pytest.mark.parametrize("shape", [(300, 20), (50, 6, 7)])
@pytest.mark.parametrize("name", LEAST_SQUARES)
def test_least_squares_and_gradients_export_with_every_product_pinned(name, shape):
    def loss(a):
        return sum(jnp.sum(x**2) for x in jax.tree.leaves(LEAST_SQUARES[name](a)))

    export = jax.export.export(jax.jit(jax.value_and_grad(loss)), platforms=["cuda", "tpu"])
    text = export(jax.ShapeDtypeStruct(shape, "f4")).mlir_module()
    products = [line for line in text.splitlines() if "stablehlo.dot" in line]
    assert products and all("precision = [HIGHEST, HIGHEST]" in line for line in products)


@pytest.mark.every_jax
@pytest.mark.parametrize("name", ["svd", "eigh"])
def test_float32_keeps_64_bits_out_of_the_factorizations_of_a_tpu(name, key, x64):
    """JAX's own SVD for a TPU has a matrix of signs, which x64 would make int64."""
    function = jax.jit(lambda a: getattr(jaxqlp, name)(key, a, 4))
    export = jax.export.export(function, platforms=["tpu"])
    text = export(jax.ShapeDtypeStruct((3, 60, 60), "f4")).mlir_module()
    assert "60x60xf32" in text and "60x60xi64" not in text and "60x60xf64" not in text


@pytest.mark.parametrize("name", ["svd", "eigh"])
def test_only_a_gpu_gives_a_stack_of_small_matrices_to_its_library(name, key):
    function, a = jax.jit(lambda a: getattr(jaxqlp, name)(key, a)), np.zeros((9, 3, 3), "f4")
    gpu, tpu = (jax.export.export(function, platforms=[x])(a) for x in ("cuda", "tpu"))
    assert "cusolver" in gpu.mlir_module() and "@Eigh" not in tpu.mlir_module()


@pytest.mark.a100
@pytest.mark.timeout(900)
@pytest.mark.parametrize(
    "name, kernels, waits, compiled",
    [
        ("rqlp", 1500, 10, 65),
        ("keyed qlp", 100, 0, 50),
        ("qrcp", 6000, 20, 70),
        ("lstsq", 100, 2, 220),
        ("stack", 900, 0, 200),
    ],
)
def test_counts_on_an_a100(name, kernels, waits, compiled):
    if "JAXQLP_A100_PYTHON" not in os.environ:
        pytest.skip("JAXQLP_A100_PYTHON does not name a Python with JAX's CUDA plugin")
    (found,) = accelerators.counts("a100", [f"small {name}"]).values()
    assert 10 < found["kernels"] <= kernels and found["waits"] <= waits and not found["open"]
    assert 10 < found["compiled"] <= compiled
