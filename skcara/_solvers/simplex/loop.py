"""The Frank-Wolfe loop at p = 1 and p = ∞, which hands slow targets to `ADMM`, and then back."""

import numpy as np

from skcara._solvers.answers import Answers
from skcara._solvers.loop import Loop
from skcara._solvers.simplex import SimplexMethod
from skcara._solvers.simplex.admm import ADMM
from skcara._solvers.stopping import CONVERGED, EXACT, MAX_STEPS, RUNNING, Goal
from skcara._typing import Array, Ints

# The simplex method goes first, since it often needs fewer atoms. It may read _MOST_EFFORT entries
# of atoms, which takes about 0.1 s, and on a domain take n_features + _SPARE_STEPS steps.
_MOST_EFFORT, _SPARE_STEPS = 2**28, 200
# If ADMM has not finished in this many steps for each feature, the simplex method takes over again.
_STEPS_PER_FEATURE = 3


class SimplexLoop(Loop):
    """Pivots first. A slow target leaves this loop unfinished, and a stuck one has MAX_STEPS."""

    rule: SimplexMethod

    def resume(self, goal: Goal, answers: Answers) -> Answers:
        answers, owners = super().resume(goal, answers), self.iterates.owner
        is_unfinished = (answers.status[owners] == RUNNING) | (answers.status[owners] == MAX_STEPS)
        if len(owners := owners[is_unfinished & (answers.n_steps[owners] < goal.max_steps)]):
            self.answers = self._finish_by_pivots(self._run_admm(owners), owners)
        return self.answers

    def _stays(self, rows: Ints) -> Array:
        hull, goal, answers = self.block.hull, self.goal, self.answers
        owners, is_slow = self.iterates.owner[rows], self.rule.state.effort[rows] > _MOST_EFFORT
        if not hull.is_listed:
            is_slow |= answers.n_steps[owners] > _SPARE_STEPS + hull.n_features
        elif is_slow.any():  # On listed atoms, pivots are too slow only for exact answers inside.
            is_slow &= ((answers.lower_bound == 0) & (goal.eps < EXACT * goal.radius))[owners]
        return super()._stays(rows) & ~(is_slow & (answers.n_steps[owners] < goal.max_steps))

    def _run_admm(self, owners: Ints) -> Answers:
        most = int(self.answers.n_steps[owners].max())
        most += _SPARE_STEPS + _STEPS_PER_FEATURE * self.block.hull.n_features
        goal = self.goal._replace(max_steps=min(most, self.goal.max_steps))
        return Loop(self.block, self.answers, owners, goal, ADMM, self.events).run()

    def _finish_by_pivots(self, answers: Answers, owners: Ints) -> Answers:
        """Outside the hull many points are equally near, and pivots find one with fewer atoms."""
        is_reached = (answers.status[owners] == CONVERGED) & (answers.lower_bound[owners] == 0)
        if not len(owners := owners[~is_reached & (answers.n_steps[owners] < self.goal.max_steps)]):
            return answers
        answers.error[owners] = np.inf  # ADMM's weights are now only a start, as if from `init`.
        return Loop(self.block, answers, owners, self.goal, SimplexMethod, self.events).run()
