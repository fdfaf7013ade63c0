"""`memory` reuses a learner's fit for the same parameters and data, and for nothing else."""

import pickle
import threading
import warnings

import dask
import dask.array as da
import joblib
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import BaseEstimator, clone
from sklearn.cluster import KMeans
from sklearn.exceptions import ConvergenceWarning, InconsistentVersionWarning
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GridSearchCV

from skcara import ArchetypalAnalysis, InputWarning, SparseConvexApproximator, SparseProjector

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


@pytest.fixture
def fit_with(tmp_path, monkeypatch):
    """A function that makes a cached fit, whose learner calls `action` unless the cache has it."""
    actions, plain = {}, Unseeded.fit
    monkeypatch.setattr(
        Unseeded, "fit", lambda self, *data: (actions[self.size](), plain(self, *data))[1]
    )

    def fit(action, size=3):
        actions[size] = action
        return SparseProjector(atoms=Unseeded(size), memory=tmp_path).fit(X)

    return fit


def test_overlapping_fits_record_their_own_warnings_and_leave_the_rest_alone(fit_with):
    started, ends, threads = threading.Semaphore(0), [threading.Event(), threading.Event()], []

    def learn(at):
        started.release()
        ends[at].wait(30)
        warnings.warn(f"fit {at}", stacklevel=1)

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.filterwarnings("ignore", "unwanted")
        before = list(warnings.filters), warnings.showwarning
        for at in range(2):
            threads.append(threading.Thread(target=fit_with, args=[lambda at=at: learn(at), at]))
            threads[at].start()
            assert started.acquire(timeout=30)
        warnings.warn("meanwhile", stacklevel=1)
        warnings.warn("unwanted", stacklevel=1)
        for end, thread in zip(ends, threads, strict=True):
            end.set()
            thread.join()
        fit_with(None, 0)
        assert (warnings.filters, warnings.showwarning) == before
    assert [str(each.message) for each in caught] == ["meanwhile", "fit 0", "fit 1", "fit 0"]


def test_a_replayed_warning_keeps_its_attributes_and_its_module(fit_with):
    versions = {"current_sklearn_version": "2", "original_sklearn_version": "1"}
    warning = InconsistentVersionWarning(estimator_name="Old", **versions)
    for action in (lambda: warnings.warn(warning, stacklevel=1), None):
        with pytest.warns(InconsistentVersionWarning, match="Old from version 1") as caught:
            fit_with(action)
        assert [each.message.estimator_name for each in caught] == ["Old"]


def test_a_filter_by_module_applies_to_a_replayed_warning(tmp_path):
    coder = SparseProjector(atoms=KMeans(3, random_state=0), memory=tmp_path)
    with warnings.catch_warnings():
        warnings.simplefilter("error", ConvergenceWarning)
        warnings.filterwarnings("ignore", module="sklearn")
        coder.fit(X[[0, 0, 1, 1]]).fit(X[[0, 0, 1, 1]])


def test_our_own_warning_is_replayed_at_the_line_of_the_new_call(tmp_path):
    coder = SparseProjector(atoms=ArchetypalAnalysis(2, random_state=0), memory=tmp_path)
    wide = np.random.default_rng(0).random((3, 3000))
    with pytest.warns(InputWarning) as first:
        coder.fit(wide)
    with pytest.warns(InputWarning) as second:
        coder.fit(wide)
    assert (second[0].filename, second[0].lineno) == (__file__, first[0].lineno + 2)


@pytest.mark.parametrize("wrap", [lambda lazy: lazy, xr.DataArray])
@pytest.mark.parametrize("name", ["y", "sample_weight"])
def test_lazy_arguments_are_hashed_by_their_values(name, wrap, tmp_path):
    def atoms(values):
        np.save(path := str(tmp_path / "values.npy"), values)
        lazy = da.from_delayed(dask.delayed(np.load, pure=True)(path), (30,), float)
        coder = SparseProjector(atoms=Unseeded(), memory=tmp_path)
        return coder.fit(X, **{name: wrap(lazy)}).atoms_.tobytes()

    assert atoms(ONES) == atoms(ONES) != atoms(2 * ONES)
