"""Exact Carathéodory reduction keeps the point and leaves independent atoms."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from skcara import reduce_support
from skcara._runtime import memory
from skcara._sparsify.caratheodory import reduce_row


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def assert_reduces(weights, V, cardinality):
    """Each feature is kept to 1e-12 of the size of the terms that make it up."""
    reduced = reduce_support(weights, V)
    assert np.count_nonzero(reduced) <= cardinality
    assert reduced.min() >= 0
    assert reduced.sum() == pytest.approx(1, abs=1e-14)
    assert not reduced[weights == 0].any()
    assert (np.abs(reduced @ V - weights @ V) <= 1e-12 * (weights @ np.abs(V))).all()
    return reduced


@pytest.mark.parametrize("n_features", [1, 2, 7, 40])
@pytest.mark.parametrize("n_atoms", [1, 2, 9, 17, 1000])
def test_keeps_the_point_on_few_atoms(rng, n_atoms, n_features):
    V = rng.normal(size=(n_atoms, n_features))
    assert_reduces(rng.dirichlet(np.ones(n_atoms)), V, n_features + 1)


def test_a_million_rows_become_a_handful_with_the_same_mean(rng):
    V = rng.random((1_000_000, 20))
    reduced = reduce_support(np.full(len(V), 1e-6), V)
    assert np.count_nonzero(reduced) == 21
    assert_allclose(reduced @ V, V.mean(axis=0), rtol=1e-10)


@pytest.mark.parametrize("n_atoms", [10, 3000])
def test_atoms_of_low_rank_leave_rank_plus_one(rng, n_atoms):
    V = rng.normal(size=(n_atoms, 3)) @ rng.normal(size=(3, 20)) + 1
    assert_reduces(rng.dirichlet(np.ones(n_atoms)), V, 4)


@pytest.mark.parametrize("n_distinct", [1, 2, 5])
def test_repeated_atoms_are_merged(rng, n_distinct):
    V = np.tile(rng.normal(size=(n_distinct, 8)), (120, 1))
    assert_reduces(np.full(len(V), 1 / len(V)), V, n_distinct)


def test_ties_on_a_lattice_leave_independent_atoms():
    V = np.indices((4, 4, 4, 4)).reshape(4, -1).T
    support = V[assert_reduces(np.full(256, 1 / 256), V, 5) > 0]
    assert np.linalg.matrix_rank(support - support[0]) == len(support) - 1


def test_each_feature_is_kept_in_its_own_units(rng):
    V = rng.normal(size=(2000, 7)) * [1e-200, 1e-30, 1e-8, 0, 1, 1e15, 1e200]
    assert_reduces(rng.dirichlet(np.ones(2000)), V, 7)


def test_a_shift_costs_no_digits(rng):
    V = rng.integers(-100, 100, size=(5000, 6)).astype(float)
    weights = rng.dirichlet(np.ones(5000))
    assert_allclose(reduce_support(weights, V + 1e12) @ V, weights @ V, rtol=0, atol=1e-11)


def test_remote_atoms_of_small_weight_cost_no_digits(rng):
    remoteness = 10 ** rng.uniform(0, 30, size=500)
    V = rng.normal(size=(500, 5)) * remoteness[:, None]
    assert_reduces(1 / remoteness / (1 / remoteness).sum(), V, 6)


def test_independent_atoms_keep_their_weights(rng):
    weights = np.array([0.5, 0, 0.25, 0.25, 1e-300])
    assert_array_equal(reduce_support(weights, rng.normal(size=(5, 3))), weights)


@pytest.mark.parametrize("atoms_as", [np.asarray, sparse.csr_matrix, sparse.coo_array])
@pytest.mark.parametrize(
    ("given", "returned"),
    [
        (np.asarray, np.ndarray),
        (np.ndarray.tolist, np.ndarray),
        (sparse.csc_matrix, sparse.csr_matrix),
        (sparse.coo_array, sparse.csr_array),
    ],
)
def test_returns_the_kind_of_matrix_it_was_given(rng, given, returned, atoms_as):
    V = rng.poisson(0.5, size=(60, 4))
    W = rng.random((3, 60)) * (rng.random((3, 60)) < 0.6)
    W /= W.sum(axis=1, keepdims=True)
    reduced = reduce_support(given(W), atoms_as(V))
    assert type(reduced) is returned
    assert_allclose(reduced @ V, W @ V, atol=1e-13)
    assert (reduced != 0).sum(axis=1).max() <= 5
    assert not sparse.csr_array(reduced).toarray()[W == 0].any()


def test_wide_sparse_atoms_cost_only_their_non_zero_features():
    V = sparse.csr_matrix(([1.0, 2.0, 3.0], ([0, 1, 2], [7, 7, 7])), shape=(4, 10**7))
    reduced = reduce_support([0.25, 0.25, 0.25, 0.25], V)
    assert np.count_nonzero(reduced) == 2
    assert reduced @ [1, 2, 3, 0] == pytest.approx(1.5)


def test_sparse_atoms_that_are_all_zero_leave_one():
    assert sorted(reduce_support([0.5, 0.5], sparse.csr_matrix((2, 3)))) == [0, 1]


def test_a_row_keeps_its_order_and_its_inputs(rng):
    V = rng.normal(size=(50, 2)).astype(np.float32)
    indices, weights = np.arange(49, 9, -1), rng.dirichlet(np.ones(40))
    for array in (V, indices, weights):
        array.flags.writeable = False
    kept, reduced = reduce_row(indices, weights, V)
    assert len(kept) == 3
    assert (np.diff(kept) < 0).all()
    assert_allclose(reduced @ V[kept], weights @ V[indices], atol=1e-14)


@pytest.mark.parametrize(
    ("W", "V", "message"),
    [
        ([1.5, -0.5], [[0], [1]], "negative"),
        ([1, 1], [[0], [1]], "must sum to 1"),
        ([1], [[0], [1]], "there are 2 atoms"),
        ([0.5, 0.5], [[0], [np.nan]], "V contains NaN"),
    ],
)
def test_refuses_what_is_not_a_convex_combination(W, V, message):
    with pytest.raises(ValueError, match=message):
        reduce_support(W, V)


def traced(job):
    tracemalloc.start()
    try:
        return job(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_wide_sparse_atoms_are_never_made_dense(rng):
    """Sixty atoms are blends of forty others, and twenty more have features of their own."""
    basis = sparse.random(40, 20_000, density=0.02, random_state=rng, format="csr")
    blends = sparse.eye(40, format="csr")[rng.integers(40, size=(2, 60)).ravel()] @ basis / 2
    V = sparse.block_diag([sparse.vstack([basis, blends[:60] + blends[60:]]), sparse.eye(20)])
    V = sparse.csr_matrix(V @ sparse.diags(10.0 ** rng.integers(-30, 30, V.shape[1])))
    reduced, peak = traced(lambda: assert_reduces(rng.dirichlet(np.ones(120)), V, 60))
    assert np.count_nonzero(reduced) == 60
    assert peak < 8 * np.prod(V.shape) / 3


def test_sparse_atoms_with_features_of_their_own_need_no_dense_work():
    V = sparse.vstack([sparse.eye(50_000), sparse.eye(1, 50_000)], format="csr")
    reduced, peak = traced(lambda: assert_reduces(np.full(50_001, 1 / 50_001), V, 50_000))
    assert np.count_nonzero(reduced[[0, -1]]) == 1
    assert peak < 20e6


@pytest.mark.parametrize("atoms_as", [np.asarray, sparse.csr_matrix])
def test_a_reduction_that_cannot_fit_is_refused(rng, monkeypatch, atoms_as):
    monkeypatch.setattr(memory, "free_memory", lambda: 2**22)
    with pytest.raises(MemoryError, match="Reducing a support of 400 atoms in 500 features"):
        reduce_support(np.full(400, 1 / 400), atoms_as(rng.random((400, 500))))
