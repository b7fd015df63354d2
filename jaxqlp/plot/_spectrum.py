"""The values of a factorization, and its error against the rank."""

from typing import TYPE_CHECKING, Any

import numpy as np
from jax.typing import ArrayLike

from .._results import QLP
from ._panels import legend_above, panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def spectrum(
    f: QLP, error: ArrayLike | None = None, *, title: str | None = None, figure: Any = None
) -> "Figure":
    """Draw the values of ``f``, and the error of each leading part of it, against the rank.

    Args:
        f: One factorization.
        error: Its relative Frobenius error. Without it, errors are relative to ``f`` itself.
        title: Shown as it is, above both panels.
        figure: A matplotlib figure to draw in; by default a new one from ``pyplot``.

    >>> jaxqlp.plot.spectrum(jaxqlp.qlp(jnp.ones((4, 9)), 2)).savefig("values.png")
    """
    if not isinstance(f, QLP) or f.L.ndim != 2:
        raise TypeError(
            "spectrum takes one QLP. From stream_qlp, pass result.factors and result.error."
        )
    figure, (left, right) = panels(figure, title, 2)
    ranks, values = np.arange(1, len(f.L) + 1), np.asarray(f.values)
    singular_values = np.linalg.svdvals(np.nan_to_num(np.asarray(f.L)))
    is_diagonal = not np.tril(f.L, -1).any()
    left.plot(
        ranks, singular_values, ".-" if is_diagonal else "-", color="0.3", label="singular values"
    )
    if not is_diagonal:
        left.plot(ranks, values, ".", label="L-values")
    legend_above(left)

    # Cutting to rank j drops the rows of L after j, which are orthogonal to what f already lacks.
    rows = np.sum(abs(np.asarray(f.L) / (values[0] or 1)).astype(float) ** 2, axis=1)
    dropped = np.append(np.cumsum(rows[::-1])[-2::-1], 0) / (rows.sum() or 1)
    lacking = 0.0 if error is None else float(np.asarray(error)) ** 2
    errors = np.sqrt(lacking + max(1 - lacking, 0) * dropped)
    right.plot(ranks, errors, ".-")
    against = "the whole factorization" if error is None else "the matrix"
    error_name = f"Frobenius error, relative to {against}"
    for axes, name, y in (left, "value", values), (right, error_name, errors):
        axes.set(xlabel="rank", ylabel=name)
        axes.xaxis.get_major_locator().set_params(integer=True)
        # A logarithmic axis of less than two decades would have hardly any labels.
        if (positive := y[y > 0]).size and positive.max() > 100 * positive.min():
            axes.set_yscale("log", nonpositive="mask")
    return figure
