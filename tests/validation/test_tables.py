"""Tables of every library: their nulls are missing values, and their labels are only labels."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.cluster import KMeans

from skcara import (
    ArchetypalAnalysis,
    SimplexRegression,
    SparseConvexClassifier,
    SparseConvexRegressor,
    SparseProjector,
    project,
)
from skcara._validation import arrays

pa, xr = pytest.importorskip("pyarrow"), pytest.importorskip("xarray")
dd = pytest.importorskip("dask.dataframe")

pytestmark = pytest.mark.filterwarnings("error::skcara.InputWarning")

ROWS = np.random.default_rng(0).integers(1, 6, (12, 3)).astype(float)
INCOMPLETE = np.where(np.arange(36).reshape(12, 3) % 7 == 3, np.nan, ROWS)
ATOMS, NAMES = 12 * np.eye(4, 3), ["a", "b", "c"]
OMIT = {"eps": 0, "nan_policy": "omit"}

# Each makes a column of whole numbers from a list with None for missing values.
COLUMNS = {
    "categorical": lambda cells: pd.Series(pd.Categorical(cells)),
    "unused text": lambda cells: pd.Series(pd.Categorical(cells, [*range(6), "refused"])),
    "nullable categories": lambda cells: pd.Series(cells, dtype="Int8").astype("category"),
    "nullable": lambda cells: pd.Series(cells, dtype="UInt8"),
    "nullable floats": lambda cells: pd.Series(cells, dtype="Float32"),
    "objects": lambda cells: pd.Series([pd.NA if c is None else c for c in cells], dtype=object),
    "sparse": lambda cells: pd.Series(cells, dtype=float).astype(pd.SparseDtype(float)),
    "pandas on arrow": lambda cells: pd.Series(cells, dtype="int16[pyarrow]"),
    "pandas on a dictionary": lambda cells: pd.Series(
        pd.arrays.ArrowExtensionArray(pa.array(cells, pa.int8()).dictionary_encode())
    ),
    "polars": lambda cells: pl.Series(cells, dtype=pl.Int8),
    "polars decimals": lambda cells: pl.Series(cells, dtype=pl.Int64).cast(pl.Decimal(9, 1)),
    "arrow": lambda cells: pa.array(cells, pa.int8()),
    "arrow dictionary": lambda cells: pa.array(cells, pa.int8()).dictionary_encode(),
}
every_column = pytest.mark.parametrize("kind", COLUMNS)


def column(kind, values):
    return COLUMNS[kind]([None if np.isnan(value) else int(value) for value in values])


def table(kind, rows):
    columns = {name: column(kind, values) for name, values in zip("abcd", rows.T, strict=False)}
    library = kind.split()[0]
    return {"polars": pl.DataFrame, "arrow": pa.table}.get(library, pd.DataFrame)(columns)


@every_column
def test_a_missing_value_in_targets_or_atoms_is_left_out(kind, monkeypatch):
    expected = project(INCOMPLETE, ATOMS, **OMIT).reconstruct()
    assert_allclose(project(table(kind, INCOMPLETE), ATOMS, **OMIT).reconstruct(), expected)
    dead = ROWS * [1, np.nan, 1]
    assert_array_equal(SparseProjector(**OMIT).fit(table(kind, dead)).atoms_, dead)
    with pytest.raises(ValueError, match=r"X contains NaN.* 5 of 12 rows"):
        project(table(kind, INCOMPLETE), ATOMS)
    monkeypatch.setattr(arrays, "_SLAB_ENTRIES", 3)  # The first slab has no missing value.
    assert isinstance(arrays.check_targets(table(kind, INCOMPLETE), "omit"), arrays.Slabs)
    assert_allclose(project(table(kind, INCOMPLETE), ATOMS, **OMIT).reconstruct(), expected)


@every_column
def test_a_missing_value_in_y_is_left_out(kind):
    for form in column, lambda kind, y: table(kind, np.column_stack([y, ROWS[:, 1]])):
        y = form(kind, INCOMPLETE[:, 0])
        found = SimplexRegression(nan_policy="omit").fit(ROWS, y).coef_
        assert_allclose(np.atleast_2d(found)[0], [1, 0, 0], atol=1e-9)
        for model in SparseConvexRegressor(), SparseConvexClassifier():
            with pytest.raises(ValueError, match=r"y contains NaN.* 2 of 12 rows \(1, 8\)"):
                model.fit(ROWS, y)


@every_column
def test_a_missing_value_in_weights_or_a_mask_is_refused(kind):
    with pytest.raises(ValueError, match=r"sample_weight .* NaN"):
        SimplexRegression().fit(ROWS, ROWS[:, 0], column(kind, INCOMPLETE[:, 0]))
    with pytest.raises(ValueError, match=r"feature_weights .* NaN"):
        project(ROWS, ATOMS, feature_weights=column(kind, INCOMPLETE[1]))
    with pytest.raises(ValueError, match=r"feature_weights .* NaN"):
        project(ROWS, ATOMS, feature_weights=table(kind, INCOMPLETE))
    with pytest.raises(ValueError, match=r"allowed must hold only.* 5 of 12 rows"):
        project(ROWS, ATOMS[:3], allowed=table(kind, INCOMPLETE / INCOMPLETE))


@pytest.mark.parametrize("kind", ["categorical", "nullable", "polars", "arrow dictionary"])
def test_classes_without_missing_values_stay_integers(kind):
    classes = SparseConvexClassifier().fit(ROWS, column(kind, ROWS[:, 0])).classes_
    assert classes.dtype.kind in "iuO"
    assert list(classes) == sorted(set(ROWS[:, 0]))


@pytest.mark.parametrize("make", [pd.Categorical, pd.CategoricalIndex, pd.array])
def test_a_missing_value_in_an_array_of_pandas_is_left_out(make):
    assert project(make([1, None, 3]), ATOMS, **OMIT).error[0] < 1e-9


def test_missing_values_do_not_lower_the_precision_of_the_weights():
    assert project(table("polars", INCOMPLETE), ATOMS, **OMIT).weights.dtype == np.float64
    coder = SparseProjector(**OMIT).fit(table("polars", ATOMS))
    assert coder.transform(table("polars", INCOMPLETE)).dtype == np.float64


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (pd.cut(ROWS[:, 0], 2), "Interval values"),
        (pd.Categorical(pd.date_range("2000", periods=12)), "dates or times"),
        (pd.period_range("2000", periods=12), "dates or times"),
        (pd.Categorical([None, *"abababababa"]), "text"),
        (1j * ROWS[:, 0], "complex128 values"),
    ],
)
def test_a_column_of_anything_else_is_named(values, message):
    with pytest.raises(ValueError, match=rf"{message} in the columns \['c'\]"):
        project(pd.DataFrame(ROWS, columns=NAMES).assign(c=values), ATOMS, **OMIT)


def in_xarray(frame, dims=("index", "columns")):
    return xr.DataArray(frame.to_numpy(), dict(zip(dims, frame.axes, strict=True)), dims)


TABLES = {
    "pandas": lambda frame: frame,
    "polars": lambda frame: pl.DataFrame(frame.to_dict("list")),
    "arrow": lambda frame: pa.table(frame.to_dict("list")),
    "record batch": lambda frame: pa.RecordBatch.from_pydict(frame.to_dict("list")),
    "dask": lambda frame: dd.from_pandas(frame, npartitions=2),
    "xarray": in_xarray,
    "xarray, other dimensions": lambda frame: in_xarray(frame, ("iloc", "_mask")),
    "xarray, yet others": lambda frame: in_xarray(frame, ("column_names", "dtypes")),
}
MODELS = [
    SparseProjector(eps=0),
    SparseProjector(eps=0, atoms=ArchetypalAnalysis(2, random_state=0)),
    ArchetypalAnalysis(2, random_state=0),
    SparseConvexRegressor(),
    SparseConvexClassifier(),
    SimplexRegression(),
]
ATTRIBUTES = "_mask _data iloc columns shape slabs oracle fit dims coords name column_names schema "
ATTRIBUTES += "compute toarray tocsc indexes sparse"


def answers(model, X, y):
    return model.fit(X, y).score(X, y)


@pytest.mark.parametrize("model", MODELS, ids=lambda model: type(model).__name__)
@pytest.mark.parametrize("kind", TABLES)
def test_every_estimator_takes_every_table_whatever_its_columns_are_called(kind, model, rng):
    names = ATTRIBUTES.split()
    X, y = rng.normal(size=(12, len(names))), np.arange(12) % 2
    expected = answers(model, X, y)
    frame = pd.DataFrame(X, columns=names)
    assert answers(model, TABLES[kind](frame), y) == pytest.approx(expected)
    with pytest.raises(ValueError, match="order"):
        model.score(TABLES[kind](frame[names[::-1]]), y)


@pytest.mark.parametrize("kind", TABLES)
def test_reordered_columns_are_refused_across_libraries(kind):
    atoms, targets = pd.DataFrame(ATOMS, columns=NAMES), pd.DataFrame(ROWS, columns=NAMES)
    reordered = TABLES[kind](targets[NAMES[::-1]])
    with pytest.raises(ValueError, match="same order"):
        project(reordered, atoms)
    with pytest.raises(ValueError, match="same order"):
        project(targets, reordered)


def test_the_labels_of_a_series_are_only_labels(rng):
    names = ATTRIBUTES.split()
    V, weights = rng.normal(size=(5, len(names))), rng.random(len(names))
    expected = project(V[0] + 1, V, eps=0, feature_weights=weights).error
    x, weights = pd.Series(V[0] + 1, names), pd.Series(weights, names)
    found = project(x, pd.DataFrame(V, columns=names), eps=0, feature_weights=weights)
    assert_allclose(found.error, expected)
    y = pd.Series(np.arange(len(names)) % 2, names)
    assert list(SparseConvexClassifier().fit(V.T, y).classes_) == [0, 1]


def test_dask_gives_names_and_outputs_and_weights():
    frame = pd.DataFrame(ROWS, range(1990, 2002), NAMES)
    lazy = dd.from_pandas(frame, npartitions=2)
    result = project(lazy, lazy)
    assert list(result.atom_names) == list(result.target_names) == list(frame.index)
    model = SimplexRegression().fit(lazy[["a", "b"]], lazy["c"], lazy["a"])
    expected = SimplexRegression().fit(ROWS[:, :2], ROWS[:, 2], ROWS[:, 0])
    assert_allclose(model.coef_, expected.coef_)
    assert list(model.decomposition_.target_names) == ["c"]
    assert ArchetypalAnalysis(2).fit(lazy.to_dask_array()).archetypes_.shape == (2, 3)


@pytest.mark.parametrize("kind", TABLES)
def test_a_model_fitted_on_a_frame_refuses_reordered_columns_of_any_library(kind):
    coder = SparseProjector().fit(pd.DataFrame(ATOMS, columns=NAMES))
    with pytest.raises(ValueError, match="order"):
        coder.transform(TABLES[kind](pd.DataFrame(ROWS, columns=NAMES[::-1])))


@pytest.mark.parametrize("kind", TABLES)
def test_atoms_are_learned_from_the_complete_rows_of_any_table(kind):
    coder = SparseProjector(atoms=KMeans(2, random_state=0), nan_policy="omit")
    with pytest.warns(UserWarning, match="rows"):
        expected = coder.fit(INCOMPLETE).atoms_
    with pytest.warns(UserWarning, match="rows"):
        coder.fit(TABLES[kind](pd.DataFrame(INCOMPLETE, columns=NAMES)))
    assert_allclose(coder.atoms_, expected)
