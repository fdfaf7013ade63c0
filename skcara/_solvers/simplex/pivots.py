"""The simplex method for p = 1 and p = ∞, on a basis as small as the support.

The variables are a height t (the error at p = ∞, and 0 at p = 1), and then the weights. As many
constraints as variables hold with equality, which fixes a vertex. Pivots follow the steepest edge
to the best vertex on the support.
"""

import math
from typing import NamedTuple

import numpy as np

from skcara._numba import add_scaled, dot, fill, inline, routine, set_scaled, total
from skcara._numba.atoms import Atoms, add_combination, atom_entry, support_dots
from skcara._numba.vectors import largest_magnitude, position
from skcara._solvers.rule import NO_ATOM
from skcara._solvers.simplex.ratio_tests import first_to_reach_height, long_step
from skcara._typing import Floats, Ints

# A rate under this share of the largest change in a weight is rounding, and blocks nothing.
_LEAST_RATE = 1e-13
_LEAST_SLOPE = 1e-11
# Each correction of an edge gains the digits that the basis's condition number leaves of 16.
_MAX_CORRECTIONS = 3

# A constraint is a feature i ≥ 0, for residual[i] = signs[i] · t, or one of these.
UNIT_SUM = -1
ZERO_HEIGHT = -2
HELD = -3  # A weight stays where it is. This is how an atom joins: it is released at once.


class Basis(NamedTuple):
    """With `size` atoms, the first `size + 1` variables and constraints are in use.

    Row c of `edges` is the change in the variables that raises constraint c by 1 and leaves the
    others alone: the inverse of the basis, transposed.
    """

    is_l1: bool  # Otherwise the norm is ℓ∞.
    support: Ints
    values: Floats
    constraints: Ints
    edges: Floats
    # For p = ∞, the sign of each feature that is a constraint, and 0 for the others.
    # For p = 1, the sign of each feature that is not a constraint, and 0 for those that are.
    signs: Floats
    residual: Floats
    dual: Floats


class PivotScratch(NamedTuple):
    """Scratch space."""

    small: Floats  # Three vectors of variables.
    change: Floats
    kinks: Floats
    kink_features: Ints

    @classmethod
    def empty(cls, n_features: int, n_variables: int) -> "PivotScratch":
        change, kinks = np.empty((2, n_features))
        return cls(np.empty((3, n_variables)), change, kinks, np.empty(n_features, np.int64))


@inline
def rebuild(atoms: Atoms, basis: Basis, size: int, normal: Floats) -> None:
    """Make a basis that holds every weight where it is."""
    residual = basis.residual
    # Start from the first atom alone, with a height of zero.
    basis.constraints[0], basis.constraints[1] = ZERO_HEIGHT, UNIT_SUM
    basis.edges[0, 0], basis.edges[0, 1], basis.edges[1, 0], basis.edges[1, 1] = 1.0, 0.0, 0.0, 1.0
    for i in range(1, size):
        _hold_atom(atoms, basis, i)
    top = 0
    for i in range(len(residual)):
        basis.signs[i] = math.copysign(1.0, residual[i]) if basis.is_l1 else 0.0
        top = i if abs(residual[i]) > abs(residual[top]) else top
    basis.values[0] = 0.0 if basis.is_l1 else abs(residual[top])
    if not basis.is_l1:
        _constrain_feature(atoms, basis, size, 0, top, math.copysign(1.0, residual[top]), normal)


@routine
def _constrain_feature(
    atoms: Atoms, basis: Basis, size: int, at: int, feature: int, side: float, normal: Floats
) -> None:
    normal[0], basis.signs[feature] = -side, side
    for i in range(size):
        normal[i + 1] = atom_entry(atoms, basis.support[i], feature)
    _replace_constraint(basis, size, at, feature, normal)


@routine
def correct(
    atoms: Atoms, basis: Basis, size: int, atom: int, work: PivotScratch, refines_edges: bool
) -> tuple[int, float, int]:
    """Add the atom, if any, pivot until no edge descends, and write the dual.

    Return the new size, an upper bound on the gain, and about how many entries of atoms were read.
    """
    if atom != NO_ATOM:
        basis.support[size], basis.values[size + 1] = atom, 0.0
        _hold_atom(atoms, basis, size)
        size += 1
    multipliers, dual, gain, n_pivots = work.small[1], basis.dual, 0.0, 0
    for pivots_left in range(50 + 5 * (size + len(dual)), -1, -1):
        at = position(HELD, basis.constraints, size + 1)
        if at > size or pivots_left == 0:
            _find_multipliers(atoms, basis, size, work.small[0], multipliers)
            at = _steepest_edge(basis, size, multipliers)
        if at < 0 or pivots_left == 0:
            break
        sign, slope = _measure_edge(atoms, basis, size, at, work, refines_edges)
        if slope >= 0 and basis.constraints[at] != HELD:
            break
        size, length = _pivot(atoms, basis, size, at, sign, slope, work)
        gain, n_pivots = gain - slope * length, n_pivots + 1
    set_scaled(1.0 if basis.is_l1 else 0.0, basis.signs, dual, len(dual))
    for c in range(size + 1):
        if basis.constraints[c] >= 0:
            dual[basis.constraints[c]] = -multipliers[c]
    return size, gain, n_pivots * size * len(dual)


@inline
def _find_multipliers(atoms: Atoms, basis: Basis, size: int, costs: Floats, out: Floats) -> None:
    """Write how fast the linear part of the objective rises along each edge."""
    if basis.is_l1:
        costs[0] = 0.0
        support_dots(atoms, basis.support, size, basis.signs, costs[1:])
    for c in range(size + 1):
        out[c] = dot(costs, basis.edges[c], size + 1) if basis.is_l1 else basis.edges[c, 0]


@inline
def _steepest_edge(basis: Basis, size: int, multipliers: Floats) -> int:
    """Return the feature's constraint to release, or -1."""
    best, steepest = -1, 0.0
    for c in range(size + 1):
        if basis.constraints[c] >= 0:
            _, slope = _descent(basis, c, multipliers[c])
            if slope < -_LEAST_SLOPE:
                steepness = slope * slope / dot(basis.edges[c], basis.edges[c], size + 1)
                if steepness > steepest:
                    best, steepest = c, steepness
    return best


@inline
def _descent(basis: Basis, at: int, multiplier: float) -> tuple[float, float]:
    """Return the sign with which to follow an edge, and the objective's slope along it."""
    constraint, sign = basis.constraints[at], -1.0 if multiplier >= 0 else 1.0
    if constraint == HELD:
        return sign, sign * multiplier
    sign = sign if basis.is_l1 else -basis.signs[constraint]
    return sign, sign * multiplier + basis.is_l1  # In ℓ1 the released feature starts to count.


@inline
def _measure_edge(
    atoms: Atoms, basis: Basis, size: int, at: int, work: PivotScratch, refines_edges: bool
) -> tuple[float, float]:
    """Write the change that an edge makes to the residual. Return its sign and slope.

    On a thin face the edges are long, and their rounding moves the constraints that should hold
    by more than the face is thick. `refines_edges` first corrects them by iterative refinement.
    """
    edge, change, slips = basis.edges[at], work.change, work.small[0]
    for passes_left in range(_MAX_CORRECTIONS, -1, -1):
        fill(0.0, change, len(change))
        add_combination(atoms, basis.support, size, edge[1:], change)
        if passes_left == 0 or not refines_edges:
            break
        for c in range(size + 1):
            constraint, moved = basis.constraints[c], 1.0 * (c == at)
            if constraint >= 0:
                moved = change[constraint] - basis.signs[constraint] * edge[0]
            elif constraint == UNIT_SUM:
                moved = total(edge[1:], size)
            slips[c] = moved - (c == at)
        slip, length = largest_magnitude(slips[: size + 1]), largest_magnitude(edge[: size + 1])
        if slip <= _LEAST_RATE * length:
            break
        for c in range(size + 1):
            add_scaled(-slips[c], basis.edges[c], edge, size + 1)
    multiplier = dot(basis.signs, change, len(change)) if basis.is_l1 else edge[0]
    return _descent(basis, at, multiplier)


@inline
def _pivot(
    atoms: Atoms, basis: Basis, size: int, at: int, sign: float, slope: float, work: PivotScratch
) -> tuple[int, float]:
    """Follow an edge to the next vertex. Return the new size and the length of the move."""
    normal, move, change, residual = work.small[0], work.small[2], work.change, basis.residual
    set_scaled(sign, basis.edges[at], move, size + 1)
    set_scaled(sign, change, change, len(change))
    least_rate = _LEAST_RATE * largest_magnitude(move[: size + 1])
    if basis.constraints[at] >= 0:
        basis.signs[basis.constraints[at]] = sign if basis.is_l1 else 0.0

    length, variable = math.inf, -1
    for i in range(size + 1):
        if move[i] < -least_rate and basis.values[i] < -length * move[i]:
            length, variable = max(basis.values[i], 0.0) / -move[i], i
    edge, kinks = (basis.signs, residual, change), (work.kinks, work.kink_features)
    if basis.is_l1:
        (length, feature), side = long_step(edge, slope, length, least_rate, kinks), 0.0
    else:
        height = basis.values[0], move[0]
        length, feature, side = first_to_reach_height(edge, height, length, least_rate, work.kinks)
    add_scaled(length, move, basis.values, size + 1)
    add_scaled(length, change, residual, len(residual))

    if feature >= 0:
        _constrain_feature(atoms, basis, size, at, feature, side, normal)
        return size, length
    fill(0.0, normal, size + 1)
    normal[variable], basis.values[variable] = 1.0, 0.0
    _replace_constraint(basis, size, at, ZERO_HEIGHT if variable == 0 else HELD, normal)
    if variable == 0:
        return size, length
    _remove_atom(basis, size, variable, at)
    return size - 1, length


@inline
def polish_dual(atoms: Atoms, basis: Basis, size: int, work: PivotScratch) -> None:
    """Give all atoms of the support the same score, which a thin face makes the edges miss."""
    scores, dual = work.small[0], basis.dual
    support_dots(atoms, basis.support, size, dual, scores[1:])
    level, scores[0] = scores[1], 0.0  # The norm of the dual is mended by scaling it.
    for i in range(size):
        scores[i + 1] -= level
    for c in range(size + 1):
        if basis.constraints[c] >= 0:
            dual[basis.constraints[c]] -= dot(scores, basis.edges[c], size + 1)


@routine
def _hold_atom(atoms: Atoms, basis: Basis, size: int) -> None:
    """Border the basis with the atom at position `size`, held at its weight."""
    count, edges = size + 1, basis.edges
    fill(0.0, edges[count], count)
    for c in range(count):
        constraint = basis.constraints[c]
        if constraint >= 0:
            entry = atom_entry(atoms, basis.support[size], constraint)
            add_scaled(-entry, edges[c], edges[count], count)
        elif constraint == UNIT_SUM:
            add_scaled(-1.0, edges[c], edges[count], count)
        edges[c, count] = 0.0
    edges[count, count], basis.constraints[count] = 1.0, HELD


@routine
def _replace_constraint(basis: Basis, size: int, at: int, constraint: int, normal: Floats) -> None:
    """Put a constraint with these coefficients in the place of constraint `at`."""
    count, edges = size + 1, basis.edges
    set_scaled(1 / dot(normal, edges[at], count), edges[at], edges[at], count)
    for c in range(count):
        if c != at:
            add_scaled(-dot(normal, edges[c], count), edges[at], edges[c], count)
    basis.constraints[at] = constraint


@inline
def _remove_atom(basis: Basis, size: int, variable: int, at: int) -> None:
    """Delete a weight and constraint `at`, which holds it. The last of each takes its place."""
    basis.constraints[at] = basis.constraints[size]
    set_scaled(1.0, basis.edges[size], basis.edges[at], size + 1)
    for c in range(size):
        basis.edges[c, variable] = basis.edges[c, size]
    basis.support[variable - 1] = basis.support[size - 1]
    basis.values[variable] = basis.values[size]
