"""SimplexRegression with bounds and a ridge, beside Clarabel, HiGHS and closed forms."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.optimize import linprog, minimize
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV

from skcara import InputWarning, SimplexRegression, Status
from skcara._estimators import bounded_simplex

pytestmark = pytest.mark.filterwarnings("error::skcara.InputWarning")

every_shape = pytest.mark.parametrize("shape", [(40, 8), (12, 40)], ids=["tall", "wide"])
both_methods = pytest.mark.usefixtures("few_columns")


@pytest.fixture(params=[0, 200], ids=["dual", "default"])
def few_columns(request, monkeypatch):
    """Send even a ridge on few columns to the dual method, or leave the choice as it is."""
    monkeypatch.setattr(bounded_simplex, "_FEW_COLUMNS", request.param)


def problem(seed, shape):
    """Return columns that share two factors, a y near their hull, and bounds that bind."""
    rng, (n, m) = np.random.default_rng(seed), shape
    X = 10 + 5 * rng.normal(size=(n, 2)) @ rng.normal(size=(2, m)) + rng.normal(size=shape)
    y = X[:, :3] @ [0.7, 0.2, 0.1] + rng.normal(size=n)
    lower = np.where(rng.random(m) < 0.3, rng.random(m) / m, 0)
    return X, y, (lower, rng.uniform(1, 4, m) / m)


def by_clarabel(X, y, bounds, alpha):
    clarabel, m = pytest.importorskip("clarabel"), X.shape[1]
    offsets, settings = X - y[:, None], clarabel.DefaultSettings()
    settings.verbose, settings.tol_gap_abs, settings.tol_gap_rel = False, 1e-13, 1e-13
    P = sparse.triu(offsets.T @ offsets + alpha * np.eye(m), format="csc")
    A = sparse.csc_matrix(np.vstack([np.ones(m), -np.eye(m), np.eye(m)]))
    b = np.r_[1, -np.broadcast_to(bounds[0], m), np.broadcast_to(bounds[1], m)]
    cones = [clarabel.ZeroConeT(1), clarabel.NonnegativeConeT(2 * m)]
    return np.array(clarabel.DefaultSolver(P, np.zeros(m), A, b, cones, settings).solve().x)


def least_by_highs(X, y, bounds, p):
    slack = np.eye(len(y)) if p == 1 else np.ones((len(y), 1))
    costs = np.r_[np.zeros(X.shape[1]), np.ones(slack.shape[1])]
    limits = [*zip(*bounds, strict=True), *[(0, None)] * slack.shape[1]]
    A = np.block([[X, -slack], [-X, -slack]])
    return linprog(costs, A, np.r_[y, -y], [1 - costs], [1], limits).fun


def objective(X, y, coef, alpha=0, p=2):
    return np.hypot(np.linalg.norm(X @ coef - y, p), np.sqrt(alpha * coef @ coef))


def assert_true(model, X, y, bounds, least):
    """The coefficients are feasible, and the decomposition is theirs and brackets the optimum."""
    coef, result = model.coef_, model.decomposition_
    assert ((bounds[0] <= coef) & (coef <= bounds[1])).all()
    assert abs(coef.sum() - 1) < 1e-14
    assert_array_equal(result.weights.toarray(), [coef])
    assert result.cardinality[0] == np.count_nonzero(coef)
    assert_allclose(result.reconstruct(), [X @ coef])
    assert_allclose(result.error, objective(X, y, coef, model.alpha, model.p), rtol=1e-12)
    assert result.lower_bound[0] <= least + 1e-9


@both_methods
@every_shape
@pytest.mark.parametrize("alpha", [0, 0.1, 300])
@pytest.mark.parametrize("kind", ["both", "cap", "floor", "none"])
def test_least_squares_is_clarabels(shape, alpha, kind):
    for seed in range(4):
        X, y, both = problem(seed, shape)
        bounds = {"both": both, "cap": (0, 0.2), "floor": (0.01, 1), "none": (0, 1)}[kind]
        model = SimplexRegression(bounds=bounds, alpha=alpha).fit(X, y)
        best = by_clarabel(X, y, bounds, alpha)
        assert_true(model, X, y, bounds, objective(X, y, best, alpha))
        assert model.decomposition_.status[0] == Status.CONVERGED
        assert_allclose(model.coef_, best, atol=1e-6)
        for side in np.broadcast_arrays(*bounds, best)[:2]:
            on_it = abs(best - side) < 1e-10
            assert_array_equal(model.coef_[on_it], side[on_it])


@every_shape
@pytest.mark.parametrize("p", [1, np.inf])
def test_polyhedral_norms_are_those_of_highs(shape, p):
    for seed in range(4):
        X, y, bounds = problem(seed, shape)
        model, least = (
            SimplexRegression(p=p, bounds=bounds).fit(X, y),
            least_by_highs(X, y, bounds, p),
        )
        assert_true(model, X, y, bounds, least)
        assert_allclose([model.decomposition_.error, model.decomposition_.lower_bound], least)


@pytest.mark.parametrize("p", [1.5, 3])
def test_other_norms_are_those_of_slsqp(p):
    X, y, bounds = problem(0, (40, 8))
    least = minimize(
        lambda coef: objective(X, y, coef, p=p),
        np.full(8, 1 / 8),
        bounds=np.transpose(bounds),
        constraints={"type": "eq", "fun": lambda coef: coef.sum() - 1},
        options={"ftol": 1e-12},
    ).fun
    model = SimplexRegression(p=p, bounds=bounds).fit(X, y)
    assert_true(model, X, y, bounds, least)
    assert_allclose(model.decomposition_.error, least)


@pytest.mark.parametrize("store", [np.array, sparse.csr_matrix])
@pytest.mark.parametrize("fit_intercept", [False, True])
@pytest.mark.parametrize(("bounds", "alpha"), [((0.01, 0.3), 0), ((0, 0.3), 20), ((0, 1), 20)])
def test_they_combine_with_weights_missing_values_and_outputs(
    rng, store, fit_intercept, bounds, alpha
):
    X, y, _ = problem(0, (30, 8))
    Y, counts = np.column_stack([y, X[:, 5] + 1, y + 1]), rng.integers(4, size=30)
    X[0, 0] = Y[1] = np.nan
    if not fit_intercept:  # An intercept needs the same rows in every output.
        Y[2:6, 1] = np.nan
    model = SimplexRegression(
        bounds=bounds, alpha=alpha, fit_intercept=fit_intercept, nan_policy="omit"
    ).fit(store(X), Y, counts)
    for at, output in enumerate(Y.T):
        rows = np.repeat(np.arange(30), counts * ~np.isnan(X[:, 0] + output))
        a, b = fit_intercept * X[rows].mean(axis=0), fit_intercept * output[rows].mean()
        A, target = X[rows] - a, output[rows] - b
        best = by_clarabel(A, target, bounds, alpha)
        assert_allclose(model.coef_[at], best, atol=1e-6)
        assert_allclose(model.intercept_[at], b - a @ best, atol=1e-5)
        assert_allclose(model.decomposition_.error[at], objective(A, target, best, alpha))


@pytest.mark.parametrize("p", [1, 2, np.inf])
def test_an_exact_fit_leaves_exact_zeros(p):
    true = np.array([0.4, 0.35, 0.25, 0, 0, 0, 0, 0])
    for seed in range(10):
        X = problem(seed, (40, 8))[0]
        coef = SimplexRegression(p=p, bounds=(0, 0.4)).fit(X, X @ true).coef_
        assert_allclose(coef, true, atol=1e-11)
        assert_array_equal(coef[[0, *range(3, 8)]], [0.4, 0, 0, 0, 0, 0])


@pytest.mark.parametrize("unit", [1e-100, 1e100])
def test_the_units_do_not_matter(unit):
    X, y, bounds = problem(0, (12, 40))
    for alpha in 0, 5:
        expected = SimplexRegression(bounds=bounds, alpha=alpha).fit(X, y).coef_
        model = SimplexRegression(bounds=bounds, alpha=alpha * unit**2).fit(unit * X, unit * y)
        assert_allclose(model.coef_, expected, atol=1e-7)


@pytest.mark.parametrize("options", [{}, {"p": 1}, {"p": 3}, {"alpha": 2}, {"eps": "auto"}])
@pytest.mark.parametrize(
    ("bounds", "point"),
    [
        ((0, 0.1), [0.1] * 10),
        ((0.1, None), [0.1] * 10),
        ((None, [0.7, 0.2, 0.1] + [0] * 7), [0.7, 0.2, 0.1] + [0] * 7),
        ((np.eye(10)[3], np.inf), np.eye(10)[3]),
    ],
)
def test_bounds_that_leave_one_point_give_it(bounds, point, options):
    X, y, _ = problem(0, (20, 10))
    model = SimplexRegression(bounds=bounds, **options).fit(X, y)
    assert_array_equal(model.coef_, point)
    assert model.decomposition_.status[0] == Status.CONVERGED


@pytest.mark.parametrize("bounds", [(0, 1), (None, None), (np.zeros(40), np.inf)])
def test_bounds_that_rule_out_nothing_change_nothing(bounds):
    X, y, _ = problem(0, (12, 40))
    plain = SimplexRegression(max_atoms=3, refine=True).fit(X, y)
    found = SimplexRegression(max_atoms=3, refine=True, bounds=bounds).fit(X, y)
    assert_array_equal(found.coef_, plain.coef_)


def test_a_relative_eps_is_a_share_of_the_radius_of_the_measured_rows():
    X, y, bounds = problem(1, (30, 40))
    X[0] *= 1000
    Y, options = np.column_stack([y, y]), {"bounds": bounds, "alpha": 5, "nan_policy": "omit"}
    Y[0] = X[0].mean(), np.nan
    eps = 0.05 * np.linalg.norm(X[1:] - X[1:].mean(axis=1, keepdims=True), axis=0).max()
    relative = SimplexRegression(eps=0.05, relative=True, **options).fit(X, Y).decomposition_
    absolute = SimplexRegression(eps=eps, **options).fit(X, Y[:, 1])
    least = objective(X[1:], y[1:], by_clarabel(X[1:], y[1:], bounds, 5), 5)
    assert relative.lower_bound[1] <= least
    assert_allclose(relative.error[1], absolute.decomposition_.error[0])
    assert 1e-6 < relative.error[1] ** 2 - least**2 <= eps**2


@pytest.mark.parametrize("alpha", [0, 0.1])
def test_running_out_of_steps_is_reported(alpha):
    X, y, bounds = problem(0, (12, 40))
    with pytest.warns(ConvergenceWarning, match="max_steps"):
        model = SimplexRegression(bounds=bounds, alpha=alpha, max_steps=1).fit(X, y)
    assert model.decomposition_.status[0] == Status.MAX_STEPS
    assert_true(model, X, y, bounds, objective(X, y, by_clarabel(X, y, bounds, alpha), alpha))


@both_methods
def test_under_a_ridge_max_atoms_counts_columns():
    X, y, _ = problem(0, (12, 7))
    pairs = [X[:, list(pair)] for pair in itertools.combinations(range(7), 2)]
    least = min(objective(pair, y, by_clarabel(pair, y, (0, 1), 50), 50) for pair in pairs)
    model = SimplexRegression(alpha=50, max_atoms=2, refine="exact").fit(X, y)
    assert np.count_nonzero(model.coef_) == 2
    assert model.decomposition_.minimal[0]
    assert_allclose(model.decomposition_.error, least)


@pytest.mark.parametrize("bounds", [None, (0, 0.4)])
@both_methods
def test_a_ridge_shares_the_weight_among_equal_columns(bounds):
    model = SimplexRegression(alpha=1e-3, bounds=bounds, ties="nearest")
    assert_allclose(model.fit(np.tile([[1], [2], [4]], 5), [1, 2, 3]).coef_, 0.2)


@pytest.mark.parametrize("n_columns", [40, 900])
@pytest.mark.parametrize("alpha", [1e-2, 1e-9, 1e-200])
@pytest.mark.parametrize("unit", [1, 1e5, 1e10])
def test_a_tiny_ridge_on_rows_of_any_scale_gives_the_closed_form(rng, n_columns, alpha, unit):
    rows = np.vstack([rng.lognormal(0, 0.5, n_columns), rng.random((3, n_columns)) < 0.5])
    units, shift = np.array([unit, 1, 1, 1]), 0.01 * rng.normal(size=4)
    centred = rows - rows.mean(axis=1, keepdims=True)
    best = np.linalg.solve(centred @ centred.T + np.diag(alpha / units**2), shift) @ centred
    model = SimplexRegression(alpha=alpha).fit(
        units[:, None] * rows, units * (rows.mean(axis=1) + shift)
    )
    assert_allclose(model.coef_, best + 1 / n_columns, rtol=1e-7)


@pytest.mark.parametrize("alpha", [1e-8, 1e-30])
@pytest.mark.parametrize(("cap", "expected"), [(1, [0.1, 0]), (0.06, [0.06, 0.004])])
def test_a_tiny_ridge_spreads_the_weight_when_y_is_out_of_reach(alpha, cap, expected):
    group = np.arange(110) % 11 == 0
    X = np.vstack([group, ~group]) * 1.0
    model = SimplexRegression(alpha=alpha, bounds=(0, cap)).fit(X, [1.2, 0.1])
    assert_allclose(model.coef_, np.where(group, *expected), atol=1e-7)


@pytest.mark.parametrize("cap", [1, 0.02])
def test_a_ridge_on_many_columns_takes_few_steps_and_proves_its_bound(cap):
    X, y, _ = problem(0, (10, 300))
    model = SimplexRegression(alpha=0.5, bounds=(0, cap), n_jobs=2).fit(X, np.c_[y, y])
    result, least = model.decomposition_, objective(X, y, by_clarabel(X, y, (0, cap), 0.5), 0.5)
    assert_allclose([result.error, result.lower_bound], least, rtol=1e-9)
    assert result.n_steps.max() < 40


def test_a_ridge_on_many_columns_stays_sparse_at_a_positive_eps():
    X, y, _ = problem(0, (10, 600))
    exact, early = (SimplexRegression(alpha=50, eps=eps).fit(X, y) for eps in (0, 3))
    assert 2 * np.count_nonzero(early.coef_) < np.count_nonzero(exact.coef_)
    assert objective(X, y, early.coef_, 50) ** 2 <= objective(X, y, exact.coef_, 50) ** 2 + 9


def test_a_dict_bounds_the_columns_that_it_names():
    X, y, _ = problem(0, (30, 4))
    expected = SimplexRegression(bounds=([0, 0, 0, 0.2], [0.3, 1, 1, 1])).fit(X, y).coef_
    assert (expected[0], expected[3]) == (0.3, 0.2)
    assert_array_equal(SimplexRegression(bounds=({3: 0.2}, {0: 0.3})).fit(X, y).coef_, expected)
    model = SimplexRegression(bounds=({"d": 0.2}, {"b": None, "a": 0.3}))
    assert_allclose(model.fit(pd.DataFrame(X, columns=list("abcd")), y).coef_, expected)


def test_two_pairs_warn_only_if_scipys_reading_is_valid_and_differs():
    X, y = np.eye(2), [0.9, 0.1]
    for bounds in [(0, 0.4), (0.2, 1)], ((0, 0.4), (0.2, 1)), np.array([[0, 0.4], [0.2, 1]]):
        with pytest.warns(InputWarning, match="pair for each column"):
            assert_allclose(SimplexRegression(bounds=bounds).fit(X, y).coef_, [0.2, 0.8])
    for bounds in ([0, 0.4], [0.2, 1]), [(0, 0.4), (0.4, 1)], [(0.1, 0), (0.8, 1)]:
        SimplexRegression(bounds=bounds).fit(X, y)


def test_names_survive_a_search_and_a_pickle():
    X, y, _ = problem(0, (30, 4))
    X, caps = pd.DataFrame(X, columns=list("abcd")), pd.Series([0.5, 1, 1, 0], list("abcd"))
    search = GridSearchCV(SimplexRegression(bounds=(0, caps)), {"alpha": [0.1, 1e5]}).fit(X, y)
    stored = pickle.dumps(search.best_estimator_)
    table = pickle.loads(stored).decomposition_.to_frame().set_index("atom")["weight"]
    assert (search.best_params_, table["a"], "d" in table) == ({"alpha": 0.1}, 0.5, False)
    assert b"skcara._" not in stored
    with pytest.raises(ValueError, match="upper bounds is 'd', but column 0 is 'a'"):
        SimplexRegression(bounds=(0, caps[::-1])).fit(X, y)


def test_only_a_y_in_other_units_warns():
    X, y, bounds = problem(0, (40, 8))
    SimplexRegression(bounds=bounds, alpha=1e12).fit(X, y)
    with pytest.warns(InputWarning, match="same units"):
        SimplexRegression(bounds=bounds, alpha=1).fit(X, 1e3 * (y + 100))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": 0.4}, "a pair"),
        ({"bounds": [(0, 1)] * 3}, "a pair"),
        ({"bounds": (0, [1, 1])}, "one for each of the 3 columns"),
        ({"bounds": (0, {"a": 0.5})}, "upper names 'a', but the columns of X are 0, 1, 2"),
        ({"bounds": (0, 0.3)}, "upper bounds of the 3 columns sum to 0.9"),
        ({"bounds": (0.4, 1)}, "lower bounds of the 3 columns sum to 1.2"),
        ({"bounds": (np.inf, np.inf)}, "sum to inf"),
        ({"bounds": ([0, 0.5, 0], 0.4)}, r"cross.* 1 of 3 columns \(1\)"),
        ({"bounds": (-0.1, 1)}, "lower bounds .* negative for every column"),
        ({"bounds": (0, [1, None, 1])}, r"upper bounds .* NaN for 1 of 3 columns \(1\)"),
        ({"bounds": (0, 0.5), "max_atoms": 2}, "max_atoms cannot be combined with bounds"),
        ({"bounds": (0, 0.5), "refine": True}, "refine cannot be combined with bounds"),
        ({"bounds": (0, 0.5), "ties": "nearest"}, "ties='nearest' cannot be combined"),
        ({"alpha": 1, "p": 1}, "alpha=1 .* needs p=2"),
        ({"alpha": -1}, "alpha must be"),
        ({"alpha": np.nan}, "alpha must be"),
    ],
)
def test_what_has_no_meaning_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        SimplexRegression(**options).fit(np.eye(3), [1, 0, 0])
