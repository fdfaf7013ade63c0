"""Likely mistakes get a warning that names them, and clean input gets none."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn import datasets
from sklearn.decomposition import PCA
from sklearn.preprocessing import normalize, scale

from skcara import InputWarning
from tests.archetypes.test_options import blends, fit

pytestmark = pytest.mark.filterwarnings("error::skcara.InputWarning")


@pytest.mark.parametrize(
    "slip", [lambda z: 100 * z, lambda z: z / 100, lambda z: z + 273], ids=["x100", "/100", "+273"]
)
def test_a_fixed_archetype_in_other_units(slip):
    X, sources, _ = blends(0)
    with pytest.warns(InputWarning, match=r"1 of 2 rows \(1\) of fixed may be in other units"):
        fit(X, fixed=[sources[0], slip(sources[1])])


def test_a_fixed_archetype_that_missed_the_scaler():
    X, sources, _ = blends(1)
    with pytest.warns(InputWarning, match="scaler.transform"):
        fit(scale(X), fixed=sources[:1])


def test_fixed_archetypes_need_unit_length_only_beside_learned_ones():
    X, sources, _ = blends(2)
    with pytest.warns(InputWarning, match="normalize"):
        fit(X, fixed=sources[:2], fit_scale=True)
    fit(X, fixed=normalize(sources[:2]), fit_scale=True)
    fit(X, fixed=sources, fit_scale=True)
    fit(X, 4, fixed=[np.zeros(16), 1.5 * sources[0]])


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize(
    ("load", "named"),
    [(datasets.load_wine, "'proline'"), (datasets.load_breast_cancer, "'mean area', 'worst area'")],
)
def test_the_columns_that_rule_an_unscaled_table_are_named(load, named, robust):
    with pytest.warns(InputWarning, match=f"variance of X is in .*{named}"):
        fit(load(as_frame=True).data, robust=robust, tol=0.1)


@pytest.mark.parametrize(
    "name", ["iris", "wine", "breast_cancer", "diabetes", "digits", "linnerud"]
)
def test_the_bundled_tables_are_quiet_once_scaled(name):
    X = scale(getattr(datasets, f"load_{name}")().data[:600])
    for count in 3, 8:
        fit(X, count, tol=0.01)


def test_principal_components_are_not_an_unscaled_table():
    fit(PCA(8).fit_transform(blends(3, n_sources=2)[0]), 2)


@pytest.mark.parametrize("container", [pd.DataFrame, sparse.csr_array])
@pytest.mark.parametrize("age", [115, 450, -45])
def test_an_archetype_that_is_a_mistyped_row_is_named(age, container, rng):
    X = rng.normal(rng.dirichlet([0.5] * 3, 300) @ rng.normal(size=(3, 6)), 0.1)
    X[:, 4] = rng.normal(45, 10, 300)
    X[17, 4] = age
    with pytest.warns(InputWarning, match="row 17, whose value in column 4 .* robust=True"):
        fit(container(scale(X)), 6)


@pytest.mark.parametrize("seed", range(4))
def test_the_tail_of_a_skewed_column_is_not_mistyped(seed):
    fit(scale(np.random.default_rng(seed).lognormal(0, 0.4 + 0.3 * seed, (500, 5))), 6, tol=0.01)
