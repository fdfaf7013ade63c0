"""Every solver meets its guarantee in every norm, as judged by HiGHS and Clarabel."""

import functools

import numpy as np
import pytest
from sklearn.datasets import load_wine
from sklearn.preprocessing import scale

from skcara import approximate, project
from tests.judges import SOLVERS, optimum, radius
from tests.solvers.problems import assert_solved, random_problem

each_guarantee = pytest.mark.parametrize(
    ("function", "must_reach"),
    [(functools.partial(approximate, on_outside="ignore"), True), (project, False)],
    ids=["approximate", "project"],
)
each_kind_of_norm = pytest.mark.parametrize("p", [1, 1.3, 2, 5, np.inf])


def with_distances(V, inside, outside, p):
    distance = np.r_[np.zeros(len(inside)), optimum(outside, V, p)]
    return np.vstack([inside, outside]), V, distance


@functools.cache
def gaussian(shape, p):
    return with_distances(*random_problem(*shape), p)


@functools.cache
def wine(p):
    """Two cultivars are the atoms. The targets are blends of them, and wines of the third."""
    wines, cultivar = load_wine(return_X_y=True)
    wines = scale(wines)
    V = wines[cultivar < 2]
    blends = np.random.default_rng(0).dirichlet(np.full(len(V), 0.05), size=3) @ V
    return with_distances(V, blends, wines[cultivar == 2][::16], p)


@each_guarantee
@pytest.mark.parametrize("fraction", [0, 1e-3, 0.1])
@pytest.mark.parametrize("p", [1, 1.01, 1.5, 2, 3, 50, 1000, np.inf])
@pytest.mark.parametrize("shape", [(60, 8), (15, 25)], ids=["many atoms", "flat hull"])
def test_default_solver_on_random_problems(shape, p, fraction, function, must_reach):
    X, V, distance = gaussian(shape, p)
    eps = fraction * radius(V, p)
    result = function(X, V, p=p, eps=eps, certificate=True)
    assert_solved(result, X, V, distance, p, eps, must_reach)


@each_guarantee
@each_kind_of_norm
@pytest.mark.parametrize("solver", SOLVERS)
def test_every_solver_on_wine_within_the_default_steps(solver, p, function, must_reach):
    X, V, distance = wine(p)
    eps = 0.05 * radius(V, p)
    result = function(X, V, p=p, eps=eps, solver=solver, certificate=True)
    assert_solved(result, X, V, distance, p, eps, must_reach)


@each_kind_of_norm
@pytest.mark.parametrize(
    ("solver", "step"),
    [
        ("fw", "closed_loop"),
        ("fw", "open_loop"),
        ("afw", "closed_loop"),
        ("pfw", "closed_loop"),
        ("nep", "line_search"),
        ("nep", "closed_loop"),
        ("hcgs", "line_search"),
        ("hcgs", "closed_loop"),
    ],
)
def test_every_other_step_size_on_wine(solver, step, p):
    X, V, distance = wine(p)
    eps = 0.05 * radius(V, p)
    result = project(X, V, p=p, eps=eps, solver=solver, step=step, certificate=True)
    assert_solved(result, X, V, distance, p, eps)


# NEP's steps grow in proportion to p, which makes p = 1000 a matter of many seconds.
@pytest.mark.parametrize(
    ("solver", "p"),
    [
        (solver, p)
        for solver in SOLVERS[1:]
        for p in (1.01, 50, 1000)
        if (solver, p) != ("nep", 1000)
    ],
)
def test_first_order_solvers_in_extreme_norms(solver, p):
    X, V, distance = gaussian((60, 8), p)
    eps = 0.2 * radius(V, p)
    result = project(X, V, p=p, eps=eps, solver=solver, certificate=True)
    assert_solved(result, X, V, distance, p, eps)


@pytest.mark.parametrize("solver", ["afw", "pfw"])
@pytest.mark.parametrize("p", [2, 3])
def test_solvers_with_a_linear_rate_reach_the_exact_answer(solver, p):
    X, V, distance = gaussian((15, 25), p)
    result = project(X, V, p=p, eps=0, solver=solver, certificate=True)
    assert_solved(result, X, V, distance, p, eps=0)
