"""Where a solver starts: at an atom, or at weights that the user already has."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from skcara import Status, approximate, project
from tests.hard_input import problems
from tests.judges import SOLVERS, assert_proved, lp, radius
from tests.solvers.problems import random_problem

V, INSIDE, OUTSIDE = random_problem()
X = np.vstack([INSIDE, OUTSIDE])

each_solver = pytest.mark.parametrize("solver", SOLVERS)
each_norm = pytest.mark.parametrize("p", [1, 2, 3, np.inf])


def first_errors(result):
    return [history["error"][0] for history in result.history]


def assert_converges_from(init, p, solver):
    eps = 0.1 * radius(V, p)
    result = project(X, V, p=p, eps=eps, solver=solver, init=init, certificate=True, history=True)
    assert_proved(result, X, V, p, eps)
    assert (result.status == Status.CONVERGED).all()
    return result


@each_solver
@each_norm
def test_index_starts_every_target_at_that_atom(solver, p):
    result = assert_converges_from(7, p, solver)
    assert_allclose(first_errors(result), lp(V[7] - X, p))


@each_solver
@each_norm
def test_weights_start_each_target_at_its_own_row(rng, solver, p):
    W = np.array([rng.permutation(np.r_[0.5, 0.3, 0.2, np.zeros(len(V) - 3)]) for _ in X])
    result = assert_converges_from(W, p, solver)
    errors = np.array(first_errors(result))
    if solver == "fcfw":  # It may correct the weights before its first step.
        assert (errors <= lp(W @ V - X, p) + 1e-12).all()
    else:
        assert_allclose(errors, lp(W @ V - X, p))


@each_solver
@each_norm
def test_start_that_is_good_enough_takes_no_step(solver, p):
    start = approximate(INSIDE, V, p=p, eps=0.05, relative=True)
    result = approximate(INSIDE, V, p=p, eps=0.06, relative=True, solver=solver, init=start.weights)
    assert_array_equal(result.n_steps, 0)
    assert_array_equal(result.weights.indices, start.weights.indices)


@each_norm
@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array, sparse.coo_matrix])
def test_answer_for_nearby_targets_saves_steps(rng, container, p):
    start = project(OUTSIDE, V, p=p, eps=0).weights.toarray()
    moved = OUTSIDE + 1e-3 * rng.normal(size=OUTSIDE.shape)
    cold, warm = project(moved, V, p=p, eps=0), project(moved, V, p=p, eps=0, init=container(start))
    assert_allclose(warm.error, cold.error, rtol=1e-6)
    assert warm.n_steps.sum() < cold.n_steps.sum() / 2


@each_norm
def test_dense_start_is_thinned_without_moving_its_point(rng, p):
    W = rng.dirichlet(np.ones(len(V)), size=4)
    result = approximate(W @ V, V, p=p, eps=1e-8, init=W)
    assert_array_equal(result.n_steps, 0)
    assert_allclose(result.reconstruct(), W @ V, rtol=0, atol=1e-8)
    assert result.cardinality.max() <= V.shape[1] + 1


@problems.every_exact_method
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("kind", [problems.on_a_line, problems.low_rank, problems.near_duplicates])
def test_start_on_dependent_atoms_converges(rng, kind, dtype, method):
    V = kind(rng, (24, 30)).astype(dtype)  # Too few atoms for their number to give them away.
    X = np.vstack([problems.in_the_hull(rng, V), problems.around_the_hull(rng, V)])
    problems.proved(X, V, init=rng.dirichlet(np.ones(len(V)), len(X)), max_steps=150, **method)


@pytest.mark.parametrize("p", [1, 1.5, 2, 3, np.inf])
def test_dependent_start_keeps_its_point_on_independent_atoms(rng, p):
    V, W = problems.on_a_plane(rng, (12, 30)), rng.dirichlet(np.ones(12), size=20)
    result = approximate(W @ V, V, p=p, eps=1e-8, init=W)
    assert_array_equal(result.n_steps, 0)
    assert result.cardinality.max() <= 3


@each_solver
def test_start_with_too_many_atoms_is_cut_to_max_atoms(rng, solver):
    W = rng.dirichlet(np.ones(len(V)), size=len(X))
    result = project(X, V, eps=0.1, solver=solver, init=W, max_atoms=2, certificate=True)
    assert_proved(result, X, V, 2, 0.1)
    assert result.cardinality.max() <= 2
