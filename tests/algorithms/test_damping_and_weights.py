"""lstsq with damp, weights and atol, against the SVD's filter and the normal equations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import distance, eps, normal, wide, with_spectrum
from hypothesis import given
from hypothesis import strategies as st

import jaxqlp

slow = pytest.mark.slow
both = pytest.mark.parametrize("stack", [False, True])


def solve(stack, a, b, **options):
    found = jaxqlp.lstsq(np.stack([a, a]) if stack else a, b, **options)
    return jax.tree.map(lambda x: np.asarray(x)[1 if stack else ...], found)


def filtered(a, b, damp, rank):
    u, s, vh = np.linalg.svd(wide(a), full_matrices=False)
    u, s, vh = u[:, :rank], s[:rank], vh[:rank]
    return vh.conj().T * (s / (s**2 + damp**2)) @ u.conj().T @ wide(b)


@both
@pytest.mark.parametrize("shape", [(6, 7), pytest.param((60, 5), marks=slow)])
def test_damping_is_the_filter_of_the_svd(rng, dtype, shape, stack):
    for rank in 0, 3, min(shape):
        a = with_spectrum(rng, *shape, np.linspace(4, 1, rank), dtype)
        b = normal(rng, (shape[0], 2), dtype)
        for damp in 0.0, 1e-20, 1e-3, 1.0, 1e6, 1e15:
            s, x = solve(stack, a, b, damp=damp), filtered(a, b, damp, rank)
            assert s.rank == rank and distance(x, s.x) < 256 * eps(dtype)
            off = np.linalg.norm(a @ x - b, axis=0) - s.residual
            assert abs(off).max() < 256 * eps(dtype) * np.linalg.norm(b)


@both
@given(st.integers(0, 2**32), st.integers(-25, 25), st.integers(-8, 8), st.booleans())
def test_weights_damping_and_scale_at_any_size(stack, seed, exponent, more, scale):
    rng = np.random.default_rng(seed)
    a, b = normal(rng, (12, 3)) * 10.0**exponent, normal(rng, (12, 2)) * 10.0**exponent
    w = rng.uniform(0.1, 2, 12) * (np.arange(12) % 3 > 0)
    root, damp = np.sqrt(w)[:, None], 10.0 ** (more + exponent * (not scale))
    lengths = np.linalg.norm(root * a, axis=0) if scale else np.ones(3)
    x = filtered(root * a / lengths, root * b, damp, 3) / lengths[:, None]
    residual = np.linalg.norm(root * (a @ x - b), axis=0)
    a[0], b[3] = np.nan, np.inf
    s = solve(stack, a.astype("f4"), b.astype("f4"), weights=w, damp=damp, scale=scale)
    assert s.rank == 3 and distance(x, s.x) < 1e-4 and distance(residual, s.residual) < 1e-5


@both
def test_atol_in_all_four(stack):
    a = np.diag(np.float32([100, 10, 1e-2, 1e-6]))
    a = np.stack([a, a]) if stack else a
    for options, rank in ({"atol": 1.0}, 2), ({"atol": 0.0}, 3), ({"atol": 1.0, "rtol": 0.5}, 1):
        kept = np.diag(np.float32([0.01, 0.1, 100, 0]) * (np.arange(4) < rank))
        assert np.all(jaxqlp.matrix_rank(a, **options) == rank)
        assert distance(kept + 0 * a, jaxqlp.pinv(a, **options)) < 1e-6
        assert np.all(jaxqlp.lstsq(a, np.ones(4, "f4"), **options).rank == rank)
        assert np.all(np.count_nonzero(jaxqlp.null_space(a, 4, **options), (-2, -1)) == 4 - rank)


@slow
def test_each_argument_may_have_the_leading_axes(rng):
    a, b = normal(rng, (8, 3), "f4"), normal(rng, 8, "f4")
    w, damp = rng.uniform(0, 2, (5, 8)).astype("f4"), np.float32([[0], [0.5]])
    truth = [[filtered(r[:, None] * a, r * b, d[0], 3) for r in w**0.5] for d in damp]
    assert distance(truth, jaxqlp.lstsq(a, b, weights=w, damp=damp).x) < 1e-5
    each = jax.vmap(
        jax.vmap(lambda w, d: jaxqlp.lstsq(a, b, weights=w, damp=d).x, (0, None)), (None, 0)
    )
    assert distance(truth, each(w, damp[:, 0])) < 1e-5


def test_bad_weights_and_damping():
    a, b = np.ones((7, 5, 3), "f4"), np.ones(5, "f4")
    w = np.ones((7, 5), "f4")
    w[2, 4] = -1
    for options, message in [
        ({"weights": w}, r"not be negative, but weights\[2, 4\] is -1"),
        ({"weights": b[:4]}, r"shape \(5,\) or \(\.\.\., 5\)"),
        ({"weights": b[:, None]}, r"weights\[\.\.\., 0\]"),
        ({"weights": abs(w[:3])}, r"weights must have shape \(7, 5\)"),
        ({"damp": b}, r"damp must have shape \(7,\)"),
        ({"damp": 1j}, "damp must be real"),
        ({"atol": -1}, "atol must be zero or more"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            jaxqlp.lstsq(a, b, **options)
    damp = np.float32([0, 1, 1, np.nan, 1, 1, np.inf])
    x = jax.jit(lambda w, damp: jaxqlp.lstsq(a, b, weights=w, damp=damp).x)(w, damp)
    assert np.isnan(x).any(1).tolist() == [False, False, True, True, False, False, True]


@pytest.mark.every_jax(only=["False-shape2-3-False-float"])
@slow
@pytest.mark.parametrize(
    ("shape", "rank", "scale", "dtype"),
    [((7, 4), 2, False, complex), ((4, 6), 4, True, float), ((2, 7, 3), 3, False, float)],
)
@pytest.mark.parametrize("damped", [False, True])
def test_two_derivatives_in_everything(rng, x64, shape, rank, scale, dtype, damped):
    """With damping the path changes the rank, and in every case it starts at a weight of zero."""
    *batch, m, n = shape
    sizes = (m, rank), (rank, n), (m, 2), (m, n)
    at, along = ([normal(rng, (*batch, *size), dtype) for size in sizes] for _ in range(2))
    w0, dw = rng.uniform(1, 2, (2, m))
    w0[1] *= not (damped or rank < m)  # Without damping, a row of a wide matrix adds to the rank.

    def problem(t):
        u, v, b, _ = (x + t.astype(dtype) * dx for x, dx in zip(at, along, strict=True))
        on = float(damped)
        return u @ v + on * t.astype(dtype) * along[3], b, w0 + t * dw, on * (0.3 + t)

    def ours(t):
        a, b, w, damp = problem(t)
        s = jaxqlp.lstsq(a, b, weights=w, damp=damp if damped else None, scale=scale)
        return jnp.concatenate([s.x.real.ravel(), (s.residual**2).ravel()])

    def truth(t):
        a, b, w, damp = problem(np.float64(t))
        w = w[:, None]
        lengths = np.sqrt(np.sum(w * abs(a) ** 2, -2, keepdims=True)) if scale else np.ones((1, n))
        a = a / lengths
        z = (
            np.linalg.pinv(a.conj().mT @ (w * a) + damp**2 * np.eye(n), 1e-10)
            @ a.conj().mT
            @ (w * b)
        )
        return np.r_[(z / lengths.mT).real.ravel(), np.sum(w * abs(a @ z - b) ** 2, -2).ravel()]

    @jax.jit
    def orders(t):
        slope, second = jax.jvp(lambda t: jax.jvp(ours, (t,), (1.0,))[1], (t,), (1.0,))
        return slope, second, jax.grad(lambda t: ours(t).sum())(t)

    slope, second, reverse = orders(np.float64(0))
    h = 1e-4  # Differences of fourth order are off by h⁴ times a high derivative, and by eps/h².
    f = {i: truth(i * h) for i in range(-2, 3)}
    assert distance((8 * (f[1] - f[-1]) - f[2] + f[-2]) / (12 * h), slope) < 1e-7
    assert distance((16 * (f[1] + f[-1]) - f[2] - f[-2] - 30 * f[0]) / (12 * h * h), second) < 1e-4
    assert float(reverse) == pytest.approx(float(slope.sum()), rel=1e-9)


@both
@slow
def test_gradients_of_a_singular_jacobian_in_float32(rng, stack):
    """Terms in 1/damp² are real only where the rank is lost, and must not come from rounding."""

    @jax.jit
    @jax.grad
    def gradient(given):
        a, b, w, damp = given
        s = jaxqlp.lstsq(jnp.stack([a, a]) if stack else a, b, weights=w, damp=damp)
        return jnp.mean(s.x.sum(-1))

    for rank in 6, 4:
        a, b = with_spectrum(rng, 6, 7, np.linspace(2, 1, rank)), normal(rng, 6)
        for damp in 1e-3, 0.3:
            inverse = filtered(a, np.eye(6), damp, rank)
            x, y = inverse @ b, np.linalg.solve(a.T @ a + damp**2 * np.eye(7), np.ones(7))
            r, pushed = b - a @ x, inverse.sum(0)
            within = np.linalg.pinv(a, 1e-6) @ pushed
            truth = np.outer(r, y) - np.outer(pushed, x), pushed, pushed * r, -2 * damp * within @ x
            found = gradient(jax.tree.map(np.float32, (a, b, np.ones(6), damp)))
            for i in 0, 1, 3:
                assert distance(truth[i], found[i]) < 1e-4
            assert abs(truth[2] - found[2]).max() < 1e-5


@slow
def test_gradient_in_very_light_rows_and_in_padding(rng):
    a, b = normal(rng, (60, 3), "f4"), normal(rng, 60, "f4")
    w = np.r_[0, 0, 1e-20, 1e-9, np.ones(56)].astype("f4")
    gram = wide(a).T @ (w[:, None] * wide(a))
    misfit = b - a @ np.linalg.solve(gram, a.T @ (w * b))
    truth = a @ np.linalg.solve(gram, np.ones(3)) * misfit * (np.arange(60) > 0)
    a[0] = np.nan
    found = jax.jit(jax.grad(lambda w, a: jaxqlp.lstsq(a, b, weights=w).x.sum(), (0, 1)))(w, a)
    assert distance(truth, found[0]) < 1e-5 and np.isfinite(found[1]).all()


@slow
@pytest.mark.parametrize("used", [2, 3])
def test_hessian_in_weights_of_zero(x64, used):
    """With two rows in use the fit is exact, but only until another gains weight."""
    a, b, w = np.c_[np.ones(4), np.arange(4.0)], np.arange(4.0) ** 2, 1.0 * (np.arange(4) < used)
    normal_equations = jax.hessian(lambda w: jnp.linalg.solve(a.T @ jnp.diag(w) @ a, (w * b) @ a))
    found = jax.jit(jax.hessian(lambda w: jaxqlp.lstsq(a, b, weights=w).x))(w)
    assert distance(normal_equations(w), found) <= 1e-10


@slow
def test_damped_gradient_at_an_exact_fit(rng):
    a = 1.0 * rng.integers(-3, 4, (7, 2)) @ rng.integers(-3, 4, (2, 4))
    b, w = a.sum(1), np.array([1.0, -2, 3, 0.5])
    u, s, vh = np.linalg.svd(a)
    u, s, v = u[:, :2], s[:2], vh[:2].T
    gradient = jax.jit(jax.grad(lambda a, damp: jaxqlp.lstsq(a, b, damp=damp).x @ w))
    for damp in 10.0 ** -np.arange(7):
        # The residual is damp² y, and h is damp² (aᵀa + damp²)⁻¹ w.
        y = u @ (u.T @ b / (s**2 + damp**2))
        h = w - v @ (v.T @ w * s**2 / (s**2 + damp**2))
        truth = np.outer(y, h) - np.outer(u @ (v.T @ w * s / (s**2 + damp**2)), a.T @ y)
        # Rounding is magnified by σ²/damp², until that would exceed the size of what it spoils.
        assert distance(truth, gradient(a.astype("f4"), damp)) <= 8 * eps("f4") ** 0.5


MANY = {
    "dampings": lambda a, x: jaxqlp.lstsq(a, a[:, 0], damp=x[:, 0]).x,
    "weightings": lambda a, x: jaxqlp.lstsq(a, a[:, 0], weights=x).x,
    "gradient": jax.grad(lambda a, x: jaxqlp.lstsq(a, x[..., None]).x.sum()),
    "gradient in dampings": jax.grad(lambda a, x: jaxqlp.lstsq(a, a[:, 0], damp=x[:, 0]).x.sum()),
    "weighted gradient": jax.grad(lambda a, x: jaxqlp.lstsq(a, x[..., None], weights=x[0]).x.sum()),
}


@slow
@pytest.mark.parametrize("name", MANY)
def test_many_uses_of_one_matrix_do_not_copy_it(name):
    def memory(count):
        given = (jax.ShapeDtypeStruct(shape, "f4") for shape in [(20_000, 200), (count, 20_000)])
        return jax.jit(MANY[name]).lower(*given).compile().memory_analysis().temp_size_in_bytes

    # Both counts fill a chunk. What still grows has the size of the solutions.
    assert (memory(32_000) - memory(6400)) / 25_600 <= 16 * 4 * 200


@pytest.mark.every_jax(only=["damp"])
@slow
@pytest.mark.parametrize("name", ["b", "weights", "damp"])
def test_derivatives_in_chunks_are_those_of_a_loop(rng, monkeypatch, name):
    monkeypatch.setattr("jaxqlp._kernels.qr.pinv.CHUNK", 150)
    sizes = {"b": (11, 1), "weights": (11,), "damp": ()}
    a, given = (
        normal(rng, (11, 3), "f4"),
        {k: rng.uniform(1, 2, x).astype("f4") for k, x in sizes.items()},
    )
    many = rng.uniform(1, 2, (2, 17, *sizes[name])).astype("f4")

    def loss(a, x):
        fit = jaxqlp.lstsq(a, **given | {name: x})
        return jnp.sum(fit.x**2) + jnp.sum(fit.residual)

    found = jax.jit(jax.grad(loss, (0, 1)))(a, many)
    one = jax.jit(jax.grad(loss, (0, 1)))
    each = zip(*(one(a, x) for x in many.reshape(34, *sizes[name])), strict=True)
    assert distance(np.sum(next(each), 0), found[0]) <= 1e-4
    assert distance(np.reshape(next(each), many.shape), found[1]) <= 1e-4


@slow
@pytest.mark.parametrize("rank", [30, 7])
def test_path_of_dampings_of_one_tall_matrix(rng, rank):
    a, b = with_spectrum(rng, 5000, 30, np.linspace(4, 1, rank), "f4"), normal(rng, 5000, "f4")
    damps = np.float32([0, 1e-20, 1e-3, 1, 1e6, 1e15, np.nan])
    found = jaxqlp.lstsq(a, b, damp=damps)
    assert (found.rank == rank).all() and np.isnan(found.x[-1]).all()
    for damp, x, residual in zip(wide(damps[:-1]), found.x, found.residual, strict=False):
        assert distance(truth := filtered(a, b, damp, rank), x) < 1e-4
        assert distance(np.linalg.norm(a @ truth - b), residual) < 64 * eps("f4")


@slow
@pytest.mark.every_jax(only=["tall"])
@pytest.mark.parametrize("shape", [(300, 64), (64, 80)], ids=["tall", "wide"])
def test_a_path_from_one_svd_has_the_digits_of_a_qr_each(rng, shape):
    """With its columns scaled the matrix is well conditioned, so a QR loses nothing on it."""
    damps, (m, n) = np.float32([0, *np.geomspace(1e-8, 1e12, 21), np.nan]), shape
    base = with_spectrum(rng, m, n, np.linspace(2, 1, 64), "f8")
    low = with_spectrum(rng, m, n, np.linspace(2, 1, 9), "f8")
    cases = [(base, 64), (low, 9), (np.ones(shape), 1), (0 * base, 0)]
    if m > n:  # The second is too ill conditioned for the SVD to serve its slight dampings.
        cases += [(base * np.tile([short, 1], 32), 64) for short in (4e-3, 1e-4)]
    for a, rank in cases:
        a, b = a.astype("f4"), normal(rng, m, "f4")
        found = jaxqlp.lstsq(a, b, damp=damps)
        assert (found.rank == rank).all() and np.isnan(found.x[-1]).all()
        for damp, x in zip(wide(damps[:-1]), found.x, strict=False):
            assert distance(filtered(a, b, damp, rank), x) <= 64 * eps("f4"), (rank, damp)


@slow
def test_a_path_of_each_matrix_of_a_stack_and_its_gradient(rng):
    a, b = normal(rng, (2, 1, 90, 64), "f4") / 8, normal(rng, 90, "f4")
    damps = np.geomspace(0.3, 30, 12, dtype="f4")

    def loss(damps):
        return jnp.sum((x := jaxqlp.lstsq(a, b, damp=damps).x) ** 2), x

    slopes, found = jax.jit(jax.grad(loss, has_aux=True))(damps)
    for damp, x, slope in zip(wide(damps), found.swapaxes(0, 1), slopes, strict=True):
        at = lambda damp: np.stack([filtered(y, b, damp, 64) for (y,) in a])  # noqa: E731
        assert distance(at(damp), x) <= 64 * eps("f4")
        step = 1e-5 * damp
        truth = np.sum(at(damp + step) ** 2 - at(damp - step) ** 2) / (2 * step)
        assert float(slope) == pytest.approx(truth, rel=1e-4)


@slow
def test_a_value_is_kept_from_the_fourth_root_of_the_size_above_the_cutoff(rng):
    """Noise at the cutoff hides a direction best that is spread over all the columns."""
    noise = normal(rng, (2000, 2000)) / (2 * 2000**0.5)
    assert jaxqlp.matrix_rank((noise + 2000**0.25 / 2000).astype("f4"), atol=1.02) == 1
