"""What lets one program serve a matrix whose rows are spread over devices."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec

from .products import HIGHEST, adjoint


def by_device(a: Array) -> Array:
    """Reshape rows to ``(groups, rows in a group, n)`` so that no group spans two devices.

    A loop that slices the middle axis then moves no row. Under automatic axes the layout is not
    known while tracing, so without a mesh in sight every device is assumed to hold some rows.
    """
    mesh = jax.typeof(a).sharding.mesh
    devices = jax.device_count() if mesh.empty else mesh.size
    return a.reshape(math.gcd(len(a), devices), -1, a.shape[1])


def coordinates(basis: Array, x: Array) -> Array:
    """``basisᴴ x``. Explicit mesh axes must be told that a sum over devices is wanted on all."""
    sharding = jax.typeof(basis).sharding
    spec = PartitionSpec(*tuple(sharding.spec)[: basis.ndim - 2], None, None)
    out = NamedSharding(sharding.mesh, spec) if sharding.mesh.explicit_axes else None
    return jnp.matmul(adjoint(basis), x, precision=HIGHEST, out_sharding=out)


def on_any_mesh(function: Callable[..., Any], a: Any, *args: Any, result: Any) -> Any:
    """Call ``function(a, *args)``, leaving explicit mesh axes to the compiler inside.

    ``result`` names each output's axes: ``m`` and ``n`` are sharded as in ``a``, others not.
    """
    sharding = jax.typeof(a).sharding if isinstance(a, Array) else None
    if sharding is None or not sharding.mesh.explicit_axes:
        return function(a, *args)
    given = [*sharding.spec, *[None] * (a.ndim - len(sharding.spec))]
    batch, (m, n) = given[:-2], given[-2:]

    def place(axes: str) -> NamedSharding:
        spec = PartitionSpec(*batch, *({"m": m, "n": n}.get(axis) for axis in axes))
        return NamedSharding(sharding.mesh, spec)

    axes, out = sharding.mesh.explicit_axes, jax.tree.map(place, result)
    return jax.sharding.auto_axes(function, axes=axes, out_sharding=out)(a, *args)
