"""Features that no atom uses are set aside, and no answer or proof shows it."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from skcara import SparseConvexRegressor, SparseProjector, Status, project
from skcara._hulls import Dictionary

WIDTH = 3000
COLUMNS = np.random.default_rng(0).choice(WIDTH, 14, replace=False)


def widened(rows):
    wide = np.zeros((len(rows), WIDTH))
    wide[:, COLUMNS] = rows
    return sparse.csr_matrix(wide)


@pytest.fixture
def narrow():
    """Targets and atoms. The last six features are zero in the atoms and in one target."""
    rng = np.random.default_rng(1)
    V, X = rng.random((20, 14)) + 0.1, rng.random((9, 14))
    V[:, 8:], X[:, 8:], X[0, 8:], X[1, 8:] = 0, X[:, 8:] - 0.5, 0, 0.7
    return X, V


def test_only_wide_sparse_atoms_are_folded(narrow):
    V = narrow[1]
    assert Dictionary(widened(V), folds=True).n_features == 9
    assert Dictionary(widened(V).toarray(), folds=True).n_features == WIDTH
    assert pickle.loads(pickle.dumps(Dictionary(widened(V), folds=True))).folding


@pytest.mark.parametrize("p", [1, 1.5, 2, 3, np.inf])
@pytest.mark.parametrize("measured", [False, True])
@pytest.mark.parametrize("fit_scale", [False, True])
def test_the_proof_holds_on_all_features(narrow, p, measured, fit_scale):
    (X, V), s, options = narrow, np.ones(WIDTH), {"p": p, "eps": 0, "fit_scale": fit_scale}
    if measured:
        X[2, [0, 9]] = X[3, 8:] = np.nan
        s[COLUMNS] = np.arange(14) % 5
        options["nan_policy"] = "omit"
    expected = project(X, V, feature_weights=s[COLUMNS], **options)
    X, V = widened(X), widened(V)
    result = project(X, V, feature_weights=s if measured else None, certificate=True, **options)
    assert result.atoms.shape == V.shape
    assert_allclose(result.error, expected.error, rtol=1e-7)
    stretch, U = np.where(s > 0, s ** (1 / p), 0), result.dual
    assert not U[np.isnan(X.toarray()) | (s == 0)].any()
    q = np.inf if p == 1 else 1 / (1 - 1 / p)
    assert (np.linalg.norm(U[:, s > 0] / stretch[s > 0], q, axis=1) <= 1 + 1e-12).all()
    least = (V @ U.T).min(axis=0)
    assert not fit_scale or (least >= -1e-12).all()
    bound = (0 if fit_scale else least) - np.nansum(U * X.toarray(), axis=1)
    assert_allclose(bound, result.error, rtol=1e-5)


@pytest.mark.parametrize("container", [sparse.csr_matrix, lambda X: X.toarray()])
def test_estimators_take_wide_targets_of_either_kind(narrow, container):
    X, V = narrow
    wide = container(widened(X))
    coders = [SparseProjector(eps=0).fit(atoms) for atoms in (V, widened(V))]
    assert_allclose(
        coders[1].transform(wide).toarray(), coders[0].transform(X).toarray(), atol=1e-9
    )
    assert coders[1].score(wide) == pytest.approx(coders[0].score(X))
    y, model = V[:, 0], SparseConvexRegressor(n_neighbors=4, p=1.5)
    expected = model.fit(V, y).predict(X)
    assert_allclose(model.fit(widened(V), y).predict(wide), expected, atol=1e-6)


def test_a_target_has_data_if_any_folded_feature_has(narrow):
    X = np.full((2, WIDTH), np.nan)
    X[1, COLUMNS[-1]] = 3
    result = SparseProjector(nan_policy="omit").fit(widened(narrow[1])).decompose(X)
    assert_array_equal(result.status, [Status.NO_DATA, Status.CONVERGED])
    assert result.error[1] == pytest.approx(3)


@pytest.mark.parametrize(
    ("entry", "nan_policy", "word"),
    [(np.nan, "raise", "NaN"), (np.inf, "raise", "infinity"), (-np.inf, "omit", "infinity")],
)
def test_a_folded_feature_is_still_checked(narrow, entry, nan_policy, word):
    X, V = narrow
    X[4, -1] = entry
    with pytest.raises(ValueError, match=word):
        project(widened(X), widened(V), nan_policy=nan_policy)


def test_duplicate_entries_add_up_and_the_input_is_left_alone(narrow):
    X, V = (widened(rows) for rows in narrow)
    halves = [
        sparse.csr_matrix(
            (np.repeat(M.data / 2, 2), np.repeat(M.indices, 2), 2 * M.indptr), M.shape
        )
        for M in (X, V)
    ]
    before = pickle.dumps([(M.data, M.indices) for M in halves])
    assert_allclose(project(*halves, eps=0).error, project(*narrow, eps=0).error, rtol=1e-9)
    assert pickle.dumps([(M.data, M.indices) for M in halves]) == before
