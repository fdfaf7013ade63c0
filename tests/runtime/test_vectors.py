"""The loops over vectors and atoms that every solver is built on, against NumPy and SciPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, sparse

from skcara._numba import atoms, vectors
from skcara._numba.atoms import DenseAtoms, SparseAtoms, WeightedAtoms
from skcara._numba.jit import compiled


@compiled
def reductions(a, b, count):
    sums = vectors.dot(a, b, count), vectors.total(a, count)
    return sums, vectors.largest_magnitude(a), vectors.euclidean_norm(a)


@compiled
def updates(a, b, count, out):
    vectors.add_scaled(3.0, a, out[0], count)
    vectors.set_scaled(3.0, a, out[1], count)
    vectors.fill(3.0, out[2], count)
    vectors.multiply(a, b, out[3])
    return vectors.position(b[count - 1], b, count), vectors.position(np.inf, b, count)


@compiled
def powers(x, exponent, out):
    for i in range(len(x)):
        out[i] = vectors.power(x[i], exponent)


@compiled
def on_atoms(given, support, size, weights, x, dots, residual, added, entries):
    seen = atoms.seen_by(given, 1)
    atoms.support_dots(seen, support, size, x, dots)
    atoms.set_residual(seen, support, size, weights, x, residual)
    atoms.add_atom(seen, support[0], 3.0, added)
    for feature in range(len(x)):
        entries[feature] = atoms.atom_entry(seen, support[0], feature)
    return atoms.atom_dot(seen, support[0], x)


@pytest.mark.parametrize("count", [1, 3, 8, 17, 100])
def test_loops_match_numpy_and_stop_at_their_count(rng, count):
    (a, b), out = rng.normal(size=(2, count + 2)), np.ones((4, count + 2))
    sums, largest, length = reductions(a, b, count)
    assert_allclose(sums, [a[:count] @ b[:count], a[:count].sum()], rtol=0, atol=1e-13)
    assert largest == np.abs(a).max()
    assert_allclose(length, linalg.norm(a), rtol=1e-14)

    assert updates(a, b, count, out) == (count - 1, count)
    expected = np.where(np.arange(len(a)) < count, [1 + 3 * a, 3 * a, np.full_like(a, 3)], 1)
    assert_allclose(out, [*expected, a * b], rtol=0, atol=1e-14)


@pytest.mark.parametrize("scale", [0, 1e-300, 1e-160, 1e160, 1e300])
def test_a_length_survives_squares_that_float64_cannot_hold(rng, scale):
    a = rng.normal(size=20)
    assert_allclose(reductions(scale * a, a, 0)[2], scale * linalg.norm(a), rtol=1e-14)


@pytest.mark.parametrize("exponent", [-1.5, 0.01, 0.5, 1, 3, 9.0])
def test_powers_match_numpy(exponent):
    x, out = np.geomspace(1e-12, 1e12, 1001), np.empty(1001)
    powers(x, float(exponent), out)
    assert_allclose(out, x**exponent, rtol=1e-13)


def test_powers_saturate_and_never_overflow():
    powers(np.array([0, 1e-200, 1e200]), 5.0, out := np.empty(3))
    assert_array_equal(out, 2.0 ** np.array([-400, -400, 400]))


@pytest.mark.parametrize("kind", ["dense", "sparse", "weighted"])
def test_atoms_act_as_the_rows_of_their_matrix(rng, kind):
    V, factors = rng.normal(size=(12, 19)) * (rng.random((12, 19)) < 0.5), rng.random((2, 19))
    given, csr = DenseAtoms(V), sparse.csr_matrix(V)
    if kind == "sparse":
        given = SparseAtoms(csr.data, csr.indices, csr.indptr)
    elif kind == "weighted":
        given, V = WeightedAtoms(given, factors, np.empty(19)), V * factors[1]
    for size in range(1, 10):  # Dense atoms go four at a time.
        support, weights, x = rng.permutation(12), rng.random(12), rng.normal(size=19)
        dots, (residual, added, entries) = np.zeros(12), np.ones((3, 19))
        product = on_atoms(given, support, size, weights, x, dots, residual, added, entries)
        rows = V[support[:size]]
        assert_allclose(
            [product, *dots], np.r_[rows[0] @ x, rows @ x, [0] * (12 - size)], atol=1e-14
        )
        expected = weights[:size] @ rows - x, 1 + 3 * rows[0], rows[0]
        assert_allclose([residual, added, entries], expected, atol=1e-14)
