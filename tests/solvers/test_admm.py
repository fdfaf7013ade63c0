"""Large domains at p = 1 and ∞, where the simplex method alone would crawl."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, sparse

from skcara import Status, project, sparsity_path
from skcara._solvers.simplex import loop
from skcara.domains import BirkhoffPolytope, Box, LpBall, Simplex
from tests.judges import assert_proved, conjugate, lp

polyhedral = pytest.mark.parametrize("p", [1, np.inf])


@pytest.fixture
def impatient(monkeypatch):
    """Relieve the simplex method after one step, so that a small domain will do."""
    monkeypatch.setattr(loop, "_MOST_EFFORT", 0)


def assert_exact(result, X, domain, p, distances):
    slack = 1e-6 * (domain.diameter(p) / 2 + distances)
    assert (result.status == Status.CONVERGED).all()
    assert_allclose(lp(result.reconstruct() - X, p), result.error, rtol=0, atol=1e-10)
    assert (abs(result.error - distances) <= slack).all()
    assert (lp(result.dual, conjugate(p)) <= 1 + 1e-12).all()
    proved = np.sum(result.dual * (domain.oracle(result.dual) - X), axis=1)
    assert (result.error <= np.maximum(proved, 0) + slack).all()


def distance_to_birkhoff(x, n, p):
    each, total, entries = sparse.eye(n), np.ones((1, n)), sparse.eye(n * n)
    slack = entries if p == 1 else sparse.csr_matrix(np.ones((n * n, 1)))
    sums = sparse.vstack([sparse.kron(each, total), sparse.kron(total, each)])
    return optimize.linprog(
        np.r_[np.zeros(n * n), np.ones(slack.shape[1])],
        A_ub=sparse.bmat([[entries, -slack], [-entries, -slack]]),
        b_ub=np.r_[x, -x],
        A_eq=sparse.hstack([sums, sparse.csr_matrix((2 * n, slack.shape[1]))]),
        b_eq=np.ones(2 * n),
    ).fun


@polyhedral
def test_a_box_of_a_thousand_features_takes_fewer_steps_than_that(rng, p):
    box, X = Box(0, np.ones(1000)), np.array([rng.random(1000), rng.normal(0.5, 0.5, 1000)])
    result = project(X, box, p=p, eps=0, certificate=True, max_steps=1000)
    assert_exact(result, X, box, p, lp(X - X.clip(0, 1), p))
    assert result.cardinality.max() < 200


@polyhedral
@pytest.mark.usefixtures("impatient")
def test_splitting_finds_the_nearest_doubly_stochastic_matrix(rng, p):
    domain, X = BirkhoffPolytope(12), rng.random((3, 144)) / [[6], [4], [2]]
    result = project(X, domain, p=p, eps=0, certificate=True, max_steps=600)
    assert_exact(result, X, domain, p, np.array([distance_to_birkhoff(x, 12, p) for x in X]))


@polyhedral
def test_splitting_moves_its_aim_off_the_euclidean_projection(rng, p):
    """On a round ball, pivots take thousands of steps to find where the other norm's ball rests."""
    x = 3 * rng.normal(size=60) / np.sqrt(60)

    def left(level):  # The nearest point has the entries of x cut off at a level, or less a level.
        return x.clip(-level, level) if p == 1 else x - x.clip(-level, level)

    distance = lp(x - left(optimize.brentq(lambda level: lp(left(level), 2) - 1, 0, 9)), p)
    result = project(x, LpBall(60, 2), p=p, eps=0, certificate=True, max_steps=450)
    assert_exact(result, x, LpBall(60, 2), p, distance)


def test_cheap_pivots_are_left_to_finish(rng):
    x = 3 * rng.normal(size=1000) / 1000
    result = project(x, Simplex(1000), p=np.inf, eps=0)
    assert result.cardinality[0] == result.n_steps[0] + 1 < 200


@pytest.mark.usefixtures("impatient")
def test_pivots_shorten_what_splitting_found_outside(rng, monkeypatch):
    X, domain = rng.random((3, 144)) / 4, BirkhoffPolytope(12)
    relayed = project(X, domain, p=np.inf, eps=0).cardinality
    monkeypatch.setattr(loop, "_MOST_EFFORT", np.inf)
    assert relayed.sum() < 1.5 * project(X, domain, p=np.inf, eps=0).cardinality.sum()


@polyhedral
@pytest.mark.usefixtures("impatient")
def test_limits_history_paths_and_missing_values_hold_across_the_relay(rng, p):
    box, X = Box(0, np.ones(40)), rng.uniform(-0.01, 1.01, (3, 40))
    capped = project(X, box, p=p, eps=0, max_atoms=4)
    assert (capped.status == Status.MAX_ATOMS).all()
    assert capped.cardinality.max() == 4

    result = project(X, box, p=p, eps=0, history=True)
    for history, n_steps, error in zip(result.history, result.n_steps, result.error, strict=True):
        assert len(history) == n_steps + 1
        assert_allclose(history["error"].min(), error, atol=1e-12)

    X[:, ::3] = np.nan
    distances = lp(np.nan_to_num(X - X.clip(0, 1)), p)
    tolerances = [0.1, 0.01, 1e-8]
    path = sparsity_path(X, box, p=p, eps=tolerances, guarantee="project", nan_policy="omit")
    for eps, stage in zip(tolerances, path, strict=True):
        assert_allclose(lp(np.nan_to_num(stage.reconstruct() - X), p), stage.error, atol=1e-12)
        assert (stage.error <= distances + eps).all()


@polyhedral
@pytest.mark.usefixtures("impatient")
@pytest.mark.parametrize("n_atoms", [40, 3000])
def test_a_list_of_atoms_is_relayed_only_for_exact_answers(rng, monkeypatch, n_atoms, p):
    V = rng.random((n_atoms, 50))
    X = rng.dirichlet(np.ones(n_atoms), 4) @ V + [[0], [0], [1e-3], [1]] * rng.normal(size=(4, 50))
    options = {"p": p, "certificate": True, "history": True}  # Watched, so a step at a time.
    exact, rough = (project(X, V, eps=eps, **options) for eps in (0, 0.01))
    assert (exact.status == Status.CONVERGED).all()
    assert_proved(exact, X, V, p, 0)
    assert (exact.error[:2] < 1e-9).all()
    monkeypatch.setattr(loop, "_MOST_EFFORT", np.inf)
    pivoted = project(X, V, eps=0, **options)
    assert_allclose(exact.error, pivoted.error, atol=1e-8)
    assert not np.array_equal(exact.history[0], pivoted.history[0])
    assert (rough.weights != project(X, V, p=p, eps=0.01).weights).nnz == 0
