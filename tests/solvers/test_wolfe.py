"""Each route that the default solver takes at p = 2 gives the answer of SciPy's NNLS."""

import functools
from typing import NamedTuple

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn import config_context

from benchmarks import peers
from skcara import Status, approximate, project
from skcara._hulls import Dictionary
from skcara._runtime.memory import working_memory
from skcara._solvers import solver
from skcara._solvers.wolfe import guesses
from skcara._solvers.wolfe.guesses import tableaus
from tests.engine.problems import measured
from tests.judges import assert_proved, lp, radius
from tests.solvers.problems import assert_solved, random_problem


class Route(NamedTuple):
    shape: tuple[int, int]
    working_memory: float = 1024
    on_gram: bool = True
    large: bool = False


ROUTES = {
    "a handful of atoms": Route((8, 20)),
    "few atoms": Route((16, 20)),
    "more independent atoms than lanes": Route((45, 60)),
    "gram": Route((100, 20)),
    "gram with a shortlist": Route((300, 20)),
    "no room for gram": Route((300, 20), working_memory=0.1, on_gram=False),
    "large dictionary": Route((2**14 + 5, 32), on_gram=False, large=True),
}


@functools.cache
def solved_by_nnls(shape):
    V, inside, outside = random_problem(*shape)
    _, W = peers.nnls(outside, V)
    return V, inside, outside, W / W.sum(axis=1, keepdims=True)


@pytest.fixture(params=ROUTES.values(), ids=list(ROUTES))
def problem(request):
    """A problem whose shape and memory send it down one route."""
    route = request.param
    problem = solved_by_nnls(route.shape)
    with config_context(working_memory=route.working_memory):
        dictionary = Dictionary(problem[0])
        assert dictionary.offers_gram(working_memory()) == route.on_gram
        assert dictionary.is_large == route.large
        yield problem


def test_exact_projection_has_the_weights_of_nnls(problem):
    V, _, outside, W = problem
    result = project(outside, V, eps=0)
    # NNLS meets the sum of 1 through a penalty, which leaves its weights about 1e-6 off.
    assert_allclose(result.weights.toarray(), W, rtol=0, atol=1e-5)
    assert_array_equal(result.weights.toarray() > 0, W > 0)


@pytest.mark.parametrize("fraction", [0, 1e-4, 0.1])
def test_both_guarantees_hold_inside_and_outside(problem, fraction):
    V, inside, outside, W = problem
    X, eps = np.vstack([inside, outside]), fraction * radius(V, 2)
    distance = np.r_[np.zeros(len(inside)), lp(W @ V - outside, 2)]

    projected = project(X, V, eps=eps, certificate=True)
    assert_solved(projected, X, V, distance, 2, eps)
    approximated = approximate(X, V, eps=eps, certificate=True, on_outside="ignore")
    assert_solved(approximated, X, V, distance, 2, eps, must_reach=True)


@pytest.mark.parametrize("fraction", [1e-6, 1e-8, 1e-10])
def test_tiny_eps_is_honoured_with_no_more_atoms_than_caratheodory_needs(problem, fraction):
    V, inside, *_ = problem
    eps = fraction * radius(V, 2)
    result = approximate(inside, V, eps=eps, certificate=True)
    assert_proved(result, inside, V, 2, eps, must_reach=True)
    assert (result.status == Status.CONVERGED).all()
    assert result.cardinality.max() <= V.shape[1] + 1


@pytest.mark.parametrize("working_memory", [1024, 1e-3], ids=["gram", "no room for gram"])
def test_weights_too_small_for_the_gram_matrix_to_see_are_recovered(rng, working_memory):
    V = rng.normal(size=(20, 30))
    weights = np.r_[np.geomspace(1, 1e-9, 10), np.zeros(10)]
    weights /= weights.sum()
    with config_context(working_memory=working_memory):
        result = approximate(weights @ V, V, eps=1e-10, relative=True)
    assert_allclose(result.weights.toarray()[0], weights, rtol=0, atol=1e-13)


@pytest.mark.parametrize("working_memory", [1024, 1e-3], ids=["gram", "no room for gram"])
@pytest.mark.parametrize("n_atoms", [16, 300])
def test_each_step_adds_the_oracles_atom_and_corrects_all_weights(n_atoms, working_memory):
    """Algorithm 2 of Combettes and Pokutta, with NNLS for the correction."""
    V, (x, *_), _ = random_problem(n_atoms, n_features=40)
    with config_context(working_memory=working_memory):
        errors = approximate(x, V, eps=0.01, init=0, history=True).history[0]["error"]

    support, point, expected = [0], V[0], []
    for _ in range(8):
        support.append(np.argmin(V @ (point - x)))
        _, (weights,) = peers.nnls([x], V[support])
        point = weights / weights.sum() @ V[support]
        expected.append(lp(point - x, 2))
    assert_allclose(errors[1:9], expected, rtol=1e-6)


@pytest.mark.parametrize("shape", [(5, 40), (16, 40), (31, 40), (70, 40), (300, 40)], ids=str)
@pytest.mark.parametrize("kind", ["plain", "missing", "own_weights", "many"])
def test_wolfes_method_needs_no_help_with_ordinary_targets(rng, monkeypatch, shape, kind):
    """The loop finishes whatever Wolfe's method cannot, and so would hide a fault in it."""
    problem = measured(rng, 2, [kind], shape, n_targets=40)
    problem.X += 0.2 * rng.normal(size=problem.X.shape)
    if kind == "own_weights":
        problem.feature_weights = rng.uniform(0.5, 1, problem.X.shape)
    monkeypatch.setattr(solver, "Loop", None)
    problem.assert_proved(problem.solve(eps=0))


@pytest.mark.parametrize("n_atoms", [3, 8, 24, 33, 200])
@pytest.mark.parametrize("count", [1, 30])
@pytest.mark.parametrize(
    "kind", ["loose", "inside", "capped", "warm", "masked", "sparse", "logged"]
)
def test_wolfes_method_needs_no_help_with_ordinary_options(rng, monkeypatch, n_atoms, count, kind):
    V, W = rng.normal(size=(n_atoms, 250)), rng.dirichlet(np.full(n_atoms, 0.2), count)
    X = W @ V + (kind != "inside") * 0.3 * rng.normal(size=(count, 250))
    eps, allowed = 0.05 * radius(V, 2) * (kind in ("loose", "inside")), W.max(axis=1)[:, None] > W
    options = {
        "capped": {"max_atoms": 2},
        "warm": {"init": W},
        "masked": {"allowed": allowed},
        "logged": {"history": True},
    }.get(kind, {})
    monkeypatch.setattr(solver, "Loop", None)
    result = project(X, sparse.csr_matrix(V) if kind == "sparse" else V, eps=eps, **options)

    assert_allclose(result.error, lp(result.weights @ V - X, 2), rtol=1e-10, atol=1e-12)
    (weights,) = peers.nnls(X[:1], V[allowed[0]] if kind == "masked" else V)[1]
    distance = lp(weights / weights.sum() @ (V[allowed[0]] if kind == "masked" else V) - X[0], 2)
    assert result.lower_bound[0] <= distance + 1e-9
    if kind == "capped":
        assert result.cardinality.max() <= 2
    else:
        assert result.error[0] <= np.hypot(distance, eps) + 1e-9


def test_dictionaries_of_one_shape_share_a_workspace_but_no_answer(rng):
    V, other = rng.normal(size=(2, 20, 5))
    X = rng.normal(size=(10, 5))
    first = project(X, V, eps=0).weights
    project(5 * X, other, eps=0)
    with pytest.raises(ValueError, match="NaN"):
        project(np.nan * X, other, eps=0)
    assert (project(X, V, eps=0).weights != first).nnz == 0


def test_wolfes_method_keeps_its_digits_on_nearly_parallel_atoms(rng, monkeypatch):
    V = np.cumsum(np.cumsum(rng.normal(size=(300, 150)), axis=1), axis=1)
    X = rng.dirichlet(np.full(300, 0.05), 50) @ V + 10 * rng.normal(size=(50, 150))
    monkeypatch.setattr(solver, "Loop", None)
    assert_proved(project(X, V, eps=0, certificate=True), X, V, 2, 0)


@pytest.mark.parametrize("n_atoms", [2, 5, 8])
def test_the_stored_maps_alone_give_the_weights_of_nnls(rng, n_atoms):
    V, X = rng.normal(size=(n_atoms, 9)), rng.normal(size=(30, 9))
    tables = tableaus(V @ V.T, n_atoms)
    for x, expected in zip(X, peers.nnls(X, V)[1], strict=True):
        image = np.r_[V @ x, 1] @ tables[np.dot(expected > 0, 2 ** np.arange(n_atoms))]
        assert (image >= 0).all()
        assert_allclose(image[:n_atoms] * (expected > 0), expected, atol=1e-5)


def test_a_guess_that_lost_digits_is_corrected_without_the_loop(rng, monkeypatch):
    """Tableaus that are slightly off stand in for rounding."""
    V = rng.normal(size=(20, 40))
    X = rng.dirichlet(np.full(20, 0.3), 30) @ V + 0.3 * rng.normal(size=(30, 40))
    monkeypatch.setattr(guesses, "tableaus", lambda *given: (1 + 1e-4) * tableaus(*given))
    monkeypatch.setattr(solver, "Loop", None)
    result = project(X, V, eps=0, certificate=True)
    assert_proved(result, X, V, 2, 0)
    assert_allclose(result.weights.toarray(), peers.nnls(X, V)[1], rtol=0, atol=1e-5)
