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
from skcara._kernels.atoms import (
    Atoms,
    add_atom,
    add_combination,
    set_residual,
    support_dots,
)
from skcara._kernels.jit import inline, kernel, routine
from skcara._kernels.powers import power
from skcara._kernels.vectors import add_scaled, dot, fill, position, set_scaled, total
from skcara._memory import require_factors
from skcara._objectives import SquaredNorm, conjugate, gradient, norm, normalise
from skcara._options import Options
from skcara._solvers.answers import widened
from skcara._solvers.face import (
    NO_WEIGHT,
    Face,
    affine_minimizer,
    drop_atom,
    extend_factor,
    ratio_test,
    solve_lower,
    solve_upper,
)
from skcara._solvers.rule import NO_ATOM, CorrectiveRule, Iterates
from skcara._solvers.steps import Line, line_search
from skcara._solvers.stopping import ROUNDING, SHARP, Goal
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
# Squared pivots, as shares of the diagonal: one too small to get by subtraction, the least that
# subtraction can vouch for, and the least that a measurement in feature space can.
_SMALL_PIVOT, _RIDGE, _LEAST_PIVOT = 1e-8, 1e-14, 1e-26


class _State(NamedTuple):
    """Row i factors the products Σ metric[i] a b + mean(metric[i]) of its support's atoms."""

    factor: Floats
    ones: Floats
    metric: Floats
    pull: Floats
    move: Floats
    scratch: Floats  # Four vectors of features.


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
        # The rounding of a combination of atoms. A hull that is one point has none.
        self.least_knee = ROUNDING * min(goal.radius, 1.0) / hull.n_features
        self.state = _State(
            factor=np.empty((self.n_rows, 0, 0)),
            ones=np.empty((self.n_rows, 0)),
            metric=np.ones(iterates.targets.shape),
            pull=np.empty(0),
            move=np.empty(0),
            scratch=np.empty((4, hull.n_features)),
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
        _update(self.options.p, self.least_knee, self.state, iterates, self.hull.atoms, rows, atoms)


@kernel
def _update(
    p: float,
    least_knee: float,
    state: _State,
    iterates: Iterates,
    atoms: Atoms,
    rows: Ints,
    new: Ints,
) -> None:
    for at in range(len(rows)):
        row, atom = rows[at], new[at]
        size, support, weights = iterates.size[row], iterates.support[row], iterates.weights[row]
        face = Face(support, weights, state.factor[row], state.ones[row], state.pull)
        this = _Target(
            face,
            iterates.targets[row],
            iterates.residual[row],
            iterates.dual[row],
            state.metric[row],
        )
        if atom == NO_ATOM:
            set_residual(atoms, support, size, weights, this.target, this.residual)
            iterates.error[row] = norm(this.residual, p)
        elif position(atom, support, size) == size:
            support[size], weights[size] = atom, 0.0
            _factor_in(atoms, this, state, size, p == 2)
            size += 1
        knee = _KNEE * iterates.error[row] + least_knee if p < 2 else 0.0
        iterates.size[row] = _correct(
            SquaredNorm(p, knee), atoms, this, state, size, atom == NO_ATOM
        )
        iterates.error[row] = norm(this.residual, p)


@inline
def _correct(
    objective: SquaredNorm, atoms: Atoms, this: _Target, state: _State, size: int, fresh: bool
) -> int:
    """Minimise over the support's hull, and return the number of atoms that are left."""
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
                _factor_in(atoms, this, state, i, False)
        if size == 1 or error == 0:
            set_scaled(1.0, unit_gradient, dual, n_features)
            normalise(dual, conjugate(p))
            break
        _newton_step(atoms, this, size, unit_gradient, error, move, line.direction)
        for i in range(n_features):
            dual[i] = unit_gradient[i] + this.metric[i] * line.direction[i] / error
        normalise(dual, conjugate(p))

        length, blocker = ratio_test(face.weights, move, size, 1.0 if p == 2 else 1e6)
        if p != 2 and length > 0:
            slope = error * dot(unit_gradient, line.direction, n_features)
            limit, length = length, 0.0
            if slope < 0:
                length = line_search(objective, line, slope, 1.0, limit, _LINE_TOLERANCE, error)
            blocker = blocker if length == limit else -1
        size, dropped = _advance(face, size, move, length, blocker)
        set_residual(atoms, face.support, size, face.weights, this.target, residual)
        last_error, error = error, gradient(objective, residual, unit_gradient)

        refactor = p != 2 and size < _CHEAP_FACTOR
        if dropped:
            continue
        last_gap, gap = gap, error - dot(dual, residual, n_features)
        # A gap that might pass for the final one is closed completely, to make the weights exact.
        slight = 10 * SHARP * (1 + error) < gap <= _LEFTOVER * (first_error - error)
        setbacks += error >= last_error and gap >= last_gap
        if slight or gap <= ROUNDING * (1 + error) / 10 or setbacks > 2:
            break
        refactor = refactor or (p != 2 and gap > _GOOD_PROGRESS * last_gap)
    return size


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
    """Move the weights and drop those that vanish. Return the new size, and whether it fell."""
    add_scaled(length, move, face.weights, size)
    count = size
    for i in range(size - 1, -1, -1):
        if count > 1 and (i == blocker or (face.weights[i] <= NO_WEIGHT and move[i] < NO_WEIGHT)):
            drop_atom(face, count, i)
            count -= 1
    set_scaled(1 / total(face.weights, count), face.weights, face.weights, count)
    return count, count < size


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


@routine
def _factor_in(atoms: Atoms, this: _Target, state: _State, size: int, careful: bool) -> None:
    """Extend the factor by the atom at position `size`. `careful` needs the metric to be 1."""
    face, column, weighted = this.face, state.move, state.scratch[2]
    atom, n_features = face.support[size], len(weighted)
    lift = total(this.metric, n_features) / n_features
    fill(0.0, weighted, n_features)
    add_atom(atoms, atom, 1.0, weighted)
    for i in range(n_features):
        weighted[i] *= this.metric[i]
    support_dots(atoms, face.support, size + 1, weighted, column)
    for i in range(size + 1):
        column[i] += lift
    diagonal = column[size]
    solve_lower(face.factor, size, column)
    squared_pivot = max(diagonal - dot(column, column, size), _RIDGE * diagonal)
    if careful and squared_pivot < _SMALL_PIVOT * diagonal:
        squared_pivot = max(_measure_pivot(atoms, face, size, column, weighted), _LEAST_PIVOT)
    extend_factor(face, size, column, squared_pivot, 0.0)


@inline
def _measure_pivot(atoms: Atoms, face: Face, size: int, column: Floats, rest: Floats) -> float:
    """Return the squared distance from an atom, given in `rest`, to the span of the others.

    This is Gram-Schmidt done twice, which keeps the digits that squaring the atoms would lose.
    It also corrects `column`.
    """
    shares, lifted = face.pull, 1.0
    set_scaled(-1.0, column, shares, size)
    for again in (True, False):
        solve_upper(face.factor, size, shares)
        add_combination(atoms, face.support, size, shares, rest)
        lifted += total(shares, size)
        if again:
            support_dots(atoms, face.support, size, rest, shares)
            for i in range(size):
                shares[i] = -(shares[i] + lifted)
            solve_lower(face.factor, size, shares)
            add_scaled(-1.0, shares, column, size)
    return dot(rest, rest, len(rest)) + lifted * lifted
