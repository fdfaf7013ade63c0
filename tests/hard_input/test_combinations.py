"""Options in random combination, on awkward atoms: every claim of a result is recomputed.

SKCARA_EXAMPLES sets the number of problems, each of 18 targets.
"""

import os
import warnings
from dataclasses import dataclass

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from skcara import Status, approximate, project
from tests.engine.problems import Measured
from tests.hard_input import problems
from tests.judges import conjugate, dense, lp, radius
from tests.sparsify.test_branch_bound import least_errors

N_PROBLEMS, N_PARTS, N_TARGETS = int(os.environ.get("SKCARA_EXAMPLES", 400)), 4, 18


def ratings(rng, shape):
    return rng.integers(1, 6, size=shape).astype(float)


def unlike_scales(rng, shape):
    return ratings(rng, shape) * 10.0 ** rng.integers(4, size=shape[1])


# On these, ties are exact or clear. On the others, rounding alone may choose among the answers.
CLEAR = [problems.gaussian, problems.duplicates, problems.all_equal, problems.binary, ratings]
KINDS = [*problems.DICTIONARIES, *CLEAR, unlike_scales, unlike_scales]


@dataclass
class Case:
    problem: Measured
    options: dict
    function: object
    storage: tuple  # Of the targets, and of the atoms.
    is_clear: bool

    def solve(self, rows=slice(None), **changes):
        problem, weights = self.problem, self.problem.feature_weights
        return self.function(
            self.storage[0](problem.X[rows]),
            self.storage[1](problem.V),
            p=problem.p,
            nan_policy="omit",
            feature_weights=weights[rows] if np.ndim(weights) == 2 else weights,
            allowed=None if problem.allowed is None else problem.allowed[rows],
            fit_scale=problem.fit_scale,
            certificate=True,
            **self.options | changes,
        )


def draw(seed):
    rng = np.random.default_rng(seed)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    kind, fit_scale = pick(*KINDS), pick(False, True)
    V = kind(rng, (pick(2, 3, 4, 5, 6, 8, 9, 40, 140), pick(1, 2, 2, 3, 3, 4, 6, 40)))
    V = abs(V) + (kind is problems.binary) if fit_scale else V
    inside = [problems.in_the_hull(rng, V) for _ in range(2)]
    patchwork = V[rng.integers(len(V), size=(6, V.shape[1])), np.arange(V.shape[1])]
    X = np.vstack([*inside, problems.around_the_hull(rng, V), patchwork])
    if fit_scale:
        X *= 10.0 ** rng.integers(-2, 3, (N_TARGETS, 1))
    X[np.broadcast_to(rng.random(pick(X.shape, X.shape[1])) < pick(0, 0, 0.3), X.shape)] = np.nan

    problem = Measured(X, V, pick(1, 1.5, 2, 2, 2, 3, np.inf), fit_scale=fit_scale)
    if size := pick(None, None, X.shape[1], X.shape):
        problem.feature_weights = rng.choice([0, 0.25, 1, 1, 4], size)
        problem.feature_weights[..., 0] = 1
    if share := pick(0, 0, 0, 0.1, 0.7):
        problem.allowed = rng.random((N_TARGETS, len(V))) < share
    options = {
        "eps": pick(0, 0, 0, 1e-4, 0.01, 0.3),
        "relative": True,
        "ties": pick("any", "nearest"),
        "refine": pick(False, False, True, "exact" if problem.p == 2 and len(V) < 10 else True),
        "max_atoms": pick(None, None, None, None, 1, 2, 3),
    }
    storage = [pick(np.asarray, np.asarray, sparse.csr_matrix) for _ in range(2)]
    return Case(problem, options, pick(project, approximate), storage, kind in CLEAR)


def check_target(case, result, row):
    """Recompute one target's error, bound and status, and judge `minimal` by brute force."""
    problem, p, status = case.problem, case.problem.p, result.status[row]
    x, V, feature_scale, kept, atoms = problem.reduced(row)
    weights, error, bound = (
        dense(result.weights[[row]])[0],
        result.error[row],
        result.lower_bound[row],
    )
    assert (status == Status.NO_DATA) == (not (kept.any() and atoms.any()))
    if status == Status.NO_DATA:
        return
    assert weights.min() >= 0
    assert abs(weights.sum() - 1) < 1e-14
    assert not weights[~atoms].any()
    assert (
        np.count_nonzero(weights)
        == result.cardinality[row]
        <= (case.options["max_atoms"] or len(V))
    )

    differences = (problem.V[:, kept] - problem.V[0, kept]) * feature_scale
    size = radius(differences, p)
    eps, scale = case.options["eps"] * size, 1.0
    if problem.fit_scale:
        size, scale = lp(x, p), result.scale[row]
        eps *= size / lp(V, p).max()
    else:
        x, V = (problem.X[row, kept] - problem.V[0, kept]) * feature_scale, differences
    rounding = 1e-13 * (size + error)
    assert abs(lp(scale * weights @ V - x, p) - error) <= rounding, "error"

    dual = result.dual[row, kept] / feature_scale
    assert not result.dual[row, ~kept].any()
    assert lp(dual, conjugate(p)) <= 1 + 1e-12, "dual"
    scores = V[atoms] @ dual
    if problem.fit_scale:
        assert (scores >= -1e-9 * lp(V[atoms], p)).all(), "dual"
    proved = (0 if problem.fit_scale else scores.min()) - dual @ x
    assert 0 <= bound <= min(error, max(proved, 0) + 1e4 * rounding), "bound"

    def allowed(distance):
        if eps == 0:
            return distance + 1e-6 * (size + error)
        if case.function is approximate and distance <= eps:
            return eps
        return np.hypot(distance, eps) if 2 <= p < np.inf else distance + eps

    if status in (Status.CONVERGED, Status.OUTSIDE):
        assert error <= allowed(bound) + rounding, "status"
        is_reached = error <= (eps or 1e-6 * (size + error)) + rounding
        assert case.function is project or is_reached or status == Status.OUTSIDE, "status"
        assert status == Status.CONVERGED or (bound >= eps - rounding and error > 0), "status"

    if result.minimal is not None and result.minimal[row] and atoms.sum() < 10:
        if p == 2:
            errors = least_errors(x, V[atoms], problem.fit_scale)
        else:  # With a free scale, only a single atom is ever called minimal.
            errors = [np.inf if problem.fit_scale else lp(V[atoms] - x, p).min()]
        count, slack = result.cardinality[row], 1e-9 * (size + error)
        if status != Status.MAX_ATOMS and count > 1:
            limit = allowed(bound) - slack if eps else bound + rounding
            assert min(errors[: count - 1]) > limit, "minimal"
        if status == Status.MAX_ATOMS or count == case.options["max_atoms"]:
            assert error <= min(errors[: case.options["max_atoms"]]) + 1e3 * slack, "minimal"


def check(case):
    """Return the number of targets that were checked."""
    try:
        result = case.solve()
    except ValueError as error:
        if "holds the origin" not in str(error):
            raise
        return 0
    for row in range(N_TARGETS):
        check_target(case, result, row)
    if case.options["refine"]:
        plain = case.solve(refine=False)
        met = plain.status <= Status.OUTSIDE
        assert (result.cardinality <= plain.cardinality)[met].all(), "refine"
    for row in (3, 9, 13) if case.is_clear else ():
        alone = case.solve(slice(row, row + 1))
        assert_array_equal(alone.status, result.status[[row]], "alone")
        assert_array_equal(alone.weights.indices, result.weights[[row]].indices, "alone")
        # At eps > 0, Newton's method stops before the weights on a support are the best.
        is_rough = case.options["eps"] and case.problem.p in (1.5, 3)
        atol = 1e-2 if is_rough else 1e-6
        assert_allclose(alone.weights.data, result.weights[[row]].data, atol=atol, err_msg="alone")
    return N_TARGETS


@pytest.mark.parametrize("part", range(N_PARTS))
def test_every_claim_holds_under_options_in_combination(part):
    n_checked = 0
    for seed in range(part, N_PROBLEMS, N_PARTS):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            try:
                n_checked += check(draw(seed))
            except AssertionError as error:
                raise AssertionError(f"seed {seed}") from error
    print(f"{n_checked:,} targets")
    assert n_checked > 0.8 * N_TARGETS * N_PROBLEMS / N_PARTS
