"""A model that is changed after `fit` follows the change, or warns that it waits for `fit`."""

import contextlib
import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.cluster import KMeans
from sklearn.frozen import FrozenEstimator

from skcara import InputWarning, SparseConvexRegressor, SparseProjector, project
from tests.stored.test_stored import CODERS, FILES

pytestmark = pytest.mark.filterwarnings("error::skcara.InputWarning")

V, X = np.split(np.random.default_rng(0).random((20, 4)), [12])
HOLED = np.where(np.eye(8, 4), np.nan, X)
WEIGHTS = np.array([1.0, 2, 0, 4])


def frozen(rows):
    return FrozenEstimator(KMeans(3, random_state=0).fit(rows))


def reopened(model):
    return pickle.loads(pickle.dumps(model))


@pytest.mark.parametrize(
    ("name", "fitted", "equal", "other"),
    [
        ("eps", "auto", "AUTO".lower(), 0),
        ("eps", 1, np.float32(1), 0.5),
        ("relative", False, np.False_, True),
        ("relative", True, np.True_, False),
        ("feature_weights", None, None, WEIGHTS),
        ("feature_weights", WEIGHTS, [1, 2, 0, 4], WEIGHTS[::-1]),
        ("feature_weights", pd.Series(WEIGHTS), WEIGHTS, "nonsense"),
        ("atoms", None, None, V),
        ("atoms", V, pd.DataFrame(V), V[::-1]),
        ("atoms", V.tolist(), np.asfortranarray(V), None),
        ("atoms", sparse.csr_array(V), sparse.coo_matrix(V), sparse.csr_array(2 * V)),
        ("atoms", KMeans(3), KMeans(3, verbose=1), KMeans(4)),
        ("atoms", frozen(V), frozen(V), frozen(X)),
    ],
)
def test_a_change_that_waits_warns_and_alters_nothing(name, fitted, equal, other):
    model = SparseProjector(eps=0.3, nan_policy="omit").set_params(**{name: fitted}).fit(V)
    before = model.transform(HOLED).toarray()
    model.set_params(**{name: equal}).transform(HOLED)
    setattr(model, name, other)
    for each in (model, model, reopened(model), copy.deepcopy(model)):
        with pytest.warns(InputWarning, match=f"{name}.* changed after fit.*fit again") as caught:
            assert_array_equal(each.transform(HOLED).toarray(), before)
        assert [warning.filename for warning in caught] == [__file__]
    for each in (reopened(model), model):
        each.set_params(**{name: fitted}).transform(HOLED)


@pytest.mark.parametrize(
    ("name", "value", "edit"),
    [
        ("feature_weights", WEIGHTS, lambda model: model.feature_weights.fill(1)),
        ("feature_weights", [1, 2, 3, 4], lambda model: model.feature_weights.reverse()),
        ("atoms", np.tile(V, (50, 1)), lambda model: np.sqrt(model.atoms, out=model.atoms)),
        ("atoms", KMeans(3), lambda model: model.set_params(atoms__n_clusters=2)),
        ("atoms", KMeans(3), lambda model: model.atoms.set_params(n_clusters=2)),
    ],
)
def test_an_edit_in_place_warns_until_the_next_fit(name, value, edit):
    model = SparseProjector(**{name: copy.deepcopy(value)}).fit(V)
    model.score(X)
    edit(model)
    with pytest.warns(InputWarning, match=name):
        model.score(X)
    model.fit(V).score(X)


@pytest.mark.parametrize("options", [{"eps": "auto"}, {"eps": 0.1, "relative": True}])
def test_a_new_p_warns_if_eps_came_from_the_radius(options):
    model = SparseConvexRegressor(**options).fit(V, V[:, 0])
    with pytest.warns(InputWarning, match="uses the new p.*radius at p=2"):
        model.set_params(p=1).predict(X)
    model.set_params(p=2.0).predict(X)


@pytest.mark.parametrize("options", [{"eps": 0.1}, {"eps": 0, "relative": True}])
def test_otherwise_a_new_p_acts_at_once(options):
    model = SparseProjector(feature_weights=WEIGHTS, **options).fit(V)
    for p in (1, 3, 2):
        expected = project(X, V, p=p, feature_weights=WEIGHTS, **options).error
        assert_allclose(model.set_params(p=p).decompose(X).error, expected, atol=1e-12)


def test_settings_that_a_new_model_refuses_are_refused_and_still_pickle():
    model = SparseProjector(eps=0, feature_weights=WEIGHTS).fit(V).set_params(solver="fw", p=1)
    with pytest.raises(ValueError, match="needs eps > 0"):
        reopened(model).transform(X)


def test_a_learner_that_used_up_its_random_state_has_not_changed():
    model = SparseProjector(atoms=KMeans(3, random_state=np.random.RandomState(0))).fit(V)
    model.atoms.random_state.rand()
    reopened(model).transform(X)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("path", FILES.values(), ids=FILES)
def test_a_stored_model_warns_only_once_it_is_changed(path):
    stored = pickle.loads(path.read_bytes())
    for name in CODERS:
        stored[name].transform([[1.0, 0.5]])
    with pytest.warns(InputWarning, match="eps changed"):
        stored["learned"].set_params(eps=1).transform([[1.0, 0.5]])


@pytest.mark.filterwarnings("ignore::scipy.sparse.SparseEfficiencyWarning")
@pytest.mark.parametrize("reopen", [lambda model: model, reopened])
@pytest.mark.parametrize(
    "edit",
    [
        lambda atoms: setattr(atoms, "data", np.log1p(atoms.data)),
        lambda atoms: setattr(atoms, "indices", 3 - atoms.indices),
        lambda atoms: atoms.setdiag(0.7),
        lambda atoms: atoms.resize(5, 4),
        lambda atoms: atoms.data.fill(1),
        lambda atoms: atoms.indices.fill(0),
        lambda atoms: atoms.indptr[1:2].fill(0),
        lambda atoms: atoms.__setitem__((0, 2), 0.9),
    ],
)
def test_an_edit_of_sparse_atoms_is_refused_or_seen(edit, reopen):
    model = reopen(SparseProjector(eps=0).fit(sparse.csr_matrix(np.where(V > 0.4, V, 0))))
    model.transform(X)
    for _ in range(2):  # The first edit may leave arrays that can be written to.
        with contextlib.suppress(ValueError):
            edit(model.atoms_)
        expected = project(X, model.atoms_.toarray(), eps=0).error
        assert_allclose(model.decompose(X).error, expected, atol=1e-9)
        edit = lambda atoms: np.sqrt(atoms.data, out=atoms.data)  # noqa: E731
