"""A support and the Cholesky factor that minimises a quadratic over its affine hull.

For the matrix M of the atoms' products, plus a constant that makes it definite on affinely
independent atoms, RᵀR = M. The factor grows by a column and shrinks by Givens rotations.
"""

import math
from typing import NamedTuple

import numpy as np

from skcara._numba import inline, routine
from skcara._numba.atoms import Atoms, add_atom, add_combination, support_dots
from skcara._numba.vectors import add_scaled, dot, fill, multiply, set_scaled, total, urange
from skcara._typing import Floats, Ints

# A weight this small is what rounding leaves of a zero.
NO_WEIGHT = 1e-14
# Products of two pivots, as shares of the diagonal. Under the first, subtraction leaves too few
# digits for a factor that must last. Under the second, too few even for one that is soon remade.
LASTING_PIVOT, PASSING_PIVOT = 1e-8, 1e-12
# The least squared pivot that a measurement in feature space can resolve.
_MEASURABLE_PIVOT = 1e-26
# Atoms count as dependent if a unit move of their weights shifts the point by less than its root.
_DEPENDENT = 1e-20
# Each pass of a measurement gains the digits that the factor's condition number leaves of 16.
_MAX_PASSES = 4


class Face(NamedTuple):
    """The first `size` entries are in use; `size` travels beside the tuple."""

    support: Ints
    weights: Floats
    factor: Floats  # R above the diagonal, and the reciprocals of its diagonal on it.
    ones: Floats  # R⁻ᵀ 1
    rhs: Floats  # R⁻ᵀ b: the forward-solved right-hand side, for the objective ½ sᵀMs − bᵀs.

    @classmethod
    def empty(cls, room: int) -> "Face":
        support, factor = np.empty(room, np.int64), np.empty((room, room))
        return cls(support, np.empty(room), factor, np.zeros(room), np.zeros(room))


@routine
def solve_lower(factor: Floats, size: int, vector: Floats) -> None:
    """Overwrite `vector` with R⁻ᵀ vector."""
    for i in range(0, size - 1, 2):  # Two rows share each pass over the vector.
        first = vector[i] * factor[i, i]
        second = (vector[i + 1] - first * factor[i, i + 1]) * factor[i + 1, i + 1]
        vector[i], vector[i + 1] = first, second
        for j in urange(i + 2, size):
            vector[j] -= first * factor[i, j] + second * factor[i + 1, j]
    if size % 2:
        vector[size - 1] *= factor[size - 1, size - 1]


@routine
def solve_upper(factor: Floats, size: int, vector: Floats) -> None:
    """Overwrite `vector` with R⁻¹ vector."""
    if size % 2:
        vector[size - 1] *= factor[size - 1, size - 1]
    for i in range(size - size % 2 - 2, -1, -2):
        first = second = 0.0
        for j in urange(i + 2, size):
            first += factor[i, j] * vector[j]
            second += factor[i + 1, j] * vector[j]
        vector[i + 1] = (vector[i + 1] - second) * factor[i + 1, i + 1]
        vector[i] = (vector[i] - first - factor[i, i + 1] * vector[i + 1]) * factor[i, i]


@inline
def extend_factor(face: Face, size: int, column: Floats, squared_pivot: float, b: float) -> None:
    """Factor in the atom at position `size`, given R⁻ᵀ of its products with the others."""
    inverse = 1 / math.sqrt(squared_pivot)
    ones, rhs = 1.0, b
    for i in range(size):
        face.factor[i, size] = column[i]
        ones -= column[i] * face.ones[i]
        rhs -= column[i] * face.rhs[i]
    face.factor[size, size] = inverse
    face.ones[size], face.rhs[size] = ones * inverse, rhs * inverse


@routine
def drop_atom(face: Face, size: int, at: int) -> None:
    """Remove the atom at position `at`. The others keep their order."""
    factor, last = face.factor, size - 1
    for i in range(at + 1):
        row, later = factor[i, at:], factor[i, at + 1 :]
        for j in range(last - at):
            row[j] = later[j]
    for i in range(at, last):
        face.support[i], face.weights[i] = face.support[i + 1], face.weights[i + 1]
        # Row i has moved left and row i + 1 is about to. Rotate away what would stick out.
        above, below = factor[i, i], 1 / factor[i + 1, i + 1]
        inverse = 1 / math.sqrt(above * above + below * below)
        cos, sin = above * inverse, below * inverse
        factor[i, i] = inverse
        upper, lower = factor[i, i + 1 :], factor[i + 1, i + 1 :]
        for j in range(last - i - 1):
            upper[j], lower[j] = _rotate(cos, sin, upper[j], lower[j + 1])
        face.ones[i], face.ones[i + 1] = _rotate(cos, sin, face.ones[i], face.ones[i + 1])
        face.rhs[i], face.rhs[i + 1] = _rotate(cos, sin, face.rhs[i], face.rhs[i + 1])


@inline
def _rotate(cos: float, sin: float, a: float, b: float) -> tuple[float, float]:
    return cos * a + sin * b, cos * b - sin * a


@inline
def affine_minimizer(face: Face, size: int, mass: float, out: Floats) -> float:
    """Write the s that minimises ½ sᵀMs − bᵀs with Σs = mass. Return λ, with Ms = b + λ."""
    multiplier = (mass - dot(face.ones, face.rhs, size)) / dot(face.ones, face.ones, size)
    for i in range(size):
        out[i] = face.rhs[i] + multiplier * face.ones[i]
    solve_upper(face.factor, size, out)
    return multiplier


@inline
def ratio_test(weights: Floats, move: Floats, size: int, limit: float) -> tuple[float, int]:
    """Return how far, up to `limit`, the weights can move, and which reaches zero (or -1)."""
    blocker = -1
    for i in range(size):
        if move[i] < 0 and weights[i] + limit * move[i] <= 0:
            limit, blocker = (weights[i] if weights[i] > 0 else 0.0) / -move[i], i
    return limit, blocker


class FactorScratch(NamedTuple):
    """One vector of atoms and two of features."""

    column: Floats
    weighted: Floats
    rest: Floats


@routine
def factor_in(
    atoms: Atoms, face: Face, metric: Floats, which: range, small: float, scratch: FactorScratch
) -> float:
    """Extend the factor by the atoms at these positions. Return the last squared pivot's share.

    M has the products Σ metric · a · b, plus the mean of the metric. A pivot is measured in feature
    space if its product with the least of all pivots is under `small`.
    """
    column, weighted, rest = scratch
    constant, share = total(metric, len(metric)) / len(metric), 0.0
    for size in which:
        fill(0.0, rest, len(rest))
        add_atom(atoms, face.support[size], 1.0, rest)
        multiply(metric, rest, weighted)
        support_dots(atoms, face.support, size + 1, weighted, column)
        steepest = 0.0
        for i in range(size):
            column[i] += constant
            steepest = max(steepest, face.factor[i, i])
        diagonal = column[size] + constant
        solve_lower(face.factor, size, column)
        squared_pivot, least = diagonal - dot(column, column, size), small * diagonal
        if squared_pivot < least or math.sqrt(squared_pivot) < least * steepest:
            squared_pivot = _measure_pivot(atoms, face, metric, size, constant, scratch)
        extend_factor(face, size, column, max(squared_pivot, _MEASURABLE_PIVOT * diagonal), 0.0)
        share = squared_pivot / diagonal
    return share


@routine
def factor_independent(
    atoms: Atoms, face: Face, metric: Floats, size: int, scratch: FactorScratch
) -> int:
    """Factor a whole support, less the atoms that depend on the others. Return its size.

    This is Carathéodory's reduction: weight moves from a dependent atom to the combination that
    equals it, which leaves the point where it is, until that atom or another has none.
    """
    support, weights, shares = face.support, face.weights, scratch.column
    count = 0
    for i in range(size):
        atom, weight = support[i], weights[i]
        while weight > 0:
            support[count], weights[count] = atom, weight
            shift = _least_shift(atoms, face, metric, count, LASTING_PIVOT, scratch)
            if _DEPENDENT < shift < PASSING_PIVOT:  # Large shares magnify a subtraction's rounding.
                shift = _least_shift(atoms, face, metric, count, math.inf, scratch)
            if shift > _DEPENDENT:
                count += 1
                break
            length, blocker = ratio_test(weights, shares, count, weight)
            add_scaled(length, shares, weights, count)
            weight -= length
            if blocker >= 0:
                drop_atom(face, count, blocker)
                count -= 1
    return count


@inline
def _least_shift(
    atoms: Atoms, face: Face, metric: Floats, size: int, small: float, scratch: FactorScratch
) -> float:
    """Factor in an atom, and leave in `column` the shares of the others that come nearest to it.

    Return the squared shift of the point when a unit of weight goes from the atom to them.
    """
    squared_pivot = factor_in(atoms, face, metric, range(size, size + 1), small, scratch)
    shares = scratch.column
    solve_upper(face.factor, size, shares)
    return squared_pivot / (1 + dot(shares, shares, size))


@routine
def _measure_pivot(
    atoms: Atoms, face: Face, metric: Floats, size: int, constant: float, scratch: FactorScratch
) -> float:
    """Return the squared distance from an atom to the span of the others, and correct `column`.

    This is Gram-Schmidt repeated, which keeps the digits that squaring the atoms would lose.
    """
    column, weighted, rest = scratch
    shares, squared, in_span = face.rhs, 0.0, 0.0
    for _ in range(_MAX_PASSES):
        set_scaled(-1.0, column, shares, size)
        solve_upper(face.factor, size, shares)
        shares[size] = 1.0
        fill(0.0, rest, len(rest))
        add_combination(atoms, face.support, size + 1, shares, rest)
        mass = total(shares, size + 1)
        multiply(metric, rest, weighted)
        support_dots(atoms, face.support, size, weighted, shares)
        for i in range(size):
            shares[i] += constant * mass
        solve_lower(face.factor, size, shares)
        add_scaled(1.0, shares, column, size)
        squared = dot(rest, weighted, len(rest)) + constant * mass * mass
        in_span = dot(shares, shares, size)
        if in_span < squared / 100 or squared < _MEASURABLE_PIVOT * constant:
            return squared - in_span
    return max(squared - in_span, squared / 100)
