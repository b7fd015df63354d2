"""What lets one program serve a matrix whose rows are spread over devices."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec

from ..arithmetic.chunks import device_groups
from ..arithmetic.products import inner
from ..matrices.standardized import Standardized


def by_device(a: Array) -> Array:
    """Reshape rows to ``(groups, rows in a group, n)`` so that no group spans two devices.

    A loop that slices the middle axis then moves no row.
    """
    return a.reshape(device_groups(a), -1, a.shape[1])


def coordinates(basis: Array, x: Array) -> Array:
    """``basisᴴ x``. Explicit mesh axes must be told that a sum over devices is wanted on all."""
    sharding = jax.typeof(basis).sharding
    spec = PartitionSpec(*tuple(sharding.spec)[: basis.ndim - 2], None, None)
    if not sharding.mesh.explicit_axes:
        return inner(basis, x)
    out, axes = NamedSharding(sharding.mesh, spec), sharding.mesh.explicit_axes
    return jax.sharding.auto_axes(inner, axes=axes, out_sharding=out)(basis, x)


def on_any_mesh(function: Callable[..., Any], a: Any, *args: Any, result: Any) -> Any:
    """Call ``function(a, *args)``, leaving explicit mesh axes to the compiler inside.

    ``result`` names each output's axes: ``m`` and ``n`` are sharded as in ``a``, others not.
    """
    stored = a.a if isinstance(a, Standardized) else a
    sharding = jax.typeof(stored).sharding if isinstance(stored, Array) else None
    if sharding is None or not sharding.mesh.explicit_axes:
        return function(a, *args)
    given = [*sharding.spec, *[None] * (stored.ndim - len(sharding.spec))]
    batch, (m, n) = given[:-2], given[-2:]

    def place(axes: str) -> NamedSharding:
        spec = PartitionSpec(*batch, *({"m": m, "n": n}.get(axis) for axis in axes))
        return NamedSharding(sharding.mesh, spec)

    axes, out = sharding.mesh.explicit_axes, jax.tree.map(place, result)
    return jax.sharding.auto_axes(function, axes=axes, out_sharding=out)(a, *args)
