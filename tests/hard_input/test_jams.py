"""Inputs on which a solver once stalled, or claimed more than it had proved."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skcara import Status, approximate, project
from skcara.domains import BirkhoffPolytope
from tests.hard_input import problems
from tests.hard_input.problems import proved
from tests.judges import assert_proved, lp, optimum, radius


@pytest.mark.parametrize("p", [300, 1e4, 1e7])
@pytest.mark.parametrize("shape", [(5, 80), (17, 30), (40, 80)], ids=str)
def test_a_large_p_reaches_targets_in_the_hull(rng, p, shape):
    V = rng.integers(-2, 3, size=shape).astype(float)
    result = proved(rng.dirichlet(np.ones(len(V)), 8) @ V, V, p=p, max_steps=4 * len(V) + 20)
    assert (result.error <= 1e-6 * radius(V, p)).all()


def test_a_huge_p_is_not_held_up_by_ties(rng):
    V = problems.binary(rng, (40, 80))
    X = V[rng.integers(len(V), size=(12, 4))].mean(axis=1)
    assert (proved(X, V, p=1e7, max_steps=200).error <= 1e-6 * radius(V, 1e7)).all()


def test_a_huge_p_takes_whole_steps_along_one_feature(rng):
    for _ in range(10):  # Whether a step stalls depends on how the frame rounds these atoms.
        V = problems.mostly_zero(rng, (5, 2))
        X = rng.dirichlet(np.ones(5), 10) @ V + 1e-6 * rng.normal(size=(10, 2))
        assert (proved(X, V, p=9e7, max_steps=20).error < 1e-5).all()


@pytest.mark.parametrize("p", [1 + 2e-8, 1.001, 1.1, 1.5])
def test_an_atom_whose_best_weight_is_all_but_zero_still_proves_the_bound(p):
    # The second atom gains a little in one feature, and must pay for it in one that fits exactly.
    result = proved([0, 3e-6], [[0, 0], [1, 1e-5]], p=p)
    assert_allclose(result.error, 3e-6, rtol=1e-6)


def test_p_near_1_gets_past_an_outlier(rng):
    V = problems.with_an_outlier(rng, (5, 5))
    X = np.take_along_axis(V[1:], rng.integers(4, size=(30, 5)), axis=0)
    result = proved(X, V, p=1.00001, eps=1e-7)
    assert (result.error <= optimum(X, V, 1) + 1e-7 * radius(V, 1)).all()


@pytest.mark.parametrize("p", [1 + 1e-10, 1e9, 1e11])
def test_a_nearly_polyhedral_norm_is_not_taken_for_the_polyhedral_one(rng, p):
    V = rng.normal(size=(20, 10))
    X = rng.normal(size=(8, 10)) * (1e5 if p < 2 else 2)
    assert_allclose(proved(X, V, p=p, eps=1e-6).error, optimum(X, V, 1 if p < 2 else np.inf), 1e-6)


@pytest.mark.parametrize("p", [1.5, 3])
def test_refining_down_to_one_atom_reports_the_true_error(rng, p):
    V = problems.with_an_outlier(rng, (5, 5))
    X = rng.dirichlet(np.ones(5), 40) @ V
    result = project(X, V, p=p, max_atoms=1, refine=True)
    assert_allclose(result.error, lp(X - V[result.weights.indices], p), rtol=1e-12)


def test_the_bound_near_a_flat_hull_is_no_more_than_its_dual_proves(rng):
    V = problems.on_a_plane(rng, (40, 10)) + 1e-12 * rng.normal(size=(40, 10))
    X = rng.dirichlet(np.ones(40), 200) @ V + 3e-4 * rng.normal(size=(200, 10))
    assert_proved(project(X, V, eps=0, certificate=True), X, V, 2, 0)


@pytest.mark.parametrize("p", [1, 1.01, 1.1, 1.5, np.inf])
def test_an_exact_solve_does_not_crawl_once_it_has_kept_its_promise(rng, p):
    V = rng.normal(size=(60, 120)).astype(np.float32)  # Whose mean rounds to just off the hull.
    assert proved(V.mean(axis=0), V, p=p).n_steps[0] < 150


@pytest.mark.parametrize("p", [1, 1.5, 2, 3, np.inf])
@pytest.mark.parametrize("decimals", [3, 6])
def test_a_rounded_doubly_stochastic_matrix_is_proved_outside(rng, decimals, p):
    matrix = rng.random((9, 9))
    for _ in range(100):
        matrix = (matrix / matrix.sum(axis=0)).T
    printed = matrix.round(decimals)
    result = approximate(printed.ravel(), BirkhoffPolytope(9), p=p, eps=1e-9, on_outside="ignore")
    assert result.status[0] == Status.OUTSIDE
    if p == 2:  # The nearest matrix with unit sums has no negative entry, so it is the projection.
        excess = printed - 1 / 9
        inside = excess - excess.mean(axis=0) - excess.mean(axis=1)[:, None] + excess.mean()
        assert_allclose(result.error, np.linalg.norm(excess - inside), rtol=1e-7)


@pytest.mark.parametrize("solver", ["fw", "afw", "pfw", "nep"])
@pytest.mark.parametrize("p", [1, 1.5, np.inf])
@pytest.mark.parametrize(("share", "status"), [(1.01, Status.CONVERGED), (0.99, Status.OUTSIDE)])
def test_smoothing_decides_an_eps_close_to_the_distance(share, status, p, solver):
    x, V = [2, 2], [[0, 0], [3, -1]]
    eps = share * optimum(x, V, p)[0]
    options = {"solver": solver, "init": 1, "max_steps": 5000, "on_outside": "ignore"}
    result = approximate(x, V, p=p, eps=eps, certificate=True, **options)
    assert result.status[0] == status
    assert_proved(result, x, V, p, eps, must_reach=True)


@pytest.mark.parametrize("p", [1, 1.01, 1.1, 1.5, 2, 3, np.inf])
def test_a_tiny_eps_is_reached_on_mixed_scales(rng, p):
    V = rng.normal(size=(60, 50)) * np.logspace(-4, 4, 50)
    proved(rng.dirichlet(np.ones(60), 6) @ V, V, p=p, eps=1e-10, max_steps=400)


@pytest.mark.parametrize("p", [1.001, 1.01])
def test_a_tiny_eps_is_proved_where_the_norm_is_nearly_kinked(rng, p):
    V = problems.with_a_zero(rng, (40, 24))
    proved(rng.normal(size=(8, 24)), V, p=p, eps=1e-12)


@pytest.mark.parametrize("p", [1, np.inf])
def test_a_tiny_eps_is_reached_in_a_hull_that_is_one_rounding_thick(rng, p):
    V = problems.on_a_plane(rng, (200, 40))
    X = rng.dirichlet(np.full(200, 0.05), 12) @ V
    proved(X.astype(np.float32), V.astype(np.float32), p=p, eps=1e-10)


@pytest.mark.parametrize("p", [1, np.inf])
@pytest.mark.parametrize(("solver", "eps"), [("fcfw", 1e-10), ("pfw", 0.1)])
def test_a_rule_aims_at_each_targets_own_eps(rng, solver, eps, p):
    """A norm of its own makes the same eps far harder, or far easier, for a target."""
    V = rng.normal(size=(12, 4))
    X = rng.dirichlet(np.ones(12), 5) @ V
    if p == 1:
        heavy, scale = np.full(X.shape, 1e4), 1e4
    else:  # Only missing values change this norm, so the feature that sets the radius goes.
        V[:, 0] *= 1e4
        heavy, scale = np.tile([0.0, 1, 1, 1], (5, 1)), 1.0
    options = {"p": p, "eps": eps * scale, "solver": solver, "max_steps": 2000}
    result = project(X, V, feature_weights=heavy, **options)
    assert (result.status == Status.CONVERGED).all()
    assert (lp(heavy * (result.weights @ V - X), p) <= eps * scale).all()


@pytest.mark.parametrize("p", [100, 1000])
def test_a_face_that_spans_the_target_is_finished_without_a_crawl(p):
    """Its dual is then orthogonal to the residual, and no guide to the curvature."""
    for seed in range(150):
        rng = np.random.default_rng(seed)
        V = problems.low_rank(rng, (24, 30))
        problems.proved(problems.in_the_hull(rng, V)[3:], V, p=p, max_steps=60)
