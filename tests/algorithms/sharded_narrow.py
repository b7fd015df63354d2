"""Run by test_sharding.py on four devices: the careful long sums move no rows."""

import jax
import jax.numpy as jnp
import numpy as np
from helpers import distance, traffic
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

from jaxqlp._kernels.arithmetic.products import dot, inner

jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_enable_x64", True)
rows = NamedSharding(jax.make_mesh((4,), ("rows",), (AxisType.Auto,)), P("rows", None))


@jax.jit
def gram_matrices(a):
    n = a.shape[1]
    pulled = jax.vjp(lambda x: dot(a, x), jnp.eye(n))[1](a)[0]
    twice = jax.vjp(lambda b: inner(a, b), a)[1](jnp.eye(n))[0]
    return inner(a, a), dot(a.T, a), pulled, inner(a, twice)


for shape in (4 * 2003, 1), (4 * 2003, 3), (4 * 2003, 4), (4 * 2003, 15), (4 * 70_001, 4):
    host = np.random.default_rng(0).standard_normal(shape)
    a = jax.device_put(host, rows)
    for found in gram_matrices(a):
        assert distance(host.T @ host, found) < 1e-13
    sizes = traffic(gram_matrices.lower(a).compile().as_text())
    assert 0 < max(sizes) <= 16 * 16, (shape, sizes)
