"""vmap, jit, scan and export."""

import functools
import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import RANDOMIZED, compilations, decaying, factor, python

import jaxqlp

slow = pytest.mark.slow
NAMES = ["qrcp", "qlp", *RANDOMIZED]
CALLS = {
    **{name: functools.partial(factor, name, rank=4) for name in NAMES},
    "power": functools.partial(factor, "rqlp", rank=4, power_iters=1),
    "sparse": functools.partial(factor, "sprqlp", rank=4, test_matrix="sparse"),
    "adaptive": lambda a, key: jaxqlp.adaptive_qlp(key, a, 0.1, max_rank=8),
    "sketch": lambda a, key: jaxqlp.Sketch.empty(key, a.shape, 4, dtype=a.dtype).add(a).qlp(),
}


def lane(tree, i):
    return jax.tree.map(lambda x: x[i], tree)


@pytest.mark.every_jax(only=["rqlp"])
@pytest.mark.parametrize(
    "name",
    [pytest.param(n, marks=[] if n in ("qrcp", "rqlp") else slow) for n in CALLS if n != "sparse"],
)
def test_vmap_equals_the_loop_and_nan_stays_in_its_lane(name, rng, key, x64):
    a = np.stack([decaying(rng, 40, 30) * scale for scale in (1, 1e-250, 1e250, 1, 1)])
    a[3, 5, 5], a[4, 0, 0] = np.nan, np.inf
    keys, call = jax.random.split(key, 5), CALLS[name]
    stack = (
        factor(name, a, 4, key) if name in NAMES else jax.vmap(lambda a, k: call(a, key=k))(a, keys)
    )
    for i in range(3):
        for got, expected in zip(lane(stack, i), call(a[i], key=keys[i]), strict=True):
            np.testing.assert_allclose(got, expected, atol=1e-11 * abs(np.asarray(expected)).max())
    assert all(np.isnan(x[3:]).all() for x in stack if x.dtype == a.dtype)


@slow
@pytest.mark.parametrize("name", RANDOMIZED)
def test_vmap_over_keys_and_matrices_apart(name, rng, key, x64):
    a, keys = np.stack([decaying(rng, 40, 30) for _ in range(2)]), jax.random.split(key, 3)
    grid = jax.vmap(jax.vmap(lambda a, k: factor(name, a, 4, k), (None, 0)), (0, None))(a, keys)
    for i, j in np.ndindex(2, 3):
        chex.assert_trees_all_close(lane(grid, (i, j)), factor(name, a[i], 4, keys[j]), atol=1e-11)


@slow
def test_same_shapes_do_not_compile_again(rng, key, x64):
    for name in NAMES:
        factor(name, decaying(rng, 40, 30), 4, key)
    a, other = decaying(rng, 40, 30), jax.random.key(1)
    with compilations() as seen:
        for name in NAMES:
            factor(name, a, 4, other)
        assert not seen
        jax.jit(lambda x: x + 1)(a)
        assert seen


@pytest.mark.every_jax
@slow
def test_two_batched_calls_in_one_program_do_not_hang():
    script = """
import os
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
import jax, jaxqlp
key = jax.random.key(0)
@jax.jit
def both(*matrices):
    factors = [jaxqlp.rqlp(key, a, 21, refine=0) for a in matrices]
    return [(f.svd()[1], f.solve(a[..., :2])) for f, a in zip(factors, matrices)]
matrices = [jax.random.normal(key, (256, m, 32)) for m in (256, 128)]
for _ in range(3):
    assert all((s > 0).all() for s, _ in both(*matrices))
"""
    python("-c", script)


def products(text):
    return [line for line in text.splitlines() if "stablehlo.dot" in line]


def everything(call):
    def run(key, a):
        f = call(a, key=key)
        if isinstance(f, jaxqlp.QRCP):
            return f
        return f, f.to_dense(), f @ a[0], f.svd(), f.solve(a[:, 0])

    return run


@pytest.mark.every_jax(only=["rqlp-True"])
@pytest.mark.parametrize("gradient", [False, pytest.param(True, marks=slow)])
@pytest.mark.parametrize("name", CALLS)
def test_exports_with_every_product_pinned(name, gradient, key):
    run = everything(CALLS[name])

    def loss(key, a):
        return sum(jnp.sum(x**2) for x in jax.tree.leaves(run(key, a)) if x.dtype == a.dtype)

    a = jax.ShapeDtypeStruct((400, 300), jnp.float32)
    function = jax.jit(jax.grad(loss, 1) if gradient else run)
    exported = jax.export.export(function, platforms=["cpu", "cuda", "tpu"])(key, a)
    found = products(exported.mlir_module())
    assert found and all("precision = [HIGHEST, HIGHEST]" in line for line in found)


@slow
def test_large_pivoted_qr_exports_with_every_product_pinned():
    a = jax.ShapeDtypeStruct((2, 2000, 2000), jnp.float32)
    exported = jax.export.export(jax.jit(jaxqlp.qrcp), platforms=["cpu", "cuda", "tpu"])(a)
    found = products(exported.mlir_module())
    assert found and all("precision = [HIGHEST, HIGHEST]" in line for line in found)


@pytest.mark.every_jax
@slow
def test_serialized_program_gives_the_same_result(rng, x64):
    a, key = decaying(rng, 40, 30), jax.random.PRNGKey(0)
    function = jax.jit(lambda key, a: jaxqlp.rqlp(key, a, 4))
    restored = jax.export.deserialize(jax.export.export(function)(key, a).serialize())
    chex.assert_trees_all_close(restored.call(key, a), jaxqlp.rqlp(key, a, 4), atol=1e-12)


@pytest.mark.parametrize("name", RANDOMIZED)
def test_precision_lowers_only_the_large_products_and_nothing_is_square(name, key):
    function = jax.jit(lambda a: factor(name, a, 4, key, precision="default"))
    text = function.lower(jax.ShapeDtypeStruct((400, 300), jnp.float32)).as_text()
    assert not re.search("400x400|300x300", text) and "custom_call" not in text
    for line in products(text):
        assert ("HIGHEST" in line) != bool(re.search("400x300|300x400", line))


@pytest.mark.every_jax(only=["svd"])
@slow
@pytest.mark.parametrize("name", ["svd", "eigh", "pca", "tracker", "function", "kernel"])
def test_converging_functions_and_their_gradients_export(name, key):
    def values(a):
        if name == "tracker":
            return jaxqlp.Tracker.empty(key, 300, 4).add_rows(a).svd()[0].sum()
        if name == "function":
            op = jaxqlp.LinearOperator.from_function(lambda x: a.T @ (a @ x), a[0])
            return jaxqlp.eigh(key, op, 2, which="smallest")[0].sum()
        if name == "kernel":
            c = jaxqlp.pivoted_cholesky(key, lambda x, y: jnp.exp(x @ y), 20, points=a)
            return c.logdet(0.1) + c.solve(a[0], 0.1).sum()
        return sum(jnp.sum(x**2) for x in getattr(jaxqlp, name)(key, a, 4) if x.dtype == a.dtype)

    a = jax.ShapeDtypeStruct((300, 300), jnp.float32)
    function = jax.jit(jax.value_and_grad(values))
    found = products(jax.export.export(function, platforms=["cpu", "cuda", "tpu"])(a).mlir_module())
    assert found and all("precision = [HIGHEST, HIGHEST]" in line for line in found)
