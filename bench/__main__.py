"""Times jaxqlp beside its peers and prints Markdown tables."""

import argparse
import importlib.metadata

import jax

from . import (
    accelerators,
    cholesky,
    clusters,
    compiled,
    compiling,
    converged,
    ends,
    files,
    first_answer,
    hessian,
    jacobi,
    low_rank,
    ordinary,
    pivoted,
    randomized,
    stacks,
    streaming,
    studies,
    transformer,
)
from .harness import processor

SECTIONS = {
    "svd": converged.table,
    "clusters": clusters.table,
    "first-call": first_answer.first_calls,
    "ranks": first_answer.ranks,
    "memory": first_answer.memory,
    "narrow": converged.narrow_tables,
    "svd-growth": converged.growth,
    "hessian": hessian.table,
    "hessian-first-call": hessian.first_calls,
    "transformer": transformer.table,
    "eigh": ends.table,
    "cholesky": cholesky.table,
    "compiling": compiling.table,
    "rqlp": randomized.main_table,
    "power": randomized.power_iterations,
    "single-pass": randomized.single_pass,
    "batches": randomized.batches,
    "qrcp": pivoted.table,
    "qrcp-key": pivoted.with_a_key,
    "lstsq": ordinary.least_squares,
    "ridge-path": ordinary.ridge_path,
    "qlp": ordinary.qlp,
    "large-first-call": ordinary.first_calls,
    "stacks": stacks.table,
    "damped": stacks.damped,
    "stacks-first-call": stacks.first_calls,
    "stacks-memory": stacks.memory,
    "jacobi": jacobi.table,
    "polar": jacobi.polar,
    "matrix-function": jacobi.functions,
    "jacobi-first-call": jacobi.first_calls,
    "keys": stacks.many_keys,
    "cutoff": stacks.cutoff,
    "compile": compiled.first_calls,
    "accelerators": accelerators.table,
    "gradients": studies.gradients,
    "arithmetic": low_rank.arithmetic,
    "adaptive": low_rank.tolerance,
    "adaptive-first-call": low_rank.first_call,
    "curve": studies.curve,
    "sparse": studies.sparse,
    "monte-carlo": studies.monte_carlo,
    "simulate": studies.simulate,
    "simulate-memory": studies.simulate_memory,
    "growth": randomized.growth,
    "stream": streaming.table,
    "one-pass-error": streaming.errors,
    "csv": files.csv_speed,
    "command": files.small_command,
}

parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)} (default: all)")
names = parser.parse_args().sections or list(SECTIONS)
if unknown := set(names) - set(SECTIONS):
    parser.error(f"unknown sections {sorted(unknown)}")

jax.config.update("jax_enable_x64", True)
installed = {d.name: d.version for d in importlib.metadata.distributions()}
packages = "jax", "numpy", "scipy", "torch", "scikit-learn", "skerch", "dask", "matfree", "pandas"
print(f"{processor()}, {jax.default_backend()};", end=" ")
print(", ".join(f"{name} {installed.get(name, 'MISSING (skipped)')}" for name in packages))
for name in names:
    print(f"\n### {name}\n", flush=True)
    SECTIONS[name]()
