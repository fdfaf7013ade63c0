"""Among exact answers, the one on the nearest atoms."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, sparse
from scipy.interpolate import LinearNDInterpolator

from skcara import project
from tests.engine.problems import measured
from tests.hard_input.problems import DICTIONARIES, around_the_hull, in_the_hull
from tests.judges import assert_proved, dense, radius


def least_cost(weights, V):
    """Return the cost of these weights, and the least that HiGHS finds for the same point."""
    V = (V - weights @ V) / (radius(V, 2) or 1)
    costs, system = np.sum(V**2, axis=1), np.vstack([V.T, np.ones(len(V))])
    return costs @ weights, optimize.linprog(costs, A_eq=system, b_eq=np.eye(len(system))[-1]).fun


@pytest.mark.parametrize(
    "options",
    [{}, {"p": 1}, {"p": 3}, {"p": np.inf}, {"solver": "pfw"}, {"refine": True}],
    ids=str,
)
@pytest.mark.parametrize("n_features", [2, 5])
def test_inside_the_hull_the_weights_are_those_of_the_delaunay_simplex(rng, n_features, options):
    V, values = rng.normal(size=(60, n_features)), rng.normal(size=60)
    X = rng.dirichlet(np.ones(60), 25) @ V
    result = project(X, V, eps=0, ties="nearest", certificate=True, **options)
    assert_proved(result, X, V, options.get("p", 2), 0)
    tolerance = 1e-3 if "solver" in options else 1e-7  # Only fcfw ends on the target itself.
    assert_allclose(result.weights @ values, LinearNDInterpolator(V, values)(X), atol=tolerance)


@pytest.mark.parametrize("fit_scale", [False, True])
@pytest.mark.parametrize("grid", [False, True])
def test_the_order_of_the_atoms_has_no_say(rng, grid, fit_scale):
    V = np.array(list(itertools.product([1.0, 2.1, 3.2], repeat=3)))
    V = V + np.array([0, 0.3, 0.7]) if grid else rng.uniform(1, 3, V.shape)
    X, order = rng.uniform(0.5, 4, (40, 3)), rng.permutation(len(V))
    one, other = (
        dense(project(X, atoms, eps=0, ties="nearest", fit_scale=fit_scale).weights)
        for atoms in (V, sparse.csr_matrix(V[order]))
    )
    assert_allclose(one[:, order], other, atol=1e-8)


@pytest.mark.parametrize("kinds", [["missing"], ["own_weights"], ["many"], ["scale"]], ids=str)
def test_each_target_is_judged_in_its_own_terms(rng, kinds):
    problem = measured(rng, 2, kinds, shape=(60, 5))
    result = problem.solve(eps=0, ties="nearest")
    problem.assert_proved(result)
    for row, weights in enumerate(dense(result.weights)):
        _, V, _, _, atoms = problem.reduced(row)
        assert_allclose(*least_cost(weights[atoms], V[atoms]), atol=1e-7)


@pytest.mark.parametrize("make", DICTIONARIES)
def test_degenerate_atoms_keep_their_proof(rng, make):
    V = make(rng, (40, 5))
    X = np.vstack([in_the_hull(rng, V), around_the_hull(rng, V)])
    result = project(X, V, eps=0, ties="nearest", certificate=True)
    assert_proved(result, X, V, 2, 0)
    if make.__name__ in ("duplicates", "on_a_line", "on_a_plane", "binary", "mostly_zero"):
        for weights in dense(result.weights):
            assert_allclose(*least_cost(weights, V), atol=1e-7)


@pytest.mark.parametrize("options", [{"eps": 0.01}, {"eps": 0, "max_atoms": 4}], ids=str)
def test_sparsity_wins_where_it_is_asked_for(rng, options):
    V, X = rng.normal(size=(60, 3)), 0.1 * rng.normal(size=(9, 3))
    one, other = (dense(project(X, V, ties=ties, **options).weights) for ties in ("any", "nearest"))
    assert_array_equal(one, other)
