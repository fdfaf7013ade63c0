"""Fully-corrective Frank-Wolfe for 1 < p < ∞: Newton's method on the support's face.

With g the unit gradient and h a diagonal curvature, a Newton step changes the scaled residual by
Δ, and z = g + hΔ has the same product with every atom of the support, whatever h was. So z is the
dual vector. It bounds what is left to gain on the face, it stays accurate where g is all rounding
(for p near 1), and it lets an old factor serve for as long as it makes good progress.

The residual is carried from step to step. Made afresh, it would have new rounding errors each time,
as if the target moved, and close to the hull those would decide which atom enters and which leaves.
"""

import math
from typing import NamedTuple

import numpy as np

from skcara._hulls import Hull
from skcara._hulls.terms import seen_by
from skcara._numba.atoms import (
    Atoms,
    StoredAtoms,
    add_combination,
    atom_dot,
    set_residual,
    support_dots,
)
from skcara._numba.jit import inline, kernel, routine
from skcara._numba.powers import power
from skcara._numba.vectors import (
    add_scaled,
    dot,
    fill,
    largest_magnitude,
    position,
    set_scaled,
    total,
)
from skcara._objectives import SquaredNorm, conjugate, gradient, norm, normalise
from skcara._runtime.memory import require_factors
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
from skcara._solvers.smooth.metric_factor import (
    LASTING_PIVOT,
    PASSING_PIVOT,
    Scratch,
    factor_in,
    factor_independent,
)
from skcara._solvers.steps import Line, line_search
from skcara._solvers.stopping import EXACT, ROUNDING, SHARP, Goal
from skcara._typing import Floats, Ints
from skcara._validation.options import Options

_MAX_NEWTON_STEPS = 100
# The share of its first slope that a line search may leave.
_ROUGH_SEARCH = 0.1
# A correction may stop once what is left on the face is this share of what it has gained.
_LEFTOVER = 1e-3
# A factor is kept while each round cuts the gap on the face to this share or less.
_GOOD_PROGRESS = 0.2
# Under this many atoms, a new factor costs less than an extra round.
_CHEAP_FACTOR = 24
# After this many idle steps a factor is made again, in case an atom that has left spoilt it.
_SUSPECT = 3
# For p < 2, the share of the error under which an entry of the residual gains no more curvature.
_KNEE = 1e-9
# The knees of all features together may hide no more than this share of the gap.
_HIDDEN = 0.01
_LEAST_CURVATURE = 1e-9
# A dual vector this much shorter than the gradient is what cancellation left, and bounds nothing.
_CANCELLED = 1e-6
# One this much longer comes from a factor that a steep metric has made singular.
_OVERFLOWED = 1e30
# Times p, the furthest that a search may stretch a step, which at large p is short by about p.
_LONGEST_STEP = 1e6
# A correction that gives up with this share of the error unaccounted for has failed.
_UNSETTLED = 0.01


class _State(NamedTuple):
    """Row i holds the factor of its support's face in `metric[i]`."""

    weights: Floats  # With the traces that the iterates leave out.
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
            weights=np.empty((self.n_rows, 0)),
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
            weights=widened(self.state.weights, capacity),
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
        size, support, weights = iterates.size[row], iterates.support[row], state.weights[row]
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
            set_scaled(1.0, iterates.weights[row], weights, size)
            size = _start_afresh(atoms, this, state, size)
            iterates.error[row] = norm(this.residual, p)
        elif may_jam(p):
            bound = atom_dot(atoms, atom, this.dual) - dot(this.dual, this.target, len(this.dual))
        if detour.phase[row] != DIRECT:
            fresh = begin_step(detour, row, p, this.residual, this.dual, bound)
        joins = atom != NO_ATOM and position(atom, support, size) == size
        if joins:
            support[size], weights[size] = atom, 0.0
            _factor_in(atoms, this, state, range(size, size + 1), p)
            size += 1
        error = iterates.error[row]
        objective = SquaredNorm(detour.exponent[row], _knee(p, state, error, iterates.gap[row]))
        refactor = (fresh and p != 2) or iterates.idle[row] == _SUSPECT
        if fresh:
            gradient(objective, this.residual, this.dual)
        size, settled = _correct(objective, atoms, this, state, size, refactor)
        iterates.size[row] = size
        iterates.error[row] = _publish(p, atoms, this, state, size, iterates.weights[row])

        # But for rounding, an atom that is worth adding is new, and is still there afterwards.
        sound = settled and joins and support[size - 1] == atom
        if detour.phase[row] == DIRECT:
            acceptable = max((error - bound) / 2, state.least_gap * (1 + error))
            if not sound and iterates.error[row] - bound > acceptable:
                detour.phase[row] = JAMMED
        elif end_step(detour, row, p, this.residual, this.dual):
            iterates.idle[row] = -1


@inline
def _scratch(state: _State) -> Scratch:
    return Scratch(state.move, state.scratch[2], state.scratch[3])


@routine
def _start_afresh(atoms: Atoms, this: _Target, state: _State, size: int) -> int:
    """Factor the support in the plain metric, less its dependent atoms. Return its size."""
    face = this.face
    fill(1.0, this.metric, len(this.metric))
    size = factor_independent(atoms, face, this.metric, size, _scratch(state))
    set_scaled(1 / total(face.weights, size), face.weights, face.weights, size)
    set_residual(atoms, face.support, size, face.weights, this.target, this.residual)
    return size


@inline
def _factor_in(atoms: Atoms, this: _Target, state: _State, which: range, p: float) -> None:
    small = LASTING_PIVOT if p == 2 else PASSING_PIVOT  # Only at p = 2 is the metric constant.
    factor_in(atoms, this.face, this.metric, which, small, _scratch(state))


@inline
def _knee(p: float, state: _State, error: float, gap: float) -> float:
    if p >= 2:
        return 0.0
    hidden = _HIDDEN * max(gap, ROUNDING * error) / state.scratch.shape[1]
    return min(_KNEE * error, hidden) + state.least_knee


@inline
def _correct(
    objective: SquaredNorm, atoms: Atoms, this: _Target, state: _State, size: int, refactor: bool
) -> tuple[int, bool]:
    """Minimise over the support's hull. Return the atoms left, and whether it succeeded."""
    p, face, residual, dual = objective.p, this.face, this.residual, this.dual
    unit_gradient, move, n_features = state.scratch[0], state.move, len(residual)
    line = Line(residual, state.scratch[1], state.scratch[2], state.scratch[3])
    error = first_error = gradient(objective, residual, unit_gradient)
    gap, blur, setbacks = math.inf, math.inf, 0
    for _ in range(_MAX_NEWTON_STEPS + size):
        if refactor:
            if p != 2 and error > 0:
                _set_metric(objective, this, unit_gradient, error)
            _factor_in(atoms, this, state, range(size), p)
        if size == 1 or error == 0:
            set_scaled(1.0, unit_gradient, dual, n_features)
            normalise(dual, conjugate(p))
            return size, True
        _newton_step(atoms, this, size, unit_gradient, error, move, line.direction)
        for i in range(n_features):
            dual[i] = unit_gradient[i] + this.metric[i] * line.direction[i] / error
        left = normalise(dual, conjugate(p))
        if not left < _OVERFLOWED:
            size, refactor, setbacks = _start_afresh(atoms, this, state, size), False, setbacks + 1
            error = gradient(objective, residual, unit_gradient)
            set_scaled(1.0, unit_gradient, dual, n_features)
            normalise(dual, conjugate(p))
            continue
        # A long move that changes little, across a thin face, leaves its rounding in the dual.
        last_blur, blur = blur, largest_magnitude(move[:size]) * largest_magnitude(this.metric)
        blur *= ROUNDING / 100 / (error * left)

        length, blocker = ratio_test(face.weights, move, size, 1.0 if p == 2 else _LONGEST_STEP * p)
        if p != 2 and length > 0:
            slope = error * dot(unit_gradient, line.direction, n_features)
            limit, length = length, 0.0
            if slope < 0:
                length = line_search(objective, line, slope, 1.0, limit, _ROUGH_SEARCH, error)
            blocker = blocker if length == limit else -1
        size, dropped = _advance(face, size, move, length, blocker)
        add_scaled(length, line.direction, residual, n_features)
        last_error, error = error, gradient(objective, residual, unit_gradient)

        refactor = p != 2 and size < _CHEAP_FACTOR
        if dropped:
            blur = math.inf
            continue
        last_gap, gap = gap, error if left < _CANCELLED else error - dot(dual, residual, n_features)
        # A gap that might pass for the final one is closed completely, to make the weights exact.
        slight = 10 * SHARP * (1 + error) < gap <= _LEFTOVER * (first_error - error)
        setbacks += error >= last_error and gap >= last_gap
        sharpening = min(blur, error) > ROUNDING and blur < last_blur / 2
        closed = gap <= ROUNDING * (1 + error) / 10 and not sharpening
        if slight or closed or setbacks > 2:
            return size, setbacks <= 2 or gap < _UNSETTLED * error
        refactor = refactor or (p != 2 and gap > _GOOD_PROGRESS * last_gap)
        if left >= _CANCELLED and abs(error - gap) < _CANCELLED * error:
            # The face's span holds the target. Tangents aim straight at it, where secants zigzag.
            set_scaled(1.0, unit_gradient, dual, n_features)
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
def _advance(face: Face, size: int, move: Floats, length: float, blocker: int) -> tuple[int, bool]:
    """Move the weights, and drop those at zero. Return the new size, and whether it fell."""
    add_scaled(length, move, face.weights, size)
    count = size
    for i in range(size - 1, -1, -1):
        if count > 1 and (i == blocker or (face.weights[i] <= 0 and move[i] <= 0)):
            drop_atom(face, count, i)
            count -= 1
    set_scaled(1 / total(face.weights, count), face.weights, face.weights, count)
    return count, count < size


@routine
def _publish(p: float, atoms: Atoms, this: _Target, state: _State, size: int, out: Floats) -> float:
    """Write the weights without their traces, and return the error that these truly have.

    The atoms of the traces stay, since the dual can depend on one whose best weight is 1e-50.
    """
    face, true, drift = this.face, state.scratch[2], state.scratch[3]
    set_residual(atoms, face.support, size, face.weights, this.target, true)
    for i in range(len(true)):
        drift[i] = true[i] - this.residual[i]
    if largest_magnitude(drift) > ROUNDING / 10 * (1 + largest_magnitude(true)):
        set_scaled(1.0, true, this.residual, len(true))
    traces = False
    for i in range(size):
        out[i] = face.weights[i] if face.weights[i] > NO_WEIGHT else 0.0
        traces |= out[i] != face.weights[i]
    if traces:
        set_scaled(1 / total(out, size), out, out, size)
        set_residual(atoms, face.support, size, out, this.target, true)
    return norm(true, p)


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
