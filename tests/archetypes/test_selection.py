"""The number of archetypes is the largest that another half of the rows reproduces."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal, assert_equal
from scipy import sparse
from sklearn.utils.estimator_checks import parametrize_with_checks

from skcara import ArchetypalAnalysis, InputWarning, plot
from skcara._archetypes import selection
from tests.stored.test_stored import FILES

SOURCES = np.random.default_rng(1).uniform(0, 5, (3, 12))


@pytest.fixture
def X(rng):
    return rng.normal(rng.dirichlet([0.3] * 3, 160) @ SOURCES, 0.2)


def quick(candidates=(2, 3, 5), **options):
    return ArchetypalAnalysis(candidates, max_no_improvement=0, random_state=0, **options)


@parametrize_with_checks([ArchetypalAnalysis([1, 2], max_no_improvement=0, tol=0.1)])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


def test_the_planted_number_is_chosen_and_fitted_as_if_it_were_given(X):
    model, plain = quick([5, 3, 2, 3]).fit(X), quick(3).fit(X)
    assert model.n_archetypes_ == plain.n_archetypes_ == 3
    assert_array_equal(model.archetypes_, plain.archetypes_)
    assert_array_equal(model.selection_["n_archetypes"], [2, 3, 5])
    assert 0 < plain.variance_explained(X) - model.selection_["explained"][1] < 0.01
    agreement, explained, _, choice = plot.selection(model, ax=Figure().subplots())
    assert_array_equal(agreement.get_ydata(), model.selection_["agreement"])
    assert_array_equal(explained.get_ydata(), model.selection_["explained"])
    assert choice.get_xdata()[0] == 3
    with pytest.raises(ValueError, match="no choice"):
        plot.selection(model.set_params(n_archetypes=2).fit(X))


@pytest.mark.parametrize("option", ["missing", "robust", "fit_scale", "fixed", "sparse"])
def test_the_choice_combines_with_every_option(X, rng, option):
    chance, known = rng.random(X.shape), pd.DataFrame(SOURCES[:1]).add_prefix("x")
    X, options = {
        "missing": (np.where(chance < 0.2, np.nan, X), {"nan_policy": "omit"}),
        "robust": (np.where(chance < 0.02, 99, X), {"robust": True}),
        "fit_scale": (X * (0.5 + 3 * chance[:, :1]), {"fit_scale": True}),
        "fixed": (pd.DataFrame(X, columns=known.columns), {"fixed": known}),
        "sparse": (sparse.csr_matrix(X), {}),
    }[option]
    assert quick(**options).fit(X).n_archetypes_ == 3


def test_copies_of_noise_do_not_agree_with_themselves(rng):
    noise = rng.normal(size=(60, 20))
    with pytest.warns(InputWarning, match="reproduces none"):
        repeated = quick([2, 3]).fit(rng.permutation(noise.repeat(20, axis=0)))
    with pytest.warns(InputWarning, match="reproduces none"):
        weighted = quick([2, 3]).fit(noise, sample_weight=np.full(60, 20))
    assert repeated.n_archetypes_ == 2
    assert_allclose(repeated.selection_["agreement"], weighted.selection_["agreement"], atol=1e-6)


def test_many_rows_are_sampled_with_regard_to_their_weights(rng):
    X, seen = np.arange(20_000.0)[:, None], []

    def refit(count, seed, rows, weights, held_out):
        seen.append((rows[:, 0], weights))
        return np.ones((len(rows), 1)), 0

    weights = np.where(X[:, 0] < 20, 999.0, 1)  # These few have half of the weight.
    selection.choose(refit, [1], X, weights, 0, (np.random.RandomState(0), 1, False))
    (rows, first), (_, second) = seen[:2]
    assert (len(seen), len(rows), first @ second) == (6, 4096, 0)
    assert np.average(rows < 20, weights=first + second) == pytest.approx(0.5, abs=0.03)


def test_workers_give_the_same_table_and_progress_is_shown(X, capsys):
    threaded = quick([2, 3], n_jobs=2, verbose=True).fit(X)
    assert "12/12" in capsys.readouterr().err
    assert_equal(threaded.selection_, quick([2, 3]).fit(X).selection_)


@pytest.mark.filterwarnings("ignore:Another half")
@pytest.mark.parametrize(
    ("n_rows", "fixed", "expected"), [(3, None, [1]), (7, None, [2, 3]), (4, SOURCES, [3, 4, 5])]
)
def test_auto_goes_as_far_as_the_rows_and_fixed_allow(X, n_rows, fixed, expected):
    model = quick("auto", fixed=fixed).fit(X[:n_rows])
    assert_array_equal(model.selection_["n_archetypes"], expected)


def test_the_fits_of_the_halves_give_no_warnings_of_their_own(rng):
    X = rng.random((8, 400))  # It looks transposed, and one iteration is too few.
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        quick([2], max_iter=1, tol=0).fit(X)
    messages = [str(each.message) for each in caught]
    assert any("transposed" in message for message in messages)
    assert len(messages) == len(set(messages)) <= 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"candidates": "best"}, "or 'auto'"),
        ({"candidates": []}, "or 'auto'"),
        ({"candidates": [2, 2.5]}, "or 'auto'"),
        ({"candidates": [2, 81]}, "160 distinct rows"),
        ({"init": SOURCES}, "matrix init"),
        ({"fixed": SOURCES}, "fixed has 3 rows"),
    ],
)
def test_what_has_no_meaning_is_refused_by_name(X, options, message):
    with pytest.raises(ValueError, match=message):
        quick(**options).fit(X)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_stored_models_know_their_number():
    for path in FILES.values():
        assert pickle.loads(path.read_bytes())["archetypes"].n_archetypes_ == 3
