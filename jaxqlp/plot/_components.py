"""The explained variance, the scores and the loadings of principal components."""

import collections
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._files.formats.numbers import axis_of, is_missing, parse
from .._results import PCA
from ._maps import MOST_MAPS, Grid, axes_of, maps
from ._panels import PLAIN, legend_above, name_points, panels, shown

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_CLASSES, MOST_NAMES, MOST_ARROWS, CURVES = 12, 30, 15, 3
Points = list[tuple[str, float, float]]


def components(
    p: PCA,
    labels: Sequence[str] | None = None,
    *,
    title: str | None = None,
    figure: Any = None,
    columns: Sequence[str] | None = None,
    color_by: Sequence[Any] | None = None,
    color_name: str | None = None,
    grid: Grid | None = None,
) -> "Figure":
    """Draw the explained variance, the first two scores of each row, and the loadings.

    Args:
        p: One result of `pca` or `stream_pca`.
        labels: One for each row, shown as they are. A few classes get colors, and a few rows
            get their names.
        columns: A name for each column. A few columns are drawn as arrows, and many that lie in
            order, as in a spectrum, as curves.
        color_by: A class or a number for each row.
        color_name: What ``color_by`` is, for the legend.
        grid: What the columns were flattened from, in C order: a shape such as ``(28, 28)``, or
            coordinates such as ``{"lat": lat, "lon": lon}``. The leading components are then
            drawn as maps, in which dropped cells are blank.

    ``title`` and ``figure`` are as in `spectrum`.

    >>> jaxqlp.plot.components(jaxqlp.pca(jax.random.key(0), gallery.heat(20), 3)).savefig("p.png")
    """
    if not isinstance(p, PCA) or p.scores.ndim != 2:
        raise TypeError("components takes one PCA, as from pca or stream_pca.")
    m, n = len(p.scores), p.components.shape[1]
    for given, what, size, kind in (
        (labels, "labels", m, "rows"),
        (color_by, "colors", m, "rows"),
        (columns, "names", n, "columns"),
    ):
        if given is not None and len(given) != size:
            raise ValueError(f"got {len(given)} {what} for {size} {kind}. Give one for each.")
    flattened = [] if grid is None else axes_of(grid, n)
    count = min(len(p.components), MOST_MAPS) * (len(flattened) > 1)
    layout = (2, count) if count > 1 else (3, 0)
    figure, (left, middle, *right) = panels(figure, title, *layout)
    shares = 100 * np.asarray(p.explained_variance_ratio)
    ranks = np.arange(1, len(shares) + 1)
    left.bar(ranks, shares, label="each")
    left.plot(ranks, np.cumsum(shares), ".-", color="C1", label="cumulative")
    left.set(xlabel="component", ylabel="explained variance (%)")
    left.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1, nbins=10)
    legend_above(left)

    scores = np.asarray(p.scores).real
    names = [f"PC{j + 1} ({x:.1f} %)" for j, x in enumerate(shares)]
    if count:
        maps(right, np.asarray(p.components[:count]).real, flattened, names)
    if len(names) == 1:
        scores, names = np.column_stack([np.arange(m), scores]), ["row", *names]
    middle.set(xlabel=names[0], ylabel=names[1])
    rows, colors, titles = (
        None if x is None else list(map(str, x)) for x in (labels, color_by, columns)
    )
    points = _scores(middle, scores[:, :2], rows, colors, color_name)
    tips = [] if count else _loadings(right[0], np.asarray(p.components).real, titles)
    for axes, named in (middle, points), (right[0], tips):
        if named:
            name_points(axes, named, outward=named is tips)
    return figure


def _scores(
    axes: Any, xy: np.ndarray, labels: list[str] | None, colors: list[str] | None, name: str | None
) -> Points:
    """Gives the points that get names."""
    x, y = xy.T
    many, present = len(x) > 2000, np.flatnonzero(np.isfinite(y))
    style = {"markersize": 2 if many else 6, "alpha": 0.4 if many else 0.9, "rasterized": many}
    if labels is None and len(present) <= MOST_NAMES:
        labels = list(map(str, range(len(x))))
    if colors is None and 1 < len(set(labels or ())) <= min(MOST_CLASSES, len(x) // 2):
        colors, labels = labels, None
    if colors is None:
        axes.plot(x, y, ".", **style)
    elif (values := _as_values(colors)) is None:
        _by_class(axes, xy[present], np.array(colors, object)[present], name, style)
    else:
        dots = axes.scatter(x, y, 3 if many else 14, values, rasterized=many, plotnonfinite=True)
        dots.set_cmap(dots.get_cmap().with_extremes(bad="0.75"))
        axes.figure.colorbar(dots, ax=axes).set_label(shown(name or ""), **PLAIN)
    few = len(present) <= MOST_NAMES
    return [(labels[i], x[i], y[i]) for i in present] if labels and few else []


def _as_values(colors: list[str]) -> np.ndarray | None:
    """If they are numbers, and not just a few whole ones that stand for classes."""
    kinds = {kind for kind in set(colors) if not is_missing(kind)}
    for mark in ".,":
        if kinds and None not in (known := {kind: parse(kind, mark) for kind in kinds}).values():
            values = np.array([known.get(kind, np.nan) for kind in colors], float)
            few = len(kinds) <= min(MOST_CLASSES, max(len(colors) // 2, 2))
            return None if few and not np.nan_to_num(values % 1).any() else values
    return None


def _by_class(
    axes: Any, xy: np.ndarray, of_row: np.ndarray, name: str | None, style: dict[str, Any]
) -> None:
    """Classes beyond the commonest are grey."""
    counts = collections.Counter(of_row)
    common = {kind for kind, _ in counts.most_common(MOST_CLASSES)}
    classes = [kind for kind in counts if kind in common]
    if all(parse(kind, ".") is not None for kind in classes):
        classes.sort(key=lambda kind: parse(kind, ".") or 0)
    members = (xy[of_row == kind].T for kind in classes)
    dots = [axes.plot(*points, ".x"[i // 10], **style)[0] for i, points in enumerate(members)]
    if len(counts) > len(classes):
        rest = ~np.isin(of_row, classes)
        dots += axes.plot(*xy[rest].T, ".", color="0.8", zorder=1, **style)
        classes.append(f"{len(counts) - len(classes)} others")
    beside, scale = {"loc": "upper left", "bbox_to_anchor": (1, 1)}, 6 / style["markersize"]
    legend = axes.legend(dots, ["x"] * len(dots), markerscale=scale, fontsize=8, **beside)
    for entry, kind in zip(legend.get_texts(), classes, strict=True):
        entry.set(text=shown(kind or "(empty)"), **PLAIN)
    if name:
        legend.set_title(shown(name))
        legend.get_title().set(**PLAIN)


def _loadings(axes: Any, v: np.ndarray, names: list[str] | None) -> Points:
    """Gives the tips of the arrows."""
    present = np.flatnonzero(np.isfinite(v[0]))
    titles = names or [f"column {j + 1}" for j in range(v.shape[1])]
    if len(present) > MOST_ARROWS and (along := _order(v, names)) is not None:
        for j, row in enumerate(v[:CURVES]):
            axes.plot(along[0], row, linewidth=1, label=f"PC{j + 1}")
        axes.set(xlabel=along[1], ylabel="loading")
        legend_above(axes)
        return []
    longest = present[np.argsort(-np.hypot.reduce(abs(v[:2, present])), kind="stable")]
    longest = longest[: MOST_ARROWS if len(present) <= MOST_ARROWS or len(v) == 1 else 10]
    if len(v) == 1:
        axes.barh(range(len(longest)), v[0, longest])
        axes.set_yticks(
            range(len(longest)), [shown(titles[j]) for j in longest], fontsize=8, **PLAIN
        )
        axes.set(xlabel="loading on PC1")
        axes.invert_yaxis()
        return []
    size = 3 * (len(present) > len(longest))
    axes.plot(*v[:2], ".", color="0.7", markersize=size, rasterized=len(present) > 2000)
    origin, to_scale = np.zeros(len(longest)), {"angles": "xy", "scale_units": "xy", "scale": 1}
    axes.quiver(origin, origin, *v[:2, longest], color="lightcoral", width=0.004, **to_scale)
    axes.update_datalim([(0, 0)])
    axes.margins(0.3)
    axes.set(xlabel="loading on PC1", ylabel="loading on PC2")
    return [(titles[j], v[0, j], v[1, j]) for j in longest]


def _order(v: np.ndarray, names: list[str] | None) -> tuple[np.ndarray, str] | None:
    """Where many columns lie along an axis, and its title: by their names, or else their number."""
    if names and (places := axis_of(names)):
        return np.array(places), "column, by its name"
    first = np.nan_to_num(v[:2] - np.nanmean(v[:2], axis=1, keepdims=True))
    is_smooth = np.sum(first[:, 1:] * first[:, :-1]) > 0.7 * np.sum(first**2)
    return (np.arange(1, v.shape[1] + 1), "column") if is_smooth or not names else None
