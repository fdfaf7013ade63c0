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
from skcara._numba.atoms import Atoms, StoredAtoms, StretchedAtoms, set_residual
from skcara._numba.jit import inline, kernel
from skcara._numba.vectors import add_scaled, position, set_scaled, total
from skcara._objectives import conjugate, norm, normalise
from skcara._runtime.memory import require_factors
from skcara._solvers.answers import widened
from skcara._solvers.polyhedral.basis import UNIT_SUM, Basis, hold_atom
from skcara._solvers.polyhedral.pivots import Work, correct, polish_dual, rebuild
from skcara._solvers.polyhedral.prices import (
    NO_COLUMNS,
    Prices,
    columns_of,
    lowest_priced,
    nearest_atoms,
    open_prices,
)
from skcara._solvers.rule import NO_ATOM, CorrectiveRule, Iterates
from skcara._solvers.stopping import ROUNDING, Goal
from skcara._typing import Floats, Ints
from skcara._validation.options import Options

# The length of the random move, as a share of the radius: far above rounding, far below EXACT.
# It shrinks to stay under a smaller eps, for as long as it still stands clear of rounding.
_NUDGE, _LEAST_NUDGE = 1e-9, 1e-12
# What a weight may be off by after a solve with the basis. Smaller ones are zeros.
_WEIGHT_NOISE = 1e-12
# In scaled units, a gap above this is not decided by the rounding of edges, so none is corrected.
_WIDE_GAP = 1e-3
# A hurried target returns to the loop, which measures its progress, after this many steps.
_MOST_AT_ONCE = 100
# Within this of 1 or, for 1/p, of 0, an ℓp norm is the polyhedral one but for rounding.
POLYHEDRAL = 1e-15


class _State(NamedTuple):
    nudged: Floats
    reached: float  # An error for the nudged target that may be none for the true one.
    values: Floats
    constraints: Ints
    edges: Floats
    sides: Floats
    effort: Ints  # The entries of atoms that each target's pivots have read.
    work: Work
    prices: Prices


@functools.lru_cache(maxsize=4)
def _fixed_noise(n_features: int) -> Floats:
    return np.random.RandomState(0).uniform(0.5, 1.0, n_features)


def _nudge_lengths(goal: Goal, leeway: Floats) -> Floats:
    eps, radius = (leeway * (goal.eps or math.inf, goal.radius)).T
    return np.clip(eps / 10, _LEAST_NUDGE * radius, _NUDGE * radius)


class Simplex(CorrectiveRule):
    nearest = staticmethod(nearest_atoms)

    def __init__(self, hull: Hull, options: Options, goal: Goal, iterates: Iterates) -> None:
        super().__init__(hull, options, goal, iterates)
        targets, n_features = iterates.targets, hull.n_features
        self.leeway = iterates.leeway
        size = _nudge_lengths(goal, self.leeway)[:, None] / n_features ** (1 / options.p)
        # Outwards, so that a feature at the edge of its range, like a blank pixel, never kinks.
        nudge = (size + ROUNDING * np.abs(targets)) * np.where(targets > 0, 1.0, -1.0)
        self.state = _State(
            nudged=targets + nudge * _fixed_noise(n_features),
            reached=2 * _NUDGE * goal.radius * self.leeway[:, 1].max(),
            values=np.empty((self.n_rows, 0)),
            constraints=np.empty((self.n_rows, 0), np.int64),
            edges=np.empty((self.n_rows, 0, 0)),
            sides=np.empty(targets.shape),
            effort=np.zeros(self.n_rows, np.int64),
            work=Work.empty(n_features, 0),
            prices=Prices.of(NO_COLUMNS),
        )

    def serves(self, goal: Goal) -> bool:
        wanted, made = (_nudge_lengths(each, self.leeway) for each in (goal, self.goal))
        return bool((wanted >= made).all())

    def hurry(self) -> None:
        self.state = self.state._replace(prices=Prices.of(columns_of(self.hull)))

    def make_room(self, capacity: int) -> None:
        require_factors(self.n_rows, capacity)
        self.state = self.state._replace(
            values=widened(self.state.values, capacity + 1),
            constraints=widened(self.state.constraints, capacity + 1),
            edges=widened(self.state.edges, capacity + 1),
            work=Work.empty(self.hull.n_features, capacity + 1),
        )

    def update(self, iterates: Iterates, rows: Ints, atoms: Ints) -> None:
        _update(self.options.p, self.state, iterates, self.hull.atoms, rows, atoms)


@kernel
def _update(
    p: float, state: _State, iterates: Iterates, stored: StoredAtoms, rows: Ints, new: Ints
) -> None:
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
        if atom == NO_ATOM or position(atom, support, size) < size:
            rebuild(p < 2, atoms, basis, size, residual, state.work.small[0])
            atom = NO_ATOM
        hurried = len(state.prices.scores) > 0 and iterates.idle[row] == 0
        careful = hurried or iterates.idle[row] > 0 or not _WIDE_GAP < iterates.gap[row] < math.inf
        size, gain = _descend(p, state, iterates, row, atoms, basis, atom, hurried, careful)
        if careful:
            polish_dual(atoms, basis, size, dual, state.work)
        normalise(dual, conjugate(p))
        _true_weights(atoms, basis, size, target, weights, residual)
        iterates.size[row], iterates.error[row] = size, norm(residual, p)
        if atom != NO_ATOM and gain > ROUNDING / 100:  # Progress on the nudged target counts.
            iterates.idle[row] = -1


@inline
def _descend(
    p: float,
    state: _State,
    iterates: Iterates,
    row: int,
    atoms: StretchedAtoms,
    basis: Basis,
    atom: int,
    hurried: bool,
    careful: bool,
) -> tuple[int, float]:
    """Correct with this atom and, in a hurry, with those that follow. Return size and gain."""
    size, residual, dual = iterates.size[row], iterates.residual[row], iterates.dual[row]
    if hurried:
        open_prices(state.prices, iterates.terms, row)
    gain, n_more = 0.0, 0
    while True:
        if atom != NO_ATOM:
            basis.support[size], basis.values[size + 1] = atom, 0.0
            hold_atom(atoms, basis, size)
            size += 1
        size, gained, n_pivots = correct(
            p < 2, atoms, basis, size, residual, dual, state.work, careful
        )
        state.effort[row] += n_pivots * size * len(dual)
        gain += gained
        stalled, full = atom != NO_ATOM and gained == 0, size == len(basis.support)
        if not hurried or stalled or full or n_more == _MOST_AT_ONCE:
            break
        if norm(residual, p) < state.reached:  # All that is left may be the nudge.
            break
        atom = lowest_priced(state.prices, atoms.stretch, basis.support, size, dual)
        if atom == NO_ATOM:
            break
        n_more += 1
    iterates.more_steps[row] = n_more
    return size, gain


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
