"""Missing values, feature weights, masks and a free scale, as a user passes them."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.optimize import nnls
from sklearn import config_context
from sklearn.cluster import KMeans
from sklearn.pipeline import make_pipeline
from sklearn.utils import get_tags

from skcara import (
    InputWarning,
    SparseConvexApproximator,
    SparseProjector,
    Status,
    approximate,
    project,
    sparsity_path,
)
from skcara.domains import Simplex
from skcara.metrics import CardinalityScorer, CostScorer, ErrorScorer

pytestmark = pytest.mark.filterwarnings("error::skcara.InputWarning")

V = np.array([[1.0, 0, 0, 2], [0, 1, 0, 4], [0, 0, 1, 8]])
W = np.array([[0.5, 0.3, 0.2], [0.1, 0.1, 0.8]])
X = W @ V
MISSING = np.array([[False, False, False, True], [True, False, False, False]])
HOLED = np.where(MISSING, np.nan, X)
ATOMS = pd.DataFrame(V, list("abc"), list("wxyz"))
TARGETS = pd.DataFrame(X, ["first", "second"], list("wxyz"))


def by_function(X, V, **options):
    return project(X, V, eps=0, **options)


def by_approximate(X, V, **options):
    return approximate(X, V, eps=0, on_outside="ignore", **options)


def by_path(X, V, **options):
    return sparsity_path(X, V, eps=[0.5, 0], guarantee="project", **options)[1]


def by_projector(X, V, allowed=None, **options):
    coder = pickle.loads(pickle.dumps(SparseProjector(eps=0, **options).fit(V)))
    return coder.decompose(X, allowed=allowed)


def by_fixed_atoms(X, V, allowed=None, **options):
    coder = SparseConvexApproximator(eps=0, atoms=V, on_outside="ignore", **options)
    return coder.fit(X).decompose(X, allowed=allowed)


every_door = pytest.mark.parametrize(
    "solve", [by_function, by_approximate, by_path, by_projector, by_fixed_atoms]
)
both_doors = pytest.mark.parametrize("solve", [by_function, by_projector])


@pytest.fixture
def measured(rng):
    """Targets with missing values, one with no data, and atoms that lack a feature."""
    atoms, targets = rng.random((5, 9)), 3 * rng.random((7, 9))
    atoms[:, 2] = targets[np.arange(7), rng.integers(9, size=7)] = targets[3] = np.nan
    options = {"nan_policy": "omit", "feature_weights": rng.uniform(0.1, 5, 9), "fit_scale": True}
    return targets, atoms, options


def by_nnls(targets, atoms, weights, allowed=True):
    """Return the amounts of the atoms and the weighted residuals, which are 0 where missing."""
    amounts, residuals = np.zeros((len(targets), len(atoms))), np.zeros(targets.shape)
    for row, x in enumerate(targets):
        known, used = ~np.isnan(x + atoms[0]), np.broadcast_to(allowed, amounts.shape)[row]
        if known.any():
            A, b = (each[..., known] * np.sqrt(weights[known]) for each in (atoms[used], x))
            amounts[row, used] = nnls(A.T, b)[0]
            residuals[row, known] = amounts[row, used] @ A - b
    return amounts, residuals


@every_door
def test_all_options_together_reach_the_solver(solve, measured):
    targets, atoms, options = measured
    allowed = ~np.eye(7, 5, dtype=bool)
    result = solve(targets, atoms, allowed=allowed, ties="nearest", **options)
    amounts, residuals = by_nnls(targets, atoms, options["feature_weights"], allowed)
    has_data = np.arange(7) != 3
    assert_array_equal(result.status != Status.NO_DATA, has_data)
    assert_allclose(result.scale[has_data], amounts.sum(axis=1)[has_data])
    assert_allclose(result.error[has_data], np.linalg.norm(residuals, axis=1)[has_data])
    assert_allclose(result.reconstruct()[has_data], (amounts @ atoms)[has_data], atol=1e-9)


def test_scores_follow_missing_values_weights_and_scale_and_skip_targets_with_no_data(measured):
    targets, atoms, options = measured
    coder, weights = SparseProjector(eps=0, **options).fit(atoms), options["feature_weights"]
    amounts, residuals = (np.delete(each, 3, 0) for each in by_nnls(targets, atoms, weights))
    error, count = np.linalg.norm(residuals, axis=1), np.count_nonzero(amounts, axis=1)
    assert coder.score(targets) == pytest.approx(-np.mean(error**2))
    assert_allclose(coder.score_samples(targets), np.insert(-error, 3, np.nan))
    assert CardinalityScorer()(coder, targets) == pytest.approx(-count.mean())
    assert CostScorer(2)(coder, targets) == pytest.approx(-np.mean(error + 2 * count))
    in_l1 = np.abs(residuals) @ np.sqrt(weights)
    assert ErrorScorer(p=1)(coder, np.ma.masked_invalid(targets)) == pytest.approx(-in_l1.mean())
    assert np.isnan(coder.score(targets[3:4]))


def in_arrow(rows):
    pa = pytest.importorskip("pyarrow")
    return pa.table(
        {name: pa.array(rows[:, at], mask=MISSING[:, at]) for at, name in enumerate("wxyz")}
    )


WITH_MISSING = {
    "masked": lambda: np.ma.array(np.where(MISSING, np.inf, X), mask=MISSING),
    "masked rows": lambda: list(np.ma.array(X, mask=MISSING)),
    "None": lambda: np.where(MISSING, None, X).tolist(),
    "pandas NA": lambda: pd.DataFrame(HOLED).astype("Float64"),
    "pandas objects": lambda: pd.DataFrame(np.where(MISSING, pd.NA, X)),
    "polars null": lambda: pl.DataFrame(HOLED).fill_nan(None),
    "Arrow null": lambda: in_arrow(X),
    "sparse": lambda: sparse.csr_matrix(HOLED),
}


@both_doors
@pytest.mark.filterwarnings("ignore:X has feature names")
@pytest.mark.parametrize("make", WITH_MISSING.values(), ids=WITH_MISSING)
def test_every_kind_of_missing_value_is_left_out_or_refused_with_the_option(solve, make):
    assert_allclose(solve(make(), V, nan_policy="omit").weights.toarray(), W)
    with pytest.raises(ValueError, match="nan_policy='omit'"):
        solve(make(), V)


def test_inverse_transform_fills_the_missing_values():
    coder = SparseProjector(eps=0, nan_policy="omit").fit(V)
    assert get_tags(coder).input_tags.allow_nan
    assert_allclose(coder.inverse_transform(coder.transform(HOLED)), X)


@every_door
def test_infinity_is_never_a_missing_value(solve):
    with pytest.raises(ValueError, match=r"infinity.* 1 of 2 rows \(1\) and 1 of 4 columns \(2\)"):
        solve(np.where(X == 0.8, np.inf, HOLED), V, nan_policy="omit")


@pytest.mark.parametrize("solve", [by_function, by_fixed_atoms])
def test_an_atom_may_have_no_missing_value_of_its_own(solve):
    atoms = ATOMS.copy()
    atoms.loc["b", "y"] = atoms["w"] = np.nan
    with pytest.raises(ValueError, match=r"1 of 3 rows \('b'\) and 1 of 4 columns \('y'\)"):
        solve(TARGETS, atoms, nan_policy="omit")
    with pytest.raises(ValueError, match="every feature"):
        solve(X, np.nan * V, nan_policy="omit")
    with pytest.raises(ValueError, match="contains NaN"):
        solve(X, V * [np.nan, 1, 1, 1], feature_weights=[0, 1, 1, 1])


def test_training_rows_with_missing_values_are_coded_but_are_no_atoms():
    rows = np.insert(V, 1, HOLED[0], axis=0)
    coder = SparseProjector(eps=0, nan_policy="omit", leave_one_out=True)
    with pytest.warns(InputWarning, match=r"1 of 4 rows \(1\).*only the complete rows"):
        weights = coder.fit_transform(rows).toarray()
    assert_allclose(weights[1], W[0])
    assert not weights[[0, 2, 3]].diagonal().any()
    assert list(coder.decompose(X).atom_names) == [0, 2, 3]
    with pytest.raises(ValueError, match="too few rows are complete"):
        coder.fit(np.vstack([HOLED, V[:2]]))


def test_atoms_are_learned_from_the_complete_rows_and_the_live_features():
    rows = np.column_stack([np.vstack([HOLED[:1], V]), np.full(4, np.nan)])
    coder = SparseProjector(atoms=KMeans(1), nan_policy="omit")
    with pytest.warns(InputWarning, match="learn the atoms"):
        coder.fit(pd.DataFrame(rows), sample_weight=[9, 5, 3, 2])
    assert_allclose(coder.atoms_, [[*X[0], np.nan]])


@pytest.mark.parametrize("routing", ["off", "asked by the coder", "asked by the learner"])
def test_sample_weight_is_passed_on_to_the_learner(routing):
    with config_context(enable_metadata_routing=routing != "off"):
        pipeline = make_pipeline(coder := SparseProjector(atoms=KMeans(1)), SparseProjector())
        name = "sparseprojector-1__sample_weight" if routing == "off" else "sample_weight"
        if routing != "off":
            (coder if "coder" in routing else coder.atoms).set_fit_request(sample_weight=True)
        pipeline.fit(V, **{name: [5, 3, 2]})
    assert_allclose(pipeline[0].atoms_, X[:1])


def test_sample_weight_is_refused_where_nothing_is_learned():
    with pytest.raises(ValueError, match="sample_weight is only passed on"):
        SparseProjector().fit(V, sample_weight=[5, 3, 2])


def test_each_target_may_have_its_own_feature_weights():
    spoiled = np.where(MISSING, 9.0, X)
    for weights in (~MISSING, sparse.csr_matrix(2.0 * ~MISSING), pd.DataFrame(1.0 * ~MISSING)):
        assert_allclose(by_function(spoiled, V, feature_weights=weights).weights.toarray(), W)
    with pytest.raises(ValueError, match="functions approximate and project take a row"):
        by_projector(spoiled, V, feature_weights=~MISSING)


def test_rows_of_feature_weights_are_held_to_the_targets():
    with pytest.raises(ValueError, match="Row 0 of feature_weights is 'second'"):
        project(TARGETS, ATOMS, feature_weights=TARGETS.iloc[::-1])


def test_the_radius_and_a_later_p_are_in_the_weighted_norm():
    coder = SparseProjector(feature_weights=[16, 1]).fit([[0, 0], [2, 0]])
    assert coder.eps_ == pytest.approx(0.01 * 4)
    with pytest.warns(UserWarning, match="p changed after fit"):
        assert_allclose(coder.set_params(p=4).score_samples([[3, 0]]), [-2])


@every_door
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"feature_weights": [1, -1, 1, 1]}, r"negative for 1 of 4 features \(1\)"),
        ({"feature_weights": [1, 1, np.nan, np.inf]}, r"NaN or infinity for 2 of 4 features"),
        ({"feature_weights": [0, 0, 0, 0]}, "feature_weights is all zero"),
        ({"feature_weights": [1, 1, 1]}, r"each of the 4 features.*shape \(3,\)"),
        ({"feature_weights": pd.Series(1, list("wxzy"))}, "2 of feature_weights is 'z'"),
        ({"feature_weights": pd.Series(1, list("wxyq"))}, "3 of feature_weights is 'q'"),
        ({"allowed": np.ones((3, 2), bool)}, r"allowed .* \(2, 3\); got \(3, 2\)"),
        ({"allowed": np.ones(3, bool)}, r"allowed .* \(2, 3\); got \(3,\)"),
        ({"allowed": W}, "allowed must hold only True and False"),
        ({"allowed": pd.DataFrame(True, TARGETS.index, list("acb"))}, "Column 1 of allowed is 'c'"),
        ({"allowed": pd.DataFrame(True, ["second", "first"], ATOMS.index)}, "Row 0 of allowed"),
    ],
)
def test_bad_weights_and_masks_are_named(solve, options, message):
    with pytest.raises(ValueError, match=message):
        solve(TARGETS, ATOMS, **options)


@both_doors
def test_labelled_weights_and_masks_that_match_are_taken(solve):
    allowed = pd.DataFrame(np.eye(2, 3, dtype=int), TARGETS.index, ATOMS.index)
    result = solve(TARGETS, ATOMS, allowed=allowed, feature_weights=pd.Series(4, ATOMS.columns))
    assert_allclose(result.error, 2 * np.linalg.norm(X - V[:2], axis=1))


@pytest.mark.parametrize(
    "option", [{"allowed": [[True] * 4] * 2}, {"fit_scale": True}, {"ties": "nearest"}]
)
def test_a_domain_refuses_what_needs_a_list_of_atoms(option):
    with pytest.raises(ValueError, match=f"{next(iter(option))}.* needs a list of atoms"):
        project(X, Simplex(4), **option)


def test_stored_zeros_and_repeats_of_a_sparse_mask_are_read_and_left_alone():
    allowed = sparse.csr_matrix(([True, True, False, True], [2, 2, 0, 1], [0, 3, 4]), (2, 3))
    assert_allclose(by_function(X, V, allowed=allowed).weights.toarray(), [[0, 0, 1], [0, 1, 0]])
    assert allowed.indices.tolist() == [2, 2, 0, 1]


def test_a_sparse_mask_is_never_made_dense(rng):
    rows, allowed = rng.random((5000, 2)), sparse.eye(5000, k=1, format="coo")
    project(rows[:9], rows, allowed=allowed.tocsr()[:9])
    tracemalloc.start()
    with config_context(working_memory=2):
        result = project(rows, rows, allowed=allowed)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (result.weights != allowed).nnz == 0
    assert peak < 5000**2 / 2


def test_positions_in_the_targets_do_not_hide_the_atoms_labels_from_the_weights(rng):
    X, V = pd.DataFrame(rng.random((2, 3))), pd.DataFrame(rng.random((4, 3)), columns=[5, 6, 7])
    with pytest.raises(ValueError, match="feature_weights"):
        project(X, V, feature_weights=pd.Series([1, 2, 3], [7, 6, 5]))
