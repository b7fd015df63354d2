"""An export whose batch axis is symbolic serves stacks of any length."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import distance, eps, with_spectrum

import jaxqlp

KEY = jax.random.key(0)


def usv(u, s, vh):
    return u * s[..., None, :] @ vh


def by_qrcp(a):
    q, r, perm = jaxqlp.qrcp(a)
    return q @ jnp.take_along_axis(r, jnp.argsort(perm)[:, None, :], 2)


def by_eigh(a):
    v = jaxqlp.eigh(KEY, a.mT @ a)[1]
    return a @ v @ v.mT


def by_pca(a):
    p = jaxqlp.pca(KEY, a)
    return p.scores @ p.components + p.mean[:, None, :]


# Each gives back its matrices.
CALLS = {
    "polar": lambda a: jnp.matmul(*jaxqlp.polar(a)),
    "qrcp": by_qrcp,
    "qlp": lambda a: jaxqlp.qlp(a).to_dense(),
    "keyed qlp": lambda a: jaxqlp.qlp(a, key=KEY).to_dense(),
    "rqlp": lambda a: jaxqlp.rqlp(KEY, a, a.shape[2]).to_dense(),
    "sprqlp": lambda a: jaxqlp.sprqlp(KEY, a, a.shape[2]).to_dense(),
    "sorqlp": lambda a: jaxqlp.sorqlp(KEY, a, a.shape[2]).to_dense(),
    "adaptive_qlp": lambda a: jaxqlp.adaptive_qlp(KEY, a, 0.0, max_rank=a.shape[2]).to_dense(),
    "lstsq": lambda a: a @ jaxqlp.lstsq(a, a).x,
    "pinv": lambda a: a @ jaxqlp.pinv(a) @ a,
    "svd": lambda a: usv(*jaxqlp.svd(KEY, a)),
    "eigh": by_eigh,
    "pca": by_pca,
    "matrix_function": lambda a: jaxqlp.matrix_function(jax.nn.relu, a),
    "gradient": jax.grad(lambda a: jnp.sum(jaxqlp.svd(KEY, a)[1] ** 2) / 2),
}
CASES = [(name, (5, 3)) for name in CALLS]
CASES += [(name, (300, 30)) for name in ("qlp", "lstsq", "svd", "gradient")]


@pytest.mark.every_jax(only=["polar-shape0", "lstsq-shape8"])
@pytest.mark.parametrize(
    "name, shape", [pytest.param(*x, marks=[pytest.mark.slow] * (x[0] != "polar")) for x in CASES]
)
def test_one_export_serves_any_count(name, shape, rng):
    stack = jax.ShapeDtypeStruct((*jax.export.symbolic_shape("b"), *shape), "f4")
    exported = jax.export.export(jax.jit(CALLS[name]))(stack)
    for count in 1, 40:
        values = np.linspace(3, 1, shape[1])
        a = np.stack([with_spectrum(rng, *shape, values, "f4") for _ in range(count)])
        assert distance(a, exported.call(a)) <= 9 * 16 * eps("f4")  # The condition number is 3.


def with_gradient(call):
    def both(a, x):
        return call(a, x), jax.grad(lambda a: jnp.sum(call(a, x) ** 2))(a)

    return both


def for_each_key(call):
    return jax.vmap(lambda a, x: call(jax.random.key(x.view("u4")), a), (None, 0))


# Each takes one matrix, and a vector of positive numbers whose length is symbolic.
USES = {
    "b": lambda a, x: jaxqlp.lstsq(a, x[:, None, None] * a[None, :, :1] ** 2).x,
    "weights": lambda a, x: jaxqlp.lstsq(a, a[:, 0] ** 2, weights=x[:, None] + a.T[:1] ** 2).x,
    "damp": lambda a, x: jaxqlp.lstsq(a, a[:, 0] ** 2, damp=x).x,
    "rtol": jax.vmap(lambda a, x: jaxqlp.pinv(a, rtol=x / 100), (None, 0)),
    "keys of rqlp": for_each_key(lambda key, a: jaxqlp.rqlp(key, a, 3).values),
    "keys of svd": for_each_key(lambda key, a: jaxqlp.svd(key, a, 3)[1]),
}
USED = [(name, (5, 3)) for name in USES] + [(name, (300, 64)) for name in ("b", "weights", "damp")]


@pytest.mark.slow
@pytest.mark.parametrize("name, shape", USED)
def test_one_export_serves_any_count_of_uses_of_one_matrix(name, shape, rng):
    a = with_spectrum(rng, *shape, np.linspace(3, 1, shape[1]), "f4")
    call, x = jax.jit(with_gradient(USES[name])), np.linspace(1, 2, 13, dtype="f4")
    vector = jax.ShapeDtypeStruct(jax.export.symbolic_shape("b"), "f4")
    exported = jax.export.export(call)(a, vector)
    for wanted, found in zip(call(a, x), exported.call(a, x), strict=True):
        assert distance(wanted, found) <= 27 * 16 * eps("f4")  # A gradient has the cube of 3.


@pytest.mark.parametrize("name", CALLS)
def test_a_symbolic_side_is_refused_with_advice(name):
    stack = jax.ShapeDtypeStruct(jax.export.symbolic_shape("2, m, 3"), "f4")
    call = (lambda a: jaxqlp.eigh(KEY, a @ a.mT)) if name == "eigh" else CALLS[name]
    with pytest.raises(TypeError, match="symbolic size m.*Export once for each size"):
        jax.export.export(jax.jit(call))(stack)
