"""The way through a large support at p = 1 and p = ∞, where the simplex method crawls.

Its duals jump between the corners of a ball, and a domain answers each with a new, far vertex.
Euclidean steps aim far better, and they alone reach a target that is inside. For one outside, the
alternating direction method of multipliers moves the point that they aim at, each time that they
have nearly found its projection, until that projection is also the nearest point in ℓp.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skcara._hulls import Hull
from skcara._hulls.terms import seen_by
from skcara._numba.atoms import StoredAtoms, atom_dot, set_residual
from skcara._numba.jit import kernel
from skcara._numba.vectors import add_scaled, dot, set_scaled
from skcara._objectives import Envelope, conjugate, gradient, norm, normalise
from skcara._solvers.loop import Loop
from skcara._solvers.polyhedral.simplex import Simplex
from skcara._solvers.rule import NO_ATOM, CorrectiveRule, Iterates, Rule
from skcara._solvers.smooth.newton import Newton
from skcara._solvers.stopping import CONVERGED, EXACT, MAX_STEPS, ROUNDING, RUNNING, Goal
from skcara._typing import Floats, Ints
from skcara._validation.options import Options

# The simplex method goes first, since it often needs fewer atoms. It may read this many entries of
# atoms, which takes about a tenth of a second, on a domain in this many steps more than features.
_MOST_EFFORT, _SPARE_STEPS = 2**28, 200
# Where splitting has not finished in this many steps for each feature, it is crawling in its turn.
_STEPS_PER_FEATURE = 3
# A projection is nearly found once its bound is within this share of its error.
_NEARLY = 0.02
# The envelope's beta, as a share of the ℓq norm of the first such residual. Set by trial.
_BETA_SHARE = 0.2


class Relay(Loop):
    """The simplex method, relieved by `Splitting` if it is slow, and then back for the finish."""

    rule: Simplex

    def resume(self, goal: Goal) -> None:
        super().resume(goal)
        owners, n_features = self.iterates.owner, self.block.hull.n_features
        owners = owners[self.block.answers.status[owners] == MAX_STEPS]
        if len(owners) == 0:
            return
        self._hand_on(owners, Splitting, _SPARE_STEPS + _STEPS_PER_FEATURE * n_features)
        # Outside the hull many points are as near, and pivots find one that has fewer atoms.
        answers = self.block.answers
        reached = (answers.status[owners] == CONVERGED) & (answers.lower_bound[owners] == 0)
        answers.error[owners[~reached]] *= 1 + ROUNDING  # So that theirs wins a tie.
        self._hand_on(owners[~reached], Simplex, goal.max_steps)

    def _step(self, rows: Ints, atoms: Ints) -> None:
        super()._step(rows, atoms)
        hull = self.block.hull
        if hull.is_listed and self.goal.eps >= EXACT * self.goal.radius:
            return  # On a list, pivots are worth their time but for exact answers inside.
        answers, owners = self.block.answers, self.iterates.owner[rows]
        slow = self.rule.state.effort[rows] > _MOST_EFFORT
        if hull.is_listed:
            slow &= answers.lower_bound[owners] == 0
        else:
            slow |= answers.n_steps[owners] > _SPARE_STEPS + hull.n_features
        answers.status[owners[slow & (answers.status[owners] == RUNNING)]] = MAX_STEPS

    def _hand_on(self, owners: Ints, rule: type[Rule], more: int) -> None:
        """Give these targets `more` steps of another rule, as far as they have any left."""
        answers, most = self.block.answers, self.goal.max_steps
        owners = owners[answers.n_steps[owners] < most]
        if len(owners):
            last = min(int(answers.n_steps[owners].max()) + more, most)
            Loop(self.block, owners, self.goal._replace(max_steps=last), rule).run()


class _State(NamedTuple):
    aims: Floats  # The points that are being projected.
    misses: Floats  # The residuals to those.
    multipliers: Floats
    beta: Floats  # Zero until the target is known to be outside.
    scratch: Floats


class Splitting(CorrectiveRule):
    """Euclidean steps towards a moving aim, judged in the true norm."""

    corrective = False  # It is so only for the aim, and that moves.

    def __init__(self, hull: Hull, options: Options, goal: Goal, iterates: Iterates) -> None:
        super().__init__(hull, options, goal, iterates)
        self.euclidean = Newton(hull, replace(options, p=2.0), goal, iterates)
        misses, multipliers = np.zeros((2, *iterates.targets.shape))
        beta, scratch = np.zeros(self.n_rows), np.empty(hull.n_features)
        self.state = _State(iterates.targets.copy(), misses, multipliers, beta, scratch)

    def make_room(self, capacity: int) -> None:
        self.euclidean.make_room(capacity)

    def start(self, iterates: Iterates, n_steps: Ints) -> None:
        """Start again from one atom. The simplex method's would only lengthen the answer."""
        iterates.size[:] = iterates.weights[:, 0] = 1
        super().start(iterates, n_steps)

    def update(self, iterates: Iterates, rows: Ints, atoms: Ints) -> None:
        p, state = self.options.p, self.state
        _move_aims(p, state, iterates, self.hull.atoms, rows, atoms)
        aiming = iterates._replace(targets=state.aims, residual=state.misses)
        self.euclidean.update(aiming, rows, atoms)
        _measure(p, iterates, self.hull.atoms, rows)


@kernel
def _move_aims(
    p: float, state: _State, iterates: Iterates, stored: StoredAtoms, rows: Ints, new: Ints
) -> None:
    """Take a step of the method of multipliers for each row that has nearly found its projection.

    The multiplier becomes the envelope's gradient at residual + beta · multiplier. The aim moves
    off the target by the proximal point there, less beta times the new multiplier.
    """
    for at in range(len(rows)):
        row, count = rows[at], len(state.scratch)
        aim, miss, multiplier = state.aims[row], state.misses[row], state.multipliers[row]
        if new[at] == NO_ATOM:
            continue
        least = atom_dot(seen_by(stored, iterates.terms, row), new[at], miss)
        if least - dot(aim, miss, count) <= (1 - _NEARLY) * dot(miss, miss, count):
            continue
        residual, pushed = iterates.residual[row], state.scratch
        beta = state.beta[row] = state.beta[row] or _BETA_SHARE * norm(residual, conjugate(p))
        if not 0 < beta < math.inf:
            continue
        set_scaled(1.0, residual, pushed, count)
        add_scaled(beta, multiplier, pushed, count)
        length = gradient(Envelope(p, beta, False), pushed, multiplier)
        set_scaled(length, multiplier, multiplier, count)
        for i in range(count):
            shift = pushed[i] - 2 * beta * multiplier[i]
            aim[i], miss[i] = iterates.targets[row, i] + shift, residual[i] - shift


@kernel
def _measure(p: float, iterates: Iterates, stored: StoredAtoms, rows: Ints) -> None:
    """Put the error and the dual in the true norm. Neither improves at every step."""
    for row in rows:
        atoms, residual = seen_by(stored, iterates.terms, row), iterates.residual[row]
        support, size, weights = iterates.support[row], iterates.size[row], iterates.weights[row]
        set_residual(atoms, support, size, weights, iterates.targets[row], residual)
        iterates.error[row] = norm(residual, p)
        normalise(iterates.dual[row], conjugate(p))
