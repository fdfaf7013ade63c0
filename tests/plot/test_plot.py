"""The pictures hold the right numbers, say what they show, and hide nothing."""

import subprocess
import sys
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.text import Text
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.model_selection import GridSearchCV, ParameterGrid
from sklearn.pipeline import Pipeline

from skcara import SparseProjector, Status, bounds, plot, project, sparsity_path

SQUARE = np.array([[0, 0], [2, 0], [1, 1], [2, 2], [0, 2]], float)  # With its centre.
STATES = ["Utah", "Ohio", "Nevada"]


@pytest.fixture
def ax():
    figure = Figure(layout="constrained")
    FigureCanvasAgg(figure)
    return figure.subplots()


@pytest.fixture
def path():
    """The centre of a simplex, where k atoms leave an error of sqrt(1 / k - 1 / 100)."""
    return sparsity_path(np.full(100, 0.01), np.eye(100), eps=[0.125, 0.5, 0.25])


def texts(labels):
    return [label.get_text() for label in labels]


def searched(grid, score):
    candidates = list(ParameterGrid(grid))
    return {"params": candidates, "mean_test_score": [score(**chosen) for chosen in candidates]}


def without_data(result, row):
    """The same result, had this target had no data."""
    kept = np.arange(len(result.error)) != row
    weights = sparse.csr_matrix(result.weights.toarray() * kept[:, None])
    error, status = np.where(kept, result.error, np.nan), np.where(kept, 0, Status.NO_DATA)
    return replace(result, weights=weights, error=error, lower_bound=error * 0, status=status)


def assert_legend_is_clear(ax):
    ax.figure.canvas.draw()
    box = ax.get_legend().get_window_extent()
    assert not any(box.overlaps(artist.get_window_extent()) for artist in [ax, *ax.texts])
    assert all(ax.figure.bbox.contains(*corner) for corner in box.corners())


def test_importing_plot_does_not_import_matplotlib():
    program = "import sys, skcara.plot; sys.exit('matplotlib' in sys.modules)"
    subprocess.run([sys.executable, "-c", program], check=True)


def test_missing_matplotlib_names_the_extra(monkeypatch, path):
    for module in [name for name in sys.modules if name.split(".")[0] == "matplotlib"]:
        monkeypatch.setitem(sys.modules, module, None)
    for draw in (
        lambda: plot.tradeoff(path, p=2),
        lambda: plot.weights([1]),
        lambda: plot.simplex(np.eye(3), groups=[0, 1, 2]),
        lambda: plot.hull(SQUARE, project(SQUARE, SQUARE)),
        lambda: plot.heatmap(searched({"p": [2], "eps": [1]}, lambda p, eps: 0)),
    ):
        with pytest.raises(ImportError, match="plot extra"):
            draw()


def test_a_figure_is_made_only_if_no_axes_are_given(ax):
    before = plt.get_fignums()
    assert plot.weights([1], ax=ax)[0].axes is ax
    assert plt.get_fignums() == before
    figure = plot.weights([1])[0].figure
    assert plt.get_fignums() == [*before, figure.number]
    plt.close(figure)


def test_tradeoff_draws_a_path_in_order_under_its_bound(ax, path):
    curve, bound = plot.tradeoff(path, p=2, label="fcfw", ax=ax)
    assert_allclose(curve.get_xydata(), [(k, np.sqrt(1 / k - 0.01)) for k in (4, 14, 40)])
    counts, tolerances = bound.get_data()
    assert list(counts) == [bounds.max_cardinality(np.eye(100), eps=eps) for eps in tolerances]
    assert_allclose(tolerances[[0, -1]], curve.get_ydata()[[0, -1]])
    assert texts(ax.get_legend().get_texts()) == ["fcfw", "upper bound"]
    assert_legend_is_clear(ax)


def test_tradeoff_keeps_a_later_and_longer_curve_in_view(ax, path):
    plot.tradeoff(path[1:], p=2, bound=False, ax=ax)
    (curve,) = plot.tradeoff(path, p=2, bound=False, ax=ax)
    assert ax.get_xlim()[1] > curve.get_xdata().max()


def test_tradeoff_fits_its_axes_to_the_curve_and_names_a_bound_beyond_them(ax):
    V = np.eye(100)
    curve, _ = plot.tradeoff(sparsity_path(V[:4].mean(axis=0), V, eps=[0.6, 0.3]), p=2, ax=ax)
    ax.figure.canvas.draw()
    assert ax.get_xlim()[1] < 1.1 * curve.get_xdata().max()
    assert texts(ax.get_legend().get_texts())[1].endswith("to 95 atoms")  # 8 / (1 / 12) − 1
    assert ax.get_ylabel().startswith("error")


@pytest.mark.parametrize("as_path", [list, lambda results: results[0]])
def test_tradeoff_leaves_out_targets_with_no_data(ax, as_path):
    both = project([[9, 9, 9, 9], [0.25] * 4], np.eye(4), eps=0.3, history=True)
    alone = project([0.25] * 4, np.eye(4), eps=0.3, history=True)
    curve, _ = plot.tradeoff(as_path([without_data(both, 0)]), p=2, ax=ax)
    assert_allclose(curve.get_xydata(), plot.tradeoff(as_path([alone]), p=2, ax=ax)[0].get_xydata())


def test_tradeoff_averages_histories_of_different_lengths(ax):
    result = project([[1, 0, 0, 0], [0.25] * 4], np.eye(4), eps=0.3, history=True)
    curve, _ = plot.tradeoff(result, p=2, ax=ax)
    expected = [((1 + k) / 2, np.sqrt(1 / k - 0.25) / 2) for k in (1, 2, 3)]
    assert_allclose(curve.get_xydata(), expected, atol=1e-7)


@pytest.mark.parametrize(("p", "accuracy", "norm"), [(2, 1, "2"), (1, 1, "1"), (np.inf, 0.5, "∞")])
def test_tradeoff_discounts_the_distance_to_the_hull(ax, p, accuracy, norm):
    result = project([1, -0.5], SQUARE, p=p, eps=0, init=0, history=True)
    curve, _ = plot.tradeoff(result, p=p, ax=ax)
    assert_allclose(curve.get_ydata()[0], accuracy)
    assert norm in ax.get_ylabel()
    assert ax.get_ylabel().startswith("excess error")
    ax.figure.canvas.draw()


def test_tradeoff_of_exact_answers_keeps_a_linear_scale(ax):
    (curve,) = plot.tradeoff([project(SQUARE, SQUARE)], p=2, ax=ax)
    assert_array_equal(curve.get_xydata(), [[1, 0]])
    assert ax.get_yscale() == "linear"


@pytest.mark.parametrize(
    ("W", "names", "expected"),
    [
        ([0.25, 0, 0.75], None, ["2", "0"]),
        (sparse.csr_array([[0.25, 0, 0.75]]), STATES, ["Nevada", "Utah"]),
        (np.array([0.25, 0, 0.75]), ["Utah"] * 3, ["Utah", "Utah"]),
        (pd.Series([0.25, 0, 0.75], STATES), None, ["Nevada", "Utah"]),
        (pd.DataFrame([[0.25, 0, 0.75]], columns=STATES), None, ["Nevada", "Utah"]),
        (pl.DataFrame([[0.25], [0.0], [0.75]], STATES), None, ["Nevada", "Utah"]),
    ],
)
def test_weights_names_the_support_from_the_heaviest_down(ax, W, names, expected):
    bars = plot.weights(W, names=names, ax=ax)
    assert [bar.get_width() for bar in bars] == [0.75, 0.25]
    assert texts(ax.get_yticklabels()) == expected
    assert bars[0].get_window_extent().y0 > bars[1].get_window_extent().y1


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        (np.array([32, 17, 19]), ["19", "32"]),
        (pd.MultiIndex.from_tuples([("US", 1), ("US", 2), ("MX", 1)]), ["MX, 1", "US, 1"]),
        (pd.date_range("2020-01-01", periods=3), ["2020-01-03", "2020-01-01"]),
        ([f"archetypalanalysis{i}" for i in range(3)], ["archetype 2", "archetype 0"]),
    ],
)
def test_a_result_names_its_atoms_and_targets(ax, names, expected):
    result = project([[0, 1, 0], [0.25, 0, 0.75]], np.eye(3), eps=0)
    result = replace(result, atom_names=names, target_names=pd.Index([1, 0]))
    plot.weights(result, target=0, ax=ax)
    assert (ax.get_title(), texts(ax.get_yticklabels())) == ("0", expected)
    plot.simplex(result, ax=ax)
    assert texts(ax.texts)[-1] == expected[0]


def test_a_target_with_no_data_has_no_bars_and_no_point(ax):
    result = without_data(project(np.eye(3), np.eye(3)), 1)
    assert len(plot.weights(result, target=1, ax=ax)) == 0
    assert texts(ax.texts) == ["no data"]
    points = plot.simplex(result.weights.toarray(), c=[5, 6, 7], ax=ax)
    assert points.get_offsets().mask.any(axis=1).tolist() == [False, True, False]


@pytest.mark.parametrize("label", ["a_$_b_$", "$10-$20", "_hidden"])
def test_labels_stay_text(label):
    frame = pd.DataFrame(np.eye(2), [label, "other"], [label, "other"])
    named = replace(project(frame, frame), atom_names=frame.index, target_names=frame.index)
    search = searched({label: [label], "p": [2]}, lambda **_: 0)
    for draw in (
        lambda ax: plot.weights(frame, target=label, ax=ax),
        lambda ax: plot.simplex(frame, groups=frame.index, ax=ax),
        lambda ax: plot.simplex(frame, c=frame[label], ax=ax),
        lambda ax: plot.hull(frame, named, ax=ax),
        lambda ax: plot.heatmap(search, x=label, ax=ax),
    ):
        draw(ax := Figure().subplots())
        found = [text for text in ax.figure.findobj(Text) if text.get_text() == label]
        assert len(found) >= 2
        assert not any(text.get_parse_math() for text in found)


def test_weights_sums_the_atoms_that_do_not_fit(ax):
    target = [0.1, 0.4, 0.15, 0.3, 0.05]
    bars = plot.weights(project(target, np.eye(5), eps=0), max_bars=3, ax=ax)
    assert_allclose([bar.get_width() for bar in bars], [0.4, 0.3, 0.3])
    assert texts(ax.get_yticklabels()) == ["1", "3", "3 others"]


def test_simplex_puts_each_target_at_its_mix_of_the_named_corners(ax):
    W = [[1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 0.5, 0.5], [0.25] * 4]
    points = plot.simplex(pd.DataFrame(W, columns=list("NESW")), s=50, ax=ax)
    assert_allclose(points.get_offsets(), [[0, 1], [1, 0], [-0.5, -0.5], [0, 0]], atol=1e-15)
    assert texts(ax.texts) == list("NESW")
    assert_allclose([name.xy for name in ax.texts], [[0, 1], [1, 0], [0, -1], [-1, 0]], atol=1e-15)
    assert points.get_sizes() == [50]


def test_simplex_keeps_its_top_name_clear_of_a_title(ax):
    plot.simplex(np.eye(5), ax=ax)
    ax.figure.canvas.draw()
    assert ax.texts[0].get_window_extent().y1 <= ax.get_window_extent().y1


@pytest.mark.parametrize("n_groups", [3, 12])
def test_simplex_colours_each_group_as_its_legend_says(ax, n_groups):
    groups = [f"group {i % n_groups}" for i in range(24)]
    W = np.random.default_rng(0).dirichlet(np.ones(8), 24)
    points = plot.simplex(W, names=["an atom with a long name"] * 8, groups=groups, ax=ax)
    legend = ax.get_legend()
    colors = [handle.get_color()[:3] for handle in legend.legend_handles]
    by_name = dict(zip(texts(legend.get_texts()), colors, strict=True))
    assert len(set(colors)) == n_groups
    assert_allclose(points.get_facecolors()[:, :3], [by_name[group] for group in groups])
    assert_legend_is_clear(ax)


def group_of_each_point(points):
    legend = points.axes.get_legend()
    colors = [handle.get_color()[:3] for handle in legend.legend_handles]
    names = dict(zip(colors, texts(legend.get_texts()), strict=True))
    return [names[tuple(color[:3])] for color in points.get_facecolors()]


@pytest.mark.parametrize(
    ("rows", "index", "expected"),
    [
        (STATES, STATES[::-1], "cba"),
        ([0, 1, 2], [2, 0, 1], "bca"),
        (["Ohio", "Utah", "Ohio"], STATES, "bab"),
        (["Ohio"] * 3, ["Ohio"] * 3, "abc"),
        ([0, 1, 2], [70, 2, 31], "abc"),
        (STATES, [0, 1, 2], "abc"),
    ],
)
def test_simplex_matches_a_series_by_its_index(ax, rows, index, expected):
    W, groups = pd.DataFrame(np.eye(3), rows), pd.Series(list("abc"), index)
    assert group_of_each_point(plot.simplex(W, groups=groups, ax=ax)) == list(expected)
    points = plot.simplex(W, c=groups.map(ord).rename("code"), ax=ax)
    assert points.get_array().tolist() == list(map(ord, expected))
    assert points.colorbar.ax.get_xlabel() == "code"


def test_simplex_says_when_a_series_has_other_labels(ax):
    W = pd.DataFrame(np.eye(3), STATES)
    with pytest.warns(UserWarning, match="lacks the label 'Nevada'"):
        plot.simplex(W, groups=pd.Series([1, 2, 3], ["Ohio", "Utah", "Iowa"]), ax=ax)
    with pytest.raises(ValueError, match="lacks the label 'Nevada'"):
        plot.simplex(W, groups=pd.Series([1, 2], ["Ohio", "Utah"]), ax=ax)


@pytest.mark.parametrize(
    "groups",
    [
        ["b", None, "a"],
        ["b", np.nan, "a"],
        pd.Series(["b", pd.NA, "a"], dtype="string"),
        pd.Categorical(["b", None, "a"]),
        pl.Series(["b", None, "a"]),
        np.ma.masked_equal(["b", "?", "a"], "?"),
    ],
)
def test_simplex_shows_a_missing_group(ax, groups):
    points = plot.simplex(np.eye(3), groups=groups, ax=ax)
    assert group_of_each_point(points) == ["b", "missing", "a"]
    assert points.colorbar is None


def test_simplex_keeps_the_order_of_categories(ax):
    groups = pd.Series(pd.cut([15, 1, 3], [0, 2, 5, 10, 20]))
    points = plot.simplex(np.eye(3), groups=groups, ax=ax)
    assert texts(ax.get_legend().get_texts()) == ["(0, 2]", "(2, 5]", "(10, 20]"]
    assert group_of_each_point(points) == ["(10, 20]", "(0, 2]", "(2, 5]"]


@pytest.mark.parametrize("c", [[1, np.nan, 2], pd.Series([1, None, 2], dtype="Int64")])
def test_simplex_shows_a_missing_number_in_grey(ax, c):
    points = plot.simplex(np.eye(3), c=c, ax=ax)
    ax.figure.canvas.draw()
    assert not np.ma.is_masked(points.get_offsets())
    assert_allclose(points.get_facecolors()[1], [0.8, 0.8, 0.8, 0.75])


@pytest.mark.parametrize(("unit", "aspect"), [(1, 1), (1e3, "auto"), (1e18, "auto")])
def test_hull_has_equal_axes_only_for_features_of_like_size(ax, unit, aspect):
    V = SQUARE * [1, unit]
    drawn = plot.hull(V[:1], project(V[:1], V), ax=ax)
    assert ax.get_aspect() == aspect
    assert len(set(map(tuple, drawn["hull"].get_xy()))) == 4


def test_hull_shows_missing_values_and_scale(ax):
    result = without_data(project([[1, 1], [0, 0], [2, 1]], SQUARE, eps=0), 1)
    result = replace(result, scale=np.array([3, np.nan, 1]))
    drawn = plot.hull([[3, 3], [np.nan, np.nan], [2, np.nan]], result, ax=ax)
    assert_allclose(drawn["approximations"].get_offsets().compressed(), [3, 3, 2, 1])
    assert_allclose(drawn["scaling"].get_segments()[0], [[1, 1], [3, 3]])
    assert_allclose(drawn["incomplete"].get_segments(), [[[2, 0], [2, 3]]])


@pytest.mark.parametrize("container", [np.array, sparse.csr_array])
def test_hull_joins_each_target_to_its_approximation(ax, container):
    X = pd.DataFrame([[1, -1], [3, 3]], columns=["width", "height"])
    drawn = plot.hull(X, project(X, container(SQUARE), eps=0), ax=ax)
    assert set(map(tuple, drawn["hull"].get_xy())) == {(0, 0), (2, 0), (2, 2), (0, 2)}
    assert_array_equal(drawn["atoms"].get_offsets(), SQUARE)
    assert_array_equal(drawn["support"].get_offsets(), [[0, 0], [2, 0], [2, 2]])
    assert_array_equal(drawn["targets"].get_offsets(), X)
    assert_allclose(drawn["approximations"].get_offsets(), [[1, 0], [2, 2]])
    assert_allclose(drawn["residuals"].get_segments(), [[[1, -1], [1, 0]], [[3, 3], [2, 2]]])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("width", "height")
    assert texts(ax.get_legend().get_texts()) == list(drawn)
    assert_legend_is_clear(ax)


@pytest.mark.parametrize(
    ("V", "ends"), [([[0, 1], [0, 3], [0, 0], [0, 2]], {(0, 0), (0, 3)}), ([[1, 1]], {(1, 1)})]
)
def test_hull_may_be_a_segment_or_a_point(ax, V, ends):
    drawn = plot.hull([2, 2], project([2, 2], V), ax=ax)
    assert set(map(tuple, drawn["hull"].get_xy())) == ends


@pytest.mark.parametrize("container", [dict, pd.DataFrame])
def test_heatmap_sorts_a_pipelines_grid_and_frames_the_best(ax, container):
    grid = {"code__p": [np.inf, 1, 2], "code__eps": ["auto", 2, 0.5]}
    X = np.random.default_rng(0).normal(size=(20, 3))
    search = GridSearchCV(Pipeline([("code", SparseProjector())]), grid, cv=2).fit(X)
    image = plot.heatmap(container(search.cv_results_), ax=ax)
    expected = search.cv_results_["mean_test_score"].reshape(3, 3).T[[1, 2, 0], ::-1]
    assert_array_equal(image.get_array(), expected)
    assert (ax.get_xlabel(), texts(ax.get_xticklabels())) == ("eps", ["0.5", "2", "auto"])
    assert (ax.get_ylabel(), texts(ax.get_yticklabels())) == ("p", ["1", "2", "∞"])
    column, row = ax.patches[0].get_center().round().astype(int)
    assert expected[row, column] == search.best_score_


def test_heatmap_shows_the_best_over_other_parameters_and_says_so(ax):
    grid = {"p": [1, 2], "eps": [10, 20], "max_atoms": [100, 300, 200], "solver": ["fw"]}
    results = searched(grid, lambda p, eps, max_atoms, solver: p + eps + max_atoms)
    image = plot.heatmap(results, ax=ax)
    assert_array_equal(image.get_array(), [[311, 321], [312, 322]])
    assert texts(ax.texts) == ["311", "321", "312", "322"]
    assert [text.get_color() for text in ax.texts] == ["white", "black"] * 2
    assert "(best over max_atoms)" in image.colorbar.ax.get_ylabel()


def test_heatmap_leaves_failed_and_unsearched_cells_blank(ax):
    results = {
        "params": [{"a": 1, "b": 1}, {"a": 2, "b": 1}, {"a": 2, "b": 2}, {"a": 1}],
        "mean_test_error": [-1, np.nan, -3, 0],
    }
    image = plot.heatmap(results, score="error", x="a", y="b", ax=ax)
    assert image.get_array().tolist() == [[-1, None], [None, -3]]
    assert texts(ax.texts) == ["-1", "-3"]


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda: plot.tradeoff([], p=2), "one or more Decomposition"),
        (lambda: plot.tradeoff(project(SQUARE, SQUARE), p=2), "history=True"),
        (lambda: plot.tradeoff([project(SQUARE, SQUARE)], p=0), "got p=0"),
        (lambda: plot.tradeoff([project(SQUARE[:n], SQUARE) for n in (1, 2)], p=2), "share"),
        (lambda: plot.weights(np.eye(3)), "3 targets. Pass one row"),
        (lambda: plot.weights([0.5, 0.5], names=STATES), "3 names, but W has 2 atoms"),
        (lambda: plot.weights(np.eye(3), target="Iowa"), "not the name or position"),
        (lambda: plot.weights(pd.DataFrame(np.eye(2), ["a", "a"]), target="a"), "all named"),
        (lambda: plot.weights([2, -1]), "negative"),
        (lambda: plot.weights([1], max_bars=0), "got max_bars=0"),
        (lambda: plot.simplex([[1, 1, 1]]), "must sum to 1"),
        (lambda: plot.simplex([[1]]), "at least 2 atoms"),
        (lambda: plot.simplex(np.eye(3), groups=[0, 1]), "each of the 3 targets"),
        (lambda: plot.simplex(np.eye(3), groups=STATES, c="red"), "sets the colours"),
        (lambda: plot.hull(np.eye(3), project(np.eye(3), np.eye(3))), "draws 2 features"),
        (lambda: plot.hull(SQUARE[:2], project(SQUARE, SQUARE)), "2 targets, but result has 5"),
        (lambda: plot.heatmap({"mean_test_error": [0]}), r"only \['error'\]"),
        (
            lambda: plot.heatmap(searched({"p": [2]}, lambda p: 0), x="eta"),
            "no parameter named 'eta'",
        ),
        (lambda: plot.heatmap(searched({"a__eps": [1], "b__eps": [1]}, lambda **_: 0)), "several"),
        (lambda: plot.heatmap(searched({"p": [2], "eps": [1]}, lambda **_: np.nan)), "finite"),
    ],
)
def test_bad_input_is_named_before_a_figure_is_made(draw, message):
    before = plt.get_fignums()
    with pytest.raises(ValueError, match=message):
        draw()
    assert plt.get_fignums() == before


def test_the_wrong_kind_of_object_is_named():
    with pytest.raises(TypeError, match="must be a Decomposition"):
        plot.hull(SQUARE, SQUARE)
    with pytest.raises(TypeError, match="cv_results_ of a fitted search; got GridSearchCV"):
        plot.heatmap(GridSearchCV(SparseProjector(), {}))


def test_a_legend_of_long_groups_leaves_room_for_the_polygon():
    groups = ["Adelie Penguin (Pygoscelis adeliae)", "Gentoo penguin (Pygoscelis papua)"] * 2
    ax = plot.simplex(np.eye(4), groups=[f"{name} {at}" for at, name in enumerate(groups)]).axes
    ax.figure.canvas.draw()
    assert ax.get_legend().get_window_extent().width < ax.figure.bbox.width
    assert ax.patches[0].get_window_extent().height > 0.4 * ax.figure.bbox.height


@pytest.mark.parametrize("draw", [plot.simplex, plot.weights])
def test_a_model_is_not_weights(draw):
    with pytest.raises(TypeError, match="not a model"):
        draw(SparseProjector().fit(np.eye(3)))
