"""The simplex method's own pricing, which an exact solve uses unless its steps are watched."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skcara import project
from skcara._hulls import Dictionary
from tests.judges import assert_proved, dense, lp, optimum

each_norm = pytest.mark.parametrize("p", [1, np.inf])


@each_norm
def test_an_exact_solve_asks_the_full_oracle_only_for_its_proof(rng, p, monkeypatch):
    calls, lowest = [], Dictionary.lowest
    monkeypatch.setattr(Dictionary, "lowest", lambda *given: calls.append(1) or lowest(*given))
    X, V = rng.normal(size=(10, 21)), rng.normal(size=(203, 21))
    result = project(X, V, p=p, eps=0, certificate=True)
    assert len(calls) <= 2 < result.n_steps.min()
    assert_proved(result, X, V, p, 0)
    assert_allclose(result.error, optimum(X, V, p), rtol=1e-7)


@each_norm
@pytest.mark.parametrize("terms", ["none", "allowed", "feature_weights"])
def test_it_takes_the_steps_that_the_full_oracle_would(rng, terms, p):
    V = rng.normal(size=(150, 40))  # Inside the hull the steps decide the weights.
    X = np.vstack([rng.normal(size=(5, 40)), rng.dirichlet(np.full(150, 0.3), 5) @ V])
    options = {
        "none": {},
        "allowed": {"allowed": rng.random((10, 150)) < 0.6},
        "feature_weights": {"feature_weights": rng.integers(3, size=X.shape)},
    }[terms]
    alone, watched = (project(X, V, p=p, eps=0, history=on, **options) for on in (False, True))
    assert_array_equal(alone.n_steps, watched.n_steps)
    assert_allclose(dense(alone.weights), dense(watched.weights), atol=1e-9)


@each_norm
def test_the_start_is_the_nearest_atom_where_float32_cannot_tell(rng, p):
    V = np.repeat(rng.normal(size=(8, 7)), 9, axis=0) + 1e-9 * rng.normal(size=(72, 7))
    X = rng.normal(size=(30, 7))
    result = project(X, V, p=p, eps=1e3)
    assert_array_equal(result.weights.indices, lp(X[:, None] - V, p).argmin(axis=1))


@each_norm
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_an_exact_solve_takes_single_steps_under_a_limit_or_for_a_history(rng, p):
    X, V = rng.normal(size=(10, 21)), rng.normal(size=(203, 21))
    watched = project(X, V, p=p, eps=0, history=True)
    assert_array_equal([len(each) for each in watched.history], watched.n_steps + 1)
    stopped = project(X, V, p=p, eps=0, max_steps=3)
    assert_allclose(stopped.error, [each["error"][3] for each in watched.history])
