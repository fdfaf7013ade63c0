"""Fully-corrective Frank-Wolfe for p = 1 and p = ∞: the simplex method on the support.

Each correction starts from the last basis, and its multipliers are the dual vector that prices
the atoms. The method runs on a target moved by a tiny random amount, so that no ties arise and it
cannot cycle. The weights reported are those of the same basis for the true target.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from skcara._hulls import Hull
from skcara._hulls.terms import seen_by
from skcara._input.options import Options
from skcara._kernels.atoms import (
    Atoms,
    StoredAtoms,
    add_combination,
    atom_entry,
    set_residual,
    support_dots,
)
from skcara._kernels.jit import inline, kernel, routine
from skcara._kernels.vectors import (
    add_scaled,
    dot,
    fill,
    largest_magnitude,
    position,
    set_scaled,
    total,
)
from skcara._machine.memory import require_factors
from skcara._objectives import conjugate, norm, normalise
from skcara._solvers.answers import widened
from skcara._solvers.polyhedral.basis import (
    HELD,
    UNIT_SUM,
    ZERO_HEIGHT,
    Basis,
    hold_atom,
    remove_atom,
    replace_constraint,
    reset,
)
from skcara._solvers.polyhedral.search import first_to_reach_height, last_kink
from skcara._solvers.rule import NO_ATOM, CorrectiveRule, Iterates
from skcara._solvers.stopping import ROUNDING, Goal
from skcara._typing import Floats, Ints

# The length of the random move, as a share of the radius: far above rounding, far below EXACT.
# It shrinks to stay under a smaller eps, for as long as it still stands clear of rounding.
_NUDGE, _LEAST_NUDGE = 1e-9, 1e-12
# A rate under this share of the largest change in a weight is rounding, and blocks nothing.
_LEAST_RATE = 1e-11
_LEAST_SLOPE = 1e-11
# What a weight may be off by after a solve with the basis. Smaller ones are zeros.
_WEIGHT_NOISE = 1e-12
# Within this of 1 or, for 1/p, of 0, an ℓp norm is the polyhedral one but for rounding.
POLYHEDRAL = 1e-15


class _State(NamedTuple):
    nudged: Floats
    values: Floats
    constraints: Ints
    edges: Floats
    sides: Floats
    small: Floats  # Three vectors of variables.
    change: Floats
    kinks: Floats
    kink_features: Ints


@functools.lru_cache(maxsize=4)
def _fixed_noise(n_features: int) -> Floats:
    return np.random.RandomState(0).uniform(0.5, 1.0, n_features)


def _nudge_lengths(goal: Goal, leeway: Floats) -> Floats:
    eps, radius = (leeway * (goal.eps or math.inf, goal.radius)).T
    return np.clip(eps / 10, _LEAST_NUDGE * radius, _NUDGE * radius)


class Simplex(CorrectiveRule):
    def __init__(self, hull: Hull, options: Options, goal: Goal, iterates: Iterates) -> None:
        super().__init__(hull, options, goal, iterates)
        targets, n_features = iterates.targets, hull.n_features
        self.leeway = iterates.leeway
        size = _nudge_lengths(goal, self.leeway)[:, None] / n_features ** (1 / options.p)
        # Outwards, so that a feature at the edge of its range, like a blank pixel, never kinks.
        nudge = (size + ROUNDING * np.abs(targets)) * np.where(targets > 0, 1.0, -1.0)
        self.state = _State(
            nudged=targets + nudge * _fixed_noise(n_features),
            values=np.empty((self.n_rows, 0)),
            constraints=np.empty((self.n_rows, 0), np.int64),
            edges=np.empty((self.n_rows, 0, 0)),
            sides=np.empty(targets.shape),
            small=np.empty((3, 0)),
            change=np.empty(n_features),
            kinks=np.empty(n_features),
            kink_features=np.empty(n_features, np.int64),
        )

    def serves(self, goal: Goal) -> bool:
        wanted, made = (_nudge_lengths(each, self.leeway) for each in (goal, self.goal))
        return bool((wanted >= made).all())

    def make_room(self, capacity: int) -> None:
        require_factors(self.n_rows, capacity)
        self.state = self.state._replace(
            values=widened(self.state.values, capacity + 1),
            constraints=widened(self.state.constraints, capacity + 1),
            edges=widened(self.state.edges, capacity + 1),
            small=np.empty((3, capacity + 1)),
        )

    def update(self, iterates: Iterates, rows: Ints, atoms: Ints) -> None:
        _update(self.options.p, self.state, iterates, self.hull.atoms, rows, atoms)


@kernel
def _update(
    p: float, state: _State, iterates: Iterates, stored: StoredAtoms, rows: Ints, new: Ints
) -> None:
    summed = p < 2  # The ℓ1 norm, not the ℓ∞.
    for at in range(len(rows)):
        row, atom = rows[at], new[at]
        atoms = seen_by(stored, iterates.terms, row)
        size, support, weights = iterates.size[row], iterates.support[row], iterates.weights[row]
        residual, dual, target = iterates.residual[row], iterates.dual[row], iterates.targets[row]
        basis = Basis(
            support, state.values[row], state.constraints[row], state.edges[row], state.sides[row]
        )
        if atom == NO_ATOM:
            set_scaled(1.0, weights, basis.values[1:], size)
        set_residual(atoms, support, size, basis.values[1:], state.nudged[row], residual)
        # An atom of the support can look worth adding only if rounding has spoilt the basis.
        joins = atom != NO_ATOM and position(atom, support, size) == size
        if joins:
            support[size], basis.values[size + 1] = atom, 0.0
            hold_atom(atoms, basis, size)
            size += 1
        else:
            _rebuild(summed, atoms, basis, size, residual, state.small[0])
        size, gain = _correct(summed, atoms, basis, size, residual, dual, state)
        normalise(dual, conjugate(p))
        _true_weights(atoms, basis, size, target, weights, residual)
        iterates.size[row], iterates.error[row] = size, norm(residual, p)
        if joins and gain > ROUNDING / 100:  # Progress that only the nudged target shows counts.
            iterates.idle[row] = -1


@inline
def _rebuild(
    summed: bool, atoms: Atoms, basis: Basis, size: int, residual: Floats, normal: Floats
) -> None:
    """Make a basis that holds every weight where it is."""
    reset(basis)
    for i in range(1, size):
        hold_atom(atoms, basis, i)
    top = 0
    for i in range(len(residual)):
        basis.sides[i] = math.copysign(1.0, residual[i]) if summed else 0.0
        top = i if abs(residual[i]) > abs(residual[top]) else top
    basis.values[0] = 0.0 if summed else abs(residual[top])
    if not summed:
        _constrain_feature(atoms, basis, size, 0, top, math.copysign(1.0, residual[top]), normal)


@routine
def _constrain_feature(
    atoms: Atoms, basis: Basis, size: int, at: int, feature: int, side: float, normal: Floats
) -> None:
    normal[0], basis.sides[feature] = -side, side
    for i in range(size):
        normal[i + 1] = atom_entry(atoms, basis.support[i], feature)
    replace_constraint(basis, size, at, feature, normal)


@inline
def _correct(
    summed: bool,
    atoms: Atoms,
    basis: Basis,
    size: int,
    residual: Floats,
    dual: Floats,
    state: _State,
) -> tuple[int, float]:
    """Pivot until no edge descends, and write the dual. Return the new size and the gain."""
    multipliers, gain = state.small[1], 0.0
    for pivots_left in range(50 + 5 * (size + len(dual)), -1, -1):
        _find_multipliers(summed, atoms, basis, size, state.small[0], multipliers)
        at, sign, slope = _steepest_edge(summed, basis, size, multipliers)
        if at < 0 or pivots_left == 0:
            break
        size, length = _pivot(summed, atoms, basis, size, at, sign, slope, residual, state)
        gain -= slope * length
    set_scaled(1.0 if summed else 0.0, basis.sides, dual, len(dual))
    for c in range(size + 1):
        if basis.constraints[c] >= 0:
            dual[basis.constraints[c]] = -multipliers[c]
    return size, gain


@inline
def _find_multipliers(
    summed: bool, atoms: Atoms, basis: Basis, size: int, costs: Floats, multipliers: Floats
) -> None:
    """Write how fast the linear part of the objective rises along each edge."""
    if summed:
        costs[0] = 0.0
        support_dots(atoms, basis.support, size, basis.sides, costs[1:])
    for c in range(size + 1):
        multipliers[c] = dot(costs, basis.edges[c], size + 1) if summed else basis.edges[c, 0]


@inline
def _steepest_edge(
    summed: bool, basis: Basis, size: int, multipliers: Floats
) -> tuple[int, float, float]:
    """Return the constraint to release (or -1), the sign of its edge to follow, and the slope."""
    best, best_sign, best_slope, steepest = -1, 0.0, 0.0, 0.0
    for c in range(size + 1):
        constraint, sign = basis.constraints[c], -1.0 if multipliers[c] >= 0 else 1.0
        if constraint == HELD:
            return c, sign, sign * multipliers[c]
        if constraint < 0:
            continue
        if not summed:
            sign = -basis.sides[constraint]
        slope = sign * multipliers[c] + summed  # In ℓ1 the released feature starts to count.
        if slope < -_LEAST_SLOPE:
            steepness = slope * slope / dot(basis.edges[c], basis.edges[c], size + 1)
            if steepness > steepest:
                best, best_sign, best_slope, steepest = c, sign, slope, steepness
    return best, best_sign, best_slope


@inline
def _pivot(
    summed: bool,
    atoms: Atoms,
    basis: Basis,
    size: int,
    at: int,
    sign: float,
    slope: float,
    residual: Floats,
    state: _State,
) -> tuple[int, float]:
    """Follow an edge to the next vertex. Return the new size and the length of the move."""
    normal, move, change = state.small[0], state.small[2], state.change
    set_scaled(sign, basis.edges[at], move, size + 1)
    fill(0.0, change, len(change))
    add_combination(atoms, basis.support, size, move[1:], change)
    least_rate = _LEAST_RATE * largest_magnitude(move[: size + 1])
    if basis.constraints[at] >= 0:
        basis.sides[basis.constraints[at]] = sign if summed else 0.0

    length, variable = math.inf, -1
    for i in range(size + 1):
        if move[i] < -least_rate and basis.values[i] < -length * move[i]:
            length, variable = max(basis.values[i], 0.0) / -move[i], i
    if summed:
        kinks = state.kinks, state.kink_features
        length, feature = last_kink(basis.sides, residual, change, slope, length, least_rate, kinks)
        side = 0.0
    else:
        height = basis.values[0], move[0]
        length, feature, side = first_to_reach_height(
            basis.sides, residual, change, height, length, least_rate, state.kinks
        )
    add_scaled(length, move, basis.values, size + 1)
    add_scaled(length, change, residual, len(residual))

    if feature >= 0:
        _constrain_feature(atoms, basis, size, at, feature, side, normal)
        return size, length
    fill(0.0, normal, size + 1)
    normal[variable], basis.values[variable] = 1.0, 0.0
    replace_constraint(basis, size, at, ZERO_HEIGHT if variable == 0 else HELD, normal)
    if variable == 0:
        return size, length
    remove_atom(basis, size, variable, at)
    return size - 1, length


@inline
def _true_weights(
    atoms: Atoms,
    basis: Basis,
    size: int,
    target: Floats,
    weights: Floats,
    residual: Floats,
) -> None:
    """Write the weights that meet the basis's constraints for the true target, and their residual.

    If those are not convex, the nudged target's are kept, which are nearly as good.
    """
    nudged = basis.values[1:]
    set_residual(atoms, basis.support, size, nudged, target, residual)
    set_scaled(1.0, nudged, weights, size)
    for c in range(size + 1):
        feature = basis.constraints[c]
        if feature >= 0:
            excess = residual[feature] - basis.sides[feature] * basis.values[0]
            add_scaled(-excess, basis.edges[c, 1:], weights, size)
        elif feature == UNIT_SUM:
            add_scaled(1 - total(nudged, size), basis.edges[c, 1:], weights, size)
    convex = True
    for i in range(size):
        convex &= weights[i] > -_WEIGHT_NOISE
    for i in range(size):
        weight = weights[i] if convex else nudged[i]
        weights[i] = weight if weight > _WEIGHT_NOISE else 0.0
    set_scaled(1 / total(weights, size), weights, weights, size)
    set_residual(atoms, basis.support, size, weights, target, residual)
