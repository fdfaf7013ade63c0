"""`sparsity_path` gives in one run what a call for each tolerance would."""

import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import ConvergenceWarning

from skcara import Status, approximate, project, sparsity_path
from tests.judges import SOLVERS, optimum, radius
from tests.solvers.problems import assert_solved, random_problem

V, INSIDE, OUTSIDE = random_problem()
X = np.vstack([INSIDE, OUTSIDE])
SINGLE_RUN = {
    "approximate": functools.partial(approximate, on_outside="ignore"),
    "project": project,
}

each_guarantee = pytest.mark.parametrize("guarantee", list(SINGLE_RUN))
each_norm = pytest.mark.parametrize("p", [1, 1.5, 2, 3, np.inf])
quiet_path = functools.partial(sparsity_path, on_outside="ignore")


@functools.cache
def distances(p):
    return np.r_[np.zeros(len(INSIDE)), optimum(OUTSIDE, V, p)]


@each_guarantee
@each_norm
@pytest.mark.parametrize("solver", SOLVERS)
def test_each_result_meets_the_guarantee_for_its_own_eps(solver, p, guarantee):
    fractions = [0.1, 0, 0.01] if solver == "fcfw" else [0.08, 0.1, 0.09]
    tolerances = radius(V, p) * np.array(fractions)
    options = {"p": p, "solver": solver, "guarantee": guarantee, "certificate": True}
    path = quiet_path(X, V, eps=tolerances, **options)
    for eps, result in zip(tolerances, path, strict=True):
        assert_solved(result, X, V, distances(p), p, eps, must_reach=guarantee == "approximate")


@each_guarantee
@each_norm
def test_path_has_the_atoms_and_the_steps_of_single_runs(p, guarantee):
    fractions = [0.3, 0.1, 0.03, 0.001]
    path = quiet_path(X, V, eps=fractions, relative=True, p=p, guarantee=guarantee)
    for eps, result in zip(fractions, path, strict=True):
        single = SINGLE_RUN[guarantee](X, V, eps=eps, relative=True, p=p)
        assert_array_equal(result.cardinality, single.cardinality)
        assert_array_equal(result.n_steps, single.n_steps)
        assert_allclose(result.error, single.error, rtol=0, atol=1e-3 * eps * radius(V, p))


@pytest.mark.parametrize("solver", ["fw", "afw"])
def test_first_order_path_costs_the_steps_of_its_smallest_eps(solver):
    options = {"relative": True, "solver": solver}
    *_, last = sparsity_path(INSIDE, V, eps=[0.3, 0.1, 0.03], **options)
    assert_array_equal(last.n_steps, approximate(INSIDE, V, eps=0.03, **options).n_steps)


def test_results_come_in_the_order_given_with_repeats():
    descending = sparsity_path(INSIDE, V, eps=[1, 0.5, 0.1])
    shuffled = sparsity_path(INSIDE, V, eps=[0.5, 0.1, 1, 0.5])
    for result, position in zip(shuffled, [1, 2, 0, 1], strict=True):
        assert_array_equal(result.weights.toarray(), descending[position].weights.toarray())


@each_norm
def test_each_history_runs_from_the_start_to_its_own_result(p):
    coarse, fine = sparsity_path(INSIDE, V, p=p, eps=[0.2, 0.02], relative=True, history=True)
    for i, (short, long) in enumerate(zip(coarse.history, fine.history, strict=True)):
        assert (len(short), len(long)) == (coarse.n_steps[i] + 1, fine.n_steps[i] + 1)
        # The next stage may improve the weights that it takes over, before its first step.
        assert_array_equal(long[: len(short) - 1], short[:-1])
        assert long["error"][len(short) - 1] <= short["error"][-1] + 1e-12


def test_target_is_outside_only_for_tolerances_under_its_distance():
    with pytest.warns(UserWarning, match="1 of 1 targets lie outside") as seen:
        path = sparsity_path([0.5, 0.3], [[0, 0], [1, 0]], eps=[0.4, 0.2, 0.1])
    assert len(seen) == 1
    assert [each.status[0] for each in path] == [Status.CONVERGED, Status.OUTSIDE, Status.OUTSIDE]


@pytest.mark.parametrize("p", [1, 2, 3])
def test_max_steps_caps_the_whole_path_and_warns_once(p):
    with pytest.warns(ConvergenceWarning) as seen:
        path = sparsity_path(INSIDE, V, p=p, eps=[0.01, 0.001, 0], max_steps=3)
    assert len(seen) == 1
    assert_array_equal([result.n_steps for result in path], 3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"eps": 0.1}, "eps must be a list"),
        ({"eps": []}, "eps must be a list"),
        ({"eps": [[0.1]]}, "eps must be a list"),
        ({"eps": [0.1, -1]}, "at least 0; got eps=-1"),
        ({"eps": ["auto"]}, "got eps='auto'"),
        ({"eps": [0.1], "guarantee": "exact"}, "guarantee must be one of 'approximate', 'project'"),
        ({"eps": [0.1, 0], "p": 1, "solver": "fw"}, "needs eps > 0"),
    ],
)
def test_bad_tolerances_and_guarantees_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        sparsity_path(INSIDE, V, **options)
