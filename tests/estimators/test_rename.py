"""A name is given once, and appears everywhere until the next fit."""

import pickle

import pytest
from matplotlib.figure import Figure
from sklearn.exceptions import NotFittedError

from skcara import ArchetypalAnalysis, describe, plot
from tests.stored.make import NAMES, ROWS


@pytest.fixture
def model():
    return ArchetypalAnalysis(3, sparse_output=False, random_state=0).fit(ROWS)


def test_names_reach_every_output_until_the_next_fit(model):
    model = pickle.loads(pickle.dumps(model.set_output(transform="pandas").rename(NAMES)))
    assert list(model.transform(ROWS)) == list(model.to_frame()["archetype"].unique()) == NAMES
    assert set(model.decompose(ROWS).to_frame()["atom"]) == set(NAMES)
    assert list(describe(model, ROWS).profiles) == [*NAMES, "all"]
    assert [line.get_label() for line in plot.profiles(model, ax=Figure().subplots())] == NAMES
    assert model.inverse_transform(model.transform(ROWS)).shape == ROWS.shape
    assert model.fit(ROWS).get_feature_names_out()[0] == "archetypalanalysis0"


def test_a_dict_renames_some_by_position_or_by_name(model):
    model.rename({1: "b"}).rename({"b": "c", 0: "a"})
    assert list(model.get_feature_names_out()) == ["a", "c", "2"]
    with pytest.raises(ValueError, match="the key 'b'"):
        model.rename({"b": "d"})


@pytest.mark.parametrize("names", ["abc", ["a", "b"], [*"aab"], [1, 2, 3], ["a", "b", "all"], None])
def test_bad_names_are_refused(model, names):
    with pytest.raises(ValueError, match="3 different strings"):
        model.rename(names)
    with pytest.raises(NotFittedError):
        ArchetypalAnalysis().rename(names)
