"""What a compiled call is made of: the time to build it, its mappings, and its dependent steps."""

import collections
import subprocess
import sys
from collections.abc import Iterator
from typing import Any

import jax
import jax.extend.core
import jax.numpy as jnp

import jaxqlp

from .harness import KEY, decaying, head, row

FIRST_CALLS = {
    "qrcp": "qrcp(a, 50)",
    "qlp": "qlp(a, 50)",
    **{name: f"{name}(key, a, 50)" for name in ("rqlp", "sprqlp", "sorqlp")},
    "adaptive_qlp": "adaptive_qlp(key, a, 0.1, max_rank=50)",
}
SCRIPT = """
import time, jax, numpy as np, jaxqlp
maps = lambda: len(open("/proc/self/maps").readlines())
rng, key = np.random.default_rng(0), jax.random.key(0)
a = jax.numpy.asarray(rng.standard_normal((2000, 2000), "f4") / np.arange(1, 2001, dtype="f4"))
(a @ a).block_until_ready()  # starts XLA's threads
before, began = maps(), time.perf_counter()
jax.block_until_ready(jaxqlp.{})
print(time.perf_counter() - began, maps() - before)
"""


def first_calls() -> None:
    """The faster of two fresh processes, tracing included. Mappings are Linux's."""

    def run(call: str) -> tuple[float, ...]:
        return tuple(
            map(float, subprocess.check_output([sys.executable, "-c", SCRIPT.format(call)]).split())
        )

    found = {n: min(run(c) for _ in range(2)) for n, c in FIRST_CALLS.items() if hasattr(jaxqlp, n)}
    head("2000×2000, k = 50, float32", *found)
    row("first call", *(f"{seconds:.1f} s" for seconds, _ in found.values()))
    row("memory mappings", *(int(maps) for _, maps in found.values()))


def steps() -> None:
    """Counted by running the traced program one operation at a time."""
    a = jnp.asarray(decaying(2000, 2000), "float32")
    head("2000×2000, k = 100", "waits: trips of open loops, and conds", "trips of all loops")
    for name in ("rqlp", "sprqlp", "sorqlp", "svd"):
        traced = jax.make_jaxpr(lambda a, name=name: getattr(jaxqlp, name)(KEY, a, 100))(a)
        counts: collections.Counter[str] = collections.Counter()
        _counted(traced, [a], counts)
        row(name, counts["waits"], counts["trips"])


def _counted(closed: Any, args: list[Any], counts: collections.Counter[str]) -> list[Any]:
    jaxpr = closed.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *args], strict=True))

    def value(x: Any) -> Any:
        return x.val if isinstance(x, jax.extend.core.Literal) else values[x]

    for step in jaxpr.eqns:
        results = _run(step, list(map(value, step.invars)), counts)
        values.update(zip(step.outvars, results, strict=True))
    return list(map(value, jaxpr.outvars))


def _run(step: Any, args: list[Any], counts: collections.Counter[str]) -> list[Any]:
    """A loop waits each time that it tests its condition, the last time too."""
    name, p = step.primitive.name, step.params
    if name == "while":
        i, j = p["cond_nconsts"], p["cond_nconsts"] + p["body_nconsts"]
        carry = args[j:]
        while counts.update(waits=1) or _counted(p["cond_jaxpr"], args[:i] + carry, counts)[0]:
            counts.update(trips=1)
            carry = _counted(p["body_jaxpr"], args[i:j] + carry, counts)
        return carry
    if name == "cond":
        counts.update(waits=1)
        return _counted(p["branches"][int(args[0])], args[1:], counts)
    if name == "custom_vmap_call":
        return _counted(p["call"], args, counts)
    if name in ("jit", "pjit"):
        return _counted(p["jaxpr"], args, counts)
    if name == "scan":
        counts.update(trips=p["length"])
        if {"while", "cond", "scan"} & set(_operations(p["jaxpr"].jaxpr)):
            _count_scan(p, args, counts)
    results = step.primitive.bind(*args, **p)
    return results if step.primitive.multiple_results else [results]


def _count_scan(p: dict[str, Any], args: list[Any], counts: collections.Counter[str]) -> None:
    i, j = p["num_consts"], p["num_consts"] + p["num_carry"]
    carry = args[i:j]
    for t in sorted(range(p["length"]), reverse=p["reverse"]):
        carry = _counted(p["jaxpr"], args[:i] + carry + [x[t] for x in args[j:]], counts)[: j - i]


def _operations(jaxpr: Any) -> Iterator[str]:
    for step in jaxpr.eqns:
        yield step.primitive.name
        if inner := step.params.get("jaxpr"):
            yield from _operations(getattr(inner, "jaxpr", inner))
