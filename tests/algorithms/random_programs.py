"""Run by test_sharding.py on two devices: random linear programs beside their dense matrices."""

import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from helpers import distance
from jax import lax
from jax.sharding import PartitionSpec as P

from jaxqlp import LinearOperator
from jaxqlp._checks import matrix
from jaxqlp._kernels.matrices.operators import adjoint_product, right_product

jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_num_cpu_devices", 2)
rng, N, EYE = np.random.default_rng(int(sys.argv[1])), 3, np.eye(3, dtype="f4")
mesh = jax.make_mesh((2,), ("i",), (jax.sharding.AxisType.Auto,))


def scanned(f, w, x):
    return lax.scan(lambda x, _: (f(w, x), None), x, length=2)[0]


def looped(f, w, x):
    return lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, f(w, c[1])), (0, x))[1]


def with_jvp(f, w, x):
    g = jax.custom_jvp(f)
    g.defjvp(lambda primals, tangents: jax.jvp(partial(f, primals[0]), primals[1:], tangents[1:]))
    return g(w, x)


def with_vjp(f, w, x):
    flipped = jax.custom_vjp(lambda x: x[::-1])
    flipped.defvjp(lambda x: (x[::-1], None), lambda _, y: (y[::-1],))
    return flipped(f(w, x))


def by_callback(f, w, x):
    y = f(w, x)
    like = jax.ShapeDtypeStruct(y.shape, y.dtype)
    return jax.pure_callback(np.negative, like, y, vmap_method="sequential") + 0 * y


def branched(f, w, x):
    return lax.cond(w[0, 0] > 0, lambda x: f(w, x), lambda x: -f(w, x), x)


# A program around another, and its matrix from the other's.
WRAPPERS = {
    "scan": (scanned, lambda w, a: a @ a),
    "while": (looped, lambda w, a: a @ a),
    "cond": (branched, lambda w, a: np.sign(w[0, 0]) * a),
    "jit": (lambda f, w, x: jax.jit(lambda x: f(w, x))(x), lambda w, a: a),
    "checkpoint": (lambda f, w, x: jax.checkpoint(f)(w, x), lambda w, a: a),
    "relu": (lambda f, w, x: f(w, x) + jax.nn.relu(w) @ x, lambda w, a: a + np.maximum(w, 0)),
    "jvp": (with_jvp, lambda w, a: a),
    "vjp": (with_vjp, lambda w, a: a[::-1]),
    "callback": (by_callback, lambda w, a: -a),
}


def program(names):
    if not names:
        return lambda w, x: jnp.tanh(w) @ x, np.tanh
    (wrap, matrix_of), (f, dense) = WRAPPERS[names[0]], program(names[1:])
    return lambda w, x: wrap(f, w, x), lambda w: matrix_of(w, dense(w))


def on_devices(f):
    def one(*xs):
        return f(*(x[0] for x in xs))[None]

    return jax.jit(jax.shard_map(one, mesh=mesh, in_specs=P("i"), out_specs=P("i")))


for names in rng.permutation(2 * list(WRAPPERS)).reshape(-1, 3).tolist():
    (f, dense), ws = program(names), rng.standard_normal((2, N, N), "f4")
    # JAX can transpose no loop or callback, and take no custom_vjp forwards.
    adjoint = not {"while", "callback"} & set(names) and not {"jvp", "vjp"} <= set(names)
    eyes = np.stack([EYE, EYE])
    for flat in False, True:

        def entries(w, x=EYE, f=f, flat=flat, adjoint=adjoint):
            if flat:
                op = LinearOperator((N, N), "f4", lambda x: f(w, x))
            else:
                op = LinearOperator.from_function(lambda v: f(w, v), np.zeros(N, "f4"))
            op, x = matrix(op, "test", both_sides=adjoint), jnp.asarray(x)
            a = right_product(op, x, lax.Precision.HIGHEST)
            return jnp.stack([a, adjoint_product(op, x).T if adjoint else a])

        # A custom rule keeps the types that from_function traced it with.
        shared = partial(entries, adjoint=adjoint and (flat or not {"jvp", "vjp"} & set(names)))
        jitted = jax.jit(entries)
        for way, found in {
            "eager": [entries(jnp.asarray(w)) for w in ws],
            "jit": [jitted(w) for w in ws],
            "vmap": jax.jit(jax.vmap(entries))(ws),
            "own weights": on_devices(entries)(ws),
            "own vectors": on_devices(lambda x, w=ws[0], f=shared: f(jnp.asarray(w), x))(eyes)[:1],
        }.items():
            for w, both in zip(ws, np.asarray(found), strict=False):
                assert distance([dense(w)] * 2, both) < 1e-4, (names, flat, way)
