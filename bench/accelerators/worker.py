"""One process for one compiler. It reads the trips of the loops, and prints its counts."""

import collections
import json
import os
import signal
import socket
import sys
from typing import Any

import jax
from jax.experimental import topologies

from jaxqlp._jax_compat import x64_mode
from jaxqlp._kernels.tracing.platforms import accelerator_code

from .cases import CASES, Case
from .hlo import distinct_kernels, launches
from .loops import named_control_flow

# From NVIDIA's figures for the A100 with 40 GB.
A100 = """
platform_name: "CUDA"
device_description_str: "A100"
dnn_version_info { major: 9 minor: 10 }
gpu_device_info {
  cuda_compute_capability { major: 8 }
  clock_rate_ghz: 1.41  core_count: 108  fpus_per_core: 64
  device_memory_size: 42949672960  memory_bandwidth: 1555000000000  l2_cache_size: 41943040
  registers_per_block_limit: 65536  registers_per_core_limit: 65536
  shared_memory_per_block: 49152  shared_memory_per_block_optin: 166912
  shared_memory_per_core: 167936
  threads_per_block_limit: 1024  threads_per_core_limit: 2048  threads_per_warp: 32
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
}
"""
FATAL = "SEGV", "ABRT", "BUS", "FPE", "ILL", "TRAP", "TERM"


def absent_device(target: str) -> Any:
    if target == "a100":
        found = topologies.get_topology_desc(platform="cuda", target_config=A100, topology="1x1x1")
        return found.devices[0]
    if {name for _, name in socket.if_nameindex()} - {
        "lo"
    } or "TPU_SKIP_MDS_QUERY" not in os.environ:
        raise SystemExit("libtpu is loaded only with no network. Run python -m bench accelerators.")
    found = topologies.get_topology_desc("v5e:2x2", "tpu")
    for name in FATAL:  # Its own handlers would look for somewhere to report a crash.
        signal.signal(getattr(signal, f"SIG{name}"), signal.SIG_DFL)
    return found.devices[0]


def program_of(case: Case) -> Any:
    return jax.jit(lambda words, a: case.call(jax.random.wrap_key_data(words), a))


def trips(case: Case) -> collections.Counter[str]:
    """A stack runs twice: as on a GPU, and with the rotations that a TPU takes."""
    tally: collections.Counter[str] = collections.Counter()
    for platform in ("gpu", "tpu")[: len(case.shape) - 1]:
        with x64_mode(case.x64), accelerator_code(platform), named_control_flow(tally):
            jax.block_until_ready(program_of(case)(jax.random.PRNGKey(0), case.matrix()))
            jax.effects_barrier()
    return tally


def counted(case: Case, device: Any, tally: dict[str, int]) -> dict[str, Any]:
    """`hlo.launches`, with the bytes of ``scratch`` and the CPU's ``seconds`` to compile."""
    mesh = jax.sharding.Mesh([device], "device")
    place = jax.sharding.NamedSharding(mesh, jax.sharding.PartitionSpec())
    types = (jax.ShapeDtypeStruct(*x, sharding=place) for x in (((2,), "u4"), (case.shape, "f4")))
    began = sum(os.times()[:4])
    with x64_mode(case.x64), accelerator_code(device.platform), named_control_flow():
        compiled = program_of(case).lower(*types).compile()
    seconds, scratch = sum(os.times()[:4]) - began, compiled.memory_analysis().temp_size_in_bytes
    costs = {"scratch": scratch, "seconds": seconds}
    return (
        launches(text := compiled.as_text(), tally) | costs | {"compiled": distinct_kernels(text)}
    )


if __name__ == "__main__":
    target, *names = sys.argv[1:]
    if target == "cpu":
        print(json.dumps({name: trips(CASES[name]) for name in names}))
    else:
        device, known = absent_device(target), json.load(sys.stdin)
        print(json.dumps({name: counted(CASES[name], device, known[name]) for name in names}))
