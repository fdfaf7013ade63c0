"""refine=True finds fewer atoms, and gives up nothing for them."""

import sys
from functools import partial
from itertools import combinations
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, sparse
from sklearn import config_context
from sklearn.exceptions import ConvergenceWarning

from benchmarks.workloads import digits, paper_instance
from skcara import Status, approximate, project, sparsity_path
from skcara._solvers.block import Block
from skcara._solvers.solver import Solver
from skcara.domains import BirkhoffPolytope
from tests.judges import SOLVERS, assert_convex, assert_proved, lp, radius

NORMS = [1, 1.5, 2, 3, np.inf]


@pytest.fixture
def problem(rng):
    """Three targets in the hull of 60 atoms, and three outside it."""
    V = rng.normal(size=(60, 20))
    return np.vstack([rng.dirichlet(np.ones(60), 3) @ V, 1.5 * rng.normal(size=(3, 20))]), V


@pytest.mark.parametrize("p", NORMS)
@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("must_reach", [False, True])
def test_the_guarantee_holds_with_fewer_atoms(problem, solver, p, must_reach):
    X, V = problem[0][2:4], problem[1]
    options = {"p": p, "eps": 0.1 * radius(V, p), "solver": solver, "certificate": True}
    solve = approximate if must_reach else project
    options |= {"on_outside": "ignore"} if must_reach else {}
    plain, refined = solve(X, V, **options), solve(X, V, refine=True, **options)
    assert_proved(refined, X, V, p, options["eps"], must_reach)
    assert_array_equal(refined.status, plain.status)
    assert (refined.cardinality <= plain.cardinality).all()
    assert refined.cardinality.sum() < plain.cardinality.sum()


@pytest.mark.parametrize("p", NORMS)
def test_at_max_atoms_the_error_falls(problem, p):
    X, V = problem
    options = {"p": p, "eps": 0, "max_atoms": 4, "certificate": True}
    plain, refined = project(X, V, **options), project(X, V, refine=True, **options)
    assert_proved(refined, X, V, p, 0)
    assert refined.cardinality.max() == 4
    assert (refined.error <= plain.error).all()
    assert refined.error.mean() < 0.99 * plain.error.mean()


def test_the_best_three_atoms_are_those_of_brute_force(problem):
    X, V = problem[0], problem[1][:12]

    def distance(x, atoms):
        A = np.vstack([atoms.T, np.full(len(atoms), 1e5)])
        return np.linalg.norm(optimize.nnls(A, np.append(x, 1e5))[0] @ atoms - x)

    best = [min(distance(x, V[list(three)]) for three in combinations(range(12), 3)) for x in X]
    assert_allclose(project(X, V, eps=0, max_atoms=3, refine=True).error, best, rtol=1e-7)


def test_a_target_that_ran_out_of_steps_is_left_as_it_is(problem):
    options = {"eps": 1e-3, "solver": "fw", "max_steps": 30}
    with pytest.warns(ConvergenceWarning):
        plain, refined = (project(*problem, refine=refine, **options) for refine in (False, True))
    assert (refined.status == Status.MAX_STEPS).all()
    assert (refined.weights != plain.weights).nnz == 0
    assert not refined.minimal.any()


@pytest.mark.parametrize(("p", "most"), [(1, 2.0), (3, 6.0), (np.inf, 3.6)])
def test_digits_need_about_half_the_atoms_in_other_norms(p, most):
    """Unrefined, they need 5.0, 10.8 and 10.2."""
    X, V = digits()
    assert project(X[:200], V, p=p, eps=0.05, relative=True, refine=True).cardinality.mean() <= most


def test_pools_come_near_a_search_of_all_atoms(rng):
    """A small working memory rules out the Gram matrix, and with it a pool of all atoms."""
    V = rng.normal(size=(600, 30))
    solve = partial(approximate, rng.dirichlet(np.ones(600), 40) @ V, V, eps=0.4, refine=True)
    with config_context(working_memory=2):
        pooled = solve()
    assert pooled.cardinality.mean() <= 1.045 * solve().cardinality.mean()


def test_a_cap_that_refinement_gets_under_is_not_reported(problem):
    x, V = problem[0][0], problem[1]
    cap = approximate(x, V, eps=0.3, refine=True).cardinality[0]
    assert approximate(x, V, eps=0.3, max_atoms=cap).status == Status.MAX_ATOMS
    refined = approximate(x, V, eps=0.3, max_atoms=cap, refine=True, certificate=True)
    assert refined.status == Status.CONVERGED
    assert_proved(refined, x, V, 2, 0.3, must_reach=True)


@pytest.mark.parametrize(("p", "most"), [(2, 345), (3, 265), (7, 160)])
def test_the_papers_instances_need_fewer_atoms_than_it_reports(p, most):
    for cardinality, limit in ((501, most), (25, 25)):
        X, V = paper_instance(seed=0, cardinality=cardinality)
        result = approximate(X, V, p=p, eps=0.02, init=0, refine=True, certificate=True)
        assert_proved(result, X, V, p, 0.02, must_reach=True)
        assert result.cardinality[0] <= limit


@pytest.mark.parametrize("p", [1, 2, 3])
def test_an_exact_answer_stays_exact(problem, p):
    X, V = problem
    refined = project(X, V, p=p, eps=0, refine=True, certificate=True)
    assert_proved(refined, X, V, p, 0)
    assert (refined.status == Status.CONVERGED).all()


@pytest.mark.parametrize(("p", "refine"), [(2, True), (2, "exact"), (1, True), (3, True)])
def test_a_targets_answer_depends_neither_on_threads_nor_on_its_company(p, refine, monkeypatch):
    monkeypatch.setattr("skcara._hulls.dictionary._ORACLE_ROWS", 8)
    X, V = digits()
    solve = partial(project, V=V[:300], p=p, eps=0.1, relative=True, refine=refine)
    whole, threaded = (solve(X[:40], n_jobs=n_jobs) for n_jobs in (1, 2))
    assert (whole.weights != threaded.weights).nnz == 0
    assert_array_equal(whole.minimal, threaded.minimal)
    for rows in (slice(0, 1), slice(1, 8), slice(39, 20, -1)):
        part = solve(X[rows])
        assert_allclose(part.weights.toarray(), whole.weights[rows].toarray(), atol=1e-11)
        assert_array_equal(part.minimal, whole.minimal[rows])


@pytest.mark.parametrize(("p", "search"), [(2, "_shrink_rows"), (3, "_propose_rows")])
def test_ctrl_c_is_heard_in_the_midst_of_one_targets_search(p, search, monkeypatch):
    def interrupt(block):
        caller = sys._getframe(1).f_locals
        if caller.get("paused") and caller["search"].__name__ == search:
            raise KeyboardInterrupt

    monkeypatch.setattr(Block, "check_cancelled", interrupt)
    with pytest.raises(KeyboardInterrupt):
        approximate(*paper_instance(), p=p, eps=0.02, refine=True)


@pytest.mark.parametrize("p", [2, 3])
def test_sparse_atoms_are_refined_too(rng, p):
    V = sparse.random(200, 40, density=0.2, random_state=0, format="csr")
    X, eps = rng.dirichlet(np.ones(200), 4) @ V, 0.1 * radius(V, p)
    refined = approximate(X, V, p=p, eps=eps, refine=True, certificate=True)
    assert_proved(refined, X, V, p, eps, must_reach=True)
    assert refined.cardinality.sum() < approximate(X, V, p=p, eps=eps).cardinality.sum()


@pytest.mark.parametrize("solver", ["fcfw", "fw", "nep"])
def test_a_domain_is_refined_among_the_vertices_seen(rng, solver):
    permutations = np.array([rng.permutation(np.eye(6)).ravel() for _ in range(30)])
    # fcfw drops few of the vertices that it has seen, so it takes more targets to show a gain.
    X = rng.dirichlet(np.ones(30), 40 if solver == "fcfw" else 8) @ permutations
    without_peeling = SimpleNamespace(oracle=BirkhoffPolytope(6).oracle)
    options = {"V": without_peeling, "eps": 0.2, "solver": solver}
    if solver == "nep":
        without_peeling.nearest_vertex = BirkhoffPolytope(6).nearest_vertex
    plain, refined = approximate(X, **options), approximate(X, refine=True, **options)
    assert_convex(refined.weights)
    assert (lp(refined.reconstruct() - X, 2) <= 0.2).all()
    assert (refined.cardinality <= plain.cardinality).all()
    assert refined.cardinality.sum() < plain.cardinality.sum()


def test_each_point_of_a_path_is_refined(problem):
    (X, V), tolerances = problem, [2.0, 0.5]
    path = sparsity_path(X, V, eps=tolerances, guarantee="project", refine=True, certificate=True)
    for eps, result in zip(tolerances, path, strict=True):
        assert_proved(result, X, V, 2, eps)
        assert result.cardinality.sum() < project(X, V, eps=eps).cardinality.sum()


def test_a_few_atoms_do_not_cost_a_projection_on_all_of_them(rng, monkeypatch):
    sizes, solve = [], Solver.solve

    def watched(*given, **options):
        sizes.append((answers := solve(*given, **options)).size[0])
        return answers

    monkeypatch.setattr(Solver, "solve", watched)
    V = rng.normal(size=(700, 700))
    result = project(V.mean(axis=0), V, eps=0, max_atoms=16, refine=True, certificate=True)
    assert 16 < max(sizes) < 600
    assert result.status == Status.MAX_ATOMS
    assert_proved(result, V.mean(axis=0), V, 2, 0)


@pytest.mark.parametrize(("p", "max_atoms"), [(2, None), (2, 2), (3, None)])
def test_every_claim_holds_if_the_projection_is_cut_short(rng, monkeypatch, p, max_atoms):
    V, X = rng.normal(size=(40, 12)), rng.normal(size=(60, 12))
    eps = 0.25 * radius(V, p)
    solve = partial(project, X, V, p=p, eps=eps, max_atoms=max_atoms, certificate=True)
    whole = solve(refine="exact" if p == 2 else True)
    monkeypatch.setattr("skcara._solvers.solver._REFINE_STEPS", 0)
    short = solve(refine=True)
    assert (short.lower_bound < whole.lower_bound - 1e-3).any()
    assert_proved(short, X, V, p, eps)
    is_fewest = short.minimal & (short.status == Status.CONVERGED)
    assert is_fewest.any()
    assert (short.cardinality <= whole.cardinality)[is_fewest].all()
    is_closest = short.minimal & (short.status == Status.MAX_ATOMS)
    assert (short.error <= whole.error + 1e-9)[is_closest].all()
