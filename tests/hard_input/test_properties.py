"""What holds for any input. SKCARA_EXAMPLES sets how many examples each property tries."""

import os
import warnings
from dataclasses import replace

import numpy as np
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import sparse
from sklearn import config_context
from sklearn.exceptions import ConvergenceWarning

from skcara import InputWarning, Status, approximate, project
from skcara.domains import Box
from tests.engine.problems import Measured
from tests.hard_input.problems import DICTIONARIES, NO_GRAM, around_the_hull, binary, in_the_hull
from tests.judges import SOLVERS, assert_proved, centred, dense, lp, radius

seeded = settings(
    max_examples=int(os.environ.get("SKCARA_EXAMPLES", 60)),
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=[HealthCheck.too_slow],
)


@st.composite
def awkward_problems(draw):
    """Draw targets and atoms of any kind and shape, in any units and either precision."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    shape = draw(st.sampled_from([1, 2, 3, 8, 17, 40, 130])), draw(st.integers(1, 24))
    V = draw(st.sampled_from(DICTIONARIES))(rng, shape)
    X = draw(st.sampled_from([in_the_hull, around_the_hull]))(rng, V)
    shift = draw(st.sampled_from([0, 1e6])) * radius(V, np.inf)
    if draw(st.booleans()):  # Rounding leaves a flat hull 1e-8 thick, and its targets just off it.
        scale = 10.0 ** draw(st.integers(-15, 15))
        return (X * scale).astype(np.float32), (V * scale).astype(np.float32)
    scale = 10.0 ** draw(st.integers(-100, 100))
    return (X + shift) * scale, (V + shift) * scale


@st.composite
def small_integer_problems(draw):
    """Draw each entry by itself, which makes ties of all kinds and shrinks to a readable case."""
    n_atoms, n_features = draw(st.integers(1, 12)), draw(st.integers(1, 6))
    X = draw(arrays(np.int8, (3, n_features), elements=st.integers(-6, 6)))
    V = draw(arrays(np.int8, (n_atoms, n_features), elements=st.integers(-2, 2)))
    return X / 2, V.astype(float)


any_problem = awkward_problems() | small_integer_problems()
any_norm = st.one_of(
    st.sampled_from([2, 1, np.inf]),
    st.floats(1, 8),
    st.integers(-16, 17).map(lambda power: 1 + 10.0**power),
)
any_options = st.fixed_dictionaries(
    {
        "must_reach": st.booleans(),
        "storage": st.sampled_from([np.asarray, sparse.csr_matrix]),
        "working_memory": st.sampled_from([None, NO_GRAM]),
        "max_atoms": st.sampled_from([None, None, 1, 2, 5]),
        "concentration": st.sampled_from([None, 1.0, 0.05]),
        "refine": st.sampled_from([False, False, False, True]),
    }
)


def solve_and_check(X, V, *, p, eps, must_reach, storage, working_memory, concentration, **options):
    """Check the weights, the error, the certificate, and what each status and warning says."""
    eps *= radius(V, p) or float(np.abs(X - V[0]).max()) or 1.0
    options.update(p=p, eps=eps, certificate=True)
    if concentration:  # A warm start on all atoms, with even weights or wildly uneven ones.
        options["init"] = np.random.default_rng(0).dirichlet([concentration] * len(V), len(X))
    with (
        config_context(working_memory=working_memory),
        warnings.catch_warnings(record=True) as caught,
    ):
        warnings.simplefilter("always")
        warnings.simplefilter("ignore", InputWarning)  # Some targets are meant to be far away.
        result = (approximate if must_reach else project)(X, storage(V), **options)

    assert_proved(result, X, V, p, eps, must_reach)
    if options["max_atoms"] is None:
        assert Status.MAX_ATOMS not in result.status
    else:
        assert result.cardinality.max() <= options["max_atoms"]
    # A bound that proves a target outside is reported, even if a limit then stopped the solve.
    beyond = result.lower_bound > (eps or 1e-6 * (radius(V, p) + result.error))
    outside = Status.OUTSIDE in result.status or (must_reach and beyond.any())
    expected = [UserWarning] * bool(outside)
    expected += [ConvergenceWarning] * (Status.MAX_STEPS in result.status)
    assert [warning.category for warning in caught] == expected
    return result


@settings(seeded, max_examples=4 * seeded.max_examples)
@given(any_problem, any_norm, st.sampled_from([0, 1e-10, 1e-8, 1e-6, 1e-3, 0.1, 10]), any_options)
def test_the_default_solver_always_finishes_with_a_proof(problem, p, eps, options):
    result = solve_and_check(*problem, p=p, eps=eps, **options)
    assert Status.MAX_STEPS not in result.status
    n_atoms, n_features = problem[1].shape
    assert result.cardinality.max() <= n_features + 1
    assert result.n_steps.max() <= 60 + 10 * min(n_atoms, n_features + 1)


@settings(seeded, max_examples=2 * seeded.max_examples)
@given(
    st.integers(0, 2**32),
    st.sampled_from(DICTIONARIES),
    st.sampled_from([np.float64, np.float32]),
    any_norm,
    st.sampled_from([0, 1e-10, 1e-6]),
    st.sets(st.sampled_from(["missing", "weights", "allowed", "scale", "ties", "start"])),
)
@example(1, binary, np.float64, 1e10 + 1, 1e-10, {"weights", "scale", "missing", "allowed"})
@example(2, binary, np.float64, 1e13, 1e-10, {"weights", "scale", "missing", "allowed"})
def test_it_also_finishes_under_each_targets_own_terms(seed, kind, dtype, p, eps, terms):
    rng = np.random.default_rng(seed)
    V = kind(rng, (rng.choice([3, 17, 40]), rng.integers(2, 25)))
    if "scale" in terms:  # Keep the hull clear of the origin.
        V = V + 2 * np.abs(V).max() + 1
    X = np.vstack([in_the_hull(rng, V), around_the_hull(rng, V)[:2]])
    problem = Measured(X.astype(dtype), V.astype(dtype), p, fit_scale="scale" in terms)
    if "missing" in terms:
        problem.X[rng.random(X.shape) < 0.3] = np.nan
    if "weights" in terms:
        problem.feature_weights = rng.lognormal(0, 2, X.shape) * (rng.random(X.shape) < 0.9)
    if "allowed" in terms:
        problem.allowed = rng.random((len(X), len(V))) < rng.choice([0.1, 0.7])
    options = {"ties": "nearest"} if "ties" in terms else {}
    if "start" in terms:
        options["init"] = rng.dirichlet(np.full(len(V), 0.3), len(X))
    # Here the manual allows MAX_STEPS, with a warning. The numbers must still meet the guarantee.
    is_at_rounding = eps == 1e-10 and not 1e-6 < p - 1 < 1e8
    eps *= lp(V, p).max() or 1.0
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        result = problem.solve(eps=eps, **options)
    gave_up = result.status == Status.MAX_STEPS
    assert gave_up.any() == (ConvergenceWarning in [warning.category for warning in caught])
    if is_at_rounding:
        result = replace(result, status=np.where(gave_up, Status.CONVERGED, result.status))
    problem.X, problem.V = dense(problem.X), dense(problem.V)
    if not problem.fit_scale:  # Or the judge's own rounding would swamp a hull that is one point.
        problem.X, problem.V = centred(problem.X, problem.V)
    problem.assert_proved(result, eps)
    assert result.n_steps.max() <= 60 + 10 * min(len(V), V.shape[1] + 1)


@seeded
@given(st.integers(0, 2**32), any_norm, st.sampled_from([0, 1e-10, 1e-6]))
def test_it_also_finishes_on_a_domain(seed, p, eps):
    rng = np.random.default_rng(seed)
    box = Box(0, rng.integers(4, size=rng.integers(1, 30)) + (rng.random() < 0.5))
    corners = box.oracle(rng.normal(size=(rng.choice([2, 5, 50]), box.n_features)))
    X = in_the_hull(rng, corners) + [[0], [1e-7], [1e-3], [1]] * rng.normal(size=box.n_features)
    X, size = X.astype(np.float32), box.diameter(p) / 2 or 1.0
    result = project(X, box, p=p, eps=eps * size)
    distances, tolerance = lp(X - X.clip(box.lower, box.upper), p), eps or 1e-6
    assert (result.status == Status.CONVERGED).all()
    assert (result.lower_bound <= distances + 1e-12 * size).all()
    assert (lp(result.reconstruct() - X, p) <= distances + tolerance * (size + distances)).all()
    assert result.n_steps.max() <= 60 + 20 * box.n_features


@seeded
@given(
    any_problem,
    any_norm,
    st.sampled_from([1e-6, 0.03, 0.3, 10]),
    st.sampled_from(SOLVERS),
    st.sampled_from([1, 5, 100]),
    any_options,
)
def test_every_solver_tells_the_truth_wherever_it_stops(problem, p, eps, solver, steps, options):
    result = solve_and_check(*problem, p=p, eps=eps, solver=solver, max_steps=steps, **options)
    assert result.n_steps.max() <= steps
