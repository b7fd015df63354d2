"""`svd`, `eigh` and `pca` of stacks of small matrices, against LAPACK in double precision."""

import jax
import numpy as np
import pytest
from helpers import assert_signs, distance, eps, hard_stack, normal, wide, with_spectrum

import jaxqlp
from jaxqlp._kernels.jacobi import sweeps
from jaxqlp._kernels.solvers.plans import suits_jacobi

slow = pytest.mark.slow
QUICK = [(3, 3), (30, 3), (6, 6)]
# Both sides of each threshold: unrolling, the QR first, Jacobi's limits, and refinement.
OTHERS = [(1, 1), (2, 2), (1, 5), (5, 7), (13, 13), (33, 3), (11, 5), (4, 256), (20, 20), (21, 21)]
SHAPES = [*QUICK, *(pytest.param(x, marks=slow) for x in [*OTHERS, (257, 2), (201, 60)])]


def adjoint(x):
    return wide(x).conj().mT


def assert_orthonormal_stack(q, limit):
    assert abs(adjoint(q) @ wide(q) - np.eye(q.shape[-1])).max() <= limit


def limit_for(a):
    """A column meets up to 200 rotations, whose roundings add up as their root.

    LAPACK's iteration drops entries of up to 49 eps, so it is held to the package's usual 64.
    """
    return (32 if suits_jacobi(a) else 64) * eps(a.dtype)


def assert_is_svd(a, u, s, vh):
    truth, limit = np.linalg.svdvals(wide(a)), limit_for(a)
    unit = np.where(truth[:, :1] > 0, truth[:, :1], 1)
    assert abs(wide(s) / unit - (truth / unit)[:, : s.shape[1]]).max() <= limit / 2
    residual = wide(a) / unit[..., None] @ adjoint(vh) - wide(u) * (wide(s) / unit)[:, None]
    assert np.linalg.norm(residual, axis=1).max() <= limit
    assert (np.diff(s) <= 0).all() and (np.asarray(s) >= 0).all()
    assert_orthonormal_stack(u, limit), assert_orthonormal_stack(vh.conj().mT, limit)
    assert_signs(vh.reshape(-1, vh.shape[-1]))


def shapes_of(dtype, shape):
    if dtype != "f4" and shape not in [(3, 3), (5, 7), (11, 5), (21, 21)]:
        shape = (3, 3)  # whose program is compiled already
    return shape


@pytest.mark.every_jax(only=["float32-shape0"])
@pytest.mark.parametrize("shape", SHAPES)
def test_svd_of_hard_matrices_at_any_scale(shape, dtype, rng, key):
    a = hard_stack(rng, *shapes_of(dtype, shape), dtype)
    a[-1, -1, -1], a[-2, 0, 0] = np.nan, np.inf
    found, info = jaxqlp.svd(key, a, return_info=True)
    assert np.asarray(info.converged).tolist() == [True] * (len(a) - 2) + [False] * 2
    assert all(np.isnan(x[-2:]).all() for x in (*found, info.error))
    assert_is_svd(a[:-2], *(np.asarray(x)[:-2] for x in found))


@pytest.mark.parametrize(
    "n, which, rank",
    [(3, "magnitude", None), (6, "smallest", 2)]
    + [
        pytest.param(*x, marks=slow)
        for x in [
            (1, "largest", 1),
            (17, "largest", None),
            (21, "magnitude", 5),
            (21, "largest", 3),
        ]
    ],
)
def test_eigh_of_hard_matrices_at_any_scale(n, which, rank, dtype, rng, key):
    a = hard_stack(rng, n, n, dtype)
    x = np.stack([with_spectrum(rng, n, n, s, dtype) for s in (np.ones(n), 0.1 ** np.arange(n))])
    signs = x[:1] * (-1.0) ** np.arange(n) @ adjoint(x[:1])
    a = np.concatenate([signs, 1e-8 * x @ adjoint(x), a]).astype(dtype)
    a[-1, -1, 0] = np.nan
    (w, v), info = jaxqlp.eigh(key, a, rank, which=which, return_info=True)
    assert np.asarray(info.converged).tolist() == [True] * (len(a) - 1) + [False]
    assert np.isnan(w[-1]).all() and np.isnan(v[-1]).all()
    h, w, v = (wide(a) / 2 + adjoint(a) / 2)[:-1], wide(w)[:-1], np.asarray(v)[:-1]
    truth = np.linalg.eigvalsh(h)
    unit = np.where(truth.any(1), abs(truth).max(1), 1)[:, None]
    score = {"magnitude": abs, "largest": lambda x: x, "smallest": lambda x: -x}[which]
    wanted = -np.sort(-score(truth))[:, :rank]
    assert abs((score(w) - wanted) / unit).max() <= 16 * eps(dtype)
    residual = h / unit[..., None] @ v - v * (w / unit)[:, None]
    assert np.linalg.norm(residual, axis=1).max() <= limit_for(a)
    assert (np.diff(score(w)) <= 0).all()
    assert_orthonormal_stack(v, limit_for(a)), assert_signs(v.mT.reshape(-1, n))


def test_stack_equals_one_matrix_and_any_vmap_takes_the_kernel(rng, key):
    a = normal(rng, (2, 4, 3, 3), "f4") + np.diag(np.float32([27, 9, 3]))
    nested = jax.jit(jax.vmap(jax.vmap(lambda a: jaxqlp.svd(key, a, 2))))
    assert "custom_call" not in nested.lower(a).as_text()
    for together, alone in zip(nested(a), jaxqlp.svd(key, a[1, 2], 2), strict=True):
        assert distance(alone, together[1, 2]) < 1e-5


def test_rotations_that_do_not_settle_are_not_called_converged(rng, key, monkeypatch):
    monkeypatch.setattr(sweeps, "ORTHOGONAL", 0)
    with pytest.warns(RuntimeWarning, match="did not converge"):
        jaxqlp.svd(key, normal(rng, (9, 4, 2), "f4"))
    assert np.isnan(jaxqlp.polar(normal(rng, (9, 4, 2), "f4"))[0]).any()


def test_norm_that_overflows_is_not_called_converged(key):
    info = jaxqlp.svd(key, np.full((2, 2, 2), 3e38, "f4"), return_info=True)[1]
    assert not info.converged.any()


def test_only_a_dense_matrix_may_leave_the_rank_out(key):
    with pytest.raises(TypeError, match="needs a rank"):
        jaxqlp.svd(key, jaxqlp.LinearOperator((3, 3), "f4", lambda x: x))


def test_pca_of_patches_far_from_the_origin(rng, key):
    a = (normal(rng, (50, 30, 3)) * [1, 0.5, 0.01] + 1000).astype("f4")
    p, centered = jaxqlp.pca(key, a), wide(a) - wide(a).mean(1, keepdims=True)
    assert p.converged.all()
    assert distance(np.linalg.svdvals(centered), p.singular_values) <= 16 * eps("f4")
    assert distance(centered, p.scores @ p.components) <= 32 * eps("f4")


@slow
@pytest.mark.parametrize("name", ["svd", "eigh", "polar"])
def test_memory_does_not_grow_with_the_count(name, key):
    call = jaxqlp.polar if name == "polar" else lambda a: getattr(jaxqlp, name)(key, a)
    few, many = (
        jax.jit(call).lower(jax.ShapeDtypeStruct((count, 3, 3), "f4")).compile().memory_analysis()
        for count in (20_000, 2_000_000)
    )
    assert many.temp_size_in_bytes <= 1.5 * few.temp_size_in_bytes


@slow
@pytest.mark.parametrize("shape", [(8, 8), (12, 7), (7, 12)])
def test_truncating_the_qlp_of_a_singular_matrix_has_the_true_gradient(shape, rng, x64):
    a = with_spectrum(rng, *shape, [1, 0.3, 0.3, 0.01, 0.001], complex)
    da, weights = normal(rng, (2, *shape), complex)

    def loss(u, s, vh):
        return ((u[:, :3] * s[None, :3].astype(complex)) @ vh[:3] * weights).sum().real

    found = jax.jit(jax.grad(lambda a: loss(*jaxqlp.qlp(a).svd())))(a)
    up, down = (loss(*np.linalg.svd(a + t * da)) for t in (1e-6, -1e-6))
    assert np.sum(wide(found) * da).real == pytest.approx((up - down) / 2e-6, rel=1e-5)


@slow
@pytest.mark.parametrize("kind", [float, complex])
@pytest.mark.parametrize("name", ["svd", "eigh", "qlp"])
def test_derivatives_of_vectors_and_at_ties(name, kind, rng, key, x64):
    """The first matrix has distinct values, and the second a tie that the cut does not split."""
    m = 4 if name == "eigh" else 6
    a = np.stack([with_spectrum(rng, m, 4, s, kind) for s in ([4, 3, 2, 1], [4, 2, 2, 1])])
    a = a @ adjoint(a) if name == "eigh" else a
    da = normal(rng, a.shape, kind)

    @jax.jit
    def results(a):
        if name == "eigh":
            s, u = jaxqlp.eigh(key, a)
            vh = u.conj().mT
        else:
            u, s, vh = jaxqlp.svd(key, a) if name == "svd" else jaxqlp.qlp(a).svd()
        return u[0], vh[0], (u[..., :3] * s[:, None, :3].astype(a.dtype)) @ vh[:, :3]

    up, down = results(a + 1e-6 * da), results(a - 1e-6 * da)
    for found, x, y in zip(jax.jvp(results, (a,), (da,))[1], up, down, strict=True):
        assert distance((x - y) / 2e-6, found) < 1e-6
