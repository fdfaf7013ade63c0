"""The README's pipeline beside simple baselines: spectra with spikes, and few labels.

Each set has 300 spectra without labels, 40 with the share of one source, and 500 to test on.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import median_filter
from sklearn.cross_decomposition import PLSRegression
from sklearn.datasets import load_breast_cancer
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.metrics import root_mean_squared_error
from sklearn.model_selection import GridSearchCV, ParameterGrid, cross_val_score
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

from benchmarks import workloads
from benchmarks.measure import header, row, run_tables
from skcara import ArchetypalAnalysis, SparseProjector

UNLABELLED, LABELLED, TEST = slice(300), slice(300, 340), slice(340, 840)


def with_spikes(X, rng):
    return X + (rng.random(X.shape) < 0.05) * rng.uniform(2, 10, X.shape)


def generated(seed):
    """As in the README: five sources of six narrow peaks in 100 bands."""
    rng = np.random.default_rng(seed)
    sources = np.exp(-((np.arange(100) - rng.uniform(0, 100, (5, 6, 1))) ** 2) / 8).sum(axis=1)
    shares = rng.dirichlet([0.5] * 5, 840)
    return with_spikes(rng.normal(shares @ sources, 0.03), rng), shares[:, 0], 5


def jasper(seed):
    """Real pixels with the same spikes, and the reference abundance of the first material."""
    rng, scene = np.random.default_rng(seed), workloads.load("jasper")
    rows = rng.choice(len(scene["X"]), 840, replace=False)
    return with_spikes(scene["X"][rows], rng), scene["abundances"][rows, 0], 4


def hampel(X, width, limit):
    """Replace each entry by its window's median if it is over `limit` robust deviations away."""
    windows = sliding_window_view(np.pad(X, [(0, 0), (width // 2,) * 2], "reflect"), width, axis=1)
    median = np.median(windows, axis=2)
    deviation = 1.4826 * np.median(np.abs(windows - median[..., None]), axis=2)
    return np.where(np.abs(X - median) > limit * deviation, median, X)


def despiked(X, width, limit):
    """Do so for each entry that is more than `limit` above that median, in the data's units."""
    median = median_filter(X, (1, width), mode="mirror")
    return np.where(X - median > limit, median, X)


def models(unlabelled, count):
    """Each has its settings chosen by cross-validation on the labelled spectra."""
    atoms = ArchetypalAnalysis(count, robust=True, random_state=0).fit(unlabelled).archetypes_
    coder = SparseProjector(atoms=atoms, relative=True)
    grid = {"code__p": [1, 1.5, 2, np.inf], "code__eps": [0.001, 0.1, 1]}
    pls, sizes = ("pls", PLSRegression(scale=False)), {"pls__n_components": [3, 4, 5, 7]}

    def filtered(function, limits):
        settings = {"filter__kw_args": list(ParameterGrid({"width": [5, 7, 11], "limit": limits}))}
        pipe = Pipeline([("filter", FunctionTransformer(function)), pls])
        return GridSearchCV(pipe, sizes | settings, scoring="neg_mean_squared_error")

    return {
        "skcara": GridSearchCV(Pipeline([("code", coder), ("regress", Ridge(1e-3))]), grid),
        "Hampel filter, PLS": filtered(hampel, [3, 6]),
        "fixed threshold, PLS": filtered(despiked, [0.5, 1]),
        "extra trees": ExtraTreesRegressor(random_state=0),
        "PLS": GridSearchCV(Pipeline([pls]), sizes),
    }


def spectra():
    for make, n_sets in (generated, 10), (jasper, 4):
        errors = {}
        for X, y, count in map(make, range(n_sets)):
            for name, model in models(X[UNLABELLED], count).items():
                found = model.fit(X[LABELLED], y[LABELLED]).predict(X[TEST])
                errors.setdefault(name, []).append(root_mean_squared_error(y[TEST], found))
        wins = np.bincount(np.argmin(list(errors.values()), axis=0), minlength=len(errors))
        header(f"{make.__name__}, {n_sets} sets", "mean RMSE", "first set", "sets won")
        for (name, each), won in zip(errors.items(), wins, strict=True):
            row(name, f"{np.mean(each):.3f}", f"{each[0]:.3f}", won)


def table():
    X, y = load_breast_cancer(return_X_y=True)
    header("breast cancer, logistic regression", "cross-validated AUC")
    for count in None, 4, 8:
        coder = count and ArchetypalAnalysis(count, random_state=0)
        model = make_pipeline(StandardScaler(), coder, LogisticRegression(C=100 if count else 1))
        auc = cross_val_score(model, X, y, scoring="roc_auc").mean()
        row(f"{count} archetypes" if count else "all 30 columns", f"{auc:.3f}")


if __name__ == "__main__":
    run_tables(__doc__, spectra, table)
