"""All that leans on the half-public parts of JAX, or on its version.

No other module imports ``jax.core``, ``jax.extend``, ``jax.interpreters`` or ``jax.experimental``.
So when JAX changes them, the mending is here.
"""

import importlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
from jax import Array, lax
from jax.custom_batching import custom_vmap as custom_vmap
from jax.custom_derivatives import SymbolicZero as SymbolicZero
from jax.custom_derivatives import zero_from_primal as zero_from_primal
from jax.extend.core import Literal as Literal
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

Rule = Callable[..., Any]

# On a CPU, XLA's older code generator takes a third less time. JAX 0.11 dropped it.
SOONER: Any = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else None
# XLA can optimize repeated calls once, as a module of their own. JAX 0.11 offers that, but before
# 0.12.1 the module loses its table of stack frames, and compiling it can then loop forever.
INLINE: Any = vars(jax)["Inline"].XLA_LATE if jax.__version_info__ >= (0, 12, 1) else False


def x64_mode(enabled: bool) -> Any:
    """A context with JAX's x64 mode on or off. Before JAX 0.8 it was experimental."""
    home = jax if hasattr(jax, "enable_x64") else importlib.import_module("jax.experimental")
    return home.enable_x64(enabled)


def is_traced(x: Any) -> bool:
    return isinstance(x, jax.core.Tracer)


def axes_of(*trees: Any) -> frozenset[Any]:
    """Those of ``shard_map`` along which any of these arrays, or their types, vary."""
    types: Any = (getattr(x, "aval", x) for x in jax.tree.leaves(trees))
    each = (x.mat.varying if hasattr(x, "mat") else getattr(x, "vma", None) for x in types)
    return frozenset().union(*filter(None, each))


def cast_to_varying(x: Any, axes: tuple[Any, ...]) -> Array:
    """JAX 0.7 has another name for it."""
    return (
        lax.pcast(x, axes, to="varying") if hasattr(lax, "pcast") else vars(lax)["pvary"](x, axes)
    )


def csr_product(values: Array, columns: Array, starts: Array, x: Array) -> Array:
    from jax.experimental.sparse import BCSR

    return BCSR((values, columns, starts), shape=(len(starts) - 1, len(x))) @ x


def reset_compilation_cache() -> None:
    from jax.experimental.compilation_cache.compilation_cache import reset_cache

    reset_cache()


# Primitives of our own.


def primitive(
    name: str,
    *,
    run: Rule,
    types: Rule,
    lowering: Rule | Mapping[str | None, Rule],
    vmap: Rule,
    jvp: Rule | None = None,
    transpose: Rule | None = None,
    multiple_results: bool = True,
) -> Any:
    """A new operation, which is applied by its ``bind``.

    ``lowering`` may have a rule for each platform, with None for all others. ``vmap`` takes the
    operands and their mapped axes, of which at least one is not None.
    """
    new = Primitive(f"jaxqlp_{name}")
    new.multiple_results = multiple_results
    new.def_impl(run)
    new.def_abstract_eval(types)
    for platform, rule in (lowering if isinstance(lowering, Mapping) else {None: lowering}).items():
        mlir.register_lowering(new, rule, platform)

    def batched(_: Any, operands: Any, axes: Any, **params: Any) -> Any:
        if any(axis is not None for axis in axes):
            return vmap(operands, axes, **params)
        results = new.bind(*operands, **params)
        return results, [None] * len(results) if multiple_results else None

    batching.fancy_primitive_batchers[new] = batched
    if jvp:
        ad.primitive_jvps[new] = jvp
    if transpose:
        ad.primitive_transposes[new] = transpose
    return new


lower_fun = mlir.lower_fun
at_front = batching.bdim_at_front
is_transposed = ad.is_undefined_primal
as_array = ad.instantiate_zeros  # of a tangent that may be a `zero_tangent`


def zero_tangent(of_type: Any) -> Any:
    return ad.Zero(of_type)


def is_zero(tangent: Any) -> bool:
    return type(tangent) is ad.Zero


def platforms_of(context: Any) -> Sequence[str]:
    """Those that a program is being lowered for."""
    return context.module_context.platforms


def is_for_export(context: Any) -> bool:
    return context.module_context.lowering_parameters.for_export


def dtypes_of(context: Any) -> list[Any]:
    """Those of the operands and results of the operation that is being lowered."""
    return [x.dtype for x in (*context.avals_in, *context.avals_out)]


def lowered_as_sharded_alike(x: Any, model: Any, group: int) -> Any:
    """``x``, with the layout of ``model`` and no other. JAX's ``shard_alike`` is gone in 0.12."""
    from jax.extend.mlir import ir
    from jax.extend.mlir.dialects import sdy

    if getattr(jax.config, "jax_use_shardy_partitioner", True):
        in_no_direction = ir.IntegerAttr.get(ir.IntegerType.get_signless(32), 0)
        x = sdy.propagation_barrier(x, in_no_direction)
        sdy.sharding_group(x, group)
        sdy.sharding_group(model, group)
    return x


# Traced programs.


def evaluated(jaxpr: Any, constants: Sequence[Any], *args: Any) -> list[Array]:
    return jax.core.eval_jaxpr(jaxpr, constants, *args)


def without_constants(traced: Any) -> Any:
    """The jaxpr of a closed one, for `evaluated`. Kept in a rule, its constants would leak."""
    return traced.with_consts([]) if hasattr(traced, "with_consts") else traced.jaxpr


def is_jaxpr(x: Any) -> bool:
    return hasattr(x, "eqns")


def opened(jaxpr: Any) -> tuple[Any, Sequence[Any]]:
    """A jaxpr and its constants, whether or not it was closed over them."""
    return getattr(jaxpr, "jaxpr", jaxpr), getattr(jaxpr, "consts", ())


def bound(eqn: Any, args: Sequence[Any], **changed: Any) -> list[Array]:
    """The results of one operation."""
    params = eqn.primitive.get_bind_params(eqn.params | changed)
    functions, params = params if isinstance(params, tuple) else ((), params)
    with eqn.ctx.manager:
        results = eqn.primitive.bind(*functions, *args, **params)
    return results if eqn.primitive.multiple_results else [results]


class Custom(NamedTuple):
    """An operation that has a user's rule for its derivative."""

    body: Any  # its jaxpr
    constants: int  # its first operands, which the rule does not differentiate
    is_jvp: bool
    is_sealed: bool  # whether `bound` cannot give it another body


def custom_of(eqn: Any) -> Custom | None:
    name, params = eqn.primitive.name, eqn.params
    if name in ("custom_jvp_call", "custom_vjp_call"):
        return Custom(params["call_jaxpr"], params["num_consts"], "jvp" in name, False)
    # Under the flags `jax_custom_jvp3` and `jax_custom_vjp3`, one object holds all of it.
    kind = type(held := params.get("_prim")).__name__
    if kind in ("CustomJVPTraced", "CustomVJPTraced"):
        constants = len(jax.tree.leaves(held.in_avals[0]))
        return Custom(held.traced.jaxpr, constants, "JVP" in kind, True)
    return None


def parts_of(eqn: Any) -> list[Any]:
    """The programs that an operation holds."""
    custom = custom_of(eqn)
    return [custom.body] if custom else list(filter(is_jaxpr, jax.tree.leaves(eqn.params)))
