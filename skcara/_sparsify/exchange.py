"""A tabu search over supports, on a quadratic model of the error.

For a positive definite M, the least wᵀMw over weights that sum to 1 is the reciprocal of the
greatest 2 Σv − vᵀMv, the *value*, and w is in proportion to v. That is a regression, so a swept
tableau prices every drop, addition and swap exactly, and each is one update of rank one.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from skcara._kernels.jit import inline, kernel, routine
from skcara._kernels.vectors import span
from skcara._typing import Floats, Ints

# An atom whose Schur complement is under this lies in the span of the support. M's diagonal is ~1.
_LEAST_PIVOT = 1e-11


class Tableau(NamedTuple):
    """M bordered by ones, swept on the support, whose atoms are kept in the first `size[0]` places.

    Only the upper triangle is kept. With n atoms, i in the support and j outside it:
    `table[i, i]` is minus the inverse's diagonal, `table[j, j]` the Schur complement, `table[i, j]`
    the coefficient of i in j, `table[i, n]` is v, `table[j, n]` the slope, and `-table[n, n]` the
    value.
    """

    table: Floats
    atoms: Ints
    size: Ints
    n_moves: Ints
    frozen_until: Ints  # The move before which an atom may not change sides again.
    column: Floats
    scratch: Floats  # Four vectors of atoms.

    @classmethod
    def of(cls, matrix: Floats, atoms: Ints, size: int) -> "Tableau":
        """Sweep the first `size` atoms in all at once, except any that depend on the others."""
        n = len(atoms)
        factor, pivots, rank, _ = lapack.dpstrf(matrix[:size, :size], tol=_LEAST_PIVOT)
        order = np.append(pivots - 1, np.arange(size, n))
        table = np.ones((n + 1, n + 1))
        table[:n, :n], table[n, n] = matrix.take(order, 0).take(order, 1), 0.0
        inverse = np.triu(lapack.dtrtri(factor[:rank, :rank])[0])
        whitened = inverse.T @ table[:rank, rank:]
        table[:rank, :rank], table[:rank, rank:] = -inverse @ inverse.T, inverse @ whitened
        table[rank:, rank:] -= whitened.T @ whitened
        counts = np.full(1, rank, np.int64), np.zeros(1, np.int64), np.zeros(n, np.int64)
        return cls(table, atoms[order], *counts, np.empty(n + 1), np.empty((4, n)))


class Proposals(NamedTuple):
    """The best supports that a search has visited. A row is in use if its size is not 0."""

    support: Ints
    weights: Floats
    size: Ints
    value: Floats

    @classmethod
    def empty(cls, count: int, capacity: int) -> "Proposals":
        support, weights = np.empty((count, capacity), np.int64), np.empty((count, capacity))
        return cls(support, weights, np.zeros(count, np.int64), np.zeros(count))

    @classmethod
    def of(cls, support: Ints, weights: Floats) -> "Proposals":
        size = np.full(1, len(support), np.int64)
        return cls(support[None].copy(), weights[None].copy(), size, np.zeros(1))


@kernel
def search(
    tableau: Tableau, goal: int, enough: float, count: int, patience: int, out: Proposals
) -> bool:
    """Spend up to `count` moves on looking for supports of at most `goal` atoms with a high value.

    Return whether the search has ended: at a value of `enough`, or after `patience` moves without
    a better one.
    """
    table, n, first = tableau.table, len(tableau.atoms), tableau.n_moves[0]
    best, best_move = 0.0, first
    for i in range(len(out.value)):
        best = max(best, out.value[i])
    for move in range(first, first + count):
        size, value, tableau.n_moves[0] = tableau.size[0], -table[n, n], move + 1
        leaving, entering = _most_negative(table, size), -1
        if leaving < 0 and size > goal:
            leaving = _cheapest(table, size)
        elif leaving < 0:
            _propose(tableau, value, out)
            if value > best * (1 + 1e-12):
                best, best_move = value, move
            if best >= enough or move - best_move >= patience:
                return True
            if size < goal:
                entering = _most_useful(tableau, move)
            if entering < 0:
                leaving, entering = _best_swap(tableau, move, best - value)
            if entering < 0 and size > 1:
                leaving = move % size
        # Tenures vary, so that the search cannot fall into a cycle of fixed length.
        jitter = (move * 2654435761 >> 7) % 16
        if entering >= 0:
            tableau.frozen_until[entering] = move + 1 + jitter * min(size, 24) // 32
            _toggle(tableau, entering)
        if leaving >= 0:
            tableau.frozen_until[leaving] = move + 2 + (4 + jitter) * min(n - size, 24) // 32
            _toggle(tableau, leaving)
    return False


@inline
def _most_negative(table: Floats, size: int) -> int:
    worst, least = -1, 0.0
    for i in range(size):
        if table[i, -1] <= least and size > 1:
            worst, least = i, table[i, -1]
    return worst


@inline
def _cheapest(table: Floats, size: int) -> int:
    best, least = 0, math.inf
    for i in range(size):
        loss = table[i, -1] ** 2 / -table[i, i]
        if loss < least:
            best, least = i, loss
    return best


@inline
def _most_useful(tableau: Tableau, move: int) -> int:
    table, best, greatest = tableau.table, -1, 0.0
    for j in range(tableau.size[0], len(tableau.atoms)):
        if table[j, -1] > 0 and table[j, j] > _LEAST_PIVOT and tableau.frozen_until[j] <= move:
            gain = table[j, -1] ** 2 / table[j, j]
            if gain > greatest:
                best, greatest = j, gain
    return best


@inline
def _best_swap(tableau: Tableau, move: int, record: float) -> tuple[int, int]:
    """Return the swap that gains most or loses least. A frozen atom must gain `record`."""
    table, size, n = tableau.table, tableau.size[0], len(tableau.atoms)
    slopes, pivots, floors, gains = (
        tableau.scratch[0, size:],
        tableau.scratch[1, size:],
        tableau.scratch[2, size:],
        tableau.scratch[3, size:],
    )
    record += 1e-12 * abs(table[n, n])
    for j in range(n - size):
        slopes[j], pivots[j] = table[size + j, n], table[size + j, size + j]
        floors[j] = record if tableau.frozen_until[size + j] > move else -math.inf
        floors[j] = floors[j] if pivots[j] > _LEAST_PIVOT else math.inf
    leaving, entering, greatest = -1, -1, -math.inf
    for i in range(size):
        inverse, shares = -table[i, i], table[i, size:]
        ratio = table[i, n] / inverse
        loss = ratio * table[i, n]
        floor = max(greatest, record) if tableau.frozen_until[i] > move else greatest
        n_better = 0
        for j in range(n - size):  # The slope and Schur complement of j once i has left.
            slope = slopes[j] + shares[j] * ratio
            gain = slope * slope * inverse / (pivots[j] * inverse + shares[j] * shares[j]) - loss
            gains[j] = gain if (slope > 0) & (gain > floors[j]) else -math.inf
            n_better += gains[j] > floor
        for j in range(n - size if n_better else 0):
            if gains[j] > floor:
                leaving, entering, greatest, floor = i, size + j, gains[j], gains[j]
    return leaving, entering


@routine
def _toggle(tableau: Tableau, at: int) -> None:
    """Sweep the atom at this place into the support, or out of it."""
    table, column, size = tableau.table, tableau.column, tableau.size[0]
    width, joins = len(column), at >= size
    place = size if joins else size - 1
    _exchange_places(tableau, min(at, place), max(at, place))
    for i in range(width):
        column[i] = table[min(i, place), max(i, place)]
    inverse = 1 / column[place]
    for i in range(width):
        factor = column[i] * inverse
        for j in span(i, width):
            table[i, j] -= factor * column[j]
    for i in range(width):
        table[min(i, place), max(i, place)] = column[i] * (inverse if joins else -inverse)
    table[place, place] = -inverse
    tableau.size[0] += 1 if joins else -1


@inline
def _exchange_places(tableau: Tableau, a: int, b: int) -> None:
    table, atoms, frozen = tableau.table, tableau.atoms, tableau.frozen_until
    for i in range(len(table)):
        if i != a and i != b:
            one, other = (min(i, a), max(i, a)), (min(i, b), max(i, b))
            table[one], table[other] = table[other], table[one]
    table[a, a], table[b, b] = table[b, b], table[a, a]
    atoms[a], atoms[b] = atoms[b], atoms[a]
    frozen[a], frozen[b] = frozen[b], frozen[a]


@inline
def _propose(tableau: Tableau, value: float, out: Proposals) -> None:
    """Put the support in the place of the worst proposal, if it is better and is new."""
    worst, size = 0, tableau.size[0]
    for row in range(len(out.value)):
        if abs(out.value[row] - value) <= 1e-13 * value:
            return
        worst = row if out.value[row] < out.value[worst] else worst
    if value > out.value[worst]:
        out.value[worst], out.size[worst] = value, size
        for i in range(size):
            out.support[worst, i] = tableau.atoms[i]
            out.weights[worst, i] = tableau.table[i, -1] / value
