"""The predictors beside nearest neighbours, and beside a Delaunay triangulation."""

from functools import partial

import numpy as np
from scipy.interpolate import LinearNDInterpolator
from sklearn import datasets
from sklearn.model_selection import GridSearchCV, KFold, StratifiedKFold, cross_val_score
from sklearn.neighbors import KNeighborsClassifier, KNeighborsRegressor
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import StandardScaler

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

# Each side gets 18 candidates. On other generated data an eps above 0 seldom helped, so it has 2.
OUR_GRID = [
    {"n_neighbors": [5, 10, 15, 20, 30, 50, 100, None], "p": [1, 2]},
    {"n_neighbors": [10], "p": [1, 2], "eps": [0.03]},
]
THEIR_GRID = [{"n_neighbors": [1, 3, 5, 7, 10, 15, 20, 30, 50], "p": [1, 2]}]


def mean_score(name, model, grid=None):
    """Return accuracy or R² over 3 folds. A grid is searched within each fold's training rows."""
    folds = (StratifiedKFold if name in CLASSES else KFold)(3, shuffle=True, random_state=0)
    model = Pipeline([("scale", StandardScaler()), ("model", model)])
    if grid:
        grid = [{f"model__{key}": values for key, values in part.items()} for part in grid]
        model = GridSearchCV(model, grid, cv=folds, error_score="raise")
    return cross_val_score(model, *SETS[name], cv=folds, error_score="raise").mean()


def compare(title, our_grid=None, their_grid=None):
    ours, theirs = [], []
    for name in SETS:
        Ours = SparseConvexClassifier if name in CLASSES else SparseConvexRegressor
        Theirs = KNeighborsClassifier if name in CLASSES else KNeighborsRegressor
        ours.append(round(mean_score(name, Ours(relative=True), our_grid), 3))
        theirs.append(round(mean_score(name, Theirs(), their_grid), 3))
    header(title, *SETS, "level or ahead")
    for label, own, other in (("skcara", ours, theirs), ("nearest neighbours", theirs, ours)):
        row(label, *(f"{score:.3f}" for score in own), np.greater_equal(own, other).sum())


def defaults():
    compare("defaults")


def searched():
    compare("searched", OUR_GRID, THEIR_GRID)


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
    run_tables(__doc__, defaults, searched, interpolation)
