"""`qrcp` and `qlp` with a key. tests/routes has their form and their first derivative."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import (
    assert_well_formed,
    decaying,
    distance,
    eps,
    error,
    left_over_lapacks,
    normal,
    singular_values,
    wide,
    with_spectrum,
)
from jax.test_util import check_grads

import jaxqlp

slow = pytest.mark.slow


def test_leaves_little_more_than_lapack(rng, key):
    shape = 150, 120
    graded = normal(rng, shape) * rng.permutation(np.logspace(0, -3, 120))
    steep = with_spectrum(rng, *shape, 0.9 ** np.arange(120))
    kahan = np.eye(*shape) @ jaxqlp.gallery.kahan(120)
    for a in normal(rng, shape), decaying(rng, *shape), graded, kahan:
        assert left_over_lapacks(np.asarray(a, "f4"), key) < 1.1
    # Where the values fall geometrically, the promise is that of two more columns.
    assert left_over_lapacks(np.asarray(steep, "f4"), key) < 1 / 0.9**2


def test_rank_and_solution_at_a_gap_for_hundreds_of_keys(rng, key):
    a = with_spectrum(rng, 40, 30, [1] * 9 + [0.1] * 3 + [1e-6] * 8, "f4")
    b = normal(rng, 40, "f4")

    def one(key):
        f, cut = jaxqlp.qlp(a, key=key), jaxqlp.qrcp(a, rtol=1e-3, key=key)
        return f.values, f.numerical_rank(1e-3), f.solve(b, 1e-3), cut, cut.numerical_rank(0)

    values, ranks, x, cut, kept = jax.jit(jax.vmap(one))(jax.random.split(key, 300))
    assert (np.diff(values[:, :12]) > 0).any() and (ranks == 12).all() and (kept == 12).all()
    # What is dropped moves the solution by its size over that of the least value that is kept.
    truth = np.linalg.pinv(wide(a), 1e-3) @ b
    assert max(distance(truth, each) for each in np.asarray(x)) < 1e-3 / 0.1
    left = wide(a).T[np.asarray(cut.perm)].mT - wide(cut.Q) @ wide(cut.R)
    assert np.linalg.norm(left, axis=1).max() <= 1e-3 * np.linalg.norm(a, axis=0).max()


def test_the_cutoff_is_relative_to_the_largest_value():
    f = jaxqlp.QLP(jnp.eye(3), jnp.diag(jnp.array([1.0, 8, 0.5])), jnp.eye(3))
    assert f.numerical_rank(0.1) == 2 and f.solve(jnp.ones(3), 0.1).tolist() == [1, 0.125, 0]


@slow
@pytest.mark.parametrize("options", [{}, {"rtol": 1e-9}, {"refine": 1}], ids=str)
def test_a_stack_at_a_rank_equals_each_matrix_with_its_own_key(rng, key, x64, options):
    a = np.stack([decaying(rng, 50, 60, complex), with_spectrum(rng, 50, 60, [3, 2, 1], complex)])
    stack, keys = jaxqlp.qlp(a, 8, key=key, **options), jax.random.split(key, 2)
    for i, x in enumerate(a):
        assert_well_formed(f := jaxqlp.qlp(x, 8, key=keys[i], **options), a.dtype, False)
        assert distance(f.to_dense(), stack.to_dense()[i]) < 1e-12
        assert error(x, f) <= 1.25 * error(x, jaxqlp.qlp(x, 8, **options)) + 64 * eps(a.dtype)
        assert distance(singular_values(x)[:3], f.svd()[1][:3]) < 0.05
    assert f.numerical_rank(1e-9) == 3


@slow
@pytest.mark.parametrize("function", [jaxqlp.qrcp, jaxqlp.qlp])
@pytest.mark.parametrize("rank", [None, 3])
def test_two_derivatives(rng, key, x64, function, rank):
    call = jax.jit(lambda a: function(a, rank, key=key)[:2])
    check_grads(call, (jnp.asarray(normal(rng, (7, 6), complex)),), 2, eps=1e-6)


@slow
@pytest.mark.parametrize("shape", [(1_000_000, 3), (3, 100_000), (5000, 40), (0, 4), (1, 1)])
def test_equal_rows_at_extreme_shapes(key, shape):
    """The bound is that of `test_equal_rows_drift_no_more_than_a_product`."""
    a = np.full(shape, 0.7, "f4")
    for f in jaxqlp.qrcp(a, key=key), jaxqlp.qlp(a, key=key):
        assert f.numerical_rank(1e-4) == min(a.size, 1)
        assert not a.size or error(a, f) < 120 * eps("f4")


def test_a_seed_is_not_a_key():
    with pytest.raises(TypeError, match="jax.random.key"):
        jaxqlp.qrcp(np.eye(2), key=0)
