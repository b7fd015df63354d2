"""Pictures of a factorization. They need matplotlib, from the ``plot`` extra."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jax.typing import ArrayLike

from ._files.system import optional
from ._results import PCA, QLP

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["components", "spectrum"]

MOST_CLASSES, MOST_NAMES = 12, 30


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
    figure, left, right = _panels(figure, title)
    ranks, values = np.arange(1, len(f.L) + 1), np.asarray(f.values)
    singular_values = np.linalg.svdvals(np.nan_to_num(np.asarray(f.L)))
    left.plot(ranks, singular_values, color="0.3", label="singular values")
    left.plot(ranks, values, ".", label="L-values")
    _legend_above(left)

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
        # A logarithmic axis of less than two decades would have hardly any labels.
        if (positive := y[y > 0]).size and positive.max() > 100 * positive.min():
            axes.set_yscale("log", nonpositive="mask")
    return figure


def components(
    p: PCA, labels: Sequence[str] | None = None, *, title: str | None = None, figure: Any = None
) -> "Figure":
    """Draw the explained variance of each component, and the first two scores of each row.

    Args:
        p: One result of `pca` or `stream_pca`.
        labels: One for each row, shown as they are. A few classes get colors, and a few rows
            get their names.

    ``title`` and ``figure`` are as in `spectrum`.
    """
    if not isinstance(p, PCA) or p.scores.ndim != 2:
        raise TypeError("components takes one PCA, as from pca or stream_pca.")
    if labels is not None and len(labels) != len(p.scores):
        raise ValueError(f"got {len(labels)} labels for {len(p.scores)} rows. Give one for each.")
    figure, left, right = _panels(figure, title)
    shares = 100 * np.asarray(p.explained_variance_ratio)
    ranks = np.arange(1, len(shares) + 1)
    left.bar(ranks, shares, label="each")
    left.plot(ranks, np.cumsum(shares), ".-", color="C1", label="cumulative")
    left.set(xlabel="component", ylabel="explained variance (%)")
    left.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    _legend_above(left)

    scores, names = (
        np.asarray(p.scores).real,
        [f"PC{j} ({x:.1f} %)" for j, x in zip(ranks, shares, strict=True)],
    )
    if len(names) == 1:
        scores, names = np.column_stack([np.arange(len(scores)), scores]), ["row", *names]
    right.set(xlabel=names[0], ylabel=names[1])
    _scatter(right, scores[:, 0], scores[:, 1], [] if labels is None else list(map(str, labels)))
    return figure


def _scatter(axes: Any, x: np.ndarray, y: np.ndarray, labels: list[str]) -> None:
    many, classes = len(x) > 2000, list(dict.fromkeys(labels))
    style = {"markersize": 2 if many else 6, "alpha": 0.4 if many else 0.9, "rasterized": many}
    if 1 < len(classes) <= min(MOST_CLASSES, len(x) // 2):
        of_row = np.array(labels, object)
        dots = [
            axes.plot(x[of_row == name], y[of_row == name], ".x"[i // 10], **style)[0]
            for i, name in enumerate(classes)
        ]
        legend = axes.legend(dots, ["x"] * len(dots), loc="upper left", bbox_to_anchor=(1, 1))
        for entry, name in zip(legend.get_texts(), classes, strict=True):
            entry.set(text=_shown(name), parse_math=False, usetex=False)
        return
    axes.plot(x, y, ".", **style)
    for name, *place in zip(labels if len(x) <= MOST_NAMES else [], x, y, strict=False):
        text = axes.annotate(_shown(name), place, (3, 3), textcoords="offset points", fontsize=7)
        text.set(parse_math=False, usetex=False, in_layout=False)


def _shown(label: str) -> str:
    label = "".join(c if c.isprintable() else " " for c in label)
    return label if len(label) <= 24 else label[:23] + "…"


def _panels(figure: Any, title: str | None) -> tuple["Figure", Any, Any]:
    if figure is None:
        figure = optional("matplotlib.pyplot", "plot", "plotting").figure()
    figure.set_size_inches(9, 3.8)
    figure.set_layout_engine("constrained")
    if title:
        figure.suptitle(title, parse_math=False)
    left, right = figure.subplots(1, 2)
    for axes in (left, right):
        axes.grid(alpha=0.3)
        axes.set_axisbelow(True)
    return figure, left, right


def _legend_above(axes: Any) -> None:
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1.01), ncols=2, frameon=False, borderaxespad=0)
