"""lstsq, pinv, matrix_rank and null_space, against the SVD."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_orthonormal, distance, eps, normal, singular_values, wide, with_spectrum
from hypothesis import given
from hypothesis import strategies as st

import jaxqlp

slow = pytest.mark.slow
both = pytest.mark.parametrize("stack", [False, True])


def called(function, stack, *arrays, **options):
    """For one matrix, by either kernel."""
    if not stack:
        return function(*arrays, **options)
    found = function(*(np.stack([x, x]) for x in arrays), **options)
    return jax.tree.map(lambda x: np.asarray(x)[1], found)


@both
@pytest.mark.parametrize("shape", [(12, 9), pytest.param((9, 12), marks=slow)])
def test_all_four_at_every_rank(rng, dtype, shape, stack):
    (m, n), near = shape, 256 * eps(dtype)  # for a condition number of 4
    for rank in range(10):
        a = with_spectrum(rng, m, n, np.linspace(4, 1, rank), dtype)
        b, inverse = normal(rng, (m, 2), dtype), np.linalg.pinv(wide(a), 1e-3)
        s = called(jaxqlp.lstsq, stack, a, b)
        assert s.rank == rank == called(jaxqlp.matrix_rank, stack, a)
        assert s.x.dtype == dtype and distance(inverse @ b, s.x) < near
        assert abs(np.linalg.norm(a @ inverse @ b - b, axis=0) - wide(s.residual)).max() < 4 * near
        assert distance(inverse, called(jaxqlp.pinv, stack, a)) < near
        z = wide(called(jaxqlp.null_space, stack, a, size=n))
        assert distance(np.eye(n), inverse @ a + z @ z.conj().T) < near
        assert not z[:, n - rank :].any()


@both
@given(st.integers(0, 2**32), st.integers(-30, 30), st.integers(-6, 6), st.integers(0, 9))
def test_any_magnitude(stack, seed, exponent, more, rank):
    rng = np.random.default_rng(seed)
    a = with_spectrum(rng, 12, 9, np.linspace(4, 1, rank) * 10.0**exponent, "f4")
    b = (normal(rng, (12, 2)) * 10.0 ** (exponent + more)).astype("f4")
    s, x = called(jaxqlp.lstsq, stack, a, b), np.linalg.pinv(wide(a), 1e-3) @ b
    assert s.rank == rank and distance(x, s.x) < 1e-4
    assert distance(np.linalg.norm(a @ x - b, axis=0), s.residual) < 1e-4


@both
def test_nan_stays_where_it_is(rng, stack):
    a, b = normal(rng, (12, 9), "f4"), normal(rng, (12, 2), "f4")
    b[3, 0] = np.inf
    for matrix in 0 * a, a:
        s = called(jaxqlp.lstsq, stack, matrix, b)
        assert np.isnan(s.x[:, 0]).all() and np.isnan(s.residual).tolist() == [True, False]
    a[5, 5] = np.nan
    s = called(jaxqlp.lstsq, stack, a, b)
    assert s.rank == 0 and np.isnan(s.x).all() and np.isnan(called(jaxqlp.pinv, stack, a)).all()


@both
@slow
def test_kahan(rng, x64, stack):
    a = np.asarray(jaxqlp.gallery.kahan(90, 1.2)) * (1 - 1e-10) ** np.arange(90)
    assert jaxqlp.qrcp(a).numerical_rank(1e-10) == 90
    b = normal(rng, (90, 1))
    s = called(jaxqlp.lstsq, stack, a, b, rtol=1e-10)
    assert s.rank == 89 and distance(np.linalg.pinv(a, 1e-10) @ b, s.x) < 1e-9


@pytest.mark.parametrize("m", [100_000, *(pytest.param(m, marks=slow) for m in (256, 3_000_000))])
def test_exact_dependencies_at_any_height(rng, m):
    x, level = rng.uniform(0, 100, m), rng.integers(3, size=m)
    a = np.column_stack([np.ones(m), np.eye(3)[level], x, x]).astype("f4")
    s = jaxqlp.lstsq(a, (50 + 2 * x).astype("f4"))
    assert s.rank == 4 == jaxqlp.matrix_rank(a.T)
    assert distance([37.5, 12.5, 12.5, 12.5, 1, 1], s.x) < 64 * 300 * eps("f4")


def test_released_defaults_warn_of_a_real_direction(rng):
    x = rng.uniform(0, 100, 100_000)
    a, b = np.column_stack([np.ones_like(x), x]).astype("f4"), (50 + 2 * x).astype("f4")
    f = jaxqlp.qlp(a)
    for call in f.numerical_rank, jaxqlp.qrcp(a).numerical_rank, lambda: f.solve(b):
        with pytest.warns(UserWarning, match="far above rounding.*lstsq"):
            call()
    with warnings.catch_warnings(action="error"):
        assert f.numerical_rank(0.012) == 1 == jax.jit(jaxqlp.QLP.numerical_rank)(f)
        assert jaxqlp.qlp(a[:, [1, 1]]).numerical_rank() == 1


@both
def test_scale_makes_units_irrelevant(rng, stack):
    a, b = normal(rng, (12, 9), "f4"), normal(rng, (12, 2), "f4")
    a[:, 0], a[:, 1] = a[:, 2], 0
    lengths, units = np.linalg.norm(a, axis=0) + ~a.any(0), np.logspace(-25, 25, 9, dtype="f4")
    s = called(jaxqlp.lstsq, stack, a * units, b, scale=True)
    truth = np.linalg.pinv(wide(a / lengths), 1e-5) @ b
    assert s.rank == 7 and distance(truth, wide(s.x) * (lengths * units)[:, None]) < 1e-4


@slow
@pytest.mark.parametrize("shape", [(700, 690), (300, 760), (2, 300, 270)])
def test_large_matrices(rng, x64, shape):
    for rank in 250, min(shape[-2:]):
        a = np.broadcast_to(with_spectrum(rng, *shape[-2:], np.linspace(4, 1, rank)), shape)
        inverse, b = np.linalg.pinv(a, 1e-3), normal(rng, shape[-2])
        assert distance(inverse @ b, jaxqlp.lstsq(a, b).x) < 1e-12
        assert distance(inverse, jaxqlp.pinv(a)) < 1e-12
    z = jaxqlp.null_space(a := with_spectrum(rng, *shape[-2:], np.ones(250)))
    assert z.shape[1] == shape[-1] - 250 and abs(a @ z).max() < 1e-13
    assert_orthonormal(z)


@slow
def test_broadcasting_and_mapped_arguments(rng):
    a, b = normal(rng, (2, 1, 5, 3), "f4"), normal(rng, (4, 5, 2), "c8")
    s = jaxqlp.lstsq(a, b)
    assert distance(np.linalg.pinv(a) @ b, s.x) < 1e-5 and s.residual.shape == (2, 4, 2)
    ranks = jax.vmap(lambda t: jaxqlp.matrix_rank(np.diag([1, 0.1, 0.01]).astype("f4"), rtol=t))
    assert ranks(jnp.array([2, 0.3, 0.03, 0])).tolist() == [0, 1, 2, 3]
    assert jaxqlp.null_space(a[0, 0]).shape == (3, 0) and jaxqlp.null_space(a, 5).shape == (
        2,
        1,
        3,
        5,
    )


def test_errors_show_the_right_shape():
    a = np.ones((7, 5, 3), "f4")
    with pytest.raises(
        ValueError, match=r"\(5,\) or \(\.\.\., 5, p\), got \(7, 5\).*b\[\.\.\., None"
    ):
        jaxqlp.lstsq(a, a[..., 0])
    with pytest.raises(ValueError, match=r"\(7, 5, p\)"):
        jaxqlp.lstsq(a, a[:6])
    with pytest.raises(ValueError, match="needs a size"):
        jaxqlp.null_space(a)
    with pytest.raises(TypeError, match="needs a size"):
        jax.jit(jaxqlp.null_space)(a[0])


@pytest.mark.every_jax(only=["shape0-2-complex"])
@slow
@pytest.mark.parametrize(
    ("shape", "rank", "dtype"), [((6, 4), 2, complex), ((3, 5), 3, float), ((2, 5, 4), 3, float)]
)
def test_first_and_second_derivatives_at_constant_rank(rng, x64, shape, rank, dtype):
    *batch, m, n = shape
    sizes = (m, rank), (rank, n), (m, 2)
    at, along = ([normal(rng, (*batch, *size), dtype) for size in sizes] for _ in range(2))

    def values(t):
        u, v, b = (x + t.astype(dtype) * dx for x, dx in zip(at, along, strict=True))
        z, s = jaxqlp.null_space(u @ v, n), jaxqlp.lstsq(u @ v, b)
        parts = s.x, s.residual, jaxqlp.lstsq(u @ v, b, scale=True).x, jaxqlp.pinv(u @ v)
        return jnp.concatenate([x.real.ravel() for x in (*parts, z @ z.conj().mT)])

    @jax.jit
    def orders(t):
        def loss(t):
            return jnp.sum(jnp.sin(values(t)))

        return *jax.jvp(values, (t,), (1.0,)), *jax.jvp(jax.value_and_grad(loss), (t,), (1.0,))

    (_, slope, (_, reverse), (forward, second)), up, down = (
        orders(np.float64(t)) for t in (0, 1e-6, -1e-6)
    )
    assert distance((up[0] - down[0]) / 2e-6, slope) < 1e-7 and distance(forward, reverse) < 1e-10
    assert distance((up[2][1] - down[2][1]) / 2e-6, second) < 1e-6


def test_gradient_at_repeated_values_and_any_scale():
    b = jnp.arange(1.0, 4)
    gradient = jax.jit(jax.grad(lambda a, b: jaxqlp.lstsq(a, b).x.sum()))
    for size in 1.0, 1e-30, 1e30:
        assert distance(-np.tile(b, (3, 1)) / size, gradient(size * jnp.eye(3), size * b)) < 1e-6
    assert not gradient(jnp.zeros((3, 3)), b).any()


@both
def test_gradients_at_zero(rng, stack):
    def gradient(function, *arrays):
        arrays = [np.stack([x, x]) if stack else x for x in arrays]
        return np.asarray(jax.jit(jax.grad(function))(*arrays))[1 if stack else ...]

    a, b = normal(rng, (6, 3), "f4"), normal(rng, (6, 1), "f4")
    for size in 0, 1e-37:
        found = gradient(lambda b, a: 1e-3 * jaxqlp.lstsq(a, b).x.sum(), size * b, a)
        assert distance(1e-3 * np.linalg.pinv(a).sum(0), found[:, 0]) < 1e-5
    assert not gradient(lambda a: 10 * jaxqlp.pinv(a).sum(), 0 * a).any()

    def fit(w, a, b):
        return jaxqlp.lstsq(w * a, w * b, scale=True).x.sum()

    a[:, 2], ones = 0, np.ones_like(b)
    truth = 2 * np.linalg.pinv(a).sum(0)[:, None] * (b - a @ np.linalg.pinv(a) @ b)
    assert distance(truth, gradient(fit, ones, a, b)) < 1e-5


@slow
def test_no_rule_overflows_on_a_zero_matrix(key):
    def everything(a):
        calls = jaxqlp.qrcp, jaxqlp.qlp, jaxqlp.pinv, lambda a: jaxqlp.null_space(a, 2)
        keyed = jaxqlp.rqlp, jaxqlp.sprqlp, jaxqlp.sorqlp, jaxqlp.svd, jaxqlp.eigh, jaxqlp.pca
        found = [f(a) for f in calls], [f(key, a, 2) for f in keyed], jaxqlp.qlp(a).svd()
        found += jaxqlp.pca(key, a, 2, scale=True), jaxqlp.pivoted_cholesky(key, a, 2).F
        found += jaxqlp.adaptive_qlp(key, a, 0.1, max_rank=2), jaxqlp.lstsq(a, a, damp=0.0)
        return [x for x in jax.tree.leaves(found) if x.dtype == a.dtype]

    zero = jnp.zeros((6, 6))
    tangents = jax.jit(lambda a, da: jax.jvp(everything, (a,), (da,))[1])(zero, zero + 100)
    pulled = jax.jit(jax.grad(lambda a: sum(100 * x.sum() for x in everything(a))))(zero)
    assert all(np.isfinite(x).all() for x in (*tangents, pulled))


@slow
def test_solver_as_an_operator(rng, key):
    a = jnp.asarray(normal(rng, (200, 144), "f4"))
    op = jaxqlp.LinearOperator.from_function(lambda b: jaxqlp.lstsq(a, b).x, a[:, 0])
    (_, s, _), info = jaxqlp.svd(key, op, 1, return_info=True)
    assert info.converged and s[0] == pytest.approx(1 / singular_values(a)[-1], rel=2e-5)


SHAPES = [(48, 3), (49, 3), (200, 3), (256, 12), (257, 12), (256, 65), (500, 130), (3, 256)]


@pytest.mark.parametrize(
    "shape",
    [
        pytest.param(shape, marks=[] if shape == (256, 12) else slow)
        for shape in [*SHAPES, (2**15, 5), (2**15 + 1, 5)]
    ],
)
@pytest.mark.parametrize("dtype", ["float32", pytest.param("float64", marks=slow)], indirect=True)
def test_equal_rows_add_no_rank(rng, dtype, shape):
    m, n = max(shape), min(shape)
    for groups in 1, 2:
        rows = rng.integers(10, 90, (40, groups, n)) / (10 if groups == 1 else 1)
        a = rows[:, np.arange(m) * groups // m].astype(dtype)
        a, truth = a if shape[0] == m else a.mT, np.linalg.matrix_rank(rows).tolist()
        assert [jaxqlp.matrix_rank(x) for x in a] == truth == jaxqlp.matrix_rank(a).tolist()
    b = normal(rng, shape[0], dtype)
    inverse, values = np.linalg.pinv(wide(a[0]), 1e-5), singular_values(a[0])
    off = np.linalg.norm(inverse @ b - wide(jaxqlp.lstsq(a[0], b).x))
    assert off < 64 * eps(dtype) * values[0] / values[1] ** 2 * np.linalg.norm(b)


@pytest.mark.parametrize("shape", [(150, 130), pytest.param((130, 150), marks=slow)])
def test_both_sides_of_the_cutoff_for_one_matrix(rng, shape):
    """The least value stands alone below a flat spectrum, where a probe most easily misses it."""
    b = normal(rng, shape[0], "f4")
    for least, rank in (0.1, 130), (4e-3, 130), (2.5e-4, 129), (1e-6, 129), (0, 129):
        for others in 1, 2e-3:
            sigma = np.r_[1, np.full(128, max(others, least, 4e-3)), least]
            a = with_spectrum(rng, *shape, sigma, "f4")
            for tolerance in {"rtol": 1e-3}, {"atol": 1e-3}:
                assert jaxqlp.lstsq(a, b, **tolerance).rank == rank
    for rank in 0, 1, 13:  # The probe overflows on these.
        a = normal(rng, (shape[0], rank), "f4") @ normal(rng, (rank, shape[1]), "f4")
        s = jaxqlp.lstsq(a, b)
        assert s.rank == rank and distance(np.linalg.pinv(wide(a), 1e-4) @ b, s.x) < 1e-4


@both
@slow
def test_second_derivative_of_an_exact_fit(x64, stack):
    def design(t, rate):
        return jnp.exp(-t[:, None] * jnp.array([[rate, 2.0]]))

    def second(f):
        return jax.jit(lambda x: (jax.jacfwd(jax.jacfwd(f))(x), jax.hessian(f)(x)))(0.5)

    def squared(a, b):
        a = jnp.stack([a, a]) if stack else a
        return jnp.mean(jaxqlp.lstsq(a, b).residual ** 2)

    t = jnp.linspace(0, 3, 30)
    y, q = design(t, 0.5) @ jnp.array([2.0, 1]), np.linalg.qr(design(t, 0.5))[0]
    moved = 2 * t * design(t, 0.5)[:, 0]
    truth = 2 * np.sum((moved - q @ (q.T @ moved)) ** 2)
    np.testing.assert_allclose(second(lambda rate: squared(design(t, rate), y)), truth, 1e-9)
    for first in 1.0, 0.0:  # The residual is exactly zero.
        found = second(lambda s, x=first: squared(jnp.eye(3, 1), jnp.array([x, 3 * s - 1.5, 0])))
        np.testing.assert_allclose(found, 18, 1e-12)


def test_warning_where_units_cost_the_rank(rng):
    day, group = np.arange(738_000.0, 738_365), np.arange(365) % 2
    b = (0.5 * (day - day[0])).astype("f4")
    for a in np.c_[day**0, day, 0 * day, day], np.c_[day**0, group, 1 - group, day]:
        with pytest.warns(UserWarning, match="scale=True"):
            jaxqlp.lstsq(a.astype("f4"), b)
    with warnings.catch_warnings(action="error"):
        assert jaxqlp.lstsq(a.astype("f4"), b, scale=True).x[-1] == pytest.approx(0.5, rel=0.01)
        assert jaxqlp.lstsq(np.c_[a[:, :3], 10 * b].astype("f4"), b).rank == 3
        smooth = with_spectrum(rng, 150, 130, np.arange(1.0, 131) ** -4, "f4")
        assert jaxqlp.lstsq(smooth, b[:150]).rank < 50


@pytest.mark.parametrize("shape", [(0, 3), (3, 0), (0, 0), (2, 0, 3), (2, 3, 0)])
def test_empty_matrices(shape):
    a, b, (*batch, m, n) = np.zeros(shape, "f4"), np.ones(shape[-2], "f4"), shape
    s = jaxqlp.lstsq(a, b, weights=4 * b, damp=1.0)
    assert s.x.shape == (*batch, n) and not s.x.any() and not s.rank.any()
    np.testing.assert_allclose(s.residual, 2 * m**0.5, 1e-6)
    assert jaxqlp.pinv(a).shape == (*batch, n, m) and not jaxqlp.matrix_rank(a).any()
    assert (np.asarray(jaxqlp.null_space(a, n if batch else None)) == np.eye(n)).all()
    q, r, perm = jaxqlp.qrcp(a)
    assert (q.shape, r.shape) == ((*batch, m, 0), (*batch, 0, n))
    assert (np.asarray(perm) == np.arange(n)).all()
    f = jaxqlp.qlp(a)
    assert f.to_dense().shape == shape and not f.numerical_rank().any()
    assert [x.shape for x in f.svd()] == [(*batch, m, 0), (*batch, 0), (*batch, 0, n)]
    assert f.solve(b).shape == (*batch, n)
    assert jaxqlp.lstsq(np.eye(3, dtype="f4"), np.ones((3, 0), "f4")).rank == 3
