"""What any release has pickled keeps opening, and keeps its answers."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

from skcara import Status
from tests.judges import assert_proved, dense
from tests.stored.make import ROWS, TRIANGLE

# scikit-learn warns of any change in its own version.
pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")


@pytest.fixture(params=["0.1.0"])
def stored(request):
    return pickle.loads(Path(__file__).with_name(f"{request.param}.pkl").read_bytes())


@pytest.mark.parametrize("name", ["approximator", "projector", "labelled", "learned", "archetypes"])
def test_a_stored_estimator_gives_barycentric_coordinates(stored, name):
    coder = stored[name]
    W = coder.transform([[1.0, 0.5]])
    assert_allclose(np.sort(dense(W)), [[0.125, 0.25, 0.625]], atol=1e-8)
    assert_allclose(dense(coder.inverse_transform(W)), [[1.0, 0.5]], atol=1e-8)


@pytest.mark.parametrize("name", ["approximator", "projector", "labelled", "learned", "archetypes"])
def test_a_stored_estimator_has_all_that_a_new_one_has(stored, name):
    assert set(vars(clone(stored[name]).fit(ROWS))) <= set(vars(stored[name]))


def test_stored_attributes_are_whole(stored):
    assert list(stored["labelled"].get_feature_names_out()) == ["origin", "east", "north"]
    assert (stored["approximator"].p, stored["approximator"].eps_) == (3, 1e-9)
    model = stored["archetypes"]
    assert_allclose(model.archetype_weights_ @ ROWS, model.archetypes_)


def test_a_stored_decomposition_still_proves_itself(stored):
    result = stored["decomposition"]
    assert_allclose(result.reconstruct(), [[3, 1]])
    assert_proved(result, [4, 2], TRIANGLE, p=2, eps=0)
    assert result.status == Status.CONVERGED
    assert result.history[0]["error"][-1] == pytest.approx(np.sqrt(2))
