"""Pictures of a factorization. They need matplotlib, from the ``plot`` extra."""

from typing import TYPE_CHECKING, Any

import numpy as np
from jax.typing import ArrayLike

from ._io.system import optional
from ._results import QLP

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["spectrum"]


def spectrum(
    f: QLP, error: ArrayLike | None = None, *, title: str | None = None, figure: Any = None
) -> "Figure":
    """Draw the values of ``f``, and the error of each leading part of it, against the rank.

    Args:
        f: One factorization.
        error: Its relative Frobenius error. Without it, errors are relative to ``f`` itself.
        title: Shown as it is, above both panels.
        figure: A matplotlib figure to draw in; by default a new one from ``pyplot``.
    """
    if not isinstance(f, QLP) or f.L.ndim != 2:
        raise TypeError(
            "spectrum takes one QLP. From stream_qlp, pass result.factors and result.error."
        )
    if figure is None:
        figure = optional("matplotlib.pyplot", "plot", "plotting").figure()
    figure.set_size_inches(9, 3.6)
    figure.set_layout_engine("constrained")
    left, right = figure.subplots(1, 2)
    ranks, values = np.arange(1, len(f.L) + 1), np.asarray(f.values)
    left.plot(
        ranks, np.asarray(f.svd()[1]), color="0.3", label="singular values of the approximation"
    )
    left.plot(ranks, values, ".", label="L-values")
    left.legend()

    # Cutting to rank j drops the rows of L after j, which are orthogonal to what f already lacks.
    rows = np.sum(abs(np.asarray(f.L) / (values[0] or 1)).astype(float) ** 2, axis=1)
    dropped = np.append(np.cumsum(rows[::-1])[-2::-1], 0) / (rows.sum() or 1)
    lacking = 0.0 if error is None else float(np.asarray(error)) ** 2
    errors = np.sqrt(lacking + max(1 - lacking, 0) * dropped)
    right.plot(ranks, errors, ".-")
    against = "the whole factorization" if error is None else "the matrix"
    for axes, name, y in (
        (left, "value", values),
        (right, f"Frobenius error, relative to {against}", errors),
    ):
        axes.set(xlabel="rank", ylabel=name)
        axes.xaxis.get_major_locator().set_params(integer=True)
        if (y > 0).any():
            axes.set_yscale("log", nonpositive="mask")
        axes.grid(alpha=0.3)
    if title:
        figure.suptitle(title, parse_math=False)
    return figure
