"""Pictures of tables and of their searches show what is so."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

from skcara import ArchetypalAnalysis, describe, plot

TABLE = pd.DataFrame({"same": 7.0, "pay": np.linspace(1e4, 9e4, 201), "top": np.arange(201) > 190})


@pytest.fixture
def ax():
    return Figure(layout="constrained").subplots()


@pytest.fixture(scope="module")
def pipeline():
    scale = make_pipeline(FunctionTransformer(np.negative), StandardScaler())
    prepare = make_column_transformer((scale, ["pay"]), ("passthrough", ["same"]))
    return make_pipeline(prepare, ArchetypalAnalysis(2, init=[[2, 7], [-2, 7]])).fit(TABLE)


def texts(artists):
    return [each.get_text() for each in artists]


def test_a_description_is_drawn_with_its_values_and_the_most_telling_first(pipeline, ax):
    image = plot.description(describe(pipeline, TABLE), rows=2, ax=ax)
    assert texts(ax.get_yticklabels()) == ["pay", "top"]
    assert texts(ax.texts) == ["11,800", "88,200", "50,000", "0%", "100%", "5%"]
    assert_allclose(image.get_array()[0], [-191 / 201, 191 / 201, 0])
    assert texts(ax.get_xticklabels())[0].startswith("archetype 0\nleads 10")
    assert image.colorbar.ax.get_xlabel().startswith("2 of 3 profiles.")


def test_the_rows_of_a_description_can_be_chosen(pipeline, ax):
    found = describe(pipeline, TABLE)
    plot.description(found, rows=["same", "pay"], ax=ax)
    assert texts(ax.texts)[2:4] == ["7", "11,800"]
    assert "profiles" not in plot.description(found).colorbar.ax.get_xlabel()
    with pytest.raises(ValueError, match="'age'"):
        plot.description(found, rows=["age"])
    with pytest.raises(TypeError, match="describe returns"):
        plot.description(pipeline)


def test_profiles_and_variance_take_a_pipeline(pipeline, ax):
    lines = plot.profiles(pipeline, TABLE, ax=ax)
    assert_allclose([line.get_ydata() for line in lines], [[99.75, 50], [0.25, 50]], atol=0.01)
    assert texts(ax.get_xticklabels()) == ["pay", "same"]
    assert_allclose(plot.explained_variance(pipeline, TABLE, ax=ax).get_xydata(), [[2, 1]])


@pytest.mark.filterwarnings("ignore:Every row of fixed")
def test_the_mean_of_an_indicator_is_at_the_50th_percentile(ax):
    X = TABLE[["top"]].astype(float)
    model = ArchetypalAnalysis(3, fixed=[[0.01], [X["top"].mean()], [0.9]]).fit(X)
    low, mean, high = (line.get_ydata()[0] for line in plot.profiles(model, X, ax=ax))
    assert 45 < low < mean == pytest.approx(50)
    assert 90 < high < 95


@pytest.mark.parametrize("given", [{}, {"x": "count"}, {"x": "count", "y": None}])
def test_a_search_of_one_parameter_is_one_row(ax, given):
    results = {"params": [{"a__count": 3}, {"a__count": 2}], "mean_test_score": [5, 4]}
    assert plot.heatmap(results, **given, ax=ax).get_array().tolist() == [[4, 5]]
    assert ax.get_xlabel() == "count"


@pytest.mark.parametrize("container", [dict, pd.DataFrame])
def test_a_halving_search_shows_last_rounds_and_frames_the_winner(ax, container):
    results = {
        "params": [{"p": p, "trees": n} for p, n in [(1, 5), (2, 5), (3, 5), (2, 15), (3, 15)]],
        "iter": [0, 0, 0, 1, 1],
        "mean_test_score": [0.9, 1, 0.95, 0.6, 0.7],
    }
    image = plot.heatmap(container(results), ax=ax)
    assert texts(ax.texts) == ["(0.9)", "0.6", "0.7"]
    assert_allclose(ax.patches[0].get_center(), [2, 0])
    assert "trees" not in image.colorbar.ax.get_ylabel()


def test_a_long_caption_stays_in_the_figure(ax):
    others = [f"a_long_parameter_name_{at}" for at in range(5)]
    params = [{"p": 1, "eps": 1} | dict.fromkeys(others, value) for value in (0, 1)]
    image = plot.heatmap({"params": params, "mean_test_score": [1, 2]}, ax=ax)
    ax.figure.draw_without_rendering()
    assert (
        ax.figure.bbox.count_contains(image.colorbar.ax.yaxis.label.get_window_extent().corners())
        == 4
    )
