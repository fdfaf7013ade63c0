"""A free scale for each target."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, sparse

from skcara import InputWarning, Status, approximate, project
from tests.judges import dense


@pytest.mark.parametrize("eps", [0, 0.05])
@pytest.mark.parametrize("factor", [1e-200, 7, 1e200])
def test_multiplying_a_target_changes_only_its_scale(rng, factor, eps):
    V, X = rng.random((20, 25)), rng.random((6, 25))
    one, other = (project(rows, V, eps=eps, fit_scale=True) for rows in (X, factor * X))
    assert_allclose(dense(other.weights), dense(one.weights), atol=1e-9)
    assert_allclose(other.scale, factor * one.scale)
    assert_allclose(other.error, factor * one.error)


def test_atoms_of_very_different_lengths_match_nnls(rng):
    V, X = rng.random((8, 12)) * np.logspace(-8, 8, 8)[:, None], rng.random((5, 12))
    result = project(X, V, eps=0, fit_scale=True)
    unit = V / np.linalg.norm(V, axis=1, keepdims=True)
    assert_allclose(result.reconstruct(), [optimize.nnls(unit.T, x)[0] @ unit for x in X])


@pytest.mark.parametrize("p", [1, 2, 3])
def test_the_origin_does_not_count_as_an_atom(rng, p):
    V, X = rng.random((30, 20)), rng.random((5, 20))
    result = project(X, V, p=p, eps=0, fit_scale=True, max_atoms=2, history=True)
    assert_array_equal(result.cardinality, 2)
    assert [history["cardinality"][-1] for history in result.history] == [2] * 5


def test_a_target_that_points_away_has_no_scale_and_the_least_opposed_atom():
    result = project([[-3, -1], [0, 0]], np.eye(2), eps=0, fit_scale=True)
    assert_array_equal(result.scale, 0)
    assert_allclose(result.error, [np.sqrt(10), 0])
    assert_array_equal(dense(result.weights), [[0, 1], [1, 0]])


def test_the_approximator_tells_the_cone_from_what_is_outside_it():
    result = approximate([[50, 70], [-1, 70]], np.eye(2), fit_scale=True, on_outside="ignore")
    assert list(result.status) == [Status.CONVERGED, Status.OUTSIDE]


@pytest.mark.parametrize(
    ("V", "x"),
    [([[1, 0], [-1, 1], [0, -1]], [1, 1]), ([[0, 0], [1, 1]], [1, 1]), (np.eye(2), [1, np.nan])],
)
def test_a_hull_that_holds_the_origin_is_refused(V, x):
    with pytest.raises(ValueError, match="origin"):
        project(x, V, fit_scale=True, nan_policy="omit")


def test_targets_of_zeros_are_counted_in_a_warning(rng):
    V = rng.random((3, 5))
    with pytest.warns(InputWarning, match="2 of 4 targets are all zero") as caught:
        result = project([V[0], np.zeros(5), -V[1], np.zeros(5)], V, fit_scale=True)
    assert len(caught) == 1
    assert_allclose(result.scale, [1, 0, 0, 0])


@pytest.mark.parametrize("atoms_as", [np.asarray, sparse.csr_matrix])
def test_the_dual_proves_the_bound_where_the_cone_is_nearly_a_half_space(rng, atoms_as):
    """The cone's rounding is magnified 10,000 times, and the atoms of a face tie."""
    V, X = rng.normal(size=(10, 10)), rng.normal(size=(200, 10))
    V[:, 1:] -= V[:, 1:].mean(axis=0)
    V[:, 0] = 3e-4
    X[:, 0] *= 1e-4
    solve = partial(project, X, atoms_as(V), eps=0, fit_scale=True, refine=True, max_atoms=5)
    result = solve(certificate=True, history=True)
    proved = -np.sum(result.dual * X, axis=1)
    assert (result.lower_bound <= proved + 2e-14 * np.linalg.norm(X, axis=1)).all()
    assert (result.lower_bound >= [steps["lower_bound"].max() for steps in result.history]).all()
    unproved = solve(history=True)
    assert unproved.dual is None
    assert_array_equal(unproved.lower_bound, result.lower_bound)


@pytest.mark.parametrize("atoms_as", [np.asarray, sparse.csr_matrix])
@pytest.mark.parametrize("weights", [None, [1, 2, 0]])
def test_tiny_atoms_are_duplicates_only_if_they_are_equal(atoms_as, weights):
    V = np.array([[2, 1, 1], [1, 3, 1], [1, 3, 1], [5e25, 4e25, 1e25]]) * 1e-25
    options = {"eps": 0, "fit_scale": True, "refine": True, "feature_weights": weights}
    result = project([[2, 1, 1], [1, 3, 1]], atoms_as(V), **options)
    assert_array_equal(dense(result.weights), np.eye(2, 4))


@pytest.mark.parametrize("solver", ["nep", "fw", "afw"])
@pytest.mark.parametrize("n_atoms", [1, 6])
def test_a_relative_eps_of_zero_is_met_by_a_solver_that_smooths(rng, solver, n_atoms):
    """The atoms agree on the one measured feature, so the radius there is 0."""
    V, x = rng.random((n_atoms, 3)), [[np.nan, 0.4, np.nan]]
    V[:, 1] = 0.7
    result = project(x, V, p=1.1, solver=solver, fit_scale=True, nan_policy="omit", max_steps=99)
    assert_allclose(result.reconstruct()[0, 1], 0.4)
