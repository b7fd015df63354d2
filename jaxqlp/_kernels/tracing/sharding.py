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


def on_any_mesh(function: Callable[..., Any], a: Any, *args: Any, signature: str) -> Any:
    """Call ``function(a, *args)``, leaving explicit mesh axes to the compiler inside.

    ``signature`` names the last axes of each array in the result, as in ``"(m,k),(k),()"``. Those
    called m and n are sharded as in ``a``, and the others not at all.
    """
    stored = a.a if isinstance(a, Standardized) else a
    sharding = jax.typeof(stored).sharding if isinstance(stored, Array) else None
    if sharding is None or not sharding.mesh.explicit_axes:
        return function(a, *args)
    *batch, m, n = list(sharding.spec) + [None] * (stored.ndim - len(sharding.spec))
    each = (map({"m": m, "n": n}.get, x.replace(",", "")) for x in signature[1:-1].split("),("))
    out, trees = [NamedSharding(sharding.mesh, PartitionSpec(*batch, *x)) for x in each], []

    def flat(*args: Any) -> list[Array]:
        trees.append(jax.tree.structure(result := function(*args)))
        return jax.tree.leaves(result)

    automatic = jax.sharding.auto_axes(flat, axes=sharding.mesh.explicit_axes, out_sharding=out)
    found = automatic(a, *args)
    return jax.tree.unflatten(trees[0], found)
