"""The scorers against plain NumPy, and the rule that picks a search's winner."""

import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose
from packaging.version import Version
from scipy import sparse
from sklearn import config_context
from sklearn.cluster import KMeans
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

from skcara import (
    ArchetypalAnalysis,
    SparseConvexApproximator,
    SparseConvexRegressor,
    SparseProjector,
    metrics,
    project,
)
from skcara.metrics import (
    CardinalityScorer,
    CostScorer,
    ErrorScorer,
    ImputationScorer,
    SparsestWithin,
)

SCORERS = [CardinalityScorer(), ErrorScorer(p=1), CostScorer(0.1, p=3), ImputationScorer()]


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
        (lambda: ImputationScorer(p=0), "got p=0"),
        (lambda: ImputationScorer(n_parts=1), "got n_parts=1"),
        (lambda: ImputationScorer(random_state="a"), "seed"),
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


def own_score(estimator, X, **weights):
    return estimator.score(X, **weights)


@pytest.mark.parametrize(
    "scorer",
    [*SCORERS[:3], own_score],
    ids=lambda scorer: getattr(scorer, "__name__", repr(scorer)),
)
def test_a_whole_weight_repeats_a_target_and_one_with_no_data_does_not_count(scorer, V, X):
    coder, counts = SparseProjector(nan_policy="omit").fit(V), np.arange(len(X)) % 3
    X[1] = np.nan
    expected = scorer(coder, np.repeat(X[2:], counts[2:], axis=0))
    assert_allclose(scorer(coder, X, sample_weight=counts), expected, equal_nan=False)
    with pytest.raises(ValueError, match="sample_weight"):
        scorer(coder, X, sample_weight=counts[1:])


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("scoring", [None, SCORERS[1], dict(zip("abcd", SCORERS, strict=True))])
@pytest.mark.parametrize("how", ["plain", "routed", "routed pipeline"])
def test_a_weighted_search_gets_weighted_scores(V, scoring, how):
    if how == "plain" and not hasattr(GridSearchCV, "_check_scorers_accept_sample_weight"):
        pytest.skip("Before 1.7, scikit-learn weights the scores only with metadata routing.")
    if (
        how == "routed pipeline"
        and scoring is None
        and Version(sklearn.__version__) < Version("1.9")
    ):
        pytest.skip("Older searches may not ask a pipeline's steps what `score` requests.")
    weights, train, test = 1.0 + np.arange(len(V)) % 3, np.arange(12), np.arange(12, 20)
    learner = KMeans(3, random_state=0)
    coder = SparseProjector(atoms=learner).fit(V[train], sample_weight=weights[train])
    with config_context(enable_metadata_routing=how != "plain"):
        if how != "plain":
            learner.set_fit_request(sample_weight=True)
        model = make_pipeline(coder) if how == "routed pipeline" else coder
        search = GridSearchCV(model, {}, scoring=scoring, refit=False, cv=[(train, test)])
        found = search.fit(V, sample_weight=weights).cv_results_
    named = scoring if isinstance(scoring, dict) else {"score": scoring or own_score}
    for name, scorer in named.items():
        expected = scorer(coder, V[test], sample_weight=weights[test])
        assert expected != pytest.approx(scorer(coder, V[test]))
        assert_allclose(found[f"mean_test_{name}"], expected, equal_nan=False)


def test_a_scorer_can_decline_routed_weights(V):
    with config_context(enable_metadata_routing=True):
        scoring = {"weighted": ErrorScorer(), "plain": ErrorScorer()}
        scoring["plain"].set_score_request(sample_weight=False)
        search = GridSearchCV(SparseProjector(), {}, scoring=scoring, refit=False, cv=2)
        found = search.fit(V, sample_weight=np.arange(len(V))).cv_results_
    plain = cross_val_score(SparseProjector(), V, scoring=ErrorScorer(), cv=2).mean()
    assert found["mean_test_plain"] == pytest.approx(plain)
    assert found["mean_test_weighted"] != pytest.approx(plain)


@pytest.mark.parametrize("coder", [SparseProjector(), ArchetypalAnalysis(random_state=0)], ids=str)
def test_a_pipeline_is_scored_under_metadata_routing(coder, V, X):
    pipeline = make_pipeline(coder).fit(V)
    with config_context(enable_metadata_routing=True):
        assert pipeline.score(X) == coder.score(X)


@pytest.mark.parametrize("p", [1, 2, np.inf])
@pytest.mark.parametrize(
    "options",
    [{}, {"p": 3}, {"fit_scale": True}, {"feature_weights": np.array([4, 0, 1, 1, 2])}],
    ids=str,
)
def test_with_a_part_for_each_entry_each_is_predicted_from_the_others(V, X, options, p):
    V, X = V[:2] + 10, X[:4] + 10
    X[0, 2] = np.nan
    residuals = np.zeros_like(X)
    for hidden in range(5):
        shown = np.where(np.arange(5) == hidden, np.nan, X)
        blend = project(shown, V, eps=0, nan_policy="omit", **options).reconstruct()
        residuals[:, hidden] = np.nan_to_num(blend - X)[:, hidden]
    weights = options.get("feature_weights", np.ones(5))
    errors = np.linalg.norm(residuals * (weights > 0) * weights ** (1 / p), p, axis=1)
    coder = SparseProjector(eps=0, **options).fit(V)
    before = pickle.dumps(coder)
    found = ImputationScorer(p)(coder, X, sample_weight=[1, 2, 0, 5])
    assert_allclose(found, -np.average(errors, weights=[1, 2, 0, 5]), rtol=1e-5)
    assert pickle.dumps(coder) == before


def test_no_hidden_entry_chooses_the_neighbours():
    model = SparseConvexRegressor(n_neighbors=1).fit([[0, 0], [3, 100]], [0, 1])
    # The first entry alone is nearest to atom 0, which misses the second by 100.
    assert ImputationScorer(p=1, n_parts=2)(model, [[1, 100]]) == pytest.approx(-(100 + 2))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("random_state", [0, None, np.random.RandomState(1)])
def test_the_same_entries_are_hidden_in_every_call(V, X, random_state, monkeypatch):
    V, X = (pd.DataFrame(rows, columns=list("abcde")) for rows in (V[:3], X))
    scorer = ImputationScorer(n_parts=2, random_state=random_state)
    coder = SparseConvexApproximator(eps=0).fit(V)
    score = scorer(coder, X)
    assert ImputationScorer(n_parts=2, random_state=7)(coder, X) != pytest.approx(score)
    monkeypatch.setattr(metrics, "_COPIED_ENTRIES", 50)
    assert pickle.loads(pickle.dumps(scorer))(coder, X) == pytest.approx(score)
    with pytest.raises(ValueError, match="order"):
        scorer(coder, X.iloc[:, ::-1])


def test_a_target_with_nothing_to_predict_from_is_left_out(V, X):
    coder, scorer = SparseProjector().fit(V[:3]), ImputationScorer()
    X[-1], X[-2, 1:] = np.nan, np.nan
    assert_allclose(scorer(coder, X), scorer(coder, X[:-2]), equal_nan=False)
    X[0, 0] = np.inf
    with pytest.raises(ValueError, match=r"infinity.*1 of 12 rows"):
        scorer(coder, X)


def test_hidden_entries_tell_the_number_of_archetypes():
    rng = np.random.default_rng(0)
    rows = rng.normal(rng.dirichlet([0.3] * 3, 120) @ rng.uniform(0, 5, (3, 20)), 0.5)
    grid, scorer = {"n_archetypes": [2, 3, 7]}, ImputationScorer()
    search = GridSearchCV(ArchetypalAnalysis(random_state=0), grid, scoring=scorer, cv=2)
    assert search.fit(rows).best_params_ == {"n_archetypes": 3}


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


def test_hidden_entries_may_be_all_that_an_atom_has():
    """The parts are single features here. No atom has the last, so it predicts nothing."""
    atoms = [[1.0, 0, 0, 0, 0], [0, 1, 1, 0, 0], [0, 0, 1, 1, 0]]
    coder = SparseProjector(fit_scale=True).fit(atoms)
    assert ImputationScorer()(coder, [[2.0, 0, 0, 0, 0], [0, 1, 3, 2, 0]]) == pytest.approx(-1)
    # With its one feature hidden, the only atom gets a scale of 0.
    assert ImputationScorer()(coder.fit(atoms[:1]), [[3.0, 0, 0, 0, 4]]) == pytest.approx(-5)
