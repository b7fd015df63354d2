"""Runs an algorithm written for one matrix on what users pass: stacks, on any mesh."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from .._jax_compat import INLINE, SOONER
from .._kernels.arithmetic.random import seed_of
from .._kernels.matrices.operators import Matrix, with_shared_work_done
from .._kernels.tracing.outermost import is_outermost
from .._kernels.tracing.sharding import on_any_mesh

QLP_AXES = "(m,k),(k,k),(n,k)"
Arguments = dict[str, Any]


def for_each_matrix(
    signature: str | Callable[..., str] = QLP_AXES,
    seeding: Callable[[Array], Array] = seed_of,
    quick: bool = False,
) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Jit ``algorithm(a, **shared, **own, **static)`` and map it over the leading axes of ``a``.

    The result is called as ``f(a, shared, own, **static)``. The arrays in ``own`` are mapped like
    ``a``. A ``key`` in ``shared`` is split among the matrices, and handed on as
    ``seed=seeding(key)``. ``signature`` is for `on_any_mesh`, or gives that from ``static``.
    ``quick`` asks for `SOONER`.
    """

    def decorate(algorithm: Callable[..., Any]) -> Callable[..., Any]:
        def mapped(a: Matrix, shared: Arguments, own: Arguments, static: Arguments) -> Any:
            batch, key = a.shape[:-2], (shared := dict(shared)).pop("key", None)
            if key is not None and batch:
                key = jax.random.split(key, math.prod(batch)).reshape(batch)

            def one(a: Matrix, key: Array | None, own: Arguments) -> Any:
                seed = {} if key is None else {"seed": seeding(key)}
                return algorithm(with_shared_work_done(a), **seed, **own, **shared, **static)

            return functools.reduce(lambda f, _: jax.vmap(f), batch, one)(a, key, own)

        def run(a: Matrix, shared: Arguments, own: Arguments, static: Any) -> Any:
            function = functools.partial(mapped, static=dict(static))
            axes = signature if isinstance(signature, str) else signature(**dict(static))
            return on_any_mesh(function, a, shared, own, signature=axes)

        run.__name__ = algorithm.__name__.lstrip("_")
        compiled = jax.jit(run, static_argnums=3)
        repeated = jax.jit(run, static_argnums=3, inline=INLINE)
        sooner = jax.jit(run, static_argnums=3, compiler_options=SOONER)

        def call(a: Matrix, shared: Arguments, own: Arguments | None = None, **static: Any) -> Any:
            # XLA would split a repeated call off before it shards the program, and get it wrong.
            program = repeated if INLINE and jax.device_count() == 1 else compiled
            if quick and is_outermost(a, shared, own):
                program = sooner
            return program(a, shared, own or {}, tuple(static.items()))

        return call

    return decorate
