"""Sparse targets on few atoms get the dense answer and its proof, and are never made dense."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from benchmarks import peers
from skcara import SparseProjector, project
from tests.engine.problems import Measured
from tests.hulls.test_storage import peak_bytes
from tests.judges import assert_proved, dense


def documents(rng, n_atoms=6, n_features=80):
    V = rng.random((n_atoms, n_features)) * (rng.random((n_atoms, n_features)) < 0.3)
    inside = rng.dirichlet(np.full(n_atoms, 0.3), 4) @ V
    scattered = rng.random((8, n_features)) * (rng.random((8, n_features)) < 0.1)
    return np.vstack([inside, inside + 1e-7 * scattered[:4], V[:1], 0 * V[:1], scattered]), V


@pytest.mark.parametrize("unit", [1, 1e-170, 1e170])
@pytest.mark.parametrize("storage", [np.asarray, sparse.csr_matrix])
def test_the_weights_are_those_of_nnls_and_the_proof_holds_in_the_features(rng, unit, storage):
    X, V = documents(rng)
    result = project(sparse.csr_matrix(unit * X), storage(unit * V), eps=0, certificate=True)
    assert_allclose(dense(result.weights), peers.nnls(X, V)[1], atol=1e-5)
    assert_proved(result, unit * X, unit * V, 2, 0)


@pytest.mark.filterwarnings("ignore::skcara.InputWarning")
@pytest.mark.parametrize("fit_scale", [False, True])
@pytest.mark.parametrize("options", [{}, {"refine": True}, {"ties": "nearest"}], ids=str)
def test_it_combines_with_weights_masks_and_a_free_scale(rng, fit_scale, options):
    X, V = documents(rng)
    weights, allowed = rng.choice([0, 1, 4], X.shape[1]), rng.random((len(X), len(V))) < 0.7
    problem = Measured(X, V, 2, weights, allowed, fit_scale)
    given = {"feature_weights": weights, "allowed": allowed, "fit_scale": fit_scale}
    result = project(sparse.csr_array(X), V, eps=0, certificate=True, **given, **options)
    problem.assert_proved(result)


def test_repeated_and_unsorted_entries_are_summed(rng):
    X, V = documents(rng)
    halves = sparse.csr_matrix(np.hstack([X / 2, X / 2]))
    repeated = sparse.csr_matrix((halves.data, halves.indices % 80, halves.indptr), X.shape)
    assert_allclose(project(repeated, V, eps=0).error, project(X, V, eps=0).error, atol=1e-9)


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_an_entry_that_is_not_finite_is_refused(rng, value):
    X, V = documents(rng)
    X[11, 3] = value
    with pytest.raises(ValueError, match=r"1 of 18 rows \(11\)"):
        project(sparse.csr_matrix(X), V)


def test_no_block_of_targets_is_made_dense(rng):
    X = sparse.random(400, 20_000, density=0.001, format="csr", random_state=0)
    coder = SparseProjector(eps=0).fit(dense(X[:4]) + 1e-4)
    coder.transform(X)
    assert peak_bytes(lambda: coder.transform(X)) < 30 * 8 * X.shape[1]
