"""Convex coefficients, beside published synthetic controls, NNLS and brute force."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.optimize import nnls
from sklearn import config_context
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import StackingRegressor
from sklearn.linear_model import LinearRegression
from sklearn.metrics import r2_score
from sklearn.pipeline import make_pipeline
from sklearn.utils import estimator_checks

from skcara import InputWarning, SimplexRegression


@pytest.fixture
def panel(rng):
    X = rng.normal(size=(30, 6))
    return X, X @ [0.5, 0.3, 0.2, 0, 0, 0] + 0.3 * rng.normal(size=30)


def by_nnls(X, y):
    """Convex least squares is NNLS on the offsets from y, with a row of ones, rescaled."""
    coef = nnls(np.vstack([X - y[:, None], np.ones(X.shape[1])]), np.append(0 * y, 1))[0]
    return coef / coef.sum()


@pytest.mark.filterwarnings("ignore:y lies far")  # The checks draw X and y apart.
@estimator_checks.parametrize_with_checks(
    [SimplexRegression(), SimplexRegression(nan_policy="omit", fit_intercept=True)]
)
def test_scikit_learn_checks(estimator, check):
    check(estimator)


def test_column_names_are_held_to_those_of_fit():
    estimator_checks.check_dataframe_column_names_consistency("Simplex", SimplexRegression())


@pytest.mark.filterwarnings("error::skcara.InputWarning")
def test_proposition_99_gives_the_published_donors_by_name(real_data):
    data = real_data("prop99")
    X = pd.DataFrame(data["donors"].T, data["years"], data["donor_names"])
    y = pd.Series(data["target"][0], data["years"], name="California")
    model = SimplexRegression().fit(X.loc[:1988], y.loc[:1988])
    table = model.decomposition_.to_frame()
    donors = ["Utah", "Montana", "Nevada", "Connecticut", "New Hampshire", "Colorado"]
    assert (list(table["atom"]), set(table["target"])) == (donors, {"California"})
    assert_allclose(model.coef_, np.ravel(data["weights_published"]), atol=1e-4)
    assert (y - model.predict(X)).loc[1989:].mean() == pytest.approx(-19.5136, abs=1e-4)


def test_predictor_weights_give_the_basque_donors(real_data):
    data = real_data("basque")
    treated, table = data["units"] == data["treated"], data["predictors_std"]
    model = SimplexRegression().fit(table[~treated].T, table[treated][0], sample_weight=data["V"])
    assert_allclose(model.coef_, data["published"][~treated], atol=1e-3)


@pytest.mark.parametrize("store", [np.array, sparse.csr_matrix])
@pytest.mark.parametrize("fit_intercept", [False, True])
def test_weighted_outputs_are_fitted_as_nnls_fits_repeated_rows(rng, panel, store, fit_intercept):
    X, y = panel
    Y, counts = np.column_stack([y + 0.5, X[:, 4] - y]), rng.integers(4, size=30)
    model = SimplexRegression(fit_intercept=fit_intercept).fit(store(X), Y, sample_weight=counts)
    A, B = np.repeat(X, counts, axis=0), np.repeat(Y, counts, axis=0)
    a, b = fit_intercept * A.mean(axis=0), fit_intercept * B.mean(axis=0)
    coef = np.array([by_nnls(A - a, output) for output in (B - b).T])
    assert_allclose(model.coef_, coef, atol=1e-9)
    assert_allclose(model.predict(store(X)), (X - a) @ coef.T + b, atol=1e-9)
    assert_allclose(model.decomposition_.error, np.linalg.norm((A - a) @ coef.T + b - B, axis=0))


@pytest.mark.parametrize("fit_intercept", [False, True])
def test_rows_with_missing_values_are_left_out(panel, fit_intercept):
    X, y = panel
    expected = SimplexRegression(fit_intercept=fit_intercept).fit(X[3:], y[3:])
    used, unused = expected.coef_.argmax(), expected.coef_.argmin()
    X[0, used] = X[1, unused] = y[2] = np.nan
    before = X.copy()
    model = SimplexRegression(fit_intercept=fit_intercept, nan_policy="omit").fit(X, y)
    assert_allclose(model.coef_, expected.coef_, atol=1e-9)
    assert model.intercept_ == pytest.approx(expected.intercept_)
    assert np.flatnonzero(np.isnan(model.predict(X))).tolist() == [0]
    assert_array_equal(X, before)


def test_the_score_is_over_the_rows_without_missing_values(rng, panel):
    X, y = panel
    model, weights = SimplexRegression(nan_policy="omit").fit(X, y), rng.random(30)
    expected = r2_score(y[2:], X[2:] @ model.coef_, sample_weight=weights[2:])
    X[0] = y[1] = np.nan
    assert model.score(X, y, weights) == pytest.approx(expected)
    assert np.isnan(model.score(X[:2], y[:2]))
    with pytest.raises(ValueError, match="y has 6 outputs"):
        model.score(X, X)


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_columns_that_repeat_and_the_name_of_y_are_kept(panel, library):
    X, y = pd.DataFrame(panel[0], columns=list("aabbcc")), panel[1]
    model = SimplexRegression().fit(X, pytest.importorskip(library).Series(y).rename("fund"))
    assert list(model.decomposition_.atom_names) == list("aabbcc")
    assert list(model.decomposition_.target_names) == ["fund"]
    assert_allclose(model.predict(X), panel[0] @ by_nnls(*panel))


def test_the_best_two_columns_are_found(panel):
    X, y = panel
    pairs = [X[:, list(pair)] for pair in itertools.combinations(range(6), 2)]
    least = min(np.linalg.norm(pair @ by_nnls(pair, y) - y) for pair in pairs)
    model = SimplexRegression(max_atoms=2, refine="exact").fit(X, y)
    assert np.count_nonzero(model.coef_) == 2
    assert np.linalg.norm(model.predict(X) - y) == pytest.approx(least)


def test_stacking_gives_the_weight_to_the_model_that_is_right(panel):
    X, _ = panel
    members = [("linear", LinearRegression()), ("mean", DummyRegressor())]
    stack = StackingRegressor(members, SimplexRegression()).fit(X, X @ np.arange(6))
    assert_allclose(stack.final_estimator_.coef_, [1, 0], atol=1e-9)


def test_sample_weight_is_routed(panel):
    X, y = panel
    with config_context(enable_metadata_routing=True):
        pipeline = make_pipeline(SimplexRegression().set_fit_request(sample_weight="trust"))
        pipeline.fit(X, y, trust=np.arange(30) >= 10)
    assert_allclose(pipeline[0].coef_, by_nnls(X[10:], y[10:]), atol=1e-9)


def test_sample_weight_is_held_to_the_rows(panel):
    X = pd.DataFrame(panel[0], range(1970, 2000))
    with pytest.raises(ValueError, match="Entry 0 of sample_weight is 1999"):
        SimplexRegression().fit(X, panel[1], pd.Series(1, X.index[::-1]))


def test_columns_keep_labels_that_are_not_text(panel):
    X, y = panel
    X = pd.DataFrame(X, columns=[60, 50, 40, 30, 20, 10])
    model = SimplexRegression().fit(X, y)
    assert model.decomposition_.to_frame()["atom"][0] == 60
    with pytest.raises(ValueError, match="same order"):
        model.predict(X.iloc[:, ::-1])


@pytest.mark.parametrize("factor", [1e-3, 1e3])
def test_y_in_other_units_is_doubted(panel, factor):
    X, y = panel
    with pytest.warns(InputWarning, match="same units"):
        SimplexRegression().fit(X + 10, factor * (y + 10))


@pytest.mark.filterwarnings("error::skcara.InputWarning")
def test_columns_that_predict_alike_are_not_doubted(rng, panel):
    X, y = panel
    SimplexRegression().fit(X[:, :1] + 1e-4 * rng.normal(size=(30, 3)), y)


@pytest.mark.parametrize(
    ("options", "y", "weights", "message"),
    [
        ({"p": 1, "fit_intercept": True}, [1, 2], None, "fit_intercept=True needs p=2"),
        ({}, [1, 2], [1, -1], r"sample_weight .* negative for 1 of 2 rows \(1\)"),
        ({"nan_policy": "omit"}, [1, np.inf], None, "y contains infinity"),
        ({}, [1, np.nan], None, "y contains NaN"),
        ({"nan_policy": "omit"}, [1, np.nan], [0, 1], "y has no value"),
        ({"nan_policy": "omit", "fit_intercept": True}, [[1, 1], [2, np.nan]], None, "same rows"),
    ],
)
def test_what_has_no_meaning_is_refused(options, y, weights, message):
    with pytest.raises(ValueError, match=message):
        SimplexRegression(**options).fit([[0, 1], [2, 3]], y, sample_weight=weights)
