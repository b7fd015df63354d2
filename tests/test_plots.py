"""What the pictures show, and that their text can be read."""

import itertools

import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxqlp


def drawn(a, *labels, **options):
    mean, (u, s, vh) = a.mean(axis=0), np.linalg.svd(a - a.mean(axis=0), full_matrices=False)
    s, shares = s[:2], s[:2] ** 2 / np.sum(s**2)
    p = jaxqlp.PCA(vh[:2], u[:, :2] * s, s, s**2, shares, mean, 1 + 0 * mean, True, 0)
    figure = jaxqlp.plot.components(p, *labels, figure=Figure(), **options)
    figure.draw_without_rendering()
    return p, figure


@pytest.mark.parametrize("size", [1e-7, 3e3, 4e5, 1e12])
def test_ticks_do_not_overlap_and_names_stay_inside(rng, size):
    names = [f"sample_long_{i}" for i in range(8)]
    _, figure = drawn(size * rng.standard_normal((8, 3)), names, columns=["a" * 20, "b", "c"])
    for axes in figure.axes:
        boxes = [x.get_window_extent() for x in axes.get_xticklabels()]
        assert not any(x.overlaps(y) for x, y in itertools.pairwise(boxes))
        for corner in (x for text in axes.texts for x in text.get_window_extent().corners()):
            assert axes.bbox.contains(*corner)
    assert [x.get_text() for x in figure.axes[1].texts] == names


def test_few_columns_are_arrows_and_a_spectrum_is_curves(rng):
    p, figure = drawn(rng.standard_normal((50, 3)), columns=list("abc"))
    tips = {text.get_text(): text.xy for text in figure.axes[2].texts}
    np.testing.assert_array_equal([tips[name] for name in "abc"], p.components.T)
    p, figure = drawn(
        rng.standard_normal((50, 40)), columns=[f"{900 - 2 * j} nm" for j in range(40)]
    )
    np.testing.assert_array_equal(
        figure.axes[2].lines[1].get_xydata().T, [range(900, 820, -2), p.components[1]]
    )
    _, figure = drawn(rng.standard_normal((50, 40)), columns=[f"gene{j}" for j in range(40)])
    assert len(figure.axes[2].texts) == 10


def test_colors_by_class_or_by_value(rng):
    a = rng.standard_normal((50, 3))
    p, figure = drawn(a, color_by=[2, 1] * 25, color_name="$kind")
    legend = figure.axes[1].get_legend()
    assert [x.get_text() for x in (legend.get_title(), *legend.get_texts())] == ["$kind", "1", "2"]
    np.testing.assert_array_equal(figure.axes[1].lines[0].get_xydata(), p.scores[1::2])
    _, figure = drawn(a, color_by=a[:, 0])
    np.testing.assert_array_equal(figure.axes[1].collections[0].get_array(), a[:, 0])


def test_study_shows_each_tail_and_each_bound_at_its_failure_rate(key):
    sigma = (np.arange(1.0, 51) ** -1).astype("f4")
    study = jaxqlp.bounds.simulate(key, sigma, (60, 50), 6, trials=200, failure=0.05)
    figure = jaxqlp.plot.study(study, title="$5", figure=Figure())
    figure.draw_without_rendering()
    for axes, norm in zip(figure.axes, ("frobenius", "spectral"), strict=True):
        assert axes.get_xscale() == axes.get_yscale() == "log"
        errors, shares = axes.lines[0].get_data()
        seen = getattr(study, f"whole_{norm}")
        np.testing.assert_allclose(np.mean(seen[:, None] >= errors, axis=0), shares)
        mark = next(line for line in axes.lines if line.get_label() == "sharp bound")
        expected = [[study.checks[f"{norm}, sharp"].bound.value, 0.05]]
        np.testing.assert_allclose(mark.get_xydata(), expected, rtol=1e-5)
        boxes = [x.get_window_extent() for x in axes.get_xticklabels()]
        assert not any(x.overlaps(y) for x, y in itertools.pairwise(boxes))
    assert "promises nothing" in figure.axes[1].lines[2].get_label()


def test_flattened_columns_are_maps_on_their_coordinates(rng):
    lat, lon = np.array([40, 20, 0, -20]), np.array([240, 300, 0, 60, 120])
    p, figure = drawn(a := rng.standard_normal((9, 20)), grid={"lat": lat, "lon": lon})
    assert len(figure.axes) == 4
    for axes, component in zip(figure.axes[2:], p.components, strict=True):
        np.testing.assert_array_equal(axes.collections[0].get_array(), component.reshape(4, 5))
        assert (axes.get_xlabel(), axes.get_ylabel()) == ("lon", "lat")
        assert (axes.get_xlim(), axes.get_ylim()) == ((-150, 150), (-30, 50))
    p, figure = drawn(a, grid={"lon": lon, "level": 1, "lat": lat})
    shown = figure.axes[2].collections[0].get_array()
    np.testing.assert_array_equal(shown, p.components[0].reshape(5, 4).T)
    with pytest.raises(ValueError, match="does not have 20 cells"):
        drawn(a, grid=(4, 4))


def test_map_of_a_colored_image_shows_its_strongest_channel(rng):
    images = rng.standard_normal((9, 5, 6, 3)) * [1, 9, 1]
    p, figure = drawn(images.reshape(9, -1), grid=images.shape[1:])
    axes = figure.axes[2]
    np.testing.assert_array_equal(axes.collections[0].get_array().ravel(), p.components[0, 1::3])
    assert axes.yaxis_inverted() and axes.get_title().endswith("layer 2")


@pytest.mark.slow
def test_several_studies_share_one_pair_of_axes(key):
    run = jaxqlp.bounds.simulate
    given, options = (key, 0.8 ** np.arange(50, dtype="f4"), (60, 50), 6), {"trials": 200}
    studies = {
        "_$5$": run(*given, **options),
        "ridge": run(*given, **options, method="sprqlp", ridge=True),
    }
    figure = jaxqlp.plot.study(studies, figure=Figure())
    figure.draw_without_rendering()
    for axes, norm in zip(figure.axes, ("frobenius", "spectral"), strict=True):
        assert [x.get_text() for x in axes.get_legend().texts] == ["_$5$", "_$5$: bound", "ridge"]
        worst = [getattr(x, f"whole_{norm}").max() for x in studies.values()]
        assert [line.get_xdata().max() for line in axes.lines[::2]] == worst
