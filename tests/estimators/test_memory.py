"""`memory` reuses a learner's fit for the same parameters and data, and for nothing else."""

import pickle
import warnings

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import BaseEstimator, clone
from sklearn.cluster import KMeans
from sklearn.exceptions import ConvergenceWarning
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GridSearchCV

from skcara import ArchetypalAnalysis, SparseConvexApproximator, SparseProjector

X = np.random.default_rng(0).random((30, 4))
ONES = np.ones(30)


class Unseeded(BaseEstimator):
    """Two fits give the same atoms only if one came from a cache."""

    def __init__(self, size=3):
        self.size = size

    def fit(self, X, y=None, sample_weight=None):
        self.cluster_centers_ = np.random.default_rng().random((3, X.shape[1]))
        return self


FITS = [
    lambda coder: coder.fit(X),
    lambda coder: coder.fit(X[::-1]),
    lambda coder: coder.fit(X.astype(np.float32)),
    lambda coder: coder.fit(sparse.csr_array(X)),
    lambda coder: coder.fit(sparse.csr_array(2 * X)),
    lambda coder: coder.fit(pd.DataFrame(X, columns=list("abcd"))),
    lambda coder: coder.fit(pd.DataFrame(X, columns=list("abce"))),
    lambda coder: coder.fit(pd.DataFrame(X, np.arange(30) + 1, list("abcd"))),
    lambda coder: coder.fit(X, ONES),
    lambda coder: coder.fit(X, np.ma.array(ONES, mask=X[:, 0] < 0.5)),
    lambda coder: coder.fit(X, np.ma.array(ONES, mask=X[:, 1] < 0.5)),
    lambda coder: coder.fit(X, sample_weight=ONES),
    lambda coder: coder.fit(X, sample_weight=2 * ONES),
    lambda coder: coder.set_params(atoms__size=4).fit(X),
]


@pytest.mark.parametrize("kind", [str, lambda path: path, lambda at: joblib.Memory(at, verbose=0)])
def test_only_the_same_learner_and_data_hit_the_cache(tmp_path, kind):
    def atoms(fit, **options):
        return fit(SparseProjector(atoms=Unseeded(), memory=kind(tmp_path), **options)).atoms_

    first = [atoms(fit) for fit in FITS]
    assert len({each.tobytes() for each in first}) == len(FITS)
    assert_array_equal([atoms(fit, p=1, eps=0.3) for fit in FITS], first)


def test_worker_processes_share_the_cache(tmp_path):
    coder = SparseProjector(atoms=Unseeded(), eps=0, memory=tmp_path / "an earlier folder").fit(X)
    coder.set_params(memory=str(tmp_path))
    search = GridSearchCV(coder, {"max_steps": [100, 200]}, cv=2, refit=False)
    here = search.fit(X).cv_results_["mean_test_score"]
    there = search.set_params(n_jobs=2).fit(X).cv_results_["mean_test_score"]
    assert_allclose([*here, *there], here[0], equal_nan=False)


def test_a_cached_coder_equals_a_plain_one_and_pickles_without_the_folder(tmp_path):
    plain = SparseConvexApproximator(atoms=ArchetypalAnalysis(random_state=0), on_outside="ignore")
    memory = joblib.Memory(tmp_path, mmap_mode="r", verbose=0)
    cached = clone(plain).set_params(memory=memory).fit(X).fit(X)
    assert not hasattr(cached.atoms, "archetypes_")
    pickled = pickle.dumps(cached)
    assert b"skcara._" not in pickled
    memory.clear(warn=False)
    cached = pickle.loads(pickled)
    assert_array_equal(cached.transform(X).toarray(), plain.fit_transform(X).toarray())
    assert cached.atoms_estimator_.score(X) == plain.atoms_estimator_.score(X)


def test_the_learners_warnings_come_from_the_cache_too(tmp_path):
    coder = SparseProjector(atoms=KMeans(3, random_state=0), memory=tmp_path)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        coder.fit(X[[0, 0, 1, 1]])
    with pytest.warns(ConvergenceWarning, match="distinct clusters"):
        coder.fit(X[[0, 0, 1, 1]])


def test_a_frozen_estimator_is_not_cached(tmp_path):
    frozen = FrozenEstimator(KMeans(3, random_state=0).fit(X))
    assert SparseProjector(atoms=frozen, memory=tmp_path).fit(X).atoms_estimator_ is frozen
    assert not list(tmp_path.iterdir())
