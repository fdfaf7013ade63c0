"""ArchetypalAnalysis fits Cutler and Breiman's model."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn.datasets import load_digits
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.utils.estimator_checks import parametrize_with_checks

from skcara import ArchetypalAnalysis
from tests.judges import assert_convex, optimum

each_start = pytest.mark.parametrize("init", ["aa++", "furthest_sum"])


@pytest.fixture
def X(rng):
    return rng.normal(size=(120, 5))


@parametrize_with_checks([ArchetypalAnalysis(), ArchetypalAnalysis(2, init="aa++")])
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


def test_digits_come_within_a_hundredth_of_the_loss_of_spams():
    assert ArchetypalAnalysis(16, random_state=0).fit(load_digits().data).loss_ <= 1.01 * 785_795


def test_more_starts_keep_the_best(X):
    state = np.random.RandomState(0)
    losses = [ArchetypalAnalysis(7, random_state=state).fit(X).loss_ for _ in range(4)]
    assert len(set(losses)) > 1
    assert ArchetypalAnalysis(7, n_init=4, random_state=0).fit(X).loss_ == min(losses)


def test_threads_change_nothing():
    X = load_digits().data
    one, two = (ArchetypalAnalysis(8, random_state=0, n_jobs=n).fit(X) for n in (1, 2))
    assert_array_equal(one.archetypes_, two.archetypes_)


@pytest.mark.parametrize(("scale", "shift"), [(2.0**-300, 0), (2.0**300, 0), (1, 1e6)])
def test_units_change_nothing(X, scale, shift):
    plain, moved = (
        ArchetypalAnalysis(4, random_state=0).fit(rows) for rows in (X, X * scale + shift)
    )
    assert_allclose((moved.archetypes_ - shift) / scale, plain.archetypes_, atol=1e-5)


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


def test_verbose_counts_iterations(X, capsys):
    ArchetypalAnalysis(verbose=True, random_state=0).fit(X)
    assert "iterations/s" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_archetypes": 121}, "n_archetypes=121 is more than the number of rows"),
        ({"n_archetypes": 0}, "n_archetypes must be"),
        ({"init": "random"}, "init must be one of"),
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
