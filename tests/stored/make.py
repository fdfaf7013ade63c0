"""Store pickles of this version: python -m tests.stored.make

Run it when the stored format changes. The files of earlier versions are never replaced. Use the
oldest NumPy, SciPy, pandas and scikit-learn that the package allows: newer ones read their pickles.
"""

import os
import pickle
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn.base import clone

import skcara

TRIANGLE = np.array([[0.0, 0.0], [4.0, 0.0], [0.0, 4.0]])
ROWS = np.vstack([TRIANGLE, [[1.0, 1.0], [2.0, 1.0], [1.0, 2.0]]])
NAMES = ["origin", "east", "north"]
# The triangle lifted off the origin, with a fourth feature that no atom has.
SPECTRA = np.column_stack([TRIANGLE, np.ones(3), np.full(3, np.nan)])
SOURCES, BLENDS = np.array([[2.0, 0, 1], [0, 3, 4]]), np.array([[1, 0], [0, 2], [3, 1], [1, 1]])
MEASURED = {"nan_policy": "omit", "feature_weights": [1, 4, 2, 1], "fit_scale": True}


def objects():
    """Return a fitted object of every class, with every kind of attribute among them."""
    named = pd.DataFrame(TRIANGLE, index=NAMES, columns=["x", "y"])
    learner = skcara.ArchetypalAnalysis(3, random_state=0)
    spectra = pd.DataFrame(SPECTRA, index=[7, 7, 9], columns=[0.4, 0.5, 0.6, 0.7])
    pixels = pd.DataFrame([[3, 1.5, 3, 0], [np.nan] * 4], ["lit", "lost"], spectra.columns)
    rng = np.random.default_rng(0)
    dirty = rng.normal(rng.dirichlet([0.2] * 3, 100) @ np.tile(TRIANGLE, 4), 0.01)
    dirty[0, 0], dirty[1, 1] = 999, np.nan
    exact = {"eps": 0, "ties": "nearest"}
    return {
        "approximator": skcara.SparseConvexApproximator(p=3, eps=1e-9).fit(TRIANGLE),
        "projector": skcara.SparseProjector(p=1, eps=0).fit(sparse.csr_matrix(TRIANGLE)),
        "labelled": skcara.SparseProjector(atoms=named, eps=0, sparse_output=False).fit(ROWS),
        "learned": skcara.SparseProjector(atoms=learner, eps=0).fit(ROWS),
        "archetypes": learner.fit(ROWS),
        "decomposition": skcara.project([4, 2], TRIANGLE, eps=0, certificate=True, history=True),
        # Since 0.2.0.
        "named archetypes": clone(learner).fit(named),
        "measured": skcara.SparseProjector(**exact, **MEASURED).fit(spectra),
        "measured decomposition": skcara.project(pixels, spectra, refine=True, **exact, **MEASURED),
        "classifier": skcara.SparseConvexClassifier(n_neighbors=2).fit(named, ["a", "b", "b"]),
        "regressor": skcara.SparseConvexRegressor(nan_policy="omit").fit(TRIANGLE, 2 * TRIANGLE),
        "simplex": skcara.SimplexRegression(fit_intercept=True).fit(named, [5, 8, 6]),
        # Since 0.3.0.
        "cached": _cached(learner),
        "dirty": clone(learner).set_params(robust=True, nan_policy="omit").fit(dirty),
        "sources": skcara.ArchetypalAnalysis(
            2, init=SOURCES[1:], fixed=SOURCES[:1], fit_scale=True
        ).fit(BLENDS @ SOURCES),
        "bounded": skcara.SimplexRegression(bounds=(0, [0.6, 1]), alpha=4).fit(named, [0, 4, 0]),
        # Since 0.4.0.
        "chosen": _chosen(dirty[2:]),
        "coreset": skcara.Coreset(3, gamma=0.5).fit(named, sample_weight=[1, 5, 2]),
    }


def _chosen(rows):
    model = skcara.ArchetypalAnalysis([2, 3], max_no_improvement=1, random_state=0).fit(rows)
    return model.rename([NAMES[at] for at in cdist(model.archetypes_[:, :2], TRIANGLE).argmin(1)])


def _cached(learner):
    """The folder is relative, so that no path of this machine is stored."""
    start = Path.cwd()
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        try:
            return skcara.SparseProjector(atoms=learner, eps=0, memory="cache").fit(ROWS)
        finally:
            os.chdir(start)


if __name__ == "__main__":
    pickled = pickle.dumps(objects(), protocol=4)
    with Path(__file__).with_name(f"{skcara.__version__}.pkl").open("xb") as file:
        file.write(pickled)
