"""Dictionaries with repeats, ties, too few dimensions or too many."""

import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from tests.hard_input import problems
from tests.hard_input.problems import (
    DICTIONARIES,
    around_the_hull,
    assert_distances,
    corners,
    every_exact_method,
    every_method,
    in_the_hull,
    proved,
)
from tests.judges import dense, lp, optimum, radius


@functools.cache
def judged(dictionary, p):
    """Return targets, atoms, and the errors that another solver reaches."""
    rng = np.random.default_rng(0)
    V = dictionary(rng, (20, 5))
    X = in_the_hull(rng, V)[1:] + rng.normal(size=(3, 5)) * (radius(V, np.inf) or 1.0) * 0.5
    return X, V, optimum(X, V, p)


@every_method
def test_no_other_solver_does_better_on_any_kind_of_dictionary(method):
    for dictionary in DICTIONARIES:
        X, V, errors = judged(dictionary, method["p"])
        result, size = proved(X, V, **method), radius(V, method["p"])
        allowed = method.get("eps", 0) * size + 1e-6 * (size + errors)
        assert (result.error <= errors + allowed).all(), dictionary.__name__
        assert (result.lower_bound <= errors * (1 + 1e-12)).all(), dictionary.__name__


@every_exact_method
@pytest.mark.parametrize("shape", [(9, 4), (40, 12), (150, 6)], ids=str)
def test_any_kind_of_dictionary_is_solved_exactly(rng, method, shape):
    for dictionary in DICTIONARIES[1:]:
        V = dictionary(rng, shape)
        result = proved(np.vstack([in_the_hull(rng, V), around_the_hull(rng, V)]), V, **method)
        rounding = 1e-14 * lp(V, method["p"]).max()  # Of the targets themselves.
        allowed = 1e-6 * radius(V, method["p"]) + rounding
        assert (result.error[:4] <= allowed).all(), dictionary.__name__


@every_method
@pytest.mark.parametrize("n_atoms", [1, 20])
def test_a_hull_that_is_one_point_takes_all_the_weight(rng, method, n_atoms):
    for atom in (rng.normal(size=3), np.zeros(3)):
        X = atom + rng.normal(size=(4, 3)) * [[0], [1e-15], [1], [1e30]]
        # The radius is 0, so eps is in the data's units.
        result = proved(X, np.tile(atom, (n_atoms, 1)), **method)
        assert_array_equal(result.cardinality, 1)
        assert_allclose(result.error, lp(X - atom, method["p"]), rtol=1e-14)


@every_method
@pytest.mark.parametrize("storage", [np.asarray, sparse.csr_matrix])
def test_an_all_zero_atom_takes_the_weight_that_is_left(method, storage):
    V = np.vstack([np.zeros(3), np.eye(3)])
    X = np.array([[0.1, 0.2, 0.3], [-1, -2, -3]])
    result = proved(X, storage(V), **method)
    assert_distances(result, lp(np.minimum(X, 0), method["p"]), V, method)
    if "eps" not in method:
        assert_allclose(dense(result.weights)[0], [0.4, 0.1, 0.2, 0.3], atol=1e-9)


@every_method
@pytest.mark.parametrize("rank", [1, 2])
def test_a_flat_hull_is_as_far_as_the_target_is_off_it(rng, method, rank):
    flat = np.vstack([corners(rank), rng.uniform(-1, 1, size=(20, rank))])
    V = np.column_stack([flat, np.full((len(flat), 6 - rank), 3.0)])
    X = rng.uniform(-1, 1, size=(3, 6))
    distances = lp(X[:, rank:] - 3, method["p"])
    assert_distances(proved(X, V, **method), distances, V, method)


@every_method
def test_a_target_that_is_an_atom_is_that_atom_alone(rng, method):
    V = problems.near_duplicates(rng, (30, 4))
    result = proved(V, V, **method)
    assert_array_equal(result.cardinality, 1)
    assert_array_equal(result.n_steps, 0)
    assert_allclose(result.reconstruct(), V, rtol=0, atol=1e-14)


@every_exact_method
def test_a_target_on_a_face_uses_only_that_face(rng, method):
    V = rng.normal(size=(8, 12))  # Affinely independent, so the weights are unique.
    W = np.zeros((3, 8))
    W[0, :2], W[1, 2:5], W[2, [0, 7]] = 1 / 2, [0.2, 0.3, 0.5], [1e-4, 1 - 1e-4]
    assert_allclose(dense(proved(W @ V, V, **method).weights), W, atol=1e-9)


@every_method
def test_ties_among_the_corners_of_a_cube(rng, method):
    V = corners(5 if "eps" in method else 8)
    X = rng.integers(-2, 3, size=(12, V.shape[1])).astype(float)
    distances = lp(X - np.clip(X, -1, 1), method["p"])
    assert_distances(proved(X, V, **method), distances, V, method)


@pytest.mark.parametrize("p", [1, np.inf])
@pytest.mark.parametrize("shape", [(30, 30), (200, 25), (25, 80)], ids=str)
def test_the_simplex_method_does_not_cycle_on_binary_data(rng, p, shape):
    X, V = problems.binary(rng, (6, shape[1])), problems.binary(rng, shape)
    result = proved(X, V, p=p)
    assert_allclose(result.error, optimum(X, V, p), atol=1e-6)
    assert result.n_steps.max() <= 4 * min(shape)


@every_method
def test_far_more_atoms_than_features(rng, method):
    V = np.vstack([rng.uniform(-1, 1, size=(5000, 2)), corners(2)])
    X = rng.uniform(-2, 2, size=(6, 2))
    result = proved(X, V, **method)
    assert_distances(result, lp(X - np.clip(X, -1, 1), method["p"]), V, method)
    assert "eps" in method or result.cardinality.max() <= 3


@every_method
def test_far_more_features_than_atoms(method):
    V = np.kron(np.eye(3), np.ones(400))  # By symmetry, the centre is nearest to the origin.
    distance = lp(V.mean(axis=0, keepdims=True), method["p"])
    assert_distances(proved(np.zeros(1200), V, **method), distance, V, method)


@pytest.mark.parametrize("p", [1, 2, 3, np.inf])
@pytest.mark.parametrize("dictionary", [problems.near_duplicates, problems.on_a_plane])
def test_a_degenerate_dictionary_large_enough_for_shortlists(rng, dictionary, p):
    V = dictionary(rng, (2**15, 16))
    result = proved(np.vstack([in_the_hull(rng, V), around_the_hull(rng, V)]), V, p=p)
    assert (result.error[:4] <= 1e-6 * radius(V, p)).all()


@every_method
def test_the_usgs_library(rng, real_data, method):
    V = real_data("usgs")["library"].astype(float)
    mixtures = in_the_hull(rng, V)[:3]
    noise = rng.normal(scale=0.01, size=(2, V.shape[1]))
    result = proved(np.vstack([mixtures, mixtures[1:] + noise]), V, **method)
    p = method["p"]
    reachable = np.append(np.zeros(3), lp(noise, p))
    assert (result.error <= reachable + method.get("eps", 1e-6) * radius(V, p)).all()


@every_exact_method
@pytest.mark.parametrize("dictionary", [problems.gaussian, problems.duplicates, problems.binary])
def test_the_order_of_the_atoms_changes_neither_error_nor_projection(rng, method, dictionary):
    X, V = rng.normal(size=(4, 8)), dictionary(rng, (30, 8))
    result, shuffled = proved(X, V, **method), proved(X, rng.permutation(V), **method)
    assert_allclose(shuffled.error, result.error, atol=1e-8)
    # Nearer to p = 1 or ∞ the projection is unique, but float64 cannot tell it from its neighbours.
    if 1.5 <= method["p"] <= 3:
        assert_allclose(shuffled.reconstruct(), result.reconstruct(), atol=1e-7)
