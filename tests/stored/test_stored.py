"""What any release has pickled keeps opening, and keeps its answers."""

import inspect
import pickle
import pickletools
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

import skcara
from skcara import Status
from tests.judges import assert_proved, dense
from tests.stored.make import NAMES, ROWS, SOURCES, TRIANGLE, objects

# scikit-learn warns of any change in its own version.
pytestmark = pytest.mark.filterwarnings(
    "ignore::sklearn.exceptions.InconsistentVersionWarning",
    "ignore:With fit_scale=True the learned",
)


FILES = {path.stem: path for path in sorted(Path(__file__).parent.glob("*.pkl"))}
VERSIONS = [*FILES, "current"]
CODERS = ["approximator", "projector", "labelled", "learned", "archetypes"]

since_the_predictors = pytest.mark.parametrize(
    "stored", [version for version in VERSIONS if version != "0.1.0"], indirect=True
)


@pytest.fixture(scope="module")
def current():
    return pickle.dumps(objects())


@pytest.fixture(params=VERSIONS)
def stored(request):
    if request.param in FILES:
        return pickle.loads(FILES[request.param].read_bytes())
    return pickle.loads(request.getfixturevalue("current"))


def test_every_class_with_a_fitted_state_is_stored_under_its_public_name(current):
    classes = filter(inspect.isclass, (getattr(skcara, name) for name in skcara.__all__))
    expected = set(classes) - {Status, skcara.InputWarning, skcara.Description}
    assert set(map(type, pickle.loads(current).values())) == expected
    words = {word for _, word, _ in pickletools.genops(current) if isinstance(word, str)}
    assert {word for word in words if word.startswith("skcara")} == {"skcara"}


def test_what_is_stored_prints_clones_and_pickles_again(stored):
    for each in stored.values():
        assert repr(each).startswith(type(each).__name__)
        assert repr(pickle.loads(pickle.dumps(each))) == repr(each)
        if hasattr(each, "fit"):
            assert repr(clone(each)) == repr(each)
            assert each._repr_html_()
    assert repr(stored["approximator"]) == "SparseConvexApproximator(eps=1e-09, p=3)"


@pytest.mark.parametrize("name", CODERS)
def test_a_stored_estimator_gives_barycentric_coordinates(stored, name):
    coder = stored[name]
    W = coder.transform([[1.0, 0.5]])
    assert_allclose(np.sort(dense(W)), [[0.125, 0.25, 0.625]], atol=1e-8)
    assert_allclose(dense(coder.inverse_transform(W)), [[1.0, 0.5]], atol=1e-8)


@pytest.mark.parametrize("name", CODERS)
def test_a_stored_estimator_has_all_that_a_new_one_has(stored, name):
    assert set(vars(clone(stored[name]).fit(ROWS))) <= set(vars(stored[name]))


def test_stored_attributes_are_whole(stored):
    assert list(stored["labelled"].get_feature_names_out()) == NAMES
    assert list(stored["labelled"].decompose(ROWS).atom_names) == NAMES
    assert (stored["approximator"].p, stored["approximator"].eps_) == (3, 1e-9)
    model = stored["archetypes"]
    assert_allclose(model.archetype_weights_ @ ROWS, model.archetypes_)


def test_a_stored_decomposition_still_proves_itself(stored):
    result = stored["decomposition"]
    assert_allclose(result.reconstruct(), [[3, 1]])
    assert_proved(result, [4, 2], TRIANGLE, p=2, eps=0)
    assert result.status == Status.CONVERGED
    assert result.history[0]["error"][-1] == pytest.approx(np.sqrt(2))
    assert result.scale is result.minimal is result.atom_names is result.target_names is None
    assert_allclose(result.to_frame(), [[0, 1, 0.75], [0, 2, 0.25]])


@since_the_predictors
def test_stored_options_for_measured_data_still_act(stored):
    coder, result = stored["measured"], stored["measured decomposition"]
    for each in (result, coder.decompose([[3, 1.5, 3, 0], [np.nan] * 4])):
        assert_allclose(dense(each.weights), [[0.625, 0.25, 0.125], [0, 0, 0]])
        assert_allclose(each.scale, [3, np.nan])
        assert list(each.atom_names) == [7, 7, 9]
        assert each.status[1] == Status.NO_DATA
    assert list(result.target_names) == ["lit", "lost"]
    assert result.minimal.tolist() == [True, False]
    assert coder.score([[0, -1, 1, 0]]) == pytest.approx(-4)  # That feature weighs 4.


@since_the_predictors
def test_stored_predictors_predict(stored):
    point = pd.DataFrame([[1.0, 0.5]], columns=["x", "y"])
    assert_allclose(stored["classifier"].predict_proba(point), [[0.75, 0.25]])
    assert stored["classifier"].predict(point) == ["a"]
    with pytest.warns(skcara.InputWarning, match="no data"):
        values = stored["regressor"].predict([[1.0, 0.5], [np.nan, np.nan]])
    assert_allclose(values, [[2, 1], [8 / 3, 8 / 3]])
    assert_allclose(stored["simplex"].predict(point), [5.875])
    assert list(stored["simplex"].decomposition_.to_frame()["atom"]) == ["x", "y"]


@pytest.mark.filterwarnings("ignore:Most targets lie far")
@pytest.mark.parametrize("stored", VERSIONS[2:], indirect=True)
def test_stored_options_for_dirty_data_and_limits_still_act(stored):
    assert stored["cached"].memory == "cache"
    assert_allclose(stored["cached"].score_samples([[4, 4]]), -np.sqrt(8))
    row = np.tile([1.0, 0.5], (1, 4))
    row[0, :2] = 999, np.nan
    assert_allclose(
        np.sort(dense(stored["dirty"].transform(row))), [[0.125, 0.25, 0.625]], atol=0.02
    )
    assert_allclose(stored["sources"].archetypes_, [SOURCES[0], SOURCES[1] / 5], atol=1e-6)
    assert_allclose(stored["sources"].decompose([4 * SOURCES[0]]).scale, 4)
    assert_allclose(stored["bounded"].coef_, [0.6, 0.4])


@pytest.mark.parametrize("stored", ["0.1.0", "0.2.0"], indirect=True)
def test_parameters_that_came_later_have_their_defaults(stored):
    model = stored["archetypes"]
    assert (model.nan_policy, model.robust, model.fit_scale, model.fixed) == ("raise", 0, 0, None)
    assert stored["learned"].memory is stored["learned"].atoms_estimator_.fixed is None


@pytest.mark.parametrize("stored", VERSIONS[3:], indirect=True)
def test_a_stored_choice_names_and_coreset_are_whole(stored):
    model, coreset = stored["chosen"], stored["coreset"]
    assert model.n_archetypes_ == 3
    assert model.selection_["n_archetypes"].tolist() == [2, 3]
    weights = model.decompose(np.tile([1.0, 0.5], (1, 4))).to_frame().set_index("atom")["weight"]
    assert_allclose(weights[NAMES], [0.625, 0.25, 0.125], atol=0.02)
    assert stored["dirty"].wild_.nonzero() == (0, 0)
    assert coreset.to_frame().to_numpy().tolist() == [
        ["east", 0.625],
        ["north", 0.25],
        ["origin", 0.125],
    ]
    far = pd.DataFrame([[99.0, 99.0]], columns=["x", "y"])  # Its kernel with each row is 0.
    assert coreset.score(far) == pytest.approx(-np.sqrt(1 + 30 / 64), rel=1e-4)


def test_archetypes_of_any_version_can_be_renamed_and_described(stored):
    found = skcara.describe(stored["archetypes"].rename(NAMES), ROWS, n_examples=1)
    assert stored["archetypes"].n_archetypes_ == 3
    assert list(found.sizes.index) == NAMES
    assert sorted(found.examples["row"]) == [0, 1, 2]
