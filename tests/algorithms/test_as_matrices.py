"""Factorizations and operators stand for their matrices."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import (
    assert_values,
    assert_well_formed,
    decaying,
    distance,
    eps,
    error,
    normal,
    product,
    singular_values,
)

import jaxqlp
from jaxqlp import QLP, LinearOperator, Sketch, Tracker

slow = pytest.mark.slow
M, N, K = 60, 40, 5


def test_shape_and_transpose_of_a_qlp(rng, key, dtype):
    f = jaxqlp.rqlp(key, decaying(rng, M, N, dtype), K)
    assert (f.shape, f.mT.shape, type(f.mT)) == ((M, N), (N, M), QLP)
    assert_well_formed(f.mT, dtype)
    assert error(product(f).T, f.mT) <= 64 * eps(dtype)


@slow
def test_transpose_of_a_stack_and_its_gradient_at_ties_and_zeros(rng):
    x, y, w = np.eye(M, K, dtype="f4"), np.eye(K, N, dtype="f4"), normal(rng, (2, N, M), "f4")
    both = np.stack([x, x * (np.arange(K) < 2)])
    assert QLP.from_factors(both, y).mT.shape == (2, N, M)
    gradient = jax.grad(lambda x: jnp.vdot(w, QLP.from_factors(x, y).mT.to_dense()))(both)
    assert distance(w.mT @ y.T, gradient) <= 64 * eps("f4")


@slow
@pytest.mark.parametrize("kind", ["f4", "c8"])
def test_a_sketch_takes_updates_of_low_rank_and_vectors_under_scan(rng, key, kind):
    x, y = normal(rng, (3, M, 1), "f4"), normal(rng, (3, 1, N), "f4")

    def step(s, update):
        x, y, i = update
        s = s.add(QLP.from_factors(x, y))
        return s.add_rows(i, y[0]).add_columns(i, x[:, 0]), None

    empty = Sketch.empty(key, (M, N), 9, dtype=kind)
    s, a = jax.lax.scan(step, empty, (x, y, np.arange(3)))[0], (x @ y).sum(0)
    a[:3] += y[:, 0]
    a[:, :3] += x[..., 0].T
    assert error(a, s.qlp()) <= 256 * eps("f4")


@slow
def test_a_qlp_is_taken_wherever_an_operator_is(rng, key):
    f = jaxqlp.rqlp(key, decaying(rng, M, N, "f4"), K)
    a, truth = product(f), singular_values(product(f))
    assert_values(jaxqlp.svd(key, f, 3)[1], truth, 1e-5)
    assert_values(Tracker.empty(key, N, 3).add_rows(f).svd()[0], truth, 1e-5)
    assert_values(jaxqlp.pca(key, f, 3).singular_values, singular_values(a - a.mean(0)), 1e-5)
    assert_values(jaxqlp.eigh(key, QLP(f.P, jnp.diag(f.values), f.P), 3)[0], f.values, 1e-5)
    for method in jaxqlp.rqlp, jaxqlp.sprqlp:
        assert error(a, method(key, f, K)) <= 64 * eps("f4")
    assert jaxqlp.bounds.estimate_error(key, f, f).high <= 1000 * eps("f4")
    slope = jax.grad(lambda c: jaxqlp.svd(key, QLP(f.Q, c * f.L, f.P), 1)[1][0])(1.0)
    assert slope == pytest.approx(truth[0], rel=1e-5)


@pytest.mark.every_jax(only=["float32-derived"])
@pytest.mark.parametrize(
    "kind", ["derived", *(pytest.param(x, marks=slow) for x in ("given", "function"))]
)
def test_products_and_transpose_of_an_operator(rng, dtype, kind):
    a = normal(rng, (M, N), dtype)
    adjoint = (lambda y: a.conj().T @ y) if kind == "given" else None
    op = LinearOperator((M, N), dtype, lambda x: a @ x, adjoint)
    op = LinearOperator.from_function(op.matmat, a[0]) if kind == "function" else op
    x, y = normal(rng, (2, N, 3), np.result_type(dtype, "c8")), normal(rng, (2, 3, M), dtype)
    for found, truth in [
        (op @ x, a @ x),
        (jax.jit(jnp.asarray)(y[0, 0]) @ op, y[0, 0] @ a),
        (y @ op, y @ a),
        (jax.jit(lambda op: op.mT @ y[0].T)(op), a.T @ y[0].T),
        (op.mT.mT @ a[0], a @ a[0]),
        (op.rmatmat(y[0].T), a.conj().T @ y[0].T),
    ]:
        assert found.shape == truth.shape and found.dtype == truth.dtype
        assert distance(truth, found) <= 64 * eps(dtype)


def test_a_derived_adjoint_follows_a_new_function_and_is_checked():
    op, ones = LinearOperator((3, 3), jnp.float32, lambda x: 2 * x), np.ones((3, 1), "f4")
    assert (dataclasses.replace(op, matmat=lambda x: 3 * x).rmatmat(ones) == 3).all()
    with pytest.raises(ValueError, match="derived adjoint is wrong"):
        ones.T @ dataclasses.replace(op, matmat=jax.lax.stop_gradient)


def test_misuse(key):
    f = QLP(jnp.eye(M, K), jnp.eye(K), jnp.eye(N, K))
    for call, words in [
        (lambda: jaxqlp.qrcp(f), "to_dense"),
        (lambda: jaxqlp.stream_qlp(key, f, 2), "no rows to stream"),
        (lambda: jaxqlp.svd(key, jax.tree.map(lambda x: x[None], f), 2), "jax.vmap"),
        (lambda: Sketch.empty(key, (N, M), K).add(f), r"shape \(40, 60\)"),
        (lambda: Sketch.empty(key, (M, N), K).add_rows(0, np.ones(M)), r"\(b, 40\)"),
        (lambda: LinearOperator((3, 3), "f4", jnp.flip) @ np.ones(4), r"\(3,\)"),
    ]:
        with pytest.raises((ValueError, TypeError), match=words):
            call()
