"""Run by test_sharding.py on four devices: results, layouts and compiled traffic."""

import re
import sys

import jax
import numpy as np
from helpers import decaying, distance, factor, product, traffic
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxqlp._kernels.sketches.row_blocks

jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_enable_x64", True)
jaxqlp._kernels.sketches.row_blocks.BLOCK_BYTES = 1  # several blocks on each device
if "auto" in sys.argv:  # the other orientation of the products
    jaxqlp._kernels.matrices.operators.LONG_ROW = jaxqlp._kernels.matrices.operators.NARROW = 1
M, N, K = 4 * 2003, 60, 5

name, mode = sys.argv[1:]
options = {"power": {"power_iters": 1}, "sparse": {"test_matrix": "sparse", "row_samples": 31}}.get(
    name, {}
)
name = {"power": "rqlp", "sparse": "sprqlp"}.get(name, name)


def run(a):
    return factor(name, a, K, **options)


if mode.endswith("axes"):  # by columns, and in two dimensions
    call = (lambda a: jaxqlp.svd(jax.random.key(0), a, K)) if name == "svd" else run
    dense = (lambda f: np.asarray(f[0]) * f[1] @ f[2]) if name == "svd" else product
    host = decaying(np.random.default_rng(0), 1200, 800)
    kind = AxisType.Auto if mode == "auto axes" else AxisType.Explicit
    mesh, expected = jax.make_mesh((2, 2), ("x", "y"), (kind, kind)), dense(call(host))
    for spec in P(None, ("x", "y")), P("x", "y"):
        a = jax.device_put(host, NamedSharding(mesh, spec))
        with jax.set_mesh(mesh):
            program = jax.jit(call).lower(a).compile()
        assert distance(expected, dense(jax.device_get(program(a)))) < 1e-8
        assert max(traffic(program.as_text())) < host.size / 8
    sys.exit()

host = decaying(np.random.default_rng(0), M, N)
mesh = jax.make_mesh((4,), ("rows",), (AxisType.Auto if mode == "auto" else AxisType.Explicit,))
rows = NamedSharding(mesh, P("rows", None))
a, expected = jax.device_put(host, rows), product(factor(name, host, K, **options))

if mode == "manual":  # a matrix of its own on each device
    each = jax.shard_map(
        lambda a: run(a).to_dense(), mesh=mesh, in_specs=P("rows"), out_specs=P("rows")
    )
    assert distance(product(run(host[:2003])), np.asarray(jax.jit(each)(a))[:2003]) < 1e-11
    sys.exit()

f = run(a)
assert distance(expected, product(f)) < 1e-11
assert f.Q.sharding.is_equivalent_to(rows, 2) and f.P.sharding.is_fully_replicated
assert distance(expected @ host[0], f @ host[0]) < 1e-11
assert distance(np.linalg.pinv(expected, 1e-9) @ host[:, 0], f.solve(a[:, 0])) < 1e-9
assert distance(expected, f.to_dense()) < 1e-11 and f.svd()[0].sharding.is_equivalent_to(rows, 2)

if mode == "explicit":
    jax.set_mesh(mesh)
for function in (run, jax.grad(lambda a: run(a).values.sum())):
    text = jax.jit(function).lower(a).compile().as_text()
    sizes = traffic(text)
    assert sizes and max(sizes) <= (2 * (K + 10) + 1) * N, sizes
    assert not re.search(rf"\[({M},{N}|{N},{M})\]", text.split("\n", 1)[1])
