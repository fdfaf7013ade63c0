"""The predictors beside neighbours, kernel and linear models, and a triangulation."""

from functools import partial

import numpy as np
from scipy.interpolate import LinearNDInterpolator
from sklearn import datasets
from sklearn.compose import TransformedTargetRegressor
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV, KFold, StratifiedKFold, cross_val_score
from sklearn.neighbors import KNeighborsClassifier, KNeighborsRegressor
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC, SVR

from benchmarks.measure import duration, header, row, run_tables, timed
from skcara import SparseConvexClassifier, SparseConvexRegressor

CLASSES = {
    "wine": datasets.load_wine(return_X_y=True),
    "iris": datasets.load_iris(return_X_y=True),
    "cancer": datasets.load_breast_cancer(return_X_y=True),
    "digits": datasets.load_digits(return_X_y=True),
    "moons": datasets.make_moons(400, noise=0.2, random_state=0),
}
VALUES = {
    "diabetes": datasets.load_diabetes(return_X_y=True),
    "Friedman 1": datasets.make_friedman1(1000, n_features=5, noise=1.0, random_state=0),
    "Friedman 2": datasets.make_friedman2(1000, noise=10.0, random_state=0),
}
SETS = CLASSES | VALUES

# Each search has 18 candidates. On other generated data an eps above 0 seldom helped, so it has 2.
OUR_GRID = [
    {"n_neighbors": [5, 10, 15, 20, 30, 50, 100, None], "p": [1, 2]},
    {"n_neighbors": [10], "p": [1, 2], "eps": [0.03]},
]
NEIGHBOUR_GRID = [{"n_neighbors": [1, 3, 5, 7, 10, 15, 20, 30, 50], "p": [1, 2]}]
PENALTIES = np.logspace(-3, 3, 18)


def models(name):
    """Return each family's model for this data set, with its grid."""
    kernel = {
        "C": [0.3, 1, 3, 10, 30, 100],
        "gamma": np.array([0.1, 0.4, 1.6]) / SETS[name][0].shape[1],
    }
    if name in CLASSES:
        return {
            "skcara": (SparseConvexClassifier(relative=True), OUR_GRID),
            "neighbours": (KNeighborsClassifier(), NEIGHBOUR_GRID),
            "SVM": (SVC(), [kernel]),
            "linear": (LogisticRegression(max_iter=2000), [{"C": PENALTIES}]),
        }
    svr = TransformedTargetRegressor(SVR(), transformer=StandardScaler())  # C is in y's units.
    return {
        "skcara": (SparseConvexRegressor(relative=True), OUR_GRID),
        "neighbours": (KNeighborsRegressor(), NEIGHBOUR_GRID),
        "SVM": (svr, [{f"regressor__{key}": values for key, values in kernel.items()}]),
        "linear": (Ridge(), [{"alpha": PENALTIES}]),
    }


def mean_score(name, model, grid=None):
    """Return accuracy or R² over 3 folds. A grid is searched within each fold's training rows."""
    folds = (StratifiedKFold if name in CLASSES else KFold)(3, shuffle=True, random_state=0)
    model = Pipeline([("scale", StandardScaler()), ("model", model)])
    if grid:
        grid = [{f"model__{key}": values for key, values in part.items()} for part in grid]
        model = GridSearchCV(model, grid, cv=folds, error_score="raise")
    return cross_val_score(model, *SETS[name], cv=folds, error_score="raise").mean()


def scores():
    header("model", *SETS)
    for family in models("iris"):
        entries = [(name, *models(name)[family]) for name in SETS]
        row(family, *(f"{mean_score(name, model):.3f}" for name, model, _ in entries))
        row(f"{family}, tuned", *(f"{mean_score(*entry):.3f}" for entry in entries))


def by_skcara(X, y, targets):
    return SparseConvexRegressor().fit(X, y).predict(targets)


def by_scipy(X, y, targets):
    return LinearNDInterpolator(X, y)(targets)


def interpolation():
    header("points", "dimensions", "skcara", "LinearNDInterpolator", "greatest difference")
    rng = np.random.default_rng(0)
    for n_points, n_features in ((10_000, 2), (10_000, 4), (1000, 6), (10_000, 20)):
        X = rng.random((n_points, n_features))
        y, targets = np.sin(X.sum(axis=1)), 0.35 + 0.3 * rng.random((200, n_features))
        by_skcara(X, y, targets[:2])
        seconds, found = timed(partial(by_skcara, X, y, targets))
        cells = ["not run", ""]
        if n_features <= 6:  # The number of simplices grows exponentially with the dimension.
            peer_seconds, expected = timed(partial(by_scipy, X, y, targets))
            cells = [duration(peer_seconds), f"{np.abs(found - expected).max():.0e}"]
        row(f"{n_points:,}", n_features, duration(seconds), *cells)


if __name__ == "__main__":
    run_tables(__doc__, scores, interpolation)
