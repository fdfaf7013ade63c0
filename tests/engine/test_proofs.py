"""Inputs on which a proof was once false, or an answer depended on the other rows."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.spatial.distance import cdist

from benchmarks.workloads import digits
from skcara import SparseConvexRegressor, SparseProjector, Status, approximate, project
from skcara.domains import Box, Simplex
from tests.judges import dense, lp

NORMS = [1, 1.5, 2, 3, np.inf]


def test_a_model_that_solved_at_p_1_proves_true_bounds_at_p_2(rng):
    X, V = digits()
    X = np.where(rng.random((50, 64)) < 0.1, np.nan, X[:50])
    model = SparseProjector(p=1, eps=0, nan_policy="omit").fit(V)
    model.transform(X)
    found, fresh = model.set_params(p=2).decompose(X), project(X, V, eps=0, nan_policy="omit")
    assert_allclose([found.lower_bound, found.error], [fresh.error] * 2, rtol=1e-9)


def test_ties_do_not_lengthen_a_minimal_support():
    atoms = [[2, 2], [2, 4], [4, 1], [6, 4]]
    result = project([4, 3], atoms, eps=0, fit_scale=True, ties="nearest", refine=True)
    assert_allclose(result.reconstruct(), [[4, 3]])
    assert (result.cardinality[0], result.minimal[0]) == (2, True)


def test_the_error_is_that_of_the_weights_on_badly_scaled_atoms():
    V, x = np.array([[-9000, 2], [-8000, -1], [2000, -2]]), np.array([-2200, -1.0])
    result = approximate([x, x], V, eps=0)
    assert_allclose(result.error, lp(result.weights @ V - x, 2), rtol=0, atol=1e-14 * 7000)


@pytest.mark.filterwarnings("ignore::skcara.InputWarning")
@pytest.mark.parametrize("p", [1, 2, 3])
@pytest.mark.parametrize("solver", ["fcfw", "afw"])
@pytest.mark.parametrize("hull", [[[0, 0], [1000, 0]], Box([0, 0], [1000, 0])])
def test_a_feature_that_does_not_count_has_no_part_in_a_relative_eps(p, solver, hull):
    options = {"p": p, "solver": solver, "on_outside": "ignore", "nan_policy": "omit"}
    with_gap = approximate([[np.nan, 1], [500, 1]], hull, **options)
    weightless = approximate([[3, 1], [500, 1]], hull, feature_weights=[[0, 1], [1, 1]], **options)
    for result in with_gap, weightless:
        assert result.status.tolist() == [Status.OUTSIDE, Status.CONVERGED]


def test_a_domain_keeps_its_radius_in_a_feature_that_no_probe_varies():
    X = np.where(np.eye(200), 0.999, np.nan)
    assert (approximate(X, Simplex(200), nan_policy="omit").cardinality == 1).all()


@pytest.mark.parametrize("p", NORMS)
def test_a_filled_missing_value_does_not_depend_on_the_number_of_targets(p):
    V, x = [[1, 2, 9], [2, 1, 1], [3, 3, 1], [1, 4, 1]], [2, 3, np.nan]
    options = {"p": p, "eps": 0, "fit_scale": True, "nan_policy": "omit"}
    one, many = (project([x] * count, V, **options).reconstruct() for count in (1, 16))
    assert_allclose(many, np.tile(one, (16, 1)))


def test_a_huge_feature_that_the_targets_lack_does_not_refuse_a_free_scale():
    V = np.array([[1, 2, 3e9], [2, 1, 4e9]])
    result = project([[3, 3, np.nan]], V, eps=0, fit_scale=True, nan_policy="omit")
    assert_allclose(result.reconstruct(), [V.sum(axis=0)])


@pytest.mark.parametrize("p", NORMS)
def test_equally_near_neighbours_go_to_the_lower_index(rng, p):
    V, X = rng.integers(5, size=(60, 3)), rng.integers(5, size=(40, 3))
    distances = cdist(X, V, "minkowski", p=p).round(9)
    model = SparseConvexRegressor(p=p, n_neighbors=1).fit(V, np.arange(60))
    assert_array_equal(model.predict(X), distances.argmin(axis=1))
    assert_array_equal([model.predict([x])[0] for x in X], distances.argmin(axis=1))
    nearest = np.argsort(distances, axis=1, kind="stable")[:, :4]
    weights = dense(model.set_params(n_neighbors=4).decompose(X).weights)
    assert_allclose(np.take_along_axis(weights, nearest, axis=1).sum(axis=1), 1)


@pytest.mark.parametrize("p", [1, 2, 3])
@pytest.mark.parametrize("count", [5, 150])
@pytest.mark.parametrize("storage", [np.asarray, sparse.csr_matrix])
@pytest.mark.parametrize(
    "options", [{}, {"eps": 0}, {"eps": 0, "ties": "nearest"}, {"refine": True}], ids=str
)
def test_the_first_allowed_of_equal_atoms_takes_the_weight(rng, p, count, storage, options):
    V, X = storage(np.tile(rng.random((count, 3)), (3, 1))), 1.2 * rng.random((30, 3))
    assert project(X, V, p=p, **options).weights.indices.max() < count
    later = np.tile(np.arange(3 * count) >= count, (30, 1))
    used = project(X, V, p=p, allowed=later, **options).weights.indices
    assert ((count <= used) & (used < 2 * count)).all()
