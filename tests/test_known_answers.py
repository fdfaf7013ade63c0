"""Answers that other people have published for real data, or that SciPy gives on it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks import peers
from skcara import SparseProjector, project

# Malo, Eskelinen, Zhou and Kuosmanen (2024), Table 1.
SYNTHETIC_CALIFORNIA = {
    "Utah": 0.3939,
    "Montana": 0.2318,
    "Nevada": 0.2049,
    "Connecticut": 0.1091,
    "New Hampshire": 0.0454,
    "Colorado": 0.0148,
}


def by_function(X, V):
    return project(X, V, eps=0).weights


def by_estimator(X, V):
    return SparseProjector(eps=0).fit(V).transform(X)


def rmse(W, abundances):
    return np.sqrt(np.mean((W.toarray() - abundances) ** 2))


each_way = pytest.mark.parametrize("exact_weights", [by_function, by_estimator])


@each_way
def test_california_before_proposition_99_is_six_other_states(real_data, exact_weights):
    data = real_data("prop99")
    before = slice(int(data["n_pre"]))
    california, donors = data["target"][:, before], data["donors"][:, before]
    W = exact_weights(california, donors)

    found = dict(zip(data["donor_names"][W.indices], W.data, strict=True))
    assert found == pytest.approx(SYNTHETIC_CALIFORNIA, abs=1e-4)
    assert np.mean((W @ donors - california) ** 2) == pytest.approx(2.74366, abs=5e-6)


@each_way
def test_jasper_ridge_unmixes_to_the_known_error(real_data, exact_weights):
    data = real_data("jasper")
    W = exact_weights(data["X"], data["endmembers"])
    assert rmse(W, data["abundances"]) == pytest.approx(0.0851, abs=5e-5)


def test_jasper_ridge_abundances_are_those_of_nnls(real_data):
    data = real_data("jasper")
    pixels, endmembers = data["X"][::50].astype(float), data["endmembers"].astype(float)
    _, expected = peers.nnls(pixels, endmembers)
    assert_allclose(by_function(pixels, endmembers).toarray(), expected, rtol=0, atol=1e-5)


def test_samson_unmixes_from_raw_counts_with_a_free_scale(real_data):
    data = real_data("samson")
    W = SparseProjector(eps=0, fit_scale=True).fit(data["atoms"]).transform(data["counts"])
    assert rmse(W, data["abundances"]) == pytest.approx(0.0020, abs=5e-5)


def test_jasper_ridge_unmixes_better_with_a_free_scale(real_data):
    data = real_data("jasper")
    W = project(data["X"], data["endmembers"], eps=0, fit_scale=True).weights
    assert rmse(W, data["abundances"]) == pytest.approx(0.050, abs=5e-4)


def test_the_basque_country_is_catalonia_and_madrid_under_predictor_weights(real_data):
    data = real_data("basque")
    predictors, treated = data["predictors_std"], data["units"] == data["treated"]
    donors = ~treated & ~np.char.startswith(data["units"], "Spain")
    W = project(predictors[treated], predictors[donors], eps=0, feature_weights=data["V"]).weights
    found = dict(zip((name[:6] for name in data["units"][donors][W.indices]), W.data, strict=True))
    assert found == pytest.approx({"Catalu": 0.8508, "Madrid": 0.1492}, abs=1e-4)
