"""The tails of a Monte Carlo study's errors, beside the bounds."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ..bounds import Study
from ..bounds._study import Check
from ._panels import panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

REACH = 1e4  # times the largest error: a bound beyond it would squeeze the tail into a line
MARKS = {"sharp": ("o", "C1"), "paper": ("s", "C2"), "remark": ("D", "C3")}


def study(
    study: Study | Mapping[str, Study], *, title: str | None = None, figure: Any = None
) -> "Figure":
    """Draw the share of trials above each error before the cut, and each bound at its failure rate.

    A bound that holds lies above or to the right of the curve.

    Args:
        study: From `bounds.simulate` or `bounds.monte_carlo`; or a dict of several, by name. Each
            then has a color, and shows only its sharp bound, if its trials are what that assumed.
        title: Shown as it is, above both panels.
        figure: A matplotlib figure to draw in; by default a new one from ``pyplot``.

    >>> study = bounds.simulate(jax.random.key(0), jnp.ones(20), (20, 20), 1, trials=8)
    >>> jaxqlp.plot.study(study).savefig("study.png")
    """
    studies = dict(study) if isinstance(study, Mapping) else {"": study}
    if not studies or not all(isinstance(x, Study) for x in studies.values()):
        raise TypeError(
            "plot.study takes the Study of bounds.simulate or bounds.monte_carlo, or a dict of "
            "them by name."
        )
    figure, both = panels(figure, title, 2)
    for axes, norm in zip(both, ("Frobenius", "spectral"), strict=True):
        for name, one in studies.items():
            errors = getattr(one, f"whole_{norm.lower()}")
            curve = _tail(axes, errors, str(name) or f"{len(errors):,} trials")
            for source, (marker, color) in MARKS.items():
                check = one.checks.get(f"{norm.lower()}, {source}")
                if check and len(studies) == 1:
                    _mark(axes, check, errors, f"{source} bound", marker, color)
                elif check and source == "sharp" and not check.bound.unmet:
                    _mark(axes, check, errors, f"{name}: bound", marker, curve.get_color())
        axes.set(
            xlabel=f"{norm} error before the cut", ylabel="share of trials above it", yscale="log"
        )
        if any((line.get_xdata(orig=False) > 0).any() for line in axes.lines):
            _logarithmic(axes)
        style = {"loc": "lower left", "bbox_to_anchor": (0, 1), "ncols": 2, "fontsize": 8}
        legend = axes.legend(axes.lines, ["name"] * len(axes.lines), frameon=False, **style)
        for text, line in zip(legend.get_texts(), axes.lines, strict=True):
            text.set(text=line.get_label(), parse_math=False)  # A name stays text.
    return figure


def _tail(axes: Any, errors: np.ndarray, label: str) -> Any:
    count = len(errors)
    # Each of the largest errors, and of the others as many as can be seen.
    places = np.unique(np.r_[np.geomspace(1, count, 500), np.linspace(1, count, 500)].round())
    largest = np.sort(errors)[count - places.astype(int)]
    return axes.step(largest, places / count, where="post", label=label)[0]


def _mark(axes: Any, check: Check, errors: np.ndarray, label: str, marker: str, color: Any) -> None:
    value, failure = float(check.bound.value), 1 - float(check.bound.probability)
    seen = failure < 1 and 0 < value <= REACH * float(np.nanmax(errors))
    if not seen:
        label += " (promises nothing)" if failure == 1 else f" ({value:.2g}, off the scale)"
    elif check.bound.unmet:
        label += f" (assumed {' and '.join(check.bound.unmet)})"
    place = [value] * seen, [max(failure, 0.1 / len(errors))] * seen
    axes.plot(*place, marker, color=color, label=label)


def _logarithmic(axes: Any) -> None:
    """With labels that are neither missing nor crowded on a short range."""
    from matplotlib import ticker

    axes.set_xscale("log", nonpositive="mask")
    low, high = axes.get_xlim()
    if high < 100 * low:
        locator = ticker.LogLocator(subs=(1, 2, 5)) if high > 8 * low else ticker.MaxNLocator(4)
        axes.xaxis.set(
            major_locator=locator, major_formatter="{x:.3g}", minor_locator=ticker.NullLocator()
        )
