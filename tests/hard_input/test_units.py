"""The answer does not depend on the units, the origin or the dtype of the data."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.datasets import load_digits

from skcara import SparseProjector, Status, approximate, project
from tests.hard_input.problems import (
    NO_GRAM,
    assert_distances,
    corners,
    every_exact_method,
    every_method,
    in_the_hull,
    mixed_scales,
    proved,
)
from tests.judges import assert_proved, dense, lp, radius

CHANGES_OF_UNITS = [(1e-100, 0), (3e-9, 0), (7e12, 0), (1e100, 0), (1, 1e6), (1e-100, -1e6)]


def assert_same_in_any_units(X, V, method, storage=np.asarray):
    reference = proved(X, storage(V), **method)
    for scale, shift in CHANGES_OF_UNITS:
        result = proved((X + shift) * scale, storage((V + shift) * scale), **method)
        assert_allclose(dense(result.weights), dense(reference.weights), atol=1e-6)
        assert_allclose(result.error / scale, reference.error, atol=1e-6)
        assert_allclose(result.n_steps, reference.n_steps, atol=2, rtol=0.1)


@every_method
def test_scale_and_shift_change_neither_weights_nor_steps(rng, method):
    assert_same_in_any_units(rng.normal(size=(3, 6)), rng.normal(size=(12, 6)), method)


@every_exact_method
def test_sparse_atoms_are_as_indifferent_to_units(rng, method):
    X, V = rng.normal(size=(3, 6)), rng.normal(size=(12, 6))
    assert_same_in_any_units(X, V, method, sparse.csr_matrix)


@pytest.mark.parametrize("shape", [(40, 10), (200, 10), (4200, 128)], ids=str)
def test_larger_dictionaries_are_as_indifferent_to_units(rng, shape):
    assert_same_in_any_units(2 * rng.normal(size=(2, shape[1])), rng.normal(size=shape), {"p": 2})


@pytest.mark.parametrize("p", [1, np.inf])
@pytest.mark.parametrize("scale", [1e-100, np.pi, 1e100])
def test_ties_between_atoms_of_integers_fall_the_same_way_in_any_units(p, scale):
    V, X = np.split(load_digits().data[:1128], [1000])
    expected = project(X, V, p=p).weights
    assert_allclose(dense(project(X * scale, V * scale, p=p).weights), dense(expected), atol=1e-9)


@pytest.mark.parametrize("scale", [1e-100, 1e100])
def test_the_default_eps_follows_the_units(scale):
    V = corners(4) * scale  # Every corner is 2 from the centre.
    assert_allclose(SparseProjector().fit(V).eps_, 0.02 * scale)


@every_method
def test_features_whose_scales_differ_by_a_billion(rng, method):
    widths = np.logspace(0, 9, 4)
    X, V = rng.uniform(-2, 2, size=(4, 4)) * widths, corners(4) * widths
    distances = lp(X - np.clip(X, -widths, widths), method["p"])
    assert_distances(proved(X, V, **method), distances, V, method)


@every_exact_method
def test_a_small_eps_fits_the_smallest_of_such_features_too(rng, method):
    V = mixed_scales(rng, (40, 6))
    assert (proved(in_the_hull(rng, V), V, eps=1e-10, **method).error < 0.5).all()


@every_method
@pytest.mark.parametrize("distance", [1e4, 1e12])
def test_far_targets_get_their_distance(rng, method, distance):
    X, V = distance * rng.normal(size=(3, 3)), corners(3)
    distances = lp(X - np.clip(X, -1, 1), method["p"])
    assert_distances(proved(X, V, **method), distances, V, method)


@every_exact_method
@pytest.mark.parametrize("distance", [1e17, 1e20, 1e100])
def test_targets_from_which_the_hull_is_a_point_get_convex_weights(rng, method, distance):
    X, V = distance * rng.normal(size=(8, 3)), rng.normal(size=(10, 3))
    assert_allclose(proved(X, V, **method).error, lp(X, method["p"]), rtol=1e-14)


@pytest.mark.parametrize("working_memory", [None, NO_GRAM])
@pytest.mark.parametrize("height", [1e3, 1e5, 1e6])
def test_a_target_high_above_a_face_lands_straight_below(height, working_memory):
    V = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, -1]])
    result = proved([0.2, 0.3, height], V, p=2, working_memory=working_memory)
    assert_allclose(dense(result.weights), [[0.5, 0.2, 0.3, 0]], atol=1e-8)


def test_the_approximator_names_far_targets_as_outside():
    X, V = [[0.5, 0.5], [1e9, 0]], corners(2)
    with pytest.warns(UserWarning, match=r"1 of 2 targets lie outside.*up to 1e\+09"):
        result = approximate(X, V, eps=0.01, certificate=True)
    assert_array_equal(result.status, [Status.CONVERGED, Status.OUTSIDE])
    assert_proved(result, X, V, 2, 0.01, must_reach=True)


@pytest.mark.parametrize("p", [1, 2, 3])
def test_scales_beyond_float64_are_refused(p):
    with pytest.raises(ValueError, match=r"1e140 times farther.*same units"):
        project([1e100, 0], corners(2) * 1e-100, p=p)
    with pytest.raises(ValueError, match=r"too far apart.*Divide"):
        project([0, 0], corners(2) * 1.7e308, p=p)


@every_method
def test_large_float32_entries_are_solved_in_float64(rng, method):
    X, V = (np.float32(1e5 * 5e4 ** rng.random((count, 5))) for count in (3, 12))
    result, exact = proved(X, V, **method), proved(np.float64(X), np.float64(V), **method)
    assert_array_equal(dense(result.weights), dense(exact.weights))


@every_exact_method
@pytest.mark.parametrize("storage", [np.asarray, sparse.csr_matrix])
def test_integers_at_the_ends_of_their_range_do_not_wrap_around(method, storage):
    for dtype in (np.uint8, np.int8, np.uint16, np.int32, np.int64, np.uint64):
        low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
        X, V = np.array([[high, low]], dtype), np.array([[low, low], [high, high]], dtype)
        result = proved(storage(X), storage(V), **method)
        assert_allclose(result.error, (high - low) / 2 * 2 ** (1 / method["p"]))


@every_method
def test_uint8_images_give_the_weights_of_their_values(rng, method):
    X, V = (rng.integers(256, size=(count, 16), dtype=np.uint8) for count in (2, 8))
    result, exact = proved(X, V, **method), proved(np.float64(X), np.float64(V), **method)
    assert_array_equal(dense(result.weights), dense(exact.weights))


@pytest.mark.parametrize("storage", [np.asarray, sparse.csr_matrix])
def test_an_estimator_scores_and_restores_uint8_images(storage):
    X, V = np.uint8([[255, 0]]), np.uint8([[0, 0], [255, 255]])
    model = SparseProjector(eps=0).fit(storage(V))
    assert_allclose(dense(model.inverse_transform(model.transform(X))), [[127.5, 127.5]])
    assert_allclose(model.score(storage(X)), -2 * 127.5**2)
    assert_allclose(SparseProjector().fit(storage(V)).eps_, radius(V, 2) / 100)
