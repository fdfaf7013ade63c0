"""The sweep operator, as atoms enter and leave, against SciPy's solves."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

from skcara._numba.jit import compiled
from skcara._sparsify import sweep

N = 13


@compiled
def _toggle(tableau, place, position):
    if position < 0:
        sweep.add(tableau, N, place)
    else:
        sweep.drop(tableau, N, position)


@compiled
def _best_entrant(tableau, leaving, floors):
    place, gain = sweep.best_entrant(tableau, N, leaving, floors)
    return place, gain - (sweep.loss_of(tableau, leaving) if leaving >= 0 else 0.0)


@pytest.fixture
def M(rng):
    atoms = rng.normal(size=(N, 20))
    return atoms @ atoms.T + 1


def swept(M, places):
    """Yield the tableau and its support, after each place has entered or else left."""
    tableau, support = sweep.Tableau.empty(N, N), []
    tableau.slopes[:N], tableau.pivots[:N] = 1, M.diagonal()
    for place in places:
        tableau.table[len(support), :N] = M[place]
        _toggle(tableau, place, support.index(place) if place in support else -1)
        assert set(tableau.places[: tableau.size[0]]) == set(support) ^ {place}
        support = tableau.places[: tableau.size[0]].tolist()
        yield tableau, support


def unscaled_weights(M, support):
    return linalg.solve(M[np.ix_(support, support)], np.ones(len(support)), assume_a="pos")


def test_the_tableau_holds_the_inverse_and_the_schur_complements(M):
    for tableau, S in swept(M, [3, 7, 0, 12, 7, 5, 9, 3, 9, 7, 1, 0]):
        inverse = linalg.inv(M[np.ix_(S, S)])
        shares = inverse @ M[S]
        slopes, pivots = 1 - shares.sum(axis=0), (M - M[:, S] @ shares).diagonal().copy()
        shares[:, S], slopes[S], pivots[S] = -inverse, inverse.sum(axis=0), -inverse.diagonal()
        assert_allclose(tableau.table[: len(S), :N], shares, atol=1e-12)
        assert_allclose(tableau.slopes[:N], slopes, atol=1e-12)
        assert_allclose(tableau.pivots[:N], pivots, atol=1e-12)


@pytest.mark.parametrize("leaving", [-1, 0, 2])
def test_the_best_entrant_is_that_of_solving_for_every_swap(M, leaving):
    *_, (tableau, S) = swept(M, [3, 7, 0, 12])
    rest = [place for at, place in enumerate(S) if at != leaving]
    trials = {j: unscaled_weights(M, [*rest, j]) for j in set(range(N)) - set(S)}
    values = {j: v.sum() for j, v in trials.items() if v[-1] > 0}
    floors = np.zeros(N)
    for best in sorted(values, key=values.get, reverse=True)[:3]:
        place, gain = _best_entrant(tableau, leaving, floors)
        assert place == best
        assert_allclose(gain, values[best] - unscaled_weights(M, S).sum())
        floors[best] = np.inf
