"""Test matrices from a user's function, and studies of them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import RANDOMIZED, compilations, decaying, eps, error, normal, wide

import jaxqlp
from jaxqlp import bounds

slow = pytest.mark.slow
M, N, L = 60, 40, 15


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[slow] * (x != "sprqlp")) for x in RANDOMIZED]
)
def test_the_papers_steps_with_the_given_matrices(rng, key, dtype, name):
    a, asked = decaying(rng, M, N, dtype), {}

    def draw(key, shape, dtype):
        asked[shape] = key, (x := jax.random.rademacher(key, shape, dtype))
        return size * x.astype(dtype)

    def run():
        return RANDOMIZED[name](key, a, L, oversample=0, test_matrix=draw)

    size = 1.0
    f, v = run(), np.linalg.qr(wide(a) @ asked[N, L][1])[0]
    left = wide(asked[M, 2 * L + 1][1]).T if name == "sprqlp" else v.conj().T
    assert error(v @ np.linalg.pinv(left @ v) @ left @ a, f) <= 1000 * eps(dtype)
    keys = {str(jax.random.key_data(x)) for x in (key, *(x for x, _ in asked.values()))}
    assert len(keys) == 1 + len(asked) == 2 + (name == "sprqlp")
    size = 2.0**-100
    with compilations() as seen:
        assert np.array_equal(run().L, f.L) and not seen


@slow
def test_each_matrix_of_a_stack_gets_its_own_and_it_may_be_traced(rng, key):
    a, keys = decaying(rng, M, N, "f4"), jax.random.split(key, 2)

    def values(key, a, p):
        def sparse(key, shape, dtype):
            return jax.random.bernoulli(key, p, shape)

        return jaxqlp.rqlp(key, a, 5, test_matrix=sparse).values

    both = jax.jit(values)(key, jnp.stack([a, a]), 0.3)
    assert not np.allclose(*both, rtol=1e-4)
    np.testing.assert_allclose(both, [values(x, a, 0.3) for x in keys], 1000 * eps("f4"))


@slow
def test_the_ridge_with_a_singular_test_matrix(rng, key):
    def repeated(key, shape, dtype):
        return jax.random.normal(key, shape, dtype)[:, np.arange(shape[1]) // 2] * (
            np.arange(shape[1]) > 1
        )[None, :].astype("f4")

    a = normal(rng, (M, 3), "f4") @ normal(rng, (3, N), "f4")
    assert error(a, jaxqlp.sprqlp(key, a, 5, ridge=True, test_matrix=repeated)) <= 1000 * eps("f4")


@slow
@pytest.mark.parametrize("method, kind", [("sorqlp", jax.random.rademacher), ("sprqlp", "sparse")])
def test_a_study_runs_that_sketch_and_says_what_its_bounds_assumed(rng, key, method, kind):
    a = decaying(rng, 300, N, "f4")
    study = bounds.monte_carlo(key, a, 5, method=method, trials=4, test_matrix=kind)
    for trial, found in zip(jax.random.split(key, 4), study.whole_frobenius, strict=True):
        f = RANDOMIZED[method](trial, a, L, oversample=0, test_matrix=kind)
        assert found == pytest.approx(error(a, f) * np.linalg.norm(a), rel=1e-3)
    free = [
        x for x, check in study.checks.items() if "a Gaussian test matrix" not in check.bound.unmet
    ]
    assert free == ["singular values, upper"] * (method == "sorqlp")
    assert "assumed a Gaussian" in repr(study) and len(repr(study).splitlines()) < 20


def test_a_plain_number_is_a_bound_that_must_always_hold():
    assert bounds.check_bound([1, 2, 3, 4], 3.5)[1::2] == (0.25, False)
    assert bounds.check_bound([[1, 2], [3, 4]], jnp.float32(4))[1::2] == (0, True)
    assert bounds.check_bound([[1, 2], [3, 4]], [2, 2], lower=True).rate == 0.5
    with pytest.raises(TypeError, match="Bound or a real number"):
        bounds.check_bound([1.0], "sharp")


def test_misuse(key):
    a = np.ones((M, N), "f4")
    for draw, words in [
        ("sparse", "or a function"),
        (np.ones((N, L)), "or a function.*an array of shape"),
        (lambda key, shape, dtype: jnp.ones(shape[::-1]), rf"\({N}, {L}\).*that shape"),
        (lambda key, shape, dtype: jnp.ones(shape, "c8"), "the matrix is real"),
    ]:
        with pytest.raises((ValueError, TypeError), match=words):
            jaxqlp.rqlp(key, a, 5, test_matrix=draw)
    with pytest.raises(ValueError, match="ridge belongs"):
        bounds.monte_carlo(key, a, 5, ridge=True)
