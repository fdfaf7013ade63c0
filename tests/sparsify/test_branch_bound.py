"""refine="exact" and every `minimal` flag, against trying all supports."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn import config_context
from sklearn.exceptions import ConvergenceWarning

from benchmarks.workloads import digits
from skcara import SparseProjector, Status, approximate, project, sparsity_path
from skcara._solvers.block import Block
from skcara._solvers.solver import Solver
from skcara._sparsify import quadratic, refine, tabu
from skcara.domains import Simplex
from tests.engine.problems import measured
from tests.judges import assert_proved, lp, radius

KINDS = [
    "", "missing", "weights", "own_weights few", "many", "scale", "scale missing many", "grid",
    "grid many", "grid missing", "twins", "twins scale", "parallel",
]  # fmt: skip


def least_errors(x, V, fit_scale=False, most=None):
    """Return the least ℓ2 error on at most 1, 2, ... atoms, from least squares on each support.

    Negative weights are cut off and the error is measured, so none is under the truth.
    """
    errors = [lp(x, 2) if fit_scale else np.inf]
    for size in range(1, min(len(V), most or len(x) + 1) + 1):
        atoms = V[np.array(list(combinations(range(len(V)), size)))]
        base = np.zeros_like(atoms[:, :1]) if fit_scale else atoms[:, :1]
        edges = atoms - base
        products = edges @ edges.transpose(0, 2, 1)
        ridge = 1e-15 * products.max(axis=(1, 2), keepdims=True) + 1e-100
        inverse, W = np.linalg.inv(products + ridge * np.eye(size)), np.zeros((len(atoms), 1, size))
        for _ in range(3):
            W += (x - base - W @ edges) @ edges.transpose(0, 2, 1) @ inverse
        W = np.maximum(W, 0)
        W /= 1 if fit_scale else np.maximum(W.sum(axis=2, keepdims=True), 1)
        errors.append(lp(W @ edges + base - x, 2).min(initial=errors[-1]))
    return np.array(errors[1:])


def draw(rng, kinds):
    problem = measured(rng, 2, kinds.replace("few", "many"), shape=(10, 7), n_targets=4)
    if "few" in kinds:
        problem.allowed &= rng.random(problem.allowed.shape) < 0.5
    if "grid" in kinds:  # Many supports tie, and many are affinely dependent.
        problem.V = rng.integers(3, size=problem.V.shape) * (np.arange(7) < 4) * 1.0
        problem.X = np.round(2 * problem.X) / 2
    if "twins" in kinds:
        problem.V[6:] = problem.V[:4] * (3 if "scale" in kinds else 1)
    if "parallel" in kinds:
        problem.V[5:] = problem.V[:5] + 1e-4 * rng.normal(size=(5, 7))
    return problem


def assert_flags_are_true(problem, result, eps, max_atoms=None):
    for row in np.flatnonzero(result.minimal):
        x, V, _, _, atoms = problem.reduced(row)
        errors, size = least_errors(x, V[atoms], problem.fit_scale), result.cardinality[row]
        unit = lp(x, 2) / lp(V, 2).max() if problem.fit_scale else 1
        limit = np.hypot(errors[-1], eps * unit) + 1e-12 * unit
        if result.status[row] == Status.CONVERGED:
            assert size == 1 + np.argmax(errors <= limit)
        if result.status[row] == Status.MAX_ATOMS or size == max_atoms:
            best = errors[:max_atoms].min()
            assert_allclose(result.error[row], best, rtol=1e-8, atol=1e-9 * unit)


@pytest.fixture(params=["after the local search", "alone"])
def search(request, monkeypatch):
    """On small problems the local search leaves the exact one nothing to find."""
    if request.param == "alone":
        monkeypatch.setattr(tabu, "shrink", lambda *_: None)


@pytest.mark.usefixtures("search")
@pytest.mark.parametrize("kinds", KINDS)
def test_no_fewer_atoms_meet_the_guarantee(rng, kinds):
    for eps, storage in ((0, np.asarray), (0.031, sparse.csr_matrix), (0.21, np.asarray)):
        problem = draw(rng, kinds)
        result = problem.solve(storage, eps=eps, refine="exact")
        problem.assert_proved(result, eps)
        assert_array_equal(result.minimal, result.status != Status.NO_DATA)
        assert_flags_are_true(problem, result, eps)


@pytest.mark.usefixtures("search")
@pytest.mark.parametrize("kinds", KINDS)
def test_no_other_atoms_of_that_number_fit_better(rng, kinds):
    for eps, max_atoms in ((9, 1), (0, 2), (0.11, 3), (0, 4)):
        problem = draw(rng, kinds)
        result = problem.solve(eps=eps, max_atoms=max_atoms, refine="exact")
        assert result.cardinality.max() <= max_atoms
        assert_array_equal(result.minimal, result.status != Status.NO_DATA)
        assert_flags_are_true(problem, result, eps, max_atoms)


@pytest.mark.usefixtures("search")
@pytest.mark.parametrize("kinds", ["", "missing many", "scale", "grid"])
def test_refine_true_settles_pairs_and_claims_nothing_false(rng, kinds):
    problem = draw(rng, kinds)
    pairs = problem.solve(eps=0, max_atoms=2, refine=True)
    assert pairs.minimal.all()
    assert_flags_are_true(problem, pairs, 0, 2)
    assert_flags_are_true(problem, problem.solve(eps=0.11, refine=True), 0.11)


@pytest.mark.usefixtures("search")
def test_the_approximator_gets_the_fewest_atoms_within_eps(rng):
    V = rng.normal(size=(11, 9))
    X = np.vstack([rng.dirichlet(np.ones(11), 8) @ V, rng.normal(size=(2, 9))])
    result = approximate(X, V, eps=0.3, refine="exact", on_outside="ignore", certificate=True)
    assert_proved(result, X, V, 2, 0.3, must_reach=True)
    assert result.minimal.all()
    for x, size in zip(X, result.cardinality, strict=True):
        errors = least_errors(x, V)
        limit = 0.3 if errors[-1] <= 0.3 else np.hypot(errors[-1], 0.3)
        assert size == 1 + np.argmax(errors <= limit)


@pytest.mark.usefixtures("search")
def test_the_best_triple_of_many_atoms_is_found_with_or_without_a_gram_matrix():
    X, V = digits()
    X, V = X[:4], V[:30]
    best = [least_errors(x, V, most=3)[-1] for x in X]
    assert_allclose(project(X, V, eps=0, max_atoms=3, refine="exact").error, best, rtol=1e-9)
    with config_context(working_memory=0.01):
        assert_allclose(project(X, V, eps=0, max_atoms=3, refine="exact").error, best, rtol=1e-9)


@pytest.mark.parametrize("cached", [1, 3, 40])
@pytest.mark.parametrize("kinds", ["many", "missing", "scale"])
def test_the_sieve_misses_no_pair_however_few_rows_are_cached(rng, kinds, cached, monkeypatch):
    monkeypatch.setattr(quadratic, "_CACHED_ENTRIES", 27 * cached)
    monkeypatch.setattr(tabu, "shrink", lambda *_: None)
    problem = measured(rng, 2, kinds, shape=(26, 12), n_targets=8)
    results = [problem.solve(eps=0, max_atoms=size, refine="exact") for size in (2, 3)]
    for row in range(8):
        x, V, _, _, atoms = problem.reduced(row)
        best = least_errors(x, V[atoms], problem.fit_scale, most=3)[1:]
        assert_allclose([result.error[row] for result in results], best, rtol=1e-8)


@pytest.mark.parametrize("function", [approximate, project])
def test_a_best_pair_that_is_the_projection_is_reported_so_with_its_proof(rng, function):
    """The first two atoms are an edge of the hull. Ten targets count as on it, ten as under."""
    V = rng.normal(size=(40, 30))
    X = np.vstack([np.tile(rng.dirichlet([9, 9], 10) @ V[:2], (2, 1)), rng.normal(size=(5, 30))])
    V[2] = X[0] + 0.3 * np.eye(30)[0]  # A decoy, where the solver starts and stays for too long.
    V[3:, 29], V[:3, 29], X[:20, 29] = np.abs(V[3:, 29]), [0, 0, 0.1], [-1e-7, 0] * 5 + [-0.01] * 10
    options = {"eps": 0, "certificate": True}
    options |= {"on_outside": "ignore"} if function is approximate else {}
    free, plain = function(X, V, **options), function(X, V, max_atoms=2, **options)
    result = function(X, V, max_atoms=2, refine=True, **options)
    assert_proved(result, X, V, 2, 0, must_reach=function is approximate)
    assert (plain.status[[0, 10]] == Status.MAX_ATOMS).all()
    assert_array_equal(result.status, [*free.status[:20], *[Status.MAX_ATOMS] * 5])
    assert result.minimal.all()


def test_refine_true_is_all_but_minimal_on_real_data():
    X, V = digits()
    refined, best = (
        project(X[:150], V, eps=0.07, relative=True, refine=refine) for refine in (True, "exact")
    )
    assert best.minimal.all()
    assert (refined.cardinality == best.cardinality)[refined.minimal].all()
    assert 0 <= (refined.cardinality - best.cardinality).sum() <= 3


def test_refine_true_proves_the_best_triple_of_a_thousand_digits():
    X, V = digits()
    assert project(X[:20], V, eps=0, max_atoms=3, refine=True).minimal.all()


def test_a_weak_bound_on_the_distance_makes_no_flag_false(rng, monkeypatch):
    """The guarantee is about the true distance, which allows more than such a bound does."""
    exact = Solver.exact_projection

    def weak(solver):
        answers = exact(solver)
        return answers._replace(lower_bound=0 * answers.lower_bound)

    monkeypatch.setattr(Solver, "exact_projection", weak)
    problem = measured(rng, 2, "", shape=(10, 7), n_targets=60)
    result = problem.solve(eps=0.4, refine=True)
    assert result.minimal.any()
    assert_flags_are_true(problem, result, 0.4)


def test_leave_one_out_is_minimal_among_the_other_atoms(rng):
    V = rng.normal(size=(11, 5))
    coder = SparseProjector(eps=0.4, refine="exact", leave_one_out=True)
    W = coder.fit_transform(V)
    assert not W.diagonal().any()
    for row, size in enumerate(np.diff(W.indptr)):
        errors = least_errors(V[row], np.delete(V, row, axis=0))
        assert size == 1 + np.argmax(errors <= np.hypot(errors[-1], 0.4))


@pytest.mark.usefixtures("search")
def test_each_point_of_a_path_is_minimal(rng):
    problem, tolerances = draw(rng, ""), [0.3, 0.1, 0.01]
    path = sparsity_path(problem.X, problem.V, eps=tolerances, guarantee="project", refine="exact")
    for eps, result in zip(tolerances, path, strict=True):
        assert result.minimal.all()
        assert_flags_are_true(problem, result, eps)


def test_closing_an_essential_atom_ends_the_search(monkeypatch):
    """The subsets of these supports, of 25 atoms and more, are far too many to visit."""
    monkeypatch.setattr(refine, "WORK_LIMIT", 2**24)
    V = np.random.default_rng(0).normal(size=(80, 200))
    result = project(np.zeros(200), V, eps=0, refine="exact")
    assert result.cardinality[0] >= 25
    assert result.minimal[0]


@pytest.mark.parametrize("p", [1, 3, np.inf])
def test_other_norms_prove_only_what_single_atoms_decide(rng, p):
    V = rng.normal(size=(30, 6))
    X = np.vstack([V[:3] + 0.01, rng.dirichlet(np.full(30, 0.05), 12) @ V])
    eps, nearest = 0.08 * radius(V, p), lp(X[:, None] - V, p).min(axis=1)
    result = approximate(X, V, p=p, eps=eps, refine=True)
    assert_array_equal(result.cardinality == 1, nearest <= eps)
    assert_array_equal(result.minimal, result.cardinality <= 2)
    assert {1, 2, 3} <= set(result.cardinality)
    single = project(X, V, p=p, eps=0, max_atoms=1, init=0, refine=True)
    assert single.minimal.all()
    assert_allclose(single.error, nearest)


@pytest.mark.parametrize("p", [1, 3, np.inf])
@pytest.mark.parametrize("kinds", ["missing many", "own_weights twins", "grid", "scale missing"])
def test_other_norms_judge_single_atoms_on_each_targets_own_terms(rng, p, kinds):
    problem, eps = replace(draw(rng, kinds), p=p), 0.31
    result, single = (problem.solve(eps=eps, max_atoms=k, refine=True) for k in (None, 1))
    problem.assert_proved(result, eps)
    assert_array_equal(result.minimal, result.cardinality <= 2 - problem.fit_scale)
    assert_array_equal(single.minimal, not problem.fit_scale)
    for row in np.flatnonzero(single.minimal):
        x, V, _, _, atoms = problem.reduced(row)
        nearest, distance = lp(V[atoms] - x, p).min(), problem.peer_error(row)
        assert_allclose(single.error[row], nearest, atol=1e-12)
        limit = np.hypot(distance, eps) if p == 3 else distance + eps
        assert (result.cardinality[row] == 1) == (nearest <= limit)


def test_on_a_domain_only_a_single_vertex_is_minimal():
    X = [[1, 0, 0], [0.99, 0.01, 0], [0.5, 0.5, 0], [9, 0, 0], [2, 2, 0]]
    result = project(X, Simplex(3), eps=0.1, refine=True)
    assert_array_equal(result.minimal, [True, True, False, True, False])
    assert not project(X[2:3], Simplex(3), eps=0, max_atoms=1, refine=True).minimal[0]


def test_one_warning_counts_the_targets_at_the_work_limit(monkeypatch):
    monkeypatch.setattr(refine, "WORK_LIMIT", 2**15)
    X, V = digits()
    X, options = np.vstack([X[:5], V[:2]]), {"eps": 0, "max_atoms": 5, "certificate": True}
    with pytest.warns(ConvergenceWarning, match="5 of 7 targets reached the work limit") as caught:
        result = project(X, V, refine="exact", **options)
    assert len(caught) == 1
    assert_array_equal(result.minimal, [False] * 5 + [True] * 2)
    assert_proved(result, X, V, 2, 0)
    assert (result.error <= project(X, V, refine=True, **options).error).all()


def test_a_support_on_the_very_limit_withholds_the_proof():
    """The middle of the first two atoms is exactly eps away, so rounding would decide."""
    V = np.array([[-9.0, 1.0], [9.0, 1.0], [0.0, -50.0]])
    with pytest.warns(ConvergenceWarning, match="rounding"):
        result = approximate([0.0, 0.0], V, eps=1 - 1e-15, refine="exact")
    assert result.cardinality[0] == 3
    assert not result.minimal[0]


def test_a_long_search_pauses_for_ctrl_c_and_carries_on_to_the_planted_atoms(rng, monkeypatch):
    V, pauses = rng.normal(size=(220, 7)), []
    planted = np.array([rng.choice(220, 4, replace=False) for _ in range(3)])
    monkeypatch.setattr(tabu, "shrink", lambda *_: None)
    monkeypatch.setattr(Block, "check_cancelled", lambda _: pauses.append(None))
    result = approximate(V[planted].mean(axis=1), V, eps=1e-5, refine="exact")
    assert_array_equal(result.weights.indices.reshape(3, 4), np.sort(planted))
    assert result.minimal.all()
    assert len(pauses) > 6


def test_minimal_is_none_without_refine():
    assert project([1.0, 1.0], np.eye(2)).minimal is None


def test_exact_is_refused_where_it_has_no_meaning():
    with pytest.raises(ValueError, match="refine='exact' needs p=2"):
        project([1.0, 1.0], np.eye(2), p=1, refine="exact")
    with pytest.raises(ValueError, match="refine='exact' needs a list of atoms"):
        project([1.0, 1.0], Simplex(2), refine="exact")
