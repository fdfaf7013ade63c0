"""When a solver stops, what it says about why, and what its history shows of the way there."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import ConvergenceWarning

from skcara import Status, approximate, project
from skcara._solvers.block import Block
from tests.judges import SOLVERS, assert_proved, lp, radius
from tests.solvers.problems import allowed_error, random_problem

V, INSIDE, OUTSIDE = random_problem()
X = np.vstack([INSIDE, OUTSIDE])

each_solver = pytest.mark.parametrize("solver", SOLVERS)
each_norm = pytest.mark.parametrize("p", [1, 1.5, 2, 3, np.inf])


@each_solver
@each_norm
class TestFirstIterate:
    def test_approximator_stops_once_within_eps(self, solver, p):
        eps = 0.1 * radius(V, p)
        result = approximate(INSIDE, V, p=p, eps=eps, solver=solver, history=True)
        for history in result.history:
            assert_array_equal(np.flatnonzero(history["error"] <= eps), [len(history) - 1])

    def test_projector_stops_once_the_gap_is_proved(self, solver, p):
        eps = 0.1 * radius(V, p)
        result = project(X, V, p=p, eps=eps, solver=solver, history=True)
        for history in result.history:
            best = np.minimum.accumulate(history["error"])
            proved = best <= allowed_error(history["lower_bound"], p, eps)
            assert_array_equal(np.flatnonzero(proved), [len(history) - 1])

    def test_history_leads_from_the_nearest_atom_to_the_result(self, solver, p):
        result = project(X, V, p=p, eps=0.1, relative=True, solver=solver, history=True)
        assert_array_equal([len(history) for history in result.history], result.n_steps + 1)
        for i, history in enumerate(result.history):
            first, best = history[0], history[history["error"].argmin()]
            assert first["cardinality"] == 1
            assert first["error"] == pytest.approx(lp(V - X[i], p).min())
            assert best["error"] == pytest.approx(result.error[i], rel=1e-9)
            assert best["cardinality"] == result.cardinality[i]
            assert history["lower_bound"][-1] == pytest.approx(result.lower_bound[i], rel=1e-9)
            assert (np.diff(history["lower_bound"]) >= -1e-12).all()
            assert (np.diff(history["cardinality"]) <= 1).all()


@each_solver
@pytest.mark.parametrize("p", [1, 2, 3])
def test_asking_for_the_history_and_the_proof_changes_nothing(solver, p):
    options = {"p": p, "eps": 0.1, "relative": True, "solver": solver}
    plain, full = project(X, V, **options), project(X, V, history=True, certificate=True, **options)
    assert_array_equal(plain.weights.toarray(), full.weights.toarray())
    assert_array_equal(plain.lower_bound, full.lower_bound)


@each_norm
def test_fully_corrective_errors_never_rise(p):
    for history in project(X, V, p=p, eps=0, history=True).history:
        assert (np.diff(history["error"]) <= 1e-12).all()


@each_norm
@pytest.mark.parametrize("function", [approximate, project])
def test_larger_eps_gives_fewer_atoms(function, p):
    V, inside, _ = random_problem(n_atoms=80, n_features=40)
    results = [function(inside, V, p=p, eps=eps, relative=True) for eps in (0, 0.05, 0.15, 0.5)]
    assert (np.diff([result.cardinality for result in results], axis=0) < 0).all()


@each_solver
@each_norm
def test_nearest_atom_within_eps_takes_no_step(solver, p):
    distances = lp(V - INSIDE[:, None], p)
    result = approximate(INSIDE, V, p=p, eps=1.001 * distances.min(axis=1).max(), solver=solver)
    assert_array_equal(result.n_steps, 0)
    assert_array_equal(result.weights.toarray(), np.eye(len(V))[distances.argmin(axis=1)])


class TestOutside:
    SEGMENT = ((0, 0), (1, 0))

    @each_norm
    def test_only_targets_farther_than_eps_count(self, p):
        targets = [[0.5, 0], [0.5, 0.099], [0.5, 0.101]]
        result = approximate(targets, self.SEGMENT, p=p, eps=0.1, on_outside="ignore")
        assert list(result.status) == [Status.CONVERGED, Status.CONVERGED, Status.OUTSIDE]

    def test_one_warning_at_the_callers_line_gives_the_count_and_the_remedy(self):
        with pytest.warns(UserWarning, match="4 of 8 targets lie outside.*SparseProjector") as seen:
            approximate(X, V)
        assert [warning.filename for warning in seen] == [__file__]

    def test_raise(self):
        with pytest.raises(ValueError, match="4 of 8 targets lie outside"):
            approximate(X, V, on_outside="raise")
        assert (approximate(INSIDE, V, on_outside="raise").status == Status.CONVERGED).all()

    @pytest.mark.filterwarnings("error")
    def test_ignore_is_silent_and_gives_the_projection(self):
        result = approximate(OUTSIDE, V, on_outside="ignore")
        assert (result.status == Status.OUTSIDE).all()
        assert_allclose(result.weights.toarray(), project(OUTSIDE, V).weights.toarray())


class TestMaxAtoms:
    @each_solver
    @each_norm
    @pytest.mark.parametrize("max_atoms", [1, 3])
    def test_cap_holds_without_a_warning(self, solver, p, max_atoms):
        eps = 0.01 * radius(V, p)
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            result = approximate(
                INSIDE, V, p=p, eps=eps, solver=solver, max_atoms=max_atoms, certificate=True
            )
        assert_proved(result, INSIDE, V, p, eps, must_reach=True)
        assert (result.status == Status.MAX_ATOMS).all()
        assert (result.cardinality <= max_atoms).all()
        assert (result.error <= lp(V - INSIDE[:, None], p).min(axis=1) + 1e-12).all()

    @each_norm
    def test_answer_is_the_last_iterate_that_fits(self, p):
        capped = project(INSIDE, V, p=p, max_atoms=5)
        free = project(INSIDE, V, p=p, history=True)
        expected = [each["error"][np.argmax(each["cardinality"] > 5) - 1] for each in free.history]
        assert_allclose(capped.error, expected)

    def test_cap_above_the_number_of_atoms_changes_nothing(self):
        capped, free = project(X, V, max_atoms=10**30), project(X, V)
        assert_array_equal(capped.weights.toarray(), free.weights.toarray())


class TestMaxSteps:
    @each_solver
    @each_norm
    def test_running_out_warns_once_and_keeps_feasible_weights(self, solver, p):
        eps = 1e-3 * radius(V, p)
        with pytest.warns(ConvergenceWarning, match="4 of 4 targets.*Raise max_steps") as seen:
            result = project(INSIDE, V, p=p, eps=eps, solver=solver, max_steps=3, certificate=True)
        assert len(seen) == 1
        assert_proved(result, INSIDE, V, p, eps)
        assert (result.status == Status.MAX_STEPS).all()
        assert_array_equal(result.n_steps, 3)

    @each_solver
    @each_norm
    def test_steps_reported_are_enough_and_one_fewer_is_not(self, solver, p):
        options = {"p": p, "eps": 0.05, "relative": True, "solver": solver}
        (needed,) = project(OUTSIDE[0], V, **options).n_steps
        assert project(OUTSIDE[0], V, max_steps=needed, **options).status == Status.CONVERGED
        with pytest.warns(ConvergenceWarning):
            short = project(OUTSIDE[0], V, max_steps=needed - 1, **options)
        assert short.status == Status.MAX_STEPS

    def test_one_warning_counts_the_unfinished_targets_of_all_blocks(self):
        targets = np.tile([V[0], INSIDE[0]], (1500, 1))
        with pytest.warns(ConvergenceWarning, match="1500 of 3000 targets") as seen:
            result = project(targets, V, p=3, max_steps=1)
        assert len(seen) == 1
        assert_array_equal(result.status, np.tile([Status.CONVERGED, Status.MAX_STEPS], 1500))

    def test_eps_beyond_float64_ends_in_a_warning_that_says_so(self):
        with pytest.warns(ConvergenceWarning, match="float64 cannot resolve"):
            result = approximate(INSIDE, V, eps=1e-30)
        assert (result.error < 1e-12).all()


def test_the_loop_hears_of_a_cancellation_at_every_step(rng, monkeypatch):
    checks = []
    monkeypatch.setattr(Block, "check_cancelled", lambda _: checks.append(None))
    V = rng.normal(size=(30, 20))
    result = project(V.mean(axis=0), V, p=3, eps=1e-6)
    assert len(checks) >= result.n_steps[0] > 10
