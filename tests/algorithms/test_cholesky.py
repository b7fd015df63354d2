"""`pivoted_cholesky` against dense linear algebra, and against pivots drawn one at a time."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import compilations, distance, eps, normal, wide, with_spectrum
from hypothesis import given
from hypothesis import strategies as st

import jaxqlp
from jaxqlp import pivoted_cholesky

slow = pytest.mark.slow
N, K = 200, 20


def rbf(length):
    return lambda x, y: jnp.exp(-jnp.sum((x - y) ** 2) / length**2)


def rbf_matrix(x, length):
    return np.exp(-((wide(x)[:, None] - wide(x)) ** 2).sum(2) / float(length) ** 2)


def check(a, c):
    """It is the Nyström approximation from its pivots, and knows its error."""
    f, pivots, unit = wide(c.F), np.asarray(c.pivots), abs(wide(a)).max() or 1
    used, left = pivots[pivots >= 0], wide(a) / unit - (f / unit) @ f.conj().T
    assert len(set(used)) == len(used) and (pivots[len(used) :] == -1).all()
    assert not f[:, len(used) :].any() and f[:, : len(used)].any(0).all()
    assert abs(left[:, used]).max(initial=0) < 256 * eps(c.F.dtype)
    trace = np.trace(wide(a) / unit).real or 1
    assert abs(c.error - np.trace(left).real / trace) < 64 * eps(c.F.dtype)
    return len(used), abs(left).max()


def test_matrices_of_any_rank_and_scale(rng, key, dtype):
    for rank in 0, 1, 7, K, 60:
        b = wide(normal(rng, (N, rank), dtype))
        for scale in 1, float(np.finfo(dtype).max) / 1e3, float(np.finfo(dtype).tiny) * 1e12:
            a = (scale * b @ b.conj().T).astype(dtype)
            used, left = check(a, pivoted_cholesky(key, a, K))
            assert used == min(rank, K) and (rank > K or left < 1000 * eps(dtype))
    a = np.diag(0.1 ** np.arange(N) * (np.arange(N) < K)).astype(dtype)
    assert check(a, pivoted_cholesky(key, a, K))[1] < 16 * eps(dtype)


@given(
    distinct=st.sampled_from([1, 3, 12, N]),
    length=st.sampled_from([0.01, 1, 5, 1000]),
    rtol=st.sampled_from([0, 1e-3, 0.3]),
    seed=st.integers(0, 1000),
)
def test_kernel_with_duplicate_points_to_a_tolerance(distinct, length, rtol, seed):
    x = normal(np.random.default_rng(seed), (distinct, 2), "f4")[np.arange(N) % distinct]
    c = pivoted_cholesky(jax.random.key(seed), rbf(jnp.float32(length)), K, points=x, rtol=rtol)
    used, _ = check(rbf_matrix(x, np.float32(length)), c)
    assert used <= distinct and (used == K or c.error <= max(rtol, 1e-5))
    assert c.error + np.sum(wide(c.F[:, used - 1]) ** 2) / N > rtol


@pytest.mark.every_jax
def test_new_parameters_and_points_compile_nothing(rng, key):
    for again, length in enumerate(jnp.float32([1, 2])):
        x = normal(rng, (N, 2), "f4")
        with compilations() as seen:
            c = pivoted_cholesky(key, rbf(length), K, points=x)
        check(rbf_matrix(x, length), c)
        assert not (again and seen)


def one_at_a_time(rng, a, rank):
    f, d = np.zeros((len(a), rank)), a.diagonal().copy()
    for j in range(rank):
        p = rng.choice(len(a), p=d / d.sum())
        column = a[p] - f @ f[p]
        f[:, j] = column / column[p] ** 0.5
        d = np.maximum(d - f[:, j] ** 2, 0)
    return d.sum() / np.trace(a)


@slow
def test_error_is_that_of_pivots_drawn_one_at_a_time(rng, key):
    """The means of 400 draws have a standard error below 1 %."""
    centers = 5 * normal(rng, (40, 5))
    clustered = centers[np.minimum(rng.geometric(0.15, N), 39)] + 0.1 * normal(rng, (N, 5))
    keys = jax.random.split(key, 400)
    run = jax.jit(jax.vmap(lambda k, a: pivoted_cholesky(k, a, K).error, (0, None)))
    for a in rbf_matrix(clustered, 1), rbf_matrix(normal(rng, (N, 5)), 3):
        expected = np.mean([one_at_a_time(rng, a, K) for _ in keys])
        assert np.mean(run(keys, a.astype("f4"))) == pytest.approx(expected, rel=0.03)


def test_says_what_is_not_positive_semidefinite(rng, key):
    x = normal(rng, (N, 8), "f4")
    gram = x @ x.T
    distances = np.sqrt(((x[:, None] - x) ** 2).sum(2))
    indefinite = gram - 1.01 * np.outer(x[:, 0], x[:, 0])
    for a in -gram, indefinite, distances, np.tril(gram), np.diag(np.float32([-1, *[1] * (N - 1)])):
        with pytest.raises(ValueError, match="not positive semidefinite"):
            pivoted_cholesky(key, a, K)
    with pytest.warns(RuntimeWarning, match="NaN or Inf"):
        assert np.isnan(pivoted_cholesky(key, gram * np.where(np.eye(N), 1, np.nan), K).F).all()


@slow
def test_lanes_of_a_stack_do_not_harm_each_other(rng, key):
    good = [rbf_matrix(normal(rng, (N, 2)), length) for length in (1, 100)]
    stack = np.float32([*good, -good[0], good[0] * np.inf])
    c = jax.jit(lambda a: pivoted_cholesky(key, a, K))(stack)
    for i in 0, 1:
        check(good[i], jax.tree.map(lambda x, i=i: x[i], c))
    assert np.isnan(c.F[2:]).all() and np.isnan(c.error[2:]).all() and (c.pivots[2:] == -1).all()
    b, shifts = normal(rng, N, "f4"), np.float32([1, 2, 3, 4])
    assert distance(np.linalg.solve(good[1] + 2 * np.eye(N), b), c.solve(b, shifts)[1]) < 1e-4
    with pytest.raises(ValueError, match=r"at \(2,\) is not positive"):
        pivoted_cholesky(key, stack, K)


def test_solve_logdet_and_storage(rng, key, dtype, tmp_path):
    b = wide(normal(rng, (N, 12), dtype)) * 0.5 ** np.arange(12)
    c = pivoted_cholesky(key, (b @ b.conj().T).astype(dtype), K)
    jaxqlp.save(tmp_path / "c.npz", c)
    c, y = jaxqlp.load(tmp_path / "c.npz"), normal(rng, N, dtype)
    for shift in 1, 1e-4:
        a = wide(c.F) @ wide(c.F).conj().T + shift * np.eye(N)
        f, s, _ = np.linalg.svd(wide(c.F))
        values = np.r_[s**2, np.zeros(N - K)] + shift
        assert distance(f @ (f.conj().T @ y / values), c.solve(y, shift)) < 1000 * eps(dtype)
        assert c.logdet(shift) == pytest.approx(np.linalg.slogdet(a)[1], rel=1e-5)
    with pytest.raises(ValueError, match="positive"):
        c.solve(y, 0.0)


@slow
def test_derivatives_in_the_parameters_and_a_pytree_of_points(rng, key, x64):
    x, y, classes = normal(rng, (40, 2)), normal(rng, 40), np.arange(40) % 3

    def kernel(t):
        def entry(p, q):
            phase = jnp.exp(1j * (t * (p["x"][0] - q["x"][0])).astype(complex))
            return (
                jnp.where(p["class"] == q["class"], rbf(t)(p["x"], q["x"]), 0).astype(complex)
                * phase
            )

        return entry

    def factored(t):
        return pivoted_cholesky(key, kernel(t), 9, points={"x": x * t**2, "class": classes})

    def measure(t):
        c = factored(t)
        return c.logdet(t) + y @ c.solve(y, t).real + c.error + c.F[:, 3].imag.sum(), c.pivots

    def truth(t):
        z = x * t**2
        a = rbf_matrix(z, t) * (classes[:, None] == classes) * np.exp(1j * t * (z[:, :1] - z[:, 0]))
        f = a[:, pivots] @ np.linalg.inv(np.linalg.cholesky(a[np.ix_(pivots, pivots)])).conj().T
        full = f @ f.conj().T + t * np.eye(40)
        value = np.linalg.slogdet(full)[1] + y @ np.linalg.solve(full, y).real
        return value + 1 - np.sum(abs(f) ** 2) / 40 + f[:, 3].imag.sum()

    t, h = jnp.float64(1.3), 1e-4
    (slope, pivots), (curve, _) = jax.jit(
        lambda t: jax.jvp(jax.grad(measure, has_aux=True), (t,), (1.0,))
    )(t)
    before, at, after = (truth(1.3 + step) for step in (-h, 0, h))
    assert slope == pytest.approx((after - before) / (2 * h), rel=1e-6)
    assert curve == pytest.approx((after - 2 * at + before) / h**2, rel=1e-4)


@slow
def test_gradient_of_a_matrix_of_lower_rank(rng, key):
    b, weights = normal(rng, (N, 3), "f4"), normal(rng, (N, N), "f4")

    def measure(b):
        f = pivoted_cholesky(key, b @ b.T, K).F
        return jnp.sum(weights * (f @ f.T))

    assert distance((weights + weights.T) @ b, jax.jit(jax.grad(measure))(b)) < 1e-4


@slow
def test_many_points_take_few_columns_and_little_memory(rng, key):
    n, x = 300_000, normal(rng, (300_000, 30), "f4")
    program = jax.jit(lambda x: pivoted_cholesky(key, rbf(8.0), K, points=x)).lower(x).compile()
    assert program.memory_analysis().temp_size_in_bytes < 4 * (4 * n * K)
    c = program(x)
    rows = np.r_[c.pivots, n - 1]
    assert distance(rbf_matrix(x[rows], 8)[:K], wide(c.F[c.pivots]) @ wide(c.F[rows]).T) < 1e-5
    counts = []

    def counted(x, y):
        counts.append(x.size * y.size // 4 if x.shape != y.shape else x.size // 2)
        return np.exp(-((np.asarray(x) - np.asarray(y)) ** 2).sum(-1))

    def kernel(x, y):
        return jax.pure_callback(counted, x[0], x, y, vmap_method="expand_dims")

    pivoted_cholesky(key, kernel, K, points=x[:5000, :2])
    assert K * 5000 < sum(counts) < 1.25 * K * 5000


@pytest.mark.parametrize(
    ("a", "points", "kind", "words"),
    [
        (rbf(1), None, TypeError, "points="),
        (np.eye(3), np.ones(3), TypeError, "function of two points"),
        (np.ones((3, 4)), None, ValueError, "square"),
        (rbf(1), (np.ones(3), np.ones(4)), ValueError, "one leading axis"),
        (lambda x, y: x * y, np.ones((3, 2)), ValueError, "scalar"),
        (rbf(1), np.ones((1, 2)), ValueError, "rank must be between 1 and"),
    ],
)
def test_error_names_its_cause(key, a, points, kind, words):
    with pytest.raises(kind, match=words):
        pivoted_cholesky(key, a, 2, points=points)


@pytest.mark.parametrize("rank", [12, 7])
def test_square_factor_and_a_small_shift(rng, key, dtype, rank):
    root = with_spectrum(rng, 12, 12, np.linspace(2, 1, rank), dtype)
    c, b = jaxqlp.pivoted_cholesky(key, root @ root.conj().T, 12), normal(rng, 12, dtype)
    for shift in 1, 1e-4, *[1e-8, 1e-30] * (rank == 12):
        whole = wide(c.F) @ wide(c.F).conj().T + shift * np.eye(12)
        near = 64 * eps(dtype) * np.linalg.cond(whole)
        assert distance(np.linalg.solve(whole, b), c.solve(b, shift)) < near
        assert abs(np.linalg.slogdet(whole)[1] - float(c.logdet(shift))) < 12 * near


@pytest.mark.filterwarnings("error")
def test_points_that_32_bits_cannot_hold(rng, key):
    def factor(points):
        return jaxqlp.pivoted_cholesky(key, lambda p, q: 1 / (1 + (p - q) ** 2), 2, points=points)

    with pytest.raises(ValueError, match="do not fit in int32.*offset"):
        factor(np.array([0, 2**32]))
    for times in 1.7e9 + np.arange(50) * 60, 1.7e9 + rng.uniform(0, 3e8, 50), 1e5 + rng.random(50):
        with pytest.raises(UserWarning, match="far from zero.*offset"):
            factor(times)
    assert factor(rng.uniform(0, 1000, 50)).error < 1
