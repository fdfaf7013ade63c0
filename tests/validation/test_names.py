"""The labels of atoms and targets come back with the result."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skcara import SparseConvexRegressor, SparseProjector, project, sparsity_path
from skcara.domains import Simplex

V = np.array([[1.0, 0, 0, 2], [0, 1, 0, 4], [0, 0, 1, 8]])
W = np.array([[0.3, 0.5, 0.2], [0, 0, 1], [0.25, 0, 0.75]])

INDEXES = {
    "text": pd.Index(["c", "a", "b"]),
    "identifiers": pd.Index([32, 17, 19]),
    "repeated": pd.Index(["tree", "road", "tree"]),
    "mixed": pd.Index([1, "1", (1, 2)], tupleize_cols=False),
    "levels": pd.MultiIndex.from_tuples([("tree", 1), ("tree", 2), ("road", 1)]),
    "dates": pd.date_range("2001-01-01", periods=3),
    "zoned dates": pd.date_range("2001-01-01", periods=3, tz="UTC"),
    "categories": pd.CategoricalIndex(["x", "y", "x"]),
}
DOORS = {
    "function": lambda X, V: project(X, V, eps=0),
    "path": lambda X, V: sparsity_path(X, V, eps=[0, 1])[0],
    "coder": lambda X, V: SparseProjector(eps=0).fit(V).decompose(X),
    "fixed atoms": lambda X, V: SparseProjector(eps=0, atoms=V).fit(X).decompose(X),
    "predictor": lambda X, V: SparseConvexRegressor().fit(V, [1, 2, 3]).decompose(X),
}


@pytest.mark.parametrize("solve", DOORS.values(), ids=DOORS)
@pytest.mark.parametrize("index", INDEXES.values(), ids=INDEXES)
def test_labels_of_any_kind_are_kept(solve, index):
    result = solve(pd.DataFrame(W @ V, index[::-1]), pd.DataFrame(V, index))
    assert list(result.atom_names) == list(index) == list(result.target_names[::-1])
    table = result.to_frame()
    assert list(table.columns) == ["target", "atom", "weight"]
    assert list(table["target"]) == list(index[[2, 2, 2, 1, 0, 0]])
    assert list(table["atom"]) == list(index[[1, 0, 2, 2, 2, 0]])
    assert_allclose(table["weight"], [0.5, 0.3, 0.2, 1, 0.75, 0.25])


def test_long_identifiers_are_not_rounded_beside_a_missing_one():
    atoms = pd.DataFrame(V, pd.Index([2**60 + 1, None, 3], "Int64"))
    assert int(project(V[0], atoms).to_frame()["atom"][0]) == 2**60 + 1


def test_a_series_is_one_target_under_its_name():
    result = project(pd.Series([1.0, 0, 0, 0], name="California"), Simplex(4))
    assert result.atom_names is None
    assert result.to_frame().to_numpy().tolist() == [["California", 0, 1.0]]


def test_a_target_with_no_data_has_no_line():
    assert project([[np.nan] * 4, V[1]], V, nan_policy="omit").to_frame().shape == (1, 3)


def test_a_result_cannot_rename_the_atoms_of_its_estimator():
    coder = SparseProjector().fit(pd.DataFrame(V, list("abc")))
    with pytest.raises(ValueError, match="read-only"):
        coder.decompose(V).atom_names[0] = "z"


def test_only_to_frame_needs_pandas():
    script = """
import sys
class Absent:
    def find_spec(name, *_):
        if name == "pandas":
            raise ModuleNotFoundError(name)
sys.meta_path.insert(0, Absent)
import skcara
skcara.SimplexRegression().fit([[0, 1], [1, 0]], [1, 0]).decomposition_.to_frame()
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "to_frame needs pandas" in run.stderr.splitlines()[-1]
