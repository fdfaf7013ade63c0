"""Input that is probably not what was meant gets one warning, and clean input gets none."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn import datasets
from sklearn.cluster import KMeans
from sklearn.decomposition import (
    NMF,
    PCA,
    FastICA,
    LatentDirichletAllocation,
    MiniBatchNMF,
    TruncatedSVD,
)
from sklearn.exceptions import ConvergenceWarning
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import (
    MaxAbsScaler,
    MinMaxScaler,
    Normalizer,
    RobustScaler,
    StandardScaler,
)

from skcara import (
    ArchetypalAnalysis,
    InputWarning,
    SparseProjector,
    Status,
    approximate,
    project,
    reduce_support,
    sparsity_path,
)

pytestmark = pytest.mark.filterwarnings("error::skcara.InputWarning")

V = np.array([[1.0, 0, 0, 2], [0, 1, 0, 4], [0, 0, 1, 8]])
W = np.array([[0.5, 0.3, 0.2]])
IRIS = datasets.load_iris().data


def by_function(X, V):
    return project(X, V, eps=0)


def by_fit(X, V):
    return SparseProjector(eps=0).fit(V).decompose(X)


def by_fixed_atoms(X, V):
    return SparseProjector(eps=0, atoms=V).fit(np.asarray(V)).decompose(X)


every_door = pytest.mark.parametrize("solve", [by_function, by_fit, by_fixed_atoms])


def warns_once(message, call, *arguments):
    with pytest.warns(InputWarning, match=message) as caught:
        call(*arguments)
    (warning,) = (each for each in caught if each.category is InputWarning)
    assert warning.filename == __file__


def in_pandas(rows, labels):
    return pd.DataFrame(rows, columns=labels)


def in_xarray(rows, labels):
    xarray = pytest.importorskip("xarray")
    return xarray.DataArray(rows, {"band": list(labels)}, ("pixel", "band"))


def in_arrow(rows, labels):
    return pytest.importorskip("pyarrow").table(dict(zip(map(str, labels), rows.T, strict=True)))


def test_training_on_the_identity_warns_and_names_what_to_use():
    pipeline = make_pipeline(StandardScaler(), SparseProjector(), LogisticRegression())
    message = "identity.*SparseConvexClassifier or SparseConvexRegressor.*atoms=.*leave_one_out"
    warns_once(message, pipeline.fit, IRIS, IRIS[:, 0] > 6)


LABELS = {
    "years": (range(1970, 1975), "1970 in the atoms and 1971 in X"),
    "wavelengths": ([0.4, 0.5, 0.6, 0.7, 0.8], "0.4 in the atoms and 0.5 in X"),
    "dates": (pd.date_range("2001-01-01", periods=5), "2001-01-01 in the atoms and 2001-01-02"),
    "counted from 1": (range(1, 6), "1 in the atoms and 2 in X"),
}


@every_door
@pytest.mark.parametrize("table", [in_pandas, in_xarray])
@pytest.mark.parametrize(("labels", "message"), LABELS.values(), ids=LABELS)
def test_other_labels_get_a_warning_and_another_order_is_refused(solve, table, labels, message):
    atoms = table(V, labels[:4])
    assert_allclose(solve(table(W @ V, labels[:4]), atoms).weights.toarray(), W)
    solve(table(W @ V, range(4)), atoms)
    warns_once(message, solve, table(W @ V, labels[1:]), atoms)
    with pytest.raises(ValueError, match="same order"):
        solve(table(W @ V, labels[3::-1]), atoms)


@every_door
@pytest.mark.filterwarnings("ignore:X .* feature names")
@pytest.mark.parametrize("table", [in_pandas, in_arrow])
def test_years_as_text_are_the_same_years(solve, table):
    years = [1970, 1971, 1972, 1973]
    text = list(map(str, years))
    for atoms, labels in ((in_pandas(V, years), text), (table(V, text), years)):
        solve(table(W @ V, labels), atoms)
        with pytest.raises(ValueError, match="same order"):
            solve(table(W @ V, labels[::-1]), atoms)


HOURS = pd.date_range("2001-01-01 06:00", periods=4, freq="h")


@pytest.mark.parametrize(
    ("labels", "stored"),
    [
        ([0.4, 0.5, 0.6, 0.7], np.array([0.4, 0.5, 0.6, 0.7], np.float32)),
        (HOURS, [hour.isoformat() for hour in HOURS]),
    ],
)
def test_labels_are_the_same_however_they_are_stored(labels, stored):
    project(in_pandas(W @ V, stored), in_pandas(V, labels))
    with pytest.raises(ValueError, match="same order"):
        project(in_pandas(W @ V, stored[::-1]), in_pandas(V, labels))


def test_weights_in_an_arrow_table_are_held_to_the_atoms():
    coder = SparseProjector().fit(pd.DataFrame(V, list("abc")))
    assert_allclose(coder.inverse_transform(in_arrow(W, "abc")), W @ V)
    with pytest.raises(ValueError, match="Column 0 of W is 'c'"):
        coder.inverse_transform(in_arrow(W, "cba"))


def test_frozen_archetypes_keep_their_years():
    years = in_pandas(V, range(1970, 1974))
    coder = SparseProjector(atoms=FrozenEstimator(ArchetypalAnalysis(1).fit(years)))
    with pytest.raises(ValueError, match="same order"):
        coder.fit(years.iloc[:, ::-1])


@every_door
def test_a_lazy_frame_is_read_with_its_labels(solve):
    X, atoms = (in_pandas(rows, range(1970, 1974)) for rows in (W @ V, V))
    X = pytest.importorskip("dask.dataframe").from_pandas(X.set_axis([7]), npartitions=1)
    result = solve(X, atoms)
    assert_allclose(result.weights.toarray(), W)
    assert list(result.target_names) == [7]


def test_weights_that_are_not_certainly_wrong_are_taken():
    shuffled = SparseProjector().fit(pd.DataFrame(V, [2, 0, 1]))
    assert_allclose(shuffled.inverse_transform(pd.DataFrame(W)), W @ V)
    library = SparseProjector().fit(pd.DataFrame(V, ["tree", "tree", "road"]))
    warns_once("Column 0", library.inverse_transform, in_pandas(W, ["oak", "elm", "road"]))


@every_door
def test_columns_that_only_one_side_has_are_named(solve):
    with pytest.raises(ValueError, match="only X has 1969, 1975; only the atoms have 1973"):
        solve(
            in_pandas(np.ones((1, 5)), [1969, 1970, 1971, 1972, 1975]),
            in_pandas(V, range(1970, 1974)),
        )


@every_door
@pytest.mark.parametrize("make", [np.ones, lambda shape: np.ones(shape).tolist()])
def test_a_cube_is_told_how_to_reshape(solve, make):
    with pytest.raises(ValueError, match=r"X\.reshape\(-1, 4\).*W\.reshape\(5, 6, -1\)"):
        solve(make((5, 6, 4)), V)


@pytest.mark.parametrize("labels", [[400, 410, 410, 420], list("aabc"), ["a", 1, 2, 3]])
@pytest.mark.parametrize("dtype", [float, "Float64"])
@every_door
def test_columns_may_repeat_or_mix_their_labels(solve, labels, dtype):
    X, atoms = (in_pandas(rows, labels).astype(dtype) for rows in (W @ V, V))
    assert_allclose(solve(X, atoms).weights.toarray(), W)
    with pytest.raises(ValueError, match="same order"):
        solve(X.iloc[:, ::-1], atoms)


@pytest.mark.parametrize(
    "store",
    [
        np.ma.masked_invalid,
        lambda X: pd.DataFrame(X).astype("Float64").to_numpy(),
        lambda X: pd.DataFrame(X).astype("Float64").to_numpy().tolist(),
        lambda X: pd.DataFrame(X).astype(pd.SparseDtype(float, np.nan)),
    ],
)
def test_a_missing_value_of_any_kind_is_located_or_left_out(store):
    X = np.repeat(W @ V, 3, axis=0)
    X[1, 2] = np.nan
    with pytest.raises(ValueError, match=r"1 of 3 rows \(1\) and 1 of 4 columns \(2\)"):
        project(store(X), V)
    assert_allclose(project(store(X), V, eps=0, nan_policy="omit").weights.toarray()[1:2], W)


def test_a_column_with_nan_is_named_however_early_it_comes():
    X = np.ones((300_000, 4), np.float32)
    X[0, 1] = X[-1, 3] = np.nan
    with pytest.raises(ValueError, match=r"2 of 4 columns \(1, 3\)"):
        SparseProjector().fit(X)


@every_door
def test_nan_is_located_in_all_blocks_and_dropping_is_offered_only_if_it_helps(solve):
    X = pd.DataFrame(np.repeat(W @ V, 50_000, axis=0), np.arange(50_000) + 100)
    X.iloc[[3, -1], 1] = np.nan
    with pytest.raises(ValueError, match=r"rows or columns.*\(103, 50099\) and 1 of 4 columns"):
        solve(X, V)
    X[2] = np.nan
    with pytest.raises(ValueError, match=r"Drop the columns .* every row and 2 of 4 columns"):
        solve(X, V)


@every_door
@pytest.mark.parametrize("store", [np.array, sparse.csr_matrix])
@pytest.mark.parametrize(
    ("factor", "message"),
    [(5000, "far from"), (1e30, r"e\+30 times"), (1e-3, "times smaller than the atoms")],
)
def test_targets_in_other_units_get_a_warning(solve, store, factor, message):
    for X in (IRIS[1::2], IRIS[:1]):
        warns_once(f"{message}.*units.*fit_scale", solve, store(factor * X), IRIS[::2])


def test_centred_targets_in_other_units_get_a_warning():
    rows = IRIS - IRIS.mean(axis=0)
    warns_once("times smaller than the atoms", project, rows[1::2] / 1000, rows[::2])


def test_a_path_warns_once():
    warns_once("units", lambda: sparsity_path(5000 * V, V, eps=[1, 2], guarantee="project"))


@pytest.mark.parametrize(
    "Scaler", [StandardScaler, MinMaxScaler, RobustScaler, MaxAbsScaler, Normalizer]
)
@pytest.mark.parametrize("name", ["iris", "wine", "digits"])
def test_fixed_atoms_after_a_scaler_get_a_warning_unless_they_were_scaled(name, Scaler):
    X = getattr(datasets, f"load_{name}")().data
    warns_once("scaler", make_pipeline(Scaler(), SparseProjector(atoms=X[:20])).fit_transform, X)
    scaled = Scaler().fit_transform(X)
    make_pipeline(Scaler(), SparseProjector(atoms=scaled[:20])).fit_transform(X)


@pytest.mark.parametrize("options", [{}, {"fit_scale": True}, {"nan_policy": "omit"}])
def test_small_positive_atoms_beside_centred_rows_get_a_warning(rng, options):
    spectra = rng.random((4, 30)) / 2
    X = rng.dirichlet(np.ones(4), 50) @ spectra
    if "nan_policy" in options:
        X[rng.random(X.shape) < 0.05] = np.nan
    pipeline = make_pipeline(StandardScaler(), SparseProjector(atoms=spectra, **options))
    warns_once("scaler", pipeline.fit_transform, X)
    SparseProjector(atoms=spectra, **options).fit(X - 0.2)
    SparseProjector(atoms=pipeline[0].transform(spectra), **options).fit(pipeline[0].transform(X))


def test_the_mark_of_a_scaler_alone_gives_no_warning():
    SparseProjector(atoms=np.ones((2, 9)) - np.eye(2, 9)).fit(np.eye(9))  # Within X's range.
    SparseProjector(atoms=IRIS[:9], fit_scale=True).fit(MaxAbsScaler().fit_transform(IRIS))
    signed = Normalizer().fit_transform(IRIS - [0, 0, 0, 3])
    SparseProjector(atoms=9 * signed[:9], fit_scale=True).fit(signed)


def test_nan_policy_is_not_offered_where_there_is_none():
    with pytest.raises(ValueError, match="contains NaN") as caught:
        reduce_support(np.eye(len(V))[0], np.nan * V)
    assert "nan_policy" not in str(caught.value)


@pytest.mark.parametrize(
    ("learner", "rows"),
    [
        (PCA(3), 100 * IRIS),
        (PCA(3), Normalizer().fit_transform(IRIS)),
        (FastICA(2, random_state=0), IRIS),
        (TruncatedSVD(3), StandardScaler().fit_transform(IRIS)),
    ],
)
def test_axes_are_no_atoms(learner, rows):
    warns_once("directions, not points", SparseProjector(atoms=learner).fit_transform, rows)


@pytest.mark.parametrize("frozen", [False, True])
@pytest.mark.parametrize(
    "learner",
    [NMF(2, tol=0.1), MiniBatchNMF(2, tol=0.1), LatentDirichletAllocation(2, max_iter=1)],
    ids=["nmf", "minibatch", "lda"],
)
def test_components_of_arbitrary_length_need_a_free_scale(learner, frozen):
    atoms = FrozenEstimator(learner.fit(IRIS)) if frozen else learner
    warns_once("arbitrary length.*fit_scale=True", SparseProjector(atoms=atoms).fit_transform, IRIS)
    SparseProjector(atoms=atoms, fit_scale=True).fit_transform(IRIS)


def test_frozen_atoms_after_a_scaler_get_a_warning():
    coder = SparseProjector(atoms=FrozenEstimator(KMeans(9, random_state=0).fit(IRIS)))
    warns_once("scaler", make_pipeline(StandardScaler(), coder).fit_transform, IRIS)
    coder.fit_transform(IRIS)


@pytest.mark.parametrize("name", ["iris", "wine", "breast_cancer", "diabetes", "digits"])
def test_ordinary_data_give_no_warning(name):
    raw = getattr(datasets, f"load_{name}")().data[:300]
    for X in (raw, StandardScaler().fit_transform(raw)):
        project(X[1::2], X[::2])
        project(X.mean(axis=0), X)
        project(np.vstack([X[:9], 1e6 * X[:3]]), X)
        project(np.vstack([X[:3], 0 * X[:9]]), X)  # Pixels outside a scene.
        SparseProjector(atoms=KMeans(2, random_state=0)).fit_transform(X)
    # Archetypes are learned from the scaled rows, since they warn of an unscaled table.
    SparseProjector(atoms=ArchetypalAnalysis(3, random_state=0, tol=0.1)).fit_transform(X)


def test_what_the_options_account_for_gives_no_warning():
    project(5000 * IRIS, IRIS[::10], fit_scale=True)
    spoiled = IRIS + np.array([0, 0, 0, 1e6])
    project(spoiled, IRIS, feature_weights=[1, 1, 1, 0])
    project(spoiled, IRIS, feature_weights=np.tile([1e9, 1e9, 1e9, 0], (150, 1)))
    project(np.full((9, 4), np.nan), IRIS, nan_policy="omit")


@pytest.mark.parametrize("limit", [{"max_steps": 1}, {"max_atoms": 2}])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"fit_scale": True},
        {"relative": True, "feature_weights": np.full((1, 21), 1e-4)},
        {"relative": True, "feature_weights": np.full((1, 21), 1e4), "fit_scale": True},
    ],
)
def test_a_target_that_is_proved_outside_is_reported_whatever_stopped_it(limit, options):
    atoms, size = np.eye(20, 21), 1e-3 if "fit_scale" in options else 1
    inside = np.append(np.full(20, 0.05), 0)
    outside = size * (inside + np.eye(21)[-1])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        result = approximate(outside, atoms, eps=0.1, on_outside="ignore", **limit, **options)
        assert result.status[0] in (Status.MAX_STEPS, Status.MAX_ATOMS)
        with pytest.raises(ValueError, match="1 of 1 targets lie outside"):
            approximate(outside, atoms, eps=0.1, on_outside="raise", **limit, **options)
        approximate(inside, atoms, eps=0.1, on_outside="raise", **limit, **options)


@pytest.mark.filterwarnings("error")
def test_scattered_wild_entries_are_not_taken_for_other_units_but_a_wild_column_is(rng):
    V, X = rng.random((2, 40, 50))
    project(np.where(rng.random(X.shape) < 0.05, 255, X), V, p=np.inf)
    with pytest.warns(InputWarning, match="same units"):
        project(X + 255 * (np.arange(50) == 7), V, p=np.inf)


def test_hot_pixels_are_not_taken_for_other_units():
    V, X = np.split(datasets.load_digits().data[:100], 2)
    X[np.arange(50), np.arange(50)] = 1e5
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        project(X, V)
        project(X[:1], V, p=1)
    with pytest.warns(InputWarning, match="same units"):
        project(X[:1], V)


def test_a_coder_and_its_archetypes_each_ask_for_their_own_nan_policy(rng):
    X = np.where(np.eye(20, 4), np.nan, rng.random((20, 4)))
    with pytest.raises(ValueError, match="each need their own nan_policy"):
        SparseProjector(atoms=ArchetypalAnalysis(2, nan_policy="omit")).fit(X)
    with pytest.warns(InputWarning, match="'omit' on the ArchetypalAnalysis too"):
        SparseProjector(atoms=ArchetypalAnalysis(2), nan_policy="omit").fit(X)
