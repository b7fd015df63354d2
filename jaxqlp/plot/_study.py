"""The tails of a Monte Carlo study's errors, beside the bounds."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..bounds import Study
from ._panels import panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

REACH = 1e4  # times the largest error: a bound beyond it would squeeze the tail into a line
MARKS = {"sharp": ("o", "C1"), "paper": ("s", "C2"), "remark": ("D", "C3")}


def study(study: Study, *, title: str | None = None, figure: Any = None) -> "Figure":
    """Draw the share of trials above each error before the cut, and each bound at its failure rate.

    A bound that holds lies above or to the right of the curve.

    Args:
        study: From `bounds.simulate` or `bounds.monte_carlo`.
        title: Shown as it is, above both panels.
        figure: A matplotlib figure to draw in; by default a new one from ``pyplot``.

    >>> study = bounds.simulate(jax.random.key(0), jnp.ones(20), (20, 20), 1, trials=8)
    >>> jaxqlp.plot.study(study).savefig("study.png")
    """
    if not isinstance(study, Study):
        raise TypeError("plot.study takes the Study of bounds.simulate or bounds.monte_carlo.")
    figure, both = panels(figure, title, 2)
    count = len(study.whole_frobenius)
    # Each of the largest errors, and of the others as many as can be seen.
    places = np.unique(np.r_[np.geomspace(1, count, 500), np.linspace(1, count, 500)].round())
    for axes, norm in zip(both, ("Frobenius", "spectral"), strict=True):
        errors = np.sort(getattr(study, f"whole_{norm.lower()}"))[count - places.astype(int)]
        axes.step(errors, places / count, where="post", label=f"{count:,} trials")
        for source, (marker, color) in MARKS.items():
            if check := study.checks.get(f"{norm.lower()}, {source}"):
                value, failure = float(check.bound.value), 1 - float(check.bound.probability)
                seen = failure < 1 and 0 < value <= REACH * float(np.nanmax(errors))
                why = "promises nothing" if failure == 1 else f"{value:.2g}, off the scale"
                label = f"{source} bound" + f" ({why})" * (not seen)
                place = [value] * seen, [max(failure, 0.1 / count)] * seen
                axes.plot(*place, marker, color=color, label=label)
        axes.set(
            xlabel=f"{norm} error before the cut", ylabel="share of trials above it", yscale="log"
        )
        if (errors > 0).any():
            _logarithmic(axes)
        axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, fontsize=8, frameon=False)
    return figure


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
