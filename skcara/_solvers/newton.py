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

from skcara._numba import add_scaled, compiled, dot, fill, inline, routine, set_scaled, total
from skcara._numba.atoms import Atoms, add_combination, seen_by, set_residual, support_dots
from skcara._numba.vectors import largest_magnitude, position, power
from skcara._objectives import SquaredNorm, conjugate, gradient, norm, normalise
from skcara._runtime.memory import require_factors
from skcara._solvers import cholesky, continuation
from skcara._solvers.answers import widened
from skcara._solvers.block import Block
from skcara._solvers.cholesky import LASTING_PIVOT, NO_WEIGHT, PASSING_PIVOT, Face, FactorScratch
from skcara._solvers.continuation import Continuation
from skcara._solvers.line_search import Line, line_search
from skcara._solvers.rule import NO_ATOM, Iterates, Rule
from skcara._solvers.stopping import ROUNDING, SHARP, Goal
from skcara._typing import Floats, Ints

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
# It gives up after more setbacks than this.
_MAX_SETBACKS = 2

# The rows of the scratch space.
_GRADIENT, _CHANGE, _FIRST_SPARE, _SECOND_SPARE = range(4)


class _NewtonState(NamedTuple):
    """Row i holds the factor of its support's face in `metric[i]`."""

    weights: Floats  # With the negligible ones, which the iterates leave out.
    factor: Floats
    ones: Floats
    metric: Floats
    stages: Continuation
    rhs: Floats
    move: Floats
    scratch: Floats  # Four vectors of features.
    least_knee: Floats  # The rounding of a combination of atoms. A single point has none.


class _Row(NamedTuple):
    """One row of the iterates and of the state."""

    face: Face
    target: Floats
    residual: Floats
    dual: Floats
    metric: Floats
    move: Floats
    scratch: Floats


class _Round(NamedTuple):
    """Where a correction stands after a round."""

    error: float
    gap: float  # What the dual vector leaves to gain on the face.
    noise: float  # The rounding in the dual vector.
    n_setbacks: int  # The rounds so far that lowered neither the error nor the gap.


class Newton(Rule):
    def __init__(self, block: Block, goal: Goal, iterates: Iterates, p: float) -> None:
        super().__init__(block, goal, iterates, p)
        n_features, radius = self.hull.n_features, goal.radius[iterates.owner]
        self.state = _NewtonState(
            weights=np.empty((self.n_rows, 0)),
            factor=np.empty((self.n_rows, 0, 0)),
            ones=np.empty((self.n_rows, 0)),
            metric=np.ones(iterates.targets.shape),
            stages=Continuation.unused(goal.eps[iterates.owner], p),
            rhs=np.empty(0),
            move=np.empty(0),
            scratch=np.empty((4, n_features)),
            least_knee=ROUNDING * np.minimum(radius, 1.0) / n_features,
        )

    def make_room(self, capacity: int) -> None:
        require_factors(self.n_rows, capacity)
        state = widened(self.state, capacity, "weights", "factor", "ones")
        self.state = state._replace(rhs=np.zeros(capacity), move=np.empty(capacity))

    def update(self, iterates: Iterates, rows: Ints, atoms: Ints) -> None:
        _update(self.p, self.state, iterates, self.atoms, rows, atoms)


@compiled
def _update(
    p: float, state: _NewtonState, iterates: Iterates, all_atoms: Atoms, rows: Ints, new: Ints
) -> None:
    """Take one fully-corrective step on each of `rows`: add the atom, correct, and measure."""
    stages, move, scratch = state.stages, state.move, state.scratch
    for at in range(len(rows)):
        row, atom = rows[at], new[at]
        atoms, size, support = seen_by(all_atoms, row), iterates.size[row], iterates.support[row]
        face = Face(support, state.weights[row], state.factor[row], state.ones[row], state.rhs)
        target, residual, dual = iterates.targets[row], iterates.residual[row], iterates.dual[row]
        own = _Row(face, target, residual, dual, state.metric[row], move, scratch)
        if atom == NO_ATOM:  # The first step starts from the weights that were given.
            set_scaled(1.0, iterates.weights[row], face.weights, size)
            size = _start_afresh(atoms, own, size)
            iterates.error[row] = norm(residual, p)

        # Choose the norm to minimise. It is the true one unless that has stalled.
        error, bound = iterates.error[row], continuation.stall_bound(p, atoms, atom, target, dual)
        is_new_norm = continuation.begin_step(stages, row, p, residual, dual, bound)
        is_new_norm |= atom == NO_ATOM
        knee = _knee(p, error, iterates.gap[row], len(dual), state.least_knee[row])
        objective = SquaredNorm(stages.exponent[row], knee)

        # Add the atom. But for rounding, it is new, and is still there after the correction.
        joins = atom != NO_ATOM and position(atom, support, size) == size
        if joins:
            support[size], face.weights[size] = atom, 0.0
            _factor_in(atoms, own, range(size, size + 1), p)
            size += 1

        # Correct the weights, and measure their error.
        refactor = (is_new_norm and p != 2) or iterates.idle[row] == _SUSPECT
        size, is_solved = _correct(objective, atoms, own, size, is_new_norm, refactor)
        iterates.size[row] = size
        iterates.error[row] = _publish(p, atoms, own, size, iterates.weights[row])

        if not (is_solved and joins and support[size - 1] == atom):
            continuation.note_stall(stages, row, error, iterates.error[row], bound)
        if continuation.end_step(stages, row, p, residual, dual):
            iterates.idle[row] = -1


@inline
def _correct(
    objective: SquaredNorm, atoms: Atoms, own: _Row, size: int, is_new_norm: bool, refactor: bool
) -> tuple[int, bool]:
    """Minimise over the support's hull. Return the atoms left, and whether it succeeded.

    A round takes one Newton step, as far as a line search and the weights' bounds allow.
    """
    p, unit_gradient = objective.p, own.scratch[_GRADIENT]
    first = now = _Round(gradient(objective, own.residual, unit_gradient), math.inf, math.inf, 0)
    if is_new_norm:
        set_scaled(1.0, unit_gradient, own.dual, len(own.dual))
    for _ in range(_MAX_NEWTON_STEPS + size):
        last, last_size = now, size
        if refactor:
            _refactor(objective, atoms, own, size, last.error)
        if size == 1 or last.error == 0:
            _set_dual(unit_gradient, p, own.dual)
            return size, True

        dual_length = _newton_step(atoms, own, size, p, last.error)
        if not dual_length < _OVERFLOWED:
            (size, now), refactor = _recover(objective, atoms, own, size, last), False
            continue
        size, error = _take_step(objective, own, size, last.error)
        refactor = p != 2 and size < _CHEAP_FACTOR
        if size < last_size:  # An atom has left, so the dual vector is that of another face.
            now = _Round(error, last.gap, math.inf, last.n_setbacks)
            continue

        now = _measure_round(own, size, error, dual_length, last)
        if now.n_setbacks > _MAX_SETBACKS:
            return size, now.gap < _UNSETTLED * error
        if _is_solved(now, last, first):
            return size, True
        refactor |= p != 2 and now.gap > _GOOD_PROGRESS * last.gap
        if dual_length >= _CANCELLED and _spans_target(now):  # `_set_metric` would zigzag.
            set_scaled(1.0, unit_gradient, own.dual, len(own.dual))  # Its secants become tangents.
    return size, False


@inline
def _measure_round(own: _Row, size: int, error: float, dual_length: float, last: _Round) -> _Round:
    """Judge a step that kept all atoms. A long move across a thin face makes the dual noisy."""
    gap = error - dot(own.dual, own.residual, len(own.dual)) if dual_length >= _CANCELLED else error
    rounding = ROUNDING / 100 * largest_magnitude(own.move[:size]) * largest_magnitude(own.metric)
    is_setback = error >= last.error and gap >= last.gap
    return _Round(error, gap, rounding / (last.error * dual_length), last.n_setbacks + is_setback)


@inline
def _is_solved(now: _Round, last: _Round, first: _Round) -> bool:
    """Whether a correction may stop: once little is left on the face, beside what it has gained.

    A gap small enough to pass for the final one is closed down to rounding, to make the weights
    exact, and then for as long as the noise in the dual vector keeps halving.
    """
    gain = 0.0 if _spans_target(now) else first.error - now.error
    if 10 * SHARP * (1 + now.error) < now.gap <= _LEFTOVER * gain:
        return True
    is_improving = min(now.noise, now.error) > ROUNDING and now.noise < last.noise / 2
    return now.gap <= ROUNDING * (1 + now.error) / 10 and not is_improving


@inline
def _spans_target(now: _Round) -> bool:
    """Whether the face's span holds the target. The dual is then rounding, unfit for the oracle."""
    return abs(now.error - now.gap) < _CANCELLED * now.error


@inline
def _recover(
    objective: SquaredNorm, atoms: Atoms, own: _Row, size: int, last: _Round
) -> tuple[int, _Round]:
    """Replace a singular factor by one in the plain metric. That counts as a setback."""
    size = _start_afresh(atoms, own, size)
    error = gradient(objective, own.residual, own.scratch[_GRADIENT])
    _set_dual(own.scratch[_GRADIENT], objective.p, own.dual)
    return size, _Round(error, last.gap, last.noise, last.n_setbacks + 1)


@inline
def _newton_step(atoms: Atoms, own: _Row, size: int, p: float, error: float) -> float:
    """Write the step in the weights, its change to the residual, and the dual vector.

    Return the length that the dual had before it was scaled to 1.
    """
    face, move, dual = own.face, own.move, own.dual
    unit_gradient, change, rhs = own.scratch[_GRADIENT], own.scratch[_CHANGE], face.rhs
    support_dots(atoms, face.support, size, unit_gradient, rhs)
    level = rhs[0]  # Any constant may be taken off. This one leaves small numbers.
    for i in range(size):
        rhs[i] = error * (level - rhs[i])
    cholesky.solve_lower(face.factor, size, rhs)
    cholesky.affine_minimizer(face, size, 0.0, move)
    add_scaled(-total(move, size), face.weights, move, size)  # Rounding must not leave the hull.
    fill(0.0, change, len(change))
    add_combination(atoms, face.support, size, move, change)
    for i in range(len(dual)):
        dual[i] = unit_gradient[i] + own.metric[i] * change[i] * (1 / error)
    return normalise(dual, conjugate(p))


@inline
def _take_step(objective: SquaredNorm, own: _Row, size: int, error: float) -> tuple[int, float]:
    """Move along the Newton step, drop atoms whose weights reach zero, and update the gradient.

    Return the new size and error.
    """
    p, face, move, scratch = objective.p, own.face, own.move, own.scratch
    weights, change, unit_gradient = face.weights, scratch[_CHANGE], scratch[_GRADIENT]
    found = -1.0  # The new error, if the line search leaves it.
    length, blocker = cholesky.ratio_test(weights, move, size, 1.0 if p == 2 else _LONGEST_STEP * p)
    if p != 2 and length > 0:
        slope, limit, length = error * dot(unit_gradient, change, len(change)), length, 0.0
        if slope < 0:
            line = Line(own.residual, change, scratch[_FIRST_SPARE], unit_gradient)
            length, found = line_search(objective, line, slope, 1.0, limit, _ROUGH_SEARCH, error)
        blocker = blocker if length == limit else -1
    add_scaled(length, change, own.residual, len(change))
    add_scaled(length, move, weights, size)
    for i in range(size - 1, -1, -1):
        if size > 1 and (i == blocker or (weights[i] <= 0 and move[i] <= 0)):
            cholesky.drop_atom(face, size, i)
            size -= 1
    set_scaled(1 / total(weights, size), weights, weights, size)
    return size, found if found >= 0 else gradient(objective, own.residual, unit_gradient)


@inline
def _set_dual(unit_gradient: Floats, p: float, dual: Floats) -> None:
    set_scaled(1.0, unit_gradient, dual, len(dual))
    normalise(dual, conjugate(p))


@inline
def _knee(p: float, error: float, gap: float, n_features: int, least: float) -> float:
    knee = min(_KNEE * error, _HIDDEN * max(gap, ROUNDING * error) / n_features) + least
    return knee if p < 2 else 0.0


@routine
def _start_afresh(atoms: Atoms, own: _Row, size: int) -> int:
    """Factor the support in the plain metric, less its dependent atoms. Return its size."""
    face, scratch = own.face, _factor_scratch(own)
    fill(1.0, own.metric, len(own.metric))
    size = cholesky.factor_independent(atoms, face, own.metric, size, scratch)
    set_scaled(1 / total(face.weights, size), face.weights, face.weights, size)
    set_residual(atoms, face.support, size, face.weights, own.target, own.residual)
    return size


@inline
def _refactor(objective: SquaredNorm, atoms: Atoms, own: _Row, size: int, error: float) -> None:
    if objective.p != 2 and error > 0:
        _set_metric(objective, own, error)
    _factor_in(atoms, own, range(size), objective.p)


@inline
def _factor_in(atoms: Atoms, own: _Row, which: range, p: float) -> None:
    small = LASTING_PIVOT if p == 2 else PASSING_PIVOT  # Only at p = 2 is the metric constant.
    cholesky.factor_in(atoms, own.face, own.metric, which, small, _factor_scratch(own))


@inline
def _factor_scratch(own: _Row) -> FactorScratch:
    return FactorScratch(own.move, own.scratch[_FIRST_SPARE], own.scratch[_SECOND_SPARE])


@inline
def _publish(p: float, atoms: Atoms, own: _Row, size: int, out: Floats) -> float:
    """Write the weights, with 0 for the negligible ones, and return the error that these have.

    Their atoms stay in the face, since the dual can depend on one whose best weight is 1e-50.
    """
    face, true, drift = own.face, own.scratch[_FIRST_SPARE], own.scratch[_SECOND_SPARE]
    set_residual(atoms, face.support, size, face.weights, own.target, true)
    for i in range(len(true)):
        drift[i] = true[i] - own.residual[i]
    if largest_magnitude(drift) > ROUNDING / 10 * (1 + largest_magnitude(true)):
        set_scaled(1.0, true, own.residual, len(true))
    any_zeroed = False
    for i in range(size):
        out[i] = face.weights[i] if face.weights[i] > NO_WEIGHT else 0.0
        any_zeroed |= out[i] != face.weights[i]
    if any_zeroed:
        set_scaled(1 / total(out, size), out, out, size)
        set_residual(atoms, face.support, size, out, own.target, true)
    return norm(true, p)


@routine
def _set_metric(objective: SquaredNorm, own: _Row, error: float) -> None:
    """Take for curvature the secant from each entry's gradient to its dual.

    The tangent overshoots an entry that is heading for zero when p < 2, and is blind to one that
    is about to become the largest when p is large. The secant aims at where the dual says the
    entry belongs, and becomes the tangent as the two agree.
    """
    p, knee, residual, metric = objective.p, objective.knee / error, own.residual, own.metric
    unit_gradient, duals = own.scratch[_GRADIENT], own.dual
    steepest = power(knee, p - 2) if p < 2 else math.inf
    exponent = conjugate(p) - 1
    for i in range(len(metric)):
        entry, slope, dual = residual[i] / error, unit_gradient[i], duals[i]
        implied = math.copysign(max(power(abs(dual), exponent), abs(dual) / steepest), dual)
        tangent = (p - 1) * slope / entry if abs(entry) > knee else (steepest if p < 2 else 0.0)
        secant = (slope - dual) / (entry - implied)
        apart = abs(entry - implied) > 1e-8 * abs(entry) + 1e-100
        metric[i] = min(max(secant if apart else tangent, _LEAST_CURVATURE), steepest)
