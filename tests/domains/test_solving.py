"""Domains in place of atoms, through `approximate` and `project`."""

from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import brentq
from scipy.spatial.distance import cdist

from skcara import SparseProjector, Status, approximate, bounds, project
from skcara.domains import (
    BirkhoffPolytope,
    Box,
    LpBall,
    NuclearBall,
    PathPolytope,
    Polytope,
    Simplex,
)

SOLVERS = ["fcfw", "fw", "afw", "pfw", "nep", "hcgs"]


class UnitCube:
    """A user's domain, with nothing but an oracle."""

    def oracle(self, directions):
        return np.where(directions < 0, 1.0, 0.0)


def onto_simplex(x):
    threshold = brentq(lambda t: np.maximum(x - t, 0).sum() - 1, x.min() - 1, x.max(), xtol=1e-15)
    return np.maximum(x - threshold, 0)


def onto_unit_sums(M):
    return M - M.mean(axis=0) - M.mean(axis=1, keepdims=True) + M.mean() + 1 / len(M)


def onto_nuclear_ball(x):
    left, values, right = np.linalg.svd(x.reshape(3, 4), full_matrices=False)
    return ((left * onto_simplex(values)) @ right).ravel() if values.sum() > 1 else x


@pytest.mark.parametrize(
    ("domain", "closed_form"),
    [
        (LpBall(12, 2, radius=1.5), lambda x: x * min(1, 1.5 / np.linalg.norm(x))),
        (Box(-0.5, np.ones(12)), lambda x: x.clip(-0.5, 1)),
        (UnitCube(), lambda x: x.clip(0, 1)),
        (Simplex(12), onto_simplex),
        (NuclearBall((3, 4)), onto_nuclear_ball),
    ],
    ids=["l2_ball", "box", "own_class", "simplex", "nuclear_ball"],
)
def test_projections_agree_with_closed_forms(domain, closed_form, rng):
    X = rng.normal(size=(4, 12)) * [[0.1], [0.5], [1], [5]]
    expected = np.array([closed_form(x) for x in X])
    result = project(X, domain, eps=1e-5)
    assert (result.status == Status.CONVERGED).all()
    # For p = 2 the guarantee bounds the distance to the true projection (Remark 7.3).
    assert np.linalg.norm(result.reconstruct() - expected, axis=1).max() <= 1e-5
    assert (result.lower_bound <= np.linalg.norm(X - expected, axis=1) + 1e-13).all()


@pytest.mark.parametrize("p", [1, 1.5, 2, 3, np.inf])
@pytest.mark.parametrize("solver", SOLVERS)
def test_a_domain_agrees_with_the_dictionary_of_its_vertices(listed, solver, p, rng):
    domain, vertices = listed
    if solver == "nep" and isinstance(domain, Polytope):
        with pytest.raises(ValueError, match="nearest_vertex"):
            project(vertices, domain, p=p, solver=solver)
        return
    X = rng.dirichlet(np.ones(len(vertices)), size=2) @ vertices
    X[1] += rng.normal(size=X.shape[1])
    eps, power = 0.2, 2 if 2 <= p < np.inf else 1
    reference = project(X, vertices, p=p, eps=1e-4)
    result = project(X, domain, p=p, eps=eps, solver=solver, certificate=True)

    assert (result.status == Status.CONVERGED).all()
    assert (cdist(result.atoms, vertices).min(axis=1) == 0).all()
    assert_allclose(result.error, np.linalg.norm(result.reconstruct() - X, p, axis=1), atol=1e-12)
    assert (result.error**power - reference.error**power <= eps**power).all()
    proved = (result.dual @ vertices.T).min(axis=1) - (result.dual * X).sum(axis=1)
    assert (result.lower_bound <= np.maximum(proved, 0) + 1e-12).all()
    assert (result.lower_bound <= reference.error + 1e-12).all()


@pytest.mark.parametrize("p", [1, 2, 3, np.inf])
def test_exact_distances_agree_with_the_dictionary(listed, p, rng):
    domain, vertices = listed
    X = 2 * rng.normal(size=(2, domain.n_features))
    expected = project(X, vertices, p=p, eps=0).error
    # eps=0 promises 1e-6 · (radius + error), and neither radius exceeds the diameter.
    error = project(X, domain, p=p, eps=0).error
    assert_allclose(error, expected, rtol=1e-6, atol=1e-6 * domain.diameter(p))


def test_atoms_hold_each_vertex_used_once(listed, rng):
    domain, vertices = listed
    X = rng.dirichlet(np.ones(len(vertices)), size=4) @ vertices
    result = approximate(X, domain, eps=0.1, solver="fw", step="open_loop")
    assert len(np.unique(result.atoms, axis=0)) == len(result.atoms) <= len(vertices)
    assert (result.weights.toarray() > 0).any(axis=0).all()


def test_a_vertex_is_the_same_whatever_the_sign_of_its_zeros(rng):
    signs = np.random.default_rng(1)
    cube = SimpleNamespace(
        oracle=lambda rows: np.where(rows < 0, 1.0, signs.choice([0.0, -0.0], rows.shape))
    )
    assert len(approximate(rng.random((100, 3)), cube, eps=1e-6).atoms) == 8


def test_the_start_is_the_nearest_vertex_of_a_domain_away_from_the_origin(rng):
    lower = rng.normal(0, 100, 5)
    X = rng.uniform(0, 7, (20, 5))
    result = project(lower + X, Box(lower, lower + 7), eps=1e3)
    assert_allclose(result.reconstruct(), lower + 7 * (X > 3.5))


def test_many_targets_on_threads_share_their_vertices(rng):
    X = rng.random((3000, 3))
    result = approximate(X, UnitCube(), eps=1e-6, n_jobs=2)
    assert len(result.atoms) == 8
    assert_allclose(result.reconstruct(), X, atol=1e-6)


def test_a_mixture_of_permutations_is_split_into_permutations(rng):
    target = sum(weight * np.eye(8)[rng.permutation(8)] for weight in (0.5, 0.3, 0.2))
    result = approximate(target.ravel(), BirkhoffPolytope(8), eps=1e-8)
    assert_allclose(result.reconstruct().reshape(8, 8), target, atol=1e-8)
    for matrix in result.atoms.reshape(-1, 8, 8):
        assert_array_equal(matrix @ matrix.T, np.eye(8))


def test_a_cap_on_atoms_is_a_cap_on_rank(rng):
    result = project(0.05 * rng.normal(size=36), NuclearBall((6, 6)), eps=1e-3, max_atoms=3)
    assert result.status[0] == Status.MAX_ATOMS
    assert np.linalg.matrix_rank(result.reconstruct().reshape(6, 6)) <= 3


@pytest.mark.parametrize(
    ("domain", "solver", "missing"),
    [
        (UnitCube(), "hcgs", "diameter"),
        (UnitCube(), "nep", "nearest_vertex"),
        (LpBall(3, 1.5), "nep", "nearest_vertex"),
    ],
)
def test_a_solver_names_the_operation_that_it_misses(domain, solver, missing):
    with pytest.raises(ValueError, match=f"{solver}.*{missing}"):
        project(np.ones(3), domain, solver=solver)


@pytest.mark.parametrize(
    ("oracle", "message"),
    [
        (lambda directions: np.sign(directions[0]), "shape"),
        (lambda directions: np.sign(directions[:, :2]), "shape"),
        (lambda directions: np.where(directions < 0, np.inf, 0), "finite|infinity"),
        (lambda directions: np.full(directions.shape, np.nan), "finite|NaN"),
        (lambda directions: np.eye(3)[directions.argmax(axis=1)], "maximises"),
    ],
)
def test_a_faulty_oracle_gets_a_clear_error(oracle, message):
    with pytest.raises(ValueError, match=f"oracle.*({message})"):
        project(np.ones(3), SimpleNamespace(oracle=oracle))


def test_what_takes_only_atoms_says_where_a_domain_goes():
    for call in (SparseProjector().fit, lambda V: bounds.max_cardinality(V, eps=0.1)):
        with pytest.raises(ValueError, match="not a domain such as Simplex"):
            call(Simplex(4))


def test_targets_of_another_width_are_refused():
    with pytest.raises(ValueError, match=r"3 features.*BirkhoffPolytope has 9"):
        project(np.eye(3), BirkhoffPolytope(3))


@pytest.mark.parametrize(
    ("domain", "closed_form"),
    [
        (Simplex(200), onto_simplex),
        (LpBall(200, 1), onto_simplex),
        (Polytope(-np.eye(30), np.zeros(30), np.ones((1, 30)), [1]), onto_simplex),
        (PathPolytope(["st"] * 200, "s", "t"), onto_simplex),
        (BirkhoffPolytope(8), lambda x: onto_unit_sums(x.reshape(8, 8)).ravel()),
        (Box(0, np.r_[np.full(99, 6), 0]), lambda x: np.r_[x[:-1], 0]),
        (LpBall(100, np.inf, radius=5.02), lambda x: x.clip(max=5.02)),
    ],
    ids=["simplex", "l1_ball", "inequalities", "paths", "birkhoff", "box", "linf_ball"],
)
def test_a_polytope_is_solved_as_precisely_as_a_list_of_its_vertices(domain, closed_form, rng):
    x = 5 + 0.01 * rng.normal(size=domain.n_features)
    result, distance = project(x, domain, eps=0), np.linalg.norm(x - closed_form(x))
    found = [result.lower_bound[0], np.linalg.norm(result.reconstruct() - x)]
    assert_allclose(found, distance, rtol=0, atol=1e-10 * domain.diameter(2))
