"""What the pictures share. Text from a user's file is never taken for mathematics."""

import math
from collections.abc import Iterable
from typing import Any

from .._files.system import optional

PLAIN = {"parse_math": False, "usetex": False}


def panels(figure: Any, title: str | None, count: int, below: int = 0) -> tuple[Any, Any]:
    """``count`` of them in a row, and then so many plain ones in rows below."""
    if figure is None:
        figure = optional("matplotlib.pyplot", "plot", "plotting").figure()
    figure.set_size_inches(4.5 * count, 3.9 + 3.2 * math.ceil(below / count))
    figure.set_layout_engine("constrained")
    if title:
        figure.suptitle(title, **PLAIN)
    spec = figure.add_gridspec(1 + math.ceil(below / count), count, hspace=0.06)
    every = [figure.add_subplot(spec[i]) for i in range(count + below)]
    for axes in every[:count]:
        axes.grid(alpha=0.3)
        axes.set_axisbelow(True)
        axes.ticklabel_format(scilimits=(-3, 4))  # a common power of ten keeps the ticks short
        axes.locator_params("x", nbins=5)
    return figure, every


def legend_above(axes: Any) -> None:
    axes.legend(
        loc="lower right", bbox_to_anchor=(1, 1.01), ncols=3, frameon=False, borderaxespad=0
    )


def shown(label: str) -> str:
    label = "".join(c if c.isprintable() else " " for c in label)
    return label if len(label) <= 24 else label[:23] + "…"


def name_points(
    axes: Any, points: Iterable[tuple[str, float, float]], outward: bool = False
) -> None:
    """Each name goes where it stays inside the panel and clear of the others, if it can."""
    texts = [
        axes.annotate(shown(name), place, (0, 0), textcoords="offset points", fontsize=7, **PLAIN)
        for name, *place in points
    ]
    for text in texts:
        text.set_in_layout(False)
    axes.figure.draw_without_rendering()
    frame = axes.get_window_extent()
    taken: list[Any] = []

    def cost(text: Any, side: int, rise: int) -> float:
        text.set(ha="left" if side > 0 else "right", va="bottom" if rise > 0 else "top")
        text.set_position((3 * side, rise))
        box = text.get_window_extent()
        outside = not (frame.contains(*box.p0) and frame.contains(*box.p1))
        return 100 * outside + sum(box.overlaps(other) for other in taken)

    for text in texts:
        x, y = (-1 if outward and value < 0 else 1 for value in text.xy)
        spots = [(side, rise * y) for rise in (2, -2, 10, -10, 18, -18) for side in (x, -x)]
        cost(text, *min(spots, key=lambda spot: cost(text, *spot)))
        taken.append(text.get_window_extent())
