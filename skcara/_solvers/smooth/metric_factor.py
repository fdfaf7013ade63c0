"""The factor of a face in a diagonal metric: of the products Σ metric a b + mean(metric)."""

import math
from typing import NamedTuple

import numpy as np

from skcara._numba.atoms import Atoms, add_atom, add_combination, support_dots
from skcara._numba.jit import inline, routine
from skcara._numba.vectors import add_scaled, dot, fill, set_scaled, total
from skcara._solvers.face import (
    Face,
    drop_atom,
    extend_factor,
    ratio_test,
    solve_lower,
    solve_upper,
)
from skcara._typing import Floats

# Products of two pivots, as shares of the diagonal. Under the first, subtraction leaves too few
# digits for a factor that must last. Under the second, too few even for one that is soon remade.
LASTING_PIVOT, PASSING_PIVOT = 1e-8, 1e-12
# The least squared pivot that a measurement in feature space can vouch for.
_MEASURABLE_PIVOT = 1e-26
# Atoms count as dependent if a unit move of their weights shifts the point by less than its root.
_DEPENDENT = 1e-20
# Each pass of a measurement gains the digits that the factor's condition number leaves of 16.
_MAX_PASSES = 4


class Scratch(NamedTuple):
    """One vector of atoms and two of features."""

    column: Floats
    weighted: Floats
    rest: Floats


@routine
def factor_in(
    atoms: Atoms, face: Face, metric: Floats, which: range, small: float, scratch: Scratch
) -> float:
    """Extend the factor by the atoms at these positions. Return the last squared pivot's share.

    A pivot is measured if its product with the least of all pivots is under `small`.
    """
    column, weighted, rest = scratch
    lift, share = total(metric, len(metric)) / len(metric), 0.0
    for size in which:
        fill(0.0, rest, len(rest))
        add_atom(atoms, face.support[size], 1.0, rest)
        _weigh(metric, rest, weighted)
        support_dots(atoms, face.support, size + 1, weighted, column)
        steepest = 0.0
        for i in range(size):
            column[i] += lift
            steepest = max(steepest, face.factor[i, i])
        diagonal = column[size] + lift
        solve_lower(face.factor, size, column)
        squared_pivot, least = diagonal - dot(column, column, size), small * diagonal
        if squared_pivot < least or math.sqrt(squared_pivot) < least * steepest:
            squared_pivot = _measure_pivot(atoms, face, metric, size, lift, scratch)
        extend_factor(face, size, column, max(squared_pivot, _MEASURABLE_PIVOT * diagonal), 0.0)
        share = squared_pivot / diagonal
    return share


@routine
def factor_independent(
    atoms: Atoms, face: Face, metric: Floats, size: int, scratch: Scratch
) -> int:
    """Factor a whole support, less the atoms that the others can stand in for. Return its size.

    This is Carathéodory's reduction: weight moves from a dependent atom to the combination that
    equals it, which leaves the point where it is, until that atom or another has none.
    """
    support, weights, shares = face.support, face.weights, scratch.column
    count = int(np.int64(0))  # A literal 0 would have the routines below compiled twice.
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
    atoms: Atoms, face: Face, metric: Floats, size: int, small: float, scratch: Scratch
) -> float:
    """Factor in an atom, and leave in `column` the shares of the others that come nearest to it.

    Return the squared shift of the point when a unit of weight goes from the atom to them.
    """
    squared_pivot = factor_in(atoms, face, metric, range(size, size + 1), small, scratch)
    shares = scratch.column
    solve_upper(face.factor, size, shares)
    return squared_pivot / (1 + dot(shares, shares, size))


@inline
def _measure_pivot(
    atoms: Atoms, face: Face, metric: Floats, size: int, lift: float, scratch: Scratch
) -> float:
    """Return the squared distance from an atom to the span of the others, and correct `column`.

    This is Gram-Schmidt repeated, which keeps the digits that squaring the atoms would lose.
    """
    column, weighted, rest = scratch
    shares, squared, in_span = face.pull, 0.0, 0.0
    for _ in range(_MAX_PASSES):
        set_scaled(-1.0, column, shares, size)
        solve_upper(face.factor, size, shares)
        shares[size] = 1.0
        fill(0.0, rest, len(rest))
        add_combination(atoms, face.support, size + 1, shares, rest)
        lifted = total(shares, size + 1)
        _weigh(metric, rest, weighted)
        support_dots(atoms, face.support, size, weighted, shares)
        for i in range(size):
            shares[i] += lift * lifted
        solve_lower(face.factor, size, shares)
        add_scaled(1.0, shares, column, size)
        squared = dot(rest, weighted, len(rest)) + lift * lifted * lifted
        in_span = dot(shares, shares, size)
        if in_span < squared / 100 or squared < _MEASURABLE_PIVOT * lift:
            return squared - in_span
    return max(squared - in_span, squared / 100)


@inline
def _weigh(metric: Floats, vector: Floats, out: Floats) -> None:
    for i in range(len(out)):
        out[i] = metric[i] * vector[i]
