"""What a GPU or TPU gets: its branches run on the CPU, its exports, and an A100's compiler."""

import functools
import os
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from helpers import (
    as_on,
    assert_orthonormal,
    assert_well_formed,
    distance,
    eps,
    error,
    hard_matrices,
    normal,
    singular_values,
    wide,
    with_spectrum,
)
from jax.interpreters import mlir

import jaxqlp
from bench import accelerators
from bench.accelerators.hlo import launches
from jaxqlp._kernels.tracing.platforms import accelerator_code

pytestmark = pytest.mark.cpu

slow = pytest.mark.slow
single = pytest.mark.parametrize("kind", ["f4", "c8"])


@pytest.fixture(scope="class")
def as_on_an_accelerator():
    with accelerator_code("gpu"):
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


@pytest.fixture(scope="class")
def with_a_tpus_algorithms():
    with as_on("tpu"):
        yield


@slow
@pytest.mark.usefixtures("with_a_tpus_algorithms")
class TestWhereSquaresUnderflow:
    def test_svd_of_gaussian_features(self, key, rng):
        for width in np.linspace(0.02, 0.12, 100):
            a = np.exp(-(((rng.random((40, 1)) - np.linspace(-1, 1, 24)) / width) ** 2) / 2)
            (u, s, vh), info = jaxqlp.svd(key, a := a.astype("f4"), return_info=True)
            truth = singular_values(a)
            assert info.converged
            np.testing.assert_allclose(s, truth, 1e-5, 8 * eps("f4") * truth[0])
            # JAX's own method leaves more than LAPACK does, and `converged` vouches for √eps.
            assert distance(a, u * np.asarray(s)[None] @ vh) <= 1e-4
            assert_orthonormal(u)

    @pytest.mark.filterwarnings("ignore:.*units")
    def test_least_squares_with_negligible_or_equal_columns(self, rng):
        x, b = normal(rng, (40, 24), "f4"), normal(rng, 40, "f4")
        faint = [x * np.float32([10**-p] + [1] * 23) for p in np.arange(15, 38, 0.25)]
        equal = [np.where(np.arange(24) < 12, np.float32(c), x) for c in rng.random(40) + 0.5]
        for a in faint + equal:
            truth, s = np.linalg.pinv(wide(a), 1e-5) @ b, singular_values(a)
            condition = s[0] / s[s > 1e-5 * s[0]][-1]
            assert distance(truth, jaxqlp.lstsq(a, b).x) <= 16 * eps("f4") * condition**2

    def test_error_curve_of_a_steep_spectrum(self, key):
        sigma = np.float32(0.1 ** np.arange(30))
        curve = jax.value_and_grad(lambda x: jaxqlp.bounds.error_curve(key, x, 25)[2])
        value, gradient = curve(sigma)
        assert np.linalg.norm(sigma[3:]) <= value <= 1
        np.testing.assert_allclose(gradient @ sigma, value, 1e-3)  # It is homogeneous.


@pytest.mark.every_jax
def test_an_export_holds_xlas_qr_only_inside_jaxs_own_svd():
    call = jax.jit(lambda a: (jaxqlp.lstsq(a, a[:, 0]).x, jaxqlp.qrcp(a, key=jax.random.key(0))))
    text = jax.export.export(call, platforms=["cuda", "tpu"])(np.ones((40, 24), "f4")).mlir_module()
    assert "cusolver_geqrf" in text and "@Qr" not in text


@slow
@pytest.mark.parametrize("name", ["svd", "eigh"])
def test_a_wrong_result_of_the_library_is_not_converged(name, key, rng, monkeypatch):
    library = getattr(jax.lax.linalg, name)

    def with_a_bad_vector(*arguments, **options):
        v, *rest = library(*arguments, **options)
        return v.at[:, -1].add(0.02 * v[:, 0]), *rest

    a = normal(rng, (40, 40), "f4")
    monkeypatch.setattr(jax.lax.linalg, name, with_a_bad_vector)
    with as_on("gpu"):
        info = getattr(jaxqlp, name)(key, a + a.T, return_info=True)[1]
    assert not info.converged and info.error > 1e-4


@pytest.mark.parametrize("name, shape", [("eigh", (3_000_000, 3, 3)), ("svd", (500, 64, 64))])
def test_a_gpus_library_gets_no_stack_that_it_cannot_take_at_once(name, shape, key):
    function = jax.jit(lambda a: getattr(jaxqlp, name)(key, a))
    text = jax.export.export(function, platforms=["cuda"])(jax.ShapeDtypeStruct(shape, "f4"))
    counts = re.findall(r"@cusolver.* : \(tensor<(\d+)x", text.mlir_module())
    assert (0 < max(map(int, counts)) <= 2**17) if name == "eigh" else not counts


@slow
@single
def test_rotations_at_the_largest_size_that_a_gpu_gives_them(kind, key, rng):
    a = np.stack([*hard_matrices(rng, 91, 90, kind).values(), np.full((91, 90), 1.99, kind)] * 2)
    a[-1] *= 1 + 1j if kind == "c8" else 1
    with as_on("gpu"):
        (u, s, vh), info = jax.device_get(jaxqlp.svd(key, a, return_info=True))
    assert info.converged.all()
    for i, x in enumerate(a):
        assert distance(x, wide(u[i]) * s[i] @ vh[i]) <= 128 * eps(kind)
        assert_orthonormal(u[i]), assert_orthonormal(vh[i])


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


@pytest.mark.parametrize(
    "routine, shape, calls",
    [("gesvdj", "90,32,32", 1), ("gesvdj", "90,33,32", 90), ("geqrf", "2,9000,8", 2)],
)
def test_a_loop_of_jaxlibs_over_a_stack_is_counted(routine, shape, calls):
    line = f'%x = (f32[{shape}], f32[8]) custom-call(%a), target="cusolver_{routine}_ffi"'
    assert launches(f"ENTRY %main (a) {{\n  {line}\n}}", {})["kernels"] == calls


@pytest.mark.a100
@pytest.mark.timeout(900)
@pytest.mark.parametrize(
    "name, kernels, waits, compiled",
    [
        ("rqlp", 1500, 10, 60),
        ("keyed qlp", 100, 0, 35),
        ("qrcp", 6000, 20, 70),
        ("lstsq", 100, 2, 120),
        ("stack", 900, 0, 110),
    ],
)
def test_counts_on_an_a100(name, kernels, waits, compiled):
    if "JAXQLP_A100_PYTHON" not in os.environ:
        pytest.skip("JAXQLP_A100_PYTHON does not name a Python with JAX's CUDA plugin")
    (found,) = accelerators.counts("a100", [f"small {name}"]).values()
    assert 10 < found["kernels"] <= kernels and found["waits"] <= waits and not found["open"]
    assert 10 < found["compiled"] <= compiled
