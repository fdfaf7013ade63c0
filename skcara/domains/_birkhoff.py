"""The doubly stochastic matrices, and their Birkhoff-von Neumann decomposition.

The decomposition with the fewest permutations is NP-hard to find. A beam search subtracts one
permutation at a time, and prefers a remainder with little mass that takes few digits to write down.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import linear_sum_assignment

from skcara._typing import Floats, Ints
from skcara._validation import COUNT, EXPONENT
from skcara.domains._base import check_point, check_rows, completed, unit_directions

# The entries' common denominator is sought up to the first number. Without one, the unit is the
# second, which is well above the rounding of their sums.
_LARGEST_DENOMINATOR, _FINEST_UNIT = 10**7, 2.0**-46
# Remainders in the beam, times their entries. It bounds the time of a step.
_BEAM_ENTRIES = 3200
# A step tries this many of the greatest weights that fit, and as many of the most repeated.
_N_WEIGHTS = 4
# With fewer distinct values than this share of its entries, a matrix is a mix of few permutations.
_MIXED = 0.85


@dataclass(frozen=True)
class BirkhoffPolytope:
    """The non-negative n × n matrices whose rows and columns sum to 1, as flattened rows.

    The vertices are the permutation matrices.

    Parameters
    ----------
    n : int
        The side of a matrix. Pass one as ``matrix.ravel()``, with n² features.

    Examples
    --------
    >>> from skcara.domains import BirkhoffPolytope
    >>> BirkhoffPolytope(2).oracle([[4, 1, 2, 3]]).reshape(2, 2)
    array([[0., 1.],
           [1., 0.]])
    """

    n: int
    _is_polytope = True

    def __post_init__(self) -> None:
        COUNT.check("n", self.n)

    @property
    def n_features(self) -> int:
        """The number of entries in a matrix."""
        return int(self.n) ** 2

    def oracle(self, directions: Floats) -> Floats:
        """Return, for each direction, the permutation matrix of its cheapest assignment."""
        costs = unit_directions(directions, self.n_features).reshape(-1, self.n, self.n)
        vertices = np.zeros(costs.shape)
        for vertex, cost in zip(vertices, costs, strict=True):
            vertex[linear_sum_assignment(cost)] = 1
        return vertices.reshape(-1, self.n_features)

    def nearest_vertex(self, points: Floats) -> Floats:
        """Return the permutation matrix nearest to each row in ℓ2."""
        # The vertices have one ℓ2 norm, so the nearest has the greatest inner product.
        return self.oracle(-check_rows(points, "points", self.n_features))

    def diameter(self, p: float) -> float:
        """Return the diameter in the ℓp norm of the entries."""
        EXPONENT.check("p", p)
        return (2 * int(self.n)) ** (1 / float(p)) if self.n > 1 else 0.0

    def peel(self, point: Floats) -> Iterator[tuple[float, Floats]]:
        """Yield weights and permutation matrices that add up to `point`, and are 0 where it is."""
        point, n = check_point(point, self.n_features), int(self.n)
        if np.isnan(point).any():
            each, total = sparse.identity(n), np.ones((1, n))
            sums = sparse.vstack([sparse.kron(each, total), sparse.kron(total, each)])
            point = completed(point, sums, np.ones(2 * n))
        for weight, columns in peel_permutations(point.clip(0, 1).reshape(n, n)):
            yield weight, np.eye(n)[columns].ravel()


class _Remainder(NamedTuple):
    """The matrix that is left, in units, and the steps that led to it and are not yet yielded."""

    matrix: Floats
    taken: tuple[tuple[float, Ints], ...]


def peel_permutations(matrix: Floats) -> Iterator[tuple[float, Ints]]:
    """Yield weights and each row's column, as soon as the whole beam agrees on them."""
    unit = _unit(matrix)
    beam = [_Remainder(_without_rounding(matrix / unit), ())]
    entries = np.rint(beam[0].matrix[beam[0].matrix > 0])
    mixed = len(np.unique(entries)) < _MIXED * len(entries)
    # Without a common unit or repeated values each step empties one entry, so search gains nothing.
    searching = mixed or unit > _FINEST_UNIT
    width = max(1, searching * min(matrix.size // 3, _BEAM_ENTRIES // matrix.size))
    while beam[0].matrix.any():
        if not (following := _advance(beam, width, _N_WEIGHTS if searching else 1, mixed)):
            break  # The sums were not quite equal.
        beam = following
        while beam[0].taken and all(each.taken[0] is beam[0].taken[0] for each in beam):
            weight, columns = beam[0].taken[0]
            yield unit * weight, columns
            beam = [each._replace(taken=each.taken[1:]) for each in beam]
    yield from ((unit * weight, columns) for weight, columns in beam[0].taken)


def _advance(beam: list[_Remainder], width: int, n_weights: int, mixed: bool) -> list[_Remainder]:
    """Return the best remainders after one more step. Equal scores mean steps in another order."""
    moves = {
        round(score, 8): (remainder, weight, columns)
        for remainder in reversed(beam)
        for score, weight, columns in _moves(remainder.matrix, n_weights, mixed)
    }
    following = []
    for score in sorted(moves)[:width]:
        remainder, weight, columns = moves[score]
        matrix = remainder.matrix.copy()
        matrix[np.arange(len(matrix)), columns] -= weight
        taken = *remainder.taken, (weight, columns)
        following.append(_Remainder(_without_rounding(matrix), taken))
    return following


def _moves(matrix: Floats, n_weights: int, mixed: bool) -> Iterator[tuple[float, float, Ints]]:
    """Yield the score, weight and columns of promising steps, each of which empties an entry."""
    rows = np.arange(len(matrix))
    values, counts = np.unique(np.rint(matrix[matrix > 0]), return_counts=True)
    n_fitting = _count_fitting(matrix, values)
    weights = values[max(n_fitting - n_weights, 0) : n_fitting]
    repeated = values[counts > 1] if mixed else values[:0]
    if mixed:  # A repeated value is likely to be the weight of one of the permutations.
        commonest = np.argsort(counts[:n_fitting], kind="stable")[-n_weights:]
        weights = np.union1d(weights, values[commonest])

    def digits(entries: Floats) -> Floats:
        logs = np.log1p(np.abs(entries))
        return np.where(np.isin(np.rint(entries), repeated), logs / 2, logs) if mixed else logs

    before, left = digits(matrix), matrix - weights[:, None, None]
    costs = np.where(left >= -0.5, digits(left) - before, np.inf)
    total, mass = before.sum(), matrix.sum() / len(matrix)
    for guess, cost in zip(weights, costs, strict=True):
        columns = linear_sum_assignment(cost)[1]
        if (weight := matrix[rows, columns].min()) <= guess + 0.5:
            # The factors of the mass were tuned on dense matrices, and on mixes.
            size = (1 if mixed else 3) * matrix.size * np.log(max(mass - weight, 1e-3))
            yield float(total + cost[rows, columns].sum() + size), weight, columns


def _count_fitting(matrix: Floats, values: Floats) -> int:
    """Return how many sorted values are at most some permutation's least entry, by bisection."""
    matrix = np.rint(matrix)
    ceiling = min(matrix.max(axis=0).min(), matrix.max(axis=1).min())
    low, high, stride = 0, int(np.searchsorted(values, ceiling, "right")), 0
    while low < high:  # The answer is mostly at the ceiling or just below.
        trial = max((low + high + 1) // 2, high - stride)
        least = matrix[linear_sum_assignment(matrix < values[trial - 1])].min()
        low = max(low, int(np.searchsorted(values, least, "right")))
        high, stride = high if low >= trial else trial - 1, 2 * stride + 1
    return low


def _without_rounding(matrix: Floats) -> Floats:
    """Set entries under half a unit to 0."""
    return np.where(matrix > 0.5, matrix, 0.0)


def _unit(matrix: Floats) -> float:
    """Return the greatest 1/q of which all entries are multiples, or else the finest unit."""
    denominator = 1
    while True:
        scaled = denominator * matrix.ravel()
        misses = np.abs(scaled - np.rint(scaled))
        if misses.max() <= denominator * _FINEST_UNIT:
            return 1 / denominator
        fraction = Fraction(misses.max()).limit_denominator(_LARGEST_DENOMINATOR // denominator)
        if fraction.denominator == 1:
            return _FINEST_UNIT
        denominator *= fraction.denominator
