"""Factors a `.npy` file with several processes, each of which reads only its own rows.

    python two_processes.py a.npy --process 0 &
    python two_processes.py a.npy --process 1

On several machines, give each the address of process 0 as `--coordinator`.
"""

import argparse
import functools
import json
import operator

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxqlp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("path", help="its rows must divide evenly among the devices")
parser.add_argument("--process", type=int, required=True)
parser.add_argument("--processes", type=int, default=2)
parser.add_argument("--coordinator", default="127.0.0.1:29500")
parser.add_argument("--rank", type=int, default=10)
args = parser.parse_args()

jax.distributed.initialize(
    args.coordinator,
    args.processes,
    args.process,
    cluster_detection_method="deactivate",
    coordinator_bind_address=args.coordinator,
)
mesh = jax.make_mesh((jax.device_count(),), ("rows",), (AxisType.Auto,))
file, rows_read = np.load(args.path, mmap_mode="r"), []


def read(index: tuple[slice, ...]) -> np.ndarray:
    rows_read.append([index[0].start, index[0].stop])
    return np.array(file[index])


a = jax.make_array_from_callback(file.shape, NamedSharding(mesh, PartitionSpec("rows")), read)
report = {"process": args.process, "rows_read": rows_read}
for method in (jaxqlp.rqlp, jaxqlp.sprqlp, jaxqlp.sorqlp):
    f = method(jax.random.key(0), a, args.rank)  # the same call, and key, in every process
    report[method.__name__] = {
        "values": f.values.tolist(),
        "error": float(jnp.linalg.norm(a - f.to_dense()) / jnp.linalg.norm(a)),
        "own_rows_of_Q": sum(len(shard.data) for shard in f.Q.addressable_shards),
    }

# Or each process tracks its own rows alone, and only the small trackers are exchanged.
own = jaxqlp.Tracker.empty(jax.random.key(0), file.shape[1], args.rank)
for shard in a.addressable_shards:
    own = own.add_rows(np.asarray(shard.data))
everyone = multihost_utils.process_allgather(own)
trackers = [jax.tree.map(operator.itemgetter(i), everyone) for i in range(args.processes)]
report["tracker"] = functools.reduce(jaxqlp.Tracker.merge, trackers).svd()[0].tolist()
print(json.dumps(report), flush=True)
jax.distributed.shutdown()
