"""Missing values, wild entries, a free scale, and given archetypes, alone and together."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.optimize import linear_sum_assignment, nnls
from scipy.spatial.distance import cdist
from sklearn.preprocessing import normalize

from skcara import ArchetypalAnalysis, InputWarning, SparseProjector
from tests.judges import assert_convex, optimum

pytestmark = pytest.mark.filterwarnings("ignore:.*(the variance of X|have length 1)")
ALL_OPTIONS = {"nan_policy": "omit", "robust": True, "fit_scale": True}


def blends(seed, n_rows=200, n_features=16, n_sources=3):
    rng = np.random.default_rng(seed)
    sources = rng.uniform(0, 5, (n_sources, n_features))
    return rng.normal(rng.dirichlet([0.3] * n_sources, n_rows) @ sources, 0.05), sources, rng


def fit(X, count=3, sample_weight=None, **options):
    model = ArchetypalAnalysis(count, **{"max_no_improvement": 2, "random_state": 0, **options})
    return model.fit(X, sample_weight=sample_weight)


def miss(found, true):
    """The distance of the worst-matched archetype, over the true ones' diameter."""
    distances = cdist(true, found)
    return distances[linear_sum_assignment(distances)].max() / cdist(true, true).max()


def spoil(X, kind, rng):
    chance = rng.random(X.shape)
    if kind == "half missing":
        X[chance < 0.5] = np.nan
    elif kind == "no complete row":
        X[::2, :6] = X[1::2, 10:] = np.nan
    elif kind == "99 and NaN":
        X[chance < 0.1], X[chance > 0.8] = 99, np.nan
    elif kind == "a huge fill value":
        X[chance < 0.03] = 1e300
    elif kind == "wild rows":
        X[:6] = rng.uniform(0, 50, X[:6].shape)
    elif kind == "wild rows within the range":
        X[:4] = rng.uniform(0, 5, X[:4].shape)
    elif kind == "equal wild rows":
        X[:20] = 99


@pytest.mark.parametrize("decades", [0, 4])
@pytest.mark.parametrize(
    ("kind", "robust"),
    [
        ("half missing", False),
        ("no complete row", False),
        ("99 and NaN", True),
        ("a huge fill value", True),
        ("wild rows", True),
        ("wild rows within the range", True),
        ("equal wild rows", True),
    ],
)
def test_sources_are_found_in_spoilt_rows_of_any_units(kind, robust, decades):
    X, sources, rng = blends(1)
    spoil(X, kind, rng)
    units = np.logspace(-decades, 0, 16)[rng.permutation(16)]
    given = X * units
    model = fit(given, nan_policy="omit", robust=robust, max_no_improvement=3)
    assert miss(model.archetypes_ / units, sources) < 0.05
    assert_convex(model.archetype_weights_)
    assert_array_equal(given, X * units)


def test_the_loss_with_missing_values_is_that_of_the_measured_entries():
    X, _, rng = blends(2, 40)
    X[rng.random(X.shape) < 0.3], weights = np.nan, rng.random(40)
    model = fit(X, sample_weight=weights, nan_policy="omit")
    errors = [optimum(x[at][None], model.archetypes_[:, at], 2)[0] for x in X for at in [x == x]]
    assert model.loss_ == pytest.approx(weights @ np.square(errors))
    assert model.score(X, sample_weight=weights) == pytest.approx(-model.loss_ / weights.sum())
    masked = np.ma.masked_invalid(X)
    total = weights @ ((masked - np.ma.average(masked, 0, weights)) ** 2).sum(axis=1)
    assert model.variance_explained(X, weights) == pytest.approx(1 - model.loss_ / total)


def test_the_robust_loss_is_as_described_and_transform_codes_in_l1():
    X, _, rng = blends(3, 60)
    X += rng.choice([0, 1, 99], X.shape, p=[0.9, 0.05, 0.05])
    model = fit(X, robust=True)
    Z, t, cutoffs = model.archetypes_, model.thresholds_, model.cutoffs_
    codes = model.transform(X).toarray()
    assert_allclose(np.abs(codes @ Z - X).sum(axis=1), optimum(X, Z, 1), rtol=1e-6)
    assert model.score(X) == pytest.approx(-np.square(codes @ Z - X).sum() / 60)
    # A fine grid on the triangle finds each row's least loss.
    grid = np.array([(a, b, 200 - a - b) for a in range(201) for b in range(201 - a)]) / 200 @ Z
    sizes = (np.minimum(abs(grid - x), cutoffs) for x in X)
    least = sum(np.where(r < t, r**2, 2 * t * r - t**2).sum(axis=1).min() for r in sizes)
    assert model.loss_ == pytest.approx(least, rel=1e-3)


def test_on_clean_rows_robust_finds_the_same_archetypes():
    X = blends(4)[0]
    assert miss(fit(X, robust=True).archetypes_, fit(X).archetypes_) < 0.005


def test_a_feature_that_is_mostly_zero_keeps_its_values_and_loses_its_wild_ones():
    rng = np.random.default_rng(0)
    sources = np.kron(np.eye(6), np.ones(3))
    X = np.column_stack([sources[rng.integers(6, size=150)], np.zeros(150)])
    X[rng.random(X.shape) < 0.02] = 255
    found = fit(sparse.csr_array(X), 6, robust=True, max_no_improvement=6).archetypes_
    assert miss(found, np.column_stack([sources, np.zeros(6)])) < 0.01


@pytest.mark.parametrize("signed", [False, True])
def test_a_free_scale_finds_the_directions(signed):
    X, sources, rng = blends(5)
    X, sources = (X - 2.5 * signed) * rng.lognormal(0, 1, (200, 1)), sources - 2.5 * signed
    X[0] = 0
    model = fit(X, fit_scale=True)
    assert miss(model.archetypes_, normalize(sources)) < 0.03
    assert_allclose(normalize(model.archetype_weights_ @ X), model.archetypes_, atol=1e-12)
    assert_convex(model.archetype_weights_)
    assert model.loss_ == pytest.approx(sum(nnls(model.archetypes_.T, x)[1] ** 2 for x in X))
    assert model.score(X[1:]) == pytest.approx(-model.loss_ / 199)
    assert (np.diff(model.loss_curve_) < 0).all()


@pytest.mark.parametrize("options", [{}, ALL_OPTIONS], ids=["plain", "all options"])
def test_a_matrix_init_keeps_its_order(options):
    X, sources, rng = blends(6)
    for order in [2, 0, 1], [1, 2, 0]:
        found = fit(X, init=rng.normal(sources[order], 0.5), **options).archetypes_
        assert cdist(found, sources, "cosine").argmin(axis=1).tolist() == order


@pytest.mark.parametrize("init", ["furthest_sum", "aa++"])
def test_fixed_archetypes_stay_even_outside_the_data(init):
    X, sources, _ = blends(7)
    outside = sources[2] + 0.1 * (sources[2] - sources.mean(axis=0))
    model = fit(X, fixed=[outside], init=init)
    assert_array_equal(model.archetypes_[0], outside)
    assert miss(model.archetypes_[1:], sources[:2]) < 0.05
    assert model.loss_ == pytest.approx(np.sum(optimum(X, model.archetypes_, 2) ** 2))
    assert set(model.to_frame()["archetype"]) == {1, 2}


@pytest.mark.parametrize("options", [{}, {"init": "aa++"}, ALL_OPTIONS], ids=str)
def test_all_archetypes_may_be_fixed(options):
    X, sources, _ = blends(8, 30)
    model = fit(X, fixed=sources, **options)
    assert_array_equal(model.archetypes_, sources)
    assert model.archetype_weights_.shape == (3, 30)
    assert model.loss_ == pytest.approx(-30 * model.score(X), rel=0.3)


def test_all_options_together_and_with_weights_and_sparse_rows():
    X, sources, rng = blends(9)
    X *= rng.lognormal(0, 0.5, (200, 1))
    spoil(X, "99 and NaN", rng)
    counts, options = rng.integers(3, size=200), {**ALL_OPTIONS, "fixed": sources[:1]}
    weighted = fit(sparse.csr_array(X), sample_weight=counts, **options)
    assert miss(normalize(weighted.archetypes_), normalize(sources)) < 0.05
    repeated = fit(rng.permutation(np.repeat(X, counts, axis=0)), **options)
    assert_allclose(repeated.archetypes_, weighted.archetypes_, atol=1e-7)
    assert repeated.loss_ == pytest.approx(weighted.loss_)
    restored = pickle.loads(pickle.dumps(weighted))
    assert_array_equal(restored.transform(X).toarray(), weighted.transform(X).toarray())


@pytest.mark.parametrize("unit", [1e-170, 1e170])
def test_extreme_units_change_nothing(unit):
    X, _, rng = blends(10, 60)
    spoil(X, "99 and NaN", rng)
    plain, scaled = (fit(rows, nan_policy="omit", robust=True) for rows in (X, X * unit))
    assert_allclose(scaled.archetypes_ / unit, plain.archetypes_, atol=1e-5)
    assert scaled.variance_explained(X * unit) == pytest.approx(plain.variance_explained(X))


@pytest.mark.parametrize("options", [{"nan_policy": "omit"}, ALL_OPTIONS], ids=str)
def test_a_row_or_column_with_nothing_measured_is_skipped(options):
    X = blends(11, 60)[0]
    padded = np.pad(X, [(1, 0), (1, 0)], constant_values=np.nan)
    model, without = fit(padded, **options), fit(X, **options)
    assert np.isnan(model.archetypes_[:, 0]).all()
    assert_allclose(model.archetypes_[:, 1:], without.archetypes_)
    assert model.transform(padded)[0].nnz == 0
    assert model.score(padded) == pytest.approx(without.score(X))
    padded[1:, 0] = np.arange(60)  # A feature that was not learned does not count later.
    assert model.variance_explained(padded) == pytest.approx(without.variance_explained(X))
    fit(padded * np.r_[np.nan, np.ones(16)], init=model.archetypes_, **options)


def test_a_coder_learns_its_atoms_from_rows_with_missing_values():
    X, sources, rng = blends(12)
    spoil(X, "no complete row", rng)
    learner = ArchetypalAnalysis(3, nan_policy="omit", max_no_improvement=1, random_state=0)
    assert miss(SparseProjector(atoms=learner, nan_policy="omit").fit(X).atoms_, sources) < 0.05


FRAME = pd.DataFrame([[1.0, 2], [3, 1], [0, 5], [2, 2]], columns=["a", "b"])


@pytest.mark.parametrize(
    ("X", "options", "message"),
    [
        (FRAME * np.nan, {"nan_policy": "omit"}, "no measured entry"),
        (FRAME.where(FRAME > 0), {"robust": True}, "nan_policy='omit'"),
        (FRAME.replace(0, np.inf), {"nan_policy": "omit"}, "infinity"),
        (FRAME * 0, {"fit_scale": True}, "Every row of X is zero"),
        (FRAME, {"fixed": FRAME}, "fixed has 4 rows, which is more than n_archetypes=3"),
        (FRAME, {"fixed": [[1, 2, 3]]}, "fixed has 3 features, but X has 2"),
        (FRAME, {"fixed": [[1, np.nan]], "nan_policy": "omit"}, "fixed contains NaN"),
        (FRAME, {"fixed": FRAME[["b", "a"]][:1]}, "Column 0 of fixed is 'b'"),
        (FRAME, {"fixed": [[0, 0]], "fit_scale": True}, "fixed has a row of zeros"),
        (FRAME, {"fixed": 2}, "fixed must be a matrix"),
        (FRAME, {"init": FRAME[["b", "a"]][:3]}, "Column 0 of init is 'b'"),
        (FRAME, {"init": FRAME[:3], "fixed": FRAME[:1]}, "init has 3 rows, but needs 2"),
        (FRAME, {"init": None}, "init must be"),
        (FRAME, {"robust": "yes"}, "robust must be"),
        (FRAME, {"fit_scale": 2}, "fit_scale must be"),
        (FRAME, {"nan_policy": "drop"}, "nan_policy must be"),
    ],
)
def test_bad_input_is_named(X, options, message):
    with pytest.raises(ValueError, match=message):
        fit(X, **options)


def test_only_a_table_that_looks_transposed_warns():
    with pytest.warns(InputWarning, match="transposed"):
        fit(blends(13, 2000, 5, 4)[0].T, 4)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fit(blends(13, 40, 1000)[0], 12, max_no_improvement=0, tol=0.1)
        fit(blends(13, 5, 16)[0])


def test_an_archetype_that_is_zero_where_a_row_is_measured_is_left_out_for_that_row(rng):
    sources = np.array([[0, 0, 5], [1, 0, 1], [0, 2, 1]])
    X = np.vstack([sources, rng.dirichlet([1] * 3, 30) @ sources, [[3, 4, np.nan]]])
    model = ArchetypalAnalysis(3, fit_scale=True, nan_policy="omit", random_state=0).fit(X)
    assert_allclose(model.decompose(X[-1:]).reconstruct(), [[3, 4, 5]], atol=0.05)


@pytest.mark.filterwarnings("ignore::skcara.InputWarning")
@pytest.mark.parametrize("seed", range(6))
def test_a_free_scale_on_rows_that_have_little_but_zeros_and_wild_entries(seed):
    rng = np.random.default_rng(seed)
    X = rng.choice([0, 1, -999, np.nan], (12, 6), p=[0.6, 0.15, 0.05, 0.2])
    model = fit(X, 3, robust=True, fit_scale=True, nan_policy="omit", max_iter=10**4, tol=0.01)
    result = model.decompose(X)
    assert (result.error <= np.nansum(np.abs(X), axis=1) * (1 + 1e-9)).all()
