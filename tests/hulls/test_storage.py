"""Sparse, mapped and very long inputs give the same answers, and are never expanded as a whole."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn import config_context

from benchmarks.workloads import documents
from skcara import SparseProjector, Status, project
from tests.judges import SOLVERS, assert_proved, radius


def peak_bytes(function):
    tracemalloc.start()
    try:
        function()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.fixture(scope="module")
def problem():
    return documents(n_atoms=80, n_features=300, n_targets=12, length=20)


@pytest.mark.parametrize("p", [1, 1.5, 2, 3, np.inf])
@pytest.mark.parametrize("container", [sparse.csr_matrix, sparse.csc_array, sparse.coo_array])
def test_exact_errors_are_those_of_dense_input(problem, container, p):
    X, V = problem
    expected = project(X.toarray(), V.toarray(), p=p, eps=0).error
    for targets, atoms in ((container(X), container(V)), (X.toarray(), V), (X, V.toarray())):
        result = project(targets, atoms, p=p, eps=0, certificate=True)
        assert_proved(result, X, V, p, 0)
        assert_allclose(result.error, expected, rtol=1e-8)


@pytest.mark.parametrize("solver", SOLVERS)
def test_every_solver_takes_sparse_atoms(problem, solver):
    X, V = problem
    eps = 0.1 * radius(V, 2)
    result = project(X, V, solver=solver, eps=eps, certificate=True)
    assert_proved(result, X, V, 2, eps)
    assert (result.status == Status.CONVERGED).all()


@pytest.mark.parametrize("p", [1, 2, 3, np.inf])
def test_the_radius_is_that_of_dense_atoms(problem, p):
    V = sparse.hstack([problem[1], 5 + np.arange(80.0)[:, None] / 99], format="csr")
    assert SparseProjector(p=p, eps=1, relative=True).fit(V).eps_ == pytest.approx(radius(V, p))


def test_duplicate_entries_are_summed_in_a_copy():
    V = sparse.csr_matrix(([1.0, 1.0, 2.0], [0, 0, 1], [0, 2, 3]), (2, 2))
    assert_allclose(project([3, 1], V, eps=0).weights.toarray(), [[1, 0]], atol=1e-12)
    assert V.nnz == 3


def test_documents_are_coded_in_a_fraction_of_their_dense_size(problem):
    project(*problem, p=3)
    X, V = documents(n_atoms=3000, n_features=50_000, n_targets=300, length=20)
    with config_context(working_memory=16):
        peak = peak_bytes(lambda: project(X, V, max_atoms=3))
    assert peak < 8 * X.shape[0] * X.shape[1] / 3


def test_a_float32_memmap_is_read_a_block_at_a_time(tmp_path, rng):
    np.save(tmp_path / "X.npy", rng.random((100_000, 128), np.float32))
    X = np.load(tmp_path / "X.npy", mmap_mode="r")
    coder = SparseProjector(max_atoms=1).fit(X[:4])
    coder.transform(X[:10])
    with config_context(working_memory=4):
        assert peak_bytes(lambda: coder.transform(X)) < X.nbytes / 3


def test_many_atoms_need_no_square_array(rng):
    V = rng.normal(size=(200_000, 8))
    project(V[:1] * 3, V)
    assert peak_bytes(lambda: project(V[:20] * 3, V)) < 5 * V.nbytes
