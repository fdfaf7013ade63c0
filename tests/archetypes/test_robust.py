"""What a robust fit keeps, what it sets aside, and what it says of that."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse
from sklearn import config_context, get_config
from sklearn.datasets import load_breast_cancer, load_digits, load_iris, load_wine
from sklearn.preprocessing import normalize, scale

from skcara import InputWarning
from tests.archetypes.test_options import blends, fit, miss

pytestmark = pytest.mark.filterwarnings("error::skcara.InputWarning")


def spoilt(X, rng, share=0.03):
    return np.where(rng.random(X.shape) < share, 99, X)


@pytest.mark.parametrize("share", [0, 0.03])
@pytest.mark.parametrize("n_own", [1, 2])
def test_five_equal_groups_with_features_of_their_own_are_kept(n_own, share, rng):
    sources = np.repeat(np.eye(5), n_own, axis=1)
    X = spoilt(rng.normal(np.tile(sources, (40, 1)), 0.02), rng, share)
    assert miss(fit(X, 5, robust=True).archetypes_, sources) < 0.05


@pytest.mark.parametrize("share", [0, 0.03])
def test_indicators_are_kept_in_any_units(share, rng):
    flags = np.arange(200)[:, None] // 8 == [0, 1]
    X = np.column_stack([3 * flags, rng.normal(rng.normal(size=(200, 1)), 0.1, (200, 6)) / 3])
    model = fit(spoilt(X, rng, share), 4, robust=True)
    assert np.abs(model.archetypes_[:, :2].max(axis=0) - 3).max() < 0.1


@pytest.mark.parametrize("code", [999, -99])
def test_a_repeated_code_in_a_column_of_sparse_counts_is_no_indicator(code, rng):
    sources = np.kron(np.eye(6), np.ones(4)) * rng.uniform(2, 6, 24)
    X = rng.poisson(sources[np.arange(360) % 6]).astype(float)
    X[1:40:6, 0] = code
    model = fit(X, 6, robust=True)
    assert model.wild_[1:40:6, [0]].toarray().all()
    assert np.abs(model.archetypes_).max() < 15


def test_spikes_that_are_three_features_wide_are_wild():
    X, sources, rng = blends(0, 300, 60)
    for row in range(0, 300, 2):
        start = rng.integers(58)
        X[row, start : start + 3] += rng.uniform(20, 40)
    assert miss(fit(X, robust=True).archetypes_, sources) < 0.03


@pytest.mark.parametrize(
    ("name", "n_rows", "seed"), [("digits", 300, 7), ("jasper", 300, 0), ("jasper", 1000, 1)]
)
def test_spikes_beside_the_real_extremes_of_many_features_are_wild(name, n_rows, seed, real_data):
    clean = load_digits().data / 16 if name == "digits" else real_data(name)["X"]
    rng = np.random.default_rng(seed)
    X = clean[rng.choice(len(clean), n_rows, replace=False)]
    spikes = (rng.random(X.shape) < 0.05) * rng.uniform(2, 10, X.shape)
    model = fit(X + spikes, 4, robust=True, max_no_improvement=0)
    assert model.wild_.toarray()[spikes > 4].all()
    assert model.archetypes_.max() < 1.5


def test_the_wild_entries_are_listed_for_each_row_and_column_as_given():
    X, _, rng = blends(1)
    X = spoilt(X, rng)[rng.integers(200, size=300)]
    X[:, 2], X[rng.random(X.shape) < 0.05], weights = np.nan, np.nan, np.arange(300) % 7
    model = fit(X, sample_weight=weights, robust=True, nan_policy="omit")
    assert_array_equal(model.wild_.toarray(), (X == 99) & (weights > 0)[:, None])


@pytest.mark.skipif("sparse_interface" not in get_config(), reason="needs a newer scikit-learn")
def test_fitted_matrices_follow_the_sparse_interface():
    with config_context(sparse_interface="sparray"):
        model = fit(blends(1, 40)[0], robust=True)
        assert len(model.to_frame()) == model.archetype_weights_.nnz
    assert type(model.wild_) is type(model.archetype_weights_) is sparse.csr_array


def test_a_tenth_of_the_rows_is_not_set_aside_in_silence():
    X, _, rng = blends(2)
    X[:20] = rng.normal(40, 0.1, (20, 16))
    with pytest.warns(InputWarning, match="set aside 10% of the rows.*'a0', 'a1'"):
        fit(pd.DataFrame(X).rename(index="a{}".format), robust=True)


def test_a_lone_feature_that_is_seldom_active_is_named():
    X, _, rng = blends(3)
    copper = rng.normal(np.arange(200) % 10 == 0, 0.01) * rng.uniform(1, 5, 200)
    with pytest.warns(InputWarning, match=r"10% of the entries in 1 of 17 columns \('copper'\)"):
        fit(pd.DataFrame(X).add_prefix("x").assign(copper=copper), robust=True)


@pytest.mark.parametrize("load", [load_iris, load_wine, load_breast_cancer])
def test_real_tables_are_quiet_and_explained_as_well_as_without_robust(load):
    X = scale(load().data)
    robust, plain = (fit(X, 4, robust=flag).variance_explained(X) for flag in (True, False))
    assert robust == pytest.approx(plain, abs=0.08)


def test_variance_explained_is_that_of_the_clean_rows_at_every_size():
    clean, _, rng = blends(4, n_sources=4)
    X = spoilt(clean, rng)
    X[:3] = rng.uniform(20, 50, (3, 16))
    for count in 2, 3, 4:
        expected = fit(clean, count).variance_explained(clean)
        assert fit(X, count, robust=True).variance_explained(X) == pytest.approx(expected, abs=0.1)
    assert expected > 0.99


@pytest.mark.parametrize("count", [4, 6])
def test_a_free_scale_on_pure_sources(count, rng):
    X = rng.normal(np.tile(np.eye(count), (15, 1)), 0.02)
    model = fit(X, count, robust=True, fit_scale=True)
    assert miss(model.archetypes_, normalize(np.eye(count))) < 0.1
    assert model.variance_explained(X) > 0.99


@pytest.mark.parametrize("fit_scale", [False, True])
@pytest.mark.parametrize("start", [-80, 80, 1e4])
def test_archetypes_leave_a_start_outside_the_data(start, fit_scale, rng):
    X = rng.normal([100, 50, 50, 50], 1, (40, 4))
    X[10:, 0] = np.nan
    options = {"robust": True, "nan_policy": "omit", "fit_scale": fit_scale}
    found = fit(X, 1, init=[[start, 50, 50, 50]], **options).archetypes_[0]
    assert found[0] / found[1] == pytest.approx(2, abs=0.05)
