"""The first-order solvers take the steps of Combettes and Pokutta, at the rates proved there."""

from itertools import islice

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import pdist

from skcara import Status, project
from tests.judges import lp, optimum, radius
from tests.solvers import textbook
from tests.solvers.problems import random_problem

# These runs are cut short on purpose.
pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

V, INSIDE, OUTSIDE = random_problem(n_each=1)
X = np.vstack([INSIDE, OUTSIDE])


def diameter(atoms, p=2):
    return pdist(atoms, "minkowski", p=p).max(initial=0)


def lipschitz(p):
    """Return G₂, the greatest ratio of the ℓp norm to the ℓ2 norm."""
    return V.shape[1] ** (1 / p - 1 / 2) if p < 2 else 1


def objective(p, eps):
    if 2 <= p < np.inf:
        return textbook.SquaredNorm(p)
    return textbook.Envelope(p, beta=eps / lipschitz(p) ** 2)


def assert_follows(iterates, x, p, max_steps=80, **options):
    """Compare the error and the cardinality at every step, and the weights that are kept."""
    result = project(x, V, p=p, init=0, max_steps=max_steps, history=True, **options)
    W = np.array(list(islice(iterates, result.n_steps[0] + 1)))
    assert len(np.unique(W, axis=0)) > 5, "The run is too short to tell solvers apart."
    errors = lp(W @ V - x, p)
    assert_allclose(result.history[0]["error"], errors, rtol=1e-6)
    assert_array_equal(result.history[0]["cardinality"], np.count_nonzero(W, axis=1))
    assert_allclose(result.weights.toarray()[0], W[errors.argmin()], rtol=0, atol=1e-6)


def steps_to_compare(p):
    """The textbook's root search is slow, so it gets fewer steps than its closed forms."""
    return 15 if 1 < p < 2 else 80


@pytest.mark.parametrize("x", X, ids=["inside", "outside"])
class TestIterates:
    @pytest.mark.parametrize("step", ["open_loop", "closed_loop"])
    @pytest.mark.parametrize("p", [1, 1.5, 2, 3, 7, np.inf])
    def test_fw(self, x, p, step):
        eps = 1e-3 * radius(V, p)
        iterates = textbook.frank_wolfe(x, V, objective(p, eps), step)
        assert_follows(iterates, x, p, steps_to_compare(p), eps=eps, solver="fw", step=step)

    @pytest.mark.parametrize("p", [1, 2, 3, 7, np.inf])
    def test_fw_with_line_search(self, x, p):
        eps = 5e-3 * radius(V, p)
        iterates = textbook.frank_wolfe(x, V, objective(p, eps), "line_search")
        assert_follows(iterates, x, p, max_steps=12, eps=eps, solver="fw")

    @pytest.mark.parametrize("p", [2, 3, 7])
    def test_nep(self, x, p):
        f = textbook.SquaredNorm(p)
        iterates = textbook.frank_wolfe(x, V, f, "open_loop", nearest_extreme_point=True)
        assert_follows(iterates, x, p, eps=0, solver="nep")

    @pytest.mark.parametrize("p", [1, 1.5, np.inf])
    def test_nep_on_the_envelope(self, x, p):
        eps = 0.05 * radius(V, p)
        f = objective(p, eps)
        iterates = textbook.frank_wolfe(x, V, f, "open_loop", nearest_extreme_point=True)
        assert_follows(iterates, x, p, max_steps=100, eps=eps, solver="nep")

    @pytest.mark.parametrize("p", [1, 1.5, 2, 3, np.inf])
    def test_hcgs(self, x, p):
        f = textbook.FadingEnvelope(p, diameter(V), lipschitz(p))
        iterates = textbook.frank_wolfe(x, V, f, "open_loop")
        assert_follows(iterates, x, p, 80 if p in (1, 2, np.inf) else 30, eps=0, solver="hcgs")

    @pytest.mark.parametrize("solver", ["afw", "pfw"])
    def test_away_steps(self, x, solver):
        iterates = textbook.with_away_steps(x, V, textbook.SquaredNorm(3), solver == "pfw")
        assert_follows(iterates, x, 3, eps=0, solver=solver, step="closed_loop")


def run(p, eps=0, max_steps=500, **options):
    """Yield each target's distance to the hull, its step numbers from 1 on, and their errors."""
    result = project(X, V, p=p, eps=eps, init=0, max_steps=max_steps, history=True, **options)
    for distance, history in zip([0, *optimum(OUTSIDE, V, p)], result.history, strict=True):
        assert len(history) > 10
        yield distance, np.arange(1, len(history)), history["error"][1:]


class TestRates:
    @pytest.mark.parametrize("p", [2, 3, 7])
    @pytest.mark.parametrize(
        ("step", "constant"), [("open_loop", 2), ("closed_loop", 4), ("line_search", 4)]
    )
    def test_fw(self, p, step, constant):
        for distance, t, error in run(p, solver="fw", step=step):
            rate = constant * (p - 1) * diameter(V, p) ** 2 / (t + 2)
            assert ((error**2 - distance**2) / 2 <= rate).all()

    @pytest.mark.parametrize("p", [1, 1.5, np.inf])
    def test_fw_on_the_envelope(self, p):
        """The envelope's own rate, plus the eps / 2 by which it can lie under the norm."""
        eps = 0.03 * radius(V, p)
        for distance, t, error in run(p, eps, solver="fw", step="open_loop"):
            rate = 2 * (lipschitz(p) * diameter(V)) ** 2 / eps / (t + 2)
            assert (error - distance <= rate + eps / 2).all()

    @pytest.mark.parametrize("p", [1, 1.5, np.inf])
    def test_hcgs(self, p):
        for distance, t, error in run(p, solver="hcgs"):
            rate = 4 * lipschitz(p) * diameter(V) / np.sqrt(t + 1)
            assert (error - distance <= rate)[t >= 2].all()

    @pytest.mark.parametrize("p", [2, 3, 7])
    def test_nep_depends_only_on_the_atoms_near_the_target(self, rng, p):
        cluster = V[0] + 0.01 * rng.normal(size=(6, V.shape[1]))
        atoms, x = np.vstack([cluster, V[1:]]), cluster.mean(axis=0)
        steps = textbook.frank_wolfe(x, atoms, textbook.SquaredNorm(p), "open_loop", True)
        # The rate of `bounds.nep`. Above p = 2 it depends on how far the iterates go, in ℓ2.
        reach = 0 if p == 2 else lp(np.array(list(islice(steps, 501))) @ atoms - x, 2).max()
        spread = diameter(cluster) ** 2 + reach**2

        def stays_under_the_rate(solver):
            options = {"solver": solver, "step": "open_loop", "max_steps": 500, "history": True}
            error = project(x, atoms, p=p, eps=0, init=0, **options).history[0]["error"][1:]
            t = np.arange(1, len(error) + 1)
            return (error**2 / 2 <= 2 * (p - 1) * spread / (t + 2)).all()

        assert stays_under_the_rate("nep")
        assert not stays_under_the_rate("fw")


@pytest.mark.parametrize("p", [1, 1.5, 2, 3, np.inf])
class TestDropSteps:
    """The target lies under a triangle's base, so the start's weight on the apex has to go."""

    def solve(self, p, **options):
        triangle, start = [[0.2, 1], [-1, 0], [1, 0]], [0.4, 0.35, 0.25]
        return project([0.1, -0.3], triangle, p=p, eps=1e-3, init=start, history=True, **options)

    @pytest.mark.parametrize("solver", ["afw", "pfw"])
    def test_away_steps_remove_the_apex(self, p, solver):
        result = self.solve(p, solver=solver)
        assert result.status == Status.CONVERGED
        assert list(result.weights.indices) == [1, 2]
        assert result.history[0]["cardinality"][-1] == 2

    def test_plain_steps_only_shrink_it(self, p):
        result = self.solve(p, solver="fw", max_steps=100)
        assert 0 < result.weights[0, 0] < 0.4
