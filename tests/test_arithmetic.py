"""A QLP as a matrix: sums, multiples and `compress`, against the same on dense matrices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_well_formed, distance, eps, normal, product, wide, with_spectrum

import jaxqlp
from jaxqlp import QLP

slow = pytest.mark.slow


def factors(rng, m, n, k, dtype, *batch):
    return normal(rng, (*batch, m, k), dtype), normal(rng, (*batch, k, n), dtype)


def truncated(a, k):
    u, s, vh = np.linalg.svd(wide(a), full_matrices=False)
    return u[..., :k] * s[..., None, :k] @ vh[..., :k, :]


def test_sums_and_multiples_are_exact_and_well_formed(rng, dtype):
    x, y = factors(rng, 30, 20, 4, dtype)
    f, g = QLP.from_factors(x, y), jaxqlp.qlp(normal(rng, (30, 20), dtype), 4)
    shared, zero = QLP.from_factors(x, y[::-1]), QLP.from_factors(0 * x, 0 * y)
    a, b, c = wide(x) @ wide(y), product(g), -2.5j if dtype.kind == "c" else -2.5
    for found, truth, columns in [
        (f, a, 4),
        (zero, 0 * a, 4),
        (f + g, a + b, 8),
        (sum([g, f]), a + b, 8),
        (f - g, a - b, 8),
        (f - f, 0 * a, 8),
        (f + shared, a + wide(x) @ wide(y[::-1]), 8),
        (zero + g, b, 8),
        (zero + zero, 0 * a, 8),
        (-g, -b, 4),
        (c * g, c * b, 4),
        (g * 2, 2 * b, 4),
        (jnp.asarray(0, dtype) * g, 0 * b, 4),
        (dtype.type(c) * g, c * b, 4),
        (g / c, b / c, 4),
        ((1e30 * f + 1e30 * g) / 1e30, a + b, 8),
        ((f / 1e30 - g / 1e30) * 1e30, a - b, 8),
    ]:
        assert_well_formed(found, dtype)
        assert len(found.L) == columns
        assert np.linalg.norm(product(found) - truth) <= 64 * eps(dtype) * np.linalg.norm(a)


@slow
@pytest.mark.parametrize("shape", [(5, 9, 4), (9, 5, 7), (1, 1, 3), (300_000, 3, 2)])
def test_a_sum_has_no_more_columns_than_the_matrix(shape, rng):
    x, y = factors(rng, *shape, "f4")
    f = QLP.from_factors(x, y) + QLP.from_factors(x * x, y)
    assert_well_formed(f, x.dtype)
    assert len(f.L) == min(*shape[:2], 2 * shape[2])
    assert distance(wide(x + x * x) @ y, product(f)) <= 64 * eps("f4")


def test_compress_is_the_truncated_svd(rng, dtype):
    sigma = 0.5 ** np.arange(8)
    f = jaxqlp.qlp(a := with_spectrum(rng, 30, 20, sigma, dtype), 8)
    cut = jax.jit(lambda rtol: f.compress(5, rtol=rtol))
    for found, rank in (
        (f.compress(), 8),
        (f.compress(3), 3),
        (cut(0.13), 3),
        (cut(0.0), 5),
        (cut(1.0), 0),
    ):
        assert_well_formed(found, dtype)
        assert not np.tril(found.L, -1).any() and np.count_nonzero(found.values) == rank
        assert np.linalg.norm(product(found) - truncated(a, rank)) <= 64 * eps(dtype)


@slow
def test_stacks_broadcast_and_mix_real_with_complex(rng):
    (x, y), c = factors(rng, 12, 10, 3, "f4", 2, 5), normal(rng, (2, 5), "f4")
    x[1, 4, 0, 0] = np.nan
    f, g = QLP.from_factors(x, y[0]), QLP.from_factors(*factors(rng, 12, 10, 2, "c8"))
    found = product((c * f - g).compress(4))
    dense = np.nan_to_num(c[..., None, None] * wide(x) @ y[0]) - product(g)
    assert np.isnan(found[1, 4]).all() and distance(truncated(dense, 4)[:, :4], found[:, :4]) < 1e-4


@slow
def test_momentum_stays_orthonormal_over_a_thousand_steps(rng):
    x, y = normal(rng, (40, 4), "f4"), normal(rng, (1000, 4, 30), "f4")

    def step(f, y):
        return (0.9 * f + QLP.from_factors(x, y)).compress(4), None

    f = jax.lax.scan(step, QLP.from_factors(0 * x, 0 * y[0]), y)[0]
    for basis in wide(f.Q), wide(f.P):
        assert abs(basis.T @ basis - np.eye(4)).max() <= 8 * eps("f4")
    truth = x @ np.tensordot(0.9 ** np.arange(999, -1, -1), y, 1)
    assert distance(truth, product(f)) <= 64 * eps("f4") / (1 - 0.9)


@slow
@pytest.mark.parametrize("kind", [float, complex])
def test_gradients_at_ties_shared_directions_and_zero(kind, rng, x64):
    x, y = factors(rng, 12, 10, 4, kind)
    u, vh = np.linalg.qr(x)[0], np.linalg.qr(y.T)[0].T
    moves, weights = factors(rng, 12, 10, 2, kind), normal(rng, (12, 10), kind)

    def pieces(t, x, y, c):
        t = t + 0j if kind is complex else t
        return (
            x[:, :2] + t * moves[0],
            y[:2],
            x[:, 2:] + t * moves[0][::-1],
            y[2:] + t * moves[1],
            c + t,
        )

    def ours(t, given, k):
        x1, y1, x2, y2, c = pieces(t.astype(kind), *given)
        f = QLP.from_factors(x1, y1) + c * QLP.from_factors(x2, y2)
        return jnp.sum((f if k is None else f.compress(k)).to_dense() * weights).real

    def truth(t, given, k):
        x1, y1, x2, y2, c = pieces(t, *given)
        return np.sum(truncated(x1 @ y1 + c * x2 @ y2, k) * weights).real

    slope = jax.jit(jax.grad(ours), static_argnums=2)
    for given, ranks in [
        ((x, y, 0.7), [None, 2, 4]),
        ((u * [2, 1, 2, 0.5], vh, 1.0), [None, 2, 4]),  # a tie within the cut
        ((u, vh, 1.0), [None, 4]),
        ((x[:, [0, 1, 0, 1]], y, 0.7), [None, 2, 4]),
        ((x[:, [0, 1, 0, 1]], y[[0, 1, 0, 1]], -1.0), [None, 4]),  # f − f
        ((x * [0, 0, 1, 1], y, 0.7), [None, 2, 4]),  # an adapter that starts from zero
        ((x, y, 0.0), [None, 2, 4]),
        ((0 * x, y, 0.7), [None, 4]),
    ]:
        given = *given[:2], kind(given[2])
        for k in ranks:
            expected = (truth(1e-6, given, k) - truth(-1e-6, given, k)) / 2e-6
            assert float(slope(np.float64(0), given, k)) == pytest.approx(expected, rel=1e-6)
    given = x, y, kind(0.7)
    second = jax.jit(jax.grad(jax.grad(ours)), static_argnums=2)(np.float64(0), given, 2)
    up, middle, down = (truth(t, given, 2) for t in (1e-4, 0, -1e-4))
    assert float(second) == pytest.approx((up - 2 * middle + down) / 1e-8, rel=1e-4)


def test_tuples_still_concatenate_and_other_terms_are_refused(rng):
    x, y = factors(rng, 30, 20, 4, "f4")
    f = QLP.from_factors(x, y)
    assert type(f + (1,)) is type((1,) + f) is tuple and ((1,) + f)[1] is (f + (1,))[0] is f.Q
    for call, words in [
        (lambda: f + x @ y, "to_dense"),
        (lambda: x @ y + f, "to_dense"),
        (lambda: jnp.asarray(x @ y) - f, "to_dense"),
        (lambda: f + 1, "only a QLP"),
        (lambda: f + QLP(f.P, f.L, f.Q), "30×20 and a 20×30"),
        (lambda: f * (x @ y), "f @ x"),
        (lambda: f * f, "by a number"),
        (lambda: f.compress(5), "between 1 and"),
        (lambda: QLP.from_factors(x, y.T), "Transpose"),
        (lambda: QLP.from_factors(np.stack([x] * 2), np.stack([y] * 3)), "leading axes"),
    ]:
        with pytest.raises((TypeError, ValueError), match=words):
            call()


def test_compress_of_a_diagonal_that_is_not_in_order():
    """Only singular values as they stand may skip the SVD."""
    eye = jnp.eye(4, 3)
    for diagonal, best in ([3.0, 2, 1], [3, 0, 0]), ([1.0, -3, 2], [0, -3, 0]):
        f = jaxqlp.QLP(eye, jnp.diag(jnp.array(diagonal)), eye).compress(1)
        np.testing.assert_allclose(f.to_dense(), np.diag([*best, 0]), atol=16 * eps("f4") * 3)


@pytest.mark.every_jax(only=["float32"])
@slow
def test_an_adapter_at_zero_gets_the_spare_columns(rng, dtype):
    left, (x, y) = normal(rng, (40, 2), dtype), factors(rng, 40, 30, 2, dtype)
    weights, more = normal(rng, (40, 30), dtype), normal(rng, (4, 30), dtype)

    def loss(left, x, y, right):
        f = 0.9 * QLP.from_factors(jnp.tile(left, 2), right) + QLP.from_factors(x, y)
        return jnp.sum(f.compress(4).to_dense() * weights).real

    gradient = jax.jit(jax.grad(loss, (0, 1, 2)))
    # The first term has four columns, and is of rank 2.
    for given in (left, 0 * x, y, more), (left, x, 0 * y, more), (left, 0 * x, more[:2], more):
        _, x1, y1, r = given
        truth = 0.9 * weights @ (r[:2] + r[2:]).T, weights @ y1.T, x1.T @ weights
        for found, true in zip(gradient(*given), truth, strict=True):
            assert np.linalg.norm(found - true) <= 256 * eps(dtype) * np.linalg.norm(truth[0])


@slow
def test_zero_values_count_as_zero_under_grad(rng):
    x, y = factors(rng, 12, 10, 4, "f4")

    def loss(x):
        f = QLP.from_factors(x, y)
        each = f, 3 * f, f + f, (f - f / 2).compress(4)
        seen = [(g.numerical_rank(), g.values[:4], g.solve(jnp.ones(12))) for g in each]
        return sum(jnp.sum((solution - 1) ** 2) for *_, solution in seen), seen

    plain, under_grad = jax.jit(loss), jax.jit(jax.value_and_grad(loss, has_aux=True))
    for rank in 0, 2:
        (_, seen), gradient = under_grad(given := x * (np.arange(4) < rank))
        assert np.isfinite(gradient).all()
        for found, truth in zip(seen, plain(given)[1], strict=True):
            assert found[0] == truth[0] == rank and (found[1] >= 0).all()
            assert (
                distance(truth[1], found[1]) <= 64 * eps("f4")
                and distance(truth[2], found[2]) < 1e-4
            )


@slow
def test_second_derivative_is_right_at_ties_and_nan_at_zeros(rng, dtype):
    target, v = normal(rng, (12, 9), dtype), normal(rng, (12, 3), dtype)
    y = np.eye(3, 9, dtype=dtype)
    gradient = jax.grad(lambda x: jnp.sum(abs(QLP.from_factors(x, y).to_dense() - target) ** 2))
    product = jax.jit(lambda x: jax.jvp(gradient, (x,), (v,))[1])
    bound = 0.03 if np.finfo(dtype).bits == 32 else 1e-3
    for gap in 0, 1e-7, 1e-5, 1e-3, 0.1:
        x = (np.eye(12, 3) * (1 + gap * np.arange(3))).astype(dtype)
        assert distance(2 * v.conj(), product(x)) <= bound
    assert np.isnan(product(x * (np.arange(3) < 2))).any()
