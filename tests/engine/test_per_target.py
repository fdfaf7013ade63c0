"""Missing values, weights, masks and a free scale, beside the plain problems they stand for."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn import config_context

from skcara import SparseProjector, Status, approximate, domains, project, sparsity_path
from tests.engine.problems import Measured, measured
from tests.hard_input.problems import corners
from tests.judges import SOLVERS, dense

KINDS = ["missing", "dead", "weights", "own_weights", "few", "many", "scale"]
NORMS = [1, 1.5, 2, 3, np.inf]


@pytest.mark.parametrize("p", NORMS)
@pytest.mark.parametrize("kind", KINDS)
def test_each_term_alone_matches_a_peer_on_the_plain_problem(rng, kind, p):
    problem = measured(rng, p, [kind], n_targets=20)
    result = problem.solve(eps=0)
    problem.assert_proved(result)
    for row in np.flatnonzero(result.status == Status.CONVERGED)[:3]:
        size = np.nanmax(np.abs(problem.X[row])) if problem.fit_scale else 1
        assert_allclose(result.error[row], problem.peer_error(row), rtol=1e-4, atol=1e-4 * size)
        assert result.error[row] <= problem.peer_error(row) + 1e-9 * size


@pytest.mark.parametrize("seed", range(80))
def test_terms_combine_with_each_other_and_every_option(seed):
    rng = np.random.default_rng(seed)
    kinds = [kind for kind in KINDS if rng.random() < 0.4]
    problem = measured(rng, rng.choice(NORMS), kinds, n_targets=rng.choice([3, 20]))
    solver = rng.choice(SOLVERS) if seed % 3 == 0 else "fcfw"
    eps, relative = rng.choice([0, 0.05]) if solver == "fcfw" else 0.4, rng.random() < 0.5
    result = problem.solve(
        storage=sparse.csr_matrix if seed % 4 == 1 else np.asarray,
        mask=sparse.csr_matrix if rng.random() < 0.5 else np.asarray,
        eps=eps,
        relative=relative or solver != "fcfw",
        solver=solver,
        refine=seed % 5 == 2,
        ties=rng.choice(["any", "nearest"]),
        init=[3, "nearest", np.full((len(problem.X), 30), 1 / 30)][rng.integers(3)],
    )
    problem.assert_proved(result, eps, relative or solver != "fcfw")
    if eps == 0 and result.status[0] == Status.CONVERGED:
        size = np.nanmax(np.abs(problem.X[0])) if problem.fit_scale else 1
        assert result.error[0] <= problem.peer_error(0) + 1e-8 * size


@pytest.mark.parametrize("kinds", [["missing"], ["dead"], ["own_weights"], ["missing", "scale"]])
@pytest.mark.parametrize(("eps", "relative"), [(0.05, True), (0.1, False)])
def test_a_target_stops_where_its_plain_problem_does(rng, kinds, eps, relative):
    problem = measured(rng, 2, kinds, shape=(40, 30), n_targets=20)
    result = problem.solve(eps=eps, relative=relative)
    problem.assert_proved(result, eps, relative)
    for row in range(0 if problem.fit_scale else 20):
        x, V, *_ = problem.reduced(row)
        plain = project(x, V, eps=eps, relative=relative)
        assert_allclose(dense(result.weights[row]), dense(plain.weights), atol=1e-9)


@pytest.mark.parametrize("p", [1, 2, 1000, np.inf])
@pytest.mark.parametrize("storage", [np.asarray, sparse.csr_matrix])
def test_a_missing_value_in_a_large_feature_leaves_the_small_ones_their_digits(rng, p, storage):
    V = rng.random((6, 7)) * np.r_[1e12, np.ones(6)] * (rng.random((6, 7)) < 0.9)
    W = rng.dirichlet(np.ones(6), 3)
    X = W @ V * np.r_[np.nan, np.ones(6)]
    result = project(X, storage(V), p=p, eps=1e-9, relative=True, nan_policy="omit")
    assert_allclose(dense(result.weights), W, atol=1e-6)


@pytest.mark.parametrize("kinds", [["many"], ["missing", "few"], ["missing", "many"]])
def test_a_mask_holds_across_the_tiles_of_a_large_dictionary(rng, kinds):
    problem = measured(rng, 2, kinds, shape=(5000, 110))
    problem.assert_proved(problem.solve(eps=0))


@pytest.mark.parametrize("fit_scale", [False, True])
@pytest.mark.parametrize("n_empty", [2, 4])
def test_targets_without_data_get_empty_rows(rng, fit_scale, n_empty):
    problem = measured(rng, 2, ["many"] + ["scale"] * fit_scale, n_targets=4)
    problem.X[: n_empty - 1], problem.allowed[-1] = np.nan, False
    result = problem.solve(eps=0, history=True)
    problem.assert_proved(result)
    assert (result.status == Status.NO_DATA).sum() == n_empty
    for history, status, error in zip(result.history, result.status, result.error, strict=True):
        assert (len(history) == 0) == (status == Status.NO_DATA)
        assert_allclose(history["error"][-1:], error, atol=1e-7 * np.nanmax([1, *problem.X[2]]))


def test_infinity_is_refused_even_where_it_would_be_skipped():
    for X in ([[np.inf, np.nan, 0]], [[0, 0, 0], [np.inf, 0, 0]]):
        for nan_policy in ("raise", "omit"):
            with pytest.raises(ValueError, match=r"infinity|NaN"):
                project(X, np.eye(3), nan_policy=nan_policy, feature_weights=[0, 1, 1])


def test_threads_memmaps_and_paths_give_the_same_weights(rng, tmp_path):
    problem = measured(rng, 2, ["missing", "own_weights", "many", "scale"], n_targets=1100)
    np.save(tmp_path / "X.npy", problem.X)
    expected = problem.solve(eps=0)
    problem.X = np.load(tmp_path / "X.npy", mmap_mode="r")
    assert_array_equal(dense(problem.solve(eps=0, n_jobs=2).weights), dense(expected.weights))
    path = problem.solve(function=sparsity_path, eps=[0, 0.1], guarantee="project")
    assert_allclose(path[0].error, expected.error, atol=1e-5)
    assert path[1].cardinality.sum() < expected.cardinality.sum()


def test_leaving_one_out_combines_with_a_scale_and_weights(rng):
    V, weights = rng.random((300, 12)), rng.random(12)
    coder = SparseProjector(eps=0, leave_one_out=True, fit_scale=True, feature_weights=weights)
    with config_context(working_memory=1):
        W = coder.fit_transform(V)
    problem = Measured(V, V, 2, weights, ~np.eye(300, dtype=bool), fit_scale=True)
    expected = problem.solve(eps=0)
    problem.assert_proved(expected)
    assert_allclose(dense(W), dense(expected.weights), atol=1e-6)


def test_a_sparse_mask_is_never_made_dense(rng):
    V = rng.random((8000, 3))
    allowed = sparse.diags([1.0] * 4, [1, 2, 3, 4], (7000, 8000), format="csr").astype(bool)
    project(V[:2], V, allowed=allowed[:2])
    tracemalloc.start()
    result = project(V[:7000], V, allowed=allowed)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 7000 * 8000 / 2
    assert result.weights.multiply(allowed).nnz == result.weights.nnz


@pytest.mark.parametrize(("solver", "eps"), [("fcfw", 0), ("nep", 0.1), ("hcgs", 0.1)])
@pytest.mark.parametrize("kind", ["missing", "weights", "own_weights"])
def test_a_domain_takes_missing_values_and_weights(rng, kind, solver, eps):
    problem = measured(rng, 2, [kind], shape=(1, 6))
    problem.X, problem.V = problem.X * 4 - 2, corners(6)
    box = domains.Box(-1, np.ones(6))
    result = problem.solve(storage=lambda _: box, eps=eps, solver=solver)
    weights = 1 if problem.feature_weights is None else problem.feature_weights
    outside = np.sqrt(np.nansum(weights * (problem.X - np.clip(problem.X, -1, 1)) ** 2, axis=1))
    measured_again = np.sqrt(np.nansum(weights * (problem.X - result.reconstruct()) ** 2, axis=1))
    assert_allclose(result.error, measured_again, atol=1e-12)
    assert (result.lower_bound <= outside + 1e-12).all()
    assert (result.error <= np.hypot(outside, eps) + 1e-5).all()


def test_a_nuclear_ball_completes_a_matrix(rng):
    matrix = np.outer(rng.uniform(1, 2, 12), rng.uniform(1, 2, 10))
    seen = np.where(rng.random(matrix.shape) < 0.7, matrix, np.nan)
    ball = domains.NuclearBall(matrix.shape, np.linalg.norm(matrix, "nuc"))
    result = approximate(seen.ravel(), ball, eps=0.02, nan_policy="omit")
    assert_allclose(result.reconstruct()[0], matrix.ravel(), rtol=0.03)


@pytest.mark.parametrize(
    "option", [{"fit_scale": True}, {"ties": "nearest"}, {"allowed": [[True]]}]
)
def test_what_needs_a_list_of_atoms_is_refused_for_a_domain(option):
    with pytest.raises(
        ValueError, match=f"{next(iter(option))}.*domain|domain.*{next(iter(option))}"
    ):
        project([0.5, 0.5], domains.Simplex(2), **option)
