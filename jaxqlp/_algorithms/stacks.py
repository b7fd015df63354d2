"""Runs an algorithm written for one matrix on what users pass: stacks, on any mesh."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from .._kernels.arithmetic.random import seed_of
from .._kernels.matrices.operators import Matrix, with_shared_work_done
from .._kernels.tracing.sharding import on_any_mesh
from .._results import QLP

QLP_AXES = QLP("mk", "kk", "nk")  # type: ignore[arg-type]
# On a CPU, XLA's older code generator takes a third less time. JAX 0.11 dropped it.
SOONER: Any = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else None
OWN = "start", "found", "norm", "statistics", "origin"


def for_each_matrix(
    axes: Any = QLP_AXES, seeding: Callable[[Array], Array] = seed_of, quick: bool = False
) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Jit ``algorithm(a, **traced, **static)`` and map it over the leading axes of ``a``.

    The result is called as ``f(a, traced, **static)``. A ``key`` in ``traced`` is split among the
    matrices and handed on as ``seed=seeding(key)``, and the arguments in `OWN` are mapped like
    ``a``. ``axes`` names the axes of each output, and ``quick`` asks for `SOONER`.
    """

    def decorate(algorithm: Callable[..., Any]) -> Callable[..., Any]:
        def mapped(a: Matrix, traced: dict[str, Any], static: dict[str, Any]) -> Any:
            batch, shared = a.shape[:-2], dict(traced)
            key = shared.pop("key", None)
            if key is not None and batch:
                key = jax.random.split(key, math.prod(batch)).reshape(batch)

            own = {name: shared.pop(name) for name in OWN if name in shared}

            def one(a: Matrix, key: Array | None, own: dict[str, Any]) -> Any:
                seed = {} if key is None else {"seed": seeding(key)}
                return algorithm(with_shared_work_done(a), **seed, **own, **shared, **static)

            function: Callable[..., Any] = one
            for _ in batch:
                function = jax.vmap(function)
            return function(a, key, own)

        def run(a: Matrix, traced: dict[str, Any], static: tuple[tuple[str, Any], ...]) -> Any:
            return on_any_mesh(
                functools.partial(mapped, static=dict(static)), a, traced, result=axes
            )

        run.__name__ = algorithm.__name__.lstrip("_")
        compiled = jax.jit(run, static_argnums=2)
        sooner = jax.jit(run, static_argnums=2, compiler_options=SOONER)

        def call(a: Matrix, traced: dict[str, Any], **static: Any) -> Any:
            return (sooner if quick and is_outermost(a, traced) else compiled)(
                a, traced, tuple(static.items())
            )

        return call

    return decorate


def is_outermost(*arguments: Any) -> bool:
    """Only such a jit takes options. Inside another, even a constant's transfer is traced."""
    leaves = jax.tree.leaves(arguments)
    at_hand = next((x for x in leaves if isinstance(x, Array)), np.int32(0))  # so that none moves
    return not any(isinstance(x, jax.core.Tracer) for x in [*leaves, jax.device_put(at_hand)])


def is_one_at_hand(*arguments: Any) -> bool:
    """Whether a call may run as several programs, and choose the next by looking at the last."""
    meshes = (jax.typeof(x).sharding.mesh for x in jax.tree.leaves(arguments))
    return is_outermost(*arguments) and not any(mesh.explicit_axes for mesh in meshes)


def outermost_jit(**options: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """``jax.jit`` for such a program."""
    return functools.partial(jax.jit, compiler_options=SOONER, **options)
