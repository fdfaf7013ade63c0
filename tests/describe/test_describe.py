"""Descriptions agree with brute force, on every kind of model and of table."""

import datetime
import pickle
import sys
import tracemalloc
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.compose import make_column_transformer
from sklearn.exceptions import NotFittedError
from sklearn.feature_extraction.text import CountVectorizer, TfidfTransformer
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skcara import ArchetypalAnalysis, SparseProjector, describe
from tests.stored.make import ROWS

ATOMS = np.array([[5.0, 1, 0, 2, 1, 0], [0, 4, 1, 1, 5, 2], [1, 0, 6, 4, 0, 5]])


@pytest.fixture
def X(rng):
    return rng.normal(rng.dirichlet([0.3] * 3, 300) @ ATOMS, 0.05)


@pytest.fixture
def coder():
    return SparseProjector(atoms=ATOMS, eps=0).fit(ATOMS)


def members(X, count=15):
    return [np.argsort(np.linalg.norm(X - atom, axis=1))[:count] for atom in ATOMS]


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("missing", [0, 0.3])
@pytest.mark.parametrize("fit_scale", [False, True])
@pytest.mark.parametrize("p", [1, 2, 3, np.inf])
def test_examples_are_nearest_as_the_model_measures(X, rng, p, fit_scale, missing, container):
    weights = np.array([1, 3, 0, 2, 1, 0.5])
    X = np.where(rng.random(X.shape) < missing, np.nan, X * rng.uniform(0.8, 1.2, (300, 1)))[:40]
    X[:, 3] = np.nan_to_num(X[:, 3], nan=1)
    options = {"p": p, "fit_scale": fit_scale, "feature_weights": weights, "nan_policy": "omit"}
    model = SparseProjector(atoms=ATOMS, **options).fit(ATOMS)
    found = describe(model, container(X), n_examples=12)
    shares, expected = ~np.isnan(X) @ weights / weights.sum(), np.full((3, len(X)), np.inf)
    for at in np.flatnonzero(shares >= 0.5):
        kept = ~np.isnan(X[at]) & (weights > 0)
        x, *atoms = np.vstack([X[at], ATOMS])[:, kept] * weights[kept] ** (1 / p)
        if fit_scale:
            x, *atoms = (each / np.linalg.norm(each, p) for each in (x, *atoms))
        factor = 1 if fit_scale else shares[at] ** (-1 / p)
        expected[:, at] = factor * np.linalg.norm(x - atoms, p, axis=1)
    assert_array_equal(found.examples["row"], expected.argsort(kind="stable")[:, :12].ravel())
    assert_allclose(found.examples["distance"], np.sort(expected)[:, :12].ravel())
    assert_allclose(found.rows["measured"], shares)
    assert_allclose(found.rows["error"], model.decompose(X).error / shares ** (1 / p), rtol=1e-6)


def test_sizes_and_rows_follow_the_weights_and_skip_a_row_with_no_data(X, coder):
    X[0] = np.nan
    W = coder.set_params(nan_policy="omit").transform(X[1:]).toarray()
    found = describe(coder, X)
    assert_allclose(found.sizes["weight"], W.mean(axis=0))
    assert_array_equal(found.sizes["rows"], np.bincount(W.argmax(axis=1)))
    assert_array_equal(found.rows["archetype"], [np.nan, *W.argmax(axis=1)])
    assert_allclose(found.rows["weight"], [np.nan, *W.max(axis=1)])
    alone = describe(coder, X[:1], extra=["word"])
    assert alone.examples.empty
    assert alone.profiles.isna().all(axis=None)
    assert "–" in repr(alone)


def test_a_wild_entry_is_left_out_of_distances_and_a_wild_row_is_no_member(rng):
    X = rng.normal(rng.dirichlet([0.3] * 3, 100) @ np.tile(ATOMS, 3), 0.05)
    model = ArchetypalAnalysis(3, robust=True, random_state=0).fit(pd.DataFrame(X).add_prefix("x"))
    X[:2] = model.archetypes_[0]
    X[0, :7], X[1, 0] = 99, 99
    found = describe(model, pd.DataFrame(X).add_prefix("x"), n_examples=100)
    assert list(found.rows["wild"]) == [7, 1] + [0] * 98
    assert found.examples.iloc[0].tolist() == [0, 1, 0]
    assert set(found.examples["row"]) == set(range(1, 100))


def test_every_kind_of_column_gets_its_median_or_shares(X, coder, rng):
    n, days = len(X), pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 999, 300), "D")
    full = {
        "count": pd.array(rng.integers(0, 50, n), "Int64"),
        "flag": pd.array(X[:, 0] > 2, "boolean"),
        "day": days,
        "zoned": days.tz_localize("Asia/Tokyo"),
        "wait": days - days.min(),
        "kind": pd.Categorical(X.argmax(axis=1)),
        "id": [f"person {at}" for at in range(n)],
        "tags": [["a"] if x > 2 else [] for x in X[:, 0]],
        "price": [Decimal(at) for at in range(n)],
        "date": days.date,
        "empty": None,
    }
    extra = pd.DataFrame(full).where(pd.Series(rng.random(n) > 0.2), axis=0)
    found = describe(coder, X, extra=extra)
    for name, rows in zip(found.profiles, [*members(X), slice(None)], strict=True):
        got, part = found.profiles[name], extra.iloc[rows]
        assert_allclose(got.iloc[:6].astype(float), np.median(X[rows], axis=0))
        for column in "count", "day", "zoned", "wait":
            assert got[column] == part[column].median()
        assert got["date"] == got["day"]
        assert got["price"] == part["price"].astype(float).median()
        assert got["flag"] == got["tags=['a']"] == pytest.approx(part["flag"].mean())
        assert got["kind=2"] == pytest.approx((part["kind"].dropna() == 2).mean())
        assert np.isnan(got["empty"])
    assert found.profiles.filter(like="id=", axis=0).empty
    assert "12:00" not in repr(found).partition("wait")[0]
    assert "<table" in found._repr_html_()
    assert repr(pickle.loads(pickle.dumps(found))) == repr(found)


def test_a_category_of_many_levels_keeps_those_that_tell(X, coder):
    town = np.array([f"town {at % 40}" for at in range(len(X))])
    town[members(X)[1][:5]] = "rare"
    profiles = describe(coder, X, extra=pd.Series(town, name="t")).profiles
    assert list(profiles.index[6:]) == ["t=rare"]
    assert profiles.loc["t=rare", 1] == pytest.approx(1 / 3)
    assert len(describe(coder, X, extra=[f"s{at % 20}" for at in range(300)]).profiles) == 6 + 12


def test_the_caption_names_archetypes_that_the_rows_do_not_reach(X, coder):
    coder.rename(["a", "b", "<c>"])
    assert "of the 15 rows nearest" in repr(describe(coder, X))
    assert "outlier" not in repr(describe(coder, X))
    found = describe(coder, X[coder.transform(X).toarray()[:, 2] < 0.3])
    assert "so perhaps outliers: '<c>'." in repr(found)
    assert "<c>" not in found._repr_html_()


def test_a_value_that_few_members_have_is_starred_and_explained(X, coder):
    rare = np.full(300, np.nan)
    rare[members(X)[0][:2]], rare[members(X)[1][:12]] = 7, 3
    lines = repr(describe(coder, X, extra=pd.Series(rare, name="rare"))).splitlines()
    assert next(line for line in lines if "rare" in line).split() == ["rare", "7*", "3", "–", "3"]
    assert "* From under ten rows: missing values are skipped." in lines
    assert "*" not in repr(describe(coder, X)) + repr(describe(coder, X[:5]))


def test_a_table_in_place_of_the_model_is_named_as_the_fault(X, coder):
    with pytest.raises(TypeError, match="describe needs ArchetypalAnalysis or a coder"):
        describe(pd.DataFrame(X), coder)


def test_a_share_of_two_rows_tells_less_than_one_of_all_members(X, coder):
    full = np.where(np.isin(range(300), members(X)[0][:6]), "yes", "no")
    few = np.full(300, None)
    few[members(X)[1]], few[members(X)[0][:2]] = "no", "yes"
    found = describe(coder, X, extra=pd.DataFrame({"few": few, "full": full}))
    assert list(found.profiles.loc[["few=yes", "full=yes"], 0]) == [1, 0.4]
    order = list(found.profiles.index[found._most_telling(10)])
    assert order.index("full=yes") < order.index("few=yes")


def test_extra_is_not_a_name(X, coder):
    with pytest.raises(TypeError, match="not the name 'age'"):
        describe(coder, X, extra="age")


def test_a_coder_in_the_middle_describes_new_rows_of_pandas_and_polars_alike(X):
    columns = dict(zip("abcdef", X.T * 100, strict=True))
    columns["day"] = [datetime.date(2020, 1, 1 + at % 28) for at in range(len(X))]
    columns["flag"] = [None, *(X[1:, 0] > 2).tolist()]
    columns["kind"] = [None, *("xyzuvw"[at] for at in X[1:].argmax(axis=1))]
    columns["address"] = [{"floor": at, "door": 1} for at in range(len(X))]
    found = []
    for frame in pd.DataFrame(columns), pl.DataFrame(columns):
        prepare = make_column_transformer((StandardScaler(), list("abcdef")))
        model = make_pipeline(prepare, ArchetypalAnalysis(3, random_state=0), LinearRegression())
        model.fit(frame[200:], X[200:, 0])
        found.append(describe(model, frame[:200], extra=frame["a"][:200]).profiles)
    assert found[0].equals(found[1].drop(["address_floor", "address_door"]))  # A polars Struct.
    assert found[0].loc["a"].equals(found[0].loc["a (extra)"])
    assert_allclose(sorted(found[0].loc["a"].iloc[:3]), [0, 100, 500], atol=15)


def test_sparse_columns_give_what_dense_ones_do(X, coder, rng):
    X = np.where(X < 1.5, 0, X)
    X[:, 0], X[:, 1] = X[:, 0] > 0, X[:, 1] * (rng.random(len(X)) < 0.1)
    X[rng.random(X.shape) < 0.05] = np.nan
    expected = describe(coder.set_params(nan_policy="omit"), X)
    found = describe(coder, sparse.coo_matrix(X))
    assert_allclose(found.profiles, expected.profiles)
    assert repr(found) == repr(expected)


def test_thousands_of_words_stay_sparse_and_the_telling_ones_are_printed(rng):
    topics = ["apple apple pear", "zinc zinc iron"]
    noise = rng.integers(0, 5000, (2000, 5))
    texts = [f"{topics[at % 2]} w{' w'.join(map(str, row))}" for at, row in enumerate(noise)]
    model = make_pipeline(CountVectorizer(), TfidfTransformer()).fit(texts)
    atoms = model.transform(topics)
    model.steps.append(("code", SparseProjector(atoms=atoms).fit(atoms)))
    model.transform(texts)
    tracemalloc.start()
    found = describe(model, texts)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.25 * 8 * len(texts) * atoms.shape[1]
    lines = repr(found).splitlines()
    assert {line.split()[0] for line in lines[1:5]} == {"apple", "pear", "zinc", "iron"}
    assert len(lines) < 50
    assert len(found.profiles) == atoms.shape[1]


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])
def test_columns_whose_medians_are_all_zero_are_told_apart_by_their_shares(container):
    group, rank = np.divmod(np.arange(200), 100)
    X = np.zeros((200, 60))
    X[:, 0] = 100 * group
    X[:, 58] = 3 * ((group == 0) & (rank < 40))
    X[:, 59] = 2 * ((group == 1) & (rank < 20))
    atoms = X[[99, 199]]
    found = describe(SparseProjector(atoms=atoms).fit(atoms), container(X), share=0.5)
    assert not found.profiles.loc[[58, 59]].to_numpy().any()
    assert [" ".join(line.split()) for line in repr(found).splitlines()[2:4]] == [
        "58 0 (40%) 0 0 (20%)",
        "59 0 0 (20%) 0 (10%)",
    ]
    assert "the share that is not 0" in repr(found)


def test_extra_is_matched_by_index_and_other_rows_are_refused(X, coder):
    frame = pd.DataFrame(X).rename(index="row {}".format)
    found = describe(coder, frame, extra=frame[0].rename("same")[::-1])
    assert found.profiles.loc["same"].equals(found.profiles.loc[0])
    assert found.rows.index.equals(frame.index)
    assert found.examples["row"][0] == frame.index[members(X)[0][0]]
    with pytest.raises(ValueError, match="extra has 299 rows, but X has 300"):
        describe(coder, frame, extra=frame[1:])
    with pytest.raises(ValueError, match="other rows"):
        describe(coder, frame, extra=frame.rename(index=str.upper))


def test_what_cannot_be_described_is_named(X, coder, monkeypatch):
    with pytest.raises(NotFittedError, match="ArchetypalAnalysis"):
        describe(make_pipeline(StandardScaler(), ArchetypalAnalysis()), X)
    with pytest.raises(TypeError, match=r"describe needs .* or a pipeline with one"):
        describe(make_pipeline(StandardScaler()).fit(X), X)
    with pytest.raises(ValueError, match="share=5"):
        describe(coder, X, share=5)
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="describe needs pandas"):
        describe(coder, X)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("version", ["0.1.0", "0.2.0", "0.3.0"])
def test_stored_models_are_renamed_and_described(version):
    stored = pickle.loads((Path(__file__).parents[1] / "stored" / f"{version}.pkl").read_bytes())
    for model in stored["archetypes"], stored["learned"]:
        found = describe(model.rename(["a", "b", "c"]), ROWS, n_examples=1)
        assert list(found.examples["archetype"]) == ["a", "b", "c"]
        assert sorted(found.examples["row"]) == [0, 1, 2]
