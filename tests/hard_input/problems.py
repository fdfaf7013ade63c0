"""Awkward atoms and targets, and a way to solve for them that checks the proof."""

import itertools

import numpy as np
import pytest
from sklearn import config_context

from skcara import Status, project
from tests.judges import SOLVERS, assert_proved, radius

# So little working memory, in MiB, that no Gram matrix fits and p = 2 takes the block loop.
NO_GRAM = 1e-6

# Options that between them reach each way in which fcfw corrects its weights.
EXACT_METHODS = [
    pytest.param({"p": 2}, id="gram"),
    pytest.param({"p": 2, "working_memory": NO_GRAM}, id="loop"),
    *(pytest.param({"p": p}, id=f"p={p}") for p in (1, 1.01, 1.5, 3, 1000, np.inf)),
]
METHODS = EXACT_METHODS + [
    pytest.param({"p": p, "solver": solver, "eps": 0.2}, id=f"{solver}-p={p}")
    for solver, p in itertools.product(SOLVERS[1:], (1, 1.5, 2, 3, np.inf))
]
every_method = pytest.mark.parametrize("method", METHODS)
every_exact_method = pytest.mark.parametrize("method", EXACT_METHODS)


def proved(X, V, *, p, eps=0, working_memory=None, **options):
    """Project to within `eps` radii, and check that every target has converged, with proof."""
    eps *= radius(V, p) or 1.0
    with config_context(working_memory=working_memory):
        result = project(X, V, p=p, eps=eps, certificate=True, **options)
    assert (result.status == Status.CONVERGED).all()
    assert_proved(result, X, V, p, eps)
    return result


def assert_distances(result, distances, V, method):
    """Check that the known distances lie between the bounds and errors, and near the errors."""
    size = radius(V, method["p"])
    rounding = 1e-12 * (size + distances)
    allowed = method.get("eps", 0) * size + 1e-6 * (size + distances)
    assert (result.lower_bound <= distances + rounding).all()
    assert (result.error >= distances - rounding).all()
    assert (result.error <= distances + allowed).all()


def corners(n_features):
    """Return the corners of the cube [-1, 1]^n, onto which every norm projects by clipping."""
    return np.array(list(itertools.product([-1.0, 1.0], repeat=n_features)))


def gaussian(rng, shape):
    return rng.normal(size=shape)


def duplicates(rng, shape):
    return gaussian(rng, shape)[rng.integers(shape[0] // 3 + 1, size=shape[0])]


def near_duplicates(rng, shape):
    jitter = 10.0 ** -rng.integers(4, 16, size=(shape[0], 1))
    return duplicates(rng, shape) + jitter * gaussian(rng, shape)


def all_equal(rng, shape):
    return np.tile(rng.normal(size=shape[1]), (shape[0], 1))


def with_a_zero(rng, shape):
    return rng.random(shape) * (np.arange(shape[0]) > 0)[:, None]


def on_a_line(rng, shape, rank=1):
    return gaussian(rng, (shape[0], rank)) @ gaussian(rng, (rank, shape[1])) + rng.random(shape[1])


def on_a_plane(rng, shape):
    return on_a_line(rng, shape, rank=2)


def low_rank(rng, shape):
    return on_a_line(rng, shape, rank=min(shape) // 2 + 1)


def near_a_plane(rng, shape):
    return on_a_plane(rng, shape) + 10.0 ** -rng.integers(3, 14) * gaussian(rng, shape)


def binary(rng, shape):
    return rng.integers(2, size=shape).astype(float)


def mostly_zero(rng, shape):
    return gaussian(rng, shape) * (rng.random(shape) < 0.2)


def with_blank_features(rng, shape):
    return gaussian(rng, shape) * (rng.random(shape[1]) < 0.4)


def mixed_scales(rng, shape):
    return gaussian(rng, shape) * np.logspace(0, 9, shape[1])


def with_an_outlier(rng, shape):
    return gaussian(rng, shape) * np.where(np.arange(shape[0]) == 0, 1e6, 1)[:, None]


def on_the_moment_curve(rng, shape):
    return rng.random((shape[0], 1)) ** np.arange(1, shape[1] + 1)


DICTIONARIES = [
    gaussian,
    duplicates,
    near_duplicates,
    all_equal,
    with_a_zero,
    on_a_line,
    on_a_plane,
    low_rank,
    near_a_plane,
    binary,
    mostly_zero,
    with_blank_features,
    mixed_scales,
    with_an_outlier,
    on_the_moment_curve,
]


def in_the_hull(rng, V):
    """Return an atom, the middle of two, the middle of three, and a mixture of all."""
    few = [V[rng.integers(len(V), size=count)].mean(axis=0) for count in (1, 2, 3)]
    return np.array([*few, rng.dirichlet(np.ones(len(V))) @ V])


def around_the_hull(rng, V):
    """Return targets a hair, a radius and a million radii away, and one that ties with atoms."""
    away = gaussian(rng, (3, V.shape[1])) * (radius(V, np.inf) or 1.0) * [[1e-7], [1], [1e6]]
    patchwork = V[rng.integers(len(V), size=V.shape[1]), np.arange(V.shape[1])]
    return np.vstack([in_the_hull(rng, V)[1:] + away, patchwork])
