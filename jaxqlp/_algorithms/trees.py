"""Maps a function over the leaves of a model, and compiles it once for each shape."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from .. import _checks as check
from .._kernels.stacks.repeated import for_each


def map_by_shape(f: Callable[..., Any], tree: Any, *rest: Any, key: Array | None = None) -> Any:
    """``jax.tree.map(f, tree, *rest)``, with ``f`` compiled once for the leaves of each shape.

    Leaves go together if their arguments have the same shapes and dtypes. An argument that is not
    an array, such as a rank, is passed as it is, and must be equal too. ``f`` is traced even
    outside ``jit``, so a solver in it cannot warn that it did not converge: ask for its info.

    Args:
        f: Returns arrays, or a pytree of them.
        key: With one, leaf i of n is called as ``f(jax.random.split(key, n)[i], leaf, ...)``.

    >>> weights = {"in": jnp.ones((4, 9)), "out": 2 * jnp.ones((4, 9))}
    >>> top = lambda key, w: jaxqlp.rqlp(key, w, 1).values
    >>> print(jaxqlp.map_by_shape(top, weights, key=jax.random.key(0))["out"])
    [12.]
    """
    if not callable(f):
        raise TypeError(f"f must be a function, got a {type(f).__name__}. The tree comes second.")
    structure: Any
    leaves, structure = jax.tree.flatten(tree)
    columns = [leaves, *map(structure.flatten_up_to, rest)]
    if key is not None:
        check.key(key)
        columns.insert(0, list(jax.random.split(key, len(leaves))))

    calls = [jax.tree.flatten(arguments) for arguments in zip(*columns, strict=True)]
    groups: dict[Any, list[int]] = {}
    for i, (values, layout) in enumerate(calls):
        groups.setdefault((layout, *map(_kind, values)), []).append(i)
    results: dict[int, Any] = {}
    for members in groups.values():
        arrays = [list(filter(_is_array, calls[i][0])) for i in members]
        found = for_each(_of_arrays(f, *calls[members[0]]), arrays)
        results.update(zip(members, found, strict=True))
    return structure.unflatten(results[i] for i in range(len(leaves)))


def _is_array(x: Any) -> bool:
    return isinstance(x, Array | np.ndarray)


def _kind(x: Any) -> Any:
    """Equal for two arguments that one program can serve. ``repr`` tells 0.0 from −0.0."""
    if _is_array(x):
        return jax.typeof(x)
    return type(x), repr(x) if isinstance(x, int | float | complex | str | np.generic) else id(x)


def _of_arrays(f: Callable[..., Any], values: Sequence[Any], layout: Any) -> Callable[..., Any]:
    def call(*arrays: Array) -> Any:
        given = iter(arrays)
        return f(*layout.unflatten(next(given) if _is_array(x) else x for x in values))

    return call
