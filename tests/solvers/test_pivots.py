"""The simplex method's basis and pivots, with no loop around them, against SciPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize

from skcara._numba.atoms import DenseAtoms
from skcara._numba.jit import compiled
from skcara._solvers.rule import NO_ATOM
from skcara._solvers.simplex import pivots
from skcara._solvers.simplex.ratio_tests import long_step
from tests.judges import conjugate, lp


@compiled
def _correct(atoms, basis, size, atom, work, refines_edges):
    if atom == NO_ATOM:
        pivots.rebuild(atoms, basis, size, work.small[0])
    return pivots.correct(atoms, basis, size, atom, work, refines_edges)


@compiled
def _long_step(signs, residual, change, slope, limit, kinks):
    return long_step((signs, residual, change), slope, limit, 0.0, kinks)


def distance(x, V, p):
    slack = np.eye(len(x)) if p == 1 else np.ones((len(x), 1))
    is_weight = np.arange(len(V) + slack.shape[1]) < len(V)
    A_ub = np.block([[V.T, -slack], [-V.T, -slack]])
    return optimize.linprog(1.0 - is_weight, A_ub, np.r_[x, -x], [1.0 * is_weight], [1]).fun


def normals(basis, atoms):
    """Return each constraint's coefficients for the height and the weights."""
    height = np.eye(len(atoms) + 1)[0]
    fixed = {pivots.ZERO_HEIGHT: height, pivots.UNIT_SUM: 1 - height}
    constraints = basis.constraints[: len(atoms) + 1]
    return np.array([fixed[c] if c < 0 else [-basis.signs[c], *atoms[:, c]] for c in constraints])


@pytest.mark.parametrize("p", [1, np.inf])
@pytest.mark.parametrize("refines_edges", [False, True])
def test_each_correction_ends_on_the_best_vertex_with_the_inverse_basis(rng, p, refines_edges):
    V, x = rng.normal(size=(30, 15)), 0.5 * rng.normal(size=15)
    size, values, residual = 5, np.full(31, 0.2), V[:5].mean(axis=0) - x
    vertex = np.arange(30), values, np.empty(31, np.int64), np.empty((31, 31)), np.empty(15)
    basis = pivots.Basis(p == 1, *vertex, residual, np.empty(15))
    work, n_dropped = pivots.PivotScratch.empty(15, 31), 0
    for atom in (NO_ATOM, *range(5, 30)):
        offered, before = {*basis.support[:size], atom} - {NO_ATOM}, lp(residual, p)
        size, gain, _ = _correct(DenseAtoms(V), basis, size, atom, work, refines_edges)
        atoms, weights, error = V[basis.support[:size]], values[1 : size + 1], lp(residual, p)
        n_dropped += len(offered) - size

        assert_allclose([weights.sum(), min(weights.min(), 0)], [1, 0], atol=1e-12)
        assert_allclose(residual, weights @ atoms - x, atol=1e-12)
        assert -1e-12 <= before - error <= gain + 1e-12
        # An atom that has left is not priced again, so the optimum is that of the atoms kept.
        assert_allclose(error, distance(x, atoms, p))
        assert_allclose(lp(basis.dual, conjugate(p)), 1)
        assert_allclose((atoms - x) @ basis.dual, error)
        inverse = linalg.inv(normals(basis, atoms))
        assert_allclose(basis.edges[: size + 1, : size + 1], inverse.T, atol=1e-10)
    assert n_dropped > 5
    assert size > 5


@pytest.mark.parametrize("limit", [0.05, 1e3])
def test_the_long_step_is_the_least_l1_norm_on_the_line(rng, limit):
    for residual, noise in rng.normal(size=(20, 2, 41)):
        change, signs = noise - 2 * residual, np.sign(residual)
        kinks = np.empty(41), np.empty(41, np.int64)
        length, feature = _long_step(signs, residual, change, signs @ change, limit, kinks)
        trials = np.append(-residual / change, limit).clip(0, limit)
        assert_allclose(length, trials[lp(residual + trials[:, None] * change, 1).argmin()])
        moved = residual + length * change
        assert feature == (-1 if length == limit else abs(moved).argmin())
        assert_allclose(signs * moved, abs(moved), atol=1e-12)
