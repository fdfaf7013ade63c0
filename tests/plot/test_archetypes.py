"""The pictures of archetypes hold the right numbers under the right names."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import sparse

from skcara import ArchetypalAnalysis, InputWarning, SparseProjector, plot

# A corner of weight 2, a row half way along, and the other corner.
LINE = np.array([[0, 90, 5], [0, 90, 5], [1, 60, 5], [3, 0, 5]], float)
RECTANGLE = [[0, 0], [0, 1], [3, 0], [3, 1]]


@pytest.fixture
def ax():
    return Figure().subplots()


def test_explained_variance_is_drawn_in_order_for_training_and_other_rows(ax):
    models = [ArchetypalAnalysis(k, tol=0, random_state=0).fit(RECTANGLE) for k in (4, 1, 2)]
    line = plot.explained_variance(iter(models), RECTANGLE, ax=ax)
    assert_allclose(line.get_xydata(), [[1, 0], [2, 9 / 10], [4, 1]], atol=1e-6)
    line = plot.explained_variance(
        models, RECTANGLE, sample_weight=[1, 1, 0, 0], label="left side", ax=ax
    )
    assert_allclose(line.get_ydata(), [-9, 0, 1], atol=1e-3)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["left side"]


def test_profiles_name_the_features_and_the_archetypes(ax):
    model = ArchetypalAnalysis(2).fit(pd.DataFrame(LINE, columns=["a_$_b_$", "b", "c"]))
    lines = plot.profiles(model, names=["sour", "sweet"], ax=ax)
    assert_allclose([line.get_ydata() for line in lines], LINE[[0, 3]], atol=1e-9)
    assert [label.get_text() for label in ax.get_xticklabels()] == ["a_$_b_$", "b", "c"]
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["sour", "sweet"]
    ax.figure.draw_without_rendering()


@pytest.mark.parametrize("container", [np.asarray, sparse.coo_matrix, pd.DataFrame])
def test_profiles_compare_units_by_percentile_and_place_numbers_to_scale(ax, container):
    model = ArchetypalAnalysis(2).fit(LINE)
    lines = plot.profiles(model, container(LINE), feature_names=[400, 450, 700], ax=ax)
    assert_allclose([line.get_ydata() for line in lines], [[25, 75, 50], [87.5, 12.5, 50]])
    assert_allclose(lines[0].get_xdata(), [400, 450, 700])


def test_what_cannot_be_drawn_is_named():
    frame = pd.DataFrame(LINE, columns=list("abc"))
    model = ArchetypalAnalysis(2).fit(frame)
    with pytest.raises(TypeError, match="atoms_estimator_"):
        plot.profiles(SparseProjector())
    with pytest.raises(ValueError, match="1 entries, for 2 archetypes"):
        plot.profiles(model, names=["one"])
    with pytest.raises(ValueError, match="order"):
        plot.profiles(model, frame[list("cba")])
    with pytest.raises(ValueError, match="all equal"):
        plot.explained_variance([model], frame[:2])


def test_percentiles_leave_out_missing_values(ax):
    X = np.vstack([LINE, [np.nan, 30, 5]]) * [1, 1, np.nan]
    model = ArchetypalAnalysis(2, nan_policy="omit").fit(X)
    lines = plot.profiles(model, X, ax=ax)
    assert_allclose([line.get_ydata() for line in lines], [[25, 80, np.nan], [87.5, 10, np.nan]])
    assert_allclose(plot.explained_variance(model, X, ax=ax).get_ydata(), 1)


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])
def test_percentiles_divide_out_a_free_scale(ax, container):
    X = container([[50.0, 0], [7, 0], [2, 2], [0, 900]])
    model = ArchetypalAnalysis(2, fit_scale=True, fixed=[[3, 0], [0, 2]]).fit(X)
    lines = plot.profiles(model, X, ax=ax)
    assert_allclose([line.get_ydata() for line in lines], [[75, 25], [12.5, 87.5]])


def test_percentiles_among_rows_in_other_units_warn(ax):
    model = ArchetypalAnalysis(2).fit(LINE)
    with pytest.warns(InputWarning, match="after any scaler"):
        plot.profiles(model, 100 + LINE, ax=ax)
