"""The sign rule: the largest entry of each right vector is real and positive."""

import jax.numpy as jnp
from jax import Array, lax

from ..tracing.sharding import on_any_mesh
from .products import adjoint
from .scaling import times_real

TIED = 256  # in eps: of entries this close to the largest, the first counts


def leading_phases(vectors: Array) -> Array:
    """The unit factors that make the columns of ``vectors`` obey the rule."""
    size = abs(lax.stop_gradient(vectors))
    enough = (1 - TIED * jnp.finfo(size.dtype).eps) * jnp.max(size, 0)
    # On a CPU, the least of floats is found twice as fast as the least of integers.
    places = lax.broadcasted_iota(jnp.float32 if len(size) <= 2**24 else jnp.int32, size.shape, 0)
    row = jnp.min(jnp.where(size >= enough[None, :], places, len(size) - 1), 0).astype(jnp.int32)
    entry = jnp.take_along_axis(vectors, row[None, :], axis=0, mode="promise_in_bounds")[0]
    if jnp.iscomplexobj(entry):
        return times_real(jnp.conj(entry), 1 / abs(entry))
    return jnp.sign(entry)


def with_signs_fixed(q: Array, l: Array, p: Array) -> tuple[Array, Array, Array]:
    """The same product ``q l pᴴ``, with the rule applied to ``p``."""
    phase = leading_phases(p)[None, :]
    l = jnp.where(jnp.eye(len(l), dtype=bool), l, adjoint(phase) * l * phase)
    return q * phase, l, p * phase


def phases_or_nan(vectors: Array, values: Array) -> Array:
    """`leading_phases` as a row, which makes the vectors NaN where the values are."""
    return jnp.where(jnp.isnan(values[0]), jnp.nan, leading_phases(vectors))[None, :]


def phases_on_any_mesh(vectors: Array) -> Array:
    """`leading_phases` for a stack whose mesh axes may be explicit."""
    for_each = jnp.vectorize(leading_phases, signature="(n,k)->(k)")
    return on_any_mesh(for_each, vectors, signature="(k)")
