"""Run by test_sharding.py on four devices: leaves of one shape that are spread in several ways."""

import sys

import jax
import numpy as np
from helpers import decaying, distance
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxqlp

jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_num_cpu_devices", 4)
mode, rng, key = sys.argv[1], np.random.default_rng(0), jax.random.key(0)
mesh = jax.make_mesh((4,), ("x",), (AxisType.Auto if mode == "auto" else AxisType.Explicit,))
specs = [P("x", None), P(None, "x"), P("x", None), P(None, "x"), P()]
tree = [jax.device_put(decaying(rng, 64, 48, "f4"), NamedSharding(mesh, x)) for x in specs]


def step(w):
    f = jaxqlp.rqlp(key, w, 4)
    return w - f.to_dense(), f.Q, f.P


def loss(mapped):
    return lambda tree: sum((x[0] ** 2).sum() for x in mapped(step, tree))


if mode == "manual":
    ours, theirs = (
        jax.shard_map(
            lambda tree, m=m: m(lambda w: step(w)[0], tree),
            mesh=mesh,
            in_specs=P("x"),
            out_specs=P("x"),
        )
        for m in (jaxqlp.map_by_shape, jax.tree.map)
    )
    assert distance(jax.jit(theirs)(tree[:3:2]), jax.jit(ours)(tree[:3:2])) < 1e-5
    sys.exit()

with jax.set_mesh(mesh):
    ways = jaxqlp.map_by_shape, jax.tree.map
    ours, theirs = (jax.jit(lambda x, m=m: m(step, x)).lower(tree).compile() for m in ways)
    pairs = [(ours(tree), theirs(tree)), [m(step, tree[:2]) for m in ways]]
    pairs.append([jax.jit(jax.grad(loss(m)))(tree[:2]) for m in ways])
    scaled = [lambda x, m=m: jax.vmap(lambda s: m(lambda w: s * w, x))(np.arange(2)) for m in ways]
    assert distance(*(jax.jit(f)(tree) for f in scaled)) == 0
for pair in pairs:
    for x, y in zip(*map(jax.tree.leaves, pair), strict=True):
        assert x.sharding.is_equivalent_to(y.sharding, 2), (x.sharding, y.sharding)
        assert distance(y, x) < 1e-3
assert ours.as_text().count(" while(") < 0.7 * theirs.as_text().count(" while(")
