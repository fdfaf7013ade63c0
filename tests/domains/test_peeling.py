"""What each domain's `peel` yields, before any solver has looked at it."""

from itertools import combinations, islice, pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

from skcara.domains import BirkhoffPolytope, Box, PathPolytope, Simplex
from tests.domains.conftest import LISTED

PEELING = ["simplex", "box", "birkhoff", "paths"]


def peeled(domain, point):
    return tuple(map(np.array, zip(*domain.peel(point), strict=True)))


def mix_of_permutations(rng, n, weights):
    return sum(weight * np.eye(n)[rng.permutation(n)] for weight in weights).ravel()


@pytest.mark.parametrize("n_missing", [0, 1, 2])
@pytest.mark.parametrize("name", PEELING)
def test_vertices_add_up_to_the_point_and_keep_to_its_zeros(name, n_missing, rng):
    domain, vertices = LISTED[name]()
    for size in range(1, len(vertices) + 1):
        point = rng.dirichlet(np.ones(size)) @ rng.permutation(vertices)[:size]
        point[rng.permutation(len(point))[:n_missing]] = np.nan
        point.flags.writeable, known = False, ~np.isnan(point)
        weights, atoms = peeled(domain, point)
        assert (cdist(atoms, vertices).min(axis=1) == 0).all()
        assert (weights > 0).all()
        assert_allclose(weights.sum(), 1, atol=1e-13)
        assert_allclose((weights @ atoms)[known], point[known], atol=1e-13)
        assert not atoms[:, point == 0].any()


@pytest.mark.parametrize("name", PEELING)
def test_a_point_outside_gets_vertices_or_nothing_and_a_wrong_one_an_error(name, rng):
    domain, vertices = LISTED[name]()
    for point in rng.normal(size=(4, domain.n_features)) * [[0], [1], [1e-300], [1e300]]:
        atoms = [vertex for _, vertex in islice(domain.peel(point), 100)]
        assert len(atoms) <= domain.n_features + 1
        assert all((vertex == vertices).all(axis=1).any() for vertex in atoms)
    with pytest.raises(ValueError, match="shape"):
        next(domain.peel(vertices))
    with pytest.raises(ValueError, match="infinity"):
        next(domain.peel(np.full(domain.n_features, np.inf)))


@pytest.mark.parametrize(("n", "count"), [(8, 5), (16, 14), (100, 10)])
@pytest.mark.parametrize("counts", [True, False])
def test_a_mix_of_few_permutations_is_recovered(n, count, counts, rng):
    shares = rng.integers(1, 10_000, count) if counts else rng.random(count)
    shares = shares / shares.sum()
    weights, _ = peeled(BirkhoffPolytope(n), mix_of_permutations(rng, n, shares))
    assert_allclose(np.sort(weights), np.sort(shares), atol=1e-13)


def test_a_matrix_of_counts_takes_fewer_permutations_than_its_dimension(rng):
    counts = rng.multinomial(9_973, np.full(200, 1 / 200))
    point = mix_of_permutations(rng, 8, counts) / 9_973
    weights, atoms = peeled(BirkhoffPolytope(8), point)
    assert_allclose(weights @ atoms, point, atol=1e-14)
    assert len(weights) <= 35  # A point in general position takes 50.


def test_the_widest_path_comes_first(rng):
    edges = list(combinations(range(6), 2))
    stops = [(0, *inner, 5) for size in range(5) for inner in combinations(range(1, 5), size)]
    paths = np.array([[edge in pairwise(s) for edge in edges] for s in stops], float)
    flow = rng.dirichlet(np.ones(len(paths))) @ paths
    for weight, path in PathPolytope(edges, 0, 5).peel(flow):
        assert_allclose(weight, np.where(paths > 0, flow, 1).min(axis=1).max(), atol=1e-15)
        flow = flow - weight * path
    assert_allclose(flow, 0, atol=1e-14)


def test_a_box_needs_a_corner_for_each_bit_whatever_its_size(rng):
    box = Box(-3, np.full(5000, 5.0))
    assert len(peeled(box, rng.uniform(-3, 5, 5000))[0]) <= 48
    assert_array_equal(peeled(box, rng.integers(-3, 6, 5000))[0], [1 / 2, 1 / 4, 1 / 8, 1 / 8])


def test_a_simplex_gives_its_heaviest_entries_first():
    weights, atoms = peeled(Simplex(4), [0.2, 0, 0.5, 0.3])
    assert (weights.tolist(), atoms.argmax(axis=1).tolist()) == ([0.5, 0.3, 0.2], [2, 3, 0])
