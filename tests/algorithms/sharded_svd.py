"""Run by test_sharding.py on four devices: `svd`, `pca`, and trackers that merge."""

import functools
import re
import sys

import jax
import numpy as np
from helpers import decaying, singular_values
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxqlp

jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_num_cpu_devices", 4)
M, N, K = 4 * 203, 240, 5
mode, key, host = sys.argv[1], jax.random.key(0), decaying(np.random.default_rng(0), M, N, "f4")
mesh = jax.make_mesh((4,), ("rows",), (AxisType.Explicit if mode == "explicit" else AxisType.Auto,))
a = jax.device_put(host, rows := NamedSharding(mesh, P("rows", None)))
empty, sigma = jaxqlp.Tracker.empty(key, N, K), singular_values(host)[:K]

if mode == "manual":

    @jax.jit
    @functools.partial(jax.shard_map, mesh=mesh, in_specs=P("rows"), out_specs=P("rows"))
    def on_each_device(part):
        everyone = jax.lax.all_gather(empty.add_rows(part), "rows")
        trackers = [jax.tree.map(lambda x, i=i: x[i], everyone) for i in range(4)]
        merged = functools.reduce(jaxqlp.Tracker.merge, trackers)
        return merged.svd()[0][None], jaxqlp.svd(key, part, K)[1][None]

    merged, own = map(np.asarray, on_each_device(a))
    np.testing.assert_allclose(merged, np.tile(sigma, (4, 1)), 1e-3)
    np.testing.assert_allclose(own[0], singular_values(host[:203])[:K], 1e-5)
    for shape in (4 * 700, 160), (4 * 150, 150), (4 * 20, 20):  # the other paths and their rules
        functions = [jaxqlp.svd, jaxqlp.pca, jaxqlp.eigh][: 2 + (shape[0] == 4 * shape[1])]
        gradients = [jax.grad(lambda a, f=f: f(key, a, K)[0].sum()) for f in functions]
        each = jax.shard_map(
            lambda a, gs=gradients: [g(a) for g in gs],
            mesh=mesh,
            in_specs=P("rows"),
            out_specs=P("rows"),
        )
        assert jax.eval_shape(each, np.zeros(shape, "f4"))[0].shape == shape
    sys.exit()

np.testing.assert_allclose(empty.add_rows(a).svd()[0], sigma, 1e-3)
function = jax.jit(lambda a: jaxqlp.pca(key, a, K, scale=mode == "auto")).lower(a).compile()
p, x = function(a), host - host.mean(axis=0)
truth = singular_values(x / x.std(axis=0, ddof=1) if mode == "auto" else x)
np.testing.assert_allclose(p.singular_values, truth[:K], 1e-5)
assert p.scores.sharding.is_equivalent_to(rows, 2) and p.components.sharding.is_fully_replicated
assert not re.search(rf"\[({M},\d\d+|\d\d+,{M})\]", function.as_text().split("\n", 1)[1])
