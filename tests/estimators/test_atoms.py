"""Where the atoms come from, what they are called, and coding each row by the others."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn import config_context
from sklearn.base import BaseEstimator, clone
from sklearn.cluster import KMeans
from sklearn.datasets import load_digits
from sklearn.decomposition import NMF
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, KFold, cross_validate
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import StandardScaler

from skcara import ArchetypalAnalysis, SparseConvexApproximator, SparseProjector, Status, project

STATES = ["Utah", "Nevada", "Montana", "Ohio", "Iowa"]
FEATURES = ["a", "b", "c", "d"]


@pytest.fixture
def X():
    return np.random.default_rng(0).random((40, 4))


@pytest.fixture
def V():
    return np.random.default_rng(1).random((5, 4))


@pytest.fixture
def states(V):
    return pd.DataFrame(V, index=STATES, columns=FEATURES)


class ClassMeans(BaseEstimator):
    def fit(self, X, y):
        self.components_ = np.array([X[y == label].mean(axis=0) for label in np.unique(y)])
        return self


@pytest.mark.parametrize("container", [np.array, np.ndarray.tolist, sparse.csr_array, pd.DataFrame])
def test_fixed_atoms_survive_clone_and_ignore_the_training_rows(X, V, container):
    coder = clone(SparseProjector(atoms=container(V), eps=0))
    expected = project(X, V, eps=0).weights.toarray()
    assert_allclose(coder.fit_transform(X).toarray(), expected, atol=1e-9)
    assert_allclose(coder.fit(X[:1]).transform(X).toarray(), expected, atol=1e-9)


def test_fixed_atoms_stay_the_users_own(X, V):
    coder = SparseProjector(atoms=V).fit(X)
    original = V.copy()
    V[:] = 0
    assert coder.atoms is V
    assert_array_equal(coder.atoms_, original)


def test_relative_eps_is_measured_on_the_atoms(X, V):
    coder = SparseProjector(atoms=V, eps=0.5, relative=True).fit(100 * X)
    assert_allclose(coder.eps_, 0.5 * np.linalg.norm(V - V.mean(axis=0), axis=1).max())


def test_frame_with_a_column_called_fit_is_not_an_estimator(V):
    frame = pd.DataFrame(V, columns=["size", "fit", "index", "price"])
    assert_array_equal(SparseProjector(atoms=frame).fit(frame).atoms_, V)


@pytest.mark.parametrize(
    ("learner", "attribute"),
    [
        (KMeans(3, random_state=0), "cluster_centers_"),
        (NMF(3, random_state=0, tol=1e-2), "components_"),
        (ArchetypalAnalysis(3, random_state=0), "archetypes_"),
    ],
)
def test_a_clone_of_an_estimator_learns_the_atoms(X, learner, attribute):
    coder = SparseProjector(atoms=learner).fit(X)
    assert_allclose(coder.atoms_, getattr(clone(learner).fit(X), attribute), rtol=1e-12)
    assert_array_equal(coder.atoms_, getattr(coder.atoms_estimator_, attribute))
    assert not hasattr(learner, attribute)


def test_labels_reach_the_atoms_estimator(X):
    coder = SparseProjector(atoms=ClassMeans())
    coder.fit_transform(X, np.arange(len(X)) % 2)
    assert_allclose(coder.atoms_, [X[::2].mean(axis=0), X[1::2].mean(axis=0)])


def test_frozen_estimator_keeps_its_atoms(X):
    kmeans = KMeans(3, random_state=0).fit(X)
    centers = kmeans.cluster_centers_.copy()
    coder = clone(SparseProjector(atoms=FrozenEstimator(kmeans))).fit(X + 10)
    assert_array_equal(coder.atoms_, centers)
    assert kmeans.cluster_centers_.flags.writeable


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("holes", [np.s_[:, 1], np.s_[:30, 2], np.s_[0, 0]])
def test_frozen_atoms_do_not_depend_on_the_missing_values_in_the_rows(X, holes):
    kmeans = KMeans(3, random_state=0).fit(X)
    X[holes] = np.nan
    coder = SparseProjector(atoms=FrozenEstimator(kmeans), nan_policy="omit").fit(X)
    assert_array_equal(coder.atoms_, kmeans.cluster_centers_)


class Extremes(BaseEstimator):
    """The least and the greatest measured value of each column, as two atoms."""

    def fit(self, X, y=None):
        self.components_ = np.array([np.fmin.reduce(np.asarray(X)), np.fmax.reduce(np.asarray(X))])
        return self

    def __sklearn_tags__(self):
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("store", [np.array, pd.DataFrame, lambda X: np.ma.fix_invalid(X)])
def test_a_learner_that_takes_missing_values_gets_every_row_and_may_leave_a_column_empty(X, store):
    X[::2, 0] = X[1::2, 1] = X[:, 3] = np.nan
    coder = SparseProjector(atoms=Extremes(), nan_policy="omit", eps=0)
    W = coder.fit_transform(store(X))
    ends = np.array([np.nanmin(X[:, :3], axis=0), np.nanmax(X[:, :3], axis=0)])
    assert_array_equal(coder.atoms_, np.column_stack([ends, [np.nan] * 2]))
    assert_allclose(
        W.toarray(), project(X[:, :3], ends, eps=0, nan_policy="omit").weights.toarray()
    )


def test_each_fold_learns_its_atoms_from_its_own_training_rows(X):
    coder, folds = SparseProjector(atoms=KMeans(3, random_state=0)), list(KFold(4).split(X))
    fitted = cross_validate(coder, X, cv=folds, return_estimator=True)["estimator"]
    for fold, (train, _) in zip(fitted, folds, strict=True):
        assert_allclose(fold.atoms_, KMeans(3, random_state=0).fit(X[train]).cluster_centers_)


def test_refit_forgets_the_labels_and_the_estimator(X, states):
    coder = SparseProjector().fit(states)
    coder.set_params(atoms=KMeans(2, random_state=0)).fit(X)
    assert coder.get_feature_names_out().tolist() == ["sparseprojector0", "sparseprojector1"]
    assert not hasattr(coder.set_params(atoms=None).fit(X), "atoms_estimator_")


@pytest.mark.parametrize("fixed", [False, True])
@pytest.mark.parametrize(("library", "Frame"), [("pandas", pd.DataFrame), ("polars", pl.DataFrame)])
def test_labelled_atoms_name_the_columns(X, V, states, fixed, library, Frame):
    targets = Frame(dict(zip(FEATURES, X.T, strict=True)))
    coder = SparseProjector(atoms=states if fixed else None, sparse_output=False)
    W = coder.set_output(transform=library).fit(targets if fixed else states).transform(targets)
    assert isinstance(W, Frame)
    assert list(W.columns) == STATES
    assert_allclose(W.to_numpy(), project(X, V).weights.toarray(), atol=1e-12)
    assert_allclose(coder.inverse_transform(W), W.to_numpy() @ V)


@pytest.mark.parametrize("index", [[3, 1, 2], ["Utah", "Utah", "Ohio"], ["Utah", 1, "Ohio"]])
def test_index_that_cannot_name_columns_is_not_used(V, index):
    names = SparseProjector().fit(pd.DataFrame(V[:3], index=index)).get_feature_names_out()
    assert names.tolist() == [f"sparseprojector{atom}" for atom in range(3)]


def test_changing_the_returned_names_leaves_the_estimator_alone(states):
    coder = SparseProjector().fit(states)
    coder.get_feature_names_out()[0] = "Texas"
    assert coder.get_feature_names_out().tolist() == STATES


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_frame_of_sparse_weights_is_refused_with_the_remedy(states, library):
    with pytest.raises(ValueError, match="sparse_output=False"):
        SparseProjector().set_output(transform=library).fit(states).transform(states)
    with config_context(transform_output=library), pytest.raises(ValueError, match="sparse_output"):
        SparseProjector().fit_transform(states)


@pytest.mark.parametrize("p", [1, 1.5, 2, 3, np.inf])
@pytest.mark.parametrize("solver", ["fcfw", "fw", "afw", "pfw", "nep", "hcgs"])
def test_leave_one_out_is_as_close_as_deleting_the_row(solver, p):
    X, eps = np.random.default_rng(2).normal(size=(10, 3)), 0.1
    W = SparseProjector(p=p, solver=solver, eps=eps, leave_one_out=True).fit_transform(X).toarray()
    assert not W.diagonal().any()
    assert_allclose(W.sum(axis=1), 1)
    error = np.linalg.norm(W @ X - X, p, axis=1)
    distance = np.concatenate(
        [project(row, np.delete(X, i, axis=0), p=p, eps=0).error for i, row in enumerate(X)]
    )
    assert (error <= (np.hypot(distance, eps) if 2 <= p < np.inf else distance + eps)).all()


@pytest.mark.parametrize("init", ["nearest", 0])
@pytest.mark.parametrize("container", [np.array, sparse.csr_array])
@pytest.mark.parametrize("p", [1, 2, 3, np.inf])
def test_exact_leave_one_out_gives_the_weights_of_deleting_the_row(p, container, init):
    X = np.random.default_rng(3).normal(size=(8, 12))  # So few rows have one best combination.
    coder = SparseProjector(p=p, eps=0, init=init, leave_one_out=True)
    for i, weights in enumerate(coder.fit_transform(container(X)).toarray()):
        expected = project(X[i], np.delete(X, i, axis=0), p=p, eps=0).weights.toarray()[0]
        assert_allclose(weights, np.insert(expected, i, 0), atol=1e-5)


@pytest.mark.parametrize("options", [{}, {"p": 3}, {"refine": True}, {"n_jobs": 2}], ids=str)
def test_leave_one_out_holds_across_blocks(options):
    X = np.random.default_rng(4).normal(size=(1200, 5))
    W = SparseProjector(eps=0.2, leave_one_out=True, **options).fit_transform(X)
    assert not W.diagonal().any()


def test_left_out_row_is_coded_by_its_duplicate(X):
    W = SparseProjector(leave_one_out=True).fit_transform(np.vstack([X, X[0]])).toarray()
    assert (W[0, -1], W[-1, 0]) == (1, 1)


def test_two_rows_code_each_other():
    W = SparseProjector(leave_one_out=True).fit_transform([[0.0], [1.0]])
    assert_array_equal(W.toarray(), [[0, 1], [1, 0]])


def test_leave_one_out_leaves_the_other_methods_alone(X):
    coder = SparseProjector(leave_one_out=True).fit(X)
    assert_array_equal(coder.transform(X).toarray(), np.eye(len(X)))
    assert (coder.decompose(X).status == Status.CONVERGED).all()


def test_leave_one_out_approximator_counts_the_extreme_rows():
    square_and_center = [[0, 0], [1, 0], [0, 1], [1, 1], [0.5, 0.5]]
    with pytest.warns(UserWarning, match="4 of 5 targets lie outside"):
        SparseConvexApproximator(leave_one_out=True).fit_transform(square_and_center)


def test_leave_one_out_frame_is_labelled_both_ways(states):
    coder = SparseProjector(leave_one_out=True, sparse_output=False).set_output(transform="pandas")
    W = coder.fit_transform(states)
    assert list(W.index) == list(W.columns) == STATES
    assert not np.diagonal(W).any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"atoms": StandardScaler()}, "StandardScaler.*none of archetypes_, cluster_centers_"),
        ({"atoms": ArchetypalAnalysis(41)}, "n_archetypes=41.*40"),
        ({"atoms": np.eye(3)}, "atoms have 3 features, but X has 4"),
        ({"atoms": FrozenEstimator(ClassMeans().fit(np.eye(2), np.arange(2)))}, "2 features"),
        ({"atoms": np.full((2, 4), np.nan)}, "atoms contains NaN"),
        ({"atoms": np.empty((0, 4))}, "0 sample"),
        ({"atoms": 32}, "atoms must be None, a matrix or an estimator; got atoms=32"),
        ({"atoms": np.int64(5)}, r"pass atoms=ArchetypalAnalysis\(5\)"),
        ({"memory": 3}, "memory must be None, the path of a folder"),
        ({"atoms": "kmeans"}, "got atoms='kmeans'"),
        ({"atoms": KMeans}, r"the class KMeans\. Pass an instance"),
        ({"atoms": np.eye(4), "leave_one_out": True}, "needs atoms=None"),
        ({"leave_one_out": "yes"}, "leave_one_out must be True or False"),
    ],
)
def test_unusable_atoms_are_named(X, options, message):
    with pytest.raises(ValueError, match=message):
        SparseProjector(**options).fit(X)


@pytest.mark.parametrize("frozen", [False, True])
def test_atoms_with_columns_in_another_order_are_refused(states, frozen):
    atoms = FrozenEstimator(KMeans(2, random_state=0).fit(states)) if frozen else states
    with pytest.raises(ValueError, match="column 1 is 'b' in the atoms and 'c' in X"):
        SparseProjector(atoms=atoms).fit(states[["a", "c", "b", "d"]])


def test_leave_one_out_needs_a_second_row(X):
    with pytest.raises(ValueError, match="at least 2 rows"):
        SparseProjector(leave_one_out=True).fit(X[:1])


def test_search_tunes_the_coder_and_its_archetypes_together():
    X, y = (part[:90] for part in load_digits(n_class=3, return_X_y=True))
    coder = SparseProjector(
        atoms=ArchetypalAnalysis(n_archetypes=32, random_state=0), relative=True
    )
    pipe = Pipeline([("code", coder), ("classify", LogisticRegression())])
    grid = {
        "code__p": [1, 2, 4, np.inf],
        "code__eps": [0.02, 0.2],
        "code__atoms__n_archetypes": [16, 32],
    }
    search = GridSearchCV(pipe, grid, n_jobs=2).fit(X, y)
    assert (search.cv_results_["mean_test_score"] > 0.8).all()  # Guessing scores a third.
    best = search.best_estimator_["code"]
    assert best.n_atoms_ == search.best_params_["code__atoms__n_archetypes"]


def test_weights_on_32_archetypes_classify_digits():
    X, y = load_digits(return_X_y=True)
    coder = SparseProjector(atoms=ArchetypalAnalysis(n_archetypes=32, random_state=0))
    pipe = Pipeline([("code", coder), ("classify", LogisticRegression(C=100, max_iter=1000))])
    assert pipe.fit(X[:1000], y[:1000]).score(X[1000:], y[1000:]) >= 0.90
