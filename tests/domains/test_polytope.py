"""The polytope's oracle stays exact where a linear program's tolerances would bite."""

from itertools import permutations

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.spatial import ConvexHull
from scipy.spatial.distance import cdist

from skcara.domains import Polytope

AXES = np.eye(3)


@pytest.fixture
def hull(rng):
    """The inequalities and the vertices of a random polytope, by Qhull."""
    hull = ConvexHull(rng.normal(size=(12, 3)))
    return hull.equations[:, :-1], -hull.equations[:, -1], hull.points[hull.vertices]


@pytest.mark.parametrize("units", [1, 1e-30, 1e30, [1e-12, 1, 1e12]])
def test_units_of_features_and_of_constraints_do_not_matter(hull, units, rng):
    A, b, vertices = hull
    units = np.ones(3) * units
    sizes = 10 ** rng.uniform(-12, 12, size=len(A))
    polytope = Polytope(A / units * sizes[:, None], b * sizes)
    directions = rng.normal(size=(10, 3))
    best = vertices[(directions @ vertices.T).argmin(axis=1)]
    assert_allclose(polytope.oracle(directions / units) / units, best, atol=1e-12)
    assert polytope.diameter(1) == pytest.approx(np.ptp(vertices, axis=0) @ units, abs=0, rel=1e-9)


def test_a_polytope_far_from_the_origin_keeps_its_shape(hull, rng):
    A, b, vertices = hull
    shift = np.array([1e8, -2e8, 3e8])
    directions = rng.normal(size=(10, 3))
    best = vertices[(directions @ vertices.T).argmin(axis=1)]
    assert_allclose(Polytope(A, b + A @ shift).oracle(directions), best + shift, rtol=1e-13)


def test_near_ties_on_a_face_are_settled_and_each_vertex_has_one_form(hull, rng):
    A, b, vertices = hull
    directions = np.vstack([-A + size * rng.normal(size=A.shape) for size in (0, 1e-11, 1e-8)])
    found = Polytope(A, b).oracle(directions)
    least = (directions @ vertices.T).min(axis=1)
    assert_allclose((found * directions).sum(axis=1), least, rtol=0, atol=1e-13)
    distances = cdist(found, vertices)
    assert distances.min(axis=1).max() < 1e-12
    assert len(np.unique(found, axis=0)) == len(set(distances.argmin(axis=1)))


def test_redundant_sparse_equalities_give_the_permutations(rng):
    sums = sparse.csr_array(np.vstack([np.kron(AXES, np.ones(3)), np.kron(np.ones(3), AXES)]))
    polytope = Polytope(-sparse.eye(9), np.zeros(9), sums, np.ones(6))
    vertices = np.reshape(list(permutations(AXES)), (6, 9))
    directions = rng.normal(size=(10, 9))
    best = vertices[(directions @ vertices.T).argmin(axis=1)]
    assert_array_equal(polytope.oracle(directions), best)


def test_a_constant_feature_does_not_drown_the_others():
    segment = Polytope([[1, 0], [-1, 0]], [1, 1], A_eq=[0, 1], b_eq=7)
    assert_array_equal(segment.oracle([[1, 1e30], [-1, 1e30]]), [[-1, 7], [1, 7]])
    assert segment.diameter(2) == 2


def test_rounding_in_place_of_zeros_and_a_remote_constraint_do_no_harm():
    A = np.vstack([1e-17 - AXES, np.ones(3), np.ones(3)])
    polytope = Polytope(A, [-1e4, -1e4, -1e4, 3e4 + 1, 1e18])
    assert_allclose(polytope.oracle(-AXES), 1e4 + AXES, rtol=1e-14)
    assert polytope.diameter(1) == pytest.approx(3)


def test_a_single_point_is_a_polytope():
    point = Polytope([[1, 0], [0, 1], [-1, -1]], [2, 3, -5])
    assert_array_equal(point.oracle([[1, -1], [0, 0]]), [[2, 3], [2, 3]])
    assert point.diameter(2) == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([[1], [-1]], [0, -1]), "is empty"),
        (([[1], [-1]], [1e-20, -2e-20]), "is empty"),
        (([[1, 0], [-1, 0]], [0, -1]), "is empty"),
        (([[1], [-1], [0]], [1, 1, -1]), "is empty"),
        (([[1], [-1]], [1, 1], [[1]], [2]), "is empty"),
        (([[1], [-1]], [1, 1], [[0]], [2]), "is empty"),
        (([[1, 1]], [1]), "unbounded: feature 0 has no lower limit"),
        (([[1, 0], [-1, 0], [0, -1]], [1, 1, 0]), "unbounded: feature 1 has no upper limit"),
        (([[1, 0], [-1, 0]], [1, 1]), "unbounded: feature 1"),
        (([[1], [-1]], [1]), "b_ub must have one entry for each of the 2 rows"),
        (([[1], [-1]], [1, np.nan]), "b_ub contains NaN"),
        (([[1], [-1]], [1, 1], [[1]]), "given together"),
        (([[1], [-1]], [1, 1], [[1, 1]], [1]), "A_eq has 2 columns"),
    ],
)
def test_what_is_not_a_polytope_is_refused_by_name(arguments, message):
    with pytest.raises(ValueError, match=message):
        Polytope(*arguments)
