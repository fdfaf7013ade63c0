"""The rules that move along one direction a step: plain, away-step, pairwise, NEP and HCGS.

Each direction is `toward · (v − y) + away · (y − a)`, for the iterate y, the oracle's atom v and
the worst atom a of the support. A rule only chooses the two coefficients, each 0 or 1.

The algorithms' numbers are those of Combettes and Pokutta. Away and pairwise steps are as in
Lacoste-Julien and Jaggi (2015).
"""

import math
from typing import NamedTuple

import numpy as np

from skcara._numba import compiled, inline, routine
from skcara._numba.atoms import Atoms, add_atom, add_combination, atom_dot, seen_by, support_dots
from skcara._numba.vectors import add_scaled, dot, fill, position, set_scaled, total
from skcara._objectives import Envelope, Objective, SquaredNorm, gradient, lipschitz_constant, norm
from skcara._objectives.norms import at_step, curvature
from skcara._solvers.block import Block
from skcara._solvers.line_search import Line, line_search
from skcara._solvers.rule import NO_ATOM, Iterates, Rule
from skcara._solvers.stopping import Goal
from skcara._typing import Floats, Ints

_PLAIN_STEP, _AWAY_STEP, _PAIRWISE = range(3)
_LINE_SEARCH, _CLOSED_LOOP, _OPEN_LOOP = range(3)
_STEP_CODES = {"line_search": _LINE_SEARCH, "closed_loop": _CLOSED_LOOP, "open_loop": _OPEN_LOOP}

# The point is updated in place, and recomputed this often so that rounding cannot build up.
_REFRESH = 64
# The share of its first slope that a line search may leave.
_EXACT_SEARCH = 1e-9
# A line search leaves two atoms with the same score. Within this share of the gap the earlier is
# the worse, or rounding would choose, and the weights would depend on the data's units.
_TIED_SHARE = 1e-6


class _State(NamedTuple):
    variant: int
    step_size: int
    clock: Ints  # The paper's t.
    smoothing: Floats  # The eps for which each target's envelope is made.
    points: Floats  # weights @ atoms. The residual of a far target has too few digits to hold it.
    gradient_length: Floats
    scratch: Floats  # Three vectors of features.
    scores: Floats


class FrankWolfe(Rule):
    """Algorithm 1, and with `variant` its away-step and pairwise forms."""

    variant, corrective = _PLAIN_STEP, False

    def __init__(self, block: Block, goal: Goal, iterates: Iterates, p: float) -> None:
        super().__init__(block, goal, iterates, p)
        self.objective = self._objective()
        self.state = _State(
            self.variant,
            _STEP_CODES[self.options.step],
            clock=np.empty(self.n_rows, np.int64),
            smoothing=goal.eps[iterates.owner],
            points=np.empty(iterates.targets.shape),
            gradient_length=np.empty(self.n_rows),
            scratch=np.empty((3, self.hull.n_features)),
            scores=np.empty(0),
        )

    def _objective(self) -> Objective:
        if self.options.smooth:
            return SquaredNorm(self.p, 0.0)
        return Envelope(self.p, 1 / lipschitz_constant(self.p, self.hull.n_features) ** 2, False)

    def serves(self, goal: Goal) -> bool:
        return not self.options.fixed_smoothing

    def make_room(self, capacity: int) -> None:
        self.state = self.state._replace(scores=np.empty(capacity))

    def start(self, iterates: Iterates, n_steps: Ints) -> None:
        # The open loop's first step has length 1. A start with k atoms counts as k − 1 steps, or
        # it would be thrown away.
        self.state.clock[:] = np.maximum(n_steps[iterates.owner], iterates.size - 1)
        rows = np.arange(self.n_rows, dtype=np.int64)
        FrankWolfe.update(self, iterates, rows, np.full_like(rows, NO_ATOM))

    def update(self, iterates: Iterates, rows: Ints, atoms: Ints) -> None:
        _update(self.objective, self.state, iterates, self.atoms, rows, atoms)


class AwayStep(FrankWolfe):
    variant = _AWAY_STEP


class Pairwise(FrankWolfe):
    variant = _PAIRWISE


class NearestExtremePoint(FrankWolfe):
    """Algorithm 3. The linear oracle still gives the lower bound, but another atom is taken."""

    def update(self, iterates: Iterates, rows: Ints, atoms: Ints) -> None:
        objective, state = self.objective, self.state
        smoothness: Floats | float = objective.p - 1
        if isinstance(objective, Envelope):
            smoothness = 1 / (objective.beta * state.smoothing[rows])
        reach = state.gradient_length[rows] * (state.clock[rows] + 2) / (2 * smoothness)
        points = state.points[rows] - reach[:, None] * iterates.dual[rows]
        super().update(iterates, rows, self.hull.nearest(points, 2.0, self.per_target.take(rows)))


class HybridSmoothing(FrankWolfe):
    """Algorithm 4: the envelope fades as β_t = 2 (D₂ / G₂) / √(t + 2)."""

    def _objective(self) -> Objective:
        p, diameter = self.p, self.hull.diameter(2.0) / self.hull.scaling.unit
        return Envelope(p, 2 * diameter / lipschitz_constant(p, self.hull.n_features), True)


@compiled
def _update(
    objective: Objective, state: _State, iterates: Iterates, all_atoms: Atoms, rows: Ints, new: Ints
) -> None:
    for at in range(len(rows)):
        row = rows[at]
        atoms = seen_by(all_atoms, row)
        size, residual, point = iterates.size[row], iterates.residual[row], state.points[row]
        support, weights = iterates.support[row], iterates.weights[row]
        if new[at] != NO_ATOM:
            current = at_step(objective, state.clock[row], state.smoothing[row])
            _move(current, state, iterates, atoms, row, new[at])
            state.clock[row] += 1
        if iterates.size[row] < size or new[at] == NO_ATOM or state.clock[row] % _REFRESH == 0:
            size = iterates.size[row]
            set_scaled(1 / total(weights, size), weights, weights, size)
            fill(0.0, point, len(point))
            add_combination(atoms, support, size, weights, point)
        for i in range(len(point)):
            residual[i] = point[i] - iterates.targets[row, i]
        # An envelope made for eps hides up to eps / 4 of the error. A target that must reach an
        # eps close to its distance has less than that to spare, so beta is lowered with the gap.
        if 0 < iterates.gap[row] < state.smoothing[row]:
            state.smoothing[row] = iterates.gap[row]
        current = at_step(objective, state.clock[row], state.smoothing[row])
        state.gradient_length[row] = gradient(current, residual, iterates.dual[row])
        iterates.error[row] = norm(residual, objective.p)


@inline
def _move(
    objective: Objective, state: _State, iterates: Iterates, atoms: Atoms, row: int, atom: int
) -> None:
    size, support, weights = iterates.size[row], iterates.support[row], iterates.weights[row]
    residual, dual, point = iterates.residual[row], iterates.dual[row], state.points[row]
    toward, away, worst, limit = _choose(state, iterates, atoms, row, atom)

    direction = state.scratch[0]
    set_scaled(away - toward, point, direction, len(point))
    add_atom(atoms, atom, toward, direction)
    add_atom(atoms, support[worst], -away, direction)
    slope = state.gradient_length[row] * dot(dual, direction, len(dual))
    line = Line(residual, direction, state.scratch[1], state.scratch[2])
    length = _step_size(objective, state.step_size, state.clock[row], line, slope, limit)

    add_scaled(length, direction, point, len(point))
    set_scaled(1 + length * (away - toward), weights, weights, size)
    weights[worst] = 0.0 if away and length == limit else weights[worst] - length * away
    at = position(atom, support, size)
    if at == size:
        support[at], weights[at], size = atom, 0.0, size + 1
    weights[at] += length * toward
    iterates.size[row] = _without_zeros(support, weights, size)


@inline
def _choose(
    state: _State, iterates: Iterates, atoms: Atoms, row: int, atom: int
) -> tuple[float, float, int, float]:
    """Return the two coefficients, the position of the worst atom, and the longest step."""
    if state.variant == _PLAIN_STEP:
        return 1.0, 0.0, 0, 1.0
    size, support, weights = iterates.size[row], iterates.support[row], iterates.weights[row]
    dual = iterates.dual[row]
    scores, worst, least = state.scores, 0, atom_dot(atoms, atom, dual)
    support_dots(atoms, support, size, dual, scores)
    for i in range(size):
        if scores[i] > scores[worst] + _TIED_SHARE * abs(scores[worst] - least):
            worst = i
    if state.variant == _PAIRWISE:
        return 1.0, 1.0, worst, weights[worst]
    level = dot(weights, scores, size)
    if weights[worst] >= 1 or level - least >= scores[worst] - level:
        return 1.0, 0.0, 0, 1.0
    return 0.0, 1.0, worst, weights[worst] / (1 - weights[worst])


@routine
def _step_size(
    objective: Objective, kind: int, clock: int, line: Line, slope: float, limit: float
) -> float:
    if kind == _OPEN_LOOP:
        return 2 / (clock + 2)
    if slope >= 0:
        return 0.0
    safe = min(-slope / curvature(objective, line.direction), limit)
    if kind == _CLOSED_LOOP:
        return safe
    return line_search(objective, line, slope, safe, limit, _EXACT_SEARCH, math.inf)[0]


@inline
def _without_zeros(support: Ints, weights: Floats, size: int) -> int:
    count = 0
    for i in range(size):
        support[count], weights[count] = support[i], weights[i]
        count += weights[i] > 0
    return count
