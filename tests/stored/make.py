"""Store pickles of this version: python -m tests.stored.make

Run it when the stored format changes. The files of earlier versions are never replaced. Use the
oldest NumPy, SciPy and scikit-learn that the package allows, since newer ones read their pickles.
"""

import pickle
from pathlib import Path

import numpy as np
from scipy import sparse

import skcara

TRIANGLE = np.array([[0.0, 0.0], [4.0, 0.0], [0.0, 4.0]])
ROWS = np.vstack([TRIANGLE, [[1.0, 1.0], [2.0, 1.0], [1.0, 2.0]]])

if __name__ == "__main__":
    import pandas as pd

    named = pd.DataFrame(TRIANGLE, index=["origin", "east", "north"], columns=["x", "y"])
    learner = skcara.ArchetypalAnalysis(3, random_state=0)
    objects = {
        "approximator": skcara.SparseConvexApproximator(p=3, eps=1e-9).fit(TRIANGLE),
        "projector": skcara.SparseProjector(p=1, eps=0).fit(sparse.csr_matrix(TRIANGLE)),
        "labelled": skcara.SparseProjector(atoms=named, eps=0, sparse_output=False).fit(ROWS),
        "learned": skcara.SparseProjector(atoms=learner, eps=0).fit(ROWS),
        "archetypes": learner.fit(ROWS),
        "decomposition": skcara.project([4, 2], TRIANGLE, eps=0, certificate=True, history=True),
    }
    with Path(__file__).with_name(f"{skcara.__version__}.pkl").open("xb") as file:
        pickle.dump(objects, file, protocol=4)
