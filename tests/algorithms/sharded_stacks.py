"""Run by test_sharding.py on four devices: a stack stays where it is."""

import functools
import sys

import jax
import numpy as np
from helpers import distance, normal, traffic
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxqlp

jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_enable_x64", True)
mode, rng = sys.argv[1], np.random.default_rng(0)
mesh = jax.make_mesh((4,), ("i",), (AxisType.Explicit if mode == "explicit" else AxisType.Auto,))
spread = NamedSharding(mesh, P("i"))
host, b = normal(rng, (4 * 301, 12, 11)), normal(rng, 12)
host[::3, :, 0] = host[::3, :, 1]
a, truth = jax.device_put(host, spread), np.linalg.pinv(host, 1e-10) @ b


def run(a):
    key, corner = jax.random.key(0), a[..., :3, :3]
    small = jaxqlp.svd(key, corner)[1], jaxqlp.eigh(key, corner)[0], jaxqlp.polar(corner)[1]
    same = functools.partial(jaxqlp.matrix_function, jax.nn.relu)
    if mode == "explicit" and jax.__version_info__ < (0, 8):  # Its transposes gather the stack.
        small += (2 * same(corner),)
    else:
        small += (jax.grad(lambda x: (same(x) ** 2).sum())(corner),)
    return jaxqlp.qlp(a).to_dense(), jaxqlp.lstsq(a, b).x, small


if mode == "manual":
    each = jax.shard_map(run, mesh=mesh, in_specs=P("i"), out_specs=P("i"))
    one = jax.shard_map(
        lambda a: jaxqlp.pinv(a[0])[None], mesh=mesh, in_specs=P("i"), out_specs=P("i")
    )
    assert distance(truth[::301], jax.jit(one)(a) @ b) < 1e-10
    functions = [each]
else:
    functions = [run, jax.vmap(run)]
    tall, y = normal(rng, (4000, 5)), normal(rng, 4000)
    found = jaxqlp.lstsq(*jax.device_put((tall, y), spread)).x
    assert distance(np.linalg.lstsq(tall, y)[0], found) < 1e-12
if mode == "explicit":
    jax.set_mesh(mesh)
for function in functions:
    program = jax.jit(function).lower(a).compile()
    dense, x, (s, w, h, twice) = program(a)
    corner = host[:, :3, :3]
    assert (
        distance(np.linalg.svdvals(corner), s) < 1e-13
        and distance(corner.mT @ corner, np.asarray(h) @ np.asarray(h)) < 1e-13
    )
    assert distance(np.linalg.eigvalsh(corner + corner.mT) / 2, np.sort(w)) < 1e-13
    assert distance(2 * corner, twice) < 1e-9
    assert distance(host, dense) < 1e-13 and distance(truth, x) < 1e-10
    assert x.sharding.is_equivalent_to(spread, 2)
    assert max(traffic(program.as_text()), default=0) <= 4 * 256  # flags, but no matrix
