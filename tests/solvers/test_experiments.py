"""The experiments of Combettes and Pokutta: their Table 3, and the Hadamard lower bound."""

import numpy as np
import pytest
from scipy.linalg import hadamard

from skcara import approximate
from tests.judges import SOLVERS, lp

# The cardinalities published for a dense target and for one made of 25 atoms, by p.
TABLE_3 = {
    "fw": {2: (470, 43), 3: (417, 42), 7: (349, 49)},
    "nep": {2: (496, 25), 3: (413, 29), 7: (325, 40)},
    "afw": {2: (453, 26), 3: (388, 25), 7: (294, 28)},
    "fcfw": {2: (368, 25), 3: (275, 22), 7: (175, 22)},
}


def blend(V, n_used, seed):
    rng = np.random.default_rng(seed)
    weights = rng.random(n_used)
    return weights / weights.sum() @ V[rng.choice(len(V), n_used, replace=False)]


@pytest.mark.parametrize("p", [2, 3, 7])
@pytest.mark.parametrize("solver", list(TABLE_3))
def test_median_cardinality_is_near_the_published_one(solver, p):
    V = np.random.default_rng(0).random((501, 500))
    X = np.array([blend(V, n_used, seed) for n_used in (501, 25) for seed in (1, 2, 3, 4)])
    result = approximate(X, V, p=p, eps=0.02, solver=solver, init=0)
    assert (lp(result.weights @ V - X, p) <= 0.02).all()

    dense, sparse = np.median(result.cardinality.reshape(2, -1), axis=1)
    published_dense, published_sparse = TABLE_3[solver][p]
    assert dense <= 1.1 * published_dense
    assert sparse <= 1.3 * published_sparse


def hadamard_problem(n, p):
    V = hadamard(n) / n ** (1 / p)
    return V.mean(axis=0), V


@pytest.mark.parametrize("p", [2, 4, 13])
@pytest.mark.parametrize("solver", SOLVERS)
def test_no_iterate_goes_under_the_hadamard_bound(solver, p):
    x, V = hadamard_problem(64, p)
    result = approximate(x, V, p=p, eps=0.1, solver=solver, history=True)
    history = result.history[0]
    assert (history["cardinality"] >= 1 / (history["error"] ** 2 + 1 / 64) - 1e-9).all()
    assert lp(result.weights @ V - x, p) <= 0.1
    assert result.weights.nnz >= 1 / (0.1**2 + 1 / 64)


def test_fully_corrective_iterates_sit_on_the_bound_in_l2():
    """The atoms are orthonormal, so equal weights on any s of them leave an error² of 1/s − 1/n."""
    history = approximate(*hadamard_problem(64, 2), eps=0, history=True).history[0]
    s = np.arange(1, 65)
    assert list(history["cardinality"]) == list(s)
    assert history["error"] ** 2 == pytest.approx(1 / s - 1 / 64, abs=1e-12)
