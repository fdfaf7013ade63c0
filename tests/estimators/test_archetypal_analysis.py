"""ArchetypalAnalysis fits Cutler and Breiman's model."""

import pickle
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn.datasets import load_digits
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.metrics import r2_score
from sklearn.utils.estimator_checks import parametrize_with_checks

from skcara import ArchetypalAnalysis
from tests.judges import assert_convex, optimum
from tests.stored.make import ROWS

each_start = pytest.mark.parametrize("init", ["aa++", "furthest_sum"])


@pytest.fixture
def X(rng):
    return rng.normal(size=(120, 5))


@parametrize_with_checks(
    [
        ArchetypalAnalysis(),
        ArchetypalAnalysis(2, init="aa++", max_no_improvement=0),
        ArchetypalAnalysis(2, max_no_improvement=0, nan_policy="omit", robust=True, fit_scale=True),
    ]
)
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("options", [{}, {"init": "aa++", "n_init": 3}], ids=str)
@pytest.mark.parametrize("seed", range(3))
def test_planted_archetypes_are_recovered(options, seed):
    rng = np.random.default_rng(seed)
    planted = rng.normal(size=(5, 12))
    X = rng.dirichlet(np.full(5, 0.2), 2000) @ planted + 0.003 * rng.normal(size=(2000, 12))
    found = ArchetypalAnalysis(5, random_state=seed, **options).fit(X).archetypes_
    assert cdist(planted, found).min(axis=1).max() < 0.02 * cdist(planted, planted).max()


def test_one_archetype_is_the_mean(X):
    assert_allclose(ArchetypalAnalysis(1).fit(X).archetypes_[0], X.mean(axis=0), atol=1e-8)


@each_start
def test_the_fitted_attributes_agree_with_another_solver(X, init):
    model = ArchetypalAnalysis(4, init=init, random_state=0).fit(X)
    assert_convex(model.archetype_weights_)
    assert_allclose(model.archetype_weights_ @ X, model.archetypes_, atol=1e-12)
    assert model.loss_ == pytest.approx(np.sum(optimum(X, model.archetypes_, 2) ** 2))
    assert model.loss_ == pytest.approx(
        np.sum((model.inverse_transform(model.transform(X)) - X) ** 2)
    )
    assert model.score(X) == pytest.approx(-model.loss_ / len(X))


@each_start
def test_the_loss_never_rises(X, init):
    model = ArchetypalAnalysis(6, init=init, random_state=0).fit(X)
    assert (np.diff(model.loss_curve_) < 0).all()
    assert (model.loss_curve_[-1], len(model.loss_curve_)) == (model.loss_, model.n_iter_ + 1)


def test_relocation_leaves_a_minimum_that_descent_stays_in():
    """The archetypes package reaches 772,489 on the digits, and SPAMS 785,795."""
    X = load_digits().data
    assert ArchetypalAnalysis(16, max_no_improvement=0, random_state=2).fit(X).loss_ > 790_000
    assert ArchetypalAnalysis(16, random_state=2).fit(X).loss_ < 775_000


def test_more_starts_keep_the_best(X):
    state, quick = np.random.RandomState(0), {"max_no_improvement": 0}
    losses = [ArchetypalAnalysis(7, random_state=state, **quick).fit(X).loss_ for _ in range(4)]
    assert len(set(losses)) > 1
    assert ArchetypalAnalysis(7, n_init=4, random_state=0, **quick).fit(X).loss_ == min(losses)


@each_start
@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])
def test_a_weight_is_a_repeated_row_in_any_order(X, rng, init, container):
    X, counts = np.maximum(X[:60], 0), rng.integers(4, size=60)
    repeated = rng.permutation(np.repeat(X, counts, axis=0))
    weighted, plain = (ArchetypalAnalysis(4, init=init, random_state=0) for _ in range(2))
    weighted.fit(container(X), sample_weight=counts)
    assert_allclose(weighted.archetypes_, plain.fit(container(repeated)).archetypes_, atol=1e-8)
    assert weighted.loss_ == pytest.approx(counts @ optimum(X, weighted.archetypes_, 2) ** 2)
    assert weighted.score(X, sample_weight=counts) == pytest.approx(plain.score(repeated))
    assert_allclose(weighted.archetype_weights_ @ X, weighted.archetypes_, atol=1e-12)
    assert counts[weighted.archetype_weights_.indices].all()


@pytest.mark.parametrize("unit", [1, 1e-200, 1e200])
def test_one_archetype_is_the_weighted_mean(X, rng, unit):
    weights = rng.random(len(X))
    model = ArchetypalAnalysis(1).fit(X, sample_weight=unit * weights)
    assert_allclose(model.archetypes_[0], np.average(X, axis=0, weights=weights), atol=1e-8)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ([1, 1], "each of the 3 rows"),
        ([1, -1, 1], "negative for .*1"),
        ([1, 1, np.nan], "NaN or infinity for .*2"),
    ],
)
def test_bad_sample_weights_are_named(weights, message):
    with pytest.raises(ValueError, match=message):
        ArchetypalAnalysis(2).fit(np.eye(3), sample_weight=weights)


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])
def test_the_variance_explained_is_r_squared(X, rng, container):
    X, weights = np.maximum(X, 0), rng.random(40)
    model = ArchetypalAnalysis(3, random_state=0).fit(container(X[:80]))

    def r_squared(rows, **options):
        fitted = model.inverse_transform(model.transform(rows))
        return r2_score(rows, fitted, multioutput="variance_weighted", **options)

    assert model.variance_explained(X[:80]) == pytest.approx(r_squared(X[:80]))
    held_out = model.variance_explained(container(X[80:]), weights)
    assert held_out == pytest.approx(r_squared(X[80:], sample_weight=weights))


@pytest.mark.parametrize(
    "index", [list("abcde"), [50, 40, 30, 20, 10], list(zip("aabbc", range(5), strict=True)), None]
)
def test_the_rows_behind_each_archetype_are_named(index):
    """The best pair is the middle of each short side, and more rows lie to the left."""
    X = pd.DataFrame([[0, 1], [0, -1], [1, 0], [9, 1], [9, -1]], index and pd.Index(index))
    model = ArchetypalAnalysis(2, tol=0, random_state=0).fit(X)
    table = pickle.loads(pickle.dumps(model)).to_frame()
    assert list(table) == ["archetype", "row", "weight"]
    assert table["archetype"].tolist() == [0, 0, 1, 1]
    assert [set(table["row"][:2]), set(table["row"][2:])] == [set(X.index[:2]), set(X.index[3:])]
    assert_allclose(table["weight"], 0.5, atol=1e-4)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_a_model_of_the_first_release_has_the_later_methods():
    stored = pickle.loads((Path(__file__).parents[1] / "stored" / "0.1.0.pkl").read_bytes())
    model = stored["archetypes"]
    assert model.get_params() == ArchetypalAnalysis(random_state=0).get_params()
    assert sorted(model.to_frame()["row"]) == [0, 1, 2]
    assert model.variance_explained(ROWS) == pytest.approx(1)


def test_threads_change_nothing():
    X = load_digits().data
    one, two = (
        ArchetypalAnalysis(8, max_no_improvement=1, random_state=0, n_jobs=n).fit(X) for n in (1, 2)
    )
    assert_array_equal(one.archetypes_, two.archetypes_)


@pytest.mark.parametrize(
    ("scale", "shift"), [(1e-170, 0), (1e-305, 0), (1e170, 0), (1e305, 0), (1, 1e6)]
)
def test_units_change_nothing(X, scale, shift):
    plain, moved = (
        ArchetypalAnalysis(4, random_state=0).fit(rows) for rows in (X, X * scale + shift)
    )
    assert_allclose((moved.archetypes_ - shift) / scale, plain.archetypes_, atol=1e-5)
    assert moved.variance_explained(X * scale + shift) == pytest.approx(plain.variance_explained(X))
    if np.finfo(np.longdouble).maxexp > 1024:  # Elsewhere no float can hold such a loss.
        assert float(moved.loss_ / scale / scale) == pytest.approx(plain.loss_)
        score = moved.score(X * scale + shift)
        assert float(score / scale / scale) == pytest.approx(plain.score(X))


def test_weights_whose_sum_overflows_are_refused(X):
    with pytest.raises(ValueError, match="sum of sample_weight overflows"):
        ArchetypalAnalysis().fit(X, sample_weight=np.full(len(X), 1e308))


def test_sparse_rows_give_the_dense_loss(X):
    X[X < 0.5] = 0
    dense, stored = (
        ArchetypalAnalysis(4, random_state=0).fit(rows) for rows in (X, sparse.csr_array(X))
    )
    assert stored.loss_ == pytest.approx(dense.loss_)


@each_start
@pytest.mark.parametrize("X", [np.ones((6, 2)), np.repeat(np.eye(2), 3, axis=0)])
def test_more_archetypes_than_distinct_rows_fit_exactly(X, init):
    assert ArchetypalAnalysis(4, init=init, random_state=0).fit(X).loss_ < 1e-25


def test_no_array_has_a_row_and_a_column_for_each_sample(rng, X):
    ArchetypalAnalysis(4).fit(X)
    X = rng.normal(size=(20_000, 4))
    tracemalloc.start()
    ArchetypalAnalysis(4, tol=0.1, random_state=0).fit(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < len(X) ** 2 / 4


def test_running_out_of_iterations_warns(X):
    with pytest.warns(ConvergenceWarning, match="max_iter=2"):
        assert ArchetypalAnalysis(6, max_iter=2, random_state=0).fit(X).n_iter_ == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_archetypes": 121}, "n_archetypes=121 is more than the number of rows"),
        ({"n_archetypes": 0}, "n_archetypes must be"),
        ({"init": "random"}, "init must be one of"),
        ({"max_no_improvement": -1}, "max_no_improvement must be"),
        ({"tol": -1}, "tol must be"),
        ({"n_jobs": 0}, "n_jobs must be"),
    ],
)
def test_a_bad_parameter_is_named_and_leaves_no_stale_fit(X, options, message):
    model = ArchetypalAnalysis(random_state=0).fit(X).set_params(**options)
    with pytest.raises(ValueError, match=message):
        model.fit(X)
    with pytest.raises(NotFittedError):
        model.transform(X)
