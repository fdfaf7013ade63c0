"""`refine=True` inside a domain that peels."""

from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import ConvergenceWarning

from skcara import Status, approximate, project, sparsity_path
from skcara._solvers.block import Block
from skcara.domains import BirkhoffPolytope, Box, Simplex
from tests.domains.conftest import LISTED
from tests.domains.test_peeling import PEELING, mix_of_permutations
from tests.judges import assert_convex, conjugate, lp


def without_peel(domain, **members):
    known = {name: getattr(domain, name) for name in ("oracle", "nearest_vertex", "diameter")}
    return SimpleNamespace(**known, **members)


def assert_measured(result, X, p=2, weights=1.0):
    assert_convex(result.weights)
    assert_array_equal(result.cardinality, np.diff(result.weights.indptr))
    residuals = np.nan_to_num(result.reconstruct() - X) * np.asarray(weights) ** (1 / p)
    assert_allclose(result.error, lp(residuals, p), atol=1e-13)


def spares_zeros(result, x):
    return not result.atoms[:, x == 0].any()


@pytest.mark.parametrize(("p", "eps"), [(2, 0), (2, 0.1), (1, 1e-9), (3, 0.3), (np.inf, 0.05)])
@pytest.mark.parametrize("name", PEELING)
def test_targets_inside_and_outside_get_proved_answers_that_are_never_longer(name, p, eps, rng):
    domain, vertices = LISTED[name]()
    X = rng.dirichlet(np.full(len(vertices), 0.5), 6) @ vertices
    X[3:] += rng.normal(size=X[3:].shape) * [[1e-3], [0.1], [3]]
    options = {"p": p, "eps": eps, "on_outside": "ignore", "certificate": True}
    result, plain = (approximate(X, domain, refine=refine, **options) for refine in (True, False))
    assert_measured(result, X, p)
    assert (result.cardinality <= plain.cardinality).all()
    assert_array_equal(result.status, plain.status)
    assert (result.error[result.status == Status.CONVERGED] <= (eps or 2e-6)).all()
    proved = (result.dual @ vertices.T).min(axis=1) - (result.dual * X).sum(axis=1)
    assert (lp(result.dual, conjugate(p)) <= 1 + 1e-12).all()
    assert (result.lower_bound <= np.maximum(proved, 0) + 1e-12).all()
    assert (result.lower_bound[result.status == Status.OUTSIDE] > eps).all()


@pytest.mark.parametrize("options", [{}, {"p": 1}, {"solver": "pfw"}, {"max_steps": 1}], ids=str)
def test_a_large_lottery_does_not_wait_for_frank_wolfe(options, rng):
    x = mix_of_permutations(rng, 60, rng.dirichlet(np.ones(10)))
    result = approximate(x, BirkhoffPolytope(60), eps=1e-9, refine=True, history=True, **options)
    assert_measured(result, x, options.get("p", 2))
    assert (result.status[0], result.cardinality[0]) == (Status.CONVERGED, 10)
    assert result.n_steps[0] < 120
    assert spares_zeros(result, x)


@pytest.mark.parametrize(("p", "eps"), [(2, 0), (2, 1e-9), (1, 1e-6), (np.inf, 1e-6)])
@pytest.mark.parametrize("name", PEELING)
def test_a_mix_of_few_vertices_keeps_off_its_zeros(name, p, eps, rng):
    domain, vertices = LISTED[name]()
    for count in (1, 2, 3, 4):
        chosen = vertices[rng.integers(len(vertices), size=count)]
        x, unused = rng.dirichlet(np.ones(count)) @ chosen, ~chosen.any(axis=0)
        result = approximate(x, domain, p=p, eps=eps, refine=True)
        assert result.status[0] == Status.CONVERGED
        assert not result.atoms[:, unused].any()


def test_a_path_shortens_with_eps_and_keeps_off_zeros(rng):
    x, tolerances = mix_of_permutations(rng, 12, 2.0 ** -np.r_[1:10, 9]), [0.3, 0, 0.03]
    results = sparsity_path(x, BirkhoffPolytope(12), eps=tolerances, refine=True)
    for result, eps in zip(results, tolerances, strict=True):
        assert_measured(result, x)
        assert result.error[0] <= max(eps, 1e-13)
        assert spares_zeros(result, x)
    assert results[0].cardinality < results[2].cardinality < results[1].cardinality


def test_a_cap_keeps_the_heaviest_permutations_with_the_best_weights(rng):
    x, domain = mix_of_permutations(rng, 12, [0.4, 0.3, 0.2, 0.06, 0.04]), BirkhoffPolytope(12)
    capped, enough = (project(x, domain, eps=0, max_atoms=k, refine=True) for k in (3, 5))
    assert_measured(capped, x)
    assert (capped.status[0], capped.cardinality[0]) == (Status.MAX_ATOMS, 3)
    assert capped.error <= project(x, domain, eps=0, max_atoms=3).error + 1e-13
    assert_allclose(capped.error, project(x, capped.atoms, eps=0).error)
    assert spares_zeros(capped, x)
    with pytest.warns(ConvergenceWarning):
        hasty = project(x, domain, eps=0, max_atoms=3, refine=True, max_steps=1)
    assert_allclose(hasty.error, capped.error)
    assert (enough.status[0], enough.cardinality[0]) == (Status.CONVERGED, 5)


@pytest.mark.parametrize("kind", ["missing", "shared weights", "own weights"])
def test_features_that_do_not_count_may_hold_anything(kind, rng):
    X = np.array([mix_of_permutations(rng, 12, rng.dirichlet(np.ones(6))) for _ in range(2)])
    weights, skipped = rng.uniform(0.1, 9, X.shape), rng.permutation(144)[:6]
    weights[:, skipped], X[:, skipped] = 0, np.nan if kind == "missing" else 7
    weights = {"missing": None, "shared weights": weights[0], "own weights": weights}[kind]
    options = {"eps": 1e-9, "nan_policy": "omit", "feature_weights": weights}
    result = approximate(X, BirkhoffPolytope(12), refine=True, **options)
    assert_measured(result, X, weights=1 if weights is None else weights)
    assert (result.error <= 1e-9).all()
    assert (result.cardinality <= 6).all()


def test_frank_wolfe_is_kept_where_it_is_shorter_even_after_its_head_start(rng):
    box, x = Box(0, np.ones(3000)), rng.random(3000)

    def staircase(point):
        levels = np.sort(np.r_[0, point, 1])
        return zip(np.diff(levels), (point >= level for level in levels[1:]), strict=True)

    result = approximate(x, without_peel(box, peel=staircase), eps=0.03, refine=True)
    assert result.cardinality <= approximate(x, box, eps=0.03).cardinality
    assert result.error <= 0.03


def test_a_tie_goes_to_the_peeled_answer():
    """The centre of a square is the middle of either diagonal."""
    for diagonal in ([[0, 0], [1, 1]], [[0, 1], [1, 0]]):
        pairs = [(0.5, corner) for corner in diagonal]
        square = without_peel(Box(0, np.ones(2)), peel=lambda point, pairs=pairs: pairs)
        assert sorted(approximate([0.5, 0.5], square, refine=True).atoms.tolist()) == diagonal


def test_a_cancelled_job_peels_no_further(monkeypatch):
    drawn = []

    def peel(point):
        for vertex in np.eye(50):
            drawn.append(vertex)
            yield 0.02, vertex

    def interrupt(block):
        if drawn:
            raise KeyboardInterrupt

    monkeypatch.setattr(Block, "check_cancelled", interrupt)
    with pytest.raises(KeyboardInterrupt):
        approximate(np.full(50, 0.02), without_peel(Simplex(50), peel=peel), eps=0, refine=True)
    assert len(drawn) == 1


def refuse(point):
    raise NotImplementedError


@pytest.mark.parametrize(
    "peel", [None, refuse, lambda point: [], lambda point: [(1, np.eye(4)[0])]]
)
def test_a_peel_that_is_missing_or_wrong_costs_nothing_but_time(peel):
    x = [0.1, 0.2, 0.3, 0.4]
    result = approximate(x, without_peel(Simplex(4), peel=peel), eps=1e-9, refine=True)
    assert_allclose(result.reconstruct(), [x], atol=1e-9)


def test_without_refine_nothing_is_peeled():
    domain = without_peel(Simplex(2), peel=lambda point: pytest.fail("peeled"))
    assert approximate([0.5, 0.5], domain).cardinality[0] == 2


@pytest.mark.parametrize(
    "pair", [(-1.0, [1, 0]), (np.nan, [1, 0]), (1.0, [1, 0, 0]), (1.0, [np.nan, 0])], ids=str
)
def test_a_faulty_peel_gets_a_clear_error(pair):
    with pytest.raises(ValueError, match=r"SimpleNamespace\.peel"):
        approximate([0.5, 0.5], without_peel(Simplex(2), peel=lambda point: [pair]), refine=True)


@pytest.mark.parametrize(("name", "most"), [("dense_10", 50), ("dense_16", 76), ("sparse_16", 16)])
def test_a_public_matrix_takes_no_more_than_the_best_published_count(name, most, real_data):
    x = real_data("birkhoff")[name][0] / 100_000
    result = approximate(x, BirkhoffPolytope(int(name[-2:])), eps=1e-9, refine=True)
    assert_allclose(result.reconstruct()[0], x, atol=1e-9)
    assert result.cardinality[0] <= most
    assert spares_zeros(result, x)
