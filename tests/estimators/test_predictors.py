"""The classifier and the regressor, beside interpolation, NNLS and neighbours found by SciPy."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.interpolate import LinearNDInterpolator
from scipy.optimize import linprog
from scipy.spatial.distance import cdist
from sklearn import config_context
from sklearn.datasets import load_digits, load_wine
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_checks

from skcara import InputWarning, SparseConvexClassifier, SparseConvexRegressor, Status, project
from skcara.metrics import CardinalityScorer
from tests.judges import assert_locally_exact

pytestmark = pytest.mark.filterwarnings("error::skcara.InputWarning")

PREDICTORS = [SparseConvexClassifier, SparseConvexRegressor]
TRIANGLE = np.array([[0.0, 0.0], [4.0, 0.0], [0.0, 4.0]])


@estimator_checks.parametrize_with_checks(
    [
        Predictor(**options)
        for Predictor in PREDICTORS
        for options in ({}, {"nan_policy": "omit", "n_neighbors": 7})
    ]
)
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("Predictor", PREDICTORS)
def test_column_names_are_held_to_those_of_fit(Predictor):
    estimator_checks.check_dataframe_column_names_consistency(Predictor.__name__, Predictor())


def test_the_digits_are_classified():
    X, y = load_digits(return_X_y=True)
    assert SparseConvexClassifier().fit(X[:1000], y[:1000]).score(X[1000:], y[1000:]) >= 0.965


def test_a_library_gives_abundances_by_material(real_data):
    scene = real_data("jasper")
    model = SparseConvexClassifier().fit(scene["library"], scene["library_labels"])
    assert np.sqrt(np.mean((model.predict_proba(scene["X"]) - scene["abundances"]) ** 2)) < 0.0605


def test_each_output_has_its_own_classes():
    y = np.array([["wet", "b"], ["dry", "a"], ["dry", "c"]])
    model = SparseConvexClassifier().fit(TRIANGLE, y)
    moisture, kind = model.predict_proba([[2.0, 1.0]])
    assert_allclose(moisture, [[0.75, 0.25]])
    assert_allclose(kind, [[0.5, 0.25, 0.25]])
    assert model.predict([[2.0, 1.0], [0, 0]]).tolist() == [["dry", "a"], ["wet", "b"]]


@pytest.mark.parametrize("n_features", [2, 4])
def test_the_regressor_is_delaunay_interpolation_inside_the_hull(rng, n_features):
    X, y = rng.normal(size=(80, n_features)), rng.normal(size=(80, 3))
    targets = rng.dirichlet(np.full(80, 0.05), 60) @ X
    expected = LinearNDInterpolator(X, y)(targets)
    assert_allclose(SparseConvexRegressor().fit(X, y).predict(targets), expected, atol=1e-8)


def test_the_regressor_interpolates_where_no_triangulation_can_be_built(rng):
    X = rng.random((10_000, 20))
    targets = 0.4 + 0.2 * rng.random((3, 20))
    slope, squares = rng.normal(size=20), (X**2).sum(axis=1)
    found = SparseConvexRegressor().fit(X, np.column_stack([X @ slope, squares])).predict(targets)
    assert_allclose(found[:, 0], targets @ slope, atol=1e-8)
    # The Delaunay simplex is the one on which the interpolant of the squared length is least.
    least = linprog(squares, A_eq=np.vstack([X.T, np.ones(len(X))]), b_eq=[*targets[0], 1]).fun
    assert found[0, 1] == pytest.approx(least, abs=1e-7)


def test_predictions_never_leave_the_range_of_y(rng):
    X, targets = rng.normal(size=(30, 5)), 2 * rng.normal(size=(200, 5))
    assert (SparseConvexRegressor().fit(X, np.full(30, 0.7)).predict(targets) == 0.7).all()
    assert SparseConvexClassifier().fit(X, np.arange(30) > 0).predict_proba(targets).max() == 1


def nearest_by_scipy(X, V, count, p, weights, unit_length):
    allowed = np.zeros((len(X), len(V)), bool)
    for row, x in enumerate(X):
        known = ~np.isnan(x) & (weights > 0)
        points = np.vstack([x, V])[:, known] * weights[known] ** (1 / p)
        if unit_length:
            points /= np.linalg.norm(points, p, axis=1, keepdims=True)
        distances = cdist(points[:1], points[1:], "minkowski", p=p)[0]
        # At p = ∞, atoms that share a 0 may be equally near. The first of them are taken.
        allowed[row, np.argsort(distances, kind="stable")[:count]] = True
    return allowed


@pytest.mark.parametrize("fit_scale", [False, True])
@pytest.mark.parametrize("measured", [False, True])
@pytest.mark.parametrize(
    ("p", "store"),
    [(1, np.array), (2, np.array), (3, np.array), (np.inf, np.array), (2, sparse.csr_matrix)],
)
def test_neighbours_are_the_nearest_in_the_estimators_norm(rng, p, store, measured, fit_scale):
    V = rng.random((40, 8)) * (rng.random((40, 8)) < 0.9)
    X, y, weights = rng.random((12, 8)), rng.normal(size=40), np.ones(8)
    options = {"p": p, "fit_scale": fit_scale}
    if measured:
        X[np.arange(10), rng.integers(8, size=10)] = np.nan
        weights = np.append(0, 10 ** rng.uniform(-1, 1, 7))
        options |= {"nan_policy": "omit", "feature_weights": weights}
    allowed = nearest_by_scipy(X, V, 4, p, weights, fit_scale)
    result = SparseConvexRegressor(n_neighbors=4, **options).fit(store(V), y).decompose(X)
    assert not result.weights.toarray()[~allowed].any()
    expected = project(X, store(V), eps=0, allowed=allowed, **options)
    assert_allclose(result.error, expected.error, atol=1e-6)


@pytest.mark.parametrize("far", [1e7, -1e12, 9.97e36])
@pytest.mark.parametrize(("p", "store"), [(1, np.array), (2, np.array), (2, sparse.csr_matrix)])
def test_a_far_training_row_is_named_and_leaves_the_neighbours_exact(rng, far, p, store):
    V, X = rng.random((120, 3)), rng.random((8, 3))
    V[17, 1] = far
    with pytest.warns(InputWarning, match=r"farther .* 1 of 120 rows \(17\)"):
        model = SparseConvexRegressor(n_neighbors=5, p=p).fit(store(V), V[:, 0])
    result = model.decompose(X)
    assert result.atoms is model.atoms_
    assert_locally_exact(result, X, V, p, nearest_by_scipy(X, V, 5, p, np.ones(3), False))


@pytest.mark.filterwarnings("ignore:X is thousands")
@pytest.mark.parametrize("fit_scale", [False, True])
@pytest.mark.parametrize("p", [2, 3])
def test_neighbours_are_exact_in_each_of_two_distant_groups(rng, p, fit_scale):
    V, X = rng.random((60, 3)), rng.random((10, 3))
    for rows in V[30:], X[5:]:
        rows[:] = 1e8 * rows if fit_scale else 1e8 + rows
    model = SparseConvexRegressor(n_neighbors=1, p=p, fit_scale=fit_scale)
    found = model.fit(V, np.arange(60)).predict(X)
    assert_array_equal(found, nearest_by_scipy(X, V, 1, p, np.ones(3), fit_scale).argmax(axis=1))


def test_far_rows_are_named_by_label_and_a_long_tail_is_not(rng):
    X = pd.DataFrame(rng.lognormal(0, 1.5, (500, 2))).rename(index="row {}".format)
    SparseConvexClassifier().fit(X, X[0] > 1)
    X.iloc[[3, 8], 0] = 1e9, -1e9
    with pytest.warns(InputWarning, match=r"\('row 3', 'row 8'\)"):
        SparseConvexClassifier().fit(X, X[0] > 1)


def test_neighbours_are_taken_among_the_allowed_atoms():
    model = SparseConvexRegressor(n_neighbors=2).fit([[0], [1], [2], [3], [4]], np.zeros(5))
    allowed = sparse.csr_matrix([[1, 0, 0, 1, 1], [0, 0, 0, 0, 1], [0, 0, 0, 0, 0]])
    result = model.decompose([[1.5]] * 3, allowed=allowed)
    assert_allclose(result.weights.toarray(), [[0.5, 0, 0, 0.5, 0], [0, 0, 0, 0, 1], [0] * 5])
    assert result.status[2] == Status.NO_DATA


def test_neighbours_need_no_matrix_of_all_pairs(rng):
    X, V = rng.random((2000, 2)), rng.random((4000, 2))
    model = SparseConvexRegressor(n_neighbors=5, ties="any").fit(V, V[:, 0])
    model.predict(X[:50])
    tracemalloc.start()
    with config_context(working_memory=2):
        model.predict(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < len(X) * len(V)  # Less than even a boolean for each pair.


@pytest.mark.parametrize("n_neighbors", [None, 2])
def test_a_target_with_no_data_gets_the_prior_with_one_warning(n_neighbors):
    X = [[np.nan, np.nan], [4.0, 0.0], [np.nan, np.nan]]
    options = {"nan_policy": "omit", "n_neighbors": n_neighbors}
    with pytest.warns(InputWarning, match=r"no data in 2 of 3 rows \(0, 2\)") as caught:
        shares = SparseConvexClassifier(**options).fit(TRIANGLE, list("abb")).predict_proba(X)
    assert len(caught) == 1
    assert_allclose(shares, [[1 / 3, 2 / 3], [0, 1], [1 / 3, 2 / 3]])
    with pytest.warns(InputWarning, match="mean of y"):
        assert_allclose(
            SparseConvexRegressor(**options).fit(TRIANGLE, [0, 3, 9]).predict(X), [4, 3, 4]
        )


def test_a_training_row_with_a_missing_value_is_set_aside_with_its_label():
    X = pd.DataFrame(np.insert(TRIANGLE, 1, [np.nan, 1.0], axis=0), list("abcd"))
    with pytest.warns(InputWarning, match=r"1 of 4 rows \('b'\)"):
        model = SparseConvexRegressor(nan_policy="omit").fit(X, [0, 100, 4, 8])
    assert_allclose(model.predict([[2.0, 1.0]]), [4])
    assert list(model.decompose([[2.0, 1.0]]).atom_names) == ["a", "c", "d"]


@pytest.mark.parametrize(
    "y", [["a", None, "b"], pd.Series(["a", None, "b"], dtype="string"), [1, np.nan, 2]]
)
def test_a_missing_label_is_refused(y):
    with pytest.raises(ValueError, match=r"y contains NaN .* 1 of 3 rows \(1\)"):
        SparseConvexClassifier().fit(TRIANGLE, y)


def test_dates_are_no_values():
    with pytest.raises(ValueError, match="Convert them to numbers"):
        SparseConvexRegressor().fit(TRIANGLE, pd.Series(pd.date_range("2001", periods=3)))


def test_outputs_may_differ_in_type():
    y = pd.DataFrame({"kind": list("abc"), "grade": pd.array([7, 8, 8], "Int64")})
    assert SparseConvexClassifier().fit(TRIANGLE, y).predict([[2.0, 1.0]]).tolist() == [["b", 8]]


def test_a_target_that_no_scale_can_fit_gets_the_prior():
    model = SparseConvexRegressor(fit_scale=True).fit(TRIANGLE + 1, [0, 3, 9])
    with pytest.warns(InputWarning, match=r"scale of 0, in 2 of 3 rows \(0, 1\)"):
        assert_allclose(model.predict([[0, 0], [-1, -2], [10, 2]]), [4, 4, 3])


def test_a_model_with_a_dead_feature_opens_whatever_is_set_after_fit():
    model = SparseConvexRegressor(nan_policy="omit").fit([[0, np.nan], [4, np.nan]], [0, 8])
    model = pickle.loads(pickle.dumps(model.set_params(nan_policy="raise", p=1)))
    assert_allclose(model.set_params(p=2).predict([[1, 50]]), [2])


def test_folds_of_an_index_that_was_reset_are_not_doubted(rng):
    y = pd.Series(rng.random(12), rng.permutation(40)[:12])
    X = pd.DataFrame(rng.random((12, 2)))
    cross_val_score(SparseConvexRegressor(), X, y, cv=2, error_score="raise")
    with pytest.raises(ValueError, match="in their order"):
        SparseConvexRegressor().fit(X[2:], X[0][2:].iloc[::-1])
    with pytest.warns(InputWarning, match="Entry 0 of y is 1971"):
        SparseConvexRegressor().fit(X.set_axis(range(1970, 1982)), y.set_axis(range(1971, 1983)))


def test_the_model_keeps_its_own_copy_of_y():
    y = np.array([0.0, 4.0, 8.0])
    model = SparseConvexRegressor().fit(TRIANGLE, y)
    y[:] = 0
    assert_allclose(model.predict([[2.0, 1.0]]), [4])


def test_labels_in_another_order_than_the_rows_are_refused():
    X = pd.DataFrame(TRIANGLE, list("abc"))
    with pytest.raises(ValueError, match="Entry 0 of y is 'c', but row 0 is 'a'"):
        SparseConvexClassifier().fit(X, pd.Series([0, 1, 1], list("cba")))
    SparseConvexClassifier().fit(X.reset_index(drop=True), pd.Series([0, 1, 1], [2, 0, 1]))


def test_a_search_over_p_and_eps_scores_as_a_plain_loop_does():
    X, y = load_wine(return_X_y=True)
    pipeline = make_pipeline(StandardScaler(), SparseConvexClassifier(relative=True))
    grid = {"sparseconvexclassifier__p": [1, 2], "sparseconvexclassifier__eps": [0, 0.5]}
    scoring = {"accuracy": "accuracy", "atoms": CardinalityScorer()}
    search = GridSearchCV(pipeline, grid, scoring=scoring, refit="accuracy", cv=3).fit(X, y)
    results = search.cv_results_
    plain = [
        cross_val_score(pipeline.set_params(**each), X, y, cv=3).mean()
        for each in results["params"]
    ]
    assert_array_equal(results["mean_test_accuracy"], plain)
    assert search.best_score_ > 0.93
    assert (results["mean_test_atoms"][2:] > results["mean_test_atoms"][:2]).all()
