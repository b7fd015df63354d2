"""Times jaxqlp beside its peers. With no sections, it rewrites the tables in the docs."""

import argparse
import contextlib
import importlib.metadata
import io
import subprocess
import sys
import time

import jax

from . import (
    accelerators,
    baseline,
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
    pages,
    pivoted,
    randomized,
    stacks,
    streaming,
    studies,
    tracking,
    training,
    transformer,
)
from .harness import Unavailable, processor

SECTIONS = {
    "svd": converged.table,
    "clusters": clusters.table,
    "first-call": first_answer.low_rank,
    "whole-first-call": first_answer.whole,
    "memory": first_answer.memory,
    "narrow": converged.narrow_tables,
    "svd-growth": converged.growth,
    "hessian": hessian.table,
    "hessian-first-call": hessian.first_calls,
    "transformer": transformer.table,
    "eigh": ends.table,
    "cholesky": cholesky.table,
    "cholesky-blocks": cholesky.blocks,
    "compiling": compiling.table,
    "rqlp": randomized.main_table,
    "power": randomized.power_iterations,
    "single-pass": randomized.single_pass,
    "ridge": randomized.ridge,
    "tracker": tracking.table,
    "training": training.table,
    "batches": randomized.batches,
    "qrcp": pivoted.table,
    "qrcp-key": pivoted.with_a_key,
    "lstsq": ordinary.least_squares,
    "ridge-path": ordinary.ridge_path,
    "qlp": ordinary.qlp,
    "stacks": stacks.table,
    "damped": stacks.damped,
    "stacks-memory": stacks.memory,
    "jacobi": jacobi.table,
    "polar": jacobi.polar,
    "matrix-function": jacobi.functions,
    "keys": stacks.many_keys,
    "cutoff": stacks.cutoff,
    "compile": compiled.first_calls,
    "accelerators": accelerators.table,
    "gradients": studies.gradients,
    "arithmetic": low_rank.arithmetic,
    "adaptive": low_rank.tolerance,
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
PACKAGES = "jax", "numpy", "scipy", "torch", "scikit-learn", "dask", "matfree", "pandas"


def _git(*arguments: str) -> str:
    return subprocess.check_output(["git", *arguments], cwd=baseline.ROOT, text=True).strip()


def stamp() -> str:
    """The commit is the last that changed the package, so writing the docs does not move it."""
    commit = _git("log", "-1", "--format=%h", "--abbrev=7", "--", "jaxqlp")
    commit += " with changes" * bool(_git("status", "--porcelain", "--", "jaxqlp"))
    installed = {d.name: d.version for d in importlib.metadata.distributions()}
    versions = ", ".join(f"{name} {installed[name]}" for name in PACKAGES if name in installed)
    device = "" if jax.default_backend() == "cpu" else f" and {jax.devices()[0].device_kind}"
    return f"Measured at commit {commit} on {processor()}{device},\nwith {versions}."


def run(name: str) -> str | None:
    print(f"\n### {name}\n", flush=True)
    began = time.perf_counter()
    try:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            SECTIONS[name]()
    except Unavailable as reason:
        return print(f"Skipped. {reason}")
    finally:
        jax.clear_caches()  # Compiled programs hold memory mappings, of which there is a limit.
    print(text := pages.tidy(printed.getvalue()), flush=True)
    print(f"\n({time.perf_counter() - began:.0f} s)", file=sys.stderr)
    return text


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"print only these: {', '.join(SECTIONS)}")
    parser.add_argument("--write", action="store_true", help="put the named ones in the docs too")
    parser.add_argument("--baseline", metavar="COMMIT", help="time an earlier commit beside them")
    given = parser.parse_args()
    if unknown := set(given.sections) - set(SECTIONS):
        parser.error(f"unknown sections {sorted(unknown)}")
    writing = given.write or not given.sections
    if writing and given.baseline:
        parser.error("the docs show no earlier commit, so name sections and leave out --write")
    baseline.COMMIT = given.baseline
    shown = {name: page for page in pages.PAGES for name in pages.blocks(page) if name in SECTIONS}
    jax.config.update("jax_enable_x64", True)
    print(machine := stamp())
    for name in given.sections or shown:
        if (text := run(name)) and writing and name in shown:
            pages.write(shown[name], name, text, machine)


if __name__ == "__main__":
    main()
