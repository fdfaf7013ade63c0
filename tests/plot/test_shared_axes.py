"""Pictures on axes that are shared, and names that come from xarray or Arrow."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.text import Text
from numpy.testing import assert_allclose

from skcara import plot, project, sparsity_path
from tests.plot.test_plot import SQUARE, STATES, group_of_each_point, texts

xr = pytest.importorskip("xarray")


def panels(**sharing):
    figure = Figure(figsize=(8, 3), layout="constrained")
    FigureCanvasAgg(figure)
    return figure.subplots(1, 2, **sharing)


def ticks(labels, axis):
    return {label.get_position()[axis]: label.get_text() for label in labels}


def test_every_bar_stands_beside_its_name():
    names = ["Utah", "Ohio", "Utah", "$a_$", "Iowa"]
    W = np.array([[0.7, 0.2, 0, 0.06, 0.04], [0.1, 0.2, 0.3, 0.4, 0]])
    left, right = panels(sharey=True)
    drawn = [
        plot.weights(W[0], names=names, max_bars=3, ax=left),
        plot.weights(W[1], names=names, ax=right),
    ]
    left.figure.canvas.draw()
    name_at = ticks(left.get_yticklabels(), 1)
    first, second = ([name_at[round(bar.get_center()[1])] for bar in bars] for bars in drawn)
    assert (first, second) == (["Utah", "Ohio", "2 others"], names[3::-1])
    assert_allclose([bar.get_width() for bar in drawn[1]], W[1, 3::-1])
    assert len({bar.get_y() for bar in drawn[1]}) == 4
    bottom, top = left.get_ylim()
    assert top < 0 < max(name_at) < bottom


def test_every_score_stands_at_its_parameters():
    grids = [([0.1, 1], [1, 2]), ([0.01, 1], [2, 3])]
    axes = panels(sharex=True, sharey=True)
    for ax, (tolerances, norms) in zip(axes, grids, strict=True):
        params = [{"eps": eps, "p": p} for eps in tolerances for p in norms]
        scores = [10 * each["p"] + each["eps"] for each in params]
        plot.heatmap({"params": params, "mean_test_score": scores}, ax=ax)
    eps, p = ticks(axes[0].get_xticklabels(), 0), ticks(axes[0].get_yticklabels(), 1)
    for ax in axes:
        cells = ax.images[0].get_array()
        assert cells.count() == 4
        for row, column in np.argwhere(~np.ma.getmaskarray(cells)):
            assert cells[row, column] == 10 * float(p[row]) + float(eps[column])
        assert (ax.get_xlim(), ax.get_ylim()) == ((-0.5, 2.5), (-0.5, 2.5))


@pytest.mark.parametrize("sharing", [["sharex"], ["sharey"], ["sharex", "sharey"]], ids=str)
@pytest.mark.parametrize("picture", ["hull", "simplex"])
def test_equal_scales_keep_every_point_in_view(picture, sharing):
    axes, shown = panels(**dict.fromkeys(sharing, True)), []
    for ax, X in zip(axes, ([[6, 1]], [[1, 5]]), strict=True):
        if picture == "hull":
            plot.hull(X, project(X, SQUARE), ax=ax)
            shown.append(np.vstack([X, SQUARE]))
        else:
            shown.append(plot.simplex(np.eye(4), ax=ax).get_offsets())
    axes[0].figure.canvas.draw()
    for ax, points in zip(axes, shown, strict=True):
        assert all(ax.viewLim.contains(*point) for point in points)
        steps = np.diff(ax.transData.transform([[0, 0], [1, 1]]), axis=0)[0]
        assert_allclose(steps[0], steps[1], rtol=0.01)


def test_a_hull_can_be_drawn_on_twin_axes():
    ax = panels()[0].twinx()
    plot.hull([[3, 1]], project([[3, 1]], SQUARE), ax=ax)
    ax.figure.canvas.draw()
    assert ax.get_aspect() == 1


def test_tradeoffs_stay_in_view():
    axes = panels(sharex=True, sharey=True)
    paths = [sparsity_path(np.full(n, 1 / n), np.eye(n), eps=[0.5, 2 / n]) for n in (40, 10)]
    curves = [plot.tradeoff(path, p=2, ax=ax)[0] for ax, path in zip(axes, paths, strict=True)]
    axes[0].figure.canvas.draw()
    assert all(axes[0].viewLim.contains(*at) for curve in curves for at in curve.get_xydata())


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        (STATES, STATES),
        (np.array(STATES, "S"), STATES),
        (np.float32([0.4, 0.55, 2]), ["0.4", "0.55", "2.0"]),
        (pd.date_range("2001", periods=3), ["2001-01-01", "2001-01-02", "2001-01-03"]),
    ],
)
def test_coordinates_are_written_as_their_values(labels, expected):
    W = xr.DataArray([[0.5, 0.3, 0.2]] * 3, {"row": labels, "atom": labels})
    V = xr.DataArray(np.eye(3), {"atom": labels}, ("atom", "feature"))
    for given, names in (
        (W[0], None),
        (W[0].to_numpy(), W.atom),
        (W[0].to_numpy(), list(W.atom)),
        (project(W[0].to_numpy(), V, eps=0), None),
    ):
        left, right = panels()
        plot.weights(given, names=names, ax=left)
        plot.simplex(given, names=names, ax=right)
        assert texts(left.get_yticklabels()) == texts(right.texts) == expected
    left, right = panels()
    plot.weights(W, target=W.row[1], ax=left)
    plot.simplex(W, groups=W.row, ax=right)
    assert left.get_title() == expected[1]
    assert sorted(texts(right.get_legend().findobj(Text))) == ["", *sorted(expected)]


def test_arrow_names_are_written_as_their_values():
    names = pytest.importorskip("pyarrow").array(["Utah", "Ohio"]).dictionary_encode()
    bars = plot.weights([0.2, 0.8], names=names, ax=panels()[0])
    assert texts(bars[0].axes.get_yticklabels()) == ["Ohio", "Utah"]


def test_an_xarray_of_groups_is_matched_by_its_coordinate():
    groups = xr.DataArray(["c", "b", "a"], {"state": STATES[::-1]})
    points = plot.simplex(pd.DataFrame(np.eye(3), STATES), groups=groups, ax=panels()[0])
    assert group_of_each_point(points) == ["a", "b", "c"]
