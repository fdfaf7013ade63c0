"""Each domain's methods against brute force over its vertices, or against a closed form."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist, pdist

from skcara.domains import (
    BirkhoffPolytope,
    Box,
    Domain,
    LpBall,
    NuclearBall,
    PathPolytope,
    Polytope,
    Simplex,
)

SCALES = np.array([1e-200, 1e-20, 1, 1e20, 1e200])[:, None]


def test_oracle_finds_the_best_vertex_at_any_scale(listed, rng):
    domain, vertices = listed
    directions = rng.normal(size=(20, domain.n_features))
    scaled = directions * np.tile(SCALES, (4, 1))
    scaled.flags.writeable = False
    assert_array_equal(domain.oracle(scaled), vertices[(directions @ vertices.T).argmin(axis=1)])


def test_ties_and_zeros_give_a_vertex_with_its_usual_bytes(listed, rng):
    domain, vertices = listed
    directions = rng.integers(-1, 2, size=(30, domain.n_features)).astype(float)
    directions[0], directions[1] = 0.0, -0.0
    found = domain.oracle(directions)
    assert {row.tobytes() for row in found} <= {row.tobytes() for row in vertices + 0.0}
    assert_array_equal((found * directions).sum(axis=1), (directions @ vertices.T).min(axis=1))


def test_nearest_vertex_is_nearest(listed, rng):
    domain, vertices = listed
    if isinstance(domain, Polytope):
        assert not hasattr(domain, "nearest_vertex")
        return
    points = rng.normal(size=(50, domain.n_features))
    assert_array_equal(domain.nearest_vertex(points), vertices[cdist(points, vertices).argmin(1)])


@pytest.mark.parametrize("p", [1, 1.5, 2, 7, np.inf])
def test_diameter_is_exact_or_a_close_upper_bound(listed, p):
    domain, vertices = listed
    diameter = pdist(vertices, "minkowski", p=p).max()
    if isinstance(domain, (PathPolytope, Polytope)):
        assert diameter <= domain.diameter(p) <= 3 * diameter
    else:
        assert domain.diameter(p) == pytest.approx(diameter)


@pytest.mark.parametrize("domain", [Simplex(1), BirkhoffPolytope(1), Box([1], [1])])
def test_a_single_point_has_no_diameter(domain):
    assert domain.diameter(2) == 0
    assert domain.oracle([[3]]) == [[1]]


def test_domains_survive_pickling_under_their_public_names(listed, rng):
    domain, _ = listed
    copy = pickle.loads(pickle.dumps(domain))
    directions = rng.normal(size=(3, domain.n_features))
    assert_array_equal(copy.oracle(directions), domain.oracle(directions))
    assert isinstance(copy, Domain)
    assert type(copy).__module__ == "skcara.domains"
    assert len(repr(copy)) < 60


def test_threads_can_share_a_domain(listed, rng):
    domain, vertices = listed
    batches = rng.normal(size=(4, 5, domain.n_features))
    with ThreadPoolExecutor(2) as pool:
        found = list(pool.map(domain.oracle, batches))
    assert_array_equal(found, vertices[(batches @ vertices.T).argmin(axis=2)])


def test_oracle_checks_its_directions(listed):
    domain, _ = listed
    assert domain.oracle(np.empty((0, domain.n_features))).shape == (0, domain.n_features)
    with pytest.raises(ValueError, match=rf"must have shape \(n, {domain.n_features}\)"):
        domain.oracle(np.ones(domain.n_features))
    with pytest.raises(ValueError, match="directions contains NaN"):
        domain.oracle(np.full((1, domain.n_features), np.nan))


@pytest.mark.parametrize("q", [1.001, 1.5, 2, 3, 100])
def test_lp_ball_attains_the_dual_norm(q, rng):
    directions = rng.uniform(-1, 1, size=(5, 30))
    directions[0, :20] = 0
    vertices = LpBall(30, q, radius=3).oracle(np.vstack([directions * SCALES, np.zeros(30)]))
    assert_allclose(np.linalg.norm(vertices, q, axis=1), 3, rtol=1e-13)
    dual_norms = np.linalg.norm(directions, q / (q - 1), axis=1)
    assert_allclose((vertices[:5] * directions).sum(axis=1), -3 * dual_norms, rtol=1e-13)


@pytest.mark.parametrize("shape", [(1, 1), (1, 4), (3, 5), (6, 2), (4, 4)])
def test_nuclear_ball_attains_the_spectral_norm_with_rank_one(shape, rng):
    matrices = rng.normal(size=(5, *shape))
    matrices[0], matrices[1] = 0, np.eye(*shape)
    directions = matrices.reshape(5, -1)
    vertices = NuclearBall(shape, radius=2).oracle(directions * SCALES)
    singular_values = np.linalg.svd(vertices.reshape(5, *shape), compute_uv=False)
    assert_allclose(singular_values, np.tile(2 * np.eye(1, min(shape)), (5, 1)), atol=1e-14)
    spectral_norms = np.linalg.norm(matrices, 2, axis=(1, 2))
    assert_allclose((vertices * directions).sum(axis=1), -2 * spectral_norms, rtol=1e-13)


@pytest.mark.parametrize("ball", [LpBall(6, 2, radius=2), NuclearBall((2, 3), radius=2)])
def test_no_extreme_point_of_a_ball_is_nearer_than_the_nearest(ball, rng):
    points = rng.normal(size=(10, 6))
    others = ball.oracle(rng.normal(size=(2000, 6)))
    distances = np.linalg.norm(ball.nearest_vertex(points) - points, axis=1)
    assert (distances <= cdist(points, others).min(axis=1)).all()


@pytest.mark.parametrize("p", [1, 2, 2.5, np.inf])
@pytest.mark.parametrize("ball", [LpBall(6, 1.5), LpBall(6, 3, 2), NuclearBall((2, 3), 5)])
def test_diameter_of_a_ball_is_attained_on_an_axis_or_the_diagonal(ball, p, rng):
    directions = np.vstack([np.eye(1, 6), np.ones(6), rng.normal(size=(500, 6))])
    widest = 2 * np.linalg.norm(ball.oracle(directions), p, axis=1).max()
    assert ball.diameter(p) == pytest.approx(widest)


def test_other_lp_balls_say_that_they_have_no_nearest_vertex():
    with pytest.raises(NotImplementedError, match="q=3"):
        LpBall(2, 3).nearest_vertex([[1, 2]])


def test_a_box_keeps_its_own_copy_of_the_ends():
    upper = np.ones(2)
    box = Box(0, upper)
    upper[:] = 5
    assert_array_equal(box.oracle([[-1, -1]]), [[1, 1]])


@pytest.mark.parametrize(
    ("kind", "arguments", "message"),
    [
        (LpBall, (0, 2), "n_features must be an integer"),
        (LpBall, (3, 0.5), "q must be a number from 1"),
        (LpBall, (3, 2, -1), "radius must be"),
        (Simplex, (2.5,), "n_features must be an integer"),
        (BirkhoffPolytope, (0,), "n must be an integer"),
        (NuclearBall, (4,), "shape must be a pair"),
        (NuclearBall, ((2, 2), np.inf), "radius must be"),
        (Box, (0, 1), "a number and a vector"),
        (Box, ([0, 0], [1, 1, 1]), "one length"),
        (Box, (0, np.ones((2, 2))), "vectors"),
        (Box, (0, [1, np.inf]), "must be finite"),
        (Box, ([0, 2], 1), "empty: feature 1"),
        (PathPolytope, ([(0, 1, 0.5)], 0, 1), r"\(tail, head\) pairs"),
        (PathPolytope, ([(0, 1), (1, 2), (2, 1)], 0, 2), "cycle 1 -> 2 -> 1"),
        (PathPolytope, ([(0, 1)], 0, 7), "sink=7 is not an end"),
        (PathPolytope, ([(0, 1)], 0, 0), "must differ"),
        (PathPolytope, ([(0, 1)], 1, 0), "No path leads"),
        (PathPolytope, ([(0, 1), (2, 3)], 0, 3), "No path leads"),
    ],
)
def test_bad_arguments_are_refused_by_name(kind, arguments, message):
    with pytest.raises(ValueError, match=message):
        kind(*arguments)
