"""Times jaxqlp beside its peers and prints Markdown tables."""

import argparse
import importlib.metadata
import os
import platform

import jax

from . import pivoted, randomized, streaming, studies

SECTIONS = {
    "rqlp": randomized.main_table,
    "power": randomized.power_iterations,
    "single-pass": randomized.single_pass,
    "batches": randomized.batches,
    "qrcp": pivoted.table,
    "compile": studies.compile_times,
    "gradients": studies.gradients,
    "adaptive": studies.adaptive,
    "sparse": studies.sparse,
    "monte-carlo": studies.monte_carlo,
    "growth": randomized.growth,
    "tradeoff": randomized.tradeoff,
    "stream": streaming.table,
}

parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)} (default: all)")
names = parser.parse_args().sections or list(SECTIONS)
if unknown := set(names) - set(SECTIONS):
    parser.error(f"unknown sections {sorted(unknown)}")

jax.config.update("jax_enable_x64", True)
installed = {d.name: d.version for d in importlib.metadata.distributions()}
packages = "jax", "numpy", "scipy", "torch", "scikit-learn", "skerch", "dask"
print(f"{os.cpu_count()} cores, {platform.machine()}, {jax.default_backend()};", end=" ")
print(", ".join(f"{name} {installed.get(name, 'MISSING (skipped)')}" for name in packages))
for name in names:
    print(f"\n### {name}\n", flush=True)
    SECTIONS[name]()
