"""Fully-corrective Frank-Wolfe for 1 < p < ∞: Newton's method on the support's face.

With g the unit gradient and h a diagonal curvature, a Newton step changes the scaled residual by
Δ, and z = g + hΔ has the same product with every atom of the support, whatever h was. So z is the
dual vector. It bounds what is left to gain on the face, it stays accurate where g is all rounding
(for p near 1), and it lets an old factor serve for as long as it makes good progress.
"""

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
    atom_dot,
    set_residual,
    support_dots,
)
from skcara._kernels.jit import inline, kernel
from skcara._kernels.powers import power
from skcara._kernels.vectors import add_scaled, dot, fill, position, set_scaled, total
from skcara._machine.memory import require_factors
from skcara._objectives import SquaredNorm, conjugate, gradient, norm, normalise
from skcara._solvers.answers import widened
from skcara._solvers.face import (
    NO_WEIGHT,
    Face,
    affine_minimizer,
    drop_atom,
    ratio_test,
    solve_lower,
)
from skcara._solvers.rule import NO_ATOM, CorrectiveRule, Iterates
from skcara._solvers.smooth.detour import DIRECT, JAMMED, Detour, begin_step, end_step, may_jam
from skcara._solvers.smooth.metric_factor import LASTING_PIVOT, PASSING_PIVOT, Scratch, factor_in
from skcara._solvers.steps import Line, line_search
from skcara._solvers.stopping import EXACT, ROUNDING, SHARP, Goal
from skcara._typing import Floats, Ints

_MAX_ROUNDS = 100
_LINE_TOLERANCE = 0.1
# A correction may stop once what is left on the face is this share of what it has gained.
_LEFTOVER = 1e-3
# A factor is kept while each round cuts the gap on the face to this share or less.
_GOOD_PROGRESS = 0.2
# Under this many atoms, a new factor costs less than an extra round.
_CHEAP_FACTOR = 24
# For p < 2, the share of the error under which an entry of the residual gains no more curvature.
_KNEE = 1e-9
_LEAST_CURVATURE = 1e-9
# A dual vector this much shorter than the gradient is what cancellation left, and bounds nothing.
_CANCELLED = 1e-6
# Times p, the furthest that a search may stretch a step, which at large p is short by about p.
_LONGEST_STEP = 1e6
# A correction that gives up with this share of the error unaccounted for has failed.
_UNSETTLED = 0.01


class _State(NamedTuple):
    """Row i holds the factor of its support's face in `metric[i]`."""

    factor: Floats
    ones: Floats
    metric: Floats
    detour: Detour
    pull: Floats
    move: Floats
    scratch: Floats  # Four vectors of features.
    least_knee: float  # The rounding of a combination of atoms. A single point has none.
    least_gap: float  # The share of 1 + error that is worth a detour.


class _Target(NamedTuple):
    """One row of the iterates and of the state."""

    face: Face
    target: Floats
    residual: Floats
    dual: Floats
    metric: Floats


class Newton(CorrectiveRule):
    def __init__(self, hull: Hull, options: Options, goal: Goal, iterates: Iterates) -> None:
        super().__init__(hull, options, goal, iterates)
        self.state = _State(
            factor=np.empty((self.n_rows, 0, 0)),
            ones=np.empty((self.n_rows, 0)),
            metric=np.ones(iterates.targets.shape),
            detour=Detour.unused(self.n_rows, options.p),
            pull=np.empty(0),
            move=np.empty(0),
            scratch=np.empty((4, hull.n_features)),
            least_knee=ROUNDING * min(goal.radius, 1.0) / hull.n_features,
            least_gap=10 * ROUNDING if goal.eps else EXACT / 10,
        )

    def make_room(self, capacity: int) -> None:
        require_factors(self.n_rows, capacity)
        self.state = self.state._replace(
            factor=widened(self.state.factor, capacity),
            ones=widened(self.state.ones, capacity),
            pull=np.zeros(capacity),
            move=np.empty(capacity),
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
        face = Face(support, weights, state.factor[row], state.ones[row], state.pull)
        this = _Target(
            face,
            iterates.targets[row],
            iterates.residual[row],
            iterates.dual[row],
            state.metric[row],
        )
        fresh, bound, detour = atom == NO_ATOM, math.inf, state.detour
        if fresh:
            set_scaled(1 / total(weights, size), weights, weights, size)
            set_residual(atoms, support, size, weights, this.target, this.residual)
            iterates.error[row] = norm(this.residual, p)
        elif may_jam(p):
            bound = atom_dot(atoms, atom, this.dual) - dot(this.dual, this.target, len(this.dual))
        if detour.phase[row] != DIRECT:
            fresh = begin_step(detour, row, p, this.residual, this.dual, bound)
        joins = atom != NO_ATOM and position(atom, support, size) == size
        if joins:
            support[size], weights[size] = atom, 0.0
            _factor_in(atoms, this, state, size, p)
            size += 1
        error = iterates.error[row]
        knee = _KNEE * error + state.least_knee if p < 2 else 0.0
        objective = SquaredNorm(detour.exponent[row], knee)
        size, settled = _correct(objective, atoms, this, state, size, fresh)
        if p < 2 and _clear_traces(weights, size):
            set_residual(atoms, support, size, weights, this.target, this.residual)
        iterates.size[row], iterates.error[row] = size, norm(this.residual, p)

        # But for rounding, an atom that is worth adding is new, and is still there afterwards.
        sound = settled and joins and support[size - 1] == atom
        if detour.phase[row] == DIRECT:
            acceptable = max((error - bound) / 2, state.least_gap * (1 + error))
            if not sound and iterates.error[row] - bound > acceptable:
                detour.phase[row] = JAMMED
        elif end_step(detour, row, p, this.residual, this.dual):
            iterates.idle[row] = -1


@inline
def _factor_in(atoms: Atoms, this: _Target, state: _State, size: int, p: float) -> None:
    scratch = Scratch(state.move, state.scratch[2], state.scratch[3])
    small = LASTING_PIVOT if p == 2 else PASSING_PIVOT  # Only at p = 2 is the metric constant.
    factor_in(atoms, this.face, this.metric, size, small, scratch)


@inline
def _correct(
    objective: SquaredNorm, atoms: Atoms, this: _Target, state: _State, size: int, fresh: bool
) -> tuple[int, bool]:
    """Minimise over the support's hull. Return the atoms left, and whether it succeeded."""
    p, face, residual, dual = objective.p, this.face, this.residual, this.dual
    unit_gradient, move, n_features = state.scratch[0], state.move, len(residual)
    line = Line(residual, state.scratch[1], state.scratch[2], state.scratch[3])
    error = first_error = gradient(objective, residual, unit_gradient)
    if fresh:
        set_scaled(1.0, unit_gradient, dual, n_features)
    refactor, gap, setbacks = fresh, math.inf, 0
    for _ in range(_MAX_ROUNDS + size):
        if refactor:
            if p != 2 and error > 0:
                _set_metric(objective, this, unit_gradient, error)
            for i in range(size):
                _factor_in(atoms, this, state, i, p)
        if size == 1 or error == 0:
            set_scaled(1.0, unit_gradient, dual, n_features)
            normalise(dual, conjugate(p))
            return size, True
        _newton_step(atoms, this, size, unit_gradient, error, move, line.direction)
        for i in range(n_features):
            dual[i] = unit_gradient[i] + this.metric[i] * line.direction[i] / error
        cancelled = normalise(dual, conjugate(p)) < _CANCELLED

        length, blocker = ratio_test(face.weights, move, size, 1.0 if p == 2 else _LONGEST_STEP * p)
        if p != 2 and length > 0:
            slope = error * dot(unit_gradient, line.direction, n_features)
            limit, length = length, 0.0
            if slope < 0:
                length = line_search(objective, line, slope, 1.0, limit, _LINE_TOLERANCE, error)
            blocker = blocker if length == limit else -1
        size, dropped = _advance(face, size, move, length, blocker, 0.0 if p < 2 else NO_WEIGHT)
        set_residual(atoms, face.support, size, face.weights, this.target, residual)
        last_error, error = error, gradient(objective, residual, unit_gradient)

        refactor = p != 2 and size < _CHEAP_FACTOR
        if dropped:
            continue
        last_gap, gap = gap, error if cancelled else error - dot(dual, residual, n_features)
        # A gap that might pass for the final one is closed completely, to make the weights exact.
        slight = 10 * SHARP * (1 + error) < gap <= _LEFTOVER * (first_error - error)
        setbacks += error >= last_error and gap >= last_gap
        if slight or gap <= ROUNDING * (1 + error) / 10 or setbacks > 2:
            return size, setbacks <= 2 or gap < _UNSETTLED * error
        refactor = refactor or (p != 2 and gap > _GOOD_PROGRESS * last_gap)
    return size, False


@inline
def _newton_step(
    atoms: Atoms,
    this: _Target,
    size: int,
    unit_gradient: Floats,
    error: float,
    move: Floats,
    change: Floats,
) -> None:
    """Write the Newton step in the weights, and the change that it makes to the residual."""
    face = this.face
    support_dots(atoms, face.support, size, unit_gradient, face.pull)
    level = face.pull[0]  # Any constant may be taken off. This one leaves small numbers.
    for i in range(size):
        face.pull[i] = error * (level - face.pull[i])
    solve_lower(face.factor, size, face.pull)
    affine_minimizer(face, size, 0.0, move)
    add_scaled(-total(move, size), face.weights, move, size)  # Rounding must not leave the hull.
    fill(0.0, change, len(change))
    add_combination(atoms, face.support, size, move, change)


@inline
def _advance(
    face: Face, size: int, move: Floats, length: float, blocker: int, zero: float
) -> tuple[int, bool]:
    """Move the weights, and drop those at `zero`. Return the new size, and whether it fell."""
    add_scaled(length, move, face.weights, size)
    count = size
    for i in range(size - 1, -1, -1):
        if count > 1 and (i == blocker or (face.weights[i] <= zero and move[i] <= zero)):
            drop_atom(face, count, i)
            count -= 1
    set_scaled(1 / total(face.weights, count), face.weights, face.weights, count)
    return count, count < size


@inline
def _clear_traces(weights: Floats, size: int) -> bool:
    """Zero the weights that are too small to matter, and return whether there were any.

    Their atoms stay. For p < 2 the dual can depend on an atom whose best weight is 1e-50.
    """
    found = False
    for i in range(size):
        if 0 < weights[i] <= NO_WEIGHT:
            weights[i], found = 0.0, True
    return found


@inline
def _set_metric(objective: SquaredNorm, this: _Target, unit_gradient: Floats, error: float) -> None:
    """Take for curvature the secant from each entry's gradient to its dual.

    The tangent overshoots an entry that is heading for zero when p < 2, and is blind to one that
    is about to become the largest when p is large. The secant aims at where the dual says the
    entry belongs, and becomes the tangent as the two agree.
    """
    p, knee = objective.p, objective.knee / error
    steepest = power(knee, p - 2) if p < 2 else math.inf
    exponent = conjugate(p) - 1
    for i in range(len(this.metric)):
        entry, slope, dual = this.residual[i] / error, unit_gradient[i], this.dual[i]
        implied = math.copysign(max(power(abs(dual), exponent), abs(dual) / steepest), dual)
        tangent = (p - 1) * slope / entry if abs(entry) > knee else (steepest if p < 2 else 0.0)
        secant = (slope - dual) / (entry - implied)
        apart = abs(entry - implied) > 1e-8 * abs(entry) + 1e-100
        this.metric[i] = min(max(secant if apart else tangent, _LEAST_CURVATURE), steepest)
