"""The Cholesky factor of a support, as atoms enter and leave, against SciPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg

from skcara._numba.atoms import DenseAtoms
from skcara._numba.jit import compiled
from skcara._solvers import cholesky


@compiled
def _factor(atoms, face, metric, size, scratch):
    return cholesky.factor_independent(atoms, face, metric, size, scratch)


@compiled
def _drop(face, size, at):
    cholesky.drop_atom(face, size, at)


@compiled
def _minimise(face, size, mass, out):
    cholesky.solve_lower(face.factor, size, face.rhs)
    return cholesky.affine_minimizer(face, size, mass, out)


def factored(V, metric):
    """Return the face of all atoms at equal weights, and how many of them it kept."""
    face = cholesky.Face.empty(len(V))
    face.support[:], face.weights[:] = range(len(V)), 1 / len(V)
    scratch = cholesky.FactorScratch(np.empty(len(V)), *np.empty((2, V.shape[1])))
    return face, _factor(DenseAtoms(V), face, metric, len(V), scratch)


def products(V, metric):
    return V * metric @ V.T + metric.mean()


def assert_factors(face, size, M):
    R = np.triu(face.factor[:size, :size], 1) + np.diag(1 / face.factor.diagonal()[:size])
    assert_allclose(R, linalg.cholesky(M), atol=1e-11)
    assert_allclose(face.ones[:size], linalg.solve(R.T, np.ones(size)), atol=1e-11)


def test_the_factor_is_scipys_after_additions_and_after_each_drop(rng):
    V, metric = rng.normal(size=(9, 12)), rng.uniform(0.5, 2, 12)
    face, size = factored(V, metric)
    assert_factors(face, size, products(V, metric))
    kept = list(range(9))
    for at in (4, 0, 6, 2, 3, 0, 1):
        _drop(face, len(kept), at)
        del kept[at]
        assert_array_equal(face.support[: len(kept)], kept)
        assert_factors(face, len(kept), products(V[kept], metric))


@pytest.mark.parametrize("size", [1, 2, 7, 8])
@pytest.mark.parametrize("mass", [0.0, 1.0])
def test_the_affine_minimiser_solves_the_optimality_conditions(rng, size, mass):
    V, metric, b = rng.normal(size=(size, 12)), rng.uniform(0.5, 2, 12), rng.normal(size=size)
    (face, _), found, ones = factored(V, metric), np.empty(size), np.ones((1, size))
    face.rhs[:] = b
    multiplier = _minimise(face, size, mass, found)
    system = np.block([[products(V, metric), -ones.T], [ones, np.zeros((1, 1))]])
    assert_allclose([*found, multiplier], linalg.solve(system, [*b, mass]), atol=1e-11)


def test_a_pivot_keeps_the_digits_that_the_products_would_lose(rng):
    V = rng.normal(size=(5, 12))
    V[4] = V[:4].mean(axis=0) + 1e-8 * rng.normal(size=12)
    face, size = factored(V, np.ones(12))
    R = linalg.qr(np.column_stack([V, np.ones(5)]).T, mode="r")[0]
    assert size == 5
    assert_allclose(1 / face.factor[4, 4], abs(R[4, 4]), rtol=1e-6)


def test_dependent_atoms_leave_and_the_point_stays(rng):
    V, metric = rng.normal(size=(15, 3)) @ rng.normal(size=(3, 12)), np.ones(12)
    face, size = factored(V, metric)
    assert size == 4
    assert face.weights[:4].min() > 0
    assert_allclose(face.weights[:4] @ V[face.support[:4]], V.mean(axis=0), atol=1e-12)
    assert_factors(face, 4, products(V[face.support[:4]], metric))
