"""The scorers against plain NumPy, and the rule that picks a search's winner."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn import config_context
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

from skcara import ArchetypalAnalysis, SparseProjector
from skcara.metrics import CardinalityScorer, CostScorer, ErrorScorer, SparsestWithin

SCORERS = [CardinalityScorer(), ErrorScorer(p=1), CostScorer(0.1, p=3)]


@pytest.fixture
def V():
    return np.random.default_rng(0).normal(size=(20, 5)) * [1, 2, 3, 4, 5]


@pytest.fixture
def X():
    return np.random.default_rng(1).normal(size=(12, 5)) * 3


@pytest.fixture
def mixtures():
    """Targets in the hull of the rows of np.eye(20), which need more atoms as eps shrinks."""
    return np.random.default_rng(2).dirichlet(np.ones(20), 30)


def results(error, cardinality):
    return {"mean_test_error": -np.array(error), "mean_test_cardinality": -np.array(cardinality)}


@pytest.mark.parametrize("p", [1, 2, 3.5, np.inf])
@pytest.mark.parametrize(
    "coder",
    [SparseProjector(p=1), SparseProjector(p=3, eps=1), ArchetypalAnalysis(4, random_state=0)],
    ids=str,
)
def test_scores_are_minus_the_mean_cardinality_error_and_priced_sum(coder, V, X, p):
    W = coder.fit(V).transform(X)
    cardinality = (W > 0).sum() / len(X)
    error = np.linalg.norm(coder.inverse_transform(W) - X, p, axis=1).mean()
    assert_allclose(CardinalityScorer()(coder, X), -cardinality)
    assert_allclose(ErrorScorer(p=p)(coder, X), -error)
    assert_allclose(CostScorer(0.3, p=p)(coder, X), -error - 0.3 * cardinality)


@pytest.mark.parametrize("scorer", SCORERS, ids=str)
@pytest.mark.parametrize("container", [np.ndarray.tolist, sparse.coo_array, pd.DataFrame])
def test_scorers_take_any_targets_that_the_estimator_does(scorer, container, V, X):
    coder = SparseProjector().fit(V)
    assert_allclose(scorer(coder, container(X)), scorer(coder, X))


@pytest.mark.parametrize("scorer", SCORERS, ids=str)
@pytest.mark.parametrize(
    "arrange",
    [
        lambda scale, bend, code: make_pipeline(scale, bend, code),
        lambda scale, bend, code: make_pipeline(scale, make_pipeline(bend, make_pipeline(code))),
        lambda scale, bend, code: make_pipeline(make_pipeline(scale, bend), code),
        lambda scale, bend, code: make_pipeline(scale, None, bend, code, "passthrough"),
        lambda scale, bend, code: make_pipeline(scale, bend, code, LogisticRegression()),
    ],
    ids=["flat", "nested-coder", "nested-preprocessing", "skipped-steps", "classifier"],
)
def test_pipeline_is_scored_on_what_its_coder_sees(scorer, arrange, V, X):
    def seen(rows):
        return np.tanh((rows - V.mean(axis=0)) / V.std(axis=0))

    pipeline = arrange(StandardScaler(), FunctionTransformer(np.tanh), SparseProjector())
    pipeline.fit(V, np.arange(len(V)) % 2)
    assert_allclose(scorer(pipeline, X), scorer(SparseProjector().fit(seen(V)), seen(X)))


@pytest.mark.parametrize("estimator", [StandardScaler(), make_pipeline(StandardScaler())])
def test_estimator_that_codes_nothing_is_refused(estimator, X):
    with pytest.raises(TypeError, match=r"decompose method.*StandardScaler"):
        ErrorScorer()(estimator.fit(X), X)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ErrorScorer(p=0.5), "got p=0.5"),
        (lambda: CostScorer(1, p="inf"), "got p='inf'"),
        (lambda: CostScorer(-1), "got price=-1"),
        (lambda: SparsestWithin(np.nan), "got budget=nan"),
    ],
)
def test_bad_parameter_is_refused_before_any_search(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_scorers_work_with_metadata_routing(X):
    expected = cross_val_score(SparseProjector(), X, scoring=ErrorScorer(), cv=2)
    with config_context(enable_metadata_routing=True):
        # With routing on, scikit-learn 1.6.0 fails on its own default of params=None.
        routed = cross_val_score(SparseProjector(), X, scoring=ErrorScorer(), cv=2, params={})
    assert_allclose(routed, expected, equal_nan=False)


def test_price_moves_the_best_eps_inside_the_grid(mixtures):
    def best(scoring):
        grid = {"eps": [0.01, 0.2, 0.9]}
        search = GridSearchCV(SparseProjector(atoms=np.eye(20)), grid, scoring=scoring, cv=2)
        return search.fit(mixtures).best_params_["eps"]

    assert best(ErrorScorer()) == 0.01
    assert best(CostScorer(0.04)) == 0.2
    assert best(CardinalityScorer()) == 0.9


def test_parallel_search_refits_the_sparsest_within_budget_and_pickles(mixtures):
    search = GridSearchCV(
        make_pipeline(SparseProjector(atoms=np.eye(20))),
        {"sparseprojector__eps": [0.05, 0.1, 0.2, 0.4]},
        scoring={"error": ErrorScorer(), "cardinality": CardinalityScorer()},
        refit=SparsestWithin(0.21),
        cv=KFold(2),
        n_jobs=2,
    ).fit(mixtures)
    restored = pickle.loads(pickle.dumps(search))
    assert restored.best_estimator_[-1].eps_ == 0.2
    assert (restored.scoring, restored.refit) == (search.scoring, search.refit)


@pytest.mark.parametrize(
    ("error", "cardinality", "chosen"),
    [
        pytest.param([0.1, 0.5, 2], [9, 4, 1], 1, id="sparsest-within"),
        pytest.param([0.1, 1, 2], [9, 4, 1], 1, id="on-the-budget"),
        pytest.param([0.9, 0.5, 0.7], [4, 4, 4], 1, id="tie-to-lower-error"),
        pytest.param([np.nan, 0.1, 0.5], [1, np.nan, 4], 2, id="failed-fits"),
    ],
)
@pytest.mark.parametrize("container", [dict, pd.DataFrame])
def test_sparsest_within(error, cardinality, chosen, container):
    index = SparsestWithin(1)(container(results(error, cardinality)))
    assert type(index) is int
    assert index == chosen


def test_sparsest_within_falls_back_on_the_most_accurate():
    with pytest.warns(UserWarning, match="within budget=1.*mean error of 2"):
        assert SparsestWithin(1)(results([np.nan, 3, 2], [1, 1, 5])) == 2


def test_sparsest_within_needs_a_scored_candidate():
    with pytest.raises(ValueError, match="error_score='raise'"):
        SparsestWithin(1)(results([np.nan], [np.nan]))


def test_sparsest_within_finds_scores_by_name():
    named = {"mean_test_l1": [-0.1, -0.5], "mean_test_atoms": [-9, -4]}
    assert SparsestWithin(1, error="l1", cardinality="atoms")(named) == 1
    with pytest.raises(ValueError, match=r"no score named 'error', only \['l1', 'atoms'\]"):
        SparsestWithin(1)(named)
