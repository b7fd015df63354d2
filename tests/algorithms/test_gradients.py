"""Derivatives against central differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import decaying, distance, factor, normal, with_spectrum, x64_mode

import jaxqlp

slow = pytest.mark.slow
pytestmark = pytest.mark.usefixtures("x64")
NAMES = ["qrcp", "qlp", "rqlp", "sprqlp", "sorqlp"]


def small(name):
    return {} if name in ("qrcp", "qlp") else {"oversample": 3}


def flat(tree):
    leaves = [x for x in jax.tree.leaves(tree) if jnp.issubdtype(x.dtype, jnp.inexact)]
    return jnp.concatenate([part.ravel() for x in leaves for part in (x.real, x.imag)])


def check(function, a, rng):
    """Forward mode against differences, and reverse mode against forward mode."""

    @jax.jit
    def both(a, da, weights):
        y, push = jax.linearize(lambda a: flat(function(a)), a)
        return y, push(da), jax.linear_transpose(push, a)(weights)[0]

    da, h = normal(rng, a.shape, a.dtype), 1e-7
    weights = normal(rng, jax.eval_shape(lambda a: flat(function(a)), a).shape)
    _, forward, reverse = both(a, da, weights)
    difference = (both(a + h * da, da, weights)[0] - both(a - h * da, da, weights)[0]) / (2 * h)
    assert distance(difference, forward) < 1e-6
    assert np.sum(np.asarray(reverse) * da).real == pytest.approx(
        weights @ np.asarray(forward), rel=1e-9
    )


@pytest.mark.every_jax(only=["rqlp-shape10-3-complex"])
@pytest.mark.parametrize(
    ("name", "shape", "rank", "dtype"),
    [
        pytest.param(
            name,
            shape,
            rank,
            dtype,
            marks=[] if shape == (24, 14) and name in ("qrcp", "rqlp") else slow,
        )
        for name in NAMES
        for shape, rank, dtype in [
            ((24, 14), 3, complex),
            ((20, 1030), 4, float),
            ((6, 9), 6, complex),
            ((270, 260), 3, float),
            ((270, 5), 3, complex),
        ]
    ],
)
def test_factors(name, shape, rank, dtype, rng):
    check(lambda a: factor(name, a, rank, **small(name)), decaying(rng, *shape, dtype), rng)


@slow
def test_result_methods(rng):
    def function(a):
        f = jaxqlp.qlp(a, 4)
        u, s, vh = f.svd()
        halves = jnp.outer(u[:, 0], vh[0]), s  # singular vectors have a free phase
        return f.values, f.to_dense(), f @ a[0], f.truncate(2), f.solve(a[:, :2] ** 2), halves

    check(function, decaying(rng, 9, 7, complex), rng)


def sketched(key, a):
    s = jaxqlp.Sketch.empty(key, a.shape, 3, oversample=3, dtype=a.dtype)
    s = s.add_rows(0, a[:9]).scale(a[0, 0] + 1).merge(s.add_columns(2, a[:, :4]))
    s = s.add_entries([1, 2], [3, 3], a[0, :2]).add(a)
    return s.qlp(), s.error(s.qlp())


@slow
@pytest.mark.parametrize(
    "function",
    [
        sketched,
        lambda key, a: jaxqlp.rqlp(key, a, 3, oversample=2, power_iters=2),
        lambda key, a: jaxqlp.sprqlp(key, a, 3, oversample=2, row_samples=20, test_matrix="sparse"),
        lambda key, a: jaxqlp.rqlp(
            key, jaxqlp.LinearOperator(a.shape, a.dtype, lambda x: a @ x), 3
        ),
        lambda key, a: jaxqlp.adaptive_qlp(key, a, 0.2, max_rank=8).to_dense(),
        lambda key, a: jaxqlp.qlp(a, rtol=0.1, refine=1).to_dense(),
    ],
    ids=["sketch", "power", "sparse", "operator", "adaptive", "rtol"],
)
def test_other_paths(function, key, rng):
    check(lambda a: function(key, a), decaying(rng, 40, 36), rng)


@slow
def test_sorqlp_whose_first_blocks_are_singular(key, rng, small_blocks):
    a = decaying(rng, 203, 17)
    a[:100] = 0
    check(lambda a: jaxqlp.sorqlp(key, a, 3, oversample=2), a, rng)


@pytest.mark.parametrize(
    "name", ["rqlp", *(pytest.param(n, marks=slow) for n in ("qlp", "sprqlp", "sorqlp"))]
)
def test_exactly_low_rank(name, rng):
    @jax.jit
    def derivatives(a, da):
        def function(a):
            f = factor(name, a, 4)
            return f.values, f.to_dense(), f, f.svd(), f.solve(a[:, 0])

        y, push = jax.linearize(function, a)
        return y, push(da), jax.linear_transpose(push, a)(y)

    for rank in (4, 2):
        a = with_spectrum(rng, 40, 30, [4, 3, 2, 1][:rank])
        keeps_rank = normal(rng, (40, 40)) @ a + a @ normal(rng, (30, 30))
        assert distance(keeps_rank, derivatives(a, keeps_rank)[1][1]) < 1e-9
        # Off the rank, Algorithm 3's values depend on a basis that is arbitrary at `a`.
        da = keeps_rank if name == "sprqlp" else normal(rng, a.shape)
        up, down = (derivatives(a + h * da, da)[0][0][:rank] for h in (1e-7, -1e-7))
        assert distance((up - down) / 2e-7, derivatives(a, da)[1][0][:rank]) < 1e-6
    for singular in (a, 0 * a, 0 * a + 2, np.eye(40, 30) * (np.arange(30) < 2)):
        assert np.isfinite(flat(derivatives(singular, normal(rng, a.shape)))).all()


@pytest.mark.parametrize("name", ["qlp", *(pytest.param(n, marks=slow) for n in NAMES[2:])])
def test_matrix_of_twos_in_float32(name):
    with x64_mode(False):
        gradient = jax.jit(jax.grad(lambda a: factor(name, a, 1).values[0]))
        for scale in (2.0, 1e-30, 1e30):
            np.testing.assert_allclose(gradient(jnp.full((2, 4), scale)), 8**-0.5, rtol=1e-5)


@pytest.mark.parametrize("name", ["qrcp", *(pytest.param(n, marks=slow) for n in NAMES[1:])])
def test_both_orders_with_vmap_and_both_jacobians(name, rng):
    a = np.stack([decaying(rng, 8, 11) for _ in range(2)])

    def values(a):
        return jnp.diagonal(factor(name, a, 2, **small(name))[1])

    inside = jax.jit(jax.vmap(jax.jacrev(values)))(a)
    outside = jax.jit(jax.grad(lambda a: jax.vmap(values)(a).sum()))(a)
    assert distance(inside.sum(axis=1), outside) < 1e-10
    assert distance(inside[1], jax.jit(jax.jacfwd(values))(a[1])) < 1e-10


@pytest.mark.every_jax(only=["qrcp"])
@pytest.mark.parametrize("name", ["qrcp", *(pytest.param(n, marks=slow) for n in NAMES[1:])])
def test_second_derivatives(name, rng):
    def loss(a):
        q, t, _ = factor(name, a, 2, **small(name))
        return jnp.sum(t**3) + jnp.sum(q**3)

    check(jax.grad(loss), decaying(rng, 14, 10), rng)


@slow
def test_gradient_is_the_same_at_any_scale(key, rng):
    a = decaying(rng, 30, 20)
    values = jax.jit(
        jax.grad(lambda a: jaxqlp.rqlp(key, a, 3, oversample=2, power_iters=1).values.sum())
    )
    for scale in (1e-280, 1e280):
        assert distance(values(a), values(a * scale)) < 1e-10


@pytest.mark.every_jax(only=["2"])
@slow
@pytest.mark.parametrize("power_iters", [1, 2])
def test_nearly_low_rank_in_float32(key, rng, power_iters):
    def cut(a):
        u, s, vh = np.linalg.svd(a)
        return u[:, :4] * s[:4] @ vh[:4]

    def function(a):
        return jaxqlp.rqlp(key, a, 4, power_iters=power_iters).to_dense()

    weights = normal(rng, (60, 40))
    with x64_mode(False):
        gradient = jax.jit(jax.grad(lambda a: jnp.sum(function(a) * weights.astype("f4"))))
        for tail in (1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 0):
            a = with_spectrum(rng, 60, 40, np.r_[4, 3, 2, 1, np.full(36, tail)])
            # The derivative of the cut is self-adjoint.
            truth = (cut(a + 1e-6 * weights) - cut(a - 1e-6 * weights)) / 2e-6
            assert distance(truth, gradient(a.astype("f4"))) < 1e-3, tail
