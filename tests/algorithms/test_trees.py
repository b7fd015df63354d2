"""`map_by_shape` against `jax.tree.map`."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import compilations, decaying, distance, normal

import jaxqlp
from jaxqlp import map_by_shape
from jaxqlp._kernels.stacks import repeated


@pytest.fixture
def tree(rng):
    wide, tall = (normal(rng, (3, *shape), "f4") for shape in ((4, 6), (6, 4)))
    half = [jnp.asarray(x, jnp.bfloat16) for x in wide[:2]]
    return {"a": list(wide), "b": (tall[0], {"c": tall[1]}), "half": half, "one": tall[2, 0]}


@pytest.mark.every_jax
@pytest.mark.parametrize("how", [jax.jit, lambda f: f])
@pytest.mark.parametrize("key", [jax.random.key(1), jax.random.PRNGKey(1)])
def test_each_leaf_gets_its_key_and_each_shape_one_trace(tree, how, key):
    traced, states = [], jax.tree.map(lambda x: {"mean": 2 * x, "count": np.int32(x.size)}, tree)

    def f(key, x, state):
        traced.append((x.shape, x.dtype))
        return {"x": x * state["mean"], "drawn": jax.random.bits(key, (2,)), "n": state["count"]}

    found = how(lambda *trees: map_by_shape(f, *trees, key=key))(tree, states)
    assert len(traced) == len(set(traced)) == 4
    keys = jax.tree.unflatten(jax.tree.structure(tree), list(jax.random.split(key, 8)))
    expected = jax.tree.map(lambda x, key, state: f(key, x, state), tree, keys, states)
    chex.assert_trees_all_equal(found, expected)
    chex.assert_trees_all_equal_dtypes(found, expected)


def test_arguments_that_are_not_arrays_stay_as_they_are(rng):
    leaves, ranks = list(normal(rng, (4, 5, 5), "f4")), [1, 2, 2, None]
    found = jax.jit(lambda leaves: map_by_shape(lambda x, k: x[:k], leaves, ranks))(leaves)
    chex.assert_trees_all_equal(found, [x[:k] for x, k in zip(leaves, ranks, strict=True)])
    signs = map_by_shape(lambda x, zero: jnp.signbit(zero), leaves[:2], [0.0, -0.0])
    assert list(map(bool, signs)) == [False, True]
    assert jax.jit(lambda x: map_by_shape(lambda _: None, x))(leaves) == [None] * 4
    assert map_by_shape(abs, {"none": None}, key=jax.random.key(0)) == {"none": None}


def test_mistakes_are_named(tree):
    with pytest.raises(TypeError, match="tree comes second"):
        map_by_shape(tree, abs)
    with pytest.raises(TypeError, match="jax.random.key"):
        map_by_shape(abs, tree, key=0)
    with pytest.raises(ValueError, match="(?i)mismatch|expected"):
        map_by_shape(jnp.add, tree, tree["a"])


@pytest.mark.every_jax(only=["128"])
@pytest.mark.parametrize("branches", [128, pytest.param(2, marks=pytest.mark.slow)])
def test_two_derivatives_in_leaves_and_closures_under_vmap(tree, monkeypatch, branches):
    monkeypatch.setattr(repeated, "MOST_BRANCHES", branches)

    def loss(mapped, gain, tree):
        counts = jax.tree.map(lambda x: jnp.int32(len(x)), tree)
        each = lambda x, n: jnp.sin(gain * x.astype("f4")).sum() * n.astype("f4")  # noqa: E731
        return jnp.prod(jnp.stack(jax.tree.leaves(mapped(each, tree, counts)))[:3]) / 100

    def derivatives(mapped):
        gradient = jax.grad(lambda x: loss(mapped, *x))
        return lambda gain: jax.jvp(gradient, ((gain, tree),), ((gain, tree),))

    gains = np.float32([0.5, 1])
    ours, theirs = (jax.jit(jax.vmap(derivatives(m)))(gains) for m in (map_by_shape, jax.tree.map))
    chex.assert_trees_all_close(ours, theirs, rtol=1e-4, atol=1e-3)


def test_a_new_lambda_outside_jit_compiles_nothing(tree):
    map_by_shape(lambda x: jnp.linalg.norm(x), tree)
    with compilations() as seen:
        map_by_shape(lambda x: jnp.linalg.norm(x), tree)
    assert not seen


@pytest.mark.slow
def test_factorizations_and_their_gradients(rng, key, x64):
    leaves = [decaying(rng, *shape) for shape in [(30, 20), (20, 30)] * 3]

    def loss(mapped, leaves):
        found = mapped(lambda x: jaxqlp.rqlp(key, x, 3, power_iters=1), leaves)
        return sum(i * jnp.sum(f.to_dense() ** 3) for i, f in enumerate(found))

    ours = jax.jit(jax.grad(lambda x: loss(map_by_shape, x)))
    for x, y in zip(ours(leaves), jax.grad(lambda x: loss(jax.tree.map, x))(leaves), strict=True):
        assert distance(y, x) < 1e-9


@pytest.mark.slow
@pytest.mark.optimized
@pytest.mark.parametrize("kind", ["float32", "bfloat16"])
def test_memory_is_at_most_one_more_copy_of_the_largest_group(kind):
    shapes = [(256, 768), (768, 256), (512, 384), (384, 512)] * 12
    leaves = [jax.ShapeDtypeStruct(shape, kind) for shape in shapes]

    def scratch(mapped):
        program = jax.jit(lambda x: mapped(lambda w: w - w[:, :8] @ w[:8], x)).lower(leaves)
        return program.compile().memory_analysis().temp_size_in_bytes

    group = 12 * 256 * 768 * jnp.dtype(kind).itemsize
    assert scratch(map_by_shape) <= scratch(jax.tree.map) + group
