"""Seeded problems, and the guarantees written out once more from their definitions."""

import numpy as np
from numpy.testing import assert_array_equal

from skcara import Status
from tests.judges import assert_proved, radius


def random_problem(n_atoms=40, n_features=12, n_each=4):
    """Return atoms, targets inside their hull, and targets well outside it in every norm."""
    rng = np.random.default_rng([n_atoms, n_features])
    V = rng.normal(size=(n_atoms, n_features))
    inside = rng.dirichlet(np.full(n_atoms, 0.3), size=n_each) @ V
    outside = rng.normal(size=(n_each, n_features))
    # One feature of each goes past all the atoms, by at least 1.
    features = rng.integers(n_features, size=n_each)
    outside[np.arange(n_each), features] = V.max(axis=0)[features] + rng.uniform(1, 2, n_each)
    return V, inside, outside


def allowed_error(distance, p, eps):
    """Return the greatest error that the projector's guarantee allows."""
    return np.hypot(distance, eps) if 2 <= p < np.inf else distance + eps


def assert_solved(result, X, V, distance, p, eps, must_reach=False):
    """Check a result against its own certificate, and against distances found by other means.

    For the approximator, each target must be either in the hull or farther from it than `eps`.
    """
    assert_proved(result, X, V, p, eps, must_reach)
    scale = radius(V, p) + result.error
    outside = must_reach & (distance > max(eps, 1e-5 * radius(V, p)))
    assert_array_equal(result.status, np.where(outside, Status.OUTSIDE, Status.CONVERGED))
    assert (result.lower_bound <= distance + 1e-12 * scale).all()
    allowed = allowed_error(distance, p, eps) if eps else distance + 1e-6 * scale
    assert (result.error <= allowed).all()
