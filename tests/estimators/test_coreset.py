"""Summaries of rows, beside the MMD from its definition, NNLS and brute force."""

import itertools
import pickle
import tracemalloc
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.optimize import nnls
from scipy.spatial.distance import cdist, pdist
from sklearn.datasets import load_digits, load_wine
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics.pairwise import euclidean_distances, polynomial_kernel, sigmoid_kernel
from sklearn.utils import estimator_checks

from skcara import Coreset, InputWarning
from skcara._estimators import coreset

pytestmark = pytest.mark.filterwarnings("error::skcara.InputWarning")

METRICS = {"rbf": "sqeuclidean", "laplacian": "cityblock"}


@pytest.fixture
def X(rng):
    """More rows than a tile, in three groups, with a third of the entries 0."""
    rows = rng.normal(2 * rng.normal(size=(3, 5))[rng.integers(3, size=700)])
    return rows * (rng.random(rows.shape) < 0.67)


def gram_of(model, X):
    if callable(model.kernel):
        return model.kernel(X, X)
    return np.exp(-model.gamma_ * cdist(X, X, METRICS[model.kernel]))


def mmd(model, X, counts=None):
    signed = -np.ones(len(X)) / len(X) if counts is None else -counts / counts.sum()
    signed[model.indices_] += model.weights_
    return np.sqrt(max(signed @ gram_of(model, X) @ signed, 0))


@pytest.mark.filterwarnings("ignore::skcara.InputWarning")
@estimator_checks.parametrize_with_checks([Coreset(3), Coreset(3, equal_weights=True)])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("equal_weights", [False, True])
@pytest.mark.parametrize("store", [np.array, sparse.csr_matrix])
@pytest.mark.parametrize("kernel", ["rbf", "laplacian", partial(polynomial_kernel, degree=3)])
def test_the_error_is_the_mmd_to_all_weighted_rows(rng, X, kernel, store, equal_weights):
    X[:100], counts = X[100:200], rng.integers(4, size=len(X))
    model = Coreset(20, kernel=kernel, equal_weights=equal_weights, n_candidates=150)
    model.set_params(random_state=0).fit(store(X), sample_weight=counts)
    assert len(set(model.indices_)) == 20
    assert counts[model.indices_].all()
    assert (np.diff(model.weights_) <= 0).all()
    assert model.weights_.sum() == pytest.approx(1)
    assert (np.ptp(model.weights_) == 0) == equal_weights
    assert model.error_ == pytest.approx(mmd(model, X, counts))
    assert model.score(np.repeat(X, counts, axis=0)) == pytest.approx(-model.error_)


@pytest.mark.parametrize("kernel", METRICS)
def test_gamma_is_one_over_the_median_distance(X, kernel):
    found = Coreset(2, kernel=kernel).fit(X[:100]).gamma_
    assert found == pytest.approx(1 / np.median(pdist(X[:100], METRICS[kernel])))


def test_three_rows_are_the_best_three(X):
    model = Coreset(3).fit(X[:14])
    factor = np.linalg.cholesky(gram_of(model, X[:14]))
    offsets, errors = factor - factor.mean(axis=0), []
    for three in map(list, itertools.combinations(range(14), 3)):
        weights = nnls(np.c_[offsets[three], np.ones(3)].T, np.r_[np.zeros(14), 1])[0]
        errors.append(np.linalg.norm(weights / weights.sum() @ offsets[three]))
    assert model.error_ == pytest.approx(min(errors))


def test_a_large_summary_skips_the_exchanges_but_keeps_a_true_error(X, monkeypatch):
    refined = Coreset(20).fit(X[:300])
    monkeypatch.setattr(coreset, "_MOST_REFINED", 19)
    plain = Coreset(20).fit(X[:300])
    assert plain.error_ == pytest.approx(mmd(plain, X[:300]))
    assert plain.error_ > 1.05 * refined.error_


def test_no_swap_improves_equal_weights(X):
    model = Coreset(5, equal_weights=True).fit(X[:40])
    chosen = model.indices_.copy()
    for slot, other in itertools.product(range(5), np.setdiff1d(range(40), chosen)):
        model.indices_ = np.where(np.arange(5) == slot, other, chosen)
        assert mmd(model, X[:40]) >= model.error_ - 1e-12


def test_digits_are_summarised_far_better_than_by_chance():
    X = load_digits().data[:600]
    model = Coreset(25).fit(X)
    assert model.error_ < np.sqrt((1 - gram_of(model, X).mean()) / 25) / 2.5


def test_eps_is_met_with_few_rows_or_the_limit_is_named(X):
    model = Coreset(None, eps=0.03, n_candidates=100, random_state=0).fit(X)
    assert 0.027 < mmd(model, X) <= 0.03
    for options, limit in ({"max_atoms": 5}, "max_atoms"), ({"max_atoms": None}, "n_candidates"):
        with pytest.warns(ConvergenceWarning, match=f"Raise {limit}"):
            model.set_params(n_candidates=10, **options).fit(X)


@pytest.mark.parametrize("store", [np.array, sparse.csr_matrix])
def test_few_distinct_rows_are_returned_with_their_shares(store):
    X = store([[0.0, 1], [1, 0], [-0.0, 1], [-1, 0], [0, 1], [1, 0]])
    model = Coreset(3).fit(X)
    assert (list(model.indices_), model.error_) == ([0, 1, 3], 0)
    assert_allclose(model.weights_, [3 / 6, 2 / 6, 1 / 6])
    assert Coreset().fit(X[:1]).weights_.tolist() == [1]


def test_a_nearly_singular_kernel_is_matched_to_rounding(rng):
    X = rng.random((400, 1))
    model = Coreset(50, gamma=1).fit(X)
    assert max(model.error_, mmd(model, X)) < 1e-6
    assert len(model.indices_) < 20


def test_a_shift_or_a_far_group_costs_no_digits(X):
    X += 1e9
    X[:100] += 1e8
    model = Coreset(20, n_candidates=150, random_state=0).fit(X)
    assert model.error_ == pytest.approx(mmd(model, X))


@pytest.mark.parametrize("store", [np.array, sparse.csr_matrix])
@pytest.mark.parametrize("p", [1, 2, np.inf])
def test_the_linear_kernel_matches_the_means(X, p, store):
    for options, most in ({"eps": 0.1}, 5), ({}, 6), ({"eps": 0.1, "equal_weights": True}, 30):
        model = Coreset(30, kernel="linear", p=p, **options).fit(store(X))
        error = np.linalg.norm(model.weights_ @ X[model.indices_] - X.mean(axis=0), p)
        assert model.error_ == pytest.approx(error, abs=1e-12)
        assert error <= model.eps + 1e-9
        assert len(model.indices_) <= most


def test_many_rows_need_no_matrix_of_pairs_and_skip_the_exact_error(rng, monkeypatch):
    monkeypatch.setattr(coreset, "_MOST_EXACT", 1000)
    X, model = rng.random((6000, 3)), Coreset(5, gamma=1, n_candidates=50)
    assert model.fit(X).error_ is None
    tracemalloc.start()
    assert model.set_params(eps=0.1).fit(X).error_ <= 0.1
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < len(X) ** 2 / 4


def test_workers_and_a_progress_bar_change_nothing(X, capsys):
    options = {"n_candidates": 100, "random_state": 0}
    alone, shared = Coreset(9, **options), Coreset(9, n_jobs=2, verbose=True, **options)
    assert_array_equal(alone.fit(X).weights_, shared.fit(X).weights_)
    assert "3/3" in capsys.readouterr().err


def test_a_pickle_keeps_the_labels_and_only_the_chosen_rows(X):
    frame = pd.DataFrame(X, columns=list("abcde")).rename(index="day {}".format)
    stored = pickle.dumps(Coreset(8, n_candidates=50).fit(frame))
    assert len(stored) < 2000
    assert b"skcara._" not in stored
    model = pickle.loads(stored)
    assert list(model.to_frame()["row"]) == [f"day {at}" for at in model.indices_]
    assert model.score(frame) == pytest.approx(-mmd(model, X))
    with pytest.raises(ValueError, match="same order"):
        model.score(frame.iloc[:, ::-1])


def test_an_unscaled_table_warns():
    with pytest.warns(InputWarning, match="proline"):
        Coreset(5).fit(load_wine(as_frame=True).data)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kernel": "cosine"}, "kernel must be"),
        ({"kernel": euclidean_distances}, "positive semi-definite"),
        ({"kernel": partial(sigmoid_kernel, coef0=-1)}, "positive semi-definite"),
        ({"kernel": lambda A, B: A @ B.T + A[:, :1]}, "symmetric"),
        ({"kernel": lambda A, B: 1.0}, "in the shape"),
        ({"p": 1}, "p=1 needs kernel='linear'"),
        ({"max_atoms": None}, "needs eps > 0"),
        ({"max_atoms": None, "eps": 1, "equal_weights": True}, "equal_weights=False"),
        ({"max_atoms": 0}, "max_atoms must be"),
        ({"gamma": 0}, "gamma must be"),
        ({"eps": "auto"}, "eps must be"),
        ({"n_candidates": 0}, "n_candidates must be"),
    ],
)
def test_what_has_no_meaning_is_refused(X, options, message):
    with pytest.raises(ValueError, match=message):
        Coreset(**options).fit(X[:50])
