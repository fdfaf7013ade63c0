"""Fully-corrective Frank-Wolfe for p = 1 and p = ∞: the simplex method on the support.

Each correction starts from the last basis, and its multipliers are the dual vector that prices
the atoms. It runs on a target perturbed by a tiny random amount, so that no ties arise and it
cannot cycle. The weights reported are those of the same basis for the true target.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from skcara._numba import add_scaled, compiled, inline, position, routine, set_scaled, total
from skcara._numba.atoms import Atoms, seen_by, set_residual
from skcara._objectives import conjugate, norm, normalise
from skcara._runtime.memory import require_factors
from skcara._solvers.answers import widened
from skcara._solvers.block import Block
from skcara._solvers.rule import NO_ATOM, Iterates, Rule, compiled_room_for
from skcara._solvers.simplex import pivots
from skcara._solvers.simplex.incremental import Prices, lowest_priced, reset_prices
from skcara._solvers.simplex.pivots import UNIT_SUM, Basis, PivotScratch
from skcara._solvers.stopping import ROUNDING, Goal
from skcara._typing import Floats, Ints

# The length of the random move, as a share of the radius: far above rounding, far below EXACT.
# It shrinks to stay under a smaller eps, but stays well above rounding.
_PERTURBATION, _LEAST_PERTURBATION = 1e-9, 1e-12
# What a weight may be off by after a solve with the basis. Smaller ones are zeros.
_WEIGHT_NOISE = 1e-12
# In scaled units, rounding cannot decide a gap above this, so edges are not corrected.
_WIDE_GAP = 1e-3
# A target returns to the loop, which judges it, after this many steps by incremental pricing.
_MOST_AT_ONCE = 100


class SimplexState(NamedTuple):
    perturbed: Floats
    reached: Floats  # Under this error, the unperturbed target may already be reached.
    values: Floats
    constraints: Ints
    edges: Floats
    signs: Floats
    effort: Ints  # The entries of atoms that each target's pivots have read.
    work: PivotScratch


@functools.lru_cache(maxsize=4)
def _fixed_noise(n_features: int) -> Floats:
    return np.random.RandomState(0).uniform(0.5, 1.0, n_features)


def _perturbation_lengths(goal: Goal, owners: Ints) -> Floats:
    eps, radius = goal.eps[owners], goal.radius[owners]
    lengths = np.where(eps > 0, eps / 10, np.inf)
    return np.clip(lengths, _LEAST_PERTURBATION * radius, _PERTURBATION * radius)


class SimplexMethod(Rule):
    def __init__(self, block: Block, goal: Goal, iterates: Iterates, p: float) -> None:
        super().__init__(block, goal, iterates, p)
        targets, n_features, self.owners = iterates.targets, self.hull.n_features, iterates.owner
        size = _perturbation_lengths(goal, self.owners)[:, None] / n_features ** (1 / p)
        # Outwards, so that a feature at the edge of its range, like a blank pixel, never kinks.
        shift = (size + ROUNDING * np.abs(targets)) * np.where(targets > 0, 1.0, -1.0)
        self.state = SimplexState(
            perturbed=targets + shift * _fixed_noise(n_features),
            reached=2 * _PERTURBATION * goal.radius[self.owners],
            values=np.empty((self.n_rows, 0)),
            constraints=np.empty((self.n_rows, 0), np.int64),
            edges=np.empty((self.n_rows, 0, 0)),
            signs=np.empty(targets.shape),
            effort=np.zeros(self.n_rows, np.int64),
            work=PivotScratch.empty(n_features, 0),
        )

    def serves(self, goal: Goal) -> bool:
        wanted, made = (_perturbation_lengths(each, self.owners) for each in (goal, self.goal))
        return bool((wanted >= made).all())

    def make_room(self, capacity: int) -> None:
        require_factors(self.n_rows, capacity)
        state = widened(self.state, capacity + 1, "values", "constraints", "edges")
        self.state = state._replace(work=PivotScratch.empty(self.hull.n_features, capacity + 1))

    def start(self, iterates: Iterates, n_steps: Ints) -> None:
        self.prices = Prices.of(self.hull, self.per_target, self.goal.path_independent)
        self.n_steps = n_steps
        super().start(iterates, n_steps)

    def update(self, iterates: Iterates, rows: Ints, atoms: Ints) -> None:
        _update(self.p, self.state, self.prices, iterates, self.atoms, (rows, atoms, self.n_steps))


@compiled
def _update(
    p: float, state: SimplexState, prices: Prices, iterates: Iterates, all_atoms: Atoms, steps: Any
) -> None:
    """Take a fully-corrective step to each row's atom, and then to those that `prices` propose."""
    rows, new, n_steps = steps
    for at in range(len(rows)):
        row, size = rows[at], iterates.size[rows[at]]
        atoms, room = seen_by(all_atoms, row), compiled_room_for(size)
        basis, atom = _load_basis(p, state, iterates, atoms, row, new[at])
        goes_on = len(prices.scores) > 0
        refines = goes_on or iterates.idle[row] > 0 or not _WIDE_GAP < iterates.gap[row] < math.inf
        reset_prices(prices, row)
        for n_more in range(_MOST_AT_ONCE + 1):
            # Add the atom, and correct the weights.
            size, gain, effort = pivots.correct(atoms, basis, size, atom, state.work, refines)
            state.effort[row] += effort
            if atom != NO_ATOM and gain > ROUNDING / 100:  # The perturbed target's gain counts.
                iterates.idle[row] = -1

            # Price the next, unless that gained nothing or all that is left is the perturbation.
            goes_on &= (gain > 0 or atom == NO_ATOM) and size < room and n_more < _MOST_AT_ONCE
            if not (goes_on and norm(basis.residual, p) >= state.reached[row]):
                break
            atom = lowest_priced(prices, row, basis.support, size, basis.dual)
            if atom == NO_ATOM:
                break
            n_steps[iterates.owner[row]] += 1

        # Scale the dual vector for the oracle, and measure the error for the true target.
        if refines:
            pivots.polish_dual(atoms, basis, size, state.work)
        normalise(basis.dual, conjugate(p))
        _true_weights(atoms, basis, size, iterates.targets[row], iterates.weights[row])
        iterates.size[row], iterates.error[row] = size, norm(basis.residual, p)


@inline
def _load_basis(
    p: float, state: SimplexState, iterates: Iterates, atoms: Atoms, row: int, atom: int
) -> tuple[Basis, int]:
    """Return a row's basis, with the perturbed target's residual, and the atom to add to it."""
    support, values, size = iterates.support[row], state.values[row], iterates.size[row]
    if atom == NO_ATOM:  # The first step starts from the weights that were given.
        set_scaled(1.0, iterates.weights[row], values[1:], size)
    residual, dual = iterates.residual[row], iterates.dual[row]
    set_residual(atoms, support, size, values[1:], state.perturbed[row], residual)
    constraints, edges, signs = state.constraints[row], state.edges[row], state.signs[row]
    basis = Basis(p < 2, support, values, constraints, edges, signs, residual, dual)
    # An atom of the support can look worth adding only if rounding has spoilt the basis.
    if atom == NO_ATOM or position(atom, support, size) < size:
        pivots.rebuild(atoms, basis, size, state.work.small[0])
        atom = NO_ATOM
    return basis, atom


@routine
def _true_weights(atoms: Atoms, basis: Basis, size: int, target: Floats, weights: Floats) -> None:
    """Write the weights that meet the basis's constraints for the true target, and their residual.

    If those are not convex, the perturbed target's are kept, which are nearly as good.
    """
    perturbed, residual = basis.values[1:], basis.residual
    set_residual(atoms, basis.support, size, perturbed, target, residual)
    set_scaled(1.0, perturbed, weights, size)
    for c in range(size + 1):
        feature = basis.constraints[c]
        if feature >= 0:
            excess = residual[feature] - basis.signs[feature] * basis.values[0]
            add_scaled(-excess, basis.edges[c, 1:], weights, size)
        elif feature == UNIT_SUM:
            add_scaled(1 - total(perturbed, size), basis.edges[c, 1:], weights, size)
    convex = True
    for i in range(size):
        convex &= weights[i] > -_WEIGHT_NOISE
    for i in range(size):
        weight = weights[i] if convex else perturbed[i]
        weights[i] = weight if weight > _WEIGHT_NOISE else 0.0
    set_scaled(1 / total(weights, size), weights, weights, size)
    set_residual(atoms, basis.support, size, weights, target, residual)
