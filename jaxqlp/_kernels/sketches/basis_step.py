"""Algorithm 4's stable step, which extends ``AΩ = V S`` and ``B = VᴴA`` by more rows ``X``:

    [XΩ; S] = [Wb; Wa] S'        B' = WbᴴX + WaᴴB        V' = [V Wa; Wb]

Nothing is inverted, so any rank is safe. ``X`` may be the ``B`` of other rows, which merges two
results. ``B' = V'ᴴA`` holds for any Ω, so with ``S = BΩ`` it may change from step to step.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..arithmetic.products import HIGHEST, adjoint, dot
from ..matrices.operators import left_product
from ..qr.bases import tall_qr
from ..qr.plans import Kind


class Step(NamedTuple):
    """The new rows come in groups, one for each device. Each has its own share of ``B``."""

    wb: Array  # (groups, rows, l)
    wa: Array
    s: Array
    b: Array  # (groups, l, n)


def extended_basis(
    s: Array,
    b: Array,
    y: Array,
    x: Array,
    in_use: Array | None,
    scale: Array | float = 1.0,
    precision: lax.Precision = HIGHEST,
    in_range: bool = False,
) -> Step:
    """The step for the rows ``scale·x``, ``(groups, rows, n)``, whose sketch is ``y``.

    ``in_use`` marks which of each group's rows of ``[y; s]`` are real. ``W`` is zero in the others.
    """
    groups, rows, l = y.shape
    # S goes last: a sum that began with its large entries would round each of a run of equal
    # rows the same way.
    stack = jnp.concatenate([y, jnp.broadcast_to(s, (groups, *s.shape))], axis=1).reshape(-1, l)
    rows_in_use = None if in_use is None else in_use.ravel()
    w, s, _ = tall_qr(stack, Kind.SPAN, in_range=in_range, in_use=rows_in_use)
    w = w.reshape(groups, -1, l)
    wb, wa = w[:, :rows], jnp.sum(w[:, rows:], axis=0)
    new = left_product(adjoint(wb) * jnp.asarray(scale, x.dtype), x, precision)
    return Step(wb, wa, s, dot(adjoint(wa)[None], b) + new)


def block_basis(y: Array, rows: Array | None, known: Array | None = None) -> tuple[Array, Array]:
    """``y = q s`` within the first ``rows`` rows of a block, less its part in ``known``."""
    in_use = None if rows is None else jnp.arange(len(y), dtype=jnp.int32) < rows
    q, s, _ = tall_qr(y, Kind.SPAN, in_use=in_use, known=known)
    return q, s


def own_rows_if_few(count: Array, q: Array, *coordinates: Array) -> tuple[Array, ...]:
    """A block with fewer rows than ``q`` has columns gets unit vectors as its basis.

    Its basis reached into the padding, which `extended_basis` can leave out only in this form.
    """
    few, l = count < q.shape[1], q.shape[1]
    rotated = (jnp.where(few, dot(q[:l], x), x) for x in coordinates)
    return jnp.where(few, jnp.eye(len(q), l, dtype=q.dtype), q), *rotated
