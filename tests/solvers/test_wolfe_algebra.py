"""The factor, the oracle and the guess of Wolfe's method, on their own, against SciPy and NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg

from benchmarks import peers
from skcara._numba.jit import compiled
from skcara._solvers.wolfe import gram_rows, guesses, inverse_cholesky
from skcara._solvers.wolfe.gram_rows import LANES, NO_ATOM
from skcara._solvers.wolfe.inverse_cholesky import InverseFace
from skcara._solvers.wolfe.minimum_norm import Workspace


@compiled
def append(face, size, gram_row, b, column):
    return inverse_cholesky.append_atom(face, size, gram_row, b, column)


@compiled
def remove(face, size, at):
    inverse_cholesky.remove_atom(face, size, at)


@compiled
def minimize(face, size, out):
    return inverse_cholesky.affine_minimizer(face, size, out)


@compiled
def oracle(gram, support, weights, products, level, scores, lanes):
    gram_rows.combine(gram, support, weights, len(support), -1.0, products, scores)
    return gram_rows.lowest_score(scores, level, 1e-12, lanes)


@compiled
def sweep(gram, products, room, support, weights):
    return guesses.sweep(gram, products, room, support, weights)


def test_the_factor_stays_scipys_as_atoms_enter_and_leave(rng):
    V = rng.normal(size=(23, 30)) / 6
    gram, b = V @ V.T, rng.normal(size=23)
    face, support = InverseFace.empty(23), []
    out = np.zeros(len(face.support))
    for step in range(150):
        if len(support) < 2 or (len(support) < 23 and rng.random() < (0.8 if step < 75 else 0.3)):
            atom = face.support[len(support)] = rng.choice(np.setdiff1d(np.arange(23), support))
            assert append(face, len(support), gram[atom], b[atom], out)
            support.append(atom)
        else:
            remove(face, len(support), at := rng.integers(len(support)))
            del support[at]
        size, M = len(support), gram[np.ix_(support, support)] + 1
        assert_array_equal(face.support[:size], support)
        expected = linalg.inv(linalg.cholesky(M, lower=True))
        assert_allclose(face.inverse[:size, :size], expected, rtol=0, atol=1e-11)

        kkt = np.block([[M, -np.ones((size, 1))], [np.ones(size), 0]])
        multiplier = minimize(face, size, out)
        expected = linalg.solve(kkt, np.r_[b[support], 1])
        assert_allclose(np.r_[out[:size], multiplier], expected, rtol=0, atol=1e-10)


def test_an_atom_in_the_affine_hull_of_the_support_is_refused(rng):
    V = rng.normal(size=(6, 9))
    V[5] = [2, -1, 0.5, -0.5, 0] @ V[:5]
    face = InverseFace.empty(6)
    face.support[:6] = range(6)
    entered = [append(face, i, V @ V[i], 0.0, np.zeros(len(face.support))) for i in range(6)]
    assert entered == [True] * 5 + [False]


@pytest.mark.parametrize("n_atoms", [3, 31, 32, 33, 64, 150])
def test_the_oracle_takes_the_first_of_the_lowest_allowed_atoms(rng, n_atoms):
    scores, lanes = np.full(n_atoms + -n_atoms % LANES, np.inf), np.empty(LANES)
    for _ in range(20):
        V = rng.integers(-1, 2, (n_atoms, 3)).astype(float)  # Many scores tie.
        support, weights = rng.choice(n_atoms, 3, replace=False), np.array([0.5, 0.25, 0.25])
        products = V @ rng.integers(-2, 3, 3)
        products[rng.integers(n_atoms)] = -np.inf
        expected = V @ (weights @ V[support]) - products
        gram, products = gram_rows.padded(V @ V.T), gram_rows.padded(products[None], -np.inf)[0]

        found = oracle(gram, support, weights, products, np.inf, scores, lanes)
        assert found == (expected.argmin(), expected.min())
        assert_array_equal(scores[:n_atoms], expected)
        best_of_lanes = scores.reshape(-1, LANES).argmin(axis=0) * LANES + np.arange(LANES)
        assert_array_equal(lanes, best_of_lanes)
        assert oracle(gram, support, weights, products, found[1], scores, lanes)[0] == NO_ATOM


@pytest.mark.parametrize("n_atoms", [9, 31, 32, 33, 70, 128])
@pytest.mark.parametrize("likeness", [0, 0.9], ids=["unlike atoms", "atoms that must leave"])
def test_sweeps_alone_reach_the_weights_of_nnls_from_any_atom(rng, n_atoms, likeness):
    steps = rng.normal(size=(n_atoms, 150)) / 12
    V = linalg.toeplitz(likeness ** np.arange(n_atoms), np.zeros(n_atoms)) @ steps
    X = rng.dirichlet(np.full(n_atoms, 0.1), 10) @ V + rng.normal(size=(10, 150)) / 20
    gram, room = gram_rows.padded(V @ V.T, most=n_atoms), Workspace.empty(1, n_atoms, 150).pivots
    for x, expected in zip(X, peers.nnls(X, V)[1], strict=True):
        support, weights = np.full(n_atoms, rng.integers(n_atoms)), np.ones(n_atoms)
        size = sweep(gram, V @ x, room, support, weights)
        assert_array_equal(support[:size], np.flatnonzero(expected))
        assert_allclose(weights[:size], expected[expected > 0], rtol=0, atol=1e-5)


def test_a_sweep_that_meets_a_wrong_pivot_leaves_its_first_atom_and_no_nan():
    gram = np.pad(np.ones((9, 9)), [(0, 0), (0, LANES - 9)])  # Nine equal atoms.
    room, support, weights = Workspace.empty(1, 9, 9).pivots, np.zeros(9, np.int64), np.ones(9)
    assert sweep(gram, np.arange(9.0), room, support, weights) == 1
    assert (support[0], weights[0]) == (0, 1)
    assert np.isfinite(room).all()


@pytest.mark.parametrize("n_atoms", [5, 20])
def test_dependent_atoms_get_no_guess(rng, n_atoms):
    V = rng.normal(size=(n_atoms, 30)) / 6
    assert len(guesses.tableaus(V @ V.T, n_atoms)) > 0
    V[2] = (V[0] + V[1]) / 2
    assert len(guesses.tableaus(V @ V.T, n_atoms)) == 0
