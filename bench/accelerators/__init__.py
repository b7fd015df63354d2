"""What the real compilers for an A100 and a TPU v5e make of each function, with no hardware.

Each compiler needs Python 3.12 or newer, in an environment of its own, whose `python` is named by

    JAXQLP_A100_PYTHON    pip install jax-cuda12-pjrt jax-cuda12-plugin nvidia-cuda-nvcc-cu12
                          and then jax and jaxlib of the plugin's version
    JAXQLP_TPU_PYTHON     pip install "jax[tpu]"

libtpu asks a cloud's metadata server unless it is told not to. So it is only ever loaded in a
process that has no network, and is skipped where `unshare -n` cannot make one.
"""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parent.parent.parent
OFFLINE_TPU = {
    "TPU_SKIP_MDS_QUERY": "1",
    "TPU_ACCELERATOR_TYPE": "v5litepod-4",
    "TPU_WORKER_HOSTNAMES": "localhost",
    "TPU_WORKER_ID": "0",
    "ENABLE_RUNTIME_UPTIME_TELEMETRY": "0",
}


def launcher(target: str) -> list[str] | None:
    """The command that starts the target's Python, if there is one."""
    if not (python := os.environ.get(f"JAXQLP_{target.upper()}_PYTHON")):
        return None
    if target != "tpu":
        return [python]
    if not shutil.which("unshare") or subprocess.run(["unshare", "-n", "true"]).returncode:
        return None
    return ["unshare", "-n", python]


def counts(target: str, names: list[str], trips: Any = None) -> dict[str, dict[str, Any]]:
    """`worker.counted` for each case, with the ``trips`` of `trips_on_a_cpu`."""
    command = launcher(target)
    assert command is not None
    return _work(command, target, names, trips or trips_on_a_cpu(names))


def trips_on_a_cpu(names: list[str]) -> Any:
    return _work([sys.executable], "cpu", names, None)


def _work(command: list[str], target: str, names: list[str], trips: Any) -> Any:
    settings = {"JAX_PLATFORMS": "cpu", "XLA_FLAGS": ""} | (OFFLINE_TPU if target == "tpu" else {})
    printed = subprocess.check_output(
        [*command, "-m", "bench.accelerators.worker", target, *names],
        input=json.dumps(trips),
        text=True,
        cwd=ROOT,
        env=os.environ | settings,
    )
    return json.loads(printed.splitlines()[-1])


def table() -> None:
    from ..harness import Unavailable, head, row
    from .cases import CASES

    if not (targets := [target for target in ("a100", "tpu") if launcher(target)]):
        raise Unavailable(__doc__)
    names = [name for name in CASES if not name.startswith("small")]
    trips = trips_on_a_cpu(names)
    for target in targets:
        asking = [*launcher(target), "-c", "import jax; print(jax.__version__)"]
        version = subprocess.check_output(asking, text=True, env=os.environ | OFFLINE_TPU).strip()
        head(
            f"{target.upper()}, JAX {version}", "kernels", "waits", "scratch", "CPU time to compile"
        )
        for name, c in counts(target, names, trips).items():
            kernels, waits = (f"{'over ' * c['open']}{c[x]:,}" for x in ("kernels", "waits"))
            row(name, kernels, waits, f"{c['scratch'] / 1e6:.0f} MB", f"{c['seconds']:.0f} s")
        print()
