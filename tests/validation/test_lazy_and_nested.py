"""Containers whose columns or values are not what they first seem give the answer of an array."""

import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.cluster import KMeans

import skcara

X = np.random.default_rng(0).random((30, 4))
X[:, 0] = X[:, 0] > 0.5


def frame(rows):
    return pd.DataFrame(rows, np.arange(len(rows)) ** 2, list("abcd"))


def polars_frame(rows):
    return pl.DataFrame(rows, list("abcd"), orient="row")


def with_sparse_dummies(rows):
    kinds = dict.fromkeys("bcd", pd.SparseDtype(float, 0))
    return frame(rows).astype({"a": bool}).astype(kinds | {"a": pd.SparseDtype(bool, False)})


CONTAINERS = {
    "saved index": lambda rows: pa.table(frame(rows)),
    "saved named index": lambda rows: pa.table(frame(rows).rename(index=str).rename_axis("id")),
    "record batch": lambda rows: pa.RecordBatch.from_pandas(frame(rows)),
    "saved index in polars": lambda rows: pl.from_arrow(pa.table(frame(rows))),
    "sparse dummies": with_sparse_dummies,
    "lazy": lambda rows: polars_frame(rows).lazy(),
    "array column": lambda rows: pl.DataFrame({"a": rows[:, 0], "rest": pl.Series(rows[:, 1:])}),
    "lazy struct": lambda rows: polars_frame(rows).lazy().select("a", rest=pl.struct(*"bcd")),
    "dask": lambda rows: da.ma.masked_equal(da.from_array(rows, 7), -999),
}


@pytest.mark.parametrize("contain", CONTAINERS.values(), ids=CONTAINERS)
def test_a_container_gives_the_answer_of_its_values(contain):
    atoms, targets = contain(X[:6]), contain(X[6:])
    expected = skcara.project(X[6:], X[:6], eps=0).error
    assert_allclose(skcara.project(targets, atoms, eps=0).error, expected, atol=1e-9)
    for coder in (
        skcara.SparseProjector(eps=0).fit(atoms),
        skcara.SparseProjector(eps=0, atoms=atoms).fit(targets),
    ):
        assert coder.n_features_in_ == 4
        assert_allclose(coder.decompose(targets).error, expected, atol=1e-9)
    learner = KMeans(2, init=X[:2], n_init=1)
    learned = skcara.SparseProjector(atoms=learner).fit(targets).atoms_
    assert_allclose(learned, learner.fit(X[6:]).cluster_centers_, atol=1e-12)
    y = X[6:, 1:3].mean(axis=1)
    assert_allclose(skcara.SimplexRegression().fit(targets, y).predict(targets), y, atol=1e-6)


@pytest.mark.parametrize("name", ["saved index", "lazy", "array column"])
def test_a_table_that_is_read_in_slabs_has_the_same_columns(name, monkeypatch):
    monkeypatch.setattr("skcara._validation.arrays._SLAB_ENTRIES", 8)
    found = skcara.project(CONTAINERS[name](X), X[:6]).error
    assert_allclose(found, skcara.project(X, X[:6]).error, atol=1e-12)


def test_the_mask_of_a_dask_array_marks_missing_values():
    is_missing = np.eye(30, 4, dtype=bool)
    lazy = CONTAINERS["dask"](np.where(is_missing, -999, X))
    expected = skcara.project(np.where(is_missing, np.nan, X), X[:6], nan_policy="omit").error
    assert_array_equal(skcara.project(lazy, X[:6], nan_policy="omit").error, expected)
    coder = skcara.SparseProjector(nan_policy="omit").fit(X[:6])
    assert_array_equal(coder.decompose(lazy).error, expected)
    for call in (
        lambda: skcara.project(lazy, X),
        lambda: skcara.SparseProjector().fit(lazy),
        lambda: skcara.SparseConvexRegressor().fit(X, lazy[:, 0]),
        lambda: skcara.SparseConvexClassifier().fit(X, lazy[:, 0]),
        lambda: skcara.SimplexRegression().fit(X, X[:, 1], sample_weight=lazy[:, 1]),
    ):
        with pytest.raises(ValueError, match=r"NaN|masked"):
            call()


def test_sparse_dummies_stay_sparse():
    assert sparse.issparse(skcara.SparseProjector().fit(with_sparse_dummies(X)).atoms_)


def test_a_series_of_arrays_is_a_matrix_and_its_name_is_not_a_targets():
    result = skcara.project(pl.Series("embedding", X), X[:6])
    assert result.target_names is None
    assert_array_equal(result.error, skcara.project(X, X[:6]).error)
