"""Metadata routing treats our estimators as it treats scikit-learn's own, in each release."""

import pickle

import numpy as np
import pytest
import sklearn
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.cluster import KMeans
from sklearn.linear_model import Ridge
from sklearn.model_selection import KFold, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.utils.metadata_routing import get_routing_for_object

import skcara
from skcara import ArchetypalAnalysis, SimplexRegression, SparseProjector

X = np.random.default_rng(0).random((40, 4))
Y, WEIGHTS = X[:, :3].mean(axis=1) ** 2, 50 * (X[:, 0] > 0.5) + 0.01
AUTOMATIC = "enable_metadata_auto_requests" in sklearn.get_config()
automatic = pytest.mark.skipif(not AUTOMATIC, reason="needs scikit-learn 1.10")


@pytest.fixture(autouse=True)
def routing():
    with sklearn.config_context(enable_metadata_routing=True):
        yield


def request_of(estimator, method):
    return getattr(get_routing_for_object(estimator), method).requests["sample_weight"]


def is_weighted(coder, **metadata):
    pipeline = make_pipeline(clone(coder), Ridge().set_fit_request(sample_weight=True))
    routed = pipeline.fit(X, Y, sample_weight=WEIGHTS, **metadata)[0].atoms_
    return not np.allclose(routed, clone(coder).fit(X).atoms_)


@pytest.mark.parametrize(
    ("name", "method"),
    [
        *((name, "fit") for name in ("ArchetypalAnalysis", "SimplexRegression", "Coreset")),
        *((name, "score") for name in ("SimplexRegression", "Coreset")),
        *((name, "score") for name in ("SparseConvexClassifier", "SparseConvexRegressor")),
    ],
)
def test_weights_are_requested_as_ridge_requests_them(name, method):
    estimator = getattr(skcara, name)()
    assert request_of(estimator, method) is request_of(Ridge(), method) is (AUTOMATIC or None)
    getattr(estimator, f"set_{method}_request")(sample_weight=False)
    assert request_of(estimator, method) is False


@pytest.mark.parametrize("Learner", [KMeans, ArchetypalAnalysis])
def test_a_coder_follows_its_learner_unless_it_has_its_own_request(Learner):
    def coder(*request):
        learner = Learner(3, random_state=0)
        return SparseProjector(
            atoms=learner.set_fit_request(sample_weight=request[0]) if request else learner
        )

    assert is_weighted(coder()) == AUTOMATIC
    assert is_weighted(coder(True))
    assert is_weighted(coder(True).set_score_request(sample_weight=False))
    assert is_weighted(coder("trust"), trust=WEIGHTS)
    assert is_weighted(coder(False).set_fit_request(sample_weight=True))
    assert not is_weighted(coder(False))
    refusing = coder(True).set_fit_request(sample_weight=False)
    assert not is_weighted(pickle.loads(pickle.dumps(refusing)))


def test_weights_pass_by_a_coder_whose_atoms_are_given():
    assert not is_weighted(SparseProjector(atoms=X[:5]))


@automatic
def test_automatic_requests_can_be_turned_off():
    with sklearn.config_context(enable_metadata_auto_requests=False):
        assert request_of(SimplexRegression(), "fit") is None
        assert not is_weighted(SparseProjector(atoms=ArchetypalAnalysis(3, random_state=0)))


@automatic
def test_cross_validation_weights_the_fit_and_the_score():
    found = cross_validate(SimplexRegression(), X, Y, cv=2, params={"sample_weight": WEIGHTS})
    expected = [
        SimplexRegression().fit(X[a], Y[a], WEIGHTS[a]).score(X[b], Y[b], WEIGHTS[b])
        for a, b in KFold(2).split(X)
    ]
    assert_allclose(found["test_score"], expected)


@pytest.mark.parametrize(("stored", "expected"), [(False, "trust"), (True, True)])
def test_a_coder_stored_by_0_3_0_keeps_its_request(stored, expected):
    """There False was the default, which any `set_..._request` stored and the learner overrode."""
    learner = ArchetypalAnalysis(3).set_fit_request(sample_weight="trust")
    state = SparseProjector(atoms=learner).set_fit_request(sample_weight=stored).__getstate__()
    del state["_format"]
    (coder := SparseProjector.__new__(SparseProjector)).__setstate__(state)
    assert request_of(coder, "fit") == expected
