"""What `approximate` and `project` take, refuse and give back."""

import dataclasses
import functools
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from skcara import Decomposition, Status, approximate, project, sparsity_path
from skcara.domains import Simplex
from tests.judges import lp, radius
from tests.solvers.problems import random_problem

V, X, OUTSIDE = random_problem(n_atoms=10, n_features=3, n_each=2)
UNIFORM = np.full((2, 10), 0.1)

each_function = pytest.mark.parametrize("function", [approximate, project])


def assert_same(result, expected):
    assert_array_equal(result.weights.toarray(), expected.weights.toarray())
    for field in ("error", "lower_bound", "cardinality", "n_steps", "status"):
        assert_array_equal(getattr(result, field), getattr(expected, field))


def with_entry(matrix, value):
    matrix = matrix.copy()
    matrix[-1, -1] = value
    return matrix


@pytest.mark.parametrize("p", [1, 1.5, 2, 3, np.inf])
def test_projection_onto_a_segment_has_the_closed_form_in_every_norm(p):
    result = project([[1, 1], [3, -2]], [[1, 0], [0, 1]], p=p, eps=0)
    assert_allclose(result.error, lp(np.array([[0.5, 0.5], [2, 2]]), p))
    assert_allclose(result.lower_bound, result.error)
    assert_allclose(result.weights.toarray()[1], [1, 0])


@each_function
def test_one_dimensional_target_is_one_row(function):
    result = function(list(X[0]), V)
    assert result.weights.shape == (1, 10)
    assert_same(result, function(X[:1], V))


@each_function
@pytest.mark.parametrize("p", [1, 2, 3, np.inf])
def test_relative_and_automatic_eps_are_fractions_of_the_radius(function, p):
    # Plain steps are short, so their number tells nearby tolerances apart.
    run = functools.partial(function, X, V, p=p, solver="fw", step="open_loop")
    assert_array_equal(run(eps=0.03, relative=True).n_steps, run(eps=0.03 * radius(V, p)).n_steps)
    assert_array_equal(run().n_steps, run(eps=0.01 * radius(V, p)).n_steps)


@pytest.mark.parametrize("function", [approximate, project, sparsity_path])
@pytest.mark.parametrize("container", [np.array, sparse.csr_matrix])
@pytest.mark.parametrize(("solver", "p"), [("fcfw", 1), ("fcfw", 2), ("fcfw", 3), ("afw", 2)])
def test_users_arrays_are_left_alone(function, container, solver, p):
    targets, atoms, start = X.copy(), V.copy(), container(UNIFORM)
    eps = [0.1, 0.01] if function is sparsity_path else 0.01
    function(targets, atoms, p=p, eps=eps, solver=solver, init=start)
    assert_array_equal(targets, X)
    assert_array_equal(atoms, V)
    assert_array_equal(sparse.csr_matrix(start).toarray(), UNIFORM)
    assert targets.flags.writeable
    assert atoms.flags.writeable


@each_function
class TestRefusals:
    @pytest.mark.parametrize("p", [1, 2, 3])
    @pytest.mark.parametrize(("value", "name"), [(np.nan, "NaN"), (-np.inf, "infinity")])
    def test_entries_that_are_not_finite(self, function, p, value, name):
        with pytest.raises(ValueError, match=f"X contains {name}"):
            function(with_entry(X, value), V, p=p)
        with pytest.raises(ValueError, match=f"V contains {name}"):
            function(X, with_entry(V, value), p=p)

    @pytest.mark.parametrize(
        ("targets", "atoms", "message"),
        [
            (X[:0], V, "0 sample"),
            (X, V[:0], "0 sample"),
            (X[:, :0], V[:, :0], "0 feature"),
            (X[None], V, "dim 3"),
            (X, V[0], "Expected 2D array"),
            (X, V.T, "X has 3 features, but the atoms in V have 10.*both rows"),
            (X, None, "V must be a matrix of atoms, or a domain.*got NoneType"),
            (X, Simplex, r"V is the class Simplex. Pass an instance"),
        ],
    )
    def test_arrays_of_the_wrong_shape_or_kind(self, function, targets, atoms, message):
        with pytest.raises(ValueError, match=message):
            function(targets, atoms)

    @pytest.mark.parametrize(
        ("name", "values"),
        [
            ("p", [0.99, -np.inf, np.nan, "2", True]),
            ("eps", [-1e-9, np.inf, np.nan, "exact", None]),
            ("relative", ["yes", 1]),
            ("solver", ["FW", None]),
            ("step", ["armijo", 0.1]),
            ("init", ["random", -1, 1.0, None]),
            ("max_atoms", [0, 2.5]),
            ("max_steps", [0, np.inf]),
            ("refine", [2]),
            ("certificate", ["yes"]),
            ("history", [None]),
            ("n_jobs", [0, 1.5]),
            ("verbose", [-1]),
        ],
    )
    def test_bad_option_is_named_with_its_value(self, function, name, values):
        for value in values:
            with pytest.raises(ValueError, match=f"^{name} must be .*; got {name}={value!r}"):
                function(X, V, **{name: value})

    @pytest.mark.parametrize(
        ("solver", "step"),
        [
            ("fcfw", "open_loop"),
            ("fcfw", "closed_loop"),
            ("afw", "open_loop"),
            ("pfw", "open_loop"),
        ],
    )
    def test_step_with_no_meaning_for_the_solver(self, function, solver, step):
        with pytest.raises(ValueError, match=f"'{step}' has no meaning for solver='{solver}'"):
            function(X, V, solver=solver, step=step)

    @pytest.mark.parametrize("solver", ["fw", "afw", "pfw", "nep"])
    @pytest.mark.parametrize("p", [1, 1.99, np.inf])
    def test_smoothing_by_an_eps_of_zero(self, function, solver, p):
        with pytest.raises(ValueError, match=f"'{solver}' at p={p} .*needs eps > 0.*'fcfw'"):
            function(X, V, solver=solver, p=p, eps=0)

    @pytest.mark.parametrize(
        ("init", "message"),
        [
            (10, "init=10 is out of range for 10 atoms"),
            (UNIFORM[:1], "init has 1 rows, but X has 2"),
            (UNIFORM[:, :5], "init has 5 columns, but there are 10 atoms"),
            (with_entry(UNIFORM, -0.1), "init has negative entries"),
            (with_entry(UNIFORM, 0.6), "row 1 sums to 1.5"),
            (with_entry(UNIFORM, np.nan), "init contains NaN"),
        ],
    )
    def test_start_that_is_not_in_the_hull(self, function, init, message):
        with pytest.raises(ValueError, match=message):
            function(X, V, init=init)

    @pytest.mark.parametrize("init", [0, UNIFORM], ids=["index", "weights"])
    def test_start_on_a_domain(self, function, init):
        with pytest.raises(ValueError, match="init needs a list of atoms"):
            function(X, Simplex(3), init=init)


def test_unknown_solver_and_on_outside_are_answered_with_the_choices():
    with pytest.raises(ValueError, match="'fcfw', 'fw', 'afw', 'pfw', 'nep', 'hcgs'"):
        approximate(X, V, solver="newton")
    with pytest.raises(ValueError, match="on_outside must be one of 'warn', 'ignore', 'raise'"):
        approximate(X, V, on_outside="project")


class TestDecomposition:
    def test_reconstruction_is_at_the_reported_error(self):
        result = project(OUTSIDE, V, p=3)
        assert_array_equal(result.atoms, V)
        assert_allclose(result.reconstruct(), result.weights.toarray() @ V)
        assert_allclose(lp(result.reconstruct() - OUTSIDE, 3), result.error)

    def test_proof_and_history_are_kept_only_on_request(self):
        with_proof, with_history = project(X, V, certificate=True), project(X, V, history=True)
        assert with_proof.dual.shape == X.shape
        assert with_proof.history is None
        assert with_history.dual is None
        assert with_history.history[1].dtype.names == ("error", "lower_bound", "cardinality")

    def test_repr_is_a_summary(self):
        result = approximate([[0, 0], [1, 0], [1, 3]], [[0, 0], [2, 0]], on_outside="ignore")
        assert repr(result) == (
            "Decomposition(3 targets, 2 atoms, mean cardinality 1.667, max error 3, "
            "2 CONVERGED, 1 OUTSIDE)"
        )

    def test_fields_cannot_be_reassigned(self):
        with pytest.raises(dataclasses.FrozenInstanceError):
            project(X, V).error = None

    def test_pickle_keeps_everything_and_names_nothing_private(self):
        result = project(OUTSIDE, V, certificate=True, history=True)
        pickled = pickle.dumps([result, Status.OUTSIDE])
        restored, status = pickle.loads(pickled)
        assert b"skcara._" not in pickled
        assert type(restored) is Decomposition
        assert status is Status.OUTSIDE
        assert_same(restored, result)
        assert_array_equal(restored.dual, result.dual)
        assert_array_equal(np.concatenate(restored.history), np.concatenate(result.history))
