"""The warning about units, on targets that are small for a good reason."""

import numpy as np
import pytest
from scipy import sparse

from skcara import InputWarning, project

pytestmark = pytest.mark.filterwarnings("error::skcara.InputWarning")


@pytest.mark.parametrize("n_complete", [0, 5])
def test_targets_that_lack_the_largest_column_are_compared_on_the_others(rng, n_complete):
    atoms = rng.random((5, 4)) * [3, 2e5, 40, 1]
    X = rng.dirichlet(np.ones(5), 30) @ atoms
    X[n_complete:, 1] = np.nan
    project(X, atoms, eps=0, nan_policy="omit")
    with pytest.warns(InputWarning, match="smaller than the atoms"):
        project(X / 1000, atoms, eps=0, nan_policy="omit")


@pytest.mark.parametrize("store", [np.array, sparse.csr_matrix])
@pytest.mark.parametrize("cuts", [[990], [100, 995, 999]])
def test_the_small_rows_of_a_skewed_table_are_in_its_units(rng, store, cuts):
    X = rng.lognormal(0, 2.5, (1000, 1)) * rng.uniform(0.5, 1, (1000, 4))
    atoms = [part.mean(axis=0) for part in np.split(X[X[:, 0].argsort()], cuts)]
    project(store(X), atoms)
    with pytest.warns(InputWarning, match="smaller than the atoms"):
        project(store(X / 1000), atoms)
